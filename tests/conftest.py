import os
import signal
from pathlib import Path

import pytest

from fastkf._cgroups import usable_cpus

from . import peers

peers.skip_on_import()


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """The workers fill the processors, so BLAS gets one thread in each."""
    for name in "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS":
        os.environ.setdefault(name, "1")
    return min(usable_cpus(), 8)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow", False):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="slow; add --slow to run it"))


@pytest.fixture(scope="session")
def reference_data():
    """The folder of outside data, which is not distributed with the project."""
    folder = os.environ.get("FASTKF_REFERENCE_DATA")
    if not folder:
        pytest.skip("set FASTKF_REFERENCE_DATA to the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_raises():
    """A shell starts background jobs with SIGINT ignored, and the tests of Ctrl-C would hang."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
