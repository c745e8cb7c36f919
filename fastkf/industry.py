"""Industry accounts: embodied R&D, quality-adjusted capital and labour productivity.

The methods are chapters 3 to 5 of Wilson's dissertation on embodied technological change.
"""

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

__all__ = [
    "BucketFit",
    "Capital",
    "EquationChoice",
    "GammaImputation",
    "ProductivityBlock",
    "ProductivityModel",
    "ProductivityResults",
    "ShockResponse",
    "SoftConstraint",
    "Specification",
    "SpecificationComparison",
    "correlations",
    "decompose_embodied_rd",
    "embodied_rd",
    "fit_buckets",
    "impute_gamma",
    "output_peaks",
    "panel_regression",
    "ras",
    "simulate_industries",
    "solow_residual",
    "terleckyj_rd",
]
