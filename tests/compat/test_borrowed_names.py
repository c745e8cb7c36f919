"""Any name that an adapter lacks comes from its peer."""

import doctest
import pickle
from importlib import import_module

import pytest

from ..processes import python
from .sides import sides

NAMES = {
    "filterpy": ["filterpy.kalman.UnscentedKalmanFilter", "filterpy.common.Q_discrete_white_noise"],
    "pykalman": ["pykalman.UnscentedKalmanFilter", "pykalman.sqrt.CholeskyKalmanFilter"],
    "simdkalman": ["simdkalman.primitives"],
    "quantecon": ["quantecon.LinearStateSpace", "quantecon.DLE"],
    "scipy": ["scipy.linalg.solve_continuous_are"],
}


@pytest.mark.parametrize("adapter", NAMES)
def test_the_peers_own_object(adapter):
    ours, theirs = sides(adapter)
    for path in NAMES[adapter]:
        source, _, name = path.rpartition(".")
        assert getattr(ours, name) is getattr(import_module(source), name)
    assert not hasattr(ours, "no_such_name")
    for name in getattr(theirs, "__all__", dir(theirs)):  # no helper of ours hides one
        if name[0] != "_" and name not in ours.__all__ and hasattr(theirs, name):
            assert getattr(ours, name) is getattr(theirs, name), name
    for name in ours.__all__:
        assert pickle.loads(pickle.dumps(getattr(ours, name))).__module__.startswith("fastkf")


@pytest.mark.parametrize("adapter", [*NAMES, "_filterpy_functions", "_quantecon_equations"])
def test_the_examples(adapter):
    outcome = doctest.testmod(import_module(f"fastkf.compat.{adapter}"))
    assert outcome.attempted > outcome.failed == 0


def test_without_the_peer():
    script = """
import inspect, sys
sys.modules["filterpy"] = None
from fastkf.compat import filterpy
print(hasattr(filterpy, "Saver"), "predict" in dict(inspect.getmembers(filterpy)))
for line in "filterpy.Saver", "from fastkf.compat.filterpy import Saver":
    try:
        exec(line)
    except (AttributeError, ImportError) as error:
        print(isinstance(error, ImportError), str(error).endswith("pip install filterpy"))
"""
    assert python("-c", script).stdout == "False True\nFalse True\nTrue True\n"
