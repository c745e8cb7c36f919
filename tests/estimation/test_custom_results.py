"""What a fit gives besides its estimates: scores, intervals, forecasts, and a start for another."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf import Initial, Parameter
from fastkf.statespace import _scores
from tests.estimation.custom_models import (
    VARIANCES,
    arma,
    arma_params,
    independent,
    local_level,
    simulate,
)
from tests.estimation.test_parameters import PARAMS, everything
from tests.finite_differences import directional_derivative
from tests.statespace import models

NILE = fk.datasets.nile()


@pytest.fixture(scope="module")
def nile():
    return fk.CustomModel(NILE, local_level, VARIANCES).fit()


def test_scores_of_correlated_errors_are_exact():
    y = np.random.default_rng(0).normal(size=(20, 2))
    cov = np.array([[2, 0.5], [0.5, 1]])
    params = {"mean": Parameter.free([0.25, -0.5]), "cov": Parameter.covariance(cov)}
    scores = fk.CustomModel(y, independent, params).scores()
    u = np.linalg.solve(cov, (y - [0.25, -0.5]).T).T
    of_cov = (u[:, :, None] * u[:, None, :] - np.linalg.inv(cov)) * [[0.5, 1], [1, 0.5]]
    assert_allclose(scores, np.c_[u, of_cov[:, [0, 1, 1], [0, 0, 1]]], rtol=0, atol=1e-11)


def test_scores_through_a_diffuse_start_are_exact():
    """After two gaps the first term is -log |ar²|, and the rest are an autoregression's."""

    def build(ar, var):
        return {"transition": ar, "design": 1, "state_cov": var, "obs_cov": 0}

    y = np.random.default_rng(1).normal(size=12)
    params = {"ar": Parameter.free(0.5), "var": Parameter.positive(2)}
    scores = fk.CustomModel(np.r_[np.nan, np.nan, y], build, params).scores()
    errors = y[1:] - 0.5 * y[:-1]
    rest = np.c_[errors * y[:-1] / 2, (errors**2 / 2 - 1) / 4]
    assert_allclose(scores, np.r_[[[0, 0], [0, 0], [-4, 0]], rest], rtol=0, atol=1e-11)


def test_the_exact_scores_agree_with_the_differences_that_stand_in_for_them(monkeypatch):
    model = fk.CustomModel(models.noise(np.random.default_rng(1), 40, 2), everything, PARAMS)
    exact = model.scores()
    monkeypatch.setattr(_scores, "_tangent", lambda *_: None)
    differenced = model.scores()
    assert (abs(exact - differenced).max() < 1e-6 * abs(exact).max()).all()
    assert (exact != differenced).any().all()


def test_a_pickled_fit_can_still_find_its_scores():
    fit = fk.CustomModel(NILE, lambda level, noise: local_level(level, noise), VARIANCES).fit()
    assert pickle.loads(pickle.dumps(fit)).covariance("opg").equals(fit.covariance("opg"))


def test_a_variances_interval_is_that_of_its_square_root(nile):
    params = dict.fromkeys(VARIANCES, Parameter.free(50))
    roots = fk.CustomModel(NILE, lambda level, noise: local_level(level**2, noise**2), params).fit()
    assert_allclose(nile.conf_int(), roots.conf_int() ** 2, rtol=1e-3)
    assert nile.conf_int(level=0.999).loc["level", "lower"] == 0
    assert (
        nile.tidy()[["lower", "upper"]].to_numpy().tolist() == nile.conf_int().to_numpy().tolist()
    )


def test_other_intervals_are_symmetric_until_they_reach_a_bound():
    y = simulate(arma, 40, 3, mean=0, ar=[0.97], ma=[0], var=1)
    params = arma_params(1, 0) | {"var": Parameter.bounded(1, 0.9, 1.5)}
    fit = fk.CustomModel(y, arma, params).fit()
    half, ends = 3.2905267315 * fit.std_errors, fit.conf_int(level=0.999)
    assert_allclose(ends.loc["mean"], fit.params["mean"] + half["mean"] * np.array([-1, 1]))
    assert_allclose(ends.loc["ar[0]"], [fit.params["ar[0]"] - half["ar[0]"], 1], rtol=1e-6)
    assert ends.loc["var"].tolist() == [0.9, 1.5]


def test_the_ranges_of_an_autoregression():
    assert Parameter.stationary([0, 0])._constraint.ranges(2) == [(-2, 2), (-1, 1)]
    assert Parameter.stationary([0, 0, 0])._constraint.ranges(3) == [(-3, 3), (-3, 1), (-1, 1)]


