"""Industry accounts: embodied R&D, quality-adjusted capital and labour productivity.

The methods are chapters 3 to 5 of Wilson's dissertation on embodied technological change.
"""

from fastkf.models.industry import (
    BucketFit,
    Capital,
    EquationChoice,
    GammaImputation,
    ProductivityBlock,
    ProductivityModel,
    ProductivityResults,
    ShockResponse,
    SoftConstraint,
    Specification,
    SpecificationComparison,
    correlations,
    decompose_embodied_rd,
    embodied_rd,
    fit_buckets,
    impute_gamma,
    output_peaks,
    panel_regression,
    ras,
    simulate_industries,
    solow_residual,
    terleckyj_rd,
)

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
