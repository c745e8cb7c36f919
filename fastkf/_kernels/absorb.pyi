from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]
_Indices: TypeAlias = NDArray[np.intp]

CELL_ROWS: int

def center_and_multiply(
    fixed: _Floats,
    moving: _Floats,
    weights: _Floats | None,
    bounds: _Indices,
    stratum: _Indices,
    strata: int,
    coupled: bool,
) -> tuple[_Floats, _Floats]: ...
def add_scores(
    fixed: _Floats,
    moving: _Floats,
    weights: _Floats | None,
    bounds: _Indices,
    stratum: _Indices,
    loadings: _Floats,
    levels: _Floats,
    clusters: NDArray[np.int32],
    scores: _Floats,
    squares: bool,
) -> _Floats: ...
def sweep_effects(
    means: _Floats,
    masses: _Floats,
    groups: _Indices,
    basis: _Floats,
    periods: _Indices,
    inverse: _Floats | None,
) -> None: ...
