"""Industry accounts: embodied R&D, quality-adjusted capital and labour productivity.

The methods are chapters 3 to 5 of Wilson's dissertation on embodied technological change.
"""

from fastkf.models.industry._buckets import BucketFit, fit_buckets
from fastkf.models.industry._capital import Capital
from fastkf.models.industry._gamma import GammaImputation, correlations, impute_gamma
from fastkf.models.industry._ras import ras
from fastkf.models.industry._rd import decompose_embodied_rd, embodied_rd, terleckyj_rd
from fastkf.models.industry._solow import panel_regression, solow_residual
