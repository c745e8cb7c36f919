"""Antràs's regressions, against statsmodels, arch and simulation."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import durbin_watson
from statsmodels.tsa.vector_ar.vecm import VECM

import fastkf as fk
from tests.models.ces.dense import INPUTS

INSTRUMENTS = ["pop", "hc"]


def regression(data, **options):
    return fk.CESRegression(data, **INPUTS, **options)


def variables(data, equation):
    """In the Penn World Table sample, the price of output is 1."""
    pairs = [("Y / K", "r"), ("Y / L", "w"), ("K / L", "w / r")]
    y, x = (np.log(data.eval(text)).to_numpy() for text in pairs[(equation - 1) % 3])
    return (y, x) if equation <= 3 else (x, y)


def design(data, x):
    return np.column_stack([x, data["year"] - 1950.0, np.ones(len(x))])


def assert_same(fit, equation, coefficients, cov):
    """Compare with the paper's σ and rate, whose derivatives are taken by complex steps."""

    def structural(b, c):
        sigma = b if equation <= 3 else 1 / b
        return np.array([sigma, c / (1 - sigma) if equation <= 3 else -c * sigma / (1 - sigma)])

    size, point = len(fit.params), np.asarray(coefficients)[:2]
    slopes = np.array([structural(*(point + 1e-20j * e)).imag * 1e20 for e in np.eye(2)]).T
    assert_allclose(fit.params, structural(*point)[:size], rtol=1e-7)
    assert_allclose(fit.cov, (slopes @ cov[:2, :2] @ slopes.T)[:size, :size], rtol=1e-6)


def ar1(errors):
    return sm.OLS(errors[1:], errors[:-1]).fit().params[0]


@pytest.mark.parametrize("equation", range(1, 7))
class TestAgainstStatsmodels:
    @pytest.fixture(autouse=True)
    def _prepare(self, usa, equation):
        self.model = regression(usa, output="Y", instruments=INSTRUMENTS)
        self.y, self.x = variables(usa, equation)
        self.design = design(usa, self.x)

    def test_ols(self, equation):
        fit, ols = self.model.fit(equation=equation), sm.OLS(self.y, self.design).fit()
        assert_same(fit, equation, ols.params, ols.cov_params())
        assert_allclose(fit.r_squared, ols.rsquared)
        tests = fit.diagnostics(lags=4)
        assert_allclose(tests.loc["Durbin-Watson", "statistic"], durbin_watson(ols.resid))
        ours = tests.loc["Ljung-Box", ["statistic", "p_value"]].tolist()
        assert_allclose(ours, acorr_ljungbox(ols.resid, [4]).iloc[0], rtol=1e-6)
        if equation <= 3:
            unit, test = ols.t_test(([1, 0, 0], 1)), fit.test_cobb_douglas()
            assert_allclose([test.statistic, test.p_value], [unit.tvalue.item(), unit.pvalue])

    def test_prais_winsten(self, equation):
        rho = ar1(sm.OLS(self.y, self.design).fit().resid)
        distance = np.abs(np.subtract.outer(np.arange(70), np.arange(70)))
        gls = sm.GLS(self.y, self.design, sigma=rho**distance).fit()
        fit = self.model.fit(equation=equation, method="fgls")
        assert_same(fit, equation, gls.params, gls.cov_params())
        assert_allclose(fit.rho, rho)

    def test_generalised_iv(self, usa, equation):
        y, x = self.y, self.design
        z = np.column_stack([np.log(usa[INSTRUMENTS])[1:], x[1:, 1:], y[:-1], self.x[:-1]])
        rho = ar1(y - x @ IV2SLS(y[1:], x[1:], z).fit().params)
        left, right = y[1:] - rho * y[:-1], x[1:] - rho * x[:-1]
        iv = IV2SLS(left, right, z).fit()
        fit = self.model.fit(equation=equation, method="giv")
        assert_same(fit, equation, iv.params, iv.cov_params() * iv.df_resid / 70)
        # Hausman's statistic is n R² of the least-squares residuals on the first stage's.
        added = np.column_stack([right, sm.OLS(right[:, 0], z).fit().resid])
        score = 69 * sm.OLS(sm.OLS(left, right).fit().resid, added).fit().rsquared
        assert_allclose(fit.diagnostics().loc["Hausman", "statistic"], score, rtol=1e-5)

    @pytest.mark.parametrize(("lags", "order"), [(1, 1), (2, 3)])
    def test_saikkonen(self, equation, lags, order):
        change = pd.Series(self.x).diff()
        added = [change.shift(i) for i in range(-lags, lags + 1)]
        ols = sm.OLS(self.y, np.column_stack([self.design, *added]), missing="drop").fit()
        ar = sm.tsa.AutoReg(ols.resid, order, trend="n").fit()
        fit = self.model.fit(equation=equation, method="saikkonen", lags=lags, ar_order=order)
        long_run = ar.sigma2 / (1 - ar.params.sum()) ** 2
        assert_same(fit, equation, ols.params, ols.normalized_cov_params * long_run)
        assert fit.nobs == 70 - 2 * lags - 1

    def test_with_lags(self, equation):
        added = [pd.Series(z).shift(i) for z in (self.y, self.x) for i in (1, 2)]
        ols = sm.OLS(self.y, np.column_stack([self.design, *added]), missing="drop").fit()
        fit = self.model.fit(equation=equation, method="lags", lags=2)
        assert_same(fit, equation, ols.params, ols.cov_params())


