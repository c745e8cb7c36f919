"""Named parameters with constraints, and their place in one vector of coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
        value = _numbers(start, "Parameter.free")
        return cls._checked("free", value, Constraint(value.shape))

    @classmethod
    def positive(cls, start: ArrayLike = 1.0) -> "Parameter":
        """Zero or more, as a variance is."""
        value = _numbers(start, "Parameter.positive")
        return cls._checked("positive", value, _constraints.HalfLine(value.shape, 0.0, 1))

    @classmethod
    def bounded(cls, start: ArrayLike, lower: float = -inf, upper: float = inf) -> "Parameter":
        """Each entry from `lower` to `upper`. One of them may be left out."""
        value = _numbers(start, "Parameter.bounded")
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
        value = _numbers(start, "Parameter.stationary")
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
        value = _numbers(start, "Parameter.covariance")
        if value.ndim != 2 or len(value) != value.shape[1]:
            raise InputError(
                f"The start of Parameter.covariance has shape {value.shape}, but it must be a "
                "square matrix. For variances alone, use Parameter.positive."
            )
        return cls._checked("covariance", value, _constraints.Covariance(value.shape))

    @classmethod
    def fixed(cls, value: ArrayLike) -> "Parameter":
        """Passed to the model's function as it is, and not estimated."""
        array = _numbers(value, "Parameter.fixed")
        return cls("fixed", array, _constraints.Fixed(array.shape))

    @classmethod
    def _checked(cls, kind: str, start: Array, constraint: Constraint) -> "Parameter":
        _coordinates(constraint, start, f"The start of Parameter.{kind}")
        return cls(kind, start, constraint)

    def __repr__(self) -> str:
        bounds, own = "", self._constraint
        if isinstance(own, _constraints.Interval):
            bounds = f", lower={own.lower}, upper={own.upper}"
        elif isinstance(own, _constraints.HalfLine) and self._kind == "bounded":
            bounds = f", {'lower' if own.sign > 0 else 'upper'}={own.bound}"
        return f"Parameter.{self._kind}({self._start.tolist()}{bounds})"


def _numbers(value: Any, owner: str) -> Array:
    array = as_floats(value, f"The value of {owner}").copy()
    if array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{owner} needs one or more finite numbers; got {value!r:.60}.")
    return read_only(array)


def _coordinates(constraint: Constraint, value: Array, subject: str) -> Array:
    try:
        return constraint.coordinates(value)
    except InputError as error:
        raise InputError(f"{subject} is {value.tolist()!r:.80}, but {error}.") from None


def as_argument(value: Array) -> Any:
    """A NumPy scalar, which overflows without raising, or an array that cannot be changed."""
    return read_only(value) if value.ndim else value[()]


class Block(NamedTuple):
    name: str
    constraint: Constraint
    span: slice


class Layout:
    """The estimated parameters as consecutive blocks of one vector x."""

    def __init__(self, params: Mapping[str, Parameter]) -> None:
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise InputError(
                "params must map names to parameters, as in {'noise': Parameter.positive(1.0)}."
            )
        self.blocks: list[Block] = []
        self.labels: list[str] = []
        for name, param in params.items():
            if not isinstance(param, Parameter):
                raise InputError(
                    f"params[{name!r}] is {param!r:.60}, but it must be made by Parameter.free, "
                    "positive, bounded, stationary, covariance or fixed."
                )
            if positions := param._constraint.positions():
                span = slice(len(self.labels), len(self.labels) + len(positions))
                self.blocks.append(Block(name, param._constraint, span))
                self.labels += [
                    f"{name}[{','.join(map(str, at))}]" if at else name for at in positions
                ]
        self.starts = {name: param._start for name, param in params.items()}
        self.fixed = [name for name, param in params.items() if param._kind == "fixed"]
        self.reach = np.array(
            [b.constraint.reach for b in self.blocks for _ in self.labels[b.span]]
        )

    def complete(self, values: Mapping[str, ArrayLike] | None) -> dict[str, Any]:
        """A user's values, checked, with the starts for those left out."""
        given = dict(self.starts)
        if values is not None and not hasattr(values, "items"):
            raise InputError(f"Values must map parameter names to numbers; got {values!r:.60}.")
        for name, value in ({} if values is None else values).items():
            if name not in given:
                raise InputError(f"No parameter is named {name!r}. There are: {', '.join(given)}.")
            given[name] = _numbers(value, name)
            if given[name].shape != self.starts[name].shape:
                raise InputError(
                    f"{name} has shape {given[name].shape}, but its start has shape "
                    f"{self.starts[name].shape}."
                )
        self.coordinates(given)
        return {name: as_argument(value) for name, value in given.items()}

    def coordinates(self, values: Mapping[str, Any]) -> Array:
        x = np.empty(len(self.labels))
        for name, constraint, span in self.blocks:
            x[span] = _coordinates(constraint, np.asarray(values[name]), name)
        return x

    def values(self, x: Array) -> dict[str, Any]:
        """The arguments of the model's function."""
        values = {name: as_argument(self.starts[name]) for name in self.fixed}
        for name, constraint, span in self.blocks:
            values[name] = as_argument(constraint.value(x[span]))
        return values

    def entries(self, x: Array) -> Array:
        """The value under each label."""
        result = np.empty(len(x))
        for _, constraint, span in self.blocks:
            result[span] = constraint.entries(constraint.value(x[span]))
        return result

    def jacobian(self, x: Array, steps: Array) -> Array:
        """d entries / d x, for coordinates of the scale `steps`."""
        steps = np.maximum(1e-4 * steps, 1e-11 * abs(x))
        result = np.eye(len(x))
        for _, own, span in self.blocks:
            if type(own) in (Constraint, _constraints.VectorAutoregression):
                continue
            for j, step in enumerate(np.diag(steps[span])):
                up, down = x[span] + step, x[span] - step
                change = own.entries(own.value(up) - own.value(down))
                result[span, span.start + j] = change / (up[j] - down[j])
        return result

    def nearest_edge(self, x: Array) -> Array:
        result = np.empty(len(x))
        for _, constraint, span in self.blocks:
            result[span] = constraint.nearest_edge(x[span])
        return result

    def on_boundary(self, at_edge: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The entries that these coordinates put on the boundary."""
        result = at_edge.copy()
        for _, constraint, span in self.blocks:
            result[span] |= constraint.joint and at_edge[span].any()
        return result

    def magnitudes(self) -> list[NDArray[np.intp]]:
        return [b.span.start + group for b in self.blocks for group in b.constraint.magnitudes()]

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        result = np.empty(len(x))
        for _, constraint, span in self.blocks:
            result[span] = constraint.draw(x[span], spread[span], rng)
        return result
