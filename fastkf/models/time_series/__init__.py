"""ARIMA, structural and factor models, and one fit for each of many series."""

from fastkf.models.time_series._arima import ARIMAModel, ARIMAResults
from fastkf.models.time_series._arima_starts import arima_starts
from fastkf.models.time_series._each import Fits, fit_each
from fastkf.models.time_series._factor import FactorModel
from fastkf.models.time_series._factor_results import FactorResults
from fastkf.models.time_series._structural import StructuralModel, StructuralResults
from fastkf.models.time_series._structural_form import StructuralForm

__all__ = [
    "ARIMAModel",
    "ARIMAResults",
    "FactorModel",
    "FactorResults",
    "Fits",
    "StructuralModel",
    "StructuralResults",
    "fit_each",
]
