"""The likelihood's exact gradient with respect to every number that statsmodels holds."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array
from fastkf._kernels.kalman import Workspace, split_numbers
from fastkf.compat.statsmodels._likelihood import Task, at_best_scale, check
from fastkf.compat.statsmodels._reading import start_blocks
from fastkf.compat.statsmodels._record import Unsupported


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
    selection, state_cov = (np.ascontiguousarray(stack.real, float) for stack in task.shocks)
    arrays = [*best[:2], selection, scale * state_cov, *best[3:8]]
    blocks, starts = start_blocks(ssm), [0] * len(best.mean)
    for states, block in blocks:
        own = {"diffuse": -1, "stationary": max(*starts, 0) + 1}.get(block.initialization_type, 0)
        starts[states] = [own] * block.k_states
    loglike, parts = _gradient(arrays, starts, task.y, fixed_transition)
    if burn := task.burn:  # the terms of the first periods are the likelihood of those periods
        head = [*(stack[:burn] for stack in arrays[:7]), *arrays[7:]]
        burnt, excess = _gradient(head, starts, task.y[:burn], fixed_transition)
        loglike -= burnt
        for whole, part in zip(parts, excess, strict=True):
            whole[: len(part)] -= part
    *matrices, state_intercept, obs_intercept, mean, cov = parts
    for part in *matrices[3:], cov:
        part *= scale
    stacks = [stack.transpose(1, 2, 0) for stack in matrices]
    stacks += state_intercept[: max(ssm.nobs - 1, 1)].T, obs_intercept.T
    for states, block in blocks:
        if block.initialization_type == "known":
            stacks += mean[states], cov[states, states]
        elif block.initialization_type == "approximate_diffuse":
            stacks += mean[states], cov[states, states].trace()
    return Slope(loglike, all_numbers(ssm).real, np.concatenate(stacks, axis=None))


def _gradient(
    arrays: list[Array], starts: list[int], y: Array, fixed_transition: bool
) -> tuple[float, list[Array]]:
    workspace = Workspace(tuple(arrays), starts, y, False)
    for part in range(fixed_transition, len(arrays)):
        workspace.want(part)
    accepted = workspace.evaluate(True)
    check(workspace)
    if not accepted:
        raise Unsupported("the data fix part of the start exactly")
    return workspace.loglike, split_numbers(workspace.gradient, arrays)
