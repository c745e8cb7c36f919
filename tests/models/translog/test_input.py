"""Bad input is refused by column and year, and good input is read in any form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk

from .reference import INSTRUMENTS, KLEM, quiet_fit

VALUES = list(KLEM["values"].values())


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("p_k", 0.0, r"'p_k' is not positive in 1974 \(0\)"),
        ("p_y", -2.0, r"'p_y' is not positive in 1974 \(-2\)"),
        ("v_e", 0.0, "'v_e' is not positive in 1974"),
        ("v_l", np.nan, "'v_l' is missing in 1974"),
        ("z3", np.nan, "'z3' is missing in 1974"),
        ("p_m", np.inf, "'p_m' is infinite in 1 row, for year 1974"),
        ("p_l", "n/a", "'p_l' holds text.*for year 1974"),
        ("v_y", 1.0, "'v_m' in 'v_y' do not add to 1 in 1974"),
        ("year", 1975, "'year' has 1975 more than once"),
        ("year", 1959, "'year' skips 1974"),
    ],
)
def test_a_bad_entry(data, column, value, message):
    data = data.astype({column: object}).iloc[::-1]
    data.loc[14, column] = value
    with pytest.raises(fk.InputError, match=message):
        fk.TranslogModel(data, **KLEM, output_value="v_y", instruments=INSTRUMENTS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:21], "'year' has 21, from 1960 to 1980, but 4 inputs and 11 .* need 22"),
        (lambda d: d.assign(p_l=2 * d["p_m"]), "'p_l' to 'p_m' is constant"),
        (lambda d: d.assign(p_e=d["p_k"] * d["p_l"] / d["p_m"]), "'p_e' to 'p_m' .* collinear"),
        (lambda d: d.assign(v_k=d[VALUES[1:]].sum(axis=1)), "share of 'v_k' is constant"),
        (lambda d: d.assign(z5=d["z1"] - d["z2"]), "Instrument 'z5' .* collinear"),
        (lambda d: d.assign(z1=0.1), "Instrument 'z1' is constant"),
        (lambda d: d.drop(columns="year"), "no column 'year'"),
        (lambda d: d.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_a_bad_table(data, change, message):
    with pytest.raises(fk.InputError, match=message):
        fk.TranslogModel(change(data), **KLEM, instruments=INSTRUMENTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": INSTRUMENTS[:8]}, r"Too few instruments: 4 inputs need 9.*'z8'"),
        ({"instruments": []}, "Too few instruments"),
        ({"values": None}, "either values or shares"),
        ({"values": None, "shares": KLEM["values"]}, "'v_m' do not add to 1 in 1960"),
        ({"values": {"K": "v_k", "L": "v_l"}}, "must name the same inputs"),
        ({"prices": ["p_k", "p_l"]}, "prices must map two or more"),
        ({"output_price": "p_k"}, "'p_k' is given twice"),
        ({"technology": "linear"}, "technology must be one of"),
        ({"base_year": 1950}, "base_year must be a year from 1960 to 2005"),
    ],
)
def test_a_bad_option(data, options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.TranslogModel(data, **KLEM | options)


def test_bad_requests(data, fit):
    exact = quiet_fit(data, KLEM, technology="trend", instruments=INSTRUMENTS[:9])
    many = data.assign(**{f"z{k}": np.cos(k * data["year"] ** 2) for k in (12, 13, 14, 15)})
    many = quiet_fit(many, KLEM, technology="trend", instruments=[f"z{k}" for k in range(1, 16)])
    for call, message in [
        (many.test_overidentification, "24 restrictions needs 48, but there are 46"),
        (lambda: fk.TranslogModel(data, **KLEM).fit(starts=0), "starts must be"),
        (lambda: fit.decompose_shares(1990, 1980), "start must come before end"),
        (lambda: fit.bands(since=2006), "since must be a year"),
        (lambda: fit.project(0), "steps must be"),
        (lambda: fit.plot(variables="X"), "variables must be one of"),
        (fit.test_relevance, "no instruments"),
        (exact.test_overidentification, "more instruments than the 9"),
    ]:
        with pytest.raises(fk.InputError, match=message):
            call()


def test_shares_dates_and_another_order_of_the_mapping(data):
    expected = quiet_fit(data, KLEM, technology="trend").params
    table = data.drop(columns="year").set_index(pd.period_range("1960", "2005", freq="Y", name="t"))
    table[VALUES] = table[VALUES].div(table["v_y"], axis="index")
    columns = KLEM | {"values": None, "shares": dict(reversed(KLEM["values"].items()))}
    assert_allclose(quiet_fit(table, columns, technology="trend", year="t").params, expected, 1e-4)


def test_later_edits_reach_neither_model_nor_fit(data):
    table = data.copy()
    model = fk.TranslogModel(table, **KLEM, technology="trend")
    fit = model.fit()
    table.loc[:, "p_k"] = 1.0
    observations = fit.observations
    observations.iloc[:] = 0
    assert model.fit().summary() == fit.summary()
