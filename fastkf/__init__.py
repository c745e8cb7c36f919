"""Fast, exact state-space econometrics on compiled Kalman kernels."""

from fastkf import datasets
from fastkf._config import show_config
from fastkf._errors import (
    BuildError,
    FastKFError,
    FastKFWarning,
    InputError,
    NumericalError,
    TooLargeError,
)
from fastkf._version import __version__
from fastkf.statespace import Initial, StateSpace

__all__ = [
    "BuildError",
    "FastKFError",
    "FastKFWarning",
    "Initial",
    "InputError",
    "NumericalError",
    "StateSpace",
    "TooLargeError",
    "__version__",
    "datasets",
    "show_config",
]
