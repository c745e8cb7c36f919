"""The likelihood, filter, smoother and forecasts of many series at once."""

from fastkf.batch._calls import filter, forecast, loglike, smooth
from fastkf.batch._compute import compute, warn_of
from fastkf.batch._inputs import Batch
from fastkf.batch._results import BatchFilterResult, BatchForecast, BatchSmoothResult

__all__ = [
    "BatchFilterResult",
    "BatchForecast",
    "BatchSmoothResult",
    "filter",
    "forecast",
    "loglike",
    "smooth",
]
