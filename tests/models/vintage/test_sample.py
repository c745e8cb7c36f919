"""The sample rules and the policies, against the same rules written in pandas."""

import numpy as np
import pandas as pd
import pytest

import fastkf as fk
from fastkf.models.vintage import Equation, Policy, Sample, Stock
from tests.models.vintage import reference as ref
from tests.models.vintage.reference import ages, model, panel


def used(built):
    return built.sample.status == "used"


def long_lived(data):
    """A plant seen in every year, and the labels of its rows in order."""
    plant = data["plant"].value_counts().sort_index().idxmax()
    return data[data["plant"] == plant].sort_values("year").index


@pytest.mark.parametrize("min_age", [1, 3, 5])
def test_min_age(min_age):
    data = panel()
    built = model(data, min_age=min_age)
    assert used(built).equals(ages(data) >= min_age)
    assert built.sample.removed.loc["min_age", "rows"] == (ages(data) < min_age).sum()


def with_older_plants():
    """The data start in 1983, when many plants are already old."""
    data = panel(3000)
    data["birth"] = data["year"] - ages(data)
    return data[data["year"] >= 1983]


def test_entrants():
    data = with_older_plants()
    assert used(model(data)).equals((data["birth"] >= 1983) & (ages(data) >= 3))
    built = model(data.drop(columns="birth"), sample=Sample(born_after=1983))
    assert used(built).equals((data["birth"] > 1983) & (ages(data) >= 3))
    assert built.sample.removed.loc["birth", "rows"] == (data["birth"] <= 1983).sum()


def test_plants_of_the_first_year_are_reported_as_assumed_newborn():
    data = with_older_plants().drop(columns="birth")
    assert model(data).sample.adjusted.loc["birth", "count"] == (data["year"] == 1983).sum()


def test_screened():
    data = with_older_plants()
    seen = data.sort_values("year").groupby("plant")["investment"].cumsum().loc[data.index]
    data["book_value"] = seen * np.random.default_rng(0).uniform(0.5, 2, len(data))
    data.loc[data.index[:40], "book_value"] = np.nan
    built = model(data, sample=Sample(rule="screened"))
    passes = (data["birth"] >= 1983) | (seen >= 0.8 * data["book_value"])
    has_stock = ref.stock(ref.lags(data), data["year"], 0.0) > 0
    assert used(built).equals(passes & (ages(data) >= 3) & has_stock)
    assert built.sample.removed.loc["book_value", "rows"] == (data["birth"][:40] < 1983).sum()
    with pytest.raises(fk.InputError, match="which plants are older"):
        model(data.drop(columns="birth"), sample=Sample(rule="screened"))


def test_balanced():
    data = with_older_plants()
    complete = data.groupby("plant")["year"].transform("size") == 7
    has_stock = ref.stock(ref.lags(data), data["year"], 0.0) > 0
    built = model(data, sample=Sample(rule="balanced"))
    assert used(built).equals(complete & (data["year"] >= 1986) & has_stock)


@pytest.mark.parametrize(
    ("options", "first_lost"),
    [({}, 5), ({"stock": Stock(time_to_build=0.5)}, 4), ({"equation": Equation(spikes=True)}, 4)],
)
def test_missing_investment_matters_from_the_year_it_is_needed(options, first_lost):
    data = panel()
    rows = long_lived(data)
    data.loc[rows[4], "investment"] = np.nan
    status = model(data, **options).sample.status
    assert set(status.index[status == "gap"]) == set(rows[first_lost:])


def test_gap_policies():
    data = panel()
    rows = long_lived(data)
    holed = data.drop(rows[1])
    assert model(holed).sample.removed.loc["gap", "rows"] == len(rows) - 3
    filled = model(holed, policy=Policy(gaps="zero"))
    assert filled.sample.adjusted.loc["gaps_in_investment", "count"] == 1
    data.loc[rows[1], "investment"] = 0
    np.testing.assert_allclose(filled.fit().params, model(data).fit().params, rtol=1e-9)
    with pytest.raises(fk.InputError, match=r"'investment' has a gap .* 7 rows.* 1981 is not"):
        model(holed, policy=Policy(gaps="error"))


def test_a_plant_first_seen_after_its_birth_has_a_gap():
    data = panel().assign(birth=lambda d: d["year"] - ages(d))
    rows = long_lived(data)
    late = data.drop(rows[:2])
    assert (model(late).sample.status[rows[3:]] == "gap").all()
    filled = model(late, policy=Policy(gaps="zero", zero_stock="drop"))
    assert filled.sample.adjusted.loc["gaps_in_investment", "count"] == 2
    assert filled.sample.status[rows[2]] == "min_age"
    assert used(filled)[rows[-1]]


