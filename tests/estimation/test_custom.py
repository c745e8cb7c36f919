"""Maximum likelihood, against closed forms, published values and statsmodels."""

import pickle
import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf import Parameter
from fastkf.estimation._diagnostics import ljung_box
from tests.estimation.custom_models import (
    VARIANCES,
    arma,
    arma_params,
    independent,
    local_level,
    simulate,
)
from tests.statespace import models

ROOT = Path(__file__).parents[2]
NILE = fk.datasets.nile()


@pytest.fixture(scope="module")
def nile():
    return fk.CustomModel(NILE, local_level, VARIANCES).fit()


@pytest.fixture(scope="module")
def tsa():
    return pytest.importorskip("statsmodels.tsa.api")


def test_the_nile_has_durbin_and_koopmans_variances(nile):
    assert_allclose(nile.params, [1469.1, 15099], rtol=1e-4)  # they print five digits
    assert nile.loglike >= models.local_level().loglike(NILE)
    assert nile.loglike == nile.state_space.loglike(NILE)
    assert nile.converged
    assert not nile.notes


def test_the_nile_matches_statsmodels(nile, tsa):
    peer = tsa.UnobservedComponents(NILE.to_numpy(), "llevel", use_exact_diffuse=True)
    at = nile.params.to_numpy()[::-1]
    theirs = peer.smooth(at, cov_type="approx")
    assert_allclose([nile.loglike, nile.aic, nile.bic], [theirs.llf, theirs.aic, theirs.bic])
    assert_allclose(nile.cov.to_numpy()[::-1, ::-1], theirs.cov_params(), rtol=1e-5)
    assert_allclose(nile.scores.to_numpy()[:, ::-1], peer.score_obs(at), rtol=1e-6, atol=1e-12)
    for ours, kind in [("opg", "opg"), ("sandwich", "robust_approx")]:
        expected = peer.smooth(at, cov_type=kind).cov_params()
        assert_allclose(nile.covariance(ours).to_numpy()[::-1, ::-1], expected, rtol=1e-5)
    table = nile.diagnostics(lags=9).loc["flow", ["statistic", "p_value"]]
    assert_allclose(table.iloc[0], theirs.test_serial_correlation("ljungbox", lags=9)[0, :, -1])
    assert_allclose(table.iloc[1], theirs.test_normality("jarquebera")[0, :2])
    assert_allclose(table.iloc[2], theirs.test_heteroskedasticity("breakvar")[0])


def test_an_arma_with_gaps_matches_statsmodels(tsa):
    y = simulate(arma, 300, 0, mean=10, ar=[1.2, -0.5], ma=[-0.4], var=2)
    y = models.with_gaps(np.random.default_rng(0), y, 0.1)
    fit = fk.CustomModel(y, arma, arma_params(2, 1)).fit()
    with warnings.catch_warnings(action="ignore"):
        theirs = tsa.ARIMA(y, order=(2, 0, 1)).fit(cov_type="approx")
    assert theirs.llf - 1e-9 <= fit.loglike <= theirs.llf + 1e-4
    assert (abs(fit.params * [1, 1, 1, -1, 1] - theirs.params) < 0.01 * theirs.bse).all()
    assert_allclose(fit.std_errors, theirs.bse, rtol=1e-3)


def test_a_normal_sample_has_its_textbook_estimates_and_errors():
    n, rng = 80, np.random.default_rng(1)
    y = rng.standard_t(6, size=(n, 2)) @ [[1e-3, 2e4], [0, 1e4]] + [5e-3, -1e5]
    params = {"mean": Parameter.free([0, 0]), "cov": Parameter.covariance(np.eye(2))}
    fit = fk.CustomModel(y, independent, params).fit(cov="sandwich")
    cov, (i, j) = np.cov(y.T, ddof=0), np.tril_indices(2)
    assert_allclose(fit.values["mean"], y.mean(axis=0), rtol=1e-7)
    assert_allclose(fit.values["cov"], cov, rtol=1e-7)
    normal = np.r_[cov.diagonal(), cov[i, i] * cov[j, j] + cov[i, j] ** 2] / n
    assert_allclose(np.diag(fit.covariance("hessian")), normal, rtol=1e-4)
    e = y - y.mean(axis=0)
    robust = np.column_stack([e, e[:, i] * e[:, j]]).var(axis=0) / n
    assert_allclose(fit.std_errors**2, robust, rtol=1e-4)