def test_the_values_computed_outside(antras):
    options = {"prices": ("R", "W"), "quantities": ("K", "L"), "output": "Y", "output_price": "PY"}
    options["instruments"] = ["population", "gov_wage", "gov_capital"]
    biased = fk.CESRegression(antras, **options).table()
    neutral = fk.CESRegression(antras, **options, technology="neutral").table()
    assert_allclose(biased.sigma["ols"], [0.457, 0.903, 0.460, 0.641, 0.990, 0.885], atol=5e-4)
    assert_allclose(neutral.sigma["ols"], [0.931] * 3 + [0.956] * 3, atol=5e-4)
    assert biased.tidy().loc[1, "nobs"].tolist() == [51, 51, 50, 48, 50]  # as in Table 5


def test_a_direct_estimate_over_its_reverse_is_r_squared(usa):
    table = regression(usa, technology="neutral").table(methods="ols").tidy()
    sigma = table["sigma"].to_numpy()
    assert_allclose(np.tile(sigma[:3] / sigma[3:], 2), table["r_squared"])
    # Both directions have one t ratio, which footnote 12's inverted power would break.
    ratios = (table["sigma"] / table["std_error"]).to_numpy()
    assert_allclose(ratios[:3], ratios[3:])


def test_rates_of_growth_by_sub_period():
    data = fk.simulate_ces(200, sigma=0.4, technology="break", noise_ratio=1e6, rng=0)
    model = regression(data, output="Y", output_price="p")
    truths = {"lambda_k": [0, 0.02], "lambda_l": [0.05, 0], "bias": [0.05, -0.02]}
    for equation, (name, rates) in enumerate(truths.items(), start=1):
        for method in ("ols", "fgls", "saikkonen"):
            fit = model.fit(equation=equation, method=method, breaks=[101])
            assert list(fit.params.index) == ["sigma", f"{name}[1]", f"{name}[101]"]
            assert (abs(fit.params - [0.4, *rates]) < 4 * fit.std_errors).all()
            assert (fit.std_errors < [0.03, 0.003, 0.003]).all()


def test_ignoring_biased_change_pulls_sigma_toward_one():
    """Wages and labour's efficiency both grow by 2%, so shares are steady whatever σ is."""
    for sigma in (0.4, 1.6):
        estimates = []
        for seed in range(40):
            data = fk.simulate_ces(sigma=sigma, noise_ratio=1e4, price_variance=5e-4, rng=seed)
            models = [regression(data, technology=own) for own in ("neutral", "biased")]
            estimates.append([model.fit().params["sigma"] for model in models])
        neutral, biased = np.median(estimates, axis=0)
        assert abs(neutral - 1) < 0.15
        assert abs(biased - sigma) < 0.1


def endogenous(rng, n, feedback):
    """σ = 0.5, with AR(1) errors that also move the price."""
    from scipy.signal import lfilter

    z, shock = rng.normal(0, 0.1, (2, n))
    errors = lfilter([1], [1, -0.7], shock)
    x = z + feedback * errors + rng.normal(0, 0.05, n)
    columns = {"w": x, "K": 0.5 * x + errors, "z": z, "r": 0 * x, "L": 0 * x}
    return regression(np.exp(pd.DataFrame(columns)).assign(year=range(n)), instruments="z")


