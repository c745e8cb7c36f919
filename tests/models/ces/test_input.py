"""Both estimators read data in one way, and name what is wrong with it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf.models.ces import Prior, monte_carlo
from tests.models.ces.dense import INPUTS, model


def put(column, value):
    return lambda data: data.assign(**{column: data[column].mask(data["year"] == 1975, value)})


both = pytest.mark.parametrize("estimator", [fk.CESModel, fk.CESRegression])


@both
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (put("r", 0), r"'r' is not positive in 1975 \(0.0\)"),
        (put("L", -1), r"'L' is not positive in 1975 \(-1.0\)"),
        (put("K", np.inf), "'K' is infinite in 1975"),
        (lambda data: put("w", "n.a.")(data.astype(object)), "'w' holds text.* in 1975"),
        (put("year", 1974), "'year' repeats 1974"),
        (put("year", np.nan), "'year' is missing"),
        (lambda data: data[::-1], "'year' is not sorted: 2018 follows 2019"),
        (lambda _: fk.datasets.penn_world_table(), "'year' repeats 1950-2019"),
        (lambda data: data[:8], "too short.*'r', 'w', 'K', 'L'.* over 1950-1957"),
        (lambda data: data[:1], "too short.* over 1950 "),
        (lambda data: data.assign(K=np.nan), "'K' is missing in 1950-2019"),
        (lambda data: data.drop(columns="w"), "no column 'w'"),
        (lambda data: data.assign(r=data["w"] * 3), "'r', 'w'.*1.*-2019.*exact function"),
        (lambda data: data.assign(K=data.eval("w * L / r")), "exact function"),
        (lambda data: data.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_bad_data(usa, estimator, spoil, message):
    with pytest.raises(fk.InputError, match=message):
        estimator(spoil(usa), **INPUTS).fit()


@both
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prices": "r"}, "prices must be a sequence of 2"),
        ({"prices": {"r", "w"}}, "prices must be a sequence of 2"),
        ({"prices": ("r", "r")}, "'r' is named twice"),
        ({"quantities": ("R", "L")}, "'r' is named twice.*as 'r' and as 'R'"),
        ({"quantities": None}, "either quantities or values"),
        ({"values": ("K", "L")}, "either quantities or values"),
        ({"year": [1950]}, "year takes names of columns"),
    ],
)
def test_bad_names(usa, estimator, change, message):
    with pytest.raises(fk.InputError, match=message):
        estimator(usa, **INPUTS | change)


@both
def test_years_as_an_index_of_dates(usa, estimator):
    dates = pd.to_datetime(usa.pop("year").astype(str)).rename("Date")
    fit = estimator(usa.set_index(dates), **INPUTS, year="date").fit()
    expected = estimator(fk.datasets.penn_world_table("USA"), **INPUTS).fit()
    assert fit.residuals.equals(expected.residuals)


@both
@pytest.mark.parametrize("name", [None, "DATE"])
@pytest.mark.parametrize("periods", [False, True])
def test_an_index_of_dates_needs_no_name(usa, estimator, name, periods):
    usa = usa[usa["year"] != 1975]
    dates = pd.DatetimeIndex(usa["year"].astype(str)).rename(name)
    data = usa.drop(columns="year").set_axis(dates.to_period("Y") if periods else dates)
    fit, expected = (estimator(own, **INPUTS).fit() for own in (data, usa))
    assert fit.residuals.equals(expected.residuals)


@both
def test_an_index_of_numbers_is_not_taken_for_years(usa, estimator):
    with pytest.raises(fk.InputError, match=r"no column 'year'.*rename_axis"):
        estimator(usa.set_index("year").rename_axis(None), **INPUTS)


@pytest.mark.parametrize("names", [{"output": "k"}, {"output": "Y", "output_price": "y"}])
def test_output_needs_columns_of_its_own(usa, names):
    with pytest.raises(fk.InputError, match="named twice in the inputs and output"):
        fk.CESRegression(usa, **INPUTS, **names)


@both
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_imputed_shares_are_flagged(estimator, dtype):
    data = fk.datasets.penn_world_table("DNK").astype(dict.fromkeys("rwKL", dtype))
    with pytest.warns(fk.FastKFWarning, match="does not change in 1951-1995"):
        estimator(data, **INPUTS).fit()


def test_a_table_keeps_the_methods_that_the_sample_allows(usa):
    gap = put("K", np.nan)(usa)
    with pytest.warns(fk.FastKFWarning, match="'K' is missing in 1975. method=.fgls. cannot"):
        sigma = fk.CESRegression(gap, **INPUTS).table().sigma
    y, x = np.log(gap.dropna().eval("K / L")), np.log(gap.dropna().eval("w / r"))
    design = np.column_stack([x, gap.dropna()["year"], np.ones(len(x))])
    assert_allclose(sigma.loc[3], [np.linalg.lstsq(design, y, rcond=None)[0][0], *[np.nan] * 3])
    with pytest.warns(fk.FastKFWarning, match="Saikkonen: The sample is too short"):
        table = fk.CESRegression(usa[:14], **INPUTS).table()
    assert list(table.failures) == [(3, "saikkonen"), (6, "saikkonen")]
    with pytest.raises(fk.InputError, match="too short"):
        fk.CESRegression(usa[:8], **INPUTS).table()


def test_autocorrelation_cannot_be_tested_without_adjacent_equations(usa):
    with pytest.warns(fk.FastKFWarning, match="reported has no equations in adjacent years"):
        assert not model(usa[usa["year"] % 3 > 0]).fit().well_specified


def test_a_missing_year_is_bridged_and_reported(usa):
    blank, absent = put("K", np.nan)(usa), usa[usa["year"] != 1975]
    fits = [model(data).fit(smoothing=100, lags=1) for data in (blank, absent)]
    assert fits[0].params.equals(fits[1].params)
    assert "Column 'K' is missing in 1975. There is no equation for 1975-1977." in fits[0].notes
    assert "Column 'year' skips 1975. There is no equation for 1975-1977." in fits[1].notes


@pytest.mark.parametrize("method", ["fgls", "giv", "saikkonen", "lags"])
def test_or_refused_by_name(usa, method):
    own = fk.CESRegression(put("K", np.nan)(usa), **INPUTS, instruments="pop")
    with pytest.raises(fk.InputError, match=f"'K' is missing in 1975. method=.{method}. cannot"):
        own.fit(method=method)


def test_only_the_columns_of_an_equation_limit_its_years(usa):
    own = fk.CESRegression(put("Y", np.nan)(usa), **INPUTS, output="Y")
    assert (own.fit(equation=1).nobs, own.fit(equation=3, method="fgls").nobs) == (69, 70)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"smoothing": x}, "smoothing must") for x in (0, -1, np.nan, "max", [], True, None)),
        *(({"lags": x}, "lags, unless") for x in (-1, 1.5, "all", None)),
        ({"lags": 20}, "too short.*lags=20"),
        *(({"bounds": x}, "bounds must") for x in (0, (1, 0), (0, np.nan), (np.inf, np.inf))),
        ({"significance": 10}, "significance must"),
        ({"prior": True}, "prior must"),
    ],
)
def test_bad_options_of_the_smooth_trend(usa, options, message):
    with pytest.raises(fk.InputError, match=message):
        model(usa).fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equation": 7}, "equation must"),
        ({"equation": 1}, "needs output"),
        ({"method": "gmm"}, "method must"),
        ({"method": "giv"}, "needs instruments"),
        ({"method": "lags", "lags": 0}, "lags must"),
        ({"method": "saikkonen", "lags": 30}, "too short"),
        *(({"breaks": x}, "breaks must") for x in ([1950], [2019], [1990, 1970], ["1970"])),
    ],
)
def test_bad_options_of_the_regressions(usa, options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.CESRegression(usa, **INPUTS).fit(**options)


def test_other_bad_arguments(usa):
    fit = model(usa).fit()
    twins = fk.CESRegression(usa.assign(twin=2 * usa["pop"]), **INPUTS, instruments=["pop", "twin"])
    calls = {
        "design must": lambda: fit.bootstrap(design="wild"),
        "replicates must": lambda: fit.bootstrap(1),
        "accept must": lambda: fit.bootstrap(accept=1),
        "kind must": lambda: fit.bands("gamma"),
        "level must": lambda: fit.bands(level=95),
        "steps must": lambda: fit.forecast(0),
        "variance must": lambda: Prior(variance=0),
        "an instrument is an exact function": lambda: twins.fit(method="giv"),
        "sigma must differ from 1": lambda: fk.simulate_ces(sigma=1),
        "prices alone use up": lambda: monte_carlo(sigma=0),
        "country must": lambda: fk.datasets.penn_world_table("US"),
    }
    for message, call in calls.items():
        with pytest.raises(fk.InputError, match=message):
            call()


def test_the_penn_world_table():
    data = fk.datasets.penn_world_table()
    assert (len(data), data["isocode"].nunique()) == (1540, 22)
    data = data.dropna()
    assert_allclose(data["r"] * data["K"] + data["w"] * data["L"], data["rgdpna"])
    assert_allclose(data["w"] * data["L"] / data["Y"], data["labsh"])
