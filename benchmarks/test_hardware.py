"""What the vector instructions give, and how near the kernels come to the processor's limit."""

import sys
from importlib.util import module_from_spec, spec_from_file_location

import numpy as np
import pytest

from fastkf import _kernels

from .test_statespace import dense

SIZES = [(2, 1, 1000), (8, 4, 500), (13, 4, 500), (26, 9, 57), (50, 20, 100), (200, 20, 30)]


@pytest.fixture(scope="module")
def baseline():
    name, chosen = _kernels.kalman.__name__, _kernels.kalman
    spec = spec_from_file_location(name, _kernels._binary("baseline", "kalman"))
    del sys.modules[name]
    try:
        module = module_from_spec(spec)
        spec.loader.exec_module(module)
    finally:
        sys.modules[name] = chosen
    return module


@pytest.mark.skipif(_kernels.build == "baseline", reason="there is no other build")
@pytest.mark.parametrize("size", SIZES[:5], ids=str)
def test_builds(race, baseline, size):
    model, y = dense(*size)
    x = model._matrices

    def call_on(kernel):
        matrices = x.transition, x.design, x.noise, x.obs_cov, x.state_intercept, x.obs_intercept
        system = kernel.System(*matrices, *model._start[:3])

        def call():
            run = kernel.Run(system, y)
            run.likelihood()
            return run.loglike

        return call

    ours, plain = call_on(_kernels.kalman), call_on(baseline)
    assert baseline.Run is not _kernels.kalman.Run
    assert ours() == pytest.approx(plain(), rel=1e-11)
    race("loglike, {} × {} × {}, by build".format(*size), ours, {"the baseline build": plain})


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_share_of_peak(race, size):
    """T P T' takes 3 m³ operations with symmetry, and an observation 3 m²."""
    (m, _, n), (model, y) = size, dense(*size)
    operations = 3 * m**3 * n + 3 * m**2 * np.count_nonzero(y == y)
    square, out = np.ones((768, 768)), np.empty((768, 768))
    peak = {"as many operations at dgemm's rate": lambda: np.matmul(square, square, out=out)}
    label = "loglike, {} × {} × {}, of the peak".format(*size)
    race(label, lambda: model.loglike(y), peak, share=operations / (2 * 768**3))
