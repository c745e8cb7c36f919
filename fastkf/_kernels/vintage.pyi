from typing import Self

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

BLOCK_ROWS: int
LEVEL: int
SLOPE: int
LOG_DERIVATIVES: int

@disjoint_base
class Histories:
    def __new__(
        cls,
        history: NDArray[np.float64],
        starts: NDArray[np.int32],
        lengths: NDArray[np.int32],
        bounds: NDArray[np.intp],
        shares: NDArray[np.float64],
        leads: NDArray[np.float64],
    ) -> Self: ...
    @property
    def n_empty(self) -> int: ...
    def sum(
        self,
        rates: NDArray[np.float64],
        first_cell: int,
        end_cell: int,
        output: int,
        out: NDArray[np.float64],
    ) -> None: ...
