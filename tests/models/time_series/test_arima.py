"""ARIMA fits against the dense Gaussian."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import fastkf as fk

from . import cases, dense
from .cases import NO_SEASONS, quietly

pytestmark = pytest.mark.kernel

N, STEPS = 81, 6
EXOG = np.random.default_rng(5).normal(3, 2, (N + STEPS, 3))
MODELS = {
    "white noise": ((0, 0, 0), NO_SEASONS, [], {}),
    "random walk with drift": ((0, 1, 0), NO_SEASONS, [], {"drift": True}),
    "AR(1), no mean": ((1, 0, 0), NO_SEASONS, [0.7], {"mean": False}),
    "ARMA(2,1)": ((2, 0, 1), NO_SEASONS, [1.1, -0.6, 0.4], {}),
    "MA(3)": ((0, 1, 3), NO_SEASONS, [0.5, 0.3, 0.4], {}),
    "AR(5)": ((5, 0, 0), NO_SEASONS, [0.4, 0, 0.2, -0.2, 0.3], {}),
    "two differences": ((1, 2, 0), NO_SEASONS, [0.5], {}),
    "airline": ((0, 1, 1), (0, 1, 1, 4), [-0.3, -0.4], {}),
    "every part": ((1, 0, 1), (1, 1, 1, 5), [0.6, 0.3, 0.5, 0.4], {"drift": True}),
    "two seasonal lags": ((0, 0, 1), (2, 0, 0, 3), [0.5, 0.5, -0.4], {}),
}


def prepare(name, gaps, regressors):
    order, seasonal, lags, options = MODELS[name]
    exog = EXOG[:, :regressors]
    y = cases.with_gaps(cases.arima(N, order, seasonal, lags) + 10 + exog[:N].sum(axis=1), gaps)
    y -= 10 * (options.get("mean") is False)
    given = exog[:N] if regressors else None
    fit = fk.ARIMAModel(y, order, seasonal=seasonal, exog=given, **options).fit()
    fixed = {"mean": np.ones(N + STEPS), "drift": np.arange(N + STEPS)}
    columns = np.column_stack([*(fixed[own] for own in fixed if own in fit.params), exog])

    def moments(values, n=N):
        start, cov = dense.arima(n, order, seasonal, values[: len(lags)], values[-1])
        return columns[:n] @ values[len(lags) : -1], start, cov

    return y, fit, exog[N:] if regressors else None, moments


@pytest.mark.parametrize(
    ("gaps", "regressors"),
    [("complete", 0), ("complete", 3), ("scattered", 1), ("ends", 0), ("start", 2), ("half", 0)],
)
@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_the_maximum_of_the_dense_likelihood(name, gaps, regressors):
    y, fit, future, moments = quietly(prepare, name, gaps, regressors)

    def loglike(values):
        mean, start, cov = moments(values)
        return dense.loglike(y - mean, start, cov)

    if fit.at_bound:
        values = fit.params.to_numpy()
        assert fit.loglike == pytest.approx(loglike(values), abs=1e-7)
        assert (
            max(loglike(values + h) for h in np.kron([[1], [-1]], np.eye(len(values))) / 1e3)
            < fit.loglike
        )
    else:
        cases.assert_is_maximum(fit, loglike)
    mean, start, cov = moments(fit.params.to_numpy(), N + STEPS)
    expected, std = dense.predict(np.r_[y, np.full(STEPS, np.nan)] - mean, start, cov)
    forecast = pickle.loads(pickle.dumps(fit.forecast(STEPS, exog=future)))
    assert_allclose(forecast.mean[:, 0], (expected + mean)[N:], rtol=1e-7, atol=1e-7)
    assert_allclose(forecast.std[:, 0], std[N:], rtol=1e-6)
    if not regressors:
        model = fit.state_space
        assert_allclose(
            forecast.state_mean @ model.design.T + model.obs_intercept, forecast.mean, atol=1e-9
        )
    same = fit.apply(2 * y, exog=future if future is None else EXOG[:N, :regressors])
    assert same.loglike == pytest.approx(
        dense.loglike(2 * y - mean[:N], *moments(fit.params.to_numpy())[1:]), rel=1e-9
    )
    assert fit.nobs == np.isfinite(y).sum() - start.shape[1]


@pytest.mark.parametrize("gaps", ["complete", "scattered", "start"])
@pytest.mark.parametrize("name", ["ARMA(2,1)", "every part"])
def test_residuals_and_backtests_use_only_the_past(name, gaps):
    y, fit, _, moments = prepare(name, gaps, 1)
    mean, start, cov = moments(fit.params.to_numpy())
    table, residuals = fit.backtest(3, level=0.9)[0], fit.residuals[0]
    for origin in 12, 29, 32, N - 2:
        expected, std = dense.predict(
            np.where(np.arange(N) <= origin, y - mean, np.nan), start, cov
        )
        own, span = table.loc[origin], slice(origin + 1, origin + 4)
        assert_allclose(own["mean"], (expected + mean)[span], rtol=1e-8)
        assert_allclose(own["upper"] - own["mean"], 1.6448536269514722 * std[span], rtol=1e-7)
        assert_allclose(own["actual"], y[span])
        error = (y - mean - expected)[origin + 1]
        assert_allclose(residuals[origin + 1], error / std[origin + 1], rtol=1e-6)
    assert residuals.count() == fit.nobs


@pytest.mark.parametrize(("period", "n"), [(52, 260), (168, 505)])
def test_long_seasons(period, n):
    seasonal = (1, 1, 1, period)
    y = cases.arima(n, (1, 0, 0), seasonal, [0.5, 0.3, 0.4])
    fit = quietly(fk.ARIMAModel(y, (1, 0, 0), seasonal=seasonal).fit)
    w, (*lags, variance) = y[period:] - y[:-period], fit.params
    expected = dense.loglike(w, *dense.arima(len(w), (1, 0, 0), (1, 0, 1, period), lags, variance))
    assert fit.loglike == pytest.approx(expected, abs=1e-7)
    assert fit.loglike > dense.loglike(
        w, *dense.arima(len(w), (1, 0, 0), (1, 0, 1, period), [0.5, 0.3, 0.4])
    )


@pytest.mark.parametrize("regressors", [0, 1, 4])
@pytest.mark.parametrize("q", [1, 3, 6])
def test_a_long_series_after_the_filter_has_settled(q, regressors):
    n, exog = 1501, np.random.default_rng(1).standard_normal((1501, regressors))
    y = cases.arima(n, (0, 0, q), NO_SEASONS, [0.3] * q)
    fit = fk.ARIMAModel(y, (0, 0, q), exog=exog, mean=False).fit()
    values = fit.params.to_numpy()
    band = values[-1] * dense.arma_autocovariances([1.0], np.r_[1, values[:q]], q + 1)
    root = linalg.cholesky_banded(np.tile(band[:, None], n), lower=True)
    u = y - exog @ values[q:-1]
    misfit = u @ linalg.cho_solve_banded((root, True), u)
    assert misfit == pytest.approx(n)
    expected = -0.5 * (n * np.log(2 * np.pi) + misfit) - np.log(root[0]).sum()
    assert fit.loglike == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("factor", [1e-6, 1e6, -1e60, 1e-60])
@pytest.mark.parametrize("name", ["airline", "ARMA(2,1)"])
def test_units_change_nothing(name, factor):
    order, seasonal, lags, _ = MODELS[name]
    y, x = cases.arima(N, order, seasonal, lags), np.sin(np.arange(N))
    first, second = (
        fk.ARIMAModel(y * c, order, seasonal=seasonal, exog=x * c**2).fit() for c in (1, factor)
    )
    units = [
        {"mean": factor, "x1": 1 / factor, "variance": factor**2}.get(k, 1)
        for k in first.params.index
    ]
    assert_allclose(second.params / units, first.params, rtol=1e-9)
    assert_allclose(second.std_errors / np.abs(units), first.std_errors, rtol=1e-6)
    assert second.loglike + first.nobs * np.log(abs(factor)) == pytest.approx(
        first.loglike, abs=1e-8
    )


def test_a_huge_level_or_trend_costs_no_digits():
    y, t = np.round(cases.arima(N, (1, 0, 0), NO_SEASONS, [0.6]) * 64) / 64, np.arange(N)
    plain = fk.ARIMAModel(y, (1, 0, 0), exog=t).fit()
    shifted = fk.ARIMAModel(y + 2.0**30 + 2**20 * t, (1, 0, 0), exog=t + 2e6).fit()
    assert shifted.loglike == pytest.approx(plain.loglike, abs=1e-5)
    assert shifted.params["ar[1]"] == pytest.approx(plain.params["ar[1]"], abs=1e-6)


def test_an_overdifferenced_series_is_flagged():
    y = np.random.default_rng(3).standard_normal(100)
    with pytest.warns(fk.FastKFWarning, match="ma polynomial has a root on the unit circle"):
        fit = fk.ARIMAModel(y, (0, 1, 1)).fit()
    assert fit.params["ma[1]"] == pytest.approx(-1, abs=1e-5)
    assert fit.params["variance"] == pytest.approx(y.var(ddof=1), rel=1e-4)
    assert (list(fit.flags), fit.at_bound, fit.converged) == (["ma"], ("ma[1]",), True)
    assert fit.std_errors.isna().tolist() == [True, False]


def test_a_root_all_but_at_one_is_found_and_flagged():
    y = 3000 + cases.arima(100, (0, 1, 0), NO_SEASONS, [])
    with pytest.warns(fk.FastKFWarning, match="ar polynomial has a root on the unit circle"):
        fit = fk.ARIMAModel(y, (1, 0, 0), mean=False).fit()

    def profile(ar):
        squares = (1 - ar**2) * y[0] ** 2 + np.sum((y[1:] - ar * y[:-1]) ** 2)
        return np.log(1 - ar**2) / 2 - 50 * (np.log(2 * np.pi * squares / 100) + 1)

    assert fit.loglike == pytest.approx(max(map(profile, 1 - np.logspace(-9, -4, 2000))), abs=1e-5)


@pytest.mark.parametrize("start", [[2.5, 0, 0], [-2.5, 1, 0], [1, 3, 2], [0, 0, -4]])
def test_a_start_that_is_not_invertible_ends_at_the_invertible_form(start):
    y = cases.arima(300, (0, 0, 3), NO_SEASONS, [0.5, 0.3, 0.4])
    model = fk.ARIMAModel(y, (0, 0, 3))
    fit = model.fit(start={f"ma[{j + 1}]": value for j, value in enumerate(start)})
    assert abs(np.roots([1, *fit.params[:3]])).max() < 1
    assert_allclose(fit.params, model.fit().params, atol=1e-5)


def test_further_starts_find_the_wave_that_the_first_misses():
    y = np.sin(np.arange(150) * 0.8) + cases.arima(150, (1, 0, 0), NO_SEASONS, [-0.4], seed=2)
    model = fk.ARIMAModel(y, (2, 0, 2))
    fit = quietly(model.fit)
    assert abs(np.angle(np.roots([1, *-fit.params[:2]]))).max() == pytest.approx(0.8, abs=0.03)
    assert fit.loglike > quietly(model.fit, starts=40).loglike - 0.01
    assert fit.loglike > quietly(model.fit, starts=1).loglike + 1


def test_a_double_unit_root_in_a_long_series_keeps_its_digits():
    """Twice differenced noise has the likelihood of the residuals from a line."""
    n, t = 6000, np.arange(6000.0)
    y = np.random.default_rng(2).standard_normal(n)
    fit = quietly(fk.ARIMAModel(y, (0, 2, 2)).fit)
    squares = np.sum((y - np.polyval(np.polyfit(t, y, 1), t)) ** 2)
    line = (
        -(n - 2) / 2 * (np.log(2 * np.pi * squares / (n - 2)) + 1)
        - np.log(n**2 * (n**2 - 1) / 12) / 2
    )
    assert line - 1e-3 < fit.loglike < line + 1
    assert fit.loglike == pytest.approx(fit.state_space.loglike(y) + np.log(2 * np.pi), abs=1e-6)


@pytest.mark.parametrize(
    ("n", "seed", "order", "seasonal", "flags"),
    [
        (2000, 1, (0, 2, 2), None, ["ma"]),
        (300, 300, (0, 2, 2), None, ["ma"]),
        pytest.param(
            5000, 19, (0, 1, 1), (0, 1, 1, 7), ["ma", "seasonal_ma"], marks=pytest.mark.slow
        ),
    ],
)
def test_multiple_unit_roots_are_flagged_on_either_route(n, seed, order, seasonal, flags):
    y = np.random.default_rng(seed).normal(size=n)
    fit = quietly(fk.ARIMAModel(y, order, seasonal=seasonal).fit)
    assert list(fit.flags) == flags
    assert fit.std_errors[:-1].isna().all()
    assert fit.std_errors["variance"] == pytest.approx(y.var() * (2 / n) ** 0.5, rel=0.1)


@pytest.mark.parametrize(("level", "summed", "order"), [(1e7, 1, 1), (0, 2, 2)])
def test_a_maximum_too_near_the_unit_circle_is_not_claimed(level, summed, order):
    """The innovations' variance is one, which no fit within the bound comes near."""
    y = level + cases.arima(30_000, (0, summed, 0), NO_SEASONS, [], seed=1)
    fit = quietly(fk.ARIMAModel(y, (order, 0, 0), mean=not level).fit)
    assert (fit.converged, list(fit.flags)) == (False, ["search", "ar"])


