"""simdkalman's arguments and data, as stacks of checked shapes."""

import math
from typing import Any

import numpy as np

from fastkf._arrays import Array, as_floats
from fastkf._errors import InputError
from fastkf._kernels import step
from fastkf.compat._peers import warn_once
from fastkf.compat._shared import float_copy, tidy_covariance
from fastkf.compat._simdkalman_steps import column

MATRICES = ("state_transition", "process_noise", "observation_model", "observation_noise")


class ShapeError(InputError, AssertionError):
    """simdkalman checks shapes by assertion."""


def _matrix(value: Any, name: str, size: int = 1) -> Array:
    array = float_copy(value, name)
    return array * step.identity(size) if array.ndim == 0 else array


def kept(value: Any, name: str, size: int = 1) -> Array:
    """In its own precision, since single precision excuses more round-off."""
    if type(value) is np.ndarray and value.ndim:
        return value.copy()
    if type(value) is list:
        return np.array(value)
    return _matrix(value, name, size)


def _stack(value: Array, name: str, shape: tuple[int, int]) -> Array:
    if value.shape[-2:] != shape or value.ndim > 3:
        raise ShapeError(f"{name} has shape {value.shape}, but each series' must be {shape}.")
    return value.reshape(-1, *shape)


def read_stacks(given: list[Any]) -> list[Array]:
    """Copies of the four matrices, each with a first axis of one or of the series."""
    p, m = np.atleast_2d(given[2]).shape[-2], np.atleast_2d(given[0]).shape[-1]
    return [
        _stack(_matrix(value, name, shape[0]), name, shape)
        for name, value, shape in zip(
            MATRICES, given, ((m, m), (m, m), (p, m), (p, p)), strict=True
        )
    ]


def read_values(owner: object, data: Any) -> Array:
    values = as_floats(data, "data")
    if type(data) is not np.ndarray and (np.isnan(values) & ~np.isnan(np.array(data, float))).any():
        warn_once(
            owner,
            "A masked entry is taken as missing, whereas simdkalman uses the value under the "
            "mask. Pass data.filled(np.nan).",
        )
    return values


def read_data(owner: object, data: Any, p: int) -> tuple[Array, bool]:
    values = read_values(owner, data)
    y = values[None] if values.ndim == 1 else values
    if y.ndim < 2 or not len(y) or math.prod(y.shape[2:]) != p:
        wanted = "(series, n) or (n,)" if p == 1 else f"(series, n, {p})"
        raise InputError(f"data has shape {values.shape}, but it must be {wanted}.")
    return np.ascontiguousarray(y).reshape(*y.shape[:2], p), values.ndim == 1


def read_start(
    owner: object, given: list[Any], stacks: list[Array], count: int, mean: Any, cov: Any
) -> tuple[tuple[Array, Array], bool]:
    """The start, and whether the engine can take the model. Tidies the covariances in `stacks`."""
    transition, noise, design, errors = stacks
    m = transition.shape[-1]
    if cov is None:
        traces = np.trace(design, axis1=1, axis2=2)
        if traces.min() < 0:
            warn_once(
                owner,
                "observation_model has a negative trace, so simdkalman starts from negative "
                "variances. Their absolute values are used. Pass initial_covariance.",
            )
        cov = np.multiply.outer(25 * abs(traces), step.identity(m))
    mean = np.zeros((m, 1)) if mean is None else column(_matrix(mean, "initial_value"))
    mean = _stack(mean, "initial_value", (m, 1))
    spread = _stack(_matrix(cov, "initial_covariance", m), "initial_covariance", (m, m))
    names = *MATRICES, "initial_value", "initial_covariance"
    for name, stack in zip(names, (*stacks, mean, spread), strict=True):
        if len(stack) not in (1, count):
            raise InputError(f"{name} has {len(stack)} matrices, but there are {count} series.")
    regular = [
        tidy_covariance(owner, noise, given[1], "process_noise"),
        tidy_covariance(owner, errors, given[3], "observation_noise"),
        tidy_covariance(owner, spread, cov, "initial_covariance"),
        math.isfinite(transition.sum() + design.sum() + mean.sum()),
    ]
    return (mean, spread), all(regular)
