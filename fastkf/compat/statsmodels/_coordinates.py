"""The coordinates in which the fitting core searches for a model's parameters.

statsmodels keeps a parameter in its range with a map such as exp, which only approaches a bound.
A few probes of `transform_params` show that range, and the core's own constraints then cover it:
they run without Python, and reach their bounds.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

from fastkf._arrays import Array, Mask
from fastkf._errors import InputError
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.estimation import Layout, Parameter

_SAME = 1e-9
_FARTHEST = 700.0  # stands for a bound that exp or the logistic only approaches
_LARGEST_PARTIAL = 1500.0  # unconstrained; a little inside the bound of Parameter.stationary


class _Shape(NamedTuple):
    apply: Callable[[Any], Any]
    invert: Callable[[Any], Any]
    span: tuple[float, float]


_SHAPES = (
    _Shape(np.positive, np.positive, (-np.inf, np.inf)),
    _Shape(np.square, np.sqrt, (0, np.inf)),
    _Shape(np.exp, np.log, (0, np.inf)),
    _Shape(expit, logit, (0, 1)),
)


class Transform:
    """Between statsmodels' unconstrained vector and the parameters that are not fixed."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.free = model._free_params_index if model._has_fixed_params else slice(None)

    def constrain(self, x: Array) -> Array:
        whole = self.model.handle_params(x, transformed=False, includes_fixed=False)
        return np.asarray(whole, float)[self.free]

    def unconstrain(self, params: Array) -> Array:
        """NaN for parameters outside the model's range."""
        try:
            x = self.model.untransform_params(self.model.handle_params(params))
        except (ValueError, NotImplementedError):
            return np.full(len(params), np.nan)
        return _finite(np.asarray(x, float)[self.free])

    def update(self, params: Array) -> None:
        whole = self.model.handle_params(params)
        self.model.update(whole, transformed=True, includes_fixed=True, complex_step=False)


class Coordinates:
    """statsmodels' own. With a `scale`, a last coordinate multiplies all variances."""

    exhaustive = True  # no point of them lies outside the model's range

    def __init__(self, transform: Transform, start: Array, scale: float | None) -> None:
        self.transform, self.size, self.scale = transform, len(start), scale
        parts = {str(j): part for j, part in enumerate(self._parameters(start))}
        if scale is not None:
            parts["scale"] = Parameter.positive([scale])
        self.layout = Layout(parts)
        self.start = self.layout.coordinates(self.layout.starts)

    def _parameters(self, start: Array) -> list[Parameter]:
        return [Parameter.free(start)]

    def _entries(self, values: Mapping[str, Any]) -> Array:
        return np.concatenate(list(values.values()))[: self.size]

    def _of_entries(self, entries: Array) -> Array:
        blocks = [block for block in self.layout.blocks if block.name != "scale"]
        return np.concatenate([own.coordinates(entries[span]) for _, own, span in blocks])

    def params(self, values: Mapping[str, Any]) -> Array:
        return self.transform.constrain(self._entries(values))

    def unconstrained(self, x: Array) -> Array:
        return x[: self.size]

    def of_unconstrained(self, point: Array) -> Array:
        """The coordinates but for the scale."""
        return point


class Direct(Coordinates):
    """The parameters themselves, without their range."""

    exhaustive = False

    def _parameters(self, start: Array) -> list[Parameter]:
        return [Parameter.free(self.transform.constrain(start))]

    def params(self, values: Mapping[str, Any]) -> Array:
        return self._entries(values)


class Squashed(Coordinates):
    """For any transform. A coordinate that acts through its square, exp or the logistic is
    replaced by that value, in which the matrices may be polynomial and whose bounds can be reached.
    """

    def _parameters(self, start: Array) -> list[Parameter]:
        probes = _probes(len(start))
        self._shapes, parameters = [_SHAPES[0]] * len(start), []
        for j, value in enumerate(start):
            points = np.where(np.arange(len(start)) == j, probes, probes[0])
            with suppress(ValueError):
                images = np.array([self.transform.constrain(point) for point in points])
                moved = images[:, (images != images[0]).any(axis=0)]
                for shape in _SHAPES if moved.size else ():
                    if _fit_line(shape.apply(probes[:, [j]]), moved)[2].all():
                        self._shapes[j] = shape
            shape = self._shapes[j]
            parameters.append(_parameter(shape.apply(np.array([value])), *shape.span))
        return parameters

    def _inverse(self, entries: Array) -> Array:
        x = [shape.invert(entry) for shape, entry in zip(self._shapes, entries, strict=False)]
        return _finite(np.array(x))

    def params(self, values: Mapping[str, Any]) -> Array:
        return self.transform.constrain(self._inverse(self._entries(values)))

    def unconstrained(self, x: Array) -> Array:
        return self._inverse(self.layout.entries(x))

    def of_unconstrained(self, point: Array) -> Array:
        entries = [shape.apply(x) for shape, x in zip(self._shapes, point, strict=True)]
        return self._of_entries(np.array(entries))


