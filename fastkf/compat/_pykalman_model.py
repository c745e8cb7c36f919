"""pykalman's arguments and data, as arrays of checked shapes."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array, as_floats
from fastkf._errors import InputError
from fastkf._kernels import kalman
from fastkf.compat._peers import warn_once
from fastkf.compat._shared import float_copy, tidy_covariance, without_partial_rows

# The axes of each parameter in one period: m for states, p for observations.
AXES = {
    "transition_matrices": "mm",
    "observation_matrices": "pm",
    "transition_covariance": "mm",
    "observation_covariance": "pp",
    "transition_offsets": "m",
    "observation_offsets": "p",
    "initial_state_mean": "m",
    "initial_state_covariance": "mm",
}


class Parameters(NamedTuple):
    """In the order of AXES and of the kernels' System. Time is an optional first axis."""

    transition_matrices: Array
    observation_matrices: Array
    transition_covariance: Array
    observation_covariance: Array
    transition_offsets: Array
    observation_offsets: Array
    initial_state_mean: Array
    initial_state_covariance: Array

    def stacks(self, n: int) -> "Parameters":
        """With one row or n in each of the first six. A transition's last row is not used."""
        return Parameters._make([*map(_stack, AXES, self[:6], [n] * 6), *self[6:]])

    def run(self, y: Array) -> kalman.Run:
        return kalman.Run(kalman.System(*self.stacks(len(y)), []), y)


def _stack(name: str, value: Array, n: int) -> Array:
    if value.ndim == len(AXES[name]):
        return value[None]
    needed = n - name.startswith("transition")
    if len(value) < max(needed, 1):
        raise InputError(f"{name} has {len(value)} rows, but {n} time steps need {needed}.")
    return value[:n] if len(value) >= n else np.concatenate([value, value[-1:]])


def read(owner: object, name: str, value: Any, sizes: dict[str, int]) -> tuple[Array, bool]:
    """The parameter, and whether the engine can take it."""
    shape = tuple([sizes[axis] for axis in AXES[name]])
    if value is None:
        return np.eye(shape[0], shape[1]) if len(shape) == 2 else np.zeros(shape), True
    array = float_copy(value, name)
    if array.ndim < len(shape):
        array = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
    is_covariance = name.endswith("covariance")
    if name.endswith("offsets") and array.shape[-1] == 1:
        array = array.repeat(shape[0], axis=-1)
    elif name == "initial_state_mean" and array.size == 1:
        array = array.ravel()
    elif is_covariance and array.shape[-2:] == (1, 1) != shape:
        if array.any():
            warn_once(
                owner,
                f"{name} is a number, so it is put on the diagonal, whereas pykalman uses it for "
                "every entry. Pass the whole matrix, such as a multiple of np.eye.",
            )
        array = array * np.eye(shape[0])
    varying = array.ndim > len(shape) and not name.startswith("initial")
    if array.shape[varying:] != shape:
        raise InputError(f"{name} has shape {np.shape(value)}, but one time step's is {shape}.")
    if is_covariance:
        return array, tidy_covariance(owner, array, value, name)
    return array, bool(np.isfinite(array).all())


def read_all(
    owner: object, given: dict[str, Any], sizes: dict[str, int], y: Array
) -> tuple[Parameters, bool]:
    found = [read(owner, name, _without_unused(name, given[name], y), sizes) for name in AXES]
    arrays, regular = zip(*found, strict=True)
    return Parameters(*arrays), all(regular)


def read_observations(kf: Any, X: Any, p: int) -> Array:
    """(n, p), with NaN for what is left out."""
    y = values = as_floats(X, "X")
    if y.shape[1:] == (1, 1):
        y = y[:, 0]
    if y.ndim < 2 or (p == 1 and y.shape[0] == 1):
        y = y.reshape((1, p) if y.size == p else (-1, 1))
    if y.ndim != 2 or y.shape[1] != p or not (len(y) or values.ndim > 1):
        raise InputError(f"X has shape {np.shape(X)}, but it must be (time steps, {p}).")
    if len(y) == 1 < p:
        warn_once(kf, f"X is taken as one time step, whereas pykalman takes it as {p} of them.")
    if kf.use_partial_rows:
        return y
    if np.isnan(values).any():
        check_gaps(kf, X, y)
    return without_partial_rows(y)


def check_gaps(owner: object, given: Any, y: Array) -> None:
    """Warn of a row with a NaN and no mask."""
    masked = np.ma.getmaskarray(given) if np.ma.isMaskedArray(given) else np.zeros(y.shape, bool)
    if (np.isnan(y).any(axis=-1) & ~masked.reshape(y.shape).any(axis=-1)).any():
        warn_once(
            owner,
            "An observation with a NaN, or a mask inside a list, is taken as missing, whereas "
            "pykalman computes with its values. Pass one masked array, from np.ma.masked_invalid.",
        )


def _without_unused(name: str, value: Any, y: Array) -> Any:
    """Zeros for whatever is not finite in the periods whose value has no effect on these data."""
    if name.startswith("initial") or value is None or np.ndim(value) <= len(AXES[name]):
        return value
    stack = np.asarray(value)
    if stack.dtype.kind != "f" or np.isfinite(stack).all():
        return value
    used = np.arange(len(stack)) < len(y) - name.startswith("transition")
    if name.startswith("observation"):
        used[: len(y)] &= (y == y).any(axis=1)[: len(used)]
    faulty = ~np.isfinite(stack).reshape(len(stack), -1).all(axis=1)
    stack = stack.copy()
    stack[faulty & ~used] = 0
    return stack


def sizes_of(kf: Any, transition: Any, design: Any) -> dict[str, int]:
    """The matrices decide, for they may have been replaced by ones of another size."""
    m = _length(transition, -1, _length(design, -1, kf.n_dim_state))
    return {"m": m, "p": _length(design, -2, kf.n_dim_obs)}


def _length(matrix: Any, axis: int, usual: int) -> int:
    return usual if matrix is None else int((1, 1, *np.shape(matrix))[axis])


def dimensions(given: dict[str, Any], states: int | None, series: int | None) -> tuple[int, int]:
    found = {"m": (states, "n_dim_state"), "p": (series, "n_dim_obs")}
    for name, value in given.items():
        shape = () if value is None else (1, 1, *np.shape(value))
        for axis, size in zip(AXES[name][::-1], shape[::-1], strict=False):
            known, source = found[axis]
            if known is None:
                found[axis] = size, name
            elif known != size:
                raise InputError(
                    f"The shape of all parameters is not consistent: {name} has shape "
                    f"{shape[2:]}, but {source} implies {known} "
                    f"{'states' if axis == 'm' else 'observations'}."
                )
    return found["m"][0] or 1, found["p"][0] or 1