def test_negative_investment():
    data = panel()
    rows = long_lived(data)
    data.loc[rows[5], "investment"] = 0
    expected = model(data).fit().params
    data.loc[rows[5], "investment"] = -50
    fit = model(data).fit()
    assert fit.params.equals(expected)
    assert "Negative values of 'investment' taken as 0: 1." in fit.summary()
    assert model(data, policy=Policy(negative_investment="gap")).fit().nobs == 1200 - 4
    with pytest.raises(
        fk.InputError, match=rf"'investment' is negative in 1 row, at index {rows[5]}"
    ):
        model(data, policy=Policy(negative_investment="error"))


def test_zero_stock():
    data = panel()
    rows = long_lived(data)
    data.loc[rows[:5], "investment"], data.loc[rows[5], "investment"] = 0, 100
    status = model(data).sample.status
    assert set(status.index[status == "zero_stock"]) == set(rows[3:6])
    with pytest.raises(fk.InputError, match="'investment' is zero in 3 rows"):
        model(data, policy=Policy(zero_stock="error"))


@pytest.mark.parametrize(
    ("column", "value", "rule"),
    [
        ("output", 0, "nonpositive"),
        ("energy", -1, "nonpositive"),
        ("w", 0, "nonpositive"),
        ("labor", np.nan, "missing"),
        ("industry", np.nan, "missing"),
        ("multi", np.nan, "missing"),
    ],
)
def test_an_unusable_row_still_lends_its_investment(column, value, rule):
    data = panel().assign(w=1.0).astype({column: float})
    rows, equation = long_lived(data), Equation(controls=["multi"], weights="w")
    plain = ref.Plain(data)
    kept = plain.rows.index != rows[4]
    plain.rows, plain.past = plain.rows[kept], plain.past[kept]
    data.loc[rows[4], column] = value
    fit = model(data, equation=equation).fit()
    multi = plain.rows["multi"].to_numpy()
    start = ref.neutral_start(fit.params.index)
    ref.assert_same_fit(fit, plain.fit(lambda p: plain.production(p) + p["multi"] * multi, start))
    assert fit.sample.status[rows[4]] == rule
    assert f"({column}: 1)" in fit.summary()
    with pytest.raises(fk.InputError, match=rf"'{column}' is .* in 1 row, at index {rows[4]}"):
        model(data, equation=equation, policy=Policy(**{rule: "error"}))


def test_groups_emptied_by_missing_values_vanish():
    data = panel()
    data.loc[(data["industry"] == 2) | (data["year"] == 1985), "output"] = np.nan
    with pytest.warns(fk.FastKFWarning, match="depend on the numeraire"):
        fit = model(data, equation=Equation(gamma_by="industry", tau_by="year")).fit()
    assert list(fit.gamma.index) == [1, 3]
    assert "tau[1985]" not in fit.params
    assert fit.n_plants == data[ages(data) >= 3].dropna()["plant"].nunique()


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_blank_industry_is_missing(dtype):
    data = panel()
    data["industry"] = data["industry"].map({1: "food", 2: "", 3: " "}).astype(dtype)
    used = (ages(data) >= 3) & (panel()["industry"] == 1)
    sample = model(data).sample
    assert (sample.status == "used").equals(used)
    assert sample.removed.loc["missing", "rows"] == 1200 - used.sum()


def test_years_may_be_given_as_floats():
    data = panel().astype({"year": float})
    sample = Sample(born_after=data["year"].min(), years=data["year"].unique()[:4])
    used = (data["year"] - ages(data) > 1980) & data["year"].isin(sample.years) & (ages(data) >= 3)
    assert (model(data, sample=sample).sample.status == "used").equals(used)


def test_every_row_is_accounted_for():
    data, rng = panel(), np.random.default_rng(1)
    data = data[rng.random(len(data)) > 0.02]
    for name in ("output", "labor", "investment"):
        data[name] *= rng.choice([1, 0, -1, np.nan], len(data), p=[0.94, 0.02, 0.02, 0.02])
    fit = model(data).fit()
    removed, counts = fit.sample.removed["rows"], fit.sample.status.value_counts()
    assert removed.sum() + fit.nobs == len(data)
    assert counts.to_dict() == {"used": fit.nobs, **removed}
    assert (removed.drop("birth") > 0).all()
    assert isinstance(fit.sample.adjusted, pd.DataFrame)
    assert f"{removed['gap']:,}" in str(fit.sample)