class Folded(Coordinates):
    """The core's constraints. A parameter whose range is not recognised is left free."""

    def _parameters(self, start: Array) -> list[Parameter]:
        k = len(start)
        probes = _probes(k)
        try:
            images = np.array([self.transform.constrain(probe) for probe in probes])
        except ValueError:
            raise Unsupported("transform_params fails") from None
        low, high = _find_ranges(probes, images)
        self._signs, start, lags = np.ones(k), start.copy(), {}
        for first, stop, sign in _find_autoregressions(probes, images, np.isnan(low)):
            lags[first], self._signs[first:stop] = stop, sign
            low[first:stop] = high[first:stop] = 0
            start[first:stop] = start[first:stop].clip(-_LARGEST_PARTIAL, _LARGEST_PARTIAL)
        self.lags = [j for first, stop in lags.items() for j in range(first, stop)]
        self.intervals = np.flatnonzero(np.isfinite(high - low) & (low < high)).tolist()
        self.exhaustive = not np.isnan(low).any()
        ranges = list(zip(np.fmax(low, -np.inf), np.fmin(high, np.inf), strict=True))
        values, parameters, first = self._signs * self.transform.constrain(start), [], 0
        try:
            while first < k:
                changes = (j for j in range(first, k) if ranges[j] != ranges[first])
                stop = lags.get(first) or next(changes, k)
                parameters.append(_parameter(values[first:stop], *ranges[first]))
                first = stop
        except InputError:
            raise Unsupported("the start is outside the parameters' range") from None
        return parameters

    def params(self, values: Mapping[str, Any]) -> Array:
        return self._signs * self._entries(values)

    def unconstrained(self, x: Array) -> Array:
        return self.transform.unconstrain(self.params(self.layout.values(x)))

    def of_unconstrained(self, point: Array) -> Array:
        return self._of_entries(self._signs * self.transform.constrain(point))


def _parameter(values: Array, low: float, high: float) -> Parameter:
    """An empty range marks an autoregression."""
    if low == high:
        return Parameter.stationary(values)
    if (low, high) == (-np.inf, np.inf):
        return Parameter.free(values)
    return Parameter.bounded(values.clip(low, high), low, high)


def _finite(x: Array) -> Array:
    return np.where(np.isinf(x), np.copysign(_FARTHEST, x), x)


def _probes(k: int) -> Array:
    """Three points with nothing special about them."""
    shares = np.arange(1.0, 3 * k + 1).reshape(3, k) * 0.618034 % 1
    return np.asarray((shares + np.array([[0.2], [1.3], [-1.4]])) / 2)


def _fit_line(x: Array, y: Array) -> tuple[Array, Array, Mask]:
    """For each column, the line through the first two rows, and whether the third is on it."""
    slope = (y[1] - y[0]) / (x[1] - x[0])
    offset = y[0] - slope * x[0]
    return offset, slope, abs(offset + slope * x[2] - y[2]) < _SAME * abs(slope)


def _find_ranges(probes: Array, images: Array) -> tuple[Array, Array]:
    """The ends of each parameter that is a + b f(x), for a usual f and its own x; or NaN."""
    ends = np.full((2, probes.shape[1]), np.nan)
    for shape in _SHAPES:
        offset, slope, fits = _fit_line(shape.apply(probes), images)
        offset[abs(offset) < 1e-12 * abs(slope)] = 0
        span = np.add(shape.span, [1e-12, -1e-12] if shape.span == (0, 1) else 0)  # for the inverse
        ends[:, fits] = np.sort(offset + np.outer(span, slope), axis=0)[:, fits]
    return ends[0], ends[1]


def _find_autoregressions(
    probes: Array, images: Array, unknown: Mask
) -> list[tuple[int, int, int]]:
    """The span and sign of each. Its last coefficient is a partial autocorrelation."""
    partials = probes / np.sqrt(1 + probes**2)
    found: list[tuple[int, int, int]] = []
    for last in np.flatnonzero(unknown & (abs(abs(images) - abs(partials)) < _SAME).all(axis=0)):
        sign, first = -int(np.sign(images[0, last] * partials[0, last])), int(last)
        done = found[-1][1] if found else 0
        longest = next((j + 1 for j in range(first, done - 1, -1) if not unknown[j]), done)
        for first in range(longest, last + 1):
            expected = sign * constrain_stationary_univariate(probes[2, first : last + 1])
            if abs(expected - images[2, first : last + 1]).max() < _SAME:
                found.append((first, int(last) + 1, sign))
                break
    return found
