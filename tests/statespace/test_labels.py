"""pandas labels that contradict the order of rows and columns are never passed over."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import fastkf as fk

from . import models

LEVEL = models.local_level()
VALUES = np.random.default_rng(0).normal(size=12).cumsum()
MONTHS = pd.date_range("2020-01-31", periods=12, freq="ME")
SLOW = {
    "years": pd.Index(np.arange(1990, 2002), name="year"),
    "censuses": pd.Index(np.arange(1950, 2010, 5, dtype="u2"), name="Year"),
    "fractions": pd.Index(1990 + np.arange(12) / 12, name="year"),
    "months": MONTHS,
    "business months": pd.date_range("2020-01-01", periods=12, freq="BME"),
    "zoned": MONTHS.tz_localize("Europe/Paris"),
    "objects": pd.Index(MONTHS.date),
    "timestamps as objects": MONTHS.astype(object),
    "periods as objects": MONTHS.to_period().astype(object),
    "arrow": pd.Index(MONTHS.date, dtype="date32[pyarrow]"),
    "weeks": pd.date_range("2020-01-05", periods=12, freq="W"),
    "quarters": pd.period_range("1990Q1", periods=12, freq="Q"),
    "annual periods": pd.period_range("1990", periods=12, freq="Y"),
    "durations": pd.timedelta_range(0, periods=12, freq="7D"),
}
FAST = {
    "trading days": pd.bdate_range("2020-01-01", periods=12),
    "days": pd.period_range("2020-01-01", periods=12, freq="D"),
    "minutes": pd.period_range("2020-01-01", periods=12, freq="min"),
    "row numbers": pd.Index(np.arange(12)),
}
HOLE = np.arange(12) != 4


@pytest.mark.parametrize("index", SLOW.values(), ids=SLOW)
def test_time_must_run_evenly_forwards(index):
    y = pd.Series(VALUES, index)
    assert LEVEL.loglike(y.iloc[list(range(12))]) == LEVEL.loglike(VALUES)
    with pytest.raises(fk.InputError, match="not in increasing order"):
        LEVEL.loglike(y[::-1])
    with pytest.raises(fk.InputError, match=f"more than one row for {index[1]}".split("+")[0]):
        LEVEL.loglike(y.iloc[[0, 1, 1, 2]])
    with pytest.warns(fk.FastKFWarning) as caught:
        assert LEVEL.loglike(y[HOLE]) == LEVEL.loglike(VALUES[HOLE])
    assert f"y skips from {index[3]} to {index[5]}," in str(caught[0].message)
    assert LEVEL.loglike(y[HOLE].reindex(index)) == LEVEL.loglike(np.where(HOLE, VALUES, np.nan))


@pytest.mark.parametrize("index", FAST.values(), ids=FAST)
def test_frequent_data_may_skip(index):
    assert LEVEL.loglike(pd.Series(VALUES, index)[HOLE]) == LEVEL.loglike(VALUES[HOLE])


def test_a_varying_state_equation_may_allow_for_uneven_steps():
    y = pd.Series([1.0, 2, 4, 3], pd.Index([1990, 1991, 1994, 1994], name="year"))
    uneven = LEVEL.replace(state_cov=np.reshape([1.0, 3, 0, 1], (4, 1, 1)), obs_cov=1)
    assert uneven.loglike(y) == uneven.loglike(y.to_numpy())
    assert fk.batch.loglike(uneven, [y])[0] == pytest.approx(uneven.loglike(y))


def custom_fit(y):
    def build(q):
        return {"transition": 1, "design": 1, "state_cov": q, "obs_cov": 0.01}

    return fk.CustomModel(y, build, {"q": fk.Parameter.positive()}).fit()


@pytest.mark.parametrize(
    "call",
    [
        LEVEL.smooth,
        lambda y: LEVEL.simulate_smoothed(y, rng=0),
        lambda y: fk.batch.loglike(LEVEL, [y, y]),
        lambda y: fk.batch.loglike(LEVEL, pd.DataFrame([y, y])),
        lambda y: fk.em(LEVEL, y, estimate="obs_cov"),
        custom_fit,
    ],
)
def test_every_entry_warns_at_the_callers_line(call):
    with pytest.warns(fk.FastKFWarning) as caught:
        call(pd.Series(VALUES, SLOW["quarters"])[HOLE])
    assert "skips from 1990Q4 to 1991Q2" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_a_batch_with_a_row_per_year_is_refused():
    with pytest.raises(fk.InputError, match=r"Pass Y\.T"):
        fk.batch.loglike(LEVEL, pd.DataFrame({"a": VALUES, "b": VALUES}, SLOW["years"]))


@pytest.mark.parametrize("index", [pd.RangeIndex(12), pd.Index(np.arange(1990, 2002))])
def test_a_falling_index_is_not_continued(index):
    with pytest.raises(fk.InputError, match="runs backwards"):
        LEVEL.forecast(pd.Series(VALUES, index)[::-1], 2).bands()


def test_a_varying_intercept_must_run_forwards():
    with pytest.raises(fk.InputError, match=r"obs_intercept.sort_index"):
        LEVEL.replace(obs_intercept=pd.DataFrame(VALUES, MONTHS[::-1]))


SERIES, STATES = ["gdp", "jobs"], ["trend", "cycle"]
LABELLED = {
    "transition": pd.DataFrame([[1, 0], [0, 0.5]], STATES, STATES),
    "design": pd.DataFrame([[1, 1], [0.3, 2]], SERIES, STATES),
    "state_cov": np.eye(2),
    "obs_cov": pd.DataFrame(np.diag([1.0, 2]), SERIES, SERIES),
}
PAIR = fk.StateSpace(**LABELLED)
Y = pd.DataFrame(VALUES.reshape(6, 2), columns=SERIES)
SWAPPED = pd.Series([1.0, 2], STATES[::-1])


@pytest.mark.parametrize(
    "model",
    [PAIR, PAIR.replace(obs_cov=np.eye(2)), pickle.loads(pickle.dumps(PAIR)), copy.copy(PAIR)],
)
def test_series_in_another_order_are_refused(model):
    assert model.loglike(Y) == model.loglike(Y.to_numpy()) == model.loglike(Y.add_prefix("us_"))
    swapped = Y[SERIES[::-1]]
    for call in [
        lambda: model.loglike(swapped),
        lambda: fk.batch.loglike(model, [Y, swapped]),
        lambda: fk.OnlineFilter(model).update(swapped.iloc[0]),
        lambda: model.forecast(Y, 1, future={"obs_intercept": swapped.iloc[0]}),
        lambda: model.replace(obs_intercept=swapped.iloc[0]),
    ]:
        with pytest.raises(fk.InputError, match=r"\['gdp', 'jobs'\].*one order"):
            call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: PAIR.replace(state_names=STATES[::-1]),
        lambda: PAIR.replace(state_intercept=SWAPPED),
        lambda: PAIR.replace(state_cov=LABELLED["transition"].iloc[::-1, ::-1]),
        lambda: PAIR.replace(initial=fk.Initial.known(SWAPPED, np.eye(2))),
        lambda: fk.StateSpace(**LABELLED | {"transition": LABELLED["transition"][::-1]}),
        lambda: fk.Initial.known(SWAPPED, LABELLED["transition"]),
        lambda: PAIR.simulate(3, start=SWAPPED),
        lambda: fk.solve_dare(LABELLED["transition"], SWAPPED.to_frame(), np.eye(2), 1),
        lambda: fk.StateSpace(
            transition=np.eye(3),
            design=np.ones(3),
            state_cov=np.eye(3),
            obs_cov=1,
            state_names=["mean", *STATES],
            initial=fk.Initial.blocks(fk.Initial.diffuse(1), fk.Initial.known(SWAPPED, np.eye(2))),
        ),
    ],
)
def test_states_in_another_order_are_refused(call):
    with pytest.raises(fk.InputError, match=r"The states are .*one order"):
        call()


def test_replacing_every_labelled_matrix_changes_the_order():
    design, obs_cov = LABELLED["design"][::-1], LABELLED["obs_cov"].iloc[::-1, ::-1]
    swapped = PAIR.replace(design=design, obs_cov=obs_cov)
    assert swapped.loglike(Y[SERIES[::-1]]) == pytest.approx(PAIR.loglike(Y), rel=1e-12)
