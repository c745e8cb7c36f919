"""Conventions that several of the peers have in common."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np

from fastkf._arrays import DOUBLE_TOLERANCE, Array, finite_copy
from fastkf._errors import FastKFWarning, InputError
from fastkf._kernels import kalman
from fastkf.statespace import check_prior


def legacy_generator(seed: Any) -> Any:
    """The stream that the peers draw from: NumPy's global one, or a RandomState of that seed."""
    if seed is None or seed is np.random:
        return np.random
    if isinstance(seed, Integral):
        return np.random.RandomState(int(seed))
    if isinstance(seed, np.random.RandomState | np.random.Generator):
        return seed
    raise InputError(f"random_state must be None, an integer or a generator, not {seed!r:.60}.")


def read_covariance(value: Any, name: str, depth: int) -> Array:
    """A square matrix or a stack. The peers' own examples pass some that are not symmetric."""
    cov = finite_copy(value, name, advice="")
    stack = cov.reshape(-1, *cov.shape[-2:])
    if fault := kalman.covariance_fault(stack, DOUBLE_TOLERANCE, 0.0):
        if fault[0] == "asymmetric" and not np.allclose(
            stack, stack.swapaxes(1, 2), rtol=1e-5, atol=0
        ):
            message = f"{name} is not symmetric, so the mean of it and its transpose is used."
            warnings.warn(message, FastKFWarning, stacklevel=depth + 1)
        stack[:] = 0.5 * (stack + stack.swapaxes(1, 2))
        check_prior(stack, value, name)
    return cov


def without_partial_rows(y: Array) -> Array:
    """A copy, if need be, in which a row of the last axis with any gap is all gaps."""
    if y.shape[-1] == 1:
        return y
    gaps = np.isnan(y)
    return np.where(gaps.any(axis=-1, keepdims=True), np.nan, y) if gaps.any() else y
