from collections.abc import Callable
from enum import IntEnum
from typing import Any, Self, final

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]
_Mask = NDArray[np.bool_]
_Indices = NDArray[np.intp]
_Names = list[tuple[str, tuple[int, ...], bool]]
_Report = tuple[_Array, float, int, int, int, _Array, _Mask, _Array | None]

class Kind(IntEnum):
    FREE = 0
    HALF_LINE = 1
    INTERVAL = 2
    AUTOREGRESSION = 3
    VECTOR_AUTOREGRESSION = 4
    COVARIANCE = 5

class Ending(IntEnum):
    CONVERGED = 0
    STALLED = 1
    OUT_OF_ITERATIONS = 2
    STILL_RISING = 3
    FAR_BOUND = 4
    KINK = 5

@final
class Constraints:
    def __new__(cls, blocks: list[tuple[int, int, int, float, float]]) -> Self: ...
    @property
    def size(self) -> int: ...
    def entries(self, x: _Array) -> _Array | None: ...
    def jacobian(self, x: _Array) -> _Array: ...
    def nearest_bounds(self, x: _Array) -> _Array: ...

@final
class Function:
    def __new__(
        cls,
        build: Callable[..., Any],
        names: _Names,
        fixed: dict[str, Any],
        form: Any,
        numbers: _Array,
        states: int,
    ) -> Self: ...
    def sample(self, points: _Array, places: _Indices | None = None) -> _Array | None: ...

@final
class Polynomial:
    def __new__(
        cls,
        size: int,
        places: _Indices,
        monomials: _Indices,
        owners: _Indices,
        slots: _Indices,
        coefficients: _Array,
    ) -> Self: ...
    def matches(
        self, function: Function, constants: _Array, points: _Array, tolerance: float
    ) -> bool: ...

@final
class Called:
    def __new__(cls, function: Callable[[_Array], float], size: int) -> Self: ...
    @property
    def capsule(self) -> object: ...

@final
class Likelihood:
    def __new__(
        cls,
        workspace: Any,
        constraints: Constraints,
        map_: Polynomial | Function,
        counts: tuple[int, int],
        explain: Callable[[_Array], object] | None,
        exact: bool = False,
    ) -> Self: ...
    @property
    def capsule(self) -> object: ...
    @property
    def rejected(self) -> _Array | None: ...
    @property
    def extremes(self) -> _Array: ...
    def jacobian(self, x: _Array, scales: _Array) -> tuple[_Indices, _Array] | None: ...

@final
class Optimiser:
    def __new__(
        cls,
        objective: Any,
        constraints: Constraints,
        poll: Callable[[], object],
        barrier: Any = None,
        hessian_step: float = 1e-3,
    ) -> Self: ...
    @property
    def capsule(self) -> object: ...
    @property
    def effort(self) -> tuple[int, int]: ...
    def value(self, x: _Array) -> float: ...
    def move_to_bounds(
        self, x: _Array, value: float, scales: _Array, idle: _Mask
    ) -> tuple[_Array, float, _Mask]: ...
    def gradient(self, x: _Array, scales: _Array) -> tuple[float, _Array]: ...
    def scales(self, x: _Array, magnitudes: bool = False) -> tuple[_Array, _Array, _Mask]: ...
    def maximise(self, x: _Array, max_iter: int) -> _Report: ...
    def maximise_inside(
        self, x: _Array, scales: _Array, max_iter: int, normaliser: Callable[[_Array], _Array]
    ) -> _Report: ...
    def information(self, x: _Array, scales: _Array) -> _Array | None: ...
    def axes(
        self, x: _Array, scales: _Array, idle: _Mask, information: _Array, free: _Mask
    ) -> tuple[_Array, _Array, _Mask]: ...

def named_values(names: _Names, fixed: dict[str, Any], entries: _Array) -> dict[str, Any]: ...