def test_a_regressor_has_no_effect_where_y_is_missing():
    y, x = cases.with_gaps(cases.arima(N, (0, 1, 1), NO_SEASONS, [0.4]), "half"), EXOG[:N, 0]
    fits = [
        fk.ARIMAModel(y, (0, 1, 1), exog=np.where(np.isnan(y), own, x)).fit() for own in (0, 1e15)
    ]
    assert fits[0].params.equals(fits[1].params)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(2000 + np.arange(N + STEPS) / 12),
        pd.date_range("2000-01", periods=N + STEPS, freq="MS") + pd.Timedelta(days=14),
    ],
)
def test_other_calendars_are_continued(labels):
    y, exog = (own.set_axis(labels) for own in monthly())
    fit = fk.ARIMAModel(y.iloc[:N], exog=exog.iloc[:N]).fit()
    ahead = fit.forecast(STEPS, exog=exog.iloc[N:]).index
    assert_allclose(pd.to_numeric(ahead), pd.to_numeric(labels[N:]), rtol=1e-14)


def test_too_few_iterations_are_reported():
    y = cases.arima(N, *MODELS["every part"][:3])
    with pytest.warns(fk.FastKFWarning, match="max_iter=1"):
        fit = fk.ARIMAModel(y, (1, 0, 1), seasonal=(1, 1, 1, 5)).fit(max_iter=1)
    assert not fit.converged
    assert fit.std_errors.isna().all()


