"""Fast, exact state-space econometrics on compiled Kalman kernels."""

from fastkf._config import show_config
from fastkf._errors import FastKFError, FastKFWarning, InputError, NumericalError, TooLargeError
from fastkf._version import __version__

__all__ = [
    "FastKFError",
    "FastKFWarning",
    "InputError",
    "NumericalError",
    "TooLargeError",
    "__version__",
    "show_config",
]
