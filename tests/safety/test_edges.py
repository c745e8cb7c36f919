"""No periods, one period and no data, at sizes on both sides of every vector width."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import fastkf as fk
from fastkf.compat import filterpy, pykalman
from tests.statespace import models
from tests.statespace.dense import Joint, assert_matches, condition

pytestmark = [
    pytest.mark.kernel,
    pytest.mark.parametrize(
        ("m", "p"), [(1, 1), (3, 2), (5, 3), (7, 9), (9, 1), (17, 27), (73, 5)]
    ),
]


@pytest.fixture
def parts(m, p):
    return models.random_model(np.random.default_rng([m, p]), m, p)


def test_no_periods(parts, m, p):
    (model, mean, cov), y = parts, np.empty((0, p))
    result, gradient = model.smooth(y), model.gradient(y)
    assert (model.loglike(y), result.loglike, gradient.loglike) == (0, 0, 0)
    assert result.smoothed_cov.shape == result.smoothed_lag_cov.shape == (0, m, m)
    assert result.obs_disturbance_cov.shape == (0, p, p)
    assert not gradient.initial_cov.any()
    assert model.simulate_smoothed(y, rng=0).states.shape == (0, m)
    assert_allclose(model.forecast(y, 1).state_cov[0], cov, atol=1e-14)
    assert_allclose(fk.batch.forecast(model, [y] * 3, 1).state_mean[2, 0], mean, atol=1e-14)


def test_one_period(parts, m, p):
    model, mean, cov = parts
    y = np.arange(1.0, p + 1)[None]
    spread = model.design @ cov @ model.design.T + model.obs_cov
    error = y[0] - model.obs_intercept - model.design @ mean
    loglike = multivariate_normal.logpdf(error, cov=spread)
    pull = model.design.T @ np.linalg.solve(spread, error)

    assert_matches(model.smooth(y), condition(model, y, mean, cov))
    gradient = model.gradient(y)
    assert gradient.loglike == pytest.approx(loglike, rel=1e-10)
    assert_allclose(gradient.initial_mean, pull, rtol=1e-8)
    assert not gradient.transition.any()
    many = fk.batch.smooth(model, [y] * 3)
    assert_allclose(many.loglike, loglike, rtol=1e-10)
    online = fk.OnlineFilter(model)
    online.update(y[0])
    stepped = filterpy.KalmanFilter(m, p)
    stepped.x, stepped.P = mean, cov
    stepped.update(y[0] - model.obs_intercept, model.obs_cov, model.design)
    for found in many.smoothed_mean[2, 0], online.mean, stepped.x:
        assert_allclose(found, mean + cov @ pull, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*whereas pykalman")
@pytest.mark.parametrize("n", [1, 3])
def test_nothing_observed(parts, m, p, n):
    model, mean, cov = parts
    y, prior = np.full((n, p), np.nan), Joint(model, n + 1, mean, cov, np.asarray)
    last_cov = prior.times_cov(prior.states[n - 1]) @ prior.states[n - 1].T

    result, gradient = model.smooth(y), model.gradient(y)
    many = fk.batch.smooth(model, [y] * 3)
    assert (result.loglike, result.nobs, gradient.loglike, *many.loglike) == (0,) * 6
    assert not any(getattr(gradient, name).any() for name in models.MATRICES)
    assert not result.state_disturbance.any()
    adapter = pykalman.KalmanFilter(
        *(model.transition, model.design, model.selection @ model.state_cov @ model.selection.T),
        *(model.obs_cov, model.state_intercept, model.obs_intercept, mean, cov),
    )
    for means, covs in [
        (result.smoothed_mean, result.smoothed_cov),
        (many.smoothed_mean[2], many.smoothed_cov[2]),
        adapter.smooth(y),
    ]:
        assert_allclose(means, prior.state_mean[:n], atol=1e-12)
        assert_allclose(covs[-1], last_cov, atol=1e-12)
    assert_allclose(model.forecast(y, 1).mean[0], prior.obs_mean[n], atol=1e-12)
    assert np.isfinite(model.simulate_smoothed(y, rng=0).observations).all()


@pytest.mark.parametrize("n", [0, 2])
def test_nothing_observed_from_a_diffuse_start(parts, m, p, n):
    model, y = parts[0].replace(initial=fk.Initial.diffuse()), np.full((n, p), np.nan)
    with pytest.warns(fk.FastKFWarning, match="identif"):
        result = model.smooth(y)
    with pytest.warns(fk.FastKFWarning, match="identif"):
        gradient = model.gradient(y)
    with pytest.warns(fk.FastKFWarning, match="identif"):
        many = fk.batch.smooth(model, [y] * 3)
    assert (result.loglike, gradient.loglike, *many.loglike) == (0,) * 5
    assert np.isposinf(result.bands().xs("std", axis=1, level=1)).all(axis=None)
