"""Both disturbances given the data, from the smoother's states and scores."""

import numpy as np

from fastkf._arrays import Array, read_only, tidy_covariances
from fastkf._kernels import kalman
from fastkf._memory import require_memory
from fastkf.statespace._matrices import Matrices, observation_cov


def shock_mean(matrices: Matrices, scores: Array) -> Array:
    """Q R' r, for scores r of shape (..., n, m)."""
    loadings = matrices.selection @ matrices.state_cov
    return read_only((scores[..., None, :] @ loadings)[..., 0, :])


def shock_cov(matrices: Matrices, information: Array) -> Array:
    """Q - Q R' N R Q"""
    loadings = matrices.selection @ matrices.state_cov
    size = 4 * len(information) * max(loadings.shape[1:]) ** 2
    require_memory(size, "The state disturbances' covariances", "Use fewer periods.")
    return tidy_covariances(matrices.state_cov - loadings.swapaxes(1, 2) @ information @ loadings)


def complete_errors(matrices: Matrices, y: Array, errors: Array) -> Array:
    """Vectors (n, k, p) of errors, with each missing entry predicted from the observed ones."""
    silent = np.einsum("tii->ti", matrices.obs_cov) == 0
    errors = np.ascontiguousarray(np.where((np.isnan(y) | silent)[:, None, :], 0.0, errors))
    if np.count_nonzero(matrices.obs_cov) > np.count_nonzero(~silent):
        kalman.fill_by_regression(matrices.obs_cov, np.ascontiguousarray(y), errors)
    return errors


def error_cov(matrices: Matrices, y: Array, state_cov: Array) -> Array:
    """G Z V Z' G' + (H - G H G'), where G completes a vector of observed errors."""

    def completed(cov: Array) -> Array:
        one_side = complete_errors(matrices, y, cov)
        return complete_errors(matrices, y, one_side.swapaxes(1, 2))

    explained = completed(observation_cov(matrices, state_cov, errors=False))
    missing = np.isnan(y)
    unexplained = matrices.obs_cov - completed(matrices.obs_cov)
    unexplained *= missing[:, :, None] & missing[:, None, :]
    return tidy_covariances(explained + unexplained)
