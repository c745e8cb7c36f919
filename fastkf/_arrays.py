"""Turn what a user passes into float64 arrays, or say what is wrong with it."""

import operator
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastkf._errors import BadValueError, InputError
from fastkf._kernels import kalman
from fastkf._memory import require_memory

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# How far a covariance may be from symmetric and positive semidefinite, as a share of the
# variances involved: room for the round-off of computing it in double or in single precision.
DOUBLE_TOLERANCE = 1e-9
SINGLE_TOLERANCE = 1e-5

_ONLY_Y = " Only y may have missing entries; for an unknown start, use Initial.diffuse()."


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def as_floats(value: Any, name: str) -> Array:
    """`value` as an aligned float64 array, perhaps itself. Every missing marker becomes NaN."""
    if is_pandas(value):
        array = value.to_numpy()
    elif isinstance(value, np.ndarray):
        array = value
    elif hasattr(value, "toarray"):
        array = value.toarray()
    else:
        array = _from_sequence(value, name)
    if array.dtype.kind not in "fiubO":
        raise InputError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    masked = type(array) is not np.ndarray and hasattr(array, "mask")
    if array.dtype == np.float64 and array.flags.aligned and not masked:
        return as_plain_float64(np.asarray(array))
    require_memory(array.size, f"A float64 copy of {name}", "Pass less data.")
    if masked:
        array = np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    if array.dtype.kind == "O":
        return _from_objects(np.asarray(array), name)
    with np.errstate(over="ignore"):  # an infinity is reported later, with its position
        return np.array(array, dtype=np.float64)


def as_plain_float64(array: Array) -> Array:
    """Where long double equals float64 it survives a cast, and then numpy.linalg refuses it."""
    return array if array.dtype.type is np.float64 else array.view(np.float64)


def _from_sequence(value: Any, name: str) -> NDArray[Any]:
    try:
        # np.asarray would drop the masks of masked rows in a list.
        holds_masks = isinstance(value, list | tuple) and any(hasattr(v, "mask") for v in value)
        if holds_masks:
            return np.array([as_floats(item, name) for item in value])
        return np.asarray(value)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None


def _from_objects(array: NDArray[Any], name: str) -> Array:
    markers = (None, getattr(sys.modules.get("pandas"), "NA", None), np.ma.masked)
    floats = np.empty(array.shape)
    for position, item in np.ndenumerate(array):
        try:
            if any(item is marker for marker in markers):
                floats[position] = np.nan
            elif isinstance(item, str | bytes | complex):
                raise TypeError
            else:
                floats[position] = float(item)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"{name}{list(position) or ''} is {item!r:.60}, which is not a real number. "
                "Convert it, or mark a missing observation with NaN."
            ) from None
    return floats


def finite_copy(value: Any, name: str, advice: str = _ONLY_Y) -> Array:
    """A private, contiguous copy of `value`, which must have no missing or infinite entry."""
    is_number = isinstance(value, float) or (type(value) is int and abs(value) < 2**63)
    plain = kalman.plain_copy(np.array(value, float) if is_number else value)
    if plain is not None:
        return plain
    array = as_floats(value, name)
    # The kernels keep up to two more copies, with each row padded to as many as eight values.
    width = array.shape[-1] if array.ndim else 1
    size = array.size * (4 + 14 / max(width, 1))
    require_memory(size, f"Holding {name}", "Use fewer periods or a smaller model.")
    array = array.copy()
    if not np.isfinite(array).all():
        position = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
        period = f" (period {position[0]})" if array.ndim == 3 else ""
        raise BadValueError(
            f"{name}{position or ''} is {array[tuple(position)]}{period}, but it must be finite."
            + advice
        )
    return array


def read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array


class ReadOnlyArrays:
    """A result whose arrays stay read-only in a copy or a pickle."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            for item in value.values() if isinstance(value, dict) else [value]:
                if isinstance(item, np.ndarray):
                    item.setflags(write=False)
        vars(self).update(state)


def writable(array: Array) -> Array:
    """A kernel's output that nothing else refers to, for callers who expect to own it."""
    if array.base is not None:
        array.base.setflags(write=True)
    array.setflags(write=True)
    return array


def check_covariance(stack: Array, name: str, original: Any, slack: float = 0.0) -> None:
    """Raise unless every matrix of `stack` is a covariance, and make each exactly symmetric."""
    fault = kalman.covariance_fault(stack, DOUBLE_TOLERANCE, slack)
    if fault is not None and getattr(original, "dtype", None) == np.float32:
        fault = kalman.covariance_fault(stack, SINGLE_TOLERANCE, slack)
        if fault is None:
            drop_negative_eigenvalues(stack)
    if fault is None:
        return
    kind, period, i, j = fault
    matrix = stack[period]
    if kind == "negative":
        problem = f"variance [{i}, {i}] is {matrix[i, i]:g}. A variance cannot be negative."
    elif kind == "asymmetric":
        problem = (
            f"it is not symmetric: [{i}, {j}] is {matrix[i, j]:.12g} but [{j}, {i}] is "
            f"{matrix[j, i]:.12g}. If it is a Cholesky factor L, pass L @ L.T."
        )
    else:
        problem = (
            "it is not positive semidefinite"
            + (
                f" (entry [{i}, {j}] implies a correlation above 1)"
                if kind == "correlation"
                else ""
            )
            + ". Building it as L @ L.T makes sure that it is."
        )
    where = f" in period {period}" if len(stack) > 1 else ""
    error = InputError if kind == "asymmetric" else BadValueError
    raise error(f"{name} is not a covariance{where}: {problem}")


def drop_negative_eigenvalues(stack: Array) -> None:
    """Undo the rounding of a singular covariance, working on its correlations."""
    deviations = np.sqrt(np.einsum("tii->ti", stack))
    units = deviations[:, :, None] * deviations[:, None, :]
    values, vectors = np.linalg.eigh(stack / np.where(units > 0, units, 1))
    rebuilt = vectors * values.clip(0)[:, None, :] @ vectors.swapaxes(1, 2)
    stack[:] = tidy_covariances(units * rebuilt)


def tidy_covariances(stack: Array) -> Array:
    """Computed covariances made symmetric, with any variance rounded below zero set to zero."""
    keep = np.einsum("...ii->...i", stack) >= 0
    symmetric = 0.5 * stack + 0.5 * stack.swapaxes(-1, -2)
    return read_only(symmetric * (keep[..., :, None] & keep[..., None, :]))


def generalised_inverse(moments: Array) -> Array:
    """Of a stack of second moments, in any units: a collinear direction gets no weight."""
    sizes = np.sqrt(np.maximum(moments.diagonal(axis1=1, axis2=2), 0))
    scale = 1 / np.where(sizes > 0, sizes, np.inf)
    both = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(moments * both)
    weighted = vectors / np.where(values > 1e-14, values, np.inf)[:, None, :]
    return np.asarray(weighted @ vectors.swapaxes(1, 2) * both)


def as_count(value: Any, name: str) -> int:
    try:
        count = 0 if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = 0
    if not 1 <= count <= sys.maxsize // 2:
        raise InputError(f"{name} must be a positive whole number, not {value!r}.")
    return count
