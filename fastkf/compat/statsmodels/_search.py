"""The gradient for statsmodels' default search, which would difference the whole likelihood.

Only the map from parameters to matrices is differenced here, and the kernels give the rest. That
map is statsmodels' Python, so parameters that move different entries share one call of it (Curtis,
Powell and Reid, 1974). One more call, with all of them moved, checks the result. A map that
is too rough to difference so finely, or that moves the data, gets statsmodels' own differences.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastkf._arrays import Array
from fastkf.compat.statsmodels._gradient import Slope, all_numbers
from fastkf.compat.statsmodels._reading import read_data
from fastkf.compat.statsmodels._record import Unsupported

_MAP_STEP = 1e-7
_LIKELIHOOD_STEP = 1e-5  # statsmodels' own
_AGREEMENT = 1e-4  # of the check, entry by entry
_SMOOTHNESS_CALLS = 1, 4, 16, 64  # those at which a map that has been smooth is tried again

Indices = NDArray[np.intp]
_NONE: Indices = np.empty(0, np.intp)


class Objective:
    """Called with unconstrained parameters, gives the log-likelihood per period and its score."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.fixed_transition = True  # no parameter has moved it so far
        self.reach: dict[int, Indices] = {}  # the entries that each parameter has moved
        self.groups: list[tuple[Array, Indices, Indices]] = []  # members, entries, their movers
        self.calls, self.rough = 0, False
        self.data = b""  # at the point of the present call

    def __call__(self, point: Array, flags: dict[str, Any]) -> tuple[float, Array]:
        self.calls += 1
        try:
            loglike, score = self._exact(point)
            self.model.ssm._count("gradient", "")
        except Unsupported as fault:
            self.model.ssm._count("gradient", str(fault))
            loglike = self.model.loglike(point, flags)
            steps = _LIKELIHOOD_STEP * np.eye(len(point))
            rises = [self.model.loglike(point + step, flags) - loglike for step in steps]
            score = np.array(rises) / _LIKELIHOOD_STEP
        return loglike / len(self.model.endog), score / len(self.model.endog)

    def _exact(self, point: Array) -> tuple[float, Array]:
        self._update(point)
        slope = self.model.ssm._slope(self.fixed_transition)
        steps = (point + _MAP_STEP * np.maximum(abs(point), 0.1)) - point
        self.data = read_data(self.model.ssm).tobytes()
        testing, move = self.rough or self.calls in _SMOOTHNESS_CALLS, _weights(len(point)) * steps
        joint = self._change(point + move, slope) if testing or self.groups else slope.point
        if testing:
            self.rough = not self._is_smooth(point, move, joint, slope)
            if self.rough:
                raise Unsupported("the matrices are not smooth in the parameters")
        rises = self._by_groups(point, steps, joint, slope) if self.groups else None
        if rises is None:
            rises = self._one_by_one(point, steps, slope)
            size = self.model.ssm._transition.size
            if self.fixed_transition and any(size > own[0] for own in self.reach.values()):
                self.fixed_transition = False
                return self._exact(point)
        return slope.loglike, rises / steps

    def _update(self, point: Array) -> None:
        params = self.model.handle_params(point, transformed=False, includes_fixed=False)
        self.model.update(params, transformed=True, includes_fixed=True, complex_step=False)

    def _change(self, point: Array, slope: Slope) -> Array:
        self._update(point)
        numbers: Array = all_numbers(self.model.ssm)
        if numbers.shape != slope.point.shape or numbers.dtype != np.float64:
            raise Unsupported("a matrix changes its shape or type")
        if read_data(self.model.ssm).tobytes() != self.data:
            raise Unsupported("the data change with the parameters")
        return numbers - slope.point

    def _is_smooth(self, point: Array, move: Array, near: Array, slope: Slope) -> bool:
        """Whether a parabola through far longer steps foresees the change `near` for `move`.

        It does not if `update` rounds, works in single precision or iterates to a loose tolerance.
        """
        far = _LIKELIHOOD_STEP / _MAP_STEP
        up, down = (self._change(point + k * move, slope) for k in (far, -far))
        miss = near - (up - down) / (2 * far) - (up + down) / (2 * far**2)
        allowed = 1e-3 * (abs(up) + abs(down)) / far + 1e-13 * abs(slope.point)
        # An entry that is nearly zero is all round-off, but too small to move the likelihood.
        return bool(abs(slope.gradient) @ (abs(miss) - allowed).clip(0) <= 1e-10)

    def _one_by_one(self, point: Array, steps: Array, slope: Slope) -> Array:
        rises, grown = np.empty(len(point)), False
        for k, move in enumerate(np.diag(steps)):
            change = self._change(point + move, slope)
            rises[k] = slope.gradient @ change
            known = self.reach.get(k, _NONE)
            if np.count_nonzero(change) > np.count_nonzero(change[known[known < len(change)]]):
                self.reach[k], grown = np.union1d(known, np.flatnonzero(change)), True
        if grown:
            self._regroup(len(point), len(slope.point))
        return rises

    def _regroup(self, count: int, size: int) -> None:
        movers: list[Indices] = []  # for each group, the parameter that moves each entry
        for k, entries in self.reach.items():
            if entries[-1] >= size:
                raise Unsupported("a matrix changes its shape or type")
            free = next((group for group in movers if (group[entries] < 0).all()), None)
            if free is None:
                movers.append(free := np.full(size, -1))
            free[entries] = k
        self.groups = []
        for group in movers if len(movers) + 1 < count else []:
            entries = np.flatnonzero(group >= 0)
            members = np.isin(np.arange(count), group).astype(float)
            self.groups.append((members, entries, group[entries]))

    def _by_groups(self, point: Array, steps: Array, joint: Array, slope: Slope) -> Array | None:
        """None if a parameter has come to move an entry that it did not before."""
        count = len(point)
        weights, miss = _weights(count), joint.copy()
        rises, allowed = np.zeros(count), 1e-14 * abs(slope.point)
        for members, entries, movers in self.groups:
            if entries[-1] >= len(miss):
                return None
            change = self._change(point + members * steps, slope)[entries]
            rises += np.bincount(movers, slope.gradient[entries] * change, count)
            miss[entries] -= weights[movers] * change
            allowed[entries] += _AGREEMENT * abs(change)
        return rises if (abs(miss) <= allowed).all() else None


@cache
def _weights(count: int) -> Array:
    """Numbers near one that are unrelated to each other."""
    return 0.5 + np.arange(1, count + 1) * 0.618034 % 1
