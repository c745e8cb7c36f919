"""A model's maximum on the fitting core, by the quickest route that its likelihood confirms."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.mlemodel import MLEModel

from fastkf._arrays import Array
from fastkf._kernels.fit import Ending, Optimiser
from fastkf.compat.statsmodels._arima import is_arima, propose
from fastkf.compat.statsmodels._coordinates import Coordinates, Direct, Folded, Squashed, Transform
from fastkf.compat.statsmodels._likelihood import at_best_scale
from fastkf.compat.statsmodels._problem import BAD_POINT, Problem, Staged, called_optimiser
from fastkf.compat.statsmodels._reading import start_blocks
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.compat.statsmodels._start import start_matters
from fastkf.compat.statsmodels._structural import rival_start
from fastkf.estimation import Maximum, NotPolynomialError, Objective, maximise

SHORTFALL = 0.01  # a point this far below a maximum is not one
# In place of statsmodels' 50, which is often too few. Neither takes longer than that does.
ITERATIONS, _COMPILED_ITERATIONS = 100, 500
_PERFECT = 100.0  # a log-likelihood per observation, which needs variances under 1e-87
_NEAR_BOUND = 0.1  # conditional standard errors
_FEW_ITERATIONS = 20  # a lower limit is meant to stop the search on its way
_LEVEL = 1e-4  # the squared gradient, in conditional standard errors, that passes for zero
# Unconstrained values at the core's bounds: of a partial autocorrelation, and of the logistic.
_AT_UNIT_ROOT, _AT_END = 2000.0, 25.0
_AT_WALL = Ending.STALLED, Ending.FAR_BOUND

FAILURES = {
    Ending.STALLED: "no step raises the likelihood, yet its slope is not zero",
    Ending.OUT_OF_ITERATIONS: "the search reached maxiter",
    Ending.STILL_RISING: "the likelihood keeps rising, and may have no maximum",
    Ending.FAR_BOUND: "a bound is so far from its parameter that round-off hides the value",
    Ending.KINK: "the likelihood has a kink or a spike",
}


class Outcome(NamedTuple):
    """In statsmodels' unconstrained coordinates."""

    x: Array
    loglike: float
    slope: Array
    ending: int
    effort: tuple[int, int]  # evaluations and iterations


class NoMaximumError(Exception):
    """A search has run on until round-off hid the likelihood, as it does for a perfect fit."""


def has_usual_likelihood(model: Any) -> bool:
    """Whether `loglike` is just `update` and a filter."""
    own = getattr(model.loglike, "__func__", None)
    if own is ExponentialSmoothing.loglike and model.initialization_method != "concentrated":
        own = super(ExponentialSmoothing, model).loglike.__func__
    return own is MLEModel.loglike and "loglike" not in vars(model.ssm)


def search(
    model: Any, start: Array, max_iter: int | None, *, explore: bool = False, local: bool = False
) -> Outcome:
    """Raises Unsupported. It may `explore` from other starts; a `local` one only goes uphill."""
    if not has_usual_likelihood(model):
        raise Unsupported("the model has a loglike of its own")
    transform, limit = Transform(model), max_iter or _COMPILED_ITERATIONS
    transform.update(params := transform.constrain(start))
    model.ssm._read({})
    explore &= limit >= ITERATIONS  # a lower limit asks for less work
    if not local and limit >= _FEW_ITERATIONS and is_arima(model):
        with suppress(Unsupported):
            if proposal := propose(transform, params, limit, explore):
                x = transform.unconstrain(proposal.params)
                if proposal.slope is not None and np.isfinite(x).all():
                    slope = _chain(transform.constrain, x, proposal.slope)
                    loglike = _loglike(transform, x)
                    return Outcome(x, loglike, slope, Ending.CONVERGED, proposal.effort)
                start = x if np.isfinite(x).all() else start
    if explore and (rival := rival_start(model, params)) is not None:
        with suppress(Unsupported):
            other = transform.unconstrain(rival[0])
            if _loglike(transform, start) < _loglike(transform, other):
                trusted = rival[1] and not start_matters(model.ssm)
                outcomes = [
                    _search_from(transform, own, max_iter) for own in (other, start)[: 2 - trusted]
                ]
                return max(
                    outcomes,
                    key=lambda own: own.loglike + SHORTFALL * (own.ending == Ending.CONVERGED),
                )
    return _search_from(transform, start, max_iter)


def _search_from(transform: Transform, start: Array, max_iter: int | None) -> Outcome:
    model = transform.model
    transform.update(transform.constrain(start))
    task = model.ssm._read({})
    scale = at_best_scale(task)[1] if task.concentrated else None
    with suppress(Unsupported):
        folded = Folded(transform, start, scale)
        # A stationary start rejects the points that an unknown map is most likely to keep out.
        kinds = [block.initialization_type for _, block in start_blocks(model.ssm)]
        if folded.exhaustive or "stationary" in kinds:
            outcome = _search_in(folded, max_iter)
            if _gain(transform, outcome, folded.intervals, _AT_END, 0.8) < -SHORTFALL:
                return outcome._replace(ending=Ending.STILL_RISING)
            if _gain(transform, outcome, folded.lags, _AT_UNIT_ROOT, 1.5) < SHORTFALL:
                return outcome
            start = outcome.x  # statsmodels' coordinates come nearer to a unit root
    return _search_in(Squashed(transform, start, scale), max_iter)


