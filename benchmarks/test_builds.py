"""The other builds and compilers. Each is compiled on first use, and imported beside this one."""

import os
import shutil
import sys
from importlib import import_module
from unittest import mock

import numpy as np
import pytest

from fastkf import _kernels
from tests.processes import ROOT, python
from tests.statespace import models

from .test_statespace import dense, race_loglike, race_smooth

pytestmark = pytest.mark.filterwarnings("ignore:The univariate filtering approach")
SIZES = [(2, 1, 1000), (8, 4, 500), (13, 4, 500), (26, 9, 57), (50, 20, 100)]
SCALAR_SIZES = [(2, 1, 1000), (8, 1, 50), (9, 2, 200), (13, 1, 500), (26, 9, 57), (50, 20, 100)]
SCALAR_SIZES += [(100, 20, 50), (200, 20, 30), (200, 200, 10), (5, 200, 50), (5, 400, 20)]
LABEL = "{} × {} × {}"


def other_copy(folder, build, **variables):
    """A function that makes the same model with another copy of fastkf."""
    if "CC" in variables and not shutil.which(variables["CC"]):
        pytest.skip(f"needs {variables['CC']}")
    shutil.copytree(
        ROOT / "fastkf", folder / "fastkf", ignore=shutil.ignore_patterns("*.so", "*.pyd")
    )
    done = python("setup.py", "build_ext", "-b", folder, FASTKF_COMPILE=build, **variables)
    assert done.returncode == 0, done.stderr
    with (
        mock.patch.dict(sys.modules),
        mock.patch.dict(os.environ, FASTKF_BUILD=build),
        mock.patch.object(sys, "path", [str(folder), *sys.path]),
    ):
        for name in [name for name in sys.modules if name.partition(".")[0] == "fastkf"]:
            del sys.modules[name]
        other = import_module("fastkf")
    assert other._kernels.kalman.__file__.startswith(str(folder / "fastkf/_kernels" / build))

    def remake(model):
        start = other.Initial.known(np.zeros(model.n_states), np.eye(model.n_states))
        matrices = {name: getattr(model, name) for name in models.MATRICES}
        return other.StateSpace(**matrices, initial=start)

    return remake


@pytest.fixture(scope="module")
def baseline(tmp_path_factory):
    return other_copy(tmp_path_factory.mktemp("baseline"), "baseline")


@pytest.fixture(scope="module")
def scalar(tmp_path_factory):
    return other_copy(tmp_path_factory.mktemp("scalar"), "scalar")


@pytest.fixture(scope="module")
def compilers(tmp_path_factory):
    return [
        other_copy(tmp_path_factory.mktemp(cc), _kernels.build, CC=cc) for cc in ("clang", "gcc")
    ]


def race_copies(race, label, ours, name, theirs, y, target=None):
    assert ours.loglike(y) == pytest.approx(theirs.loglike(y), rel=1e-11)
    race(label, lambda: ours.loglike(y), {name: lambda: theirs.loglike(y)}, target=target)


@pytest.mark.skipif(_kernels.build == "baseline", reason="there is no other build")
@pytest.mark.parametrize("size", SIZES, ids=str)
def test_instructions(race, baseline, size):
    model, y = dense(*size)
    label = f"loglike, {LABEL.format(*size)}, by build"
    race_copies(race, label, model, "the baseline build", baseline(model), y)


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_clang(race, compilers, size):
    model, y = dense(*size)
    clang, gcc = (remake(model) for remake in compilers)
    race_copies(race, f"loglike, {LABEL.format(*size)}, with Clang", clang, "with GCC", gcc, y)


@pytest.mark.parametrize("run", [race_loglike, race_smooth])
@pytest.mark.parametrize("size", SCALAR_SIZES, ids=str)
def test_scalar(race, scalar, size, run):
    model, y = dense(*size)
    run(race, f"{LABEL.format(*size)}, scalar", scalar(model), y, 1)
