"""The part of a diffuse likelihood that only reflects the scale of the diffuse states.

Let X be the effect of the diffuse states on the observations. Any rows of X that identify them
split the likelihood into a density of the other observations given these, and -log |det| of the
rows. That term says nothing of the data, so likelihoods are comparable only where some choice of
rows gives it the same value.
"""

from typing import Any

import numpy as np

from fastkf._arrays import Array, Mask
from fastkf.estimation._likelihood import Derivatives, Objective, Problem
from fastkf.estimation._search import Maximum
from fastkf.estimation._trial import Trials
from fastkf.statespace import StateSpace

_LATER_PERIODS = 100  # past the diffuse phase, in which to look for rows that two models share
_INDEPENDENT = 1e-7
_STEP, _SLOPE = 0.01, 1e-3  # in standard errors


def scale_gap(first: StateSpace, second: StateSpace, trials: Trials) -> float:
    """By how much the term differs between two models of one sample."""
    if not trials.diffuse_nobs:
        return 0.0
    own, other = _effects(first, trials), _effects(second, trials)
    order = np.arange(len(own))
    if own.shape == other.shape:
        if np.array_equal(own, other):
            return 0.0
        order = np.argsort((own != other).any(axis=1), kind="stable")
    rows = order[_first_independent(own[order], trials.diffuse_nobs)]
    return abs(_log_volume(own[rows]) - _log_volume(other[rows]))


def scaling_coordinates(
    objective: Objective[Problem],
    found: Maximum,
    model: StateSpace,
    derivatives: Derivatives | None,
) -> Mask:
    """The coordinates that move the term."""
    problem, scaling = objective.problem, np.zeros(len(found.x), bool)
    if not problem.trials.diffuse_nobs:
        return scaling
    suspects: Any = ~scaling
    if derivatives is not None:
        # The numbers begin with T and Z. On a bound, the first derivatives are all zero.
        early = derivatives.places < model._matrices.transition.size + model._matrices.design.size
        if not early.any():
            return scaling
        suspects = derivatives.rows[:, early].any(axis=1) | ~derivatives.rows.any(axis=1)
    for j in np.flatnonzero(suspects):
        x = found.x.copy()
        x[j] += _STEP * found.scales[j]
        if objective.optimiser.value(x) > -np.inf:
            moved = problem.state_space(problem.layout.values(x))
            scaling[j] = scale_gap(model, moved, problem.trials) > _STEP * _SLOPE
    return scaling


def _effects(model: StateSpace, trials: Trials) -> Array:
    """X, with a row for each of the early observations."""
    matrices = model._matrices
    seen = ~np.isnan(trials.sample.table()[: trials.diffuse_periods + _LATER_PERIODS])
    states = np.eye(model.n_states)[:, model._start.diffuse_states]
    rows = []
    with np.errstate(all="ignore"):
        for t, present in enumerate(seen):
            rows.append(matrices.design[t % len(matrices.design)][present] @ states)
            states = matrices.transition[t % len(matrices.transition)] @ states
    effects = np.concatenate(rows)
    return np.where(np.isfinite(effects), effects, 0.0)


def _first_independent(effects: Array, count: int) -> list[int]:
    # Each state's unit is its first effect, as later ones may grow without limit.
    large = abs(effects) > 1e-12 * abs(effects[: 2 * count]).max(axis=0)
    units = abs(effects[large.argmax(axis=0), np.arange(effects.shape[1])])
    rest = effects / np.where(units > 0, units, 1)
    floors, chosen = _INDEPENDENT * np.linalg.norm(rest, axis=1), []
    for _ in range(count):
        sizes = np.linalg.norm(rest, axis=1)
        if not (sizes > floors).any():
            break
        chosen.append(row := int(np.argmax(sizes > floors)))
        axis = rest[row] / sizes[row]
        rest = rest - np.outer(rest @ axis, axis)
    return chosen


def _log_volume(rows: Array) -> float:
    # Householder's method is accurate in each state's own units if the largest comes first.
    columns = rows.T[np.argsort(-abs(rows).max(axis=0, initial=0))]
    with np.errstate(divide="ignore"):
        return float(np.log(abs(np.diagonal(np.linalg.qr(columns, mode="r")))).sum())
