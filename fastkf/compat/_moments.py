"""The averages in an EM step, from smoothed states. Time is the last axis before a vector's."""

import numpy as np

from fastkf._arrays import (
    DOUBLE_TOLERANCE,
    Array,
    drop_negative_eigenvalues,
    generalised_inverse,
    tidy_covariances,
)
from fastkf._kernels import kalman


def turned(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    """Matrices (..., 1 or n, rows, m) times vectors (..., n, m)."""
    if matrices.shape[-3] == 1:
        return vectors @ turned(matrices[..., 0, :, :])
    product: Array = np.einsum("...ij,...j->...i", matrices, vectors)
    return product


def _summed(left: Array, stack: Array, right: Array | None) -> Array:
    """The sum over time of left stack right'."""
    if left.shape[-3] == 1:
        stack = np.einsum("...tij->...ij", stack)[..., None, :, :]
    terms = left @ stack if right is None else left @ stack @ turned(right)
    total: Array = terms.sum(axis=-3)
    return total


def shock_moments(
    transition: Array, intercept: Array, mean: Array, cov: Array, lag: Array
) -> Array:
    """The mean of E[w w'], for w = a[t+1] − c − T a[t] and lag[t] = Cov(a[t+1], a[t])."""
    shocks = mean[..., 1:, :] - intercept - times(transition, mean[..., :-1, :])
    cross = _summed(transition, turned(lag), None)
    total = turned(shocks) @ shocks + np.einsum("...tij->...ij", cov[..., 1:, :, :])
    total += _summed(transition, cov[..., :-1, :, :], transition) - cross - turned(cross)
    return as_covariance(total / max(shocks.shape[-2], 1))


def error_moments(design: Array, net: Array, mean: Array, cov: Array) -> Array:
    """The mean of E[e e'] over the complete rows, for e = net − Z a."""
    seen = np.asarray(~np.isnan(net).any(axis=-1, keepdims=True))
    errors = np.where(seen, net - times(design, mean), 0.0)
    if design.shape[-3] == 1:  # the sum over time can come first
        flat = turned(seen.astype(float)) @ cov.reshape(*cov.shape[:-2], -1)
        cov = flat.reshape(*flat.shape[:-1], *cov.shape[-2:])
    else:
        cov = cov * seen[..., None]
    total = turned(errors) @ errors + _summed(design, cov, design)
    return as_covariance(total / np.maximum(seen.sum(axis=-2, keepdims=True), 1))


def as_covariance(cov: Array) -> Array:
    """Without the round-off that would leave a singular covariance slightly indefinite."""
    stack = tidy_covariances(cov.reshape(-1, *cov.shape[-2:])).copy()
    if kalman.covariance_fault(stack, DOUBLE_TOLERANCE, 0.0):
        drop_negative_eigenvalues(stack)
    return stack.reshape(cov.shape)


def regression(cross: Array, squares: Array) -> Array:
    """cross squares⁻¹, with a pseudo-inverse that no change of units can sway."""
    return np.asarray(cross @ generalised_inverse(squares[None])[0])
