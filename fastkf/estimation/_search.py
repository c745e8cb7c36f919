"""Climb to a maximum of a likelihood, and prove that it is one.

scipy's L-BFGS-B climbs, in coordinates of unit curvature. Its own verdict is not used: a point
has converged when the Hessian shows no way up and the Newton step is a negligible part of a
standard error. Otherwise that Hessian sets the coordinates for another round.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from fastkf._arrays import Array
from fastkf.estimation._parameter import Layout
from fastkf.estimation._scales import Scales, find_scales, fit_magnitudes
from fastkf.estimation._shape import FLAT, Objective, Shape, measure

# Squared Newton steps, in standard errors.
_NEAR, _ACCEPTABLE, _CLOSE, _EXACT = 1e-3, 1e-6, 1e-8, 1e-15
_KINK = 100  # a curvature so far above that of a whole step
_FARTHEST = 1e11  # in standard errors; beyond it, round-off is 0.1% of the Hessian's step
_MOST_ROUNDS = 60
_MOST_DRAWS = 30
SAME_HEIGHT = 1e-5  # log-likelihoods this close are those of one maximum


class Peak(NamedTuple):
    x: Array
    loglike: float
    iterations: int
    failure: str | None  # why it has not converged
    scales: Scales
    information: Array | None = None  # minus the Hessian, in units of the scales


def draw_start(objective: Objective, x: Array) -> Callable[[np.random.Generator], Array]:
    """A function that draws an accepted point around x."""
    layout, loglike = objective.layout, objective.loglike
    centre, value = fit_magnitudes(loglike, x, loglike(x), layout.magnitudes())
    spread = find_scales(loglike, centre, value, layout.reach).steps

    def draw(rng: np.random.Generator) -> Array:
        for attempt in range(_MOST_DRAWS):
            nearer = 0.7 ** max(attempt - 5, 0)
            point = centre + nearer * (layout.draw(centre, spread, rng) - centre)
            if loglike(point) > -inf:
                return point
        return centre

    return draw


def best_peak(peaks: Sequence[Peak]) -> Peak:
    """The highest; among equals, the first that has converged."""
    top = max(peak.loglike for peak in peaks)
    equals = [peak for peak in peaks if peak.loglike >= top - SAME_HEIGHT]
    return min(equals, key=lambda peak: peak.failure is not None)


def climb(objective: Objective, x: Array, max_iter: int) -> Peak:
    layout, loglike = objective.layout, objective.loglike
    value, iterations, stalls = loglike(x), 0, 0
    if not len(x):
        return Peak(x, value, 0, None, Scales(x, np.zeros(0, bool)), np.zeros((0, 0)))
    scales, shape = None, None
    failure = "no step raises the likelihood, yet its slope is not zero; it may have no maximum"
    for _ in range(_MOST_ROUNDS):
        before = value
        x, value = fit_magnitudes(loglike, x, value, layout.magnitudes())
        if scales is None or shape is None or value > before:
            scales = find_scales(loglike, x, value, layout.reach, scales)
            basis = np.eye(len(x))
        else:
            basis = shape.basis
        basis *= np.where(scales.idle, 0, scales.steps)[:, None]
        budget = min(40 + 8 * len(x), max_iter - iterations)
        x, value, used = _quasi_newton(objective, x, value, basis, scales.steps, budget)
        iterations += max(used, 1)
        scales = find_scales(loglike, x, value, layout.reach, scales)
        x, value, shape, settled = _polish(objective, x, value, scales)
        if shape is None:  # against rejected points, where one coordinate may still slide
            for step in np.diag(scales.steps)[~scales.idle]:
                x, value = _best_along(objective, x, value, step)
        else:
            stationary = value
            lowest = int(np.argmin(np.where(shape.curved, shape.curvatures, 0)))
            if shape.curved[lowest] and (curvature := shape.curvatures[lowest]) < 0:  # a saddle
                axis = (shape.axes if curvature < -FLAT else shape.basis)[:, lowest]
                x, value = _best_along(objective, x, value, scales.steps * axis)
            if settled and value == stationary:
                if flaw := _too_wide(layout, x, scales) or _kink(layout, scales, shape):
                    return Peak(x, value, iterations, flaw, scales)
                return Peak(x, value, iterations, None, scales, shape.information)
            # Along a narrow ridge, round-off hides the slope from the quasi-Newton search.
            if (shape.curved & (abs(shape.curvatures) < FLAT)).any():
                x, value = _best_along(objective, x, value, scales.steps * shape.newton)
        if iterations >= max_iter:
            failure = f"it reached max_iter={max_iter}"
            break
        stalls = stalls + 1 if value - before < 1e-7 else 0
        if stalls == 2:
            break
    else:
        failure = "the likelihood keeps rising, and may have no maximum"
    assert scales is not None
    return Peak(x, value, iterations, _too_wide(layout, x, scales) or failure, scales)


def leave_plateau(objective: Objective, peak: Peak, start: Array, max_iter: int) -> Peak:
    """Search again with each coordinate that has lost its effect back at its start.

    A factor's persistence can run off while its loadings shrink to zero. The likelihood is then
    level in it, but at another value the loadings may grow again.
    """
    x = np.where(peak.scales.idle, start, peak.x)
    budget = max_iter - peak.iterations
    if budget < 1 or np.array_equal(x, peak.x) or objective.loglike(x) == -inf:
        return peak
    other = climb(objective, x, budget)
    higher = other.loglike > peak.loglike + SAME_HEIGHT
    return other._replace(iterations=peak.iterations + other.iterations) if higher else peak


def _too_wide(layout: Layout, x: Array, scales: Scales) -> str | None:
    """A bounded value is its bound plus a distance, and has the round-off of both."""
    far = abs(x - layout.nearest_edge(x)) > _FARTHEST * scales.steps
    for j in np.flatnonzero(far):
        return (
            f"a bound of {layout.labels[j]} is so many standard errors away that round-off hides "
            "its value. Move the bound nearer, or use Parameter.free"
        )
    return None


def _kink(layout: Layout, scales: Scales, shape: Shape) -> str | None:
    for j in np.flatnonzero((shape.information.diagonal() > _KINK) & ~scales.idle):
        return (
            f"the likelihood has a kink or spike in {layout.labels[j]}. If build uses abs, max or "
            "clip, state those limits in the Parameter instead. If roots cancel on the unit "
            "circle, use fewer lags"
        )
    return None


def _quasi_newton(
    objective: Objective, x: Array, value: float, basis: Array, steps: Array, budget: int
) -> tuple[Array, float, int]:
    """Maximise over z in x + basis z."""
    from scipy.optimize import minimize

    best_z, best, best_slope = np.zeros(len(x)), -inf, np.zeros(len(x))

    def cost(z: Array) -> tuple[float, Array]:
        nonlocal best_z, best, best_slope
        reached, gradient = objective.gradient(x + basis @ z, steps, precise=False)
        slope = gradient @ basis
        if reached > best:
            best_z, best, best_slope = z.copy(), reached, slope
        if reached > -inf:
            return value - reached, -slope
        # An infinity would end the line search. A parabola sends it back to a quarter of its step.
        return value - max(best, value) + abs(np.vdot(best_slope, z - best_z)), 3 * best_slope

    options = {"maxiter": budget, "maxcor": min(10 + 2 * len(x), 50), "gtol": 1e-6, "ftol": 1e-14}
    outcome = minimize(cost, best_z, jac=True, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
    return (x + basis @ best_z, best, outcome.nit) if best > value else (x, value, outcome.nit)


def _polish(
    objective: Objective, x: Array, value: float, scales: Scales
) -> tuple[Array, float, Shape | None, bool]:
    """Newton steps from near a stationary point, and whether they reached it."""
    last = inf
    for steps_left in reversed(range(5)):
        if (shape := measure(objective, x, scales)) is None:
            return x, value, None, False
        distance = shape.distance(inf)
        settled = shape.distance(100 * FLAT) < _ACCEPTABLE
        if not distance < min(_NEAR, last / 2) or not steps_left:
            break
        trial = x + scales.steps * shape.newton
        if (reached := objective.loglike(trial)) < value - _noise(value):
            break
        x, value, last = trial, reached, distance
        # Beside a curved ridge the Hessian is not yet singular, so a weak one is measured again.
        if distance < (_CLOSE if shape.curvatures.min(initial=1) > 1e-3 else _EXACT):
            break
    return x, value, shape, settled


def _best_along(objective: Objective, x: Array, value: float, step: Array) -> tuple[Array, float]:
    """The highest of some multiples of the step, or else x."""
    trials = x + np.outer(np.outer([1, -1], 4.0 ** np.arange(-3, 3)), step)
    reached = [objective.loglike(trial) for trial in trials]
    best = int(np.argmax(reached))
    return (trials[best], reached[best]) if reached[best] > value + _noise(value) else (x, value)


def _noise(value: float) -> float:
    """A change of the log-likelihood that may be round-off."""
    return 1e-9 + 1e-13 * abs(value)
