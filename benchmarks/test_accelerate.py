"""Whole fits of statsmodels' models, with and without acceleration, mostly on simulated data."""

from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa import api as tsa

import fastkf as fk


def arimax(rng, n=500):
    x = rng.normal(size=(n, 2))
    y = x @ [1, -0.5] + lfilter([1, 0.4], [1, -0.6, 0.2], rng.normal(size=n)).cumsum()
    return lambda: tsa.SARIMAX(y, x, order=(2, 1, 1))


def airline(rng, n=144):
    season = np.r_[1, np.zeros(11)]
    moving = np.convolve([1, -0.4], np.r_[season, -0.6])
    y = 5 + lfilter(moving, np.convolve([1, -1], np.r_[season, -1]), 0.04 * rng.normal(size=n))
    return lambda: tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))


def structural(rng, n=500):
    slope, level, season, noise = [[0.02], [0.3], [0.2], [1]] * rng.normal(size=(4, n))
    y = (slope.cumsum() + level).cumsum() + lfilter([1], np.ones(12), season) + noise
    return lambda: tsa.UnobservedComponents(y, "lltrend", seasonal=12)


def panel(rng, series, n=300):
    factor = lfilter([1], [1, -0.7], rng.normal(size=n))
    return np.outer(factor, rng.uniform(0.5, 1.2, series)) + rng.normal(size=(n, series))


def one_factor(rng):
    y = panel(rng, 6)
    return lambda: tsa.DynamicFactor(y, k_factors=1, factor_order=1)


def vector_autoregression(rng):
    y = panel(rng, 4)
    return lambda: tsa.VARMAX(y, order=(2, 0))


def factor_by_em(rng):
    y = panel(rng, 20)
    return lambda: tsa.DynamicFactorMQ(y, factors=1, factor_orders=2)


def long_season(period, n, seasonal_ma, rng):
    season = np.r_[1, np.zeros(period - 1)]
    moving = np.convolve([1, 0.4], np.r_[season, -0.6 * seasonal_ma])
    y = lfilter(moving, np.convolve([1, -0.7], np.r_[season, -1]), rng.normal(size=n))
    y += np.resize(5 * rng.normal(size=period), n)
    return lambda: tsa.SARIMAX(y, order=(1, 0, 1), seasonal_order=(0, 1, seasonal_ma, period))


FITS = {
    "ARIMAX(2,1,1), 500 periods": (arimax, 4),
    "airline, 144 periods": (airline, 4),
    "trend and 12 seasons, 500 periods": (structural, 4),
    "one factor, 6 series, 300 periods": (one_factor, 4),
    "SARIMA(1,0,1)(0,1,1), period 52, 364 periods": (partial(long_season, 52, 364, 1), 10),
    "SARIMA(1,0,1)(0,1,0), period 168, 400 periods": (partial(long_season, 168, 400, 0), 10),
    "VAR(2), 4 series, 300 periods": (vector_autoregression, None),
    "DynamicFactorMQ, 20 series, 300 periods": (factor_by_em, None),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("name", FITS)
def test_whole_fits(race, name):
    simulate, target = FITS[name]
    build = simulate(np.random.default_rng(0))

    def ours():
        return fk.accelerate(build()).fit(disp=False)

    def theirs():
        return build().fit(disp=False)

    assert ours().llf > theirs().llf - 1e-4
    race(f"accelerate: {name}", ours, {"statsmodels": theirs}, target=target)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "period"), [("airpassengers", 12), ("wineind", 12), ("lynx", 1)])
def test_auto_arima(race, name, period):
    """On pmdarima's own data. The two searches may choose different orders."""
    pmdarima = pytest.importorskip("pmdarima")
    theirs = partial(pmdarima.auto_arima, getattr(pmdarima.datasets, f"load_{name}")(), m=period)

    def ours():
        with fk.accelerated():
            return theirs()

    chosen = ours()
    assert (
        chosen.arima_res_.llf
        > pmdarima.ARIMA(**chosen.get_params()).fit(*theirs.args).arima_res_.llf - 1e-4
    )
    race(f"accelerated: auto_arima, {name}", ours, {"statsmodels": theirs}, target=8)
