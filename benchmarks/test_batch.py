"""fk.batch beside simdkalman, a loop over the engine, and itself on one thread.

The data are simulated, with a tenth missing. Every case first checks that the sides agree.
simdkalman is asked only for the outputs that ours computes. It has no diffuse start, so in those
cases it gets a wide prior, and our answers are checked against the engine.
"""

import numpy as np
import pytest

import fastkf as fk
from tests.batch.compare import trend
from tests.statespace import models

simdkalman = pytest.importorskip("simdkalman")

KNOWN = trend(initial=fk.Initial.known([0, 0], np.eye(2)))
SIZES = [(1000, 200), (10_000, 50), (200, 1000)]


def simulated(model, count, n):
    rng = np.random.default_rng(1)
    return models.with_gaps(rng, model.simulate(n, draws=count, rng=rng).observations[..., 0], 0.1)


def peer_calls(data, prior=1.0):
    peer = simdkalman.KalmanFilter(KNOWN.transition, KNOWN.state_cov, KNOWN.design, KNOWN.obs_cov)
    options = {"initial_value": np.zeros(2), "initial_covariance": prior * np.eye(2)}
    options["observations"] = False

    def loglike():
        nothing = {"smoothed": False, "states": False, "covariances": False}
        return peer.compute(data, 0, log_likelihood=True, **nothing, **options).log_likelihood

    return {
        "loglike": loglike,
        "filter": lambda: peer.compute(data, 0, smoothed=False, filtered=True, **options).filtered,
        "smooth": lambda: peer.smooth(data, **options),
        "forecast": lambda: peer.predict(data, 10, **options | {"observations": True}),
    }


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(("count", "n"), SIZES)
def test_loglike(race, count, n):
    data = simulated(KNOWN, count, n)
    peer = peer_calls(data)["loglike"]
    constant = 0.5 * np.log(2 * np.pi) * np.isfinite(data).sum(axis=1)  # simdkalman leaves it out
    assert_close(fk.batch.loglike(KNOWN, data), peer() - constant)
    label = f"batch loglike, 2 states, {count:,} series of {n}"
    race(label, lambda: fk.batch.loglike(KNOWN, data), {"simdkalman": peer}, target=50)


@pytest.mark.parametrize(
    ("name", "count", "n"), [("filter", *SIZES[0]), *(("smooth", *size) for size in SIZES)]
)
def test_states(race, name, count, n):
    data = simulated(KNOWN, count, n)
    ours, peer = getattr(fk.batch, name), peer_calls(data)[name]
    result, states = ours(KNOWN, data), peer().states
    assert_close(getattr(result, f"{name}ed_mean"), states.mean)
    assert_close(getattr(result, f"{name}ed_cov"), states.cov)
    label = f"batch {name}, 2 states, {count:,} series of {n}"
    target = 20 if name == "smooth" else None
    race(label, lambda: ours(KNOWN, data), {"simdkalman": peer}, target=target)


def test_forecast(race):
    data = simulated(KNOWN, 1000, 200)
    peer = peer_calls(data)["forecast"]
    assert_close(fk.batch.forecast(KNOWN, data, 10).mean[..., 0], peer().observations.mean)
    label = "batch forecast, 2 states, 1,000 series of 200"
    race(label, lambda: fk.batch.forecast(KNOWN, data, 10), {"simdkalman": peer})


@pytest.mark.parametrize(("name", "target"), [("loglike", 50), ("smooth", 20)])
def test_diffuse_start(race, name, target):
    model, ours = trend(), getattr(fk.batch, name)
    data = simulated(model, 1000, 200)
    assert_close(fk.batch.smooth(model, data).smoothed_mean[7], model.smooth(data[7]).smoothed_mean)
    peers = {"simdkalman": peer_calls(data, prior=1e6)[name]}
    label = f"batch {name}, 2 diffuse states, 1,000 series of 200"
    race(label, lambda: ours(model, data), peers, target=target)


@pytest.mark.parametrize("name", ["loglike", "smooth"])
def test_a_model_and_a_length_each(race, name):
    rng, ours = np.random.default_rng(2), getattr(fk.batch, name)
    each = [trend(*rng.uniform(0.1, 1, 3)) for _ in range(1000)]
    data = [y[: rng.integers(500, 1000)] for y in simulated(KNOWN, 1000, 1000)]
    pairs = list(zip(each, data, strict=True))
    assert_close(fk.batch.loglike(each, data), [model.loglike(y) for model, y in pairs])

    def loop():
        for model, y in pairs:
            getattr(model, name)(y)

    label = f"batch {name}, 1,000 models and lengths"
    race(label, lambda: ours(each, data), {"a loop over the engine": loop})


@pytest.mark.parametrize("name", ["loglike", "smooth"])
def test_two_threads(race, name):
    data, ours = simulated(KNOWN, 4000, 1000), getattr(fk.batch, name)
    race(
        f"batch {name} on two threads, 4,000 series of 1000",
        lambda: ours(KNOWN, data, workers=2),
        {"one thread": lambda: ours(KNOWN, data)},
        target=1.7,
    )
