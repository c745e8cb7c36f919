import numpy as np
from numpy.typing import NDArray

def number_strings(values: NDArray[np.object_]) -> tuple[NDArray[np.int32], int] | None: ...
def number_utf8(
    letters: NDArray[np.uint8], offsets: NDArray[np.int64]
) -> tuple[NDArray[np.int32], int] | None: ...
