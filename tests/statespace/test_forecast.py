"""Forecasts, the concentrated likelihood and labelled output."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import fastkf as fk

from . import models
from .dense import condition


@pytest.mark.kernel
@pytest.mark.parametrize("varying", [[], ["design"], models.MATRICES], ids=str)
@pytest.mark.parametrize("m", [2, 10])
def test_forecast_is_the_conditional_gaussian(varying, m):
    rng = np.random.default_rng(0)
    whole, mean, cov = models.random_model(rng, m, 2, 14, varying=varying)
    y = models.noise(rng, 10, 2)
    expected = condition(whole, np.vstack([y, np.full((4, 2), np.nan)]), mean, cov)
    past = whole.replace(**{name: getattr(whole, name)[:10] for name in varying})
    future = {name: getattr(whole, name)[10:] for name in varying} or None
    forecast = past.forecast(y, 4, level=0.8, future=future)
    assert_allclose(forecast.mean, expected.predicted_obs[10:], rtol=1e-10)
    assert_allclose(forecast.cov, expected.innovation_cov[10:], rtol=1e-10)
    assert_allclose(forecast.state_mean, expected.predicted_mean[10:], rtol=1e-10)
    assert_allclose(forecast.state_cov, expected.predicted_cov[10:], rtol=1e-9)
    std = np.sqrt(np.einsum("tii->ti", expected.innovation_cov[10:]))
    assert_allclose([forecast.lower, forecast.upper], norm.interval(0.8, forecast.mean, std))


def test_a_scenario_changes_a_constant_matrix_after_the_data_only():
    walk = models.local_level(1, 0)
    forecast = walk.forecast([3, 5], 3, future={"state_intercept": 10})
    assert_allclose(forecast.mean[:, 0], [5, 15, 25])
    assert_allclose(forecast.cov[:, 0, 0], [1, 2, 3])


def test_a_forecast_that_rests_on_a_diffuse_state_is_unbounded():
    ss = models.regression(np.array([[1.0, 0], [1, 0]]))
    with pytest.warns(fk.FastKFWarning, match="never identifies"):
        forecast = ss.forecast([1, 3], 2, future={"design": [[[1, 0]], [[1, 1]]]})
    assert_allclose(forecast.std[:, 0], [np.sqrt(1.5), np.inf])
    assert (forecast.lower[1, 0], forecast.upper[1, 0]) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (2, {}, "needs the future of the time-varying design"),
        (2, {"future": {"design": np.ones((3, 1, 1))}}, r"must be \(2, 1, 1\)"),
        (2, {"future": {"desing": 1}}, "keys are among"),
        (2, {"future": {"design": 1, "obs_cov": -1}}, "obs_cov is not a covariance in period 3"),
        (0, {}, "steps must be a positive"),
        (1.5, {}, "steps must be a positive"),
        (2, {"level": 95}, "level must lie"),
        (2, {"index": [1]}, "one label for each"),
    ],
)
def test_bad_forecast_requests(steps, options, message):
    with pytest.raises(fk.InputError, match=message):
        models.regression(np.ones((3, 1))).forecast([1, 2, 3], steps, **options)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 26, 2, name="t"),
        pd.Index(np.arange(1950, 1990, 5), name="year"),
        pd.Index(1990 + np.arange(8) / 4),
        pd.period_range("2019Q3", periods=8, freq="Q", name="quarter"),
        pd.period_range("2019-01", periods=8, freq="2M"),
        pd.period_range("2019-01", periods=24, freq="M")[::3],
        pd.date_range("2020-01-31", periods=8, freq="BME", name="date"),
        pd.DatetimeIndex(pd.date_range("2020-09-01", periods=8, freq="MS").to_list()),
        pd.Index(pd.date_range("2020-09-01", periods=8, freq="MS").date),
        pd.date_range("2021-03-22", periods=8, freq="D", tz="Europe/Paris"),
        pd.timedelta_range("0s", periods=8, freq="90s"),
    ],
)
def test_the_index_is_continued(index):
    bands = models.local_level().forecast(pd.Series(1.0, index[:5], name="flow"), 3).bands()
    assert bands.index.equals(index[5:])
    assert (bands.index.name, bands.index.dtype) == (index.name, index.dtype)
    assert bands["flow"].columns.tolist() == ["mean", "std", "lower", "upper"]


@pytest.mark.parametrize(
    "index", [[1, 2, 4], list("abc"), pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-09"])]
)
def test_an_uneven_index_is_not_guessed(index):
    y, ss = pd.Series([1.0, 2, 3], index), models.local_level()
    with pytest.raises(fk.InputError, match=r"not evenly spaced.*index="):
        ss.forecast(y, 2).bands()
    assert ss.forecast(y, 2, index=["x", "y"]).bands().index.tolist() == ["x", "y"]
    with pytest.raises(fk.InputError, match="one label for each of the 2 steps"):
        ss.forecast(y, 2, index="xy")


def test_dates_held_as_objects_must_be_in_order():
    y = pd.Series([1.0, 2, 3], pd.date_range("2020-01-01", periods=3).date[::-1])
    with pytest.raises(fk.InputError, match="not in increasing order"):
        models.local_level().loglike(y)


def test_labelled_output():
    rng = np.random.default_rng(0)
    ss = models.random_model(rng, 3, 2)[0].replace(state_names=["level", "slope", "cycle"])
    index = pd.period_range("2000", periods=6, freq="Y")
    result = ss.smooth(pd.DataFrame(models.noise(rng, 6, 2), index, ["gdp", "cpi"]))
    assert result.to_frame("smoothed_mean").loc["2003", "slope"] == result.smoothed_mean[3, 1]
    assert result.to_frame("obs_disturbance").columns.tolist() == ["gdp", "cpi"]
    assert_allclose(result.to_frame("smoothed_lag_cov").loc[index[2]], result.smoothed_lag_cov[2])
    assert result.to_frame("loglike_obs")["loglike"].sum() == pytest.approx(result.loglike)
    for kind in ("smoothed", "filtered", "predicted"):
        mean, cov = getattr(result, f"{kind}_mean"), getattr(result, f"{kind}_cov")
        expected = norm.ppf(0.95, mean[:, 2], np.sqrt(cov[:, 2, 2]))
        assert_allclose(result.bands(kind, level=0.9)["cycle", "upper"], expected)
    assert result.bands("smoothed_obs")["cpi"].index.equals(index)
    with pytest.raises(fk.InputError, match=r"Choose from.*smoothed_mean"):
        result.to_frame("smoothed")
    with pytest.raises(fk.InputError, match="no 'smoothed' bands"):
        ss.filter(np.zeros((2, 2))).bands("smoothed")


@pytest.mark.kernel
@pytest.mark.parametrize("diffuse", [0, 2])
def test_the_concentrated_scale_maximises_the_likelihood(diffuse):
    rng = np.random.default_rng(0)
    ss, y = models.random_model(rng, 3, 2)[0], 3 * models.noise(rng, 40, 2)

    def scaled(scale):
        known = fk.Initial.known(np.ones(3 - diffuse), scale * np.eye(3 - diffuse))
        return ss.replace(
            state_cov=scale * ss.state_cov,
            obs_cov=scale * ss.obs_cov,
            initial=fk.Initial.blocks(fk.Initial.diffuse(), known),
        )

    best = minimize_scalar(lambda x: -scaled(np.exp(x)).loglike(y), bracket=(0, 1), tol=1e-10)
    loglike, scale = scaled(1).loglike_concentrated(y)
    assert loglike == pytest.approx(-best.fun, rel=1e-12)
    assert scale == pytest.approx(np.exp(best.x), rel=1e-6)


def test_no_scale_without_a_prediction_error():
    with pytest.raises(fk.NumericalError, match="scale cannot be estimated"):
        models.local_level().loglike_concentrated([1.0])
