"""The engine beside statsmodels' conventional and univariate filters, on simulated data.

Every case first checks that the two sides agree. statsmodels keeps its data bound between
calls, and its smoother is asked only for the outputs that ours computes.
"""

import tracemalloc

import numpy as np
import pytest
from scipy.linalg import block_diag
from statsmodels.tsa.statespace import kalman_smoother

import fastkf as fk
from tests.statespace import models

pytestmark = pytest.mark.filterwarnings("ignore:The univariate filtering approach")

STATES_ONLY = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV

# states, series, periods, target for loglike, target for smooth
SIZES = [
    (1, 1, 1000, 15, 20),
    (2, 1, 1000, 15, 20),
    (3, 2, 1000, 15, 20),
    (4, 2, 1000, 15, 20),
    (5, 1, 50, 10, 15),
    (6, 4, 50, 10, 15),
    (8, 1, 50, 10, 15),
    (8, 4, 50, 10, 15),
    (9, 2, 200, None, None),
    (13, 1, 500, 6, 6),
    (13, 4, 500, 6, 6),
    (17, 4, 200, None, None),
    (26, 9, 57, 2.5, 3),
    (37, 12, 100, None, None),
    (50, 20, 100, 1.5, 3),
    (71, 20, 50, None, None),
    (100, 20, 50, None, None),
    (200, 1, 30, 1, 1),
    (200, 20, 30, 1, 1),
    (5, 200, 50, 1, 1),
    (200, 200, 10, 1, 1),
]


def peers(model, y, diffuse=False):
    smoothers = {}
    for name in ("conventional", "univariate"):
        peer = kalman_smoother.KalmanSmoother(
            model.n_series, model.n_states, model.state_cov.shape[-1]
        )
        peer.bind(np.ascontiguousarray(y))
        for matrix in models.MATRICES:
            value = getattr(model, matrix)
            peer[matrix] = np.moveaxis(value, 0, -1).copy() if value.ndim == 3 else value.copy()
        if diffuse:
            peer.initialize_diffuse()
        else:
            peer.initialize_known(np.zeros(model.n_states), np.eye(model.n_states))
        peer.filter_univariate = name == "univariate"
        smoothers[name] = peer
    return smoothers


def sample(matrices, n, gaps=0.1):
    m = len(matrices["transition"])
    model = fk.StateSpace(**matrices, initial=fk.Initial.known(np.zeros(m), np.eye(m)))
    rng = np.random.default_rng(1)
    return model, models.with_gaps(rng, model.simulate(n, rng=rng).observations, gaps)


def dense(m, p, n, gaps=0.1, diagonal=False):
    matrices = models.random_matrices(np.random.default_rng(m), m, p, diagonal=diagonal)
    matrices["obs_cov"] += np.eye(p)
    return sample(matrices | {"selection": None}, n, gaps)


def race_loglike(race, label, model, y, target, diffuse=False):
    others = peers(model, y, diffuse)
    assert model.loglike(y) == pytest.approx(others["conventional"].loglike(), rel=1e-8)
    calls = {name: peer.loglike for name, peer in others.items()}
    race(f"loglike, {label}", lambda: model.loglike(y), calls, target=target)


def race_smooth(race, label, model, y, target, diffuse=False):
    others = peers(model, y, diffuse)
    expected = others["conventional"].smooth().smoothed_state.T
    np.testing.assert_allclose(model.smooth(y).smoothed_mean, expected, rtol=1e-7, atol=1e-7)
    calls = {
        name: lambda peer=peer: peer.smooth(smoother_output=STATES_ONLY)
        for name, peer in others.items()
    }
    race(f"smooth, {label}", lambda: model.smooth(y), calls, target=target)


@pytest.mark.parametrize("size", SIZES, ids=lambda size: "{}x{}".format(*size))
def test_loglike(race, size):
    race_loglike(race, "{} × {} × {}".format(*size), *dense(*size[:3]), size[3])