def _search_in(coordinates: Coordinates, max_iter: int | None) -> Outcome:
    for objective in _objectives(coordinates):
        usual = _COMPILED_ITERATIONS if objective.is_polynomial else ITERATIONS
        found = maximise(objective.optimiser, coordinates.start, max_iter or usual)
        found = _leave_bounds(objective, found, max_iter or usual)
        # A variance of exactly zero costs the filter no digits, as one of 1e-40 can.
        x, loglike, _ = objective.optimiser.move_to_bounds(*found[:2], found.scales, found.idle)
        found = found._replace(x=x, loglike=loglike)
        if found.ending in _AT_WALL and objective.is_polynomial and coordinates.exhaustive:
            with suppress(Unsupported, *BAD_POINT):
                if (point := objective.rejected) is not None:
                    _loglike(coordinates.transform, coordinates.unconstrained(point))
                    continue  # only the polynomial's round-off made that point a bad one
        if found.ending == Ending.KINK and objective.is_polynomial:  # so it is a narrow ridge
            found = found._replace(ending=Ending.CONVERGED)
        with suppress(NotPolynomialError):
            objective.confirm(found)
            if reached := _reach(coordinates, found):
                return _report(objective.optimiser, coordinates, found, *reached)
            if (
                found.ending == Ending.STALLED
                and found.loglike > _PERFECT * objective.problem.counts[0]
            ):
                raise NoMaximumError
    raise Unsupported("the model does not reproduce the likelihood at the maximum")


def _leave_bounds(objective: Objective[Problem], found: Maximum, max_iter: int) -> Maximum:
    """A likelihood that is level at a bound has no curvature there to show that it then rises."""
    distances = abs(found.x - objective.constraints.nearest_bounds(found.x)) / found.scales
    for step in np.diag(found.scales)[found.converged & (distances < _NEAR_BOUND)]:
        for inside in found.x + np.outer([0.1, 0.3, 1, 2, 3], step):
            if objective.optimiser.value(inside) > found.loglike + 1e-6:
                return maximise(objective.optimiser, inside, max_iter)
    return found


def _reach(coordinates: Coordinates, found: Maximum) -> tuple[Array, float] | None:
    """statsmodels' coordinates and likelihood there, or if it is on their edge, just inside."""
    noise = 1e-5 + 1e-11 * abs(found.loglike)
    for share in (0,) if coordinates.exhaustive else (0, 1e-8, 1e-6, 1e-4):
        with suppress(Unsupported, *BAD_POINT):
            x = coordinates.unconstrained(found.x + share * (coordinates.start - found.x))
            gap = (loglike := _loglike(coordinates.transform, x)) - found.loglike
            # A concentrated scale may add to a search that has not converged.
            if gap > -noise - SHORTFALL / 10 * (share > 0) and (gap < noise or not found.converged):
                return x, loglike
    return None


def _objectives(coordinates: Coordinates) -> Iterator[Objective[Problem]]:
    """From the least Python in an evaluation to the most."""
    problem = Problem(coordinates)
    called = Objective(problem)
    if (polynomial := called.find_polynomial()) is not None:
        yield Objective(problem, polynomial)
    elif isinstance(coordinates, Squashed):
        start, scale = coordinates.unconstrained(coordinates.start), coordinates.scale
        direct = Objective(Problem(Direct(coordinates.transform, start, scale)))
        if (polynomial := direct.find_polynomial()) is not None:
            yield Objective(Staged(coordinates, polynomial))
    if coordinates.exhaustive:  # so that a search stays among the parameters that `update` expects
        yield called


def _loglike(transform: Transform, x: Array) -> float:
    transform.update(transform.constrain(x))
    return float(transform.model.ssm._fast_loglike({}))


def _gain(transform: Transform, at: Outcome, among: list[int], far: float, factor: float) -> float:
    """From multiplying the coordinates that have come this far. At a true bound there is none."""
    moved = at.x.copy()
    moved[[j for j in among if abs(moved[j]) > far]] *= factor
    return 0.0 if (moved == at.x).all() else _loglike(transform, moved) - at.loglike


def _report(
    optimiser: Optimiser, coordinates: Coordinates, found: Maximum, x: Array, loglike: float
) -> Outcome:
    effort, k = optimiser.effort, len(x)
    try:
        point = np.append(coordinates.of_unconstrained(x), found.x[k:])
        slope = optimiser.gradient(point, found.scales)[1] / found.scales
        slope = _chain(coordinates.of_unconstrained, x, slope[:k])
    except BAD_POINT:  # on a bound
        slope = np.full(k, np.nan)
    return Outcome(x, loglike, slope, found.ending, (effort[0], found.iterations))


def _chain(function: Callable[[Array], Array], x: Array, slope: Array) -> Array:
    """A gradient in function(x), as one in x."""
    steps, centre = -1e-7 * np.where(x == 0, 1, x), function(x)
    return np.array([slope @ (function(x + move) - centre) for move in np.diag(steps)]) / steps


def improve(model: Any, loglike: Callable[[Array], float], x: Array) -> Outcome | None:
    """A search from where another has ended; None if the slope there is zero."""
    with suppress(Unsupported):
        return search(model, x, None, local=True)
    coordinates = Coordinates(Transform(model), x, None)
    optimiser = called_optimiser(loglike, len(x))
    if optimiser.value(x) == -np.inf:
        return None
    scales = optimiser.scales(x)[1]
    value, slope = optimiser.gradient(x, scales)
    for j, step in enumerate(np.diag(np.sign(slope) * scales)):
        if abs(optimiser.value(x + step) - value) < SHORTFALL / 10:
            slope[j] = 0  # it only approaches a bound, where there is no more to gain
    if slope @ slope < _LEVEL:
        return None
    found = maximise(optimiser, x, ITERATIONS)
    return _report(optimiser, coordinates, found, found.x, found.loglike)
