"""Maxima under concavity from many starts, by the optimiser's interior-point method."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np

from fastkf.estimation import Maximum, Seed, repeat
from fastkf.models import Floats
from fastkf.models.translog._problem import Problem
from fastkf.models.translog._start import first_start, random_start, refold, scales

SAME_HEIGHT = 1e-4  # log-likelihoods this close are those of one maximum


def search(
    problem: Problem,
    *,
    starts: int,
    max_iter: int,
    rng: Seed,
    workers: int,
    executor: Executor | None,
    progress: bool | None,
) -> list[Maximum]:
    """One start from the data's moments, and then random ones."""
    first = maximise(problem, first_start(problem), max_iter)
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


def distinct(maxima: Sequence[Maximum]) -> list[Maximum]:
    """One search for each height, from the top down, and a converged one where there is one."""
    kept: list[Maximum] = []
    for found in sorted(maxima, key=lambda found: -found.loglike):
        if not kept or found.loglike < kept[-1].loglike - SAME_HEIGHT:
            kept.append(found)
        elif found.converged and not kept[-1].converged:
            kept[-1] = found
    return kept


def maximise(problem: Problem, point: Floats, max_iter: int) -> Maximum:
    found = problem.optimiser().maximise_inside(
        point, scales(problem), max_iter, partial(refold, problem)
    )
    return Maximum(*found)


def _from_anywhere(problem: Problem, max_iter: int, rng: np.random.Generator) -> Maximum:
    return maximise(problem, random_start(problem, rng), max_iter)
