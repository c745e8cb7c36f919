"""Industry accounts (Wilson, chapters 3 to 5). The public names are in `fastkf.industry`."""

from fastkf.models.industry._block import ProductivityBlock
from fastkf.models.industry._buckets import BucketFit, fit_buckets
from fastkf.models.industry._capital import Capital
from fastkf.models.industry._constraints import SoftConstraint
from fastkf.models.industry._gamma import GammaImputation, correlations, impute_gamma
from fastkf.models.industry._peaks import output_peaks
from fastkf.models.industry._productivity import ProductivityModel
from fastkf.models.industry._ras import ras
from fastkf.models.industry._rd import decompose_embodied_rd, embodied_rd, terleckyj_rd
from fastkf.models.industry._response import ShockResponse
from fastkf.models.industry._results import ProductivityResults
from fastkf.models.industry._simulate import simulate_industries
from fastkf.models.industry._solow import panel_regression, solow_residual
from fastkf.models.industry._specification import Specification
from fastkf.models.industry._tables import EquationChoice, SpecificationComparison
