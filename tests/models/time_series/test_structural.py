"""Structural fits against the dense Gaussian."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk

from . import cases, dense
from .cases import quietly

pytestmark = pytest.mark.kernel

N, STEPS = 81, 5
TRUE = {"noise": 1, "level": 0.5, "slope": 0.05, "season": 0.2}
CYCLE = {"cycle": 3, "damping": 0.9, "frequency": 0.7}
MODELS = {
    "level": {"trend": "level"},
    "linear": {"trend": "linear"},
    "smooth": {"trend": "smooth"},
    "dummy seasons": {"trend": "linear", "period": 4},
    "two seasons": {"trend": "level", "period": 2},
    "even harmonics": {"trend": "smooth", "period": 6, "harmonics": 3},
    "odd harmonics": {"trend": "level", "period": 5, "harmonics": 2},
    "few harmonics": {"trend": "level", "period": 10.5, "harmonics": 2},
    "cycle": {"trend": "smooth", "cycle": True},
    "cycle and seasons": {"trend": "level", "period": 3, "cycle": (4, 30)},
}


def prepare(name, gaps, regressors):
    options = dict(MODELS[name])
    cycle = options.pop("cycle", False)
    true = TRUE | (CYCLE if cycle else {}) | ({"level": 0} if options["trend"] == "smooth" else {})
    true["slope"] *= options["trend"] != "level"
    exog = np.random.default_rng(5).normal(3, 2, (N + STEPS, regressors))
    y = cases.with_gaps(cases.structural(N, true, **options) + exog[:N].sum(axis=1), gaps)
    fit = fk.StructuralModel(y, **MODELS[name], exog=exog[:N] if regressors else None).fit()
    return y, fit, exog, options


@pytest.mark.parametrize(
    ("gaps", "regressors"), [("complete", 0), ("scattered", 2), ("ends", 0), ("start", 1)]
)
@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_the_maximum_of_the_dense_likelihood(name, gaps, regressors):
    y, fit, exog, options = quietly(prepare, name, gaps, regressors)
    first = len(fit.params) - regressors

    def loglike(values):
        start, cov = dense.structural(
            N, dict(zip(fit.params.index, values, strict=True)), **options
        )
        spent = start.shape[1] * np.log(2 * np.pi) / 2
        return dense.loglike(y - exog[:N] @ values[first:], start, cov) - spent

    cases.assert_is_maximum(fit, loglike, fit.at_bound)
    assert fit.state_space.loglike(y) == pytest.approx(fit.loglike, abs=1e-8)
    for name in fit.at_bound:
        assert loglike((fit.params + 1e-5 * (fit.params.index == name)).to_numpy()) < fit.loglike
    mean = exog @ fit.params.to_numpy()[first:]
    form = dense.structural(N + STEPS, fit.params, **options)
    expected, std = dense.predict(np.r_[y, np.full(STEPS, np.nan)] - mean, *form)
    forecast = fit.forecast(STEPS, exog=exog[N:] if regressors else None)
    assert_allclose(forecast.mean[:, 0], (expected + mean)[N:], rtol=1e-7)
    assert_allclose(forecast.std[:, 0], std[N:], rtol=1e-6)
    loadings = fit.state_space.design[0]
    assert_allclose(forecast.state_mean @ loadings, expected[N:], rtol=1e-7)
    assert fit.apply(y, exog=exog[:N] if regressors else None).loglike == pytest.approx(
        fit.loglike, abs=1e-8
    )
    expected, std = dense.predict(np.r_[y[:50], np.full(N + STEPS - 50, np.nan)] - mean, *form)
    assert fit.residuals[0][50] == pytest.approx((y[50] - mean[50] - expected[50]) / std[50])


@pytest.mark.parametrize("name", ["dummy seasons", "even harmonics", "cycle and seasons"])
def test_components(name):
    y, fit, exog, options = prepare(name, "scattered", 1)
    regression, table = exog[:N, 0] * fit.params["x1"], fit.components(level=0.9)
    parts = dense.components(N, fit.params, **options)
    start, cov = dense.structural(N, fit.params, **options)
    ends = np.cumsum([own.shape[1] for own, _ in parts.values()])
    for (part, (own, spread)), end in zip(parts.items(), ends, strict=True):
        loadings = np.pad(own, [(0, 0), (end - own.shape[1], ends[-1] - end)])
        mean, std = dense.conditional(y - regression, start, cov, loadings, spread, spread)
        assert_allclose(table[part, "mean"], mean, atol=1e-7)
        assert_allclose(table[part, "upper"] - mean, 1.6448536269514722 * std, atol=1e-5)
    assert_allclose(table["regression", "mean"], regression)
    filled = dense.predict(y - regression, start, cov)[0] + regression
    assert_allclose(table["signal", "mean"] + table["noise", "mean"], filled, atol=1e-7)


def test_the_nile_has_durbin_and_koopmans_values():
    fit = fk.StructuralModel(fk.datasets.nile(), trend="level").fit()
    assert fit.params.to_dict() == pytest.approx({"noise": 15099, "level": 1469.1}, rel=1e-4)
    assert fit.components().loc[1871, ("trend", "mean")] == pytest.approx(1111.67, abs=0.01)
    assert fit.forecast(2).index.tolist() == [1971, 1972]


def test_trigonometric_seasons_have_every_harmonic_by_default():
    y = prepare("even harmonics", "complete", 0)[0]
    first, second = (
        fk.StructuralModel(y, period=6, **options).fit()
        for options in ({"seasonal": "trigonometric"}, {"harmonics": 3})
    )
    assert first.params.equals(second.params)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["dummy seasons", "cycle", "few harmonics"])
def test_units_change_nothing(name, factor):
    y, fit, *_ = prepare(name, "complete", 0)
    other = fk.StructuralModel(y * factor, **MODELS[name]).fit()
    units = np.where(fit.params.index.isin(["damping", "frequency"]), 1, factor**2)
    assert_allclose(other.params / units, fit.params, rtol=1e-5)
    assert_allclose(other.std_errors / units, fit.std_errors, rtol=1e-3)


def test_no_noise_is_noted():
    y = cases.arima(100, (1, 1, 0), cases.NO_SEASONS, [0.6])
    fit = fk.StructuralModel(y, trend="level").fit()
    assert fit.params.tolist() == pytest.approx([0, np.mean(np.diff(y) ** 2)])
    assert fit.at_bound == ("noise",)
    assert "nothing was smoothed" in fit.notes[-1]
    assert_allclose(fit.components()["trend", "mean"], y)


@pytest.mark.parametrize("n", [500, 3000, 30_000])
def test_a_long_straight_line_keeps_its_digits(n):
    """Its differences have a double unit root, so the longest goes to the engine."""
    t = np.arange(n)
    y = 0.1 * t + np.random.default_rng(4).standard_normal(n)
    fit = fk.StructuralModel(y, trend="smooth").fit()
    squares = np.sum((y - np.polyval(np.polyfit(t, y, 1), t)) ** 2)
    line = -(n - 2) / 2 * (np.log(squares / (n - 2)) + 1) - np.log(n**2 * (n**2 - 1) / 12) / 2
    assert fit.converged
    assert fit.loglike > line - n / 2 * np.log(2 * np.pi) - 1e-5
    assert fit.loglike == pytest.approx(fit.state_space.loglike(y), abs=1e-5)
    assert fit.std_errors["noise"] == pytest.approx(fit.params["noise"] * (2 / n) ** 0.5, rel=0.02)


def test_a_long_season_with_gaps():
    options = {"trend": "level", "period": 60}
    y = cases.structural(300, TRUE | {"slope": 0}, **options)
    y[[5, 100, 101, 250]] = np.nan
    fit = fk.StructuralModel(y, **options).fit()
    expected = dense.loglike(y, *dense.structural(300, fit.params, **options))
    assert fit.loglike == pytest.approx(expected - 30 * np.log(2 * np.pi), abs=1e-7)


def test_a_fixed_wave_is_flagged():
    y = np.sin(0.9 * np.arange(120)) + np.random.default_rng(1).normal(0, 0.3, 120)
    with pytest.warns(fk.FastKFWarning, match="on the unit circle"):
        fit = fk.StructuralModel(y, trend="level", cycle=True).fit()
    assert fit.params["frequency"] == pytest.approx(0.9, abs=0.005)


def test_a_start_is_used():
    y, fit, *_ = prepare("cycle and seasons", "complete", 0)
    again = fk.StructuralModel(y, **MODELS["cycle and seasons"]).fit(start=fit.params, max_iter=2)
    assert again.loglike == pytest.approx(fit.loglike, abs=1e-8)


def test_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    y = prepare("dummy seasons", "scattered", 0)[0]
    y = pd.Series(y, pd.period_range("2000Q1", periods=N, freq="Q"))
    fit = fk.StructuralModel(y, period=4).fit()
    panels = fit.plot()
    assert [ax.get_ylabel() for ax in panels] == ["trend", "slope", "season", "noise"]
    assert_allclose(panels[2].lines[-1].get_ydata(), fit.components()["season", "mean"])
    pyplot.close("all")
