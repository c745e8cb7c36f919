"""The shared results type, against statsmodels on a linear regression."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import fastkf as fk

NAMES = ["const", "b[1]", "b[2]", "b[3]"]


def regression(use_t=True):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(sm.add_constant(rng.normal(size=(30, 3))), columns=NAMES)
    ols = sm.OLS(x @ [1, 0.2, 0.4, 0] + rng.normal(size=30), x).fit(use_t=use_t)
    df = ols.df_resid if use_t else None
    return ols, fk.Results(ols.params, ols.cov_params()[::-1], nobs=30, df_resid=df)


def simple(params, **options):
    return fk.Results(params, np.eye(len(params)), nobs=10, **options)


@pytest.mark.parametrize("use_t", [True, False])
def test_table_and_tests(use_t):
    ols, fit = regression(use_t)
    expected = np.column_stack([ols.params, ols.bse, ols.tvalues, ols.pvalues, ols.conf_int(0.1)])
    np.testing.assert_allclose(fit.tidy(level=0.9), expected, rtol=1e-10)
    for test, restriction in [
        (fit.test_equal("b"), ([[0, 1, -1, 0], [0, 1, 0, -1]], [0, 0])),
        (fit.wald({"const": 1, "b[1]": 2}, value=1), ([[1, 2, 0, 0]], [1])),
        (fit.wald([{"const": 1}, {"b[3]": 1}], value=[1, 0]), (np.eye(4)[[0, 3]], [1, 0])),
    ]:
        theirs = ols.wald_test(restriction, scalar=True)
        assert (test.statistic, test.p_value) == pytest.approx((theirs.statistic, theirs.pvalue))
        assert f"{theirs.pvalue:.4f}" in str(test)


def test_results_cannot_be_changed():
    _, fit = regression()
    before = fit.summary()
    params, cov = fit.params, fit.cov
    params[:], cov.iloc[:] = 0, 0
    fit.statistics.clear()
    with pytest.raises(AttributeError):
        fit.params = params
    assert fit.summary() == before
    assert pickle.loads(pickle.dumps(before)).to_html() == before.to_html()


def test_summaries_fit_80_columns_and_lose_nothing():
    values = {"x" * 200: -1.234e-120, "tab\there\x1b": -9998.7654, "big": -1e150, "none": np.nan}
    cov = np.diag([1e-300, 1e6, 1e200, np.nan])
    options = {"title": "t " * 90, "statistics": {"k" * 90: "v" * 90}, "notes": ["n" * 300]}
    fit = fk.Results(values, cov, nobs=10**9, **options)
    wide = fk.compare({f"model number {j} " * 3: fit for j in range(9)})
    for summary in (fit.summary(), wide.summary()):
        assert max(map(len, summary.splitlines())) <= 80
        assert summary.replace("\n", "").isprintable()
        assert "-1.23e-120" in summary
    assert fit.summary().count("x") == 200
    assert wide.summary().count("-9998.7654") == 9


def test_large_estimates_keep_five_digits():
    assert "1.2346e+07" in simple({"a": 12_345_678.0}).summary()


def test_a_failed_search_is_flagged():
    assert list(simple({"a": 1.0}, converged=False).flags) == ["search"]
    assert not simple({"a": 1.0}).flags


def test_html_escapes_user_text():
    text = "<script>&"
    fit = simple({text: 1.0}, title=text, statistics={text: text}, notes=[text])
    for shown in (fit, fit.summary(), fk.compare({text: fit}), fit.wald({text: 1})):
        assert "<script>" not in shown._repr_html_()
        assert "&lt;script&gt;&amp;" in shown._repr_html_()


def test_compare():
    a = simple({"x": 1.0, "g[1]": 2.0}, notes=["Shared.", "Own."], statistics={"R²": 0.5})
    b = simple({"y": 3.0, "x": 4.0}, notes=["Shared."], converged=False)
    table = fk.compare({"A": a, "B": b})
    np.testing.assert_array_equal(table.params, [[1, 4], [2, np.nan], [np.nan, 3]])
    assert table.std_errors.loc["y", "B"] == 1
    assert table.tidy().loc[("B", "x"), "estimate"] == 4
    lines = [" ".join(line.split()) for line in str(table).splitlines()]
    assert {"x 1.0000 4.0000", "(1.0000) (1.0000)", "Converged yes no", "R² 0.5000"} <= set(lines)
    assert lines[-2:] == ["Shared.", "[A] Own."]
    assert fk.compare(a, b).params.equals(fk.compare([a, b]).params)
    assert list(fk.compare(a, b, params=["y", "g"]).params.index) == ["y", "g[1]"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.conf_int(level=95), "strictly between 0 and 1"),
        (lambda f: f.wald({"c": 1}), "No parameter is named 'c'"),
        (lambda f: f.wald("const = 0"), "must map parameter names"),
        (lambda f: f.wald({"const": 1}, value=[1, 2]), "1 restrictions but 2 values"),
        (lambda f: f.wald([{"const": 1}, {"const": 2}]), "singular"),
        (lambda f: f.test_equal("const"), "needs two parameters"),
        (lambda f: fk.Results({"a": 1}, [[np.nan]], nobs=1).wald({"a": 1}), "no standard error"),
        (lambda f: fk.Results({"a": 1}, np.eye(2), nobs=1), "1 by 1"),
        (lambda f: fk.Results([1], [[1]], nobs=1), "must map names"),
        (lambda f: simple({1: 0.0, "1": 0.0}), "both named"),
        (lambda f: fk.compare(), "at least one"),
        (lambda f: fk.compare(f, params=[]), "at least one parameter"),
        (lambda f: f.plot(params=[]), "at least one parameter"),
        (lambda f: f.wald({"const": 1}, value={0: 0.1}), "value must be a number"),
        (lambda f: fk.Results({"a": 1, "b": 2}, [[1, 0.5], [0, 1]], nobs=1), "symmetric"),
        (lambda f: fk.Results({"a": 1}, [[np.inf]], nobs=1), "infinite"),
        (lambda f: fk.Results({"a": 1}, [[1]], nobs=1, statistics=[1]), "statistics must map"),
        (lambda f: fk.compare(f, "other"), r"\(2\) is a str"),
        (lambda f: fk.compare({1: f, "1": f}), "both labelled"),
        (lambda f: fk.compare(f, params="c"), "No fit has"),
    ],
)
def test_errors(call, message):
    with pytest.raises(fk.FastKFError, match=message):
        call(regression()[1])
