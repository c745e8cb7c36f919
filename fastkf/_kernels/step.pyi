from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Array = NDArray[np.float64]
_Inverter = Callable[[_Array], ArrayLike] | None

def predict(
    mean: ArrayLike,
    cov: ArrayLike,
    transition: ArrayLike,
    noise: ArrayLike,
    shift: ArrayLike | None = None,
    fading: float = 1.0,
) -> tuple[_Array, _Array]: ...
def update(
    mean: ArrayLike,
    cov: ArrayLike,
    observation: ArrayLike,
    design: ArrayLike,
    errors: ArrayLike,
    inverter: _Inverter = None,
) -> tuple[_Array, _Array, _Array, _Array, _Array, _Array, _Array]: ...
def smooth_back(
    means: _Array,
    covs: _Array,
    transitions: _Array,
    noises: _Array,
    inverter: _Inverter = None,
    lags: _Array | None = None,
) -> tuple[_Array, _Array]: ...
