"""Conventions that several of the peers have in common."""

from collections.abc import Callable
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from fastkf._arrays import DOUBLE_TOLERANCE, SINGLE_TOLERANCE, Array, as_floats
from fastkf._errors import InputError
from fastkf._kernels import kalman
from fastkf.compat._peers import warn_once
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


def float_copy(value: Any, name: str) -> Array:
    """Contiguous, and not necessarily finite."""
    if type(value) is float or (type(value) is np.ndarray and value.dtype.kind in "fi"):
        return np.array(value, float, order="C")
    return as_floats(value, name).copy()


def like(result: Any, *inputs: Any) -> Any:
    """An np.matrix if any input was one, as NumPy would have it."""
    return result.view(np.matrix) if np.matrix in map(type, inputs) else result


def tidy_covariance(owner: object, cov: Array, original: Any, name: str) -> bool:
    """Make a matrix or a stack symmetric, in place, and say whether the engine can take it.

    The peers take any matrix, and their own examples pass some that are not symmetric.
    """
    stack = cov.reshape(-1, *cov.shape[-2:])
    if not np.isfinite(stack).all():
        return False
    if not kalman.covariance_fault(stack, DOUBLE_TOLERANCE, 0.0):
        return True
    original = np.asarray(original)
    deviations = np.sqrt(abs(stack.diagonal(0, 1, 2)))
    tolerance = SINGLE_TOLERANCE if original.dtype == np.float32 else 0.1 * SINGLE_TOLERANCE
    room = tolerance * deviations[:, None] * deviations[..., None]
    if (abs(stack - stack.swapaxes(1, 2)) > room).any():
        warn_once(owner, f"{name} is not symmetric, so the mean of it and its transpose is used.")
    stack[:] = 0.5 * (stack + stack.swapaxes(1, 2))
    with suppress(InputError):
        check_prior(repaired := stack.copy(), original, name)
        stack[:] = repaired
        return True
    if kalman.covariance_fault(stack.copy(), SINGLE_TOLERANCE, 0.0):
        warn_once(
            owner,
            f"{name} is not positive semidefinite. It is used as it is, so variances may come out "
            "negative. Building it as L @ L.T makes sure that it is a covariance.",
        )
    return False


def without_partial_rows(y: Array) -> Array:
    """A copy, if need be, in which a row of the last axis with any gap is all gaps."""
    if y.shape[-1] == 1:
        return y
    gaps = np.isnan(y)
    return np.where(gaps.any(axis=-1, keepdims=True), np.nan, y) if gaps.any() else y


def over_batch(solve: Callable[..., Any], *given: Any) -> Any:
    """Apply a solver of real matrix equations to complex matrices, and over leading axes."""
    stacks = [None if value is None else np.atleast_2d(value) for value in given]
    present = [stack for stack in stacks if stack is not None]
    if any(stack.dtype.kind == "c" for stack in present):
        # U + i V acts as the real [[U, −V], [V, U]], whose transpose is the conjugate's.
        blocks = [
            x if x is None else np.block([[x.real, -x.imag], [x.imag, x.real]]) for x in stacks
        ]
        whole = over_batch(solve, *blocks)
        n = whole.shape[-1] // 2
        return whole[..., :n, :n] + 1j * whole[..., n:, :n]
    if all(stack.ndim == 2 for stack in present):
        return solve(*stacks)
    shape = np.broadcast_shapes(*(stack.shape[:-2] for stack in present))
    stacks = [x if x is None else np.broadcast_to(x, shape + x.shape[-2:]) for x in stacks]
    result = np.empty(shape + present[0].shape[-2:])
    for index in np.ndindex(shape):
        try:
            result[index] = solve(*(x if x is None else x[index] for x in stacks))
        except ValueError as error:
            error.add_note(f"This is problem {list(index)} of the batch.")
            raise
    return result
