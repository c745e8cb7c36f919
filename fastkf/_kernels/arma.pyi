from enum import IntEnum
from typing import Any, Self, final

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]
_Indices = NDArray[np.intp]

UNIT_ROOT: float

class Status(IntEnum):
    FINE = 0
    INFINITE = 1
    ALL_MISSING = 2
    TOO_SHORT = 3
    CONSTANT = 4
    UNSEEN_SEASON = 5
    COLLINEAR = 6
    EXACT = 7
    NO_LIKELIHOOD = 8
    OUT_OF_RANGE = 9

class Mark(IntEnum):
    ON_BOUND = 1
    UNIDENTIFIED = 2

class Fact(IntEnum):
    STATUS = 0
    COUNT = 1
    CULPRIT = 2
    ENDING = 3
    FACTS = 4

@final
class Fitter:
    def __new__(
        cls,
        differences: tuple[int, int, int],
        orders: tuple[int, int, int, int],
        basis: _Array | None,
        cycle: tuple[float, float] | None,
        constant: bool,
        regressors: int,
        shortest: int,
    ) -> Self: ...
    @property
    def capsule(self) -> object: ...
    def fit(
        self,
        optimiser: Any,
        y: _Array,
        offsets: _Indices,
        exog: _Array,
        exog_rows: _Indices,
        starts: tuple[_Array, _Indices],
        max_iter: int,
        rough: bool = False,
    ) -> tuple[_Array, _Array, NDArray[np.uint8], _Array, _Array, _Indices]: ...
    def check(self, y: _Array, exog: _Array) -> tuple[int, int, int]: ...
    def loglike(self, y: _Array, entries: _Array, shift: float) -> tuple[float, float]: ...
    def predict(
        self, y: _Array, offsets: _Indices, entries: _Array, shifts: _Array, steps: int, kept: int
    ) -> tuple[_Array, _Array]: ...
