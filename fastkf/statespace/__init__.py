"""Linear Gaussian state-space models."""

from fastkf.statespace._backtest import backtest
from fastkf.statespace._forecast import Forecast, check_request, series_forecast
from fastkf.statespace._gradient import PARTS, Gradient, find_gradient, new_workspace
from fastkf.statespace._initial import Initial, Start, check_prior
from fastkf.statespace._labels import bands, continue_index, deviations, normal_quantile
from fastkf.statespace._matrices import (
    AXES,
    Matrices,
    diffuse_series,
    extend_matrices,
    observation_cov,
    observation_mean,
)
from fastkf.statespace._model import ConcentratedLikelihood, StateSpace, compile_system
from fastkf.statespace._online import OnlineFilter
from fastkf.statespace._report import report
from fastkf.statespace._results import FilterResult, SmoothResult
from fastkf.statespace._sample import (
    Sample,
    check_periods,
    read_sample,
    read_series,
    skipped_periods,
)
from fastkf.statespace._scores import find_scores, has_covariances, tangent_sums
from fastkf.statespace._simulation import Simulation
from fastkf.statespace._stationary import solve_stationary, stationary_change
from fastkf.statespace._steady_state import SteadyState
from fastkf.statespace._time import check_spacing, check_time_order, is_time

__all__ = [
    "ConcentratedLikelihood",
    "FilterResult",
    "Forecast",
    "Gradient",
    "Initial",
    "OnlineFilter",
    "Simulation",
    "SmoothResult",
    "StateSpace",
    "SteadyState",
]
