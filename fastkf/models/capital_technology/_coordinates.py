"""The variables in which the second step searches, each under its parameter's name.

- β and ρ are searched as log(1−β) and log(ρ−1), so that random starts cover every order of
  magnitude. The likelihood's maxima lie orders apart.
- A standard deviation is searched as a variance, so that zero is an ordinary bound.
- An AR(2) process is searched as partial autocorrelations, scaled to the growth limit L:
  φ1 = r1 (1 − r2) L and φ2 = r2 L².
"""

from collections.abc import Mapping, Sequence
from math import e, inf, log
from typing import Any

import numpy as np

from fastkf._arguments import as_list
from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf.estimation import Parameter
from fastkf.models.capital_technology._parameters import (
    LAGS,
    PAPER_ESTIMATES,
    SIGMA,
    THETA,
    WEIGHTS,
    Values,
    check_name,
    lag_interval,
    largest_estimate,
    largest_root,
    read_values,
)

_BOUNDS = {
    **dict.fromkeys([*WEIGHTS[0], *WEIGHTS[1], "phi_k", "phi_tau"], (0.001, 0.999)),
    **dict.fromkeys(THETA.values(), (-0.999, 0.999)),
    **dict.fromkeys(SIGMA.values(), (0.0, inf)),
    "beta": (-1000.0, 0.99),
    "rho": (1.01, 1000.0),
    "eta": (0.001, inf),
}
# For standardised data. `screen` improves on some of them.
_START = {
    **PAPER_ESTIMATES,
    **dict.fromkeys(THETA.values(), 0.9),
    **dict.fromkeys(SIGMA.values(), 0.2),
    **{name: phi for pair in LAGS.values() for name, phi in zip(pair, (0.9, 0.0), strict=True)},
    "beta": -20.0,
    "rho": 200.0,
    "eta": 1.0,
    "phi_k": 0.6,
    "phi_tau": 0.4,
}
_DEVIATIONS = frozenset(SIGMA.values())


class Coordinates:
    """The map from the search's variables to the parameters named in `free`."""

    def __init__(self, free: Sequence[str], fixed: Values, bounds: Any) -> None:
        self.names = list(free)
        self.pairs = [pair for pair in LAGS.values() if set(pair) <= set(free)]
        self._limit = largest_estimate(fixed["discount"])
        self._deviations = [name for name in free if name in _DEVIATIONS]
        self.ranges = _BOUNDS | _read_bounds(bounds, free)
        for process, pair in LAGS.items():
            if len(alone := set(pair) & set(free)) == 1:
                self.ranges[alone.pop()] = lag_interval(process, fixed)

    def inside(self, name: str, value: float) -> float:
        """The value, moved off and within its bounds: a search cannot leave one."""
        low, high = self.ranges[name]
        if low < value < high:
            return value
        end, inward = (low, 1) if value <= low else (high, -1)
        return end + inward * 0.01 * min(high - low, max(abs(end), 1))

    def point(self, start: Mapping[str, float]) -> Values:
        """The search's variables at these starts, or else at the usual ones."""
        point = {}
        for name in (own for own in self.names if own in self.ranges):
            low, high = self.ranges[name]
            if name in start and not low <= start[name] <= high:
                raise InputError(
                    f"The start {name} = {start[name]:g} is outside its bounds, {low:g} to "
                    f"{high:g}."
                )
            point[name] = _searched(name, self.inside(name, start.get(name, _START[name])))
        for pair in self.pairs:
            first, second = (start.get(name, _START[name]) for name in pair)
            if not (root := largest_root(first, second)) < self._limit * (1 + 1e-6):
                raise InputError(
                    f"The start {pair[0]} = {first:g}, {pair[1]} = {second:g} breaks the growth "
                    "condition."
                )
            unit = max(self._limit, 1.001 * root)
            point[pair[1]] = second / unit**2
            point[pair[0]] = first / unit / (1 - point[pair[1]])
        return point

    def parameters(self, start: Mapping[str, float]) -> dict[str, Parameter]:
        result, point = {}, self.point(start)
        for name in self.names:
            low, high = sorted(_searched(name, end) for end in self.ranges.get(name, (-1.0, 1.0)))
            half_line = (low, high) == (0, inf)
            first = point[name]
            result[name] = (
                Parameter.positive(first) if half_line else Parameter.bounded(first, low, high)
            )
        return result

    def values(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters at a point, which may be complex."""
        values = dict(point)
        for name in self._deviations:
            values[name] **= 0.5
        if "beta" in values:
            values["beta"] = 1 - e ** values["beta"]
        if "rho" in values:
            values["rho"] = 1 + e ** values["rho"]
        for first, second in self.pairs:
            values[first] *= (1 - values[second]) * self._limit
            values[second] *= self._limit**2
        for name in ("beta", "rho"):  # a bound comes back from its logarithm inexactly
            for end in self.ranges[name] if name in values else ():
                if type(values[name]) is float and abs(values[name] - end) < 1e-14 * abs(end):
                    values[name] = end
        return values

    def jacobian(self, point: Values) -> Array:
        """d parameters / d point, by a complex step, which has no cancellation."""
        result = np.empty((len(point), len(point)))
        for j, name in enumerate(self.names):
            moved = self.values(point | {name: point[name] + 1e-30j})
            result[:, j] = [moved[own].imag / 1e-30 for own in self.names]
        return result


def _searched(name: str, value: float) -> float:
    if name in ("beta", "rho"):
        return log(abs(value - 1))
    return value**2 if name in _DEVIATIONS else value


def _read_bounds(bounds: Any, free: Sequence[str]) -> dict[str, tuple[float, float]]:
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"bounds must map parameter names to (lower, upper); got {bounds!r:.60}.")
    result = {}
    for name, pair in (bounds or {}).items():
        if check_name(name, "bounds") not in free or name not in _BOUNDS:
            raise InputError(
                f"bounds names {name}, but it is fixed, estimated in the first step, or bounded "
                "by the growth condition."
            )
        if len(ends := as_list(pair)) != 2:
            raise InputError(f"bounds[{name!r}] must be (lower, upper); got {pair!r:.60}.")
        low, high = (
            usual if end is None else read_values({name: end}, "bounds")[name]
            for end, usual in zip(ends, _BOUNDS[name], strict=True)
        )
        if not low < high:
            raise InputError(f"bounds[{name!r}] needs lower < upper; got {low:g} and {high:g}.")
        result[name] = low, high
    return result