@pytest.mark.parametrize("size", SIZES, ids=lambda size: "{}x{}".format(*size))
def test_smooth(race, size):
    race_smooth(race, "{} × {} × {}".format(*size), *dense(*size[:3]), size[4])


@pytest.mark.parametrize("size", [(6, 4, 50), (26, 9, 57), (5, 200, 50)], ids=str)
def test_diagonal_errors(race, size):
    label = "{} × {} × {}, diagonal `obs_cov`".format(*size)
    targets = next(row[3:] for row in SIZES if row[:3] == size)
    race_loglike(race, label, *dense(*size, diagonal=True), targets[0])


@pytest.mark.parametrize("size", [(4, 2, 1000), (26, 9, 57)], ids=str)
def test_every_smoother_output(race, size):
    model, y = dense(*size)

    def ours():
        result = model.smooth(y)
        names = ["state_disturbance", "obs_disturbance", "innovation", "smoothed_lag"]
        return [getattr(result, name) for name in [*names[:2], *(f"{n}_cov" for n in names)]]

    others = peers(model, y)
    expected = others["conventional"].smooth().smoothed_state_disturbance.T
    np.testing.assert_allclose(ours()[0], expected, atol=1e-8)
    calls = {name: peer.smooth for name, peer in others.items()}
    race("smooth, {} × {} × {}, every output".format(*size), ours, calls)


def airline():
    """SARIMA(0, 1, 1)(0, 1, 1, 12), with the differencing held in the state."""
    moving_average = models.arma([], np.convolve([1, -0.4], np.r_[1, np.zeros(11), -0.6])[1:])
    transition = block_diag(np.eye(13, k=-1), moving_average["transition"])
    transition[0, [0, 12, 13]] = transition[1, [12, 13]] = 1
    transition[1, 0] = 0
    return moving_average | {
        "transition": transition,
        "design": transition[:1],
        "selection": np.vstack([np.zeros((13, 1)), moving_average["selection"]]),
    }


STRUCTURED = {
    "seasonal, 13 states": models.seasonal(12),
    "seasonal, 27 states": models.seasonal(26),
    "companion, 13 states": models.arma(0.4 * (-0.7) ** np.arange(13), [0.3]),
    "companion, 27 states": models.arma(0.4 * (-0.7) ** np.arange(27), [0.3]),
    "airline, 27 states": airline(),
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_structured(race, name):
    race_loglike(race, name, *sample(STRUCTURED[name], 500), 15)


@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 1), (4, 2), (8, 1)])
def test_steady_state(race, m, p):
    race_loglike(race, f"{m} × {p} × 1000, no gaps", *dense(m, p, 1000, gaps=0), 30)


def test_diffuse_seasonal(race):
    model, y = sample(models.seasonal(12), 500)
    model = model.replace(initial=fk.Initial.diffuse())
    race_loglike(race, "seasonal, 13 states, diffuse", model, y, 15, diffuse=True)


@pytest.mark.parametrize("run", [race_loglike, race_smooth])
def test_diffuse_regression(race, run):
    rng = np.random.default_rng(0)
    model = models.regression(rng.normal(size=(1000, 4)))
    run(race, "4 diffuse coefficients", model, models.noise(rng, 1000, 1, 0.1), None, diffuse=True)


def test_ten_million_periods(race):
    """The peer here is the same call on a hundredth of the data, a hundred times."""
    model, y = dense(2, 1, 100_000)
    long = np.tile(y, (100, 1))
    tracemalloc.start()
    model.loglike(long)
    assert tracemalloc.get_traced_memory()[1] < 10_000
    tracemalloc.stop()
    pieces = {"ours on 100 × 100,000": lambda: [model.loglike(y) for _ in range(100)]}
    race("loglike, 2 × 1 × 10,000,000", lambda: model.loglike(long), pieces)
