"""Both disturbances given the data, from the smoother's states and scores."""

import numpy as np
from numpy.typing import NDArray

from fastkf._arrays import Array, read_only, tidy_covariances
from fastkf._kernels import kalman
from fastkf._memory import require_memory
from fastkf.statespace._matrices import Matrices

# Q - Q R' N R Q can lose the square of the factor by which it shrinks a variance.
_SUSPECT_SHRINKAGE = 1e4


def shock_mean(matrices: Matrices, scores: Array) -> Array:
    """Q R' r, for scores r of shape (..., n, m)."""
    loadings = matrices.selection @ matrices.state_cov
    return read_only((scores[..., None, :] @ loadings)[..., 0, :])


def shock_cov(matrices: Matrices, information: Array, state_cov: Array, lag_cov: Array) -> Array:
    """Q - Q R' N R Q; or, for a shock that the data nearly fix, from the states around it."""
    prior = matrices.state_cov
    loadings = matrices.selection @ prior
    size = 12 * len(information) * max(loadings.shape[1:]) ** 2
    require_memory(size, "The state disturbances' covariances", "Use fewer periods.")
    cov = prior - loadings.swapaxes(1, 2) @ information @ loadings
    suspect = _variances(prior) > _SUSPECT_SHRINKAGE * _variances(cov)
    periods = np.flatnonzero(suspect[:-1].any(axis=1))
    if len(periods):
        other, terms = _shock_cov_from_states(matrices, periods, state_cov, lag_cov)
        better = suspect[periods] & (terms < _SUSPECT_SHRINKAGE * _variances(_at(prior, periods)))
        cov[periods] = np.where(better[:, :, None] | better[:, None, :], other, cov[periods])
    return tidy_covariances(cov)


def _shock_cov_from_states(
    matrices: Matrices, periods: NDArray[np.intp], state_cov: Array, lag_cov: Array
) -> tuple[Array, Array]:
    """Var(n | R n) + G Var(a[t+1] - T a[t]) G', for G = Q R' (R Q R')^+; and its terms' size."""
    root = kalman.covariance_roots(_at(matrices.state_cov, periods)).swapaxes(1, 2)
    moves = _at(matrices.selection, periods) @ root
    units = np.abs(moves).max(axis=2, keepdims=True)
    units[units == 0] = np.inf
    gain = root @ np.linalg.pinv(moves / units) / units.swapaxes(1, 2)
    unseen = root - gain @ moves
    back = gain @ _at(matrices.transition, periods)
    after = gain @ state_cov[periods + 1] @ gain.swapaxes(1, 2)
    before = back @ state_cov[periods] @ back.swapaxes(1, 2)
    cross = gain @ lag_cov[periods] @ back.swapaxes(1, 2)
    cov = unseen @ unseen.swapaxes(1, 2) + after + before - cross - cross.swapaxes(1, 2)
    terms = gain**2 @ _variances(state_cov[periods + 1])[..., None]
    terms += back**2 @ _variances(state_cov[periods])[..., None]
    return cov, terms[..., 0]


def _variances(stack: Array) -> Array:
    return stack.diagonal(axis1=1, axis2=2)


def _at(stack: Array, periods: NDArray[np.intp]) -> Array:
    return stack[periods] if len(stack) > 1 else stack


def complete_errors(matrices: Matrices, y: Array, errors: Array) -> Array:
    """Vectors (n, k, p) of errors, with each missing entry predicted from the observed ones."""
    silent = np.einsum("tii->ti", matrices.obs_cov) == 0
    errors = np.ascontiguousarray(np.where((np.isnan(y) | silent)[:, None, :], 0.0, errors))
    if np.count_nonzero(matrices.obs_cov) > np.count_nonzero(~silent):
        kalman.fill_by_regression(matrices.obs_cov, np.ascontiguousarray(y), errors)
    return errors


def error_cov(matrices: Matrices, y: Array, signal_cov: Array) -> Array:
    """G Z V Z' G' + (H - G H G'), where G completes a vector of observed errors."""

    def completed(cov: Array) -> Array:
        one_side = complete_errors(matrices, y, cov)
        return complete_errors(matrices, y, one_side.swapaxes(1, 2))

    explained = completed(signal_cov)
    missing = np.isnan(y)
    unexplained = matrices.obs_cov - completed(matrices.obs_cov)
    unexplained *= missing[:, :, None] & missing[:, None, :]
    return tidy_covariances(explained + unexplained)
