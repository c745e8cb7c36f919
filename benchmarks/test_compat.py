"""One changed line, beside the library that it replaces. The data are simulated."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import fastkf as fk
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


@pytest.mark.parametrize("steps", ["steady state", "correlated", "functions"])
def test_filterpys_other_steps(race, steps):
    kalman = pytest.importorskip("filterpy.kalman")
    transition, noise, design, y = tracking(2, 1000)

    def call(module):
        kf = module.KalmanFilter(4, 2)
        kf.x, kf.F, kf.Q, kf.H, kf.K = (
            np.zeros(4),
            transition,
            noise,
            design,
            0.3 * transition @ design.T,
        )
        kf.M = 0.01 * design.T
        for z in y:
            if steps == "steady state":
                kf.predict_steadystate()
                kf.update_steadystate(z)
            elif steps == "correlated":
                kf.predict()
                kf.update_correlated(z)
            else:
                state = module.predict(kf.x, kf.P, transition, noise)
                kf.x, kf.P = module.update(*state, z, kf.R, design)
        return kf.x

    assert_allclose(call(our_filterpy), call(kalman), atol=1e-9)
    race(
        f"filterpy {steps}, 4 × 2 × 1000",
        lambda: call(our_filterpy),
        {"filterpy": lambda: call(kalman)},
        target=1,
    )


def test_short_tracks(race):
    """As SORT follows boxes: whole numbers in F and H, and a new filter for each track."""
    kalman = pytest.importorskip("filterpy.kalman")
    transition, design = np.eye(7, dtype=int) + np.eye(7, k=4, dtype=int), np.eye(4, 7, dtype=int)
    tracks = np.random.default_rng(0).normal(size=(100, 10, 4, 1)).cumsum(axis=1)

    def call(module):
        for boxes in tracks:
            kf = module.KalmanFilter(dim_x=7, dim_z=4)
            kf.F, kf.H, kf.x[:4] = transition, design, boxes[0]
            kf.P[4:, 4:] *= 1000
            kf.Q[4:, 4:] *= 0.01
            for box in boxes:
                kf.predict()
                kf.update(box)
        return kf.x

    assert_allclose(call(our_filterpy), call(kalman), atol=1e-9)
    race(
        "filterpy, 100 tracks of 7 × 4 × 10",
        lambda: call(our_filterpy),
        {"filterpy": lambda: call(kalman)},
    )


@pytest.mark.filterwarnings("ignore:EM's process noise")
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


@pytest.mark.parametrize(
    "name", ["Kalman.update", "Kalman.stationary_values", "solve_discrete_lyapunov"]
)
def test_quantecon(race, name):
    quantecon = pytest.importorskip("quantecon")
    transition, noise, design, y = tracking(2, 100)
    system = quantecon.LinearStateSpace(0.9 * transition, noise, design, np.eye(2))

    def call(module):
        if name == "solve_discrete_lyapunov":
            return module.solve_discrete_lyapunov(system.A, noise)
        kalman = module.Kalman(system)
        if name == "Kalman.stationary_values":
            return kalman.stationary_values()[0]
        for row in y:
            kalman.update(row)
        return kalman.x_hat

    assert_allclose(call(our_quantecon), call(quantecon), atol=1e-9)
    label = f"quantecon {name}, " + ("4 × 2 × 100" if name == "Kalman.update" else "4 states")
    race(label, lambda: call(our_quantecon), {"quantecon": lambda: call(quantecon)}, target=1)


def test_uneven_steps(race):
    kalman = pytest.importorskip("filterpy.kalman")
    transition, noise, design, y = tracking(2, 1000)
    gaps = np.random.default_rng(0).uniform(0.5, 2, len(y))
    steps = [(np.kron(np.eye(2), [[1, dt], [0, 1]]), dt * noise) for dt in gaps]
    start = fk.Initial.known(np.zeros(4), np.eye(4))
    model = fk.StateSpace(
        transition=transition, design=design, state_cov=noise, obs_cov=np.eye(2), initial=start
    )

    def ours():
        online = fk.OnlineFilter(model)
        for z, (F, Q) in zip(y, steps, strict=True):
            online.update(z)
            online.predict(transition=F, state_cov=Q)
        return online.mean

    def theirs():
        kf = kalman.KalmanFilter(4, 2)
        kf.x, kf.H = np.zeros(4), design
        for z, (F, Q) in zip(y, steps, strict=True):
            kf.update(z)
            kf.predict(F=F, Q=Q)
        return kf.x

    assert_allclose(ours(), theirs(), atol=1e-9)
    race("online with uneven steps, 4 × 2 × 1000", ours, {"filterpy": theirs})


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
