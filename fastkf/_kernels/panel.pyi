from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

_Indices: TypeAlias = NDArray[np.intp]
_Item = TypeVar("_Item", np.float64, np.intp)

def number_strings(
    values: NDArray[np.object_],
) -> tuple[_Indices, int] | None: ...
def gather(values: NDArray[_Item], rows: _Indices) -> NDArray[_Item]: ...
def year_ranges(plants: _Indices, years: _Indices, n_plants: int) -> _Indices: ...
def place_rows(
    plants: _Indices, years: _Indices, anchors: _Indices, n_slots: int
) -> tuple[_Indices, _Indices, NDArray[np.bool_]]: ...
def sort_rows(
    chosen: NDArray[np.bool_],
    cell_keys: _Indices,
    lengths: _Indices,
    n_keys: int,
    n_classes: int,
    shift: int,
) -> tuple[_Indices, _Indices]: ...
