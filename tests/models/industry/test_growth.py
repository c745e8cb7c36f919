"""The Solow residual, its regressions, and the imputation of γ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fastkf import industry
from tests.models.industry.tables import at, long, refused

AXES = {"industry": list("abcdefg"), "year": range(2000, 2009)}
SHARES = {"k": "s_k", "l": "s_l"}


@pytest.fixture
def translog():
    """Törnqvist's index is exact for a translog, and technology grows by 2% a year."""
    k, hours = np.random.default_rng(0).normal(0, 0.3, (2, 7, 9))
    y = 0.02 * np.arange(9) + hours + 0.4 * (k - hours) + 0.05 * (k - hours) ** 2
    share = 0.4 + 0.1 * (k - hours)
    return long(AXES, output=np.exp(y), k=np.exp(k), l=np.exp(hours), s_k=share, s_l=1 - share)


@pytest.fixture
def panel():
    x, z, e = np.random.default_rng(1).normal(size=(3, 7, 9))
    table = long(AXES, x=x, z=z, y=0.5 * x + e + np.arange(7)[:, None])
    return table.assign(y=table["y"].mask((table["year"] == 2000) | at(table, "c", 2004)))


def test_the_residual_is_the_growth_of_technology(translog):
    found = industry.solow_residual(translog, shares=SHARES)
    assert found.index.equals(translog.index)
    assert_allclose(found, np.where(translog["year"] == 2000, np.nan, 0.02))
    table = translog.sort_index()
    growth = np.log(table[["output", "k", "l"]]).groupby(table["industry"]).diff()
    expected = growth["output"] - table["s_k"] * growth["k"] - table["s_l"] * growth["l"]
    assert_allclose(industry.solow_residual(table, shares=SHARES, weights="current"), expected)


def test_the_residual_names_bad_cells(translog):
    cell = at(translog, "c", 2003)
    for change, pattern in [
        ({"s_k": translog["s_k"] + 0.1 * cell}, "add to 1.1, not 1, in industry 'c', year 2003"),
        (
            {"k": translog["k"].mask(cell, 0)},
            "'k' of data is not positive in industry 'c', y.*2003",
        ),
        ({"l": translog["l"].astype(object).mask(cell, "n/a")}, "'l' holds text.*'c', year 2003"),
    ]:
        with refused(pattern):
            industry.solow_residual(translog.assign(**change), shares=SHARES)
    for twin in ("K", "Output"):
        with refused("appears twice"):
            industry.solow_residual(translog, shares={"k": "s_k", twin: "s_l"})


@pytest.mark.parametrize("cluster", [False, True])
@pytest.mark.parametrize("method", ["between", "within", "difference"])
def test_regressions_against_statsmodels(panel, method, cluster):
    linear = pytest.importorskip("statsmodels.regression.linear_model")
    options = {"method": method, "cluster": cluster, "missing": "drop"}
    fit = industry.panel_regression(panel, dependent="y", regressors=["x", "z"], **options)
    table = panel.set_index(["industry", "year"]).sort_index()
    if method == "difference":
        table = table.groupby("industry").diff()
    table = table.dropna()
    if method == "between":
        table = table.groupby("industry").mean()
    groups = table.index.get_level_values("industry")
    design = table[["x", "z"]].assign(constant=1.0)
    if method == "within" and cluster:  # effects nested in the clusters cost no freedom
        table = table - table.groupby("industry").transform("mean")
        design = table[["x", "z"]]
    elif method == "within":
        design = table[["x", "z"]].join(pd.get_dummies(groups, dtype=float).set_axis(table.index))
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(groups)[0]}}
    expected = linear.OLS(table["y"], design).fit(use_t=True, **(robust if cluster else {}))
    names = fit.params.index
    assert_allclose(fit.params, expected.params[names])
    assert_allclose(fit.conf_int(), expected.conf_int().loc[names])
    assert fit.nobs == expected.nobs
    assert "Rows dropped for a missing value: 8, in 2000, 2004." in fit.notes


def test_regressions_refuse_gaps_and_constant_columns(panel):
    with refused("'y' of data is missing.*year 2000"):
        industry.panel_regression(panel, dependent="y", regressors="x", method="within")
    with refused("neither the dependent"):
        industry.panel_regression(panel, dependent="x", regressors="X", method="within")
    noise = panel["z"].astype("float32")
    panel["fixed"] = (panel["industry"].map(ord) / 7).astype("float32") * noise / noise
    assert panel["fixed"].nunique() > 7  # by round-off alone
    for method in ("within", "difference"):
        with refused("fixed (does not vary|is an exact function)"):
            industry.panel_regression(panel, dependent="x", regressors="fixed", method=method)


def test_correlations_against_scipy():
    from scipy import stats

    rng = np.random.default_rng(2)
    gamma = pd.Series(rng.normal(size=12).round(), list("abcdefghijkl"))  # with ties
    x = gamma + rng.normal(size=12)
    found = industry.correlations(gamma, pd.DataFrame({"x": x, "same": -gamma})[::-1])
    assert_allclose(found.loc["x"], [*stats.pearsonr(gamma, x), *stats.spearmanr(gamma, x), 12])
    assert_allclose(found.loc["same"], [-1, 0, -1, 0, 12], atol=1e-14)
    with refused("lacks industry 'a'"):
        industry.correlations(gamma, x[1:])
    with refused("row numbers"):
        industry.correlations(gamma.reset_index(drop=True), x)


def test_imputation():
    indicator = {"a": 1, "b": 2, "c": 3, "d": 4, "chips": 2, "low": 0, "high": 6}
    gamma = {"a": -0.02, "b": 0.03, "c": 0.03, "d": 0.08, "chips": 2.9}
    fit = industry.impute_gamma(gamma, indicator, exclude="chips")
    assert_allclose(fit.params, [-0.045, 0.03])
    assert_allclose(fit.std_errors["slope"], np.sqrt(0.0005 / 2 / 5))
    assert_allclose(fit.gamma[list(indicator)], [0, 0.03, 0.03, 0.08, 2.9, 0, 0.135])
    assert fit.table.query("imputed").index.tolist() == ["low", "high"]
    assert "Raised to 0: 'a', 'low'." in fit.notes
    with refused("indicator lacks industry 'e'"):
        industry.impute_gamma(gamma | {"e": 0.1}, indicator)
    with refused(r"missing for industry 'low', 'high'.*dropna"):
        industry.impute_gamma(pd.Series(gamma).reindex(indicator), indicator)
    with refused("exclude has industry 'chip'"):
        industry.impute_gamma(gamma, indicator, exclude=["chip"])


def test_the_papers_imputed_rates_do_not_follow_from_its_printed_slope():
    # Mean Φ2 (table 3-5) and imputed γ (table 3-9), where both tables have the same sector.
    sectors = {
        "Metal mining": (0.678, 0.025),
        "Construction": (0.637, 0.021),
        "Railroads": (0.577, 0.016),
        "Air transport": (1.569, 0.106),
        "Electric utilities": (1.014, 0.056),
        "Wholesale trade": (1.101, 0.064),
        "Real estate": (1.044, 0.058),
        "Health services": (1.022, 0.056),
    }
    table = pd.DataFrame(sectors, ["phi2", "gamma"]).T
    fit = industry.impute_gamma(table["gamma"], table["phi2"])
    assert fit.statistics["R-squared"] > 0.9998
    assert_allclose(fit.params, [-0.036, 0.091], atol=1e-3)  # printed: -0.036 and 0.054