def monthly():
    months = pd.period_range("2001-01", periods=N + STEPS, freq="M")
    exog = pd.DataFrame(
        np.random.default_rng(0).normal(size=(N + STEPS, 2)), months, ["price", "rain"]
    )
    y = pd.Series(cases.arima(N + STEPS, (1, 1, 0), NO_SEASONS, [0.5]), months, name="sales")
    return y + 2 * exog["price"].to_numpy(), exog


def test_labels():
    y, exog = monthly()
    fit = fk.ARIMAModel(y[:N], (1, 1, 0), seasonal=(1, 0, 0, 12), exog=exog[:N], drift=True).fit()
    assert list(fit.params.index) == [
        "ar[1]",
        "seasonal_ar[1]",
        "drift",
        "price",
        "rain",
        "variance",
    ]
    bands = fit.forecast(STEPS, exog=exog[N:][["rain", "price"]]).bands()["sales"]
    assert bands.index.equals(y.index[N:])
    assert_allclose(bands["mean"], fit.forecast(STEPS, exog=exog[N:].to_numpy()).mean[:, 0])
    assert fit.residuals.index.equals(y.index[:N])
    assert fit.diagnostics().loc["sales"].index[0] == "Ljung-Box"
    assert str(fit).startswith("ARIMA(1,1,0)(1,0,0)[12]")
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_a_fit_applies_to_other_data():
    y, exog = monthly()
    early = fk.ARIMAModel(y[:50], (1, 1, 0), exog=exog[:50]).fit()
    whole = early.apply(y, exog=exog[["rain", "price"]])
    assert whole.params.equals(early.params)
    u = (y - exog @ early.params[["price", "rain"]]).to_numpy()
    form = dense.arima(
        len(y), (1, 1, 0), NO_SEASONS, [early.params["ar[1]"]], early.params["variance"]
    )
    assert whole.loglike == pytest.approx(dense.loglike(u, *form), abs=1e-8)
    assert (whole.nobs, early.nobs, len(early.residuals)) == (len(y) - 1, 49, 50)
    from_origin = whole.backtest(4)["sales"].loc[y.index[49]]
    assert_allclose(from_origin.iloc[:, :4], early.forecast(4, exog=exog[50:54]).bands())
    assert "other data" in whole.notes[-1]


