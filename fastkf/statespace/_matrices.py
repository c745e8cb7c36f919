"""The seven system matrices, checked against each other."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import (
    Array,
    check_covariance,
    finite_copy,
    is_pandas,
    read_only,
    tidy_covariances,
)
from fastkf._errors import InputError
from fastkf._kernels import kalman
from fastkf._label_order import Order, check_orders, read_orders
from fastkf._memory import require_memory
from fastkf.statespace._time import check_time_order

AXES = {
    "transition": ("states", "states"),
    "design": ("series", "states"),
    "selection": ("states", "shocks"),
    "state_cov": ("shocks", "shocks"),
    "obs_cov": ("series", "series"),
    "state_intercept": ("states",),
    "obs_intercept": ("series",),
}
_OPTIONAL = ("selection", "state_intercept", "obs_intercept")


class Matrices(NamedTuple):
    """Each array has time as its first axis, of length 1 if it is constant."""

    transition: Array
    design: Array
    selection: Array
    state_cov: Array
    obs_cov: Array
    state_intercept: Array
    obs_intercept: Array
    noise: Array  # R Q R'
    varying: tuple[str, ...]  # the names of those given with a time axis
    periods: int | None
    orders: tuple[Order, ...] = ()  # of any pandas labels

    def as_given(self, name: str) -> Array:
        stack: Array = getattr(self, name)
        return stack if name in self.varying else stack[0]


def _with_all_axes(array: Array, name: str) -> Array:
    """Let a number stand for a 1 × 1 matrix, and a vector for a design of one row."""
    axes = len(AXES[name])
    if array.ndim < axes and (array.size == 1 or name == "design"):
        return array.reshape((1,) * (axes - array.ndim) + array.shape)
    if array.ndim not in (axes, axes + 1) or array.size == 0:
        wanted = ", ".join(AXES[name])
        hint = " For a diagonal matrix, use np.diag." if array.ndim == 1 and axes == 2 else ""
        raise InputError(
            f"{name} has shape {array.shape}, but it must be ({wanted}), or (periods, {wanted}) "
            f"to vary over time, with no empty axis.{hint}"
        )
    return array


def _check_shape(shape: tuple[int, ...], name: str, sizes: dict[str, tuple[int, str]]) -> None:
    """Each size is set by the first matrix that has it."""
    axes = AXES[name] if len(shape) == len(AXES[name]) else ("periods", *AXES[name])
    for axis, length in zip(axes[::-1], shape[::-1], strict=True):
        size, source = sizes.setdefault(axis, (length, name))
        if length == size:
            continue
        hint = ""
        if axis == "shocks" and source == "transition":
            hint = " For fewer shocks than states, pass selection."
        elif axis != "periods":
            hint = " If it varies over time, time is an extra first axis."
        reason = "it must be square" if source == name else f"{source} has {size} {axis}"
        raise InputError(f"{name} has shape {shape} for ({', '.join(axes)}), but {reason}.{hint}")


@lru_cache(maxsize=64)  # an optimiser builds the same shapes again and again
def _check_shapes(*shapes: tuple[int, ...] | None) -> tuple[tuple[str, ...], int | None, int, int]:
    """The names that vary, and the numbers of periods, states and series."""
    sizes: dict[str, tuple[int, str]] = {}
    varying = []
    for (name, axes), shape in zip(AXES.items(), shapes, strict=True):
        if shape is not None:
            _check_shape(shape, name, sizes)
            varying += [name] * (len(shape) > len(axes))
        elif name not in _OPTIONAL:
            raise InputError(f"{name} is None, but a model needs it. Pass zeros if that is meant.")
        elif name == "selection":
            sizes["shocks"] = sizes["states"]
    periods = sizes["periods"][0] if varying else None
    return tuple(varying), periods, sizes["states"][0], sizes["series"][0]


def build_matrices(given: Mapping[str, Any]) -> Matrices:
    arrays = [
        None if given[name] is None else _with_all_axes(finite_copy(given[name], name), name)
        for name in AXES
    ]
    varying, periods, m, p = _check_shapes(*[None if a is None else a.shape for a in arrays])
    stacks: dict[str, Array] = {}
    for name, array in zip(AXES, arrays, strict=True):
        if array is None and name == "selection":
            array = np.eye(m)
        elif array is None:
            array = np.zeros(m if name == "state_intercept" else p)
        elif name in ("state_cov", "obs_cov"):
            check_covariance(array if name in varying else array[None], name, given[name])
        array.setflags(write=False)
        stacks[name] = array[...] if name in varying else array[None]
    noise = stacks["state_cov"]
    if given["selection"] is not None:
        size = max(len(stacks["selection"]), len(noise)) * m**2
        require_memory(3 * size, "Holding each period's R Q R'", "Use fewer periods.")
        noise = kalman.state_noise(stacks["selection"], noise)
    for name in varying:
        if is_pandas(given[name]):
            check_time_order(given[name].index, name)
    if orders := tuple(read_orders(given, AXES)):
        if np.array_equal(stacks["selection"], np.eye(m)[None]):  # each state has its own shock
            orders = tuple(o._replace(axis="states") if o.axis == "shocks" else o for o in orders)
        check_orders(orders)
    return Matrices(**stacks, noise=noise, varying=varying, periods=periods, orders=orders)


def extend_matrices(matrices: Matrices, future: Mapping[str, Any], steps: int) -> Matrices:
    """The matrices of the sample followed by those of `steps` more periods."""
    if not isinstance(future, Mapping) or any(name not in AXES for name in future):
        raise InputError(f"future must be a dict whose keys are among {', '.join(AXES)}.")
    if lacking := [name for name in matrices.varying if name not in future]:
        raise InputError(
            f"A forecast needs the future of the time-varying {' and '.join(lacking)}. Pass "
            f"future={{{lacking[0]!r}: ...}} with {steps} rows, or one value to hold throughout."
        )
    assert matrices.periods is not None
    ahead_orders = (own._replace(argument="future") for own in read_orders(future, AXES))
    check_orders([*matrices.orders, *ahead_orders])
    given = {name: matrices.as_given(name) for name in AXES}
    for name, value in future.items():
        past = getattr(matrices, name)
        ahead = _with_all_axes(finite_copy(value, f"future[{name!r}]"), name)
        shape = past.shape[1:]
        if ahead.shape not in (shape, (steps, *shape)):
            raise InputError(
                f"future[{name!r}] has shape {ahead.shape}, but it must be {(steps, *shape)}, "
                f"or {shape} to hold one value throughout."
            )
        size = 7 * (matrices.periods + steps) * past[0].size
        require_memory(size, f"Holding {name} through the forecast", "Use fewer steps.")
        given[name] = np.concatenate(
            [
                np.broadcast_to(past, (matrices.periods, *shape)),
                np.broadcast_to(ahead, (steps, *shape)),
            ]
        )
    return build_matrices(given)


def observation_mean(matrices: Matrices, states: Array, first: int = 0) -> Array:
    """d + Z a for states of shape (..., n, m) that begin in period `first`."""
    design = _from_period(matrices.design, first)
    signal = states @ design[0].T if len(design) == 1 else (design @ states[..., None])[..., 0]
    return read_only(signal + _from_period(matrices.obs_intercept, first))


def observation_cov(
    matrices: Matrices, cov: Array, head: Array, *, errors: bool, first: int = 0
) -> Array:
    """Z P Z', plus H if `errors`; `head` is Z P Z' for the first rows, from a square root."""
    design = _from_period(matrices.design, first)
    n, (p, m) = len(cov), design.shape[1:]
    require_memory(
        n * p * (m + 4 * p), "A covariance of the series per period", "Use fewer periods."
    )
    result: Array = design @ cov @ design.swapaxes(1, 2)
    if len(head):
        result[: len(head)] = head
    return tidy_covariances(result + _from_period(matrices.obs_cov, first) if errors else result)


def diffuse_series(matrices: Matrices, columns: Array, first: int = 0) -> Array:
    """The loadings (n, columns, p) of the series on diffuse columns, with exact zeros."""
    design, transition = (
        _from_period(stack, first)[: len(columns)].swapaxes(1, 2)
        for stack in (matrices.design, matrices.transition)
    )
    loadings = columns @ design
    # The terms include next period's, since a cycle's visible half may be passing through zero.
    terms = abs(columns) @ (abs(design) + abs(transition) @ abs(design))
    return np.where(abs(loadings) > 1e-9 * terms, loadings, 0.0)


def _from_period(stack: Array, first: int) -> Array:
    return stack[first:] if len(stack) > 1 else stack
