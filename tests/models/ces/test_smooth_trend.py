"""One fit at a given λ, against dense mathematics, the engine and statsmodels."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import diagnostic

import fastkf as fk
from tests.models.ces.dense import SHORT_RUN, Dense, columns, model, ratios, with_gaps

pytestmark = pytest.mark.kernel


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("lags", [0, 1, 3])
@pytest.mark.parametrize("smoothing", [0.5, 100, 1e6, np.inf])
def test_against_generalised_least_squares(usa, smoothing, lags, gaps):
    data = with_gaps(usa) if gaps else usa
    fit = model(data, **SHORT_RUN if gaps else {}).fit(smoothing=smoothing, lags=lags, bounds=None)
    dense = Dense.of(data, smoothing, lags)
    assert fit.nobs == len(dense.y)
    assert list(fit.params.index) == ["sigma", "alpha", *dense.x.columns[2:]]
    assert_allclose(fit.params, [dense.sigma, dense.alpha, *dense.linear[4:]], rtol=1e-7)
    assert_allclose([fit.loglike, fit.error_variance], [dense.loglike, dense.variance], rtol=1e-9)
    assert_allclose(fit.residuals[dense.years], dense.residuals, atol=1e-9)
    assert fit.residuals.count() == fit.nobs
    gradient = np.array([-dense.linear[3] / dense.alpha**2, 1 / dense.alpha])
    errors = np.sqrt([gradient @ dense.cov[2:4, 2:4] @ gradient, *dense.cov.diagonal()[2:]])
    assert_allclose(fit.std_errors, np.delete(errors, 2), rtol=1e-7)
    changes = dense.y.reindex(fit.residuals.index)
    assert_allclose(fit.state_space.loglike(changes), dense.loglike, rtol=1e-9)


def test_the_values_computed_outside(package_models):
    expected = [[0.60733, 0.74087, 0.83631], [0.31641, 0.42883, 0.55311]]
    for lags, sigmas in enumerate(expected):
        fits = [package_models["usa"].fit(smoothing=x, lags=lags) for x in (10, 100, 1000)]
        assert_allclose([fit.params["sigma"] for fit in fits], sigmas, atol=5e-6)


def test_infinite_smoothing_is_least_squares_with_a_linear_trend(usa):
    y, x = columns(*ratios(usa), 1)
    ols = sm.OLS(y, x.assign(constant=1, year=x.index)).fit()
    fit = model(usa).fit(smoothing=np.inf, lags=1)
    shared = ["alpha", "kappa[0]", "kappa[1]", "omega[1]"]
    assert_allclose(fit.conf_int().loc[shared], ols.conf_int().loc[shared], rtol=1e-8)
    assert_allclose(model(usa).fit(smoothing=1e14, lags=1).params, fit.params, rtol=1e-7)


def test_sigma_is_one_minus_the_long_run_coefficient():
    """The paper prints σ = β + 1, which would give 1.7 here."""
    data = fk.simulate_ces(200, sigma=0.3, rng=0)
    fit = model(data).fit(smoothing=1000, lags=0)
    assert abs(fit.params["sigma"] - 0.3) < 3 * fit.std_errors["sigma"] < 0.1
    path, truth = fit.bands("technology"), data.set_index("year")["technology"]
    error = path["mean"] - (truth - truth.iloc[0]).loc[path.index]
    assert error.abs().max() < 0.1 * np.ptp(truth)


def test_units_and_the_order_of_the_inputs_do_not_matter(usa):
    fit = model(usa).fit()
    scaled = model(usa.assign(r=usa["r"] * 1e-150, K=usa["K"] * 1e170, w=usa["w"] * 1e9)).fit()
    swapped = fk.CESModel(usa, prices=("w", "r"), quantities=("L", "K")).fit()
    spent = usa.assign(a=usa["r"] * usa["K"], b=usa["w"] * usa["L"])
    by_value = fk.CESModel(spent, prices=("r", "w"), values=("a", "b")).fit()
    for other, sign in [(scaled, 1), (swapped, -1), (by_value, 1)]:
        assert_allclose(other.tidy(), fit.tidy(), rtol=1e-5, atol=1e-9)
        assert_allclose(other.bands()["mean"], sign * fit.bands()["mean"], atol=1e-5)


@pytest.mark.parametrize("lags", [0, 2])
def test_diagnostics_against_statsmodels(usa, lags):
    dense = Dense.of(usa, 30, lags)
    mean, _, n = dense.states()
    ols = sm.OLS(dense.y - mean[:n], sm.add_constant(dense.x)).fit()
    nis = dense.residuals @ dense.residuals / dense.variance
    options = {"result_object": True} if sm.__version__ >= "0.15" else {}
    serial = diagnostic.acorr_breusch_godfrey(ols, nlags=1, **options)
    expected = [
        (nis, 2 * stats.chi2(n).cdf(nis)),
        (serial.lm, serial.lmpval) if options else serial[:2],
        diagnostic.het_breuschpagan(ols.resid, ols.model.exog)[:2],
        tuple(stats.jarque_bera(ols.resid)),
    ]
    table = model(usa).fit(smoothing=30, lags=lags).diagnostics()
    assert_allclose(table[["statistic", "p_value"]], expected, rtol=1e-6)


def test_breusch_godfrey_pairs_only_adjacent_years(usa):
    data = with_gaps(usa)
    dense = Dense.of(data, 30, 0)
    errors = dense.y * 0 + dense.residuals
    lagged = errors.reindex(errors.index - 1).fillna(0).to_numpy()
    ols = sm.OLS(errors, dense.x.assign(constant=1, lagged=lagged)).fit()
    table = model(data, **SHORT_RUN).fit(smoothing=30, lags=0).diagnostics()
    assert_allclose(table.loc["Breusch-Godfrey", "statistic"], len(errors) * ols.rsquared)


@pytest.mark.parametrize("sigma", [None, 0.2])
def test_paths_and_forecasts(usa, sigma):
    data, level = with_gaps(usa), 0.7
    bounds = None if sigma is None else (sigma, sigma)
    fit = model(data, **SHORT_RUN).fit(smoothing=20, lags=1, bounds=bounds)
    dense = Dense.of(data, 20, 1, sigma)
    mean, cov, n = dense.states(steps=4)
    critical = stats.t(dense.df).ppf((1 + level) / 2)

    def path(kind):
        past, future = fit.bands(kind, level=level), fit.forecast(4, kind, level=level)
        return np.vstack([past, future]).T, [*past.index, *future.index]

    (estimate, error, lower, _), years = path("trend")
    assert years == list(range(1953, 2024))
    assert_allclose(estimate, mean[:n], atol=1e-8)
    assert_allclose(error, np.sqrt(cov.diagonal()[:n]), rtol=1e-6)
    assert_allclose(lower, estimate - critical * error)

    unit = np.eye(len(mean))
    rises, alpha = unit[1:n] - unit[0], unit[n]
    divisors = {"mu": -alpha, "technology": -unit[n + 1] if sigma is None else (1 - sigma) * alpha}
    for kind, divisor in divisors.items():
        table, years = path(kind)
        assert years == list(range(1952, 2023))  # the trend of one year holds the last one's μ
        assert_allclose(table[:, 0], 0, atol=1e-12)
        estimate, error, *ends = table[:, 1:]

        def t_ratio(value, divisor=divisor):
            contrast = rises - value[:, None] * divisor
            spread = np.sqrt(np.einsum("ti,ij,tj->t", contrast, cov, contrast))
            return contrast @ mean / spread, spread

        assert_allclose(t_ratio(estimate)[0], 0, atol=1e-6)
        assert_allclose(error, t_ratio(estimate)[1] / abs(divisor @ mean), rtol=1e-6)
        assert (ends[0] < estimate).all()
        assert (estimate < ends[1]).all()
        for end in ends:  # Fieller's ends are the values that are just rejected
            assert_allclose(abs(t_ratio(end)[0]), critical, rtol=1e-6)


def test_technology_has_no_bounds_if_cobb_douglas_is_not_rejected():
    fit = model(fk.simulate_ces(sigma=0.95, rng=0)).fit(smoothing=100, lags=0)
    assert fit.wald({"sigma": 1}, value=1).p_value > 0.2
    assert (fit.bands()[["lower", "upper"]].iloc[1:] == [-np.inf, np.inf]).all(axis=None)
    assert np.isfinite(fit.bands("mu")).all(axis=None)
    with pytest.raises(fk.NumericalError, match="At sigma = 1"):
        model(fk.simulate_ces(rng=0)).fit(smoothing=100, lags=0, bounds=(1, 1)).bands()


def test_innovations_are_the_recursive_residuals(usa):
    fit = model(usa).fit(smoothing=50, lags=0)
    whole, shorter = Dense.of(usa, 50, 0), Dense.of(usa.iloc[:-1], 50, 0)
    last = whole.df - shorter.df * shorter.variance / whole.variance
    assert fit.innovations.isna().tolist() == [True] * 5 + [False] * 64
    assert_allclose([fit.innovations.iloc[-1] ** 2, (fit.innovations**2).sum()], [last, 64])


def test_results_are_immutable_and_pickle(usa):
    own = model(usa)
    usa["K"] = 1.0
    fit = own.fit()
    before = str(fit)
    for table in (fit.residuals, fit.params, fit.bands(), fit.candidates):
        table.iloc[0] = table.iloc[-1]
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit) == before
    assert str(pickle.loads(pickle.dumps(own)).fit()) == before
    assert fit.params.equals(model(fk.datasets.penn_world_table("USA")).fit().params)
    assert max(map(len, before.splitlines())) <= 80


def test_a_forecast_continues_the_bands_by_default(usa):
    fit = model(usa).fit(smoothing=100, lags=0)
    path = np.append(fit.bands()["mean"].iloc[-2:], fit.forecast(3)["mean"])
    assert_allclose(np.diff(path, 2), 0, atol=1e-10)
