"""The elasticity of substitution: a smooth trend (Kronborg and others), or regressions (Antràs)."""

from fastkf.models.ces._bootstrap import CESBootstrap
from fastkf.models.ces._indexes import paasche_index, tornqvist_index
from fastkf.models.ces._model import CESModel
from fastkf.models.ces._nested import NestedCESModel, NestedCESResults
from fastkf.models.ces._prior import Prior
from fastkf.models.ces._regression import CESRegression
from fastkf.models.ces._regression_results import CESRegressionResults, CESTable
from fastkf.models.ces._results import CESResults
from fastkf.models.ces._simulate import monte_carlo, simulate_ces
from fastkf.models.ces._user_cost import user_cost

__all__ = [
    "CESBootstrap",
    "CESModel",
    "CESRegression",
    "CESRegressionResults",
    "CESResults",
    "CESTable",
    "NestedCESModel",
    "NestedCESResults",
    "Prior",
    "monte_carlo",
    "paasche_index",
    "simulate_ces",
    "tornqvist_index",
    "user_cost",
]
