import os
import signal
from pathlib import Path

import pytest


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
