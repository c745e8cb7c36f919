"""Linear Gaussian state-space models."""

from fastkf.statespace._forecast import Forecast
from fastkf.statespace._gradient import PARTS, Gradient, find_gradient, new_workspace
from fastkf.statespace._matrices import AXES
from fastkf.statespace._report import report
from fastkf.statespace._sample import Sample, read_sample
from fastkf.statespace._scores import find_scores
from fastkf.statespace._initial import Initial
from fastkf.statespace._model import ConcentratedLikelihood, StateSpace
from fastkf.statespace._online import OnlineFilter
from fastkf.statespace._results import FilterResult, SmoothResult
from fastkf.statespace._simulation import Simulation
from fastkf.statespace._steady_state import SteadyState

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
