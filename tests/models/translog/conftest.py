import pytest

import fastkf as fk

from ..vintage.conftest import one_blas_thread  # noqa: F401
from .reference import KLEM, quiet_fit, two_inputs


@pytest.fixture(scope="session")
def data():
    return fk.simulate_translog(rng=0)


@pytest.fixture(scope="session")
def fit(data):
    return quiet_fit(data, KLEM, starts=3)


@pytest.fixture(scope="session")
def small():
    """Two inputs, with a maximum inside every bound."""
    data, columns = two_inputs(years=90, seed=1)
    fit = quiet_fit(data, columns, starts=3)
    assert fit.converged
    assert not fit.at_bound
    return data, columns, fit
