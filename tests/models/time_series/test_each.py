"""Many series at once give what they give one by one."""

import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastkf as fk

from . import cases
from .cases import NO_SEASONS, quietly


def series(count):
    """Of unequal lengths, with gaps in most."""
    gaps = list(cases.GAPS)
    made = (cases.arima(75 + 3 * j, (1, 1, 0), NO_SEASONS, [0.5], seed=j) for j in range(count))
    return [cases.with_gaps(y * 10.0**j, gaps[j % 4]) for j, y in enumerate(made)]


@pytest.mark.kernel
@pytest.mark.parametrize("regressors", [0, 2])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (fk.ARIMAModel, {"order": (1, 1, 1), "drift": True}),
        (fk.ARIMAModel, {"order": (2, 0, 0)}),
        (fk.ARIMAModel, {"order": (1, 0, 0), "seasonal": (0, 1, 1, 4), "drift": True}),
        (fk.StructuralModel, {"period": 4}),
        (fk.StructuralModel, {"trend": "level", "cycle": True}),
        (fk.StructuralModel, {"trend": "level", "period": 8, "harmonics": 1}),
    ],
)
def test_each_row_is_the_single_fit(model, options, regressors):
    data, rng = series(4), np.random.default_rng(0)
    exog = [rng.normal(size=(len(y), regressors)) for y in data] if regressors else None
    future = [rng.normal(size=(3, regressors)) for y in data] if regressors else None
    fits = quietly(fk.fit_each, model, data, exog=exog, **options)
    bands = fits.forecast_bands(3, exog=future, level=0.8)
    assert fits.forecast(3, exog=future).equals(bands["mean"])
    for j, y in enumerate(data):
        fit = quietly(model(y, exog=exog and exog[j], **options).fit)
        assert fits.params.loc[j].equals(fit.params)
        assert fits.std_errors.loc[j].equals(fit.std_errors)
        assert (fits.loglike[j], fits.nobs[j]) == (fit.loglike, fit.nobs)
        assert fits.converged[j] == fit.converged
        assert fits.flags.get(j, "") == " ".join(fit.flags.values())
        assert str(fits[j]) == str(fit)
        forecast = fit.forecast(3, exog=future and future[j], level=0.8)
        for name in "mean", "std", "lower", "upper":
            assert_allclose(bands[name].loc[j], getattr(forecast, name)[:, 0], rtol=1e-6)


def test_a_series_that_fails_spoils_no_other():
    good = series(2)
    bad = {"flat": np.ones(50), "short": [1, 2], "void": [np.nan] * 9, "text": ["a"] * 50}
    bad |= {"infinite": np.r_[good[0], np.inf], "table": np.eye(9), "huge": good[0] * 1e200}
    with pytest.warns(fk.FastKFWarning, match="7 of 9 series could not be fitted.*'flat'"):
        fits = fk.fit_each(fk.ARIMAModel, {"a": good[0], **bad, "b": good[1]}, order=(1, 1, 0))
    causes = [
        "constant",
        "too short",
        "all missing",
        "real numbers",
        "infinite",
        "shape",
        "Rescale",
    ]
    assert list(fits.errors.index) == list(bad)
    assert all(cause in error for cause, error in zip(causes, fits.errors, strict=True))
    assert fits.converged.tolist() == [True, *[False] * 7, True]
    alone = fk.fit_each(fk.ARIMAModel, good, order=(1, 1, 0))
    for table in lambda own: own.params, lambda own: own.loglike, lambda own: own.forecast(2):
        assert_array_equal(table(fits).loc[["a", "b"]], table(alone))
        assert np.isnan(table(fits).loc[list(bad)].to_numpy()).all()
    for name in "flat", "text":
        with pytest.raises(fk.InputError, match=r"constant|real numbers"):
            fits[name]
    assert "could not be fitted" in str(fits)


