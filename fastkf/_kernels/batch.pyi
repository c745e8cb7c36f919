from typing import Any, Self, final

import numpy as np
from numpy.typing import NDArray

WIDTH: int
MOST_STATES: int
MOST_SERIES: int

def tape_size(m: int, n: int) -> float: ...

@final
class Lanes:
    def __new__(
        cls,
        models: tuple[tuple[Any, ...], ...],
        values: NDArray[np.float64],
        lengths: NDArray[np.intp],
        starts: NDArray[np.intp] | None,
        outputs: dict[str, NDArray[Any]],
        steps: int,
    ) -> Self: ...
    def cancel(self) -> None: ...
    def run(self, series: NDArray[np.intp]) -> None: ...
