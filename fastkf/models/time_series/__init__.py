"""ARIMA, structural and factor models."""

from fastkf.models.time_series._factor import FactorModel
from fastkf.models.time_series._factor_results import FactorResults

__all__ = ["FactorModel", "FactorResults"]
