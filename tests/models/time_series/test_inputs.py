"""Bad input to the models of one series gets an error that names its cause."""

import numpy as np
import pandas as pd
import pytest

import fastkf as fk

RNG = np.random.default_rng(0)
MONTHS = pd.period_range("2000-01", periods=66, freq="M")
X = pd.DataFrame(RNG.normal(size=(66, 2)), MONTHS, ["price", "rain"])
Y = pd.Series(RNG.normal(size=60).cumsum(), MONTHS[:60])
T, PAST = np.arange(60), X[:60]
MODELS = {
    "ARIMA": lambda y, **more: fk.ARIMAModel(y, (0, 1, 1), seasonal=(0, 1, 1, 12), **more),
    "structural": lambda y, **more: fk.StructuralModel(y, period=12, **more),
    "harmonics": lambda y, **more: fk.StructuralModel(y, period=12, harmonics=5, **more),
}


@pytest.mark.parametrize(
    ("y", "exog", "message"),
    [
        (np.full(60, 0.1), None, "y is constant"),
        (np.where(T % 7, 3.0, np.nan), None, "y is constant"),
        (0.1 * T + np.sin(T * np.pi / 6), None, "fits it exactly"),
        (Y[:14], None, "too short: it has 14 "),
        ([], None, "empty"),
        (Y * np.nan, None, "all missing"),
        (Y.where(T != 5, np.inf), None, r"infinite in period 5 \(2000-06\)"),
        (Y.where(T % 12 > 3), None, "season of y is missing"),
        (PAST, None, "fit_each"),
        (Y.astype(str), None, "not a real number"),
        (Y[::-1], None, "increasing order"),
        (
            Y,
            PAST.assign(sum=PAST.price + PAST.rain),
            "'sum' is zero, or collinear with 'price' and",
        ),
        (Y, PAST.assign(one=1), "'one' is zero, or collinear"),
        (Y, PAST.assign(time=T), "'time' is zero, or collinear"),
        (Y.where(T != 30), PAST.assign(strike=T == 30), "Where y is observed, regressor 'strike'"),
        (Y, PAST.assign(copy=3 * Y), "fits it exactly"),
        (Y, PAST.where(PAST.price != PAST.price.iloc[2]), r"'price' of exog is nan in period 2"),
        (Y, X, "66 rows, but y has 60"),
        (Y, X[1:61], "not aligned with y: its row 0"),
        (Y, PAST.set_axis(["a", "a"], axis=1), "both be named 'a'"),
    ],
)
@pytest.mark.parametrize("model", MODELS)
def test_data(model, y, exog, message):
    with pytest.raises(fk.InputError, match=message):
        MODELS[model](y, exog=exog)


@pytest.mark.parametrize(
    ("exog", "message"),
    [
        (None, "needs their values .* price, rain"),
        (X[60:62], "2 rows, but the forecast has 3"),
        (X[61:64], "not aligned with the forecast"),
        (X[60:63].reset_index(drop=True), "not aligned"),
        (X[60:63]["price"], "exog has price, but the regressors are: price, rain"),
        (X[60:63].rename(columns={"rain": "sun"}), "exog has price, sun"),
        (X[60:63] * [1, np.nan], "'rain' of exog is nan"),
    ],
)
def test_future_regressors(exog, message):
    with pytest.raises(fk.InputError, match=message):
        fk.ARIMAModel(Y, (0, 1, 0), exog=PAST).fit().forecast(3, exog=exog)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fk.ARIMAModel(Y, (1, 1)), r"order must be \(p, d, q\)"),
        (lambda: fk.ARIMAModel(Y, (1, -1, 0)), "d in order must be a whole number"),
        (lambda: fk.ARIMAModel(Y, seasonal=(0, 1, 1, 1)), "period must be at least 2"),
        (lambda: fk.ARIMAModel(Y, (4, 0, 0), seasonal=(1, 0, 0, 4)), "Lag 4 is in both"),
        (lambda: fk.ARIMAModel(Y, seasonal=(1, 0, 0, 60)), "61 to span its seasonal lags"),
        (lambda: fk.ARIMAModel(Y, (0, 1, 0), mean=True), "pass drift=True"),
        (lambda: fk.ARIMAModel(Y, (0, 2, 0), drift=True), "exactly one difference"),
        (lambda: fk.ARIMAModel(Y, exog=np.ones(60)), "collinear with the mean"),
        (lambda: fk.ARIMAModel(Y, (1, 0, 0)).fit(start={"ar[1]": 1.2}), "not stationary"),
        (lambda: fk.ARIMAModel(Y, (1, 0, 0)).fit(start={"ar": 0.2}), "No parameter is named 'ar'"),
        (lambda: fk.ARIMAModel(Y).fit(start={}, starts=2), "not both"),
        (lambda: fk.ARIMAModel(Y).fit().forecast(3, exog=X[60:63]), "fitted without regressors"),
        (lambda: fk.ARIMAModel(Y).fit().backtest(60), "only 59 of the 60"),
        (lambda: fk.ARIMAModel(Y).fit().candidates, "select"),
        (lambda: fk.ARIMAModel(Y, (0, 2, 0)).fit().apply(Y[-2:]), "not only its new periods"),
        (lambda: fk.ARIMAModel.select(Y, D=1), "needs its period"),
        (lambda: fk.ARIMAModel.select(Y[:3]), "too short for AICc"),
        (lambda: fk.StructuralModel(Y, trend="lltrend"), "trend must be one of"),
        (lambda: fk.StructuralModel(Y, period=52.18), "number of harmonics"),
        (lambda: fk.StructuralModel(Y, period=12, harmonics=7), "from 1 to 6"),
        (lambda: fk.StructuralModel(Y, seasonal="dummy"), "need a period"),
        (lambda: fk.StructuralModel(Y, cycle=(1, 8)), "cycle must be"),
        (lambda: fk.StructuralModel(Y).fit(start={"noise": 1}), "no value for level, slope"),
    ],
)
def test_options(call, message):
    with pytest.raises(fk.InputError, match=message):
        call()


@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_units_beyond_float64(factor):
    with pytest.raises(fk.NumericalError, match="Rescale"):
        fk.ARIMAModel(Y * factor, (1, 1, 0)).fit()


def test_skipped_periods_warn():
    with pytest.warns(fk.FastKFWarning, match="skips from 2000-03 to 2000-05"):
        fk.ARIMAModel(Y.drop(MONTHS[3]))


def test_the_model_keeps_its_own_data():
    y = Y.to_numpy().copy()
    model = fk.ARIMAModel(y, (0, 1, 0))
    y[:] = 0
    assert model.fit().params["variance"] == pytest.approx(np.mean(np.diff(Y) ** 2))
