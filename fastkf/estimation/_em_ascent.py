"""Steps on the exact likelihood, for what the M-step cannot move or barely moves.

The M-step changes a coefficient in proportion to the noise of its equation, and a variance in
proportion to its square. Where there is no noise, the optimiser takes its place (Liu and Rubin's
ECME).
"""

from collections.abc import Iterable, Iterator
from math import inf
from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array, generalised_inverse
from fastkf._kernels import fit
from fastkf._threads import stop_if_cancelled
from fastkf.estimation._em_plan import Changes, Plan, known_blocks
from fastkf.estimation._em_step import smoothed_states
from fastkf.estimation._polynomial import Polynomial, linear_monomials
from fastkf.estimation._search import free_constraints, new_optimiser
from fastkf.estimation._trial import Trials, is_bad_point
from fastkf.statespace import PARTS, Gradient, Initial, StateSpace, new_workspace

Directions = list[tuple[str, Array]]  # each changes the matrix that it names

_PROBE_GAIN = 0.005
_ITERATIONS = 20  # of the optimiser, in each sweep


class Point(NamedTuple):
    model: StateSpace
    gradient: Gradient

    @property
    def loglike(self) -> float:
        return self.gradient.loglike

    def promise(self, changes: Changes) -> float:
        """The gain to first order."""
        return float(sum(np.vdot(getattr(self.gradient, k), v) for k, v in changes.items()))


class Ascent:
    def __init__(self, plan: Plan, trials: Trials) -> None:
        self._plan, self._trials = plan, trials
        self._directions: Directions = []  # those of the optimiser
        self._taken: set[tuple[int, int]] = set()
        for place, equation in enumerate(plan.equations):
            for axis in np.flatnonzero(equation.noiseless):
                self._take(place, int(axis))

    def visit(self, model: StateSpace) -> Point:
        return Point(model, self._trials.gradient(model, self._plan.estimated, self._plan.diagonal))

    def first_above(self, floor: float, point: Point, steps: Iterable[Changes]) -> Point | None:
        reached = (self._move(point, changes) for changes in steps)
        return next((own for own in reached if own and own.loglike > floor), None)

    def maximise(self, point: Point) -> Point | None:
        """A step up in the coefficients that the M-step cannot move, if there is one."""
        if not (count := len(self._directions)):
            return None
        matrices, start = point.model._matrices, point.model._start
        workspace = new_workspace(matrices, start, self._trials.sample.values, checks=False)
        sizes = [own.size for own in (*matrices[:7], start.mean)]
        firsts = dict(zip(PARTS, np.cumsum([0, *sizes]), strict=True))
        own_places = [firsts[name] + np.flatnonzero(own) for name, own in self._directions]
        places = np.unique(np.concatenate(own_places))
        table = np.zeros((count + 1, len(places)))
        table[0] = workspace.numbers[places]
        for row, (_, own), moved in zip(table[1:], self._directions, own_places, strict=True):
            row[np.searchsorted(places, moved)] = own[own != 0]
        line = Polynomial.from_table(count, places, linear_monomials(count), table).compile()
        constraints = free_constraints(count)
        likelihood = fit.Likelihood(workspace, constraints, line, self._trials.counts, None)
        x = new_optimiser(likelihood, constraints).maximise(np.zeros(count), _ITERATIONS)[0]
        return self.first_above(point.loglike, point, [_combine(self._directions, x)])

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
                weights = generalised_inverse(moments[np.ix_(free, free)][None])[0] @ _slopes(
                    point, directions
                )
                yield place, axis, _combine(directions, weights)

    def _take(self, place: int, axis: int) -> None:
        """Give the optimiser the coefficients of one axis of an equation."""
        if (place, axis) not in self._taken:
            self._taken.add((place, axis))
            self._directions += self._plan.equations[place].directions(axis)

    def _move(self, point: Point, changes: Changes) -> Point | None:
        stop_if_cancelled()
        try:
            model = _changed(point.model, changes)
            return self.visit(model)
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
