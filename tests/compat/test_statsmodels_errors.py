"""Standard errors in any units, and likelihoods beside a unit root. The data are simulated."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime_cs, approx_hess_cs
from statsmodels.tsa import api as tsa

import fastkf as fk

from .statsmodels_models import CYCLE, EXOG, LEVEL, MODELS, QUIET_PEER, N
from .test_statsmodels_values import served

pytestmark = QUIET_PEER
KINDS = "opg", "approx", "oim", "robust", "robust_approx"
X = np.c_[np.ones(N), EXOG[:, 0]]
Y = X @ [3, 1] + CYCLE
POINT = np.array([3.1, 0.9, 0.55, 1.2])


def innovations(p):
    """The errors and variances of a regression with AR(1) errors."""
    u = Y - X @ p[:2]
    return np.r_[u[0], u[1:] - p[2] * u[:-1]], p[3] / np.r_[1 - p[2] ** 2, np.ones(N - 1)]


def terms(p):
    errors, variances = innovations(p)
    return -0.5 * (np.log(variances) + errors**2 / variances)


def covariance(kind):
    scores = approx_fprime_cs(POINT, terms)
    hessian = -approx_hess_cs(POINT, lambda p: terms(p).sum())
    dv, df = (approx_fprime_cs(POINT, lambda p, j=j: innovations(p)[j]) for j in (0, 1))
    f = innovations(POINT)[1][:, None]
    expected = 0.5 * (df / f).T @ (df / f) + dv.T @ (dv / f)
    outer = scores.T @ scores
    inverse = np.linalg.inv(outer if kind == "opg" else hessian if "approx" in kind else expected)
    return inverse @ outer @ inverse if "robust" in kind else inverse


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("kind", KINDS)
def test_every_covariance_in_any_units(kind, unit):
    units = np.array([unit, 1e-5 * unit, 1, unit**2])
    model = fk.accelerate(tsa.SARIMAX(unit * Y, X * [1, 1e5]))
    results = model.smooth(POINT * units, cov_type=kind)
    assert_allclose(results.cov_params() / np.outer(units, units), covariance(kind), atol=1e-8)
    assert "singular" not in str(results.summary())
    assert not served(model, "statsmodels")


def test_a_covariance_that_is_asked_for_later():
    units = np.array([1e9, 1e9, 1, 1e18])
    results = fk.accelerate(tsa.SARIMAX(1e9 * Y, X)).smooth(POINT * units, cov_type="none")
    later = pickle.loads(pickle.dumps(results)).cov_params_approx
    assert_allclose(later / np.outer(units, units), covariance("approx"), atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["Hamilton", "concentrated", "factor"])
def test_in_ordinary_units_they_are_statsmodels(name, kind):
    plain, fast = MODELS[name](), fk.accelerate(MODELS[name]())
    params = fast.fit(disp=False, return_params=True)
    theirs, ours = (model.filter(params, cov_type=kind).bse for model in (plain, fast))
    assert_allclose(ours, theirs, rtol=1e-4)


def test_a_fixed_parameter_has_no_error():
    model = fk.accelerate(tsa.SARIMAX(Y, X))
    with model.fix_params({"x1": POINT[1]}):
        errors = model.smooth(POINT, includes_fixed=True).bse
    free = np.ix_([0, 2, 3], [0, 2, 3])
    expected = np.sqrt(np.linalg.inv(np.linalg.inv(covariance("opg"))[free]).diagonal())
    assert_allclose(errors, np.insert(expected, 1, np.nan), rtol=1e-8)


@pytest.mark.parametrize("variance", [0, 1e-40])
def test_the_hessian_at_a_variance_of_zero(variance):
    """It is that of the differences, whose covariance is linear in the two variances."""
    parts = np.array([2 * np.eye(N - 1) - np.eye(N - 1, k=1) - np.eye(N - 1, k=-1), np.eye(N - 1)])
    weighted, w = parts / 2, np.diff(LEVEL)
    expected = [[np.trace(a @ b) / 2 - w @ a @ b @ w / 2 for a in weighted] for b in weighted]
    model = fk.accelerate(tsa.UnobservedComponents(LEVEL, "llevel", use_exact_diffuse=True))
    assert_allclose(N * model.hessian(np.array([variance, 2.0])), expected, rtol=1e-6)


def test_the_hessian_of_a_model_with_many_states():
    plain, fast = (tsa.SARIMAX(CYCLE, seasonal_order=(0, 0, 1, 40)) for _ in range(2))
    params = np.array([0.5, -0.3, 1.1])
    assert_allclose(fk.accelerate(fast).hessian(params), plain.hessian(params), atol=1e-6)
    assert served(fast) == {"loglike"}


def test_parameters_that_are_not_identified_are_warned_of():
    model = fk.accelerate(tsa.SARIMAX(Y, X[:, [0, 1, 1]]))
    with pytest.warns(fk.FastKFWarning, match="not identified") as caught:
        results = model.fit(disp=False)
    assert caught[0].filename == __file__
    smaller = fk.accelerate(tsa.SARIMAX(Y, X)).fit(disp=False)
    assert_allclose(results.bse[[0, 3, 4]], smaller.bse[[0, 2, 3]], rtol=1e-4)


@pytest.mark.parametrize("period", [2, 12])
@pytest.mark.parametrize("gap", [1e-7, 1e-10, 1e-12])
def test_the_likelihood_of_a_root_near_one(gap, period):
    y, a = np.cumsum(CYCLE), 1 - gap
    share = (1 - a) * (1 + a)
    squares = share * y[:period] @ y[:period] + np.sum((y[period:] - a * y[:-period]) ** 2)
    expected = -0.5 * (N * np.log(2 * np.pi) - period * np.log(share) + squares)
    model = fk.accelerate(tsa.SARIMAX(y, order=(0, 0, 0), seasonal_order=(1, 0, 0, period)))
    assert model.loglike([a, 1.0]) == pytest.approx(expected, abs=1e-6)


def test_a_root_that_round_off_cannot_tell_from_one():
    with pytest.warns(fk.FastKFWarning, match="round-off hides the likelihood"):
        assert fk.accelerate(tsa.SARIMAX(CYCLE)).loglike([1 - 1e-15, 1.0]) == -np.inf


def test_a_fallback_never_passes_on_a_likelihood_of_zero():
    plain, fast = (tsa.UnobservedComponents(CYCLE, "ntrend") for _ in range(2))
    assert plain.loglike([-1.0]) == 0
    with pytest.warns(fk.FastKFWarning, match="leaves out every observation"):
        assert fk.accelerate(fast).loglike([-1.0]) == -np.inf
