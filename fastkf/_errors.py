"""The errors and warnings of the whole package."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numpy.linalg import LinAlgError

_INSIDE = "fastkf.", "statsmodels.tsa.", "statsmodels.base.", "statsmodels.tools.", "contextlib"


class FastKFError(Exception):
    """The base of every error that fastkf raises."""


class InputError(FastKFError, ValueError):
    """An argument has the wrong type, shape or value."""


class BadValueError(InputError):
    """A matrix is well formed, but its numbers are not allowed. A search rejects such a point."""


class NumericalError(FastKFError, LinAlgError):
    """The input is well formed, but the mathematics has no answer for it."""


class TooLargeError(InputError, MemoryError):
    """The result would not fit in memory, so it was not attempted."""


class BuildError(FastKFError, ImportError, ValueError):
    """A compiled kernel or an optional dependency is not installed."""


class FastKFWarning(UserWarning):
    """A result was returned, but part of it should not be taken at face value."""


def warn_caller(message: str) -> None:
    """Warn at the line that called fastkf, however deep this call is, or an accelerated model."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, FastKFWarning, stacklevel=depth)


@contextmanager
def user_warnings(action: str, module: str = "", message: str = "") -> Iterator[None]:
    """Add one filter, and take it out again. catch_warnings would swap the whole list of filters,
    and so undo or revive what other threads did to it."""
    rule = (action, re.compile(message), UserWarning, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, rule)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(rule)
