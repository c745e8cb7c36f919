"""Each period's score, in answer to a complex step.

statsmodels differentiates by passing matrices M + i D with a tiny D, and reads the imaginary part
of the result. That is the derivative at M along D, which is linear in D, whatever its size.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastkf._arrays import Array
from fastkf.compat import turned
from fastkf.compat.statsmodels._likelihood import LOG_TWO_PI, Task, loglike_terms
from fastkf.compat.statsmodels._reading import Model, stacks, start_blocks
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.statespace import stationary_change, tangent_sums

_SAME_TERMS = 1e-8
_RESPONSE = 1e-5  # of the most sensitive term, to the step of a difference
_ROUGH = 1e-4
_PROBES = 60


def _read_changes(ssm: Any, task: Task) -> tuple[list[Array], float]:
    """D for each array of the model, in a unit that keeps it from underflow, and that unit."""
    model, blocks = task.model, start_blocks(ssm)
    mean, cov = np.zeros_like(model.mean), np.zeros_like(model.cov)
    for states, block in blocks:
        if block.initialization_type not in ("diffuse", "stationary"):
            mean[states] = block.constant.imag
        if block.initialization_type == "known":
            cov[states, states] = block.stationary_cov.imag
    parts = [np.ascontiguousarray(stack.imag, np.float64) for stack in stacks(ssm)] + [mean, cov]
    largest = abs(np.concatenate(parts, axis=None)).max()
    if not math.isfinite(largest):
        raise Unsupported("a matrix is complex or not finite")
    unit = math.ldexp(0.5, math.frexp(largest)[1])
    transition, design, selection, state_cov, *rest, mean, cov = (part / unit for part in parts)
    loadings, shocks = (stack.real for stack in task.shocks)
    half = (selection @ shocks + loadings @ state_cov / 2) @ turned(loadings)
    noise = np.ascontiguousarray(half + turned(half), np.float64)
    for states, block in blocks:
        if block.initialization_type == "stationary":
            square = states, states
            mean[states], cov[square] = stationary_change(
                (model.transition[0][square], model.mean[states], model.cov[square]),
                (transition[0][square], rest[1][0, states], noise[0][square]),
            )
    return [transition, design, noise, *rest, mean, cov], unit


def complex_terms(ssm: Any, task: Task) -> Any:
    """Each period's log-likelihood, with its derivative as the imaginary part."""
    if ssm.filter_timing:
        raise Unsupported("filter_timing is used with a derivative")
    changes, unit = _read_changes(ssm, task)
    terms = _shared_terms(ssm, task)
    for own, slopes in _tangents(ssm, task, changes):
        # The tangent's plain recursion can lose digits that the filter keeps.
        if (abs(own - terms) <= _SAME_TERMS * (1 + abs(terms))).all() and np.isfinite(slopes).all():
            break
    else:
        slopes = _differences(task, changes, terms)
    return terms + 1j * (unit * slopes)


def _shared_terms(ssm: Any, task: Task) -> Array:
    """The steps in each of the parameters start from one point, which is filtered once."""
    arrays = *task.model[:8], task.y
    key = [(a.shape, a.tobytes()) for a in arrays], task.model[8], task.burn, task.concentrated
    if ssm._notes.terms is None or ssm._notes.terms[0] != key:
        ssm._notes.terms = key, loglike_terms(task)
    terms: Array = ssm._notes.terms[1]
    return terms


def _tangents(ssm: Any, task: Task, changes: list[Array]) -> Iterator[tuple[Array, Array]]:
    """The terms and their derivatives, with any vague start carried apart and then without."""
    model, burn = task.model, task.burn
    vague = np.zeros_like(model.mean)
    for states, block in start_blocks(ssm):
        if block.initialization_type == "approximate_diffuse" and not model.diffuse_states:
            vague[states] = block.approximate_diffuse_variance
    seen = np.count_nonzero(task.y[burn:] == task.y[burn:], axis=1)
    for apart in (vague, None) if vague.any() else (None,):
        sums = tangent_sums(model[:8], changes, model.diffuse_states, task.y, apart)
        if sums is None:
            continue
        log_det, log_det_change, squares, squares_change, diffuse = sums[burn:].T
        scale, growth, counts = 1.0, 0.0, seen - diffuse
        if task.concentrated:
            if not (0 < squares.sum() < math.inf and counts.sum() > 0):
                continue
            scale, growth = squares.sum() / counts.sum(), squares_change.sum() / squares.sum()
        terms, slopes = np.zeros((2, len(task.y)))
        terms[burn:] = seen * LOG_TWO_PI + counts * math.log(scale) + log_det + squares / scale
        slopes[burn:] = (
            counts * growth + log_det_change + (squares_change - squares * growth) / scale
        )
        yield -0.5 * terms, -0.5 * slopes


def _differences(task: Task, changes: list[Array], terms: Array) -> Array:
    """One-sided, since a variance may be zero, with a step that is sized by its effect."""
    model = task.model

    def moved(step: float) -> Array:
        arrays = [own + step * change for own, change in zip(model[:8], changes, strict=True)]
        try:
            other = Model._make([*arrays, model.diffuse_states])
            return np.asarray(loglike_terms(task._replace(model=other)) - terms)
        except Unsupported:
            return np.full(len(terms), np.inf)

    falling = any(
        ((cov.diagonal(0, -2, -1) == 0) & (changes[k].diagonal(0, -2, -1) < 0)).any()
        for k, cov in ((2, model.noise), (3, model.obs_cov), (7, model.cov))
    )
    step, widest = -1e-30 if falling else 1e-30, 0.0
    for _ in range(_PROBES):
        first = moved(step)
        response = (abs(first) / (1 + abs(terms))).max()
        widest = max(widest, response)
        if _RESPONSE / 4 < response < 4 * _RESPONSE:
            second, third = moved(2 * step), moved(3 * step)
            if abs(3 * first - 3 * second + third).max() < _ROUGH * abs(first).max():
                return (3 * first - 1.5 * second + third / 3) / step
            break
        step *= min(max(_RESPONSE / response, 1e-3), 1e3) if response else 1e3
    if widest == 0:
        return np.zeros(len(terms))
    raise Unsupported("the scores are lost in round-off")
