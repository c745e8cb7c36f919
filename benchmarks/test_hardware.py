"""How near the kernels come to the processor's limit."""

import numpy as np
import pytest

from .test_statespace import dense

SIZES = [(2, 1, 1000), (8, 4, 500), (13, 4, 500), (26, 9, 57), (50, 20, 100), (200, 20, 30)]


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_share_of_peak(race, size):
    """T P T' takes 3 m³ operations with symmetry, and an observation 3 m²."""
    (m, _, n), (model, y) = size, dense(*size)
    operations = 3 * m**3 * n + 3 * m**2 * np.count_nonzero(y == y)
    square, out = np.ones((768, 768)), np.empty((768, 768))
    peak = {"as many operations at dgemm's rate": lambda: np.matmul(square, square, out=out)}
    label = "loglike, {} × {} × {}, of the peak".format(*size)
    race(label, lambda: model.loglike(y), peak, share=operations / (2 * 768**3))
