"""The factor model against the dense Gaussian, statsmodels and known parameters."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import fastkf as fk
from tests.statespace import dense


def simulated(n, p, ar, seed=0, missing=0.1):
    """Labelled series in assorted units, with scattered gaps, and their common part."""
    rng = np.random.default_rng(seed)
    f = rng.normal(size=(n, len(ar)))
    for t in range(1, n):
        f[t] += ar * f[t - 1]
    scales = rng.uniform(0.5, 5, p)
    signal = scales * (f @ rng.normal(size=(len(ar), p)) + rng.normal(size=p))
    y = signal + scales * rng.normal(size=(n, p))
    y[rng.random(y.shape) < missing] = np.nan
    months = pd.period_range("2000-01", periods=n, freq="M", name="month")
    return pd.DataFrame(y, months, [f"s{j}" for j in range(p)]), signal


@pytest.fixture(scope="module")
def Y():
    y = simulated(40, 8, [0.7, -0.3])[0]
    y.iloc[7] = y.iloc[:12, 2] = y.iloc[-2:, :3] = np.nan
    return y


@pytest.fixture(scope="module")
def fit(Y):
    return fk.FactorModel(Y, factors=2, lags=2).fit(tol=1e-11)


class Gaussian:
    """The factors and series of n periods, written out from the named parameters alone."""

    def __init__(self, params, series, n, r=2, lags=2):
        f = [f"f{j + 1}" for j in range(r)]
        loadings = np.array([[params[f"loading[{i},{j}]"] for j in f] for i in series])
        transition, noise = np.eye(r * lags, k=-r), np.zeros((r * lags, r * lags))
        for i in range(r):
            transition[i] = [params[f"ar[{k + 1},{f[i]},{j}]"] for k in range(lags) for j in f]
            for j in range(i + 1):
                noise[i, j] = noise[j, i] = params[f"shock_cov[{f[i]},{f[j]}]"]
        ahead = [solve_discrete_lyapunov(transition, noise)]
        for _ in range(n):
            ahead.append(transition @ ahead[-1])
        lag = np.subtract.outer(range(n), range(n))
        blocks = np.array(ahead)[abs(lag), :r, :r]
        blocks = np.where(lag[:, :, None, None] < 0, blocks.swapaxes(2, 3), blocks)
        self.factor_cov = blocks.swapaxes(1, 2).reshape(n * r, n * r)
        design = np.kron(np.eye(n), loadings)
        self.cross = self.factor_cov @ design.T
        errors = np.tile([params[f"variance[{i}]"] for i in series], n)
        self.cov = design @ self.cross + np.diag(errors)
        self.mean = np.tile([params[f"mean[{i}]"] for i in series], n)

    def loglike(self, y):
        seen = ~np.isnan(y := np.ravel(y))
        news, root = dense.whiten(self.cov[seen][:, seen], (y - self.mean)[seen])
        return -np.sum(np.log(2 * np.pi * root**2) + news**2) / 2

    def given(self, y, cross, cov):
        """The mean and standard deviation of variables with these covariances and mean zero."""
        seen = ~np.isnan(y := np.ravel(y))
        gain = np.linalg.solve(self.cov[seen][:, seen], cross[:, seen].T).T
        variances = cov.diagonal() - np.sum(gain * cross[:, seen], axis=1)
        return gain @ (y - self.mean)[seen], np.sqrt(abs(variances))


def test_likelihood_factors_gaps_and_forecasts_are_the_dense_gaussian(Y, fit):
    y = np.vstack([Y, np.full((3, 8), np.nan)])
    joint = Gaussian(fit.params, Y.columns, 43)
    assert fit.loglike == pytest.approx(joint.loglike(y), abs=1e-9)
    assert fit.loglike == pytest.approx(fit.state_space.loglike(Y), abs=1e-9)
    assert fit.nobs == Y.count().sum()
    mean, std = (x.reshape(43, 2)[:40] for x in joint.given(y, joint.cross, joint.factor_cov))
    assert_allclose(fit.factors, mean, atol=1e-10)
    assert_allclose(fit.bands().xs("std", axis=1, level=1), std, atol=1e-10)
    mean, std = joint.given(y, joint.cov, joint.cov)
    mean, std = (joint.mean + mean).reshape(43, 8), std.reshape(43, 8)
    assert_allclose(fit.filled, mean[:40], atol=1e-9)
    forecast = fit.forecast(3)
    assert_allclose([forecast.mean, forecast.std], [mean[40:], std[40:]], atol=1e-9)
    assert list(forecast.index.astype(str)) == ["2003-05", "2003-06", "2003-07"]
    assert fit.factors.index.equals(Y.index)
    assert fit.filled.where(Y.notna()).equals(Y)


def test_residuals_are_standardised_one_step_errors(Y, fit):
    joint, past = Gaussian(fit.params, Y.columns, 40), Y.to_numpy(copy=True)
    past[20:] = np.nan
    mean, std = joint.given(past, joint.cov, joint.cov)
    expected = (Y.iloc[20] - (joint.mean + mean)[160:168]) / std[160:168]
    assert_allclose(fit.residuals.iloc[20], expected, atol=1e-10)
    assert fit.diagnostics().index[-1] == ("s7", "Heteroskedasticity")


@pytest.mark.parametrize("gaps", [True, False])
def test_the_estimates_maximise_the_dense_likelihood(Y, fit, gaps):
    if not gaps:
        Y = simulated(40, 8, [0.7, -0.3], missing=0)[0]
        fit = fk.FactorModel(Y, factors=2, lags=2).fit(tol=1e-11)
    rng, params = np.random.default_rng(0), fit.params
    for family in "mean", "loading", "variance", "ar", "shock_cov":
        step = 1e-5 * rng.normal(size=len(params)) * params.index.str.startswith(family)
        up, down = (Gaussian(params + s, Y.columns, 40).loglike(Y) for s in (step, -step))
        assert abs(up - down) / 2e-5 < 1e-4, family


def test_it_reaches_the_maximum_of_statsmodels_optimiser():
    """That model has no means, so it is given data less ours."""
    from statsmodels.tsa.api import DynamicFactor

    y = simulated(60, 4, [0.7], seed=2)[0]
    fit = fk.FactorModel(y).fit(tol=1e-10)
    model = DynamicFactor(y - fit.state_space.obs_intercept, k_factors=1, factor_order=1)
    theirs = model.fit(disp=False, maxiter=500, factr=1e4, pgtol=1e-7, cov_type="none")
    assert fit.loglike == pytest.approx(theirs.llf, abs=1e-6)
    assert fit.params["ar[1,f1,f1]"] == pytest.approx(theirs.params["L1.f1.f1"], abs=1e-4)
    common = theirs.smoothed_state.T * theirs.params.to_numpy()[:4]
    assert_allclose(fit.factors @ fit.loadings.T, common, atol=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Log-likelihood decreased")
@pytest.mark.filterwarnings("ignore::FutureWarning:statsmodels")
def test_it_ends_no_lower_than_statsmodels_em():
    from statsmodels.tsa.api import DynamicFactorMQ

    y = simulated(120, 15, [0.8, 0.3])[0]
    fit = fk.FactorModel(y, factors=2).fit()
    options = {"factor_multiplicities": 2, "idiosyncratic_ar1": False, "standardize": False}
    model = DynamicFactorMQ(y - fit.state_space.obs_intercept, factors=1, **options)
    theirs = model.fit(disp=False, em_initialization=False, tolerance=1e-9)
    assert theirs.llf <= fit.loglike < theirs.llf + 0.5


@pytest.mark.parametrize(("n", "p"), [(400, 120), (60, 200)])
def test_it_recovers_the_common_part_in_a_few_iterations(n, p):
    y, signal = simulated(n, p, [0.7, 0.5, 0.3, 0])
    fit = fk.FactorModel(y.to_numpy(), factors=4).fit()
    common = fit.state_space.obs_intercept + fit.factors @ fit.loadings.T
    # Each mean, loading and factor value takes up about one observation's noise.
    noise = np.nanvar(y - signal, axis=0)
    assert np.mean((common - signal) ** 2 / noise) < 1.3 * (5 * p + 4 * n) / fit.nobs
    assert fit.statistics["Iterations"] <= 10


def test_the_normalisation(Y, fit):
    joint = Gaussian(fit.params, Y.columns, 1)
    assert_allclose(joint.factor_cov, np.eye(2), atol=1e-12)
    correlations = (joint.cross / np.sqrt(joint.cov.diagonal())).T
    assert_allclose(fit.explained, correlations**2, atol=1e-12)
    (first, overlap), (_, second) = correlations.T @ correlations
    assert abs(overlap) < 1e-12 < second < first
    assert (correlations.max(axis=0) > -correlations.min(axis=0)).all()
    assert fit.aic + 2 * fit.loglike == pytest.approx(2 * (len(fit.params) - 4))


@pytest.mark.parametrize("starts", [1, 3])
def test_units_origins_and_order_change_nothing_else(Y, starts):
    scales = np.array([1e6, 1e-6, 1, 1e6, 1e-6, 1, 3, 1e-6])
    moved = ((Y + 100) * scales).iloc[:, ::-1]
    plain, other = (fk.FactorModel(y, factors=2).fit(starts=starts) for y in (Y, moved))
    assert_allclose(other.factors, plain.factors, atol=1e-9)
    assert_allclose(other.loadings[::-1] / scales[:, None], plain.loadings, atol=1e-9)
    assert_allclose(other.forecast(2).std[:, ::-1] / scales, plain.forecast(2).std, rtol=1e-9)
    assert other.loglike + Y.count() @ np.log(scales) == pytest.approx(plain.loglike, abs=1e-8)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_it_finds_a_higher_maximum_than_that_of_principal_components(missing):
    """Eight loosely related series lead the components, but five close ones fit better."""
    rng = np.random.default_rng(0)
    loose = rng.normal(size=(200, 1)) + 0.5 * rng.normal(size=(200, 8))
    close = rng.normal(size=(200, 1)) + 0.05 * rng.normal(size=(200, 5))
    y = np.hstack([loose, close])
    y[rng.random(y.shape) < missing] = np.nan
    model = fk.FactorModel(y)
    fit = model.fit()
    assert "fit(starts=10)" in fit.notes[0]
    assert fit.explained["f1"][:8].max() < 0.1 < 0.99 < fit.explained["f1"][8:].min()
    # A factor for one group, and white noise for the other, is a special case.
    noise = -np.sum(~np.isnan(y), axis=0) * (np.log(2 * np.pi * np.nanvar(y, axis=0)) + 1) / 2
    assert fit.loglike > fk.FactorModel(y[:, 8:]).fit().loglike + noise[:8].sum()
    assert "3 of 3 starts" in model.fit(starts=3).notes[0]


def test_it_chooses_the_best_groups_of_many():
    """Of six independent groups, the three smallest fit best, and components choose none."""
    rng = np.random.default_rng(1)
    sizes, noise = [9, 8, 7, 5, 4, 4], [0.8, 0.8, 0.8, 0.1, 0.1, 0.1]
    y = rng.normal(size=(300, 6)).repeat(sizes, axis=1)
    y += np.repeat(noise, sizes) * rng.normal(size=y.shape)
    shares = fk.FactorModel(y, factors=3).fit().explained.sum(axis=1)
    assert shares[:24].max() < 0.1 < 0.95 < shares[24:].min()


@pytest.mark.parametrize("noise", [1, 0.02, 0.003])
@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_last_pass_of_the_search_serves_the_results(noise, missing):
    """Faint errors are where sums of squares found by subtraction would lose digits."""
    y, signal = simulated(30, 20, [0.6, -0.3], missing=missing)
    y = signal + noise * (y - signal)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The idiosyncratic variance has collapsed")
        fit = fk.FactorModel(y, factors=2, lags=2).fit()
    joint = Gaussian(fit.params, y.columns, 30)
    assert fit.converged
    assert fit.loglike == pytest.approx(joint.loglike(y), abs=1e-6)
    mean, std = joint.given(y, joint.cross, joint.factor_cov)
    assert_allclose(fit.factors, mean.reshape(30, 2), atol=1e-7)
    assert_allclose(fit.bands().xs("std", axis=1, level=1), std.reshape(30, 2), atol=1e-7)


def test_apply_keeps_the_estimates_and_matches_series_by_name(Y, fit):
    new = simulated(12, 8, [0.5], seed=5)[0].assign(s1=np.nan, s2=1.0)
    applied = fit.apply(new.iloc[:, ::-1])
    joint = Gaussian(fit.params, Y.columns, 12)
    assert type(applied) is type(fit)
    assert applied.params.equals(fit.params)
    assert applied.loglike == pytest.approx(joint.loglike(new), abs=1e-9)
    expected = joint.given(new, joint.cross, joint.factor_cov)[0].reshape(12, 2)
    assert_allclose(applied.factors, expected, atol=1e-10)
    assert_allclose(fit.apply(new.to_numpy()).factors, expected, atol=1e-10)
    assert str(applied.forecast(1).index[0]) == "2001-01"
    assert "other data" in applied.notes[0]
    assert "other data" not in str(fit)


def test_the_series_of_an_array_are_named_by_their_numbers(Y):
    fit = fk.FactorModel(Y.to_numpy()).fit()
    assert_allclose(
        fit.apply(fit.filled.where(Y.notna().values).iloc[:, ::-1]).factors, fit.factors
    )


def test_labels_are_not_shared(Y):
    y = Y.copy(deep=True).rename_axis(index="month", columns="series")
    fit = fk.FactorModel(y).fit()
    for table in y, fit.factors, fit.filled, fit.loadings, fit.bands():
        table.index.name = "changed"
    assert [axis.name for axis in fit.filled.axes] == ["month", "series"]


def test_backtest_gives_the_forecasts_from_truncated_data(Y, fit):
    table = fit.backtest(2, level=0.8)
    for last in 0, 7, 20, 37:
        rows = table.loc[Y.index[last]]
        expected = fit.apply(Y.iloc[: last + 1]).forecast(2, level=0.8).bands()
        assert_allclose(rows[expected.columns], expected, atol=1e-10)
        assert_allclose(rows.xs("actual", axis=1, level=1), Y.iloc[last + 1 : last + 3])


def test_results_do_not_change(Y):
    y = Y.to_numpy(copy=True)
    fit = fk.FactorModel(y).fit()
    before = pickle.dumps(fit)
    y[:] = 0
    for table in fit.factors, fit.loadings, fit.filled, fit.explained:
        table.iloc[:] = 0
    back = pickle.loads(before)
    for name in "factors", "loadings", "filled", "explained", "params", "cov":
        assert getattr(back, name).equals(getattr(fit, name))


def test_many_series_give_a_short_summary_and_no_large_covariance():
    y = simulated(30, 400, [0.5, 0.2])[0]
    fit = fk.FactorModel(y, factors=2).fit()
    lines = fit.summary().splitlines()
    assert len(lines) < 45
    assert max(map(len, lines)) <= 80
    assert "no standard errors" in lines[-1]
    totals = fit.explained.sum(axis=1)
    assert {totals.idxmax(), totals.idxmin()} <= {line.split()[0] for line in lines}
    tracemalloc.start()
    sizes = fit.cov.shape, fit.residuals.shape, len(pickle.dumps(fit))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(sizes[0]) / 3
    assert fit.std_errors.isna().all()


def test_plot(Y, fit):
    ax = fit.plot(ax=Figure().subplots(), factors="f2")
    ax.figure.draw_without_rendering()
    assert_allclose(ax.lines[-1].get_ydata(), fit.factors["f2"])
    assert ax.get_xlabel() == "month"
    lettered = fit.apply(Y.set_axis([f"row {j}" for j in range(40)]))
    assert len(lettered.plot(ax=Figure().subplots()).collections) == 2
    with pytest.raises(fk.InputError, match="factors must be one of 'f1', 'f2'"):
        fit.plot(factors="f3")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The idiosyncratic variance has collapsed")
def test_fred_md(reference_data):
    raw = pd.read_csv(reference_data / "agencies" / "fredmd.csv", index_col=0).dropna(how="all")
    codes, levels = raw.iloc[0], raw.iloc[1:]
    levels.index = pd.to_datetime(levels.index).to_period("M")

    def transformed(x):
        code = int(codes[x.name])
        x = x / x.shift() if code == 7 else np.log(x) if code > 3 else x
        for _ in range(1 if code == 7 else (code - 1) % 3):
            x = x.diff()
        return x

    y = levels.apply(transformed).iloc[2:]
    fit = fk.FactorModel(y, factors=4).fit()
    assert set(fit.flags) <= {"heywood"}
    assert fit.loglike > 209_404  # where statsmodels' EM ends
    assert fit.loglike == pytest.approx(fit.state_space.loglike(y), abs=1e-6)
    # The first factor is real activity, at its lowest when the pandemic began.
    assert fit.factors["f1"].corr(y["INDPRO"]) > 0.8
    assert str(fit.factors["f1"].idxmin()) == "2020-04"
    assert fit.filled.notna().all(axis=None)