@pytest.mark.slow
def test_intervals_for_variances_cover(nile):
    def covers(rng):
        y = nile.state_space.simulate(200, rng=rng).observations
        ends = fk.CustomModel(y, local_level, VARIANCES).fit().conf_int()
        return (ends["lower"] <= nile.params) & (nile.params <= ends["upper"])

    assert (abs(np.mean(fk.repeat(covers, 1000, rng=0), axis=0) - 0.95) < 0.035).all()


def test_a_forecast_continues_the_labels(nile):
    """A local level's forecast is flat, and its variance grows by the level's each year."""
    bands = nile.forecast(3, level=0.9).bands()["flow"]
    assert bands.index.tolist() == [1971, 1972, 1973]
    assert_allclose(bands["mean"], 798.4, atol=0.05)  # Durbin and Koopman, section 2.8
    assert_allclose(np.diff(bands["std"] ** 2), nile.params["level"])
    assert_allclose(bands["upper"] - bands["mean"], 1.644854 * bands["std"], rtol=1e-6)


def test_a_forecast_with_regressors_needs_their_future():
    x = np.arange(1.0, 11)[:, None]
    params = {"b": Parameter.free(), "cov": Parameter.covariance([[1]])}
    fit = fk.CustomModel(2 * x + np.sin(x), lambda b, cov: independent(b * x, cov), params).fit()
    with pytest.raises(fk.InputError, match="future of the time-varying obs_intercept"):
        fit.forecast(1)
    assert fit.forecast(1, future={"obs_intercept": [5]}, index=["next"]).mean.item() == 5


def test_a_start_chooses_the_local_maximum():
    t = np.arange(30)
    y = 3 * np.sin(0.5 * t) + np.random.default_rng(3).normal(size=30)
    params = {"frequency": Parameter.bounded(0.95, 0.1, 1), "cov": Parameter.covariance([[1]])}
    model = fk.CustomModel(
        y, lambda frequency, cov: independent(3 * np.sin(frequency * t)[:, None], cov), params
    )
    assert model.fit(start={"frequency": 0.52}).loglike > model.fit().loglike + 10


@pytest.mark.parametrize("form", ["values", "params"])
def test_an_earlier_fit_is_a_start(form):
    y = np.random.default_rng(0).normal(size=(30, 2)) @ [[1, 2], [0, 1]]
    params = {"mean": Parameter.fixed([0, 0]), "cov": Parameter.covariance(np.eye(2))}
    model = fk.CustomModel(y, independent, params)
    again = model.fit(start=getattr(model.fit(), form))
    assert again.searches["iterations"].item() == 1
    assert_allclose(again.values["cov"], y.T @ y / 30, rtol=1e-7)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"sigma": 1}, "named 'sigma'"),
        ([1, 1], "must map"),
        ({"level": -1}, "at least 0"),
        ({"level": 0, "noise": 0}, "cannot start at"),
        ({"first": 1}, "first, which is fixed"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    def build(level, noise, first):
        return local_level(level, noise) | {"initial": Initial.known(first, 1e4)}

    with pytest.raises(fk.InputError, match=message):
        fk.CustomModel(NILE, build, VARIANCES | {"first": Parameter.fixed(1e3)}).fit(start=start)


def test_a_gradient_uses_the_values_given_for_fixed_parameters():
    held = fk.CustomModel(NILE, local_level, VARIANCES | {"level": Parameter.fixed(1)})
    exact = models.local_level(900, 2e4).gradient(NILE).obs_cov.item()
    assert held.gradient({"level": 900, "noise": 2e4}).item() == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: {"design": [[1, 1], [1, 1 + x], [0, 1]]},
        lambda x: {
            "selection": [[1, 0], [x, 1]],
            "initial": Initial.known([0, 0], 1e10 * np.eye(2)),
        },
    ],
    ids=["loadings collinear under a diffuse start", "a selection at the identity"],
)
def test_scores_at_special_points(change):
    base = {"transition": np.eye(2), "design": np.eye(3, 2), "state_cov": np.eye(2)}
    y = np.random.default_rng(0).normal(size=(20, 3)).cumsum(axis=0)
    model = fk.CustomModel(
        y, lambda x: base | {"obs_cov": np.eye(3)} | change(x), {"x": Parameter.free()}
    )
    expected = directional_derivative(lambda x: model.state_space({"x": x}).loglike_obs(y))
    assert_allclose(model.scores()["x"], expected, atol=1e-5)
