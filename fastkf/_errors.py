"""The errors and warnings of the whole package."""

from numpy.linalg import LinAlgError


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
