"""Time as each size grows to ten times the usual one, and peak memory."""

import subprocess
import sys

import numpy as np
import pytest

from . import test_vintage, vintage_peers
from .test_statespace import dense, peers

USUAL = {"states": 13, "series": 4, "periods": 500}
SIZES = {"states": [2, 13, 40, 130], "series": [1, 4, 13, 40], "periods": [50, 500, 5000]}


@pytest.mark.parametrize(("axis", "size"), [(axis, k) for axis in SIZES for k in SIZES[axis]])
def test_likelihood(race, axis, size):
    model, y = dense(*(USUAL | {axis: size}).values())
    calls = {f"statsmodels {name}": peer.loglike for name, peer in peers(model, y).items()}
    for call in calls.values():
        assert model.loglike(y) == pytest.approx(call(), rel=1e-8)
    race(f"{axis}: {size:,}", lambda: model.loglike(y), calls)


@pytest.mark.parametrize("rows", [10_000, 100_000, 1_000_000])
def test_plants(race, rows):
    plants = test_vintage.as_read_from_a_file(rows)

    def peer():
        return vintage_peers.variable_projection(plants, test_vintage.RATE)

    np.testing.assert_allclose(test_vintage.ours(plants)[0][:3], peer()[0][:3], rtol=2e-3)
    race(f"plant-years: {rows:,}", lambda: test_vintage.ours(plants), {"NumPy": peer})


# Set-up, our call, the peer's name and its call. Each call gives a number that must agree.
MEMORY = {
    "smooth, 13 × 4 × 20,000": (
        "from benchmarks.test_statespace import *\n"
        "model, y = dense(13, 4, 20_000); peer = peers(model, y)['conventional']",
        "model.smooth(y).smoothed_mean[0, 0]",
        "statsmodels",
        "peer.smooth(smoother_output=STATES_ONLY).smoothed_state[0, 0]",
    ),
    "batch smooth, 10,000 series of 200": (
        "import numpy as np, simdkalman; from fastkf.compat import simdkalman as ours\n"
        "y = np.random.default_rng(0).normal(size=(10_000, 200))\n"
        "model = [[1, 1], [0, 1]], 0.1, [[1, 0]], 1",
        "ours.KalmanFilter(*model).smooth(y, observations=False).states.mean[0, 0, 0]",
        "simdkalman",
        "simdkalman.KalmanFilter(*model).smooth(y, observations=False).states.mean[0, 0, 0]",
    ),
    "Vintage fit, 1,000,000 plant-years": (
        "from benchmarks.test_vintage import *\nplants = as_read_from_a_file(1_000_000)",
        "ours(plants)[0].iloc[0]",
        "NumPy",
        "vintage_peers.variable_projection(plants, RATE)[0][0]",
    ),
}
MEASURE = """
import ctypes, re
def resident(kind):
    return 1024 * int(re.search(kind + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
ctypes.CDLL(None).malloc_trim(0)
open("/proc/self/clear_refs", "w").write("5")  # forgets the peak so far
before = resident("VmRSS")
print({call}, resident("VmHWM") - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
@pytest.mark.parametrize("label", MEMORY)
def test_memory(record, request, label):
    setup, ours, name, theirs = MEMORY[label]
    pytest.importorskip(name.lower())
    found = []
    for call in ours, theirs:
        command = [sys.executable, "-c", setup + MEASURE.format(call=call)]
        found.append(subprocess.check_output(command, cwd=request.config.rootpath).split())
    values, peaks = np.array(found, float).T
    assert values[0] == pytest.approx(values[1], rel=1e-4)
    record(label, *peaks, name)
