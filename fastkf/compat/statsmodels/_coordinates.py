"""The coordinates in which the fitting core searches for a model's parameters.

statsmodels keeps a parameter in its range with a map such as exp, which only approaches a bound.
A few probes of `transform_params` show that range, and the core's own constraints then cover it:
they run without Python, and reach their bounds.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.estimation import Layout, Parameter

_SAME = 1e-9
_FARTHEST = 700.0  # stands for a bound that exp or the logistic only approaches
_LARGEST_PARTIAL = 1500.0  # unconstrained; a little inside the bound of Parameter.stationary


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
        except ValueError:
            return np.full(len(params), np.nan)
        x = np.asarray(x, float)[self.free]
        return np.where(np.isinf(x), np.copysign(_FARTHEST, x), x)

    def update(self, params: Array) -> None:
        whole = self.model.handle_params(params)
        self.model.update(whole, transformed=True, includes_fixed=True, complex_step=False)


class Coordinates:
    """statsmodels' own. With a `scale`, a last coordinate multiplies all variances."""

    exhaustive = True  # no point of them lies outside the model's range

    def __init__(self, transform: Transform, start: Array, scale: float | None) -> None:
        self.transform, self.size = transform, len(start)
        parts = {str(j): part for j, part in enumerate(self._parameters(start))}
        if scale is not None:
            parts["scale"] = Parameter.positive([scale])
        self.layout = Layout(parts)
        self.start = self.layout.coordinates(self.layout.starts)

    def _parameters(self, start: Array) -> list[Parameter]:
        return [Parameter.free(start)]

    def _entries(self, values: Mapping[str, Any]) -> Array:
        return np.concatenate(list(values.values()))[: self.size]

    def params(self, values: Mapping[str, Any]) -> Array:
        return self.transform.constrain(self._entries(values))

    def unconstrained(self, x: Array) -> Array:
        return x[: self.size]

    def of_unconstrained(self, point: Array) -> Array:
        """The coordinates but for the scale."""
        return point


class Folded(Coordinates):
    """The core's constraints. A parameter whose range is not recognised is left free."""

    def _parameters(self, start: Array) -> list[Parameter]:
        k = len(start)
        probes = (
            np.arange(1.0, 3 * k + 1).reshape(3, k) * 0.618034 % 1 + [[0.2], [1.3], [-1.4]]
        ) / 2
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
        entries = self._signs * self.transform.constrain(point)
        blocks = [block for block in self.layout.blocks if block.name != "scale"]
        return np.concatenate([own.coordinates(entries[span]) for _, own, span in blocks])


def _parameter(values: Array, low: float, high: float) -> Parameter:
    """An empty range marks an autoregression."""
    if low == high:
        return Parameter.stationary(values)
    if (low, high) == (-np.inf, np.inf):
        return Parameter.free(values)
    return Parameter.bounded(values.clip(low, high), low, high)


def _find_ranges(probes: Array, images: Array) -> tuple[Array, Array]:
    """The ends of each parameter that is a + b f(x), for a usual f and its own x; or NaN."""
    ends = np.full((2, probes.shape[1]), np.nan)
    for shape, span in (
        (probes, (-np.inf, np.inf)),
        (probes**2, (0, np.inf)),
        (np.exp(probes), (0, np.inf)),
        (1 / (1 + np.exp(-probes)), (1e-12, 1 - 1e-12)),  # inside, so that the inverse is finite
    ):
        slope = (images[1] - images[0]) / (shape[1] - shape[0])
        offset = images[0] - slope * shape[0]
        fits = abs(offset + slope * shape[2] - images[2]) < _SAME * abs(slope)
        offset[abs(offset) < 1e-12 * abs(slope)] = 0
        ends[:, fits] = np.sort(offset + np.outer(span, slope), axis=0)[:, fits]
    return ends[0], ends[1]


def _find_autoregressions(probes: Array, images: Array, unknown: Any) -> list[tuple[int, int, int]]:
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