def test_a_vector_autoregression_is_least_squares_whatever_the_units():
    def var(lag, cov):
        start = fk.Initial.known(lag @ y[0], cov)
        zero = np.zeros((2, 2))
        return {
            "transition": lag,
            "design": np.eye(2),
            "state_cov": cov,
            "obs_cov": zero,
            "initial": start,
        }

    y = np.zeros((1, 2))
    y = simulate(var, 120, 2, lag=[[0.7, 0.3], [-0.2, 0.8]], cov=np.eye(2)) * [1e-5, 1e5]
    params = {"lag": Parameter.stationary(np.zeros((2, 2))), "cov": Parameter.covariance(np.eye(2))}
    fit = fk.CustomModel(y[1:], var, params).fit()
    lag = np.linalg.solve(y[:-1].T @ y[:-1], y[:-1].T @ y[1:]).T
    errors = y[1:] - y[:-1] @ lag.T
    assert_allclose(fit.values["lag"], lag, rtol=1e-6)
    assert_allclose(fit.values["cov"], errors.T @ errors / len(errors), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1e9])
def test_results_do_not_depend_on_units(nile, unit):
    fit = fk.CustomModel(NILE * unit, local_level, VARIANCES).fit()
    assert_allclose(fit.params / unit**2, nile.params, rtol=1e-7)
    assert_allclose(fit.std_errors / unit**2, nile.std_errors, rtol=1e-4)


@pytest.mark.parametrize("start", [(0, 1), (1, 0), (1e-12, 1e12), (1e12, 1e-12)])
def test_a_start_at_or_near_zero_is_left(nile, start):
    params = dict(zip(VARIANCES, map(Parameter.positive, start), strict=True))
    assert_allclose(fk.CustomModel(NILE, local_level, params).fit().params, nile.params, rtol=1e-7)


def test_more_starts_find_the_higher_maximum():
    t = np.arange(30)
    y = 3 * np.sin(0.5 * t) + np.random.default_rng(3).normal(size=30)

    def wave(frequency, var):
        return independent(3 * np.sin(frequency * t)[:, None], np.eye(1) * var)

    params = {"frequency": Parameter.bounded(0.95, 0.1, 1), "var": Parameter.positive()}
    model = fk.CustomModel(y, wave, params)
    one, many = model.fit(), model.fit(starts=12)
    assert many.loglike > one.loglike + 10
    assert many.params["frequency"] == pytest.approx(0.5, abs=0.02)
    assert many.searches["loglike"][0] == one.loglike
    assert many.searches.equals(model.fit(starts=12, workers=3).searches)
    first_success = int(np.argmax(many.searches["loglike"] > many.loglike - 1e-5))
    assert "Only one start" in model.fit(starts=first_success + 1).notes[-1]


def test_likelihood_ratio_and_wald_tests_of_a_mean():
    y = np.random.default_rng(4).normal(0.3, size=50)
    params = {"mean": Parameter.free(), "cov": Parameter.covariance([[1]])}
    full = fk.CustomModel(y, independent, params).fit()
    null = fk.CustomModel(y, independent, params | {"mean": Parameter.fixed(0)}).fit()
    test = full.lr_test(null)
    assert test.df == 1
    assert test.statistic == pytest.approx(50 * np.log(np.mean(y**2) / y.var()))
    assert full.wald({"mean": 1}).statistic == pytest.approx(50 * y.mean() ** 2 / y.var(), rel=1e-4)
    with pytest.raises(fk.InputError, match="fewer parameters"):
        null.lr_test(full)
    with pytest.raises(fk.InputError, match="different data"):
        full.lr_test(fk.CustomModel(y + 1, independent, params).fit())
    with pytest.raises(fk.InputError, match="diffuse"):
        fk.CustomModel(y, local_level, VARIANCES).fit().lr_test(null)
    wrong = params | {"mean": Parameter.bounded(6, lower=5)}
    with pytest.raises(fk.NumericalError, match="not a special case"):
        fk.CustomModel(y, independent, wrong).fit().lr_test(null)


def test_ljung_box_keeps_its_size_with_gaps():
    samples = models.noise(np.random.default_rng(5), 300, 600, share=0.5).T
    assert 0.025 < np.mean([ljung_box(own, 5).p_value < 0.05 for own in samples]) < 0.075


def test_a_fit_is_a_shared_result_and_pickles_without_its_function(nile):
    fit = fk.CustomModel(NILE, lambda level, noise: local_level(level, noise), VARIANCES).fit()
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary() == nile.summary()
    assert max(map(len, copy.summary().splitlines())) <= 80
    assert "Log-likelihood" in str(fk.compare(copy, nile))
    assert copy.residuals["flow"].isna().tolist() == [True] + [False] * 99
    figure = pytest.importorskip("matplotlib.figure").Figure()
    labels = copy.plot(ax=figure.subplots()).get_yticklabels()
    assert [label.get_text() for label in labels] == ["level", "noise"]


def test_the_code_in_the_manual_runs():
    page = (ROOT / "docs/estimation.md").read_text("utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["result"].converged
    assert names["draws"].shape == (20, 2)


def test_the_example_recovers_its_parameters():
    names = runpy.run_path(str(ROOT / "examples/custom_model.py"))
    fit, truth = names["fit"], np.hstack(list(names["truth"].values()))
    assert (abs(fit.params - truth) < 3 * fit.std_errors).all()
