"""Named parameters with constraints."""

from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arrays import Array, as_floats, read_only
from fastkf._errors import InputError
from fastkf.estimation import _constraints
from fastkf.estimation._constraints import Constraint


@dataclass(frozen=True, eq=False, repr=False)
class Parameter:
    """A number or array to estimate: where the search starts, and what values it may take.

    Make one with `free`, `positive`, `bounded`, `stationary`, `covariance` or `fixed`. The start
    sets the shape. Bounds are closed, so an estimate may lie on one.
    """

    _kind: str
    _start: Array
    _constraint: Constraint

    @classmethod
    def free(cls, start: ArrayLike = 0.0) -> "Parameter":
        """Any real values."""
        value = read_numbers(start, "Parameter.free")
        return cls._checked("free", value, Constraint(value.shape))

    @classmethod
    def positive(cls, start: ArrayLike = 1.0) -> "Parameter":
        """Zero or more, as a variance is."""
        value = read_numbers(start, "Parameter.positive")
        return cls._checked("positive", value, _constraints.HalfLine(value.shape, 0.0, 1))

    @classmethod
    def bounded(cls, start: ArrayLike, lower: float = -inf, upper: float = inf) -> "Parameter":
        """Each entry from `lower` to `upper`. One of them may be left out."""
        value = read_numbers(start, "Parameter.bounded")
        numeric = isinstance(lower, Real) and isinstance(upper, Real)
        if not (numeric and lower < upper) or (lower, upper) == (-inf, inf):
            raise InputError(
                "Parameter.bounded needs numbers lower < upper, at least one of them finite; "
                f"got {lower!r} and {upper!r}."
            )
        constraint: Constraint = _constraints.Interval(value.shape, float(lower), float(upper))
        if upper == inf:
            constraint = _constraints.HalfLine(value.shape, float(lower), 1)
        elif lower == -inf:
            constraint = _constraints.HalfLine(value.shape, float(upper), -1)
        return cls._checked("bounded", value, constraint)

    @classmethod
    def stationary(cls, start: ArrayLike = 0.0) -> "Parameter":
        """The coefficients of a stationary x[t] = φ1 x[t-1] + ... + φp x[t-p] + noise.

        A number or (p,) for one variable; (m, m) or (p, m, m) for several. The negatives of such
        coefficients are those of an invertible moving average.
        """
        value = read_numbers(start, "Parameter.stationary")
        if value.ndim > 3 or (value.ndim > 1 and value.shape[-1] != value.shape[-2]):
            raise InputError(
                f"The start of Parameter.stationary has shape {value.shape}, but it must be a "
                "number, (lags,), (m, m) or (lags, m, m)."
            )
        several = value.ndim > 1 and value.shape[-1] > 1
        kind = _constraints.VectorAutoregression if several else _constraints.Autoregression
        return cls._checked("stationary", value, kind(value.shape))

    @classmethod
    def covariance(cls, start: ArrayLike) -> "Parameter":
        """A symmetric, positive semidefinite matrix. Results list its lower triangle."""
        value = read_numbers(start, "Parameter.covariance")
        if value.ndim != 2 or len(value) != value.shape[1]:
            raise InputError(
                f"The start of Parameter.covariance has shape {value.shape}, but it must be a "
                "square matrix. For variances alone, use Parameter.positive."
            )
        return cls._checked("covariance", value, _constraints.Covariance(value.shape))

    @classmethod
    def fixed(cls, value: ArrayLike) -> "Parameter":
        """Passed to the model's function as it is, and not estimated."""
        array = read_numbers(value, "Parameter.fixed")
        return cls("fixed", array, _constraints.Fixed(array.shape))

    @classmethod
    def _checked(cls, kind: str, start: Array, constraint: Constraint) -> "Parameter":
        find_coordinates(constraint, start, f"The start of Parameter.{kind}")
        return cls(kind, start, constraint)

    def __repr__(self) -> str:
        bounds, own = "", self._constraint
        if isinstance(own, _constraints.Interval):
            bounds = f", lower={own.lower}, upper={own.upper}"
        elif isinstance(own, _constraints.HalfLine) and self._kind == "bounded":
            bounds = f", {'lower' if own.sign > 0 else 'upper'}={own.bound}"
        return f"Parameter.{self._kind}({self._start.tolist()}{bounds})"


def read_numbers(value: Any, owner: str) -> Array:
    array = as_floats(value, f"The value of {owner}").copy()
    if array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{owner} needs one or more finite numbers; got {value!r:.60}.")
    return read_only(array)


def find_coordinates(constraint: Constraint, value: Array, subject: str) -> Array:
    try:
        return constraint.coordinates(value)
    except InputError as error:
        raise InputError(f"{subject} is {value.tolist()!r:.80}, but {error}.") from None
