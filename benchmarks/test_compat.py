"""One changed line, beside the library that it replaces. The data are simulated."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from fastkf.compat import filterpy as our_filterpy
from fastkf.compat import pykalman as our_pykalman
from fastkf.compat import quantecon as our_quantecon
from fastkf.compat import scipy as our_scipy
from fastkf.compat import simdkalman as our_simdkalman
from tests.regulator.exact import random_problem


def tracking(axes, n):
    """Position and speed on each axis: the transition, its noise, the design, and data."""
    transition = np.kron(np.eye(axes), [[1.0, 1], [0, 1]])
    data = np.random.default_rng(0).normal(size=(n, axes)).cumsum(axis=0)
    return transition, 0.1 * np.eye(2 * axes), np.kron(np.eye(axes), [[1.0, 0]]), data


@pytest.mark.parametrize("method", ["filter", "smooth", "em"])
@pytest.mark.parametrize(("axes", "n"), [(1, 100), (2, 200)])
def test_pykalman(race, method, axes, n):
    pykalman = pytest.importorskip("pykalman")
    transition, noise, design, y = tracking(axes, n)

    def call(module):
        found = getattr(module.KalmanFilter(transition, design, noise), method)(y)
        return found.transition_covariance if method == "em" else found[0]

    assert_allclose(call(our_pykalman), call(pykalman), atol=1e-8)
    label = f"pykalman {method}, {2 * axes} × {axes} × {n}"
    race(label, lambda: call(our_pykalman), {"pykalman": lambda: call(pykalman)}, target=100)


@pytest.mark.parametrize(
    ("method", "target"), [("steps", 5), ("batch_filter", 50), ("rts_smoother", 50)]
)
@pytest.mark.parametrize("axes", [1, 2])
def test_filterpy(race, method, target, axes):
    kalman = pytest.importorskip("filterpy.kalman")
    transition, noise, design, y = tracking(axes, 1000)

    def build(module):
        kf = module.KalmanFilter(2 * axes, axes)
        kf.x, kf.F, kf.Q, kf.H = np.zeros(2 * axes), transition, noise, design
        return kf

    filtered = build(kalman).batch_filter(y)[:2]

    def call(module):
        kf = build(module)
        if method == "batch_filter":
            return kf.batch_filter(y)[0]
        if method == "rts_smoother":
            return kf.rts_smoother(*filtered)[0]
        for z in y:
            kf.predict()
            kf.update(z)
        return kf.x

    assert_allclose(call(our_filterpy), call(kalman), atol=1e-9)
    label = f"filterpy {method}, {2 * axes} × {axes} × 1000"
    race(label, lambda: call(our_filterpy), {"filterpy": lambda: call(kalman)}, target=target)


@pytest.mark.parametrize("method", ["smooth", "predict", "em"])
def test_simdkalman(race, method):
    simdkalman = pytest.importorskip("simdkalman")
    transition, noise, design, _ = tracking(1, 1)
    rng = np.random.default_rng(0)
    y = np.where(rng.random((1000, 200)) < 0.1, np.nan, rng.normal(size=(1000, 200)).cumsum(axis=1))

    def call(module):
        kf = module.KalmanFilter(transition, noise, design, 1.0)
        if method == "em":
            return kf.em(y, n_iter=1).observation_noise
        return (kf.smooth(y) if method == "smooth" else kf.predict(y, 12)).observations.cov

    assert_allclose(call(our_simdkalman), call(simdkalman), rtol=1e-8)
    peers = {"simdkalman": lambda: call(simdkalman)}
    race(
        f"simdkalman {method}, 1,000 series of 200", lambda: call(our_simdkalman), peers, target=15
    )


SOLVERS = {
    "solve_discrete_are": lambda x, a, b, q, r: x.solve_discrete_are(a, b, q, r),
    "solve_discrete_lyapunov": lambda x, a, b, q, r: x.solve_discrete_lyapunov(a, q),
    "LQ": lambda x, a, b, q, r: x.LQ(r, q, a, b, beta=0.95).stationary_values()[0],
}


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers(race, name):
    problem = random_problem(np.random.default_rng(0), 8, 2, radius=0.9)[:4]
    ours, theirs = our_scipy, scipy.linalg
    if name == "LQ":
        ours, theirs = our_quantecon, pytest.importorskip("quantecon")
    call = SOLVERS[name]
    assert_allclose(call(ours, *problem), call(theirs, *problem), atol=1e-9)
    peer = theirs.__name__.split(".")[0]
    race(
        f"{peer} {name}, 8 states",
        lambda: call(ours, *problem),
        {peer: lambda: call(theirs, *problem)},
    )
