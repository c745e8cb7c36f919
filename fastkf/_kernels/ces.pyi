import numpy as np
from numpy.typing import NDArray

def factor(
    data: NDArray[np.float64], observed: NDArray[np.bool_], ratios: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
def smooth(
    data: NDArray[np.float64],
    observed: NDArray[np.bool_],
    ratios: NDArray[np.float64],
    coefficients: NDArray[np.float64],
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
def autoregress(
    paths: NDArray[np.float64], observed: NDArray[np.bool_], weights: NDArray[np.float64]
) -> None: ...
