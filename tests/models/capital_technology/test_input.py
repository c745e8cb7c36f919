"""Tables, options and the helpers that prepare data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf.models.capital_technology import Equilibrium, splice, standardize
from tests.models.capital_technology.conftest import model_of
from tests.models.capital_technology.reference import PAPER, UNEVEN


def test_layout_and_units_do_not_matter(data):
    expected = fk.CapitalTechnologyModel(data).loglike(UNEVEN)
    other = (1e6 * data + 3e7).reset_index().sample(frac=1, random_state=0).iloc[:, ::-1]
    other["year"] = pd.to_datetime(other["year"].astype(str), format="%Y")
    other = other.rename(columns={"labor": "hours", "year": "date", "output": "Output"})
    model = fk.CapitalTechnologyModel(other, columns={"labor": "hours", "year": "date"})
    assert model.loglike(UNEVEN) == pytest.approx(expected, rel=1e-10)
    assert model_of(standardize(data)).loglike({}) == pytest.approx(expected, rel=1e-12)


def test_a_skipped_year_is_a_year_of_missing_values(data):
    skipped = model_of(data.drop(index=1970))
    data.loc[1970] = np.nan
    assert skipped.loglike({}) == model_of(data).loglike({})
    assert "Missing: output_price in 1970; output in 1970" in " ".join(skipped.fit().notes)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_extreme_units(unit):
    found = standardize(unit * pd.Series([1, 2, 6], [2000, 2001, 2002]))
    assert_allclose(found, np.array([-2, -1, 3]) / np.sqrt(7))


def test_blank_years_at_either_end_do_not_change_the_likelihood(data):
    padded = model_of(data.reindex(range(1900, 2015)))
    assert padded.loglike({}) == pytest.approx(model_of(data).loglike({}), rel=1e-12)
    assert padded.data.index[[0, -1]].tolist() == [1950, 2014]


@pytest.mark.parametrize(
    ("filler", "last", "message"),
    [
        (0, 1968, "'research' is 0 in 1950-1968, and otherwise positive"),
        (-999, 1950, "'research' is -999 in 1950,"),
        (np.nan, 2006, "'research' has only 3 values"),
    ],
)
def test_what_standardising_would_hide(data, filler, last, message):
    data += 1000
    data.loc[:last, "research"] = filler
    with pytest.warns(fk.FastKFWarning, match=message):
        fk.CapitalTechnologyModel(data)


def test_restrictions_can_be_changed(data):
    fixed = fk.CapitalTechnologyModel(data, fixed={"alpha_k": 0.2, "sigma_l": None, "eta": 1}).fixed
    assert (fixed["alpha_k"], fixed["eta"], fixed["discount"]) == (0.2, 1, 0.935)
    assert "sigma_l" not in fixed


def spoil(data, name, year, value):
    data = data.astype({name: object}).reset_index()
    data.loc[data["year"] == year, name] = value
    return data


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: spoil(d, "labor", 1975, "n.a."), "'labor' holds text.* 1975"),
        (lambda d: spoil(d, "output", 1980, np.inf), "'output' is infinite.* 1980"),
        (lambda d: pd.concat([d, d.loc[[1960]]]), "'year' repeats a year.*1960"),
        (lambda d: d.rename(index={2009: 20009}), "jump from 2008 to 20009"),
        (lambda d: d.rename(index={2009: 2009.5}), "not a whole year"),
        (lambda d: d.reset_index(drop=True), "no column 'year'"),
        (lambda d: d.drop(columns="research"), "no column 'research'.*list it in unobserved"),
        (lambda d: d.assign(research=np.nan), "'research' has no value in any year"),
        (lambda d: d.assign(labor=0.1), "'labor' cannot be standardised.*1950-2009"),
        (
            lambda d: d.assign(labor=np.float32([1, 1 + 1e-7] * 30)),
            "'labor' cannot be standardised",
        ),
        (lambda d: d.set_axis(100 * d.index + 12), "195012 is followed by 195112"),
        (lambda d: d.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_bad_data(data, change, message):
    with pytest.raises(fk.InputError, match=message):
        fk.CapitalTechnologyModel(change(data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"labour": "x"}}, "columns names 'labour'"),
        ({"columns": {"labor": "Output"}}, "both output and labor"),
        ({"columns": {"labor": None}}, "goes in unobserved"),
        ({"columns": {"materials": "demand"}}, "listed in unobserved"),
        ({"unobserved": ["capital"]}, "unobserved names 'capital'"),
        ({"fixed": {"phi_kk": 0.5}}, "Did you mean phi_k"),
        ({"fixed": {"rho": 1}}, "rho must be above 1"),
        ({"fixed": {"sigma_q": -1}}, "zero or more"),
        ({"fixed": {"eta": np.nan}}, "eta must be a finite number"),
        ({"fixed": {"discount": None}}, "discount must stay fixed"),
        ({"timing": "past"}, "timing must be one of"),
        ({"prior_std": 0}, "prior_std must be"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.CapitalTechnologyModel(data, **options)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"unobserved": ()}, {}, "labor and materials differ only by their prices"),
        ({"fixed": {"alpha_k": 0.7}}, {}, r"alpha_k \+ alpha_l is 1.03"),
        ({"fixed": {"phi_d1": 2.2}}, {}, "demand cannot meet the growth condition"),
        ({}, {"start": {"rho": 5000}}, "rho = 5000 is outside its bounds"),
        ({}, {"start": {"phi_d1": 1.2}}, "breaks the growth condition"),
        ({}, {"bounds": {"phi_pi1": (0, 1)}}, "bounds names phi_pi1"),
        ({}, {"bounds": {"rho": (9, 3)}}, "lower < upper"),
        ({}, {"bounds": {"rho": 9}}, r"must be \(lower, upper\)"),
    ],
)
def test_bad_fits(data, model, options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.CapitalTechnologyModel(data, **model).fit(**options)


def test_a_start_where_the_firm_has_no_plan(data):
    with pytest.raises(fk.NumericalError, match="no best plan") as caught:
        model_of(data, "eta", "phi_tau").fit(start={"eta": 0.01, "phi_tau": 0.9})
    assert not hasattr(caught.value, "__notes__")  # which would show the search's own variables


def test_bad_parameters(data):
    with pytest.raises(fk.InputError, match="params lacks discount, alpha_k"):
        Equilibrium({"rho": 3})
    with pytest.raises(fk.InputError, match="params lacks beta, rho"):
        fk.CapitalTechnologyModel(data).loglike({})
    with pytest.raises(fk.NumericalError, match="round-off would swamp the rule"):
        Equilibrium(PAPER | {"beta": -1e11})
    with pytest.raises(fk.InputError, match="shock must be one of"):
        Equilibrium(PAPER).impulse_response("supply")


def test_raw_levels_do_not_pass_for_deviations(data):
    with pytest.warns(fk.FastKFWarning, match="output is .* in 1950, far outside prior_std=10"):
        model = model_of(data.assign(output=data["output"] + 500))
    assert "far outside prior_std" in model.fit().flags["data"]


def test_standardize_uses_each_series_own_years():
    table = pd.DataFrame({"Year": [2002, 2000, 2001], "a": [5, 1, 3], "b": [30, None, 10]})
    expected = [[-1, np.nan], [0, -(0.5**0.5)], [1, 0.5**0.5]]
    assert_allclose(standardize(table), expected)
    series = standardize(table.set_index("Year")["a"])
    assert (series.name, series.to_dict()) == ("a", {2000: -1, 2001: 0, 2002: 1})


OLD = pd.Series([100.0, 110, 121, 121], index=range(2000, 2004), name="x")
NEW = pd.Series([10.0, 13, 11.7, 23.4], index=range(2001, 2005), name="x")


def test_splice_averages_growth_rates():
    joined = splice(OLD, NEW)
    assert_allclose(joined.pct_change().iloc[1:], [0.1, (0.1 + 0.3) / 2, (0 - 0.1) / 2, 1])
    assert joined[2004] == pytest.approx(23.4)
    assert splice(NEW, OLD)[2003] == pytest.approx(121)
    frames = OLD.rename_axis("year").to_frame(), NEW.rename_axis("year").to_frame().assign(y=NEW)
    both = splice(*frames)
    assert_allclose(both["x"], joined)
    assert_allclose(both["y"], [np.nan, *NEW])
    assert splice(frames[0].rename(columns={"x": "X "}), frames[1]).equals(both)
    twins = splice(frames[0].assign(X=2 * OLD), frames[1])
    assert_allclose(twins[["x", "X"]], np.column_stack([joined, [*(2 * OLD), np.nan]]))


def test_splice_restores_a_series_cut_into_pieces():
    whole = pd.Series(np.random.default_rng(0).uniform(1, 2, 30), index=range(1970, 2000))
    whole[1975] = np.nan
    assert_allclose(
        splice(7 * whole.loc[:1985], 0.1 * whole.loc[1980:1990], whole.loc[1990:]), whole
    )


@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        ((OLD.loc[:2001], NEW.loc[2002:]), "'x' has both 2001 and 2002"),
        ((OLD, NEW.replace(13, 0)), "'x' of piece 2 is 0 in 2002"),
        ((OLD.reset_index(drop=True), NEW), "Piece 1 must be indexed by year"),
        ((OLD, NEW.reset_index(drop=True)[1:]), "Piece 2 .* row numbers"),
        ((OLD, NEW.to_frame()), "two or more Series"),
        (([OLD, NEW],), "separate arguments"),
    ],
)
def test_bad_pieces(pieces, message):
    with pytest.raises(fk.InputError, match=message):
        splice(*pieces)
