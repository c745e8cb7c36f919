"""Climb to constrained maxima from many starts, and prove that each is one.

The kernel's quasi-Newton search follows the barrier's weight down to `WEIGHT`. Its own verdict is
not used: a point has converged when the measured Hessian shows no way up and the Newton step is
a negligible part of a standard error. Otherwise that Hessian begins another round.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from fastkf._kernels.translog import Climber, Likelihood
from fastkf.estimation._repeat import Seed, repeat, stop_if_cancelled
from fastkf.models._table import Floats
from fastkf.models.translog._problem import Problem
from fastkf.models.translog._start import first_start, random_start, refold, scales

# Each binding constraint costs the log-likelihood the barrier's last weight.
WEIGHT = 1e-8
_WEIGHTS = np.geomspace(1e-2, WEIGHT, 7)
SAME_HEIGHT = 1e-4  # log-likelihoods this close are those of one maximum
_SLIGHT = 1e-4  # a curvature, in units of the scales, too slight to count as a way up
STEP = 1e-5  # of a difference, in units of the scales
_CLOSE = 1e-6  # a squared Newton step, in standard errors
_ROUND = 300  # iterations between measurements of the Hessian
_MOST_STALLS = 3  # rounds without a gain


class Peak(NamedTuple):
    point: Floats
    loglike: float
    converged: bool
    iterations: int


def search(
    problem: Problem,
    *,
    starts: int,
    max_iter: int,
    rng: Seed,
    workers: int,
    executor: Executor | None,
    progress: bool | None,
) -> list[Peak]:
    """One start from the data's moments, and then random ones."""
    first = climb(problem, first_start(problem), max_iter)
    # One task even for a single start, so that the options are checked alike.
    task = partial(_from_anywhere, problem, max_iter if starts > 1 else 0)
    others = repeat(
        task,
        max(starts - 1, 1),
        rng=rng,
        workers=workers,
        executor=executor,
        progress=progress,
        label="starts",
    )
    return [first, *others][:starts]


def distinct(peaks: Sequence[Peak]) -> list[Peak]:
    """One search for each height, from the top down, and a converged one where there is one."""
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.loglike):
        if not kept or peak.loglike < kept[-1].loglike - SAME_HEIGHT:
            kept.append(peak)
        elif peak.converged and not kept[-1].converged:
            kept[-1] = peak
    return kept


def climb(problem: Problem, point: Floats, max_iter: int) -> Peak:
    likelihood, barrier, steps = problem.likelihood(), problem.barrier(), scales(problem)
    information, stage, used, best, stalls = np.diag(steps**-2), 0, 0, -np.inf, 0
    while used < max_iter and stalls < _MOST_STALLS:
        stop_if_cancelled()
        climber = Climber(likelihood, barrier, point, information)
        for weight in _WEIGHTS[stage:]:
            if not climber.climb(weight, 0.1 * weight, min(_ROUND, max_iter - used)):
                break
        used += max(climber.iterations, 1)
        point, loglike = refold(problem, climber.point), climber.loglike
        stalls, best = stalls + (not loglike > best + 1e-6), max(best, loglike)
        own = measure(likelihood, point, steps)
        if not np.isfinite(own).all():
            break
        slope, total = with_barrier(problem, point, steps, likelihood.gradient(point)[1], own)
        curvatures, axes = np.linalg.eigh(total)
        distance = ((slope @ axes) ** 2 / np.maximum(abs(curvatures), _SLIGHT)).sum()
        if curvatures[0] > -_SLIGHT and distance < _CLOSE:
            return Peak(point, loglike, True, used)
        if curvatures[0] <= -_SLIGHT and distance < 1e-2:
            point = _leave_saddle(problem, likelihood, point, loglike, steps * axes[:, 0])
        # Under a light barrier a search can only creep along the curved boundary. Back away.
        stage = 0 if curvatures[0] <= -_SLIGHT else int((0.1 * distance < _WEIGHTS[:-1]).sum())
        point[: problem.n_beta] *= 1 - 0.1 * _WEIGHTS[stage]
        curvatures, axes = np.linalg.eigh(own)
        axes /= steps[:, None]
        information = (axes * np.maximum(abs(curvatures), 10 * _SLIGHT)) @ axes.T
    return Peak(point, likelihood.gradient(point)[0], False, used)


def measure(likelihood: Likelihood, point: Floats, steps: Floats) -> Floats:
    """Minus the Hessian in units of the scales, from differences of the exact gradient."""
    rows = [
        likelihood.gradient(point - move)[1] - likelihood.gradient(point + move)[1]
        for move in np.diag(STEP * steps)
    ]
    information = np.array(rows) * steps / (2 * STEP)
    return (information + information.T) / 2


def with_barrier(
    problem: Problem, point: Floats, steps: Floats, slope: Floats, information: Floats
) -> tuple[Floats, Floats]:
    """The slope and information with the barrier's added, in units of the scales.

    The barrier is all but rigid across a binding constraint, and supplies its curvature along it.
    """
    size = problem.n_beta
    _, push, bend = problem.barrier().expand(point[:size])
    slope, information = slope * steps, information.copy()
    slope[:size] += WEIGHT * push * steps[:size]
    information[:size, :size] += WEIGHT * bend * np.outer(steps[:size], steps[:size])
    return slope, information


def _leave_saddle(
    problem: Problem, likelihood: Likelihood, point: Floats, loglike: float, axis: Floats
) -> Floats:
    barrier = problem.barrier()
    best = point
    for trial in point + np.outer(np.outer([1, -1], 4.0 ** np.arange(-4, 2)), axis):
        inside = barrier.expand(trial[: problem.n_beta])[0] > -np.inf
        if inside and (reached := likelihood.gradient(trial)[0]) > loglike:
            best, loglike = trial, reached
    return best


def _from_anywhere(problem: Problem, max_iter: int, rng: np.random.Generator) -> Peak:
    return climb(problem, random_start(problem, rng), max_iter)
