from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

_Codes: TypeAlias = NDArray[np.int32]
_Item = TypeVar("_Item", np.float64, np.int32)

def gather(values: NDArray[_Item], rows: _Codes) -> NDArray[_Item]: ...
def scatter(values: NDArray[np.float64], slots: _Codes, n_slots: int) -> NDArray[np.float64]: ...
def renumber(plants: _Codes, n_plants: int) -> _Codes: ...
def year_ranges(plants: _Codes, years: _Codes, n_plants: int) -> _Codes: ...
def place_rows(
    plants: _Codes, years: _Codes, anchors: _Codes, n_slots: int
) -> tuple[_Codes, _Codes, NDArray[np.bool_]]: ...
def sort_rows(
    chosen: NDArray[np.bool_],
    cell_keys: _Codes,
    lengths: _Codes,
    n_keys: int,
    n_classes: int,
    shift: int,
) -> tuple[_Codes, NDArray[np.intp]]: ...
