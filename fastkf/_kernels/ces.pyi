import numpy as np
from numpy.typing import NDArray

def solve(
    data: NDArray[np.float64], observed: NDArray[np.bool_], ratios: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]: ...
def smooth(
    data: NDArray[np.float64],
    observed: NDArray[np.bool_],
    ratios: NDArray[np.float64],
    coefficients: NDArray[np.float64],
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
def rebuild(
    data: NDArray[np.float64],
    observed: NDArray[np.bool_],
    shifts: NDArray[np.float64],
    weights: NDArray[np.float64],
) -> NDArray[np.float64]: ...
