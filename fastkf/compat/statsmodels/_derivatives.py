"""Answers to complex-step calls, in real arithmetic.

statsmodels differentiates by passing matrices M + i D with a tiny D, and reads the imaginary part
of the result. That is the derivative at M along D, which the kernels find exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array
from fastkf.compat.statsmodels._likelihood import LOG_TWO_PI, Task, check
from fastkf.compat.statsmodels._reading import Model, start_blocks
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.statespace._stationary import solve_stationary

_NAMES = (*Model._fields[:6], "initial_mean", "initial_cov")
# A complex step moves the real parts by its square, so those of one gradient differ this little.
_SAME_POINT = 1e-13


def read_changes(ssm: Any, views: list[Any], model: Model) -> tuple[Array, ...]:
    """D for each array of `model`."""
    transition, design, selection, state_cov, obs_cov, state_intercept, obs_intercept = views
    noise = selection @ state_cov @ selection.swapaxes(1, 2)
    given = transition, design, noise, obs_cov, state_intercept, obs_intercept
    changes = [np.ascontiguousarray(stack.imag, dtype=np.float64) for stack in given]
    mean, cov = np.zeros_like(model.mean), np.zeros_like(model.cov)
    for states, block in start_blocks(ssm):
        square = states, states
        if block.initialization_type == "stationary":
            own, moved = model.transition[0][square], changes[0][0][square]
            crossed = moved @ model.cov[square] @ own.T
            push = changes[4][0, states] + moved @ model.mean[states]
            spread = changes[2][0][square] + crossed + crossed.T
            if push.any() or spread.any():
                mean[states], cov[square] = solve_stationary(own, push, spread)
        elif block.initialization_type != "diffuse":
            mean[states] = block.constant.imag
            cov[square] = block.stationary_cov.imag * (block.initialization_type == "known")
    return (*changes, mean, cov)


def complex_terms(task: Task, changes: tuple[Array, ...]) -> Any:
    """Each period's log-likelihood, with its derivative as the imaginary part."""
    obs_change = changes[3]
    crossed = np.count_nonzero(obs_change) > np.count_nonzero(obs_change.diagonal(0, 1, 2))
    sums = None if crossed else task.model.run(task.y).tangent(changes, task.model.cov)
    if sums is None or not np.isfinite(sums).all():
        raise Unsupported(
            "scores per period need a finite start, a diagonal obs_cov and no exact forecast"
        )
    log_det, squares = sums[task.burn :].view(np.complex128).T
    counts = np.count_nonzero(task.y[task.burn :] == task.y[task.burn :], axis=1)
    scale = 1.0
    if task.concentrated:
        if not squares.real.any():
            raise Unsupported("no prediction error is left to estimate the scale")
        scale = squares.sum() / counts.sum()
    terms = np.zeros(len(task.y), np.complex128)
    terms[task.burn :] = -0.5 * (counts * (LOG_TWO_PI + np.log(scale)) + log_det + squares / scale)
    return terms


class Slope(NamedTuple):
    """The likelihood and its gradient at one point, which serve all the steps taken from it."""

    key: tuple[Any, ...]
    point: Array
    loglike: float
    gradient: Array

    def along(self, changes: tuple[Array, ...]) -> complex:
        return complex(self.loglike, self.gradient @ flatten(changes))


def flatten(arrays: Any) -> Array:
    return np.concatenate(arrays, axis=None)


def find_slope(task: Task, known: Slope | None) -> Slope:
    model, y, burn, _ = task
    point = flatten(model[:8])
    key = [array.shape for array in model[:8]], model.diffuse_states, burn, y.tobytes()
    if known and known.key == key and (abs(point - known.point) <= _SAME_POINT * abs(point)).all():
        return known
    loglike, gradient = _gradient(model, y)
    if burn:  # the terms of the first periods are the likelihood of those periods
        head = Model(*(stack[:burn] for stack in model[:6]), *model[6:])  # type: ignore[misc]
        burnt, parts = _gradient(head, y[:burn])
        loglike -= burnt
        for whole, part in zip(gradient, parts, strict=True):
            whole[: len(part)] -= part
    return Slope(key, point, loglike, flatten(gradient))


def _gradient(model: Model, y: Array) -> tuple[float, list[Array]]:
    run = model.run(y)
    arrays = run.gradient()
    check(run)
    if run.constrained:
        raise Unsupported("the data fix part of the start exactly")
    shapes = zip(_NAMES, model[:8], strict=True)
    return run.loglike, [arrays[name].reshape(like.shape).copy() for name, like in shapes]
