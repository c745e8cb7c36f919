"""Skip the tests that import a peer, on a Python for which it is absent or too old."""

import re
import sys
from importlib.abc import MetaPathFinder
from importlib.metadata import PackageNotFoundError, version

import pytest

# The oldest releases that the comparisons are known to pass with.
OLDEST = {
    "filterpy": (2, 0),
    "pykalman": (0, 11, 1),
    "quantecon": (0, 8),
    "simdkalman": (1, 0, 4),
    "statsmodels": (0, 14),
}


def objection(name):
    """Why this peer cannot be compared with, if it cannot."""
    try:
        installed = version(name)
    except PackageNotFoundError:
        return f"the peer {name} is not installed"
    if tuple(map(int, re.findall(r"\d+", installed))) < OLDEST[name]:
        return f"the peer {name} is {installed}, older than {'.'.join(map(str, OLDEST[name]))}"
    return None


class _Gate(MetaPathFinder):
    def find_spec(self, name, path, target=None):
        __tracebackhide__ = True
        if name in OLDEST and (reason := objection(name)):
            pytest.skip(reason, allow_module_level=True)


def skip_on_import():
    sys.meta_path.insert(0, _Gate())