def test_the_papers_generalised_iv_is_consistent_only_if_iterated():
    model = endogenous(np.random.default_rng(0), 9000, feedback=2)
    once, iterated = (model.fit(method="giv", iterate=own) for own in (False, True))
    assert once.params["sigma"] - 0.5 > 10 * once.std_errors["sigma"]
    assert abs(iterated.params["sigma"] - 0.5) < 3 * iterated.std_errors["sigma"]
    assert_allclose(iterated.rho, 0.7, atol=0.03)
    assert iterated.diagnostics().loc["Hausman", "p_value"] < 1e-6


def test_the_iterated_iv_has_the_spread_that_it_reports():
    rng = np.random.default_rng(1)
    fits = [endogenous(rng, 300, 0.5).fit(method="giv", iterate=True) for _ in range(120)]
    ratios = [(fit.params["sigma"] - 0.5) / fit.std_errors["sigma"] for fit in fits]
    assert_allclose(np.std(ratios), 1, atol=3 / np.sqrt(2 * 120))


def test_iterated_prais_winsten_is_a_fixed_point(usa):
    fit, (y, x) = regression(usa).fit(method="fgls", iterate=True), variables(usa, 3)
    distance = np.abs(np.subtract.outer(np.arange(70), np.arange(70)))
    gls = sm.GLS(y, design(usa, x), sigma=fit.rho**distance).fit()
    assert_allclose([fit.rho, fit.params["sigma"]], [ar1(gls.resid), gls.params[0]], rtol=1e-7)


def test_ols_bridges_a_gap_and_durbin_watson_is_exact():
    data = fk.simulate_ces(20, noise_ratio=1e4, rng=0).drop(index=[7])
    fit, (y, x) = regression(data).fit(), variables(data, 3)
    ols = sm.OLS(y, design(data, x)).fit()
    assert_same(fit, 3, ols.params, ols.cov_params())
    assert "Column 'year' skips 8. Those years are left out." in fit.notes
    noise = np.random.default_rng(0).normal(size=(19, 100_000))
    errors = np.column_stack([ols.resid, noise - ols.model.exog @ (ols.model.pinv_wexog @ noise)])
    ratios = np.delete(np.diff(errors, axis=0) ** 2, 6, axis=0).sum(0) / (errors**2).sum(0)
    p_value = fit.diagnostics().loc["Durbin-Watson", "p_value"]
    assert 0.05 < p_value < 0.95
    assert_allclose(p_value, np.mean(ratios[1:] < ratios[0]), atol=0.005)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_unit_roots_against_statsmodels_and_the_paper(usa):
    pytest.importorskip("arch")
    data = usa[:51]
    table, (y, _) = regression(data).unit_roots().sort_index(), variables(data, 3)
    for label, series in [("log(K/L)", y), ("Δlog(K/L)", np.diff(y))]:
        expected = sm.tsa.adfuller(series, maxlag=2, regression="ct", autolag=None)
        statistic, *tabulated = table.loc[label, "ADF", 2]
        assert_allclose(statistic, expected[0])
        # Each library has its own simulated tables.
        assert_allclose(tabulated, [expected[1], expected[4]["5%"]], atol=0.002)
    assert_allclose(table.loc["log(K/L)", "ADF", 0]["critical_value"], -3.499, atol=0.005)
    # Phillips and Perron's Z, from Hamilton's (17.6.12).
    ols = sm.OLS(y[1:], design(data, y)[:-1]).fit()
    u, n, error = ols.resid, 50, ols.bse[0]
    short = u @ u / n
    long = short + 2 * sum((1 - j / 4) * (u[j:] @ u[:-j]) / n for j in (1, 2, 3))
    z = np.sqrt(short / long) * (ols.params[0] - 1) / error
    z -= (long - short) * n * error / (2 * np.sqrt(long * ols.scale))
    assert_allclose(table.loc["log(K/L)", "PP", 3]["statistic"], z)


