"""Each period's score, in answer to a complex step.

statsmodels differentiates by passing matrices M + i D with a tiny D, and reads the imaginary part
of the result. That is the derivative at M along D, which the kernels find exactly.
"""

from typing import Any

import numpy as np

from fastkf._arrays import Array
from fastkf.compat.statsmodels._likelihood import LOG_TWO_PI, Task
from fastkf.compat.statsmodels._reading import Model, stacks, start_blocks
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.statespace import stationary_change


def _read_changes(ssm: Any, model: Model) -> tuple[Array, ...]:
    """D for each array of `model`."""
    transition, design, selection, state_cov, obs_cov, state_intercept, obs_intercept = stacks(ssm)
    noise = selection @ state_cov @ selection.swapaxes(1, 2)
    given = transition, design, noise, obs_cov, state_intercept, obs_intercept
    changes = [np.ascontiguousarray(stack.imag, dtype=np.float64) for stack in given]
    mean, cov = np.zeros_like(model.mean), np.zeros_like(model.cov)
    for states, block in start_blocks(ssm):
        square = states, states
        if block.initialization_type == "stationary":
            mean[states], cov[square] = stationary_change(
                (model.transition[0][square], model.mean[states], model.cov[square]),
                (changes[0][0][square], changes[4][0, states], changes[2][0][square]),
            )
        elif block.initialization_type != "diffuse":
            mean[states] = block.constant.imag
            cov[square] = block.stationary_cov.imag * (block.initialization_type == "known")
    return (*changes, mean, cov)


def complex_terms(ssm: Any, task: Task) -> Any:
    """Each period's log-likelihood, with its derivative as the imaginary part."""
    if ssm.filter_timing:
        raise Unsupported("filter_timing is used with a derivative")
    changes = _read_changes(ssm, task.model)
    obs_change = changes[3]
    crossed = np.count_nonzero(obs_change) > np.count_nonzero(obs_change.diagonal(0, 1, 2))
    unfit = crossed or task.model.diffuse_states
    sums = None if unfit else task.model.run(task.y).tangent(changes, task.model.cov)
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
