"""A polynomial map runs without Python, any other is called back, and the fit is the same."""

import _thread
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf import Initial, Parameter
from fastkf.estimation._likelihood import Objective
from tests.estimation.custom_models import (
    VARIANCES,
    arma,
    arma_params,
    independent,
    local_level,
    simulate,
)
from tests.statespace import models

pytestmark = pytest.mark.kernel

NILE = fk.datasets.nile()
X = np.random.default_rng(0).normal(size=(150, 2)) * [1e-3, 1e4]
SERIES = simulate(arma, 150, 0, mean=3, ar=[0.8, -0.3], ma=[-0.4], var=2)
PAIR = np.column_stack([SERIES, SERIES[::-1] + SERIES / 2])
STATIONARY = {"initial": Initial.stationary()}


def seasonal_lags(ar, sar, sd):
    lags = [ar, 0, sar, -ar * sar]
    return models.arma(lags, []) | {"state_cov": sd**2, "obs_intercept": 3} | STATIONARY


def unit_signal(ar, var, share, b):
    shocks = {"state_cov": var * share * (1 - ar**2), "obs_cov": var * (1 - share)}
    start = Initial.known(0, var * share)
    return {"transition": ar, "design": 1, "obs_intercept": 3 + X @ b, "initial": start} | shocks


def vector(lag, cov, mean):
    errors = {"state_cov": cov, "obs_cov": np.zeros((2, 2)), "obs_intercept": mean}
    return fk.StateSpace(transition=lag, design=np.eye(2), **errors, **STATIONARY)


POLYNOMIALS = {
    "linear": (SERIES, arma, arma_params(2, 1)),
    "quadratic": (
        SERIES,
        seasonal_lags,
        {"ar": Parameter.stationary(), "sar": Parameter.stationary(), "sd": Parameter.positive()},
    ),
    "quartic": (
        SERIES + 2 * np.random.default_rng(1).normal(size=SERIES.shape),
        unit_signal,
        {
            "ar": Parameter.stationary(0.5),
            "var": Parameter.positive(),
            "share": Parameter.bounded(0.5, 0.1, 0.99),
            "b": Parameter.free(np.zeros((2, 1))),
        },
    ),
    "matrices": (
        PAIR,
        vector,
        {
            "lag": Parameter.stationary(np.zeros((2, 2))),
            "cov": Parameter.covariance(np.eye(2)),
            "mean": Parameter.free([0, 0]),
        },
    ),
}


def counted_fit(y, build, params, **options):
    calls = []

    def counting(**values):
        calls.append(values)
        return build(**values)

    return fk.CustomModel(y, counting, params).fit(**options), len(calls)


def assert_same(fit, other):
    assert fit.converged
    assert other.converged
    assert fit.loglike == pytest.approx(other.loglike, abs=1e-9)
    assert (abs(fit.params - other.params) <= 1e-6 * fit.std_errors.fillna(0)).all()
    for kind in "hessian", "sandwich":
        assert_allclose(*(np.diag(own.covariance(kind)) for own in (fit, other)), rtol=1e-5)


@pytest.mark.parametrize("case", POLYNOMIALS)
def test_a_polynomial_is_only_probed_and_gives_the_same_fit(case, monkeypatch):
    compiled, few = counted_fit(*POLYNOMIALS[case])
    monkeypatch.setattr(Objective, "find_polynomial", lambda _: None)
    called_back, many = counted_fit(*POLYNOMIALS[case])
    assert_same(compiled, called_back)
    assert few < many / 2


def test_other_functions_reach_the_same_maximum():
    params = dict.fromkeys(["a", "b"], Parameter.free(8))
    logs = fk.CustomModel(NILE, lambda a, b: local_level(np.exp(a), np.exp(b)), params).fit()
    plain = fk.CustomModel(NILE, local_level, VARIANCES).fit()
    assert_allclose(np.exp(logs.params), plain.params, rtol=1e-7)
    assert_allclose(logs.std_errors, plain.std_errors / plain.params, rtol=1e-5)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_function_that_is_polynomial_only_near_its_start(workers):
    """Beyond 100 the variance is level² / 100, so the estimate is the root of 100 × 1469.1."""
    fit = fk.CustomModel(
        NILE, lambda level, noise: local_level(max(level, level**2 / 100), noise), VARIANCES
    ).fit(starts=2, workers=workers)
    plain = fk.CustomModel(NILE, local_level, VARIANCES).fit()
    level = np.sqrt(100 * plain.params["level"])
    assert_allclose(fit.params, [level, plain.params["noise"]], rtol=1e-6)
    assert_allclose(fit.std_errors, plain.std_errors * [50 / level, 1], rtol=1e-4)


def test_a_branch_that_moves_another_matrix_is_noticed():
    def build(level, noise):
        return local_level(level, noise) | {"transition": 1 - 1e-9 * max(noise - 1e4, 0) ** 1.5}

    model = fk.CustomModel(NILE, build, VARIANCES)
    fit = model.fit()
    assert fit.state_space.transition < 1
    assert abs(model.gradient(fit.values) * fit.std_errors).max() < 1e-5


def test_terms_that_cancel_when_multiplied_out():
    params = VARIANCES | {"level": Parameter.free(2**23 + 30)}
    fit = fk.CustomModel(
        NILE, lambda level, noise: local_level((level - 2**23) ** 2, noise), params
    ).fit()
    assert (fit.params["level"] - 2**23) ** 2 == pytest.approx(1469.1, rel=1e-4)


@pytest.mark.parametrize(
    "wrap",
    [float, lambda x: [[x]], lambda x: pd.DataFrame([[x]]), lambda x: np.full((2, 2), x)[:1, ::2]],
)
def test_a_called_function_may_return_any_kind_of_array(wrap):
    def build(level, noise):
        return local_level(wrap(np.exp(level)), noise) | {"selection": None}

    fit = fk.CustomModel(NILE, build, VARIANCES | {"level": Parameter.free(7)}).fit()
    assert_allclose(fit.params, [np.log(1469.1), 15099], rtol=1e-4)


def test_starts_on_threads_give_the_same_bits():
    model = fk.CustomModel(SERIES, arma, arma_params(2, 2))
    alone, shared = model.fit(starts=6), model.fit(starts=6, workers=3)
    assert alone.searches.equals(shared.searches)
    assert alone.cov.equals(shared.cov)


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_a_compiled_search(workers):
    y = models.noise(np.random.default_rng(0), 100_000, 1)
    model, before = fk.CustomModel(y, arma, arma_params(3, 3)), set(threading.enumerate())
    # The timer needs the GIL too, so this also fails if the search keeps it.
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(starts=4, max_iter=10**6, workers=workers)
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
        assert not thread.is_alive()


def test_a_parameter_that_matters_only_in_a_branch_is_found():
    x = np.random.default_rng(0).normal(size=(150, 1))
    y = 20 + 3 * x + np.random.default_rng(1).normal(size=(150, 1))

    def build(mean, b, var):
        return independent(mean + b * x * max(mean - 15, 0) ** 2, [[var]])

    params = {"mean": Parameter.free(), "b": Parameter.free(), "var": Parameter.positive()}
    slope, mean = np.polyfit(x[:, 0], y[:, 0], 1)
    fit = fk.CustomModel(y, build, params).fit()
    assert_allclose(fit.params[["mean", "b"]], [mean, slope / (mean - 15) ** 2], rtol=1e-7)
