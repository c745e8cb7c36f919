"""The gradient of the log-likelihood with respect to a model's own arguments."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkf._arrays import Array, ReadOnlyArrays, read_only
from fastkf._errors import NumericalError
from fastkf._kernels.kalman import Pass, Workspace, split_numbers
from fastkf.statespace._initial import Start
from fastkf.statespace._matrices import AXES, Matrices

PARTS = (*AXES, "initial_mean", "initial_cov")  # of a workspace's numbers, in order
_PLACES = {name: place for place, name in enumerate(PARTS)}
_PROBE = 1e-3  # a change of the log-likelihood


@dataclass(frozen=True, eq=False, repr=False)
class Gradient(ReadOnlyArrays):
    """The log-likelihood, and its derivative with respect to each entry of each matrix.

    A small change of the model changes `loglike` by the sum of gradient times change over all
    entries. Changes of a covariance are symmetric, and so are their gradients.

    Attributes
    ----------
    loglike : float
    transition, design, selection, state_cov, obs_cov, state_intercept, obs_intercept : ndarray
        Each shaped like the model's attribute. They include their effect on a stationary start.
    initial_mean, initial_cov : ndarray, (m,) and (m, m)
        For the states with a known start, and zero for the others.
    """

    loglike: float
    transition: Array
    design: Array
    selection: Array
    state_cov: Array
    obs_cov: Array
    state_intercept: Array
    obs_intercept: Array
    initial_mean: Array
    initial_cov: Array

    def __repr__(self) -> str:
        return f"<Gradient: loglike {self.loglike:.10g}>"


def new_workspace(matrices: Matrices, start: Start, y: Array, *, checks: bool) -> Workspace:
    starts = [0] * len(start.mean)
    for state in start.diffuse_states:
        starts[state] = -1
    for state in start.stationary_states:
        starts[state] = 1
    return Workspace((*matrices[:7], start.mean, start.cov), starts, y, checks)


def find_gradient(
    matrices: Matrices,
    start: Start,
    y: Array,
    check: Callable[[Pass], None],
    wanted: Collection[str] = PARTS,
    diagonal: Collection[str] = (),
    doubt: Callable[[str], None] | None = None,
) -> Gradient:
    """Only the `wanted` parts mean anything, and of those in `diagonal`, only that.

    `doubt` is told if a gradient that may have lost its digits fails a test.
    """
    workspace = new_workspace(matrices, start, y, checks=False)
    for name in wanted:
        workspace.want(_PLACES[name], name in diagonal)
    accepted = workspace.evaluate(True)
    check(workspace)
    if not accepted:
        raise NumericalError(
            "The gradient is lost in round-off, since y fixes part of the start exactly. Give "
            "the series some noise in obs_cov."
            if workspace.constrained
            else "The gradient overflows. Rescale y and the covariances."
        )
    like = [*map(matrices.as_given, AXES), start.mean, start.cov]
    gradient = Gradient(workspace.loglike, *split_numbers(read_only(workspace.gradient), like))
    if doubt is not None and workspace.fragile and not workspace.unidentified:
        numbers = dict(zip(PARTS, split_numbers(workspace.numbers, like), strict=True))
        size = 1e-3 * np.nanmax(abs(y))
        with np.errstate(all="ignore"):
            longest = {
                "state_intercept": size / abs(matrices.design).max(),
                "obs_intercept": size,
                "design": 1e-6 * abs(numbers["design"]),
            }
        for name, steps in longest.items():
            if _is_refuted(workspace, numbers[name], getattr(gradient, name), steps):
                doubt(
                    f"The gradient disagrees with differences of loglike in {name}: it has lost "
                    "its digits in a diffuse start that y identifies late or barely. Give those "
                    "states a known or stationary start."
                )
                break
    return gradient


def _is_refuted(workspace: Workspace, values: Array, slopes: Array, longest: Any) -> bool:
    """Step uphill, by no more than should change the likelihood a little."""
    centre, step = values.copy(), np.nan_to_num(longest, posinf=0) * np.sign(slopes)
    step *= _PROBE / max(_PROBE, float(np.vdot(slopes, step)))
    heights = []
    for sign in 1, -1:
        values[...] = centre + sign * step
        heights.append(workspace.loglike if workspace.evaluate(False) else np.nan)
    values[...] = centre
    miss = abs((heights[0] - heights[1]) / 2 - (expected := np.vdot(slopes, step)))
    return bool(miss > 0.01 * expected + 1e-9 * (1 + abs(heights[0])))
