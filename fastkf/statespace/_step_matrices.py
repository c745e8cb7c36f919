"""The matrices that one step of the online filter is given, in place of the model's."""

from typing import Any

import numpy as np

from fastkf._arrays import Array, check_covariance, finite_copy
from fastkf._errors import InputError
from fastkf._kernels import kalman
from fastkf._label_order import read_orders
from fastkf.statespace._matrices import AXES
from fastkf.statespace._model import StateSpace

OF_UPDATE = ("design", "obs_cov", "obs_intercept")
OF_PREDICT = ("transition", "state_cov", "selection", "state_intercept")

Given = dict[str, Array]


def read_step(model: StateSpace, names: tuple[str, ...], values: tuple[Any, ...]) -> Given:
    """Checked copies of the values that are not None."""
    own, given = model._matrices, {}
    for name, value in zip(names, values, strict=True):
        if value is None:
            continue
        array = finite_copy(value, name, "")
        if type(value) is not np.ndarray and (orders := read_orders({name: value}, AXES)):
            model._check_orders(*orders)
        shape = getattr(own, name).shape[1:]
        if array.shape != shape:
            array = _fitted(array, name, shape)
        if name[-4:] == "_cov":
            check_covariance(array[None], name, value)
        given[name] = array
    if "selection" in given or "state_cov" in given:
        shocks = given.get("selection", own.selection).shape[-1]
        if (size := given.get("state_cov", own.state_cov).shape[-1]) != shocks:
            raise InputError(f"state_cov has {size} shocks in this step, but selection {shocks}.")
    return given


def _fitted(array: Array, name: str, shape: tuple[int, ...]) -> Array:
    """A number is 1 × 1, a vector a design of one row, and the shocks may be any number."""
    found = array.shape
    if array.ndim < len(shape) and (array.size == 1 or name == "design"):
        array = array.reshape((1,) * (len(shape) - array.ndim) + found)
    if array.ndim == 2 and array.size:
        axes = zip(AXES[name], shape, strict=True)
        shape = tuple(array.shape[1] if axis == "shocks" else size for axis, size in axes)
    if array.shape != shape:
        raise InputError(f"{name} has shape {found}, but one step's must be {shape}.")
    return array


def step_system(model: StateSpace, given: Given, period: int) -> kalman.System:
    """The transition into `period` and that period's observations, as a constant system."""
    own = model._matrices
    if own.periods:
        before, now = max(period - 1, 0), min(period, own.periods - 1)
        rows = {name: now if name in OF_UPDATE else before for name in own.varying}
        given = {name: getattr(own, name)[row] for name, row in rows.items()} | given
    transition, design, selection, noise, obs_cov, state_intercept, obs_intercept = [
        given[name][None] if name in given else stack
        for name, stack in zip(AXES, own[:7], strict=True)
    ]
    if selection is not own.selection or own.noise is not own.state_cov:
        noise = kalman.state_noise(selection, noise)
    m = transition.shape[1]
    mean, cov = np.zeros(m), np.zeros((m, m))  # the filter has its own
    return kalman.System(
        transition, design, noise, obs_cov, state_intercept, obs_intercept, mean, cov, []
    )