def test_a_dataframe_with_shared_regressors():
    months, rng = pd.period_range("2000-01", periods=63, freq="M"), np.random.default_rng(0)
    exog = pd.DataFrame({"price": rng.normal(size=63)}, months)
    table = pd.DataFrame(rng.normal(size=(60, 3)).cumsum(axis=0), months[:60], ["a", "b", "c"])
    table.iloc[:20, 1] = table.iloc[-2:, 2] = np.nan
    table["note"] = "text"
    with pytest.warns(fk.FastKFWarning, match="1 of 4 series could not"):
        fits = fk.fit_each(fk.ARIMAModel, table, order=(1, 1, 0), exog=exog[:60])
    forecast = fits.forecast(3, exog=exog[60:])
    assert forecast.columns.equals(months[60:])
    assert list(fits) == list(forecast.index) == list(table)
    for name in "abc":
        fit = fk.ARIMAModel(table[name], (1, 1, 0), exog=exog[:60]).fit()
        assert_allclose(forecast.loc[name], fit.forecast(3, exog=exog[60:]).mean[:, 0])
    with pytest.raises(fk.InputError, match="not aligned with the forecast"):
        fits.forecast(3, exog=exog[59:62])


def test_regressors_that_do_not_fit_fail_only_their_series():
    data = dict(zip("abc", series(3), strict=True))
    exog = {"c": np.sin(np.arange(81)), "a": np.sin(np.arange(74))}
    fits = quietly(fk.fit_each, fk.ARIMAModel, data, order=(0, 1, 0), exog=exog)
    assert "74 rows" in fits.errors["a"]
    assert "no regressors" in fits.errors["b"]
    assert fits["c"].params.equals(fk.ARIMAModel(data["c"], (0, 1, 0), exog=exog["c"]).fit().params)


def test_the_first_table_does_not_decide_the_names_of_the_regressors():
    y = series(1)[0]
    exog = pd.DataFrame(np.random.default_rng(0).normal(size=(75, 2)), columns=["a", "b"])
    tables = [exog[["a"]], exog.to_numpy(), exog.add_prefix("x"), exog, exog[["b", "a"]]]
    fits = quietly(fk.fit_each, fk.ARIMAModel, [y] * 5, order=(0, 1, 0), exog=tables)
    assert list(fits.errors.index) == [0, 2]
    expected = fk.ARIMAModel(y, (0, 1, 0), exog=exog).fit().params
    assert all(fits.params.loc[j].equals(expected) for j in (1, 3, 4))


def test_skipped_periods_are_flagged():
    y = pd.Series(series(1)[0], pd.period_range("2000Q1", periods=75, freq="Q"))
    with pytest.warns(fk.FastKFWarning, match="1 of 2 fits call for caution"):
        fits = fk.fit_each(fk.ARIMAModel, [y, y.drop(y.index[9])], order=(1, 1, 0))
    assert "skips" in fits.flags[1]
    assert fits[0].forecast(1).index[0] == y.index[-1] + 1


def test_results_do_not_depend_on_who_does_the_work(capsys):
    data = series(20) * 8
    serial = quietly(fk.fit_each, fk.ARIMAModel, data, order=(2, 1, 2))
    threaded = quietly(fk.fit_each, fk.ARIMAModel, data, order=(2, 1, 2), workers=3, progress=True)
    assert "160/160" in capsys.readouterr().err
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        elsewhere = quietly(fk.fit_each, fk.ARIMAModel, data, order=(2, 1, 2), executor=pool)
    for other in threaded, elsewhere:
        assert other.params.equals(serial.params)
        assert other.std_errors.equals(serial.std_errors)
    assert_array_equal(serial.params[:20], serial.params[-20:])


def test_one_long_series_does_not_pad_the_others():
    rng = np.random.default_rng(0)
    data = [rng.normal(size=50_000), *rng.normal(size=(2000, 25))]
    tracemalloc.start()
    quietly(fk.fit_each, fk.ARIMAModel, data, order=(1, 0, 0)).forecast(2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 8 * sum(map(len, data))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((fk.FactorModel, [[1, 2]]), {}, "must be the class"),
        ((fk.ARIMAModel, np.eye(3)), {}, r"list\(array\)"),
        ((fk.ARIMAModel, []), {}, "empty"),
        ((fk.ARIMAModel, pd.DataFrame(np.eye(2), columns=["a", "a"])), {}, "both named 'a'"),
        ((fk.ARIMAModel, [[1, 2]]), {"trend": "level"}, "no option 'trend'"),
        ((fk.ARIMAModel, [[1, 2]]), {"exog": [[1], [2]]}, "for each of the 1 series"),
        ((fk.ARIMAModel, [[1, 2]]), {"exog": {"price": [1, 2]}}, "no such series"),
    ],
)
def test_mistakes_in_the_call(arguments, options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.fit_each(*arguments, **options)