def test_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    y = monthly()[0]
    fit = fk.ARIMAModel(y, (1, 1, 0)).fit()
    data, _, ahead = fit.plot(steps=3).lines
    assert_allclose(data.get_ydata(), y)
    assert_allclose(ahead.get_ydata(), fit.forecast(3).mean[:, 0])
    pyplot.close("all")


def test_select_returns_the_lowest_aicc_of_the_single_fits():
    y = cases.arima(200, (2, 1, 0), (0, 1, 1, 4), [0.9, -0.5, -0.5])
    best = fk.ARIMAModel.select(y, d=1, D=1, period=4, max_order=(2, 1))
    assert (best.order, best.seasonal) == ((2, 1, 0), (0, 1, 1, 4))
    assert len(best.candidates) == 24
    for (p, q, big_p, big_q), row in best.candidates.iterrows():
        fit = quietly(fk.ARIMAModel(y, (p, 1, q), seasonal=(big_p, 1, big_q, 4)).fit)
        k = len(fit.params)
        aicc = -2 * fit.loglike + 2 * k + 2 * k * (k + 1) / (195 - k - 1)
        assert fit.aicc == pytest.approx(aicc)
        assert row.aicc == pytest.approx(aicc, abs=0.05)
        assert aicc >= best.aicc - 1e-9


def test_select_passes_over_roots_that_chase_a_peak():
    noise = np.random.default_rng(0).normal(size=(12, 80))
    fits = [quietly(fk.ARIMAModel.select, y) for y in noise]
    assert any(fit.candidates.passed_over.iloc[0] for fit in fits)
    assert sum(fit.order == (0, 0, 0) for fit in fits) >= 6
    for fit in fits:
        assert fit.aicc == fit.candidates.query("passed_over == ''").aicc.min()


def test_select_with_a_short_series_and_regressors():
    y, exog = monthly()
    fit = fk.ARIMAModel.select(y[:9], d=1, exog=exog[:9], period=12)
    assert list(fit.params.index[-3:]) == ["price", "rain", "variance"]
    assert fit.candidates.passed_over[0, 0, 1, 0] == "too few observations"
