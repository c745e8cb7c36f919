"""Searches on the kernels' optimiser, and what is done with a maximum on or near a bound."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from math import inf
from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array, Mask
from fastkf._kernels.fit import Constraints, Ending, Kind, Optimiser
from fastkf._threads import stop_if_cancelled
from fastkf.estimation._layout import Layout

SAME_HEIGHT = 1e-5  # log-likelihoods this close are those of one maximum
_MOST_DRAWS, _MOST_BISECTIONS = 30, 30
_EDGE = 1e-2  # the change of the log-likelihood that ends a plateau
_WIDEST_PLATEAU = 1e3  # times the coordinate, or one
_NEAR_BOUND = 0.03  # in standard errors

FAILURES = {
    Ending.STALLED: (
        "no step raises the likelihood, yet its slope is not zero; it may have no maximum"
    ),
    Ending.OUT_OF_ITERATIONS: "it reached max_iter={max_iter}",
    Ending.STILL_RISING: "the likelihood keeps rising, and may have no maximum",
    Ending.FAR_BOUND: (
        "a bound of {name} is so many standard errors away that round-off hides its value. Move "
        "the bound nearer, or use Parameter.free"
    ),
    Ending.KINK: (
        "the likelihood has a kink or spike in {name}. If build uses abs, max or clip, state those "
        "limits in the Parameter instead. If roots cancel on the unit circle, use fewer lags"
    ),
}


class Maximum(NamedTuple):
    """Where a search ended."""

    x: Array
    loglike: float
    iterations: int
    ending: int
    culprit: int  # the coordinate that a failure concerns
    scales: Array  # each coordinate's conditional standard error
    idle: Mask  # the coordinate has no effect, and its scale is arbitrary
    information: Array | None  # minus the Hessian, in units of the scales

    @property
    def converged(self) -> bool:
        return self.ending == Ending.CONVERGED

    def failure(self, labels: Sequence[str], max_iter: int) -> str:
        return FAILURES[Ending(self.ending)].format(name=labels[self.culprit], max_iter=max_iter)


def new_optimiser(objective: Any, constraints: Constraints, **options: Any) -> Optimiser:
    """One that stops with its pool."""
    return Optimiser(objective, constraints, stop_if_cancelled, **options)


def free_constraints(size: int) -> Constraints:
    return Constraints([(Kind.FREE, size, 1, 0, 0)])


def draw_start(
    optimiser: Optimiser, layout: Layout, x: Array
) -> Callable[[np.random.Generator], Array]:
    """A function that draws an accepted point around x."""
    centre, spread, _ = optimiser.scales(x, True)

    def draw(rng: np.random.Generator) -> Array:
        for attempt in range(_MOST_DRAWS):
            nearer = 0.7 ** max(attempt - 5, 0)
            point = centre + nearer * (layout.draw(centre, spread, rng) - centre)
            if optimiser.value(point) > -inf:
                return point
        return centre

    return draw


def highest(maxima: Sequence[Maximum]) -> int:
    """Its place; among equals, the first that has converged."""
    top = max(own.loglike for own in maxima)
    equals = [j for j, own in enumerate(maxima) if own.loglike >= top - SAME_HEIGHT]
    return min(equals, key=lambda j: not maxima[j].converged)


def maximise(optimiser: Optimiser, start: Array, max_iter: int) -> Maximum:
    """Search, and again if a coordinate has lost its effect.

    A factor's persistence can run off while its loadings shrink to zero. The likelihood is then
    level in it, but from its start the loadings may grow again. The logarithm of a variance can be
    too small to matter, though the likelihood rises at the edge of that plateau.
    """
    found = Maximum(*optimiser.maximise(start, max_iter))
    for retry in partial(_with_starts, start), partial(_past_plateau, optimiser):
        if found.iterations >= max_iter or (x := retry(found)) is None:
            continue
        if optimiser.value(x) > -inf:
            other = Maximum(*optimiser.maximise(x, max_iter - found.iterations))
            if other.loglike > found.loglike + SAME_HEIGHT:
                found = other._replace(iterations=found.iterations + other.iterations)
    return found


def _with_starts(start: Array, found: Maximum) -> Array | None:
    x = np.where(found.idle, start, found.x)
    return x if (x != found.x).any() else None


def _past_plateau(optimiser: Optimiser, found: Maximum) -> Array | None:
    """A higher point where some coordinate that is level here begins to matter."""
    for j, side in product(_mark_plateaus(optimiser, found).idle.nonzero()[0], (1, -1)):
        step = side * max(abs(found.x[j]), 1) * np.eye(len(found.x))[j]
        low, high, length = 0.0, inf, 0.25
        for _ in range(_MOST_BISECTIONS):
            gain = optimiser.value(x := found.x + length * step) - found.loglike
            if gain > _EDGE:
                # Far enough out, round-off changes anything; but then the slope is no guide.
                slope = optimiser.gradient(x, np.ones(len(x)))[1] @ step
                rise = optimiser.value(x + 1e-5 * step) - optimiser.value(x - 1e-5 * step)
                if abs(rise - 2e-5 * slope) < 0.01 * abs(rise):
                    return np.asarray(x)
                break
            low, high = (length, high) if gain > -_EDGE else (low, length)
            length = 2 * low if high == inf else (low + high) / 2
            if length > _WIDEST_PLATEAU:
                break
    return None


def settle(
    optimiser: Optimiser, constraints: Constraints, found: Maximum, max_iter: int
) -> tuple[Maximum, Mask]:
    """The maximum to report, and its coordinates that are on a bound."""
    near = abs(found.x - constraints.nearest_bounds(found.x)) < _NEAR_BOUND * found.scales
    at_bound = near
    if near.any():
        found = _leave_loose_bounds(optimiser, found, near, max_iter)
        x, loglike, at_bound = optimiser.move_to_bounds(
            found.x, found.loglike, found.scales, found.idle
        )
        found = found._replace(x=x, loglike=loglike)
    return _mark_plateaus(optimiser, found), at_bound


def _leave_loose_bounds(optimiser: Optimiser, found: Maximum, near: Mask, max_iter: int) -> Maximum:
    """Search again from inside each bound that the likelihood does not press on.

    Such a point may be the end of a level ridge, which shows as flat only away from its ends.
    """
    if found.information is None:
        return found
    loose = near & ~found.idle & (abs(found.information.diagonal()) < _NEAR_BOUND)
    inside = found.x + 0.3 * found.scales * loose
    if not loose.any() or optimiser.value(inside) == -inf:
        return found
    other = Maximum(*optimiser.maximise(inside, max_iter))
    return other if other.converged and other.loglike > found.loglike - SAME_HEIGHT else found


def _mark_plateaus(optimiser: Optimiser, found: Maximum) -> Maximum:
    """Count as idle a coordinate that has run off to where it no longer matters.

    The logarithm of a variance that should be zero does so. Its tiny curvature means nothing.
    """
    if found.information is None:
        return found
    idle = found.idle.copy()
    for j in (~idle & (found.information.diagonal() < 0.1)).nonzero()[0]:
        step = np.eye(len(idle))[j] * found.scales[j]
        drops = [
            [found.loglike - optimiser.value(found.x + s * h * step) for h in (1, 3)]
            for s in (1, -1)
        ]
        idle[j] = np.abs(drops).max(axis=1).min() < 1e-4
    return found._replace(idle=idle)
