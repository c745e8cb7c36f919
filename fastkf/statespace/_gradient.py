"""The gradient of the log-likelihood with respect to a model's own arguments."""

from dataclasses import dataclass

from fastkf._arrays import Array, ReadOnlyArrays
from fastkf._kernels.kalman import add_stationary_gradient, split_noise_gradient
from fastkf.statespace._initial import Start, stationary_block
from fastkf.statespace._matrices import Matrices
from fastkf.statespace._stationary import solve_stationary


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


def build_gradient(
    matrices: Matrices, start: Start, loglike: float, arrays: dict[str, Array]
) -> Gradient:
    if start.stationary_states:
        _add_stationary_start(matrices, start, arrays)
    arrays["selection"], arrays["state_cov"] = split_noise_gradient(
        arrays.pop("noise"), matrices.selection, matrices.state_cov
    )
    if matrices.periods == 1:  # the kernel takes a stack of one matrix for a constant
        for name in matrices.varying:
            arrays[name] = arrays[name][None]
    return Gradient(loglike, **arrays)


def _add_stationary_start(matrices: Matrices, start: Start, arrays: dict[str, Array]) -> None:
    """Pass the start's gradient back through a = c + T a and P = T P T' + Q."""
    states, square = stationary_block(start)
    solution = solve_stationary(
        matrices.transition[0][square].T,
        arrays["initial_mean"][states],
        arrays["initial_cov"][square],
    )
    add_stationary_gradient(
        arrays, start.stationary_states, *solution, matrices.transition, start.mean, start.cov
    )
