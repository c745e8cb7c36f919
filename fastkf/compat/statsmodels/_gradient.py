"""The likelihood's exact gradient with respect to every number that statsmodels holds."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array
from fastkf._kernels.kalman import split_noise_gradient
from fastkf.compat.statsmodels._likelihood import Task, at_best_scale, check
from fastkf.compat.statsmodels._reading import Model, start_blocks
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.statespace._stationary import solve_stationary

_NAMES = (*Model._fields[:6], "initial_mean", "initial_cov")


class Slope(NamedTuple):
    """The likelihood at a point, which is the result of `all_numbers`, and its gradient there."""

    loglike: float
    point: Array
    gradient: Array


def all_numbers(ssm: Any) -> Any:
    """The matrices and the start, in one vector."""
    parts = [ssm._transition, ssm._design, ssm._selection, ssm._state_cov, ssm._obs_cov]
    parts += ssm._state_intercept[:, : max(ssm.nobs - 1, 1)], ssm._obs_intercept
    for _, block in start_blocks(ssm):
        if block.initialization_type == "known":
            parts += block.constant, block.stationary_cov
        elif block.initialization_type == "approximate_diffuse":
            parts += block.constant, [block.approximate_diffuse_variance]
    return np.concatenate(parts, axis=None)


def find_slope(ssm: Any, task: Task, fixed_transition: bool = False) -> Slope:
    """With `fixed_transition` it is quicker, and holds only for changes that leave T alone."""
    if ssm.filter_timing:
        raise Unsupported("filter_timing is used with a derivative")
    best, scale = at_best_scale(task)  # the likelihood is flat in the scale there
    loglike, parts = _gradient(best, task.y, fixed_transition)
    if burn := task.burn:  # the terms of the first periods are the likelihood of those periods
        head = best._replace(**{name: getattr(best, name)[:burn] for name in _NAMES[:6]})
        burnt, excess = _gradient(head, task.y[:burn], fixed_transition)
        loglike -= burnt
        for whole, part in zip(parts, excess, strict=True):
            whole[: len(part)] -= part
    transition, design, noise, obs_cov, state_intercept, obs_intercept, mean, cov = parts
    for part in noise, obs_cov, cov:
        part *= scale
    model, starts = task.model, []
    for states, block in start_blocks(ssm):
        kind, square = block.initialization_type, (states, states)
        if kind == "stationary":  # back through a = c + T a and P = T P T' + R Q R'
            own = model.transition[0][square]
            push, spread = solve_stationary(own.T, mean[states], cov[square])
            transition[0][square] += push[:, None] * model.mean[states]
            transition[0][square] += 2 * spread @ own @ model.cov[square]
            state_intercept[0, states] += push
            noise[0][square] += spread
        elif kind != "diffuse":
            starts += [mean[states], cov[square] if kind == "known" else [cov[square].trace()]]
    given = [np.ascontiguousarray(stack.real, float) for stack in task.shocks]
    shocks = split_noise_gradient(noise if len(noise) > 1 else noise[0], *given)
    shocks = [part.reshape(like.shape) for part, like in zip(shocks, given, strict=True)]
    stacks = [stack.transpose(1, 2, 0) for stack in (transition, design, *shocks, obs_cov)]
    stacks += state_intercept[: max(ssm.nobs - 1, 1)].T, obs_intercept.T
    return Slope(loglike, all_numbers(ssm).real, np.concatenate(stacks + starts, axis=None))


def _gradient(model: Model, y: Array, fixed_transition: bool) -> tuple[float, list[Array]]:
    run = model.run(y)
    arrays = run.gradient(fixed_transition)
    if run.constrained:
        run = model.run(y, seed_all=True)
        arrays = run.gradient(fixed_transition)
    check(run)
    if run.constrained:
        raise Unsupported("the data fix part of the start exactly")
    shapes = zip(_NAMES, model[:8], strict=True)
    return run.loglike, [arrays[name].reshape(like.shape).copy() for name, like in shapes]
