"""Against the output of Stata, gretl and R's KFAS that the statsmodels wheel ships."""

import re
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import macrodata
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.tests.results import results_sarimax as stata
from statsmodels.tsa.statespace.tests.results import results_structural as kfas

import fastkf as fk

from .cases import quietly


def assert_like_stata(fit, result, families, errors):
    """`families` are Stata's names in our order. It reports the standard deviation."""
    *values, variance = fit.params
    *own_errors, variance_error = fit.std_errors
    expected = np.concatenate([result[f"params_{name}"] for name in families])
    misses = (
        (values - expected) / errors,
        (variance - result["params_variance"][0]) / variance_error,
    )
    assert_allclose(np.hstack(misses), 0, atol=5e-3)  # where its search stops
    assert_allclose(own_errors, errors, rtol=2e-3)
    assert variance_error / 2 / variance**0.5 == pytest.approx(result["se_stddev_oim"][0], rel=1e-3)
    for name in "loglike", "aic", "bic":
        assert getattr(fit, name) == pytest.approx(result[name], abs=1e-4)


def test_wholesale_prices():
    result = stata.wpi1_stationary
    fit = fk.ARIMAModel(result["data"], (1, 1, 1), drift=True).fit()
    errors = np.concatenate([result[f"se_{name}_oim"] for name in ("ar", "ma", "mean")])
    assert_like_stata(fit, result, ["ar", "ma", "mean"], errors)


def test_airline():
    result, families = stata.air2_stationary, ["ma", "seasonal_ma"]
    fit = fk.ARIMAModel(np.log(result["data"]), (0, 1, 1), seasonal=(0, 1, 1, 12)).fit()
    errors = np.concatenate([result[f"se_{name}_oim"] for name in families])
    assert_like_stata(fit, result, families, errors)


def test_ljung_box_allows_for_the_fitted_lags():
    y = np.log(stata.air2_stationary["data"])
    fit = fk.ARIMAModel(y, (0, 1, 1), seasonal=(0, 1, 1, 12)).fit()
    expected = acorr_ljungbox(fit.residuals.dropna(), lags=[24], model_df=2).iloc[0]
    row = fit.diagnostics().iloc[0]
    assert (row.statistic, row.p_value) == pytest.approx(tuple(expected))
    with pytest.raises(fk.InputError, match="no degree of freedom"):
        fit.diagnostics(lags=2)


def test_consumption_and_money():
    result, families = stata.friedman2_mle, ["ar", "ma", "exog"]
    data = pd.DataFrame(result["data"])
    fit = fk.ARIMAModel(data["consump"], (1, 0, 1), exog=data["m2"]).fit()
    errors = np.concatenate([result[f"se_{name}_oim"] for name in families])
    assert_like_stata(fit, result, families, errors)


def test_no_fit_of_statas_catalogue_is_higher():
    table = pd.read_csv(
        files("statsmodels") / "tsa/statespace/tests/results/results_sarimax_coverage.csv"
    )
    pattern = r"arima wpi, arima\((.*?)\)(?: sarima\((.*?)\))? noconstant vce\(oim\)$"
    gains = []
    for command, loglike in zip(table["mod"], table["llf"], strict=True):
        if found := re.match(pattern, command):
            order, seasonal = (own and tuple(map(int, own.split(","))) for own in found.groups())
            model = fk.ARIMAModel(stata.wpi1_data, order, seasonal=seasonal, mean=False)
            gains.append(quietly(model.fit).loglike - loglike)
    assert len(gains) >= 10
    assert min(gains) > -1e-3
    assert np.median(np.abs(gains)) < 1e-3


def test_gretls_forecasts():
    table = pd.read_csv(files("statsmodels") / "tsa/tests/results/results_arima_forecasts.csv")
    cpi = macrodata.load_pandas().data["cpi"]
    for p, name in (1, "fc111c"), (2, "fc211c"):
        forecast = fk.ARIMAModel(cpi, (p, 1, 1), drift=True).fit().forecast(25)
        assert_allclose(forecast.mean[:, 0], table[name].tail(25), rtol=1e-5)
        assert_allclose(forecast.std[:, 0], table[f"{name}se"].tail(25), rtol=1e-3)


@pytest.mark.parametrize(
    ("trend", "result"),
    [
        ("level", kfas.local_level),
        ("linear", kfas.local_linear_trend),
        ("smooth", kfas.smooth_trend),
    ],
)
def test_unemployment(trend, result):
    """KFAS leaves out the 2π of the diffuse observations, and stops short of a variance of zero."""
    fit = fk.StructuralModel(macrodata.load_pandas().data["unemp"], trend=trend).fit()
    loglike = fit.loglike + fit.state_space.n_states * np.log(2 * np.pi) / 2
    assert result["llf"] - 1e-6 < loglike < result["llf"] + 0.02
    assert_allclose(fit.params, result["params"], atol=1e-4)
