"""Every number that statsmodels holds, in a workspace's order, and the likelihood's gradient."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array
from fastkf._kernels.kalman import Workspace, split_numbers
from fastkf.compat.statsmodels._likelihood import Task, at_best_scale, check
from fastkf.compat.statsmodels._reading import stacks, start_blocks
from fastkf.compat.statsmodels._record import Unsupported

_VARIANCES = 3, 4, 8  # the arrays that a concentrated scale multiplies
_COSTLY = 0, 1, 4  # T, Z and H


class Numbers(NamedTuple):
    """The first two arguments of a workspace, but the arrays may be complex views."""

    arrays: list[Any]
    starts: list[int]

    @property
    def form(self) -> list[Any]:
        return [self.starts, *(array.shape for array in self.arrays)]

    def flat(self) -> Any:
        return np.concatenate(self.arrays, axis=None)

    def stepped(self) -> frozenset[int]:
        """The arrays that a complex step has moved, and those whose gradient costs little."""
        arrays = enumerate(self.arrays)
        return frozenset(j for j, own in arrays if j not in _COSTLY or own.imag.any())

    def scaled(self, scale: float) -> "Numbers":
        arrays = [scale * own if j in _VARIANCES else own for j, own in enumerate(self.arrays)]
        return Numbers(arrays, self.starts)

    def workspace(self, task: Task, *, checks: bool) -> Workspace:
        arrays = tuple(np.ascontiguousarray(array.real, float) for array in self.arrays)
        return Workspace(arrays, self.starts, task.y, checks, task.burn)


def read_numbers(ssm: Any) -> Numbers:
    if ssm.filter_timing:
        raise Unsupported("filter_timing is used with a derivative")
    m = ssm.k_states
    mean, cov, starts = np.zeros(m), np.zeros((m, m)), [0] * m
    for states, block in start_blocks(ssm):
        kind = block.initialization_type
        if kind in ("diffuse", "stationary"):
            starts[states] = [-1 if kind == "diffuse" else max(*starts, 0) + 1] * block.k_states
            continue
        own = block.stationary_cov
        if kind != "known":
            own = block.approximate_diffuse_variance * np.eye(block.k_states)
        if "c" in (own.dtype.kind, block.constant.dtype.kind):
            mean, cov = mean.astype(complex), cov.astype(complex)
        mean[states], cov[states, states] = block.constant, own
    return Numbers([*stacks(ssm), mean, cov], starts)


class Slope(NamedTuple):
    """The likelihood at a point, which is the flat numbers, and its gradient there."""

    loglike: float
    point: Array
    gradient: Array
    parts: frozenset[int]  # the arrays for which it holds


def find_slope(numbers: Numbers, task: Task, moved: frozenset[int]) -> Slope:
    scale = at_best_scale(task)[1]  # the likelihood is flat in the scale there
    workspace = numbers.scaled(scale).workspace(task, checks=False)
    for part in moved:
        workspace.want(part)
    accepted = workspace.evaluate(True)
    check(workspace)
    if not accepted:
        raise Unsupported("the data fix part of the start exactly, or a root is nearly one")
    parts = split_numbers(workspace.gradient, numbers.arrays)
    gradient = Numbers(parts, numbers.starts).scaled(scale).flat()
    return Slope(workspace.loglike, numbers.flat().real, gradient, moved)
