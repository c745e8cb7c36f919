"""The vectorised logarithm against 40-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fastkf._kernels.logarithm import log_into

pytestmark = pytest.mark.kernel


def test_accuracy_over_the_whole_range():
    rng, steps = np.random.default_rng(0), np.arange(-50, 51) * 2.0**-53
    edges = [edge * (1 + steps) for edge in (0.5, 0.5**0.5, 1, 2**0.5, 2)]
    ends = [np.finfo(float).tiny, np.finfo(float).max]
    x = np.concatenate(
        [10 ** rng.uniform(-307, 308, 2000), rng.uniform(0.5, 2, 5000), *edges, ends]
    )
    with localcontext(prec=40):
        for value, found in zip(x, log_into(np.empty_like(x), x), strict=True):
            exact = Decimal(value).ln()
            assert abs(Decimal(found) - exact) <= 1.5 * np.spacing(abs(float(exact)))


@pytest.mark.parametrize(
    "value", [0.0, -0.0, -1.0, -1e-320, 5e-324, 1e-310, np.inf, -np.inf, np.nan]
)
@pytest.mark.parametrize("size", [1, 7, 257])
def test_an_unusual_value_in_place(value, size):
    x = np.r_[np.ones(size - 1), value]
    with np.errstate(all="ignore"):
        expected = np.log(x)
    np.testing.assert_allclose(log_into(x, x), expected, rtol=1e-15)


def test_sizes():
    assert_array_equal(log_into(np.empty(0), np.empty(0)), [])
    with pytest.raises(ValueError, match="size"):
        log_into(np.empty(3), np.ones(2))
