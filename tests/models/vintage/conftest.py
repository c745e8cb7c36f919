from importlib.util import find_spec

import pytest


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """The dense oracle is many times slower when BLAS threads compete for a busy machine."""
    if find_spec("threadpoolctl") is None:
        yield
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield
