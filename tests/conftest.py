import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference_data():
    """The folder of outside data, which is not distributed with the project."""
    folder = os.environ.get("FASTKF_REFERENCE_DATA")
    if not folder:
        pytest.skip("set FASTKF_REFERENCE_DATA to the folder of reference data")
    return Path(folder)