@pytest.mark.parametrize(("technology", "trend"), [("biased", "ct"), ("neutral", "c")])
def test_engle_granger_against_arch(usa, technology, trend):
    cointegration = pytest.importorskip("arch.unitroot.cointegration")
    table = regression(usa[:51], technology=technology).engle_granger()
    for equation in (3, 6):
        test = cointegration.engle_granger(*variables(usa[:51], equation), trend=trend, lags=1)
        assert_allclose(table.loc[(equation, 1), "statistic"], test.stat)
        # The paper prints -3.50 and -2.92, which are for one variable.
        assert_allclose(table["critical_value"], test.critical_values[5], atol=0.06)


@pytest.mark.parametrize(("technology", "terms"), [("biased", "coli"), ("neutral", "ci")])
@pytest.mark.parametrize("lags", [0, 2])
def test_johansen_against_the_likelihoods_of_statsmodels(usa, technology, terms, lags):
    levels = np.column_stack(variables(usa, 3))
    fits = [VECM(levels, k_ar_diff=lags, coint_rank=r, deterministic=terms).fit() for r in range(3)]
    none, one, two = (2 * fit.llf for fit in fits)
    table = regression(usa, technology=technology).johansen(lags=lags).loc[3]
    assert_allclose(table["statistic"], [one - none, two - one, two - none, two - one], rtol=1e-6)


def test_a_missing_extra_is_named(usa, monkeypatch):
    monkeypatch.setitem(sys.modules, "arch.unitroot", None)
    with pytest.raises(fk.BuildError, match="pip install arch"):
        regression(usa).unit_roots()


def test_the_table(usa):
    model = regression(usa, output="Y", instruments=INSTRUMENTS)
    table = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model)).table(breaks=[1974])))
    fit = model.fit(equation=5, method="giv", breaks=[1974])
    assert table.sigma.shape == (6, 5)
    assert table.sigma.loc[5, "giv"] == fit.params["sigma"]
    assert_allclose(table.tidy().loc[(5, "giv"), ["lower", "upper"]], fit.conf_int().loc["sigma"])
    together = fk.compare(fit, fk.CESModel(usa, **INPUTS).fit(), params="sigma")
    for report in (table, together, *table.fits.values()):
        assert max(map(len, report.summary().splitlines())) <= 80


def test_a_cell_with_no_estimate_is_reported():
    data = fk.simulate_ces(rng=0)
    model = regression(
        data.assign(K=data["K"] * np.exp(1e-3 * 1.3 ** data["year"] * (-1) ** data["year"] / 10))
    )
    with pytest.raises(fk.NumericalError, match="Prais-Winsten needs"):
        model.fit(method="fgls")
    with pytest.warns(fk.FastKFWarning, match="Prais-Winsten needs"):
        table = model.table()
    assert np.isnan(table.sigma.loc[3, "fgls"])
    assert (3, "fgls") in table.failures
    assert "n/a" in table.summary()


def test_a_reverse_slope_that_may_be_zero_is_noted(usa):
    model = regression(usa, output="Y")
    for method, weak in [("ols", False), ("saikkonen", True)]:
        fit = model.fit(equation=4, method=method)
        slope, error = 1 / fit.params["sigma"], fit.std_errors["sigma"] / fit.params["sigma"] ** 2
        assert any("no upper limit" in note for note in fit.notes) == (slope < 2 * error) == weak


def test_instruments_that_are_the_regressor_are_flagged(usa):
    with pytest.warns(fk.FastKFWarning, match="reproduce the regressor of equation 3"):
        regression(usa, instruments=["r", "w"]).fit(method="giv")


def test_neutral_technology_says_that_it_ignores_output(usa):
    fit = regression(usa, technology="neutral", output="Y").fit(equation=1)
    assert "output is not used" in fit.summary()


@pytest.mark.parametrize(
    ("method", "option"),
    [("ols", {"lags": 3}), ("lags", {"ar_order": 2}), ("saikkonen", {"iterate": True})],
)
def test_an_option_without_effect_is_refused(method, option):
    model = fk.CESRegression(fk.simulate_ces(rng=0), **INPUTS)
    message = f"{next(iter(option))} is an option .* no effect on '{method}'"
    with pytest.raises(fk.InputError, match=message):
        model.fit(method=method, **option)
    with pytest.raises(fk.InputError, match=message):
        model.table(methods=[method], **option)
