"""Steps on the exact likelihood, for what the M-step cannot move or barely moves.

The M-step changes a coefficient in proportion to the noise of its equation, and a variance in
proportion to its square. Where there is no noise, Newton's method takes its place. That is exact in
one step for intercepts, in which the log-likelihood is quadratic.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array
from fastkf.estimation._em_plan import Changes, Plan, known_blocks
from fastkf.estimation._em_step import inverse, smoothed_states
from fastkf.estimation._repeat import stop_if_cancelled
from fastkf.estimation._scales import Scales, find_scales
from fastkf.estimation._trial import Trials, is_bad_point
from fastkf.statespace import Initial, StateSpace
from fastkf.statespace._gradient import Gradient

Directions = list[tuple[str, Array]]  # each changes the matrix that it names

_PROBE_GAIN = 0.005
_HESSIAN_STEP = 1e-4  # in units of the scales
_DAMPINGS = 10.0 ** np.r_[-8, -6, -4:7]


class Point(NamedTuple):
    model: StateSpace
    gradient: Gradient

    @property
    def loglike(self) -> float:
        return self.gradient.loglike

    def promise(self, changes: Changes) -> float:
        """The gain to first order."""
        return float(sum(np.vdot(getattr(self.gradient, k), v) for k, v in changes.items()))


class Climber:
    def __init__(self, plan: Plan, trials: Trials) -> None:
        self._plan, self._trials = plan, trials
        self._directions: Directions = []  # those of Newton's method
        self._scales: Scales | None = None
        self._taken: set[tuple[int, int]] = set()
        for place, equation in enumerate(plan.equations):
            for axis in np.flatnonzero(equation.noiseless):
                self._take(place, int(axis))

    def first_above(self, floor: float, point: Point, steps: Iterable[Changes]) -> Point | None:
        reached = (self._move(point, changes) for changes in steps)
        return next((own for own in reached if own and own.loglike > floor), None)

    def newton(self, point: Point) -> Point | None:
        """A step up in the coefficients that the M-step cannot move, if there is one."""
        if not (count := len(self._directions)):
            return None
        combine = partial(_combine, self._directions)
        steps, idle = self._scales = find_scales(
            lambda x: self._loglike(point, combine(x)),
            np.zeros(count),
            point.loglike,
            np.full(count, inf),
            self._scales,
        )
        moves, slopes = np.diag(steps)[~idle], _slopes(point, self._directions)
        bends = np.zeros(moves.shape)
        for bend, move in zip(bends, moves, strict=True):
            for share in (_HESSIAN_STEP, -_HESSIAN_STEP):
                if beside := self._move(point, combine(share * move)):
                    bend[:] = (slopes - _slopes(beside, self._directions)) / share
                    break
        curvatures, axes = np.linalg.eigh((bends @ moves.T + moves @ bends.T) / 2)
        moves = axes.T @ moves
        damped = ((moves @ slopes / (abs(curvatures) + own)) @ moves for own in _DAMPINGS)
        return self.first_above(point.loglike, point, map(combine, damped))

    def escape(self, point: Point, least_gain: float) -> Point | None:
        """A long step on one axis. A noise far too small stalls EM, which looks like a maximum."""
        gain = max(_PROBE_GAIN, least_gain)
        for place, axis, direction in self._probes(point):
            if not (slope := point.promise(direction)) > 0:
                continue
            changes = {name: own * (2 * gain / slope) for name, own in direction.items()}
            if self._loglike(point, changes) > point.loglike + gain:
                if axis is not None:
                    self._take(place, axis)
                return self._move(point, changes)
        return None

    def _probes(self, point: Point) -> Iterator[tuple[int, int | None, Changes]]:
        """Each variance, and on each axis the direction of the regression on x = (1, a)."""
        mean, cov = smoothed_states(self._plan, self._trials.sample.values, point.model)
        x = np.column_stack([np.ones(len(mean)), mean])
        moments = x.T @ x + np.pad(cov.sum(axis=0), (1, 0))
        for place, equation in enumerate(self._plan.equations):
            if equation.cov:
                for own in equation.cov_axes.T:
                    yield place, None, {equation.cov: np.outer(own, own)}
            for axis, regressors in enumerate(equation.regressors):
                if not (directions := list(equation.directions(axis))):
                    continue
                free = np.flatnonzero(
                    np.r_[bool(equation.intercept), regressors & bool(equation.slope)]
                )
                weights = inverse(moments[np.ix_(free, free)][None])[0] @ _slopes(point, directions)
                yield place, axis, _combine(directions, weights)

    def _take(self, place: int, axis: int) -> None:
        """Give Newton's method the coefficients of one axis of an equation."""
        if (place, axis) not in self._taken:
            self._taken.add((place, axis))
            self._directions += self._plan.equations[place].directions(axis)
            self._scales = None

    def _move(self, point: Point, changes: Changes) -> Point | None:
        stop_if_cancelled()
        try:
            model = _changed(point.model, changes)
            return Point(model, self._trials.gradient(model))
        except Exception as error:
            if not is_bad_point(error):
                raise
            return None

    def _loglike(self, point: Point, changes: Changes) -> float:
        stop_if_cancelled()
        try:
            return self._trials.loglike(_changed(point.model, changes))
        except Exception as error:
            if not is_bad_point(error):
                raise
            return -inf


def _combine(directions: Directions, weights: Array) -> Changes:
    changes: Changes = {}
    for j in np.flatnonzero(weights):
        name, direction = directions[j]
        changes[name] = changes.get(name, 0) + weights[j] * direction
    return changes


def _slopes(point: Point, directions: Directions) -> Array:
    return np.array([point.promise({name: own}) for name, own in directions])


def _changed(model: StateSpace, changes: Changes) -> StateSpace:
    new: dict[str, Any] = {
        name: getattr(model, name) + change
        for name, change in changes.items()
        if not name.startswith("initial")
    }
    if len(new) < len(changes):
        mean = model._start.mean + changes.get("initial_mean", 0)
        cov = model._start.cov + changes.get("initial_cov", 0)
        known = (Initial.known(mean[own], cov[own, own]) for own in known_blocks(model))
        blocks = model.initial._blocks
        new["initial"] = Initial.blocks(
            *(next(known) if block.kind == "known" else Initial((block,)) for block in blocks)
        )
    return model.replace(**new)
