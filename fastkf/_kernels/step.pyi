from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Array = NDArray[np.float64]
_Inverter = Callable[[_Array], ArrayLike] | None

def identity(size: int) -> _Array: ...
def predict(
    mean: ArrayLike,
    cov: ArrayLike | None,
    transition: ArrayLike,
    noise: ArrayLike | None,
    shift: ArrayLike | None = None,
    fading: float = 1.0,
) -> tuple[_Array, Any]: ...
def follow(transition: _Array, control: _Array, gains: _Array, states: _Array) -> _Array: ...
def correct(
    mean: ArrayLike, observation: ArrayLike, design: ArrayLike, gain: ArrayLike
) -> tuple[_Array, _Array, _Array]: ...
def log_density(error: ArrayLike, cov: ArrayLike) -> tuple[float, float]: ...
def update(
    mean: ArrayLike,
    cov: ArrayLike,
    observation: ArrayLike,
    design: ArrayLike,
    errors: ArrayLike,
    inverter: _Inverter = None,
    cross: ArrayLike | None = None,
) -> tuple[_Array, _Array, _Array, _Array, _Array, _Array, _Array]: ...
def smooth_back(
    means: _Array,
    covs: _Array,
    transitions: _Array,
    noises: _Array,
    inverter: _Inverter = None,
    lags: _Array | None = None,
) -> tuple[_Array, _Array]: ...
