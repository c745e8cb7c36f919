"""What libraries and samplers ask of statsmodels' models, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.mlemodel import MLEModel

import fastkf as fk
from fastkf.compat.statsmodels._draws import SEED

from .test_accelerate import airline, one_factor, structural, vector_autoregression

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def local_level(rng, n=500):
    y = (0.3 * rng.normal(size=n)).cumsum() + rng.normal(size=n)
    return lambda: tsa.UnobservedComponents(y, "llevel")


class DriftingVar(MLEModel):
    """A VAR(1) whose coefficients follow random walks."""

    start_params = np.array([1, 0.001])

    def __init__(self, y):
        n, p = y[1:].shape
        m = p * (p + 1)
        super().__init__(y[1:], m)
        self.ssm.initialize("known", stationary_cov=5 * np.eye(m))
        self["design"] = np.dstack([np.kron(np.eye(p), np.r_[1, y[t]]) for t in range(n)])
        self["transition"] = self["selection"] = np.eye(m)

    def update(self, params, **options):
        self["obs_cov"] = params[0] * (0.3 + np.eye(self.k_endog))
        self["state_cov"] = params[1] * np.eye(self.k_states)


def drifting_var(rng):
    y = lfilter([1], [1, -0.5], rng.normal(size=(200, 4)), axis=0)
    return lambda: DriftingVar(y)


def compete(race, label, build, work, target, atol=1e-6):
    """`work(model)` prepares, and returns the call that is timed."""
    ours, theirs = work(fk.accelerate(build())), work(build())
    assert_allclose(ours(), theirs(), rtol=0, atol=atol)
    race(f"accelerate: {label}", ours, {"statsmodels": theirs}, target=target)


@pytest.mark.parametrize(
    ("label", "simulate"),
    [("airline", airline), ("trend and 12 seasons", structural), ("VAR(2)", vector_autoregression)],
)
def test_simulate_with_repetitions(race, label, simulate):
    def work(model):
        params, state = model.start_params, np.ones(model.k_states)
        options = {"anchor": "end", "initial_state": state, "repetitions": 1000, SEED: 0}
        return lambda: model.simulate(params, 36, **options)

    build = simulate(np.random.default_rng(0))
    compete(race, f"1,000 paths of 36 periods, {label}", build, work, 5)


def test_simulate_in_a_loop(race):
    """As pycausalimpact does for its intervals."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(30, 2)), pd.date_range("2020-01-01", periods=30))
    y = x.sum(axis=1) + rng.normal(size=30)

    def work(model):
        return lambda: [
            model.simulate([1, 0.1, 1, 1], 30, initial_state=[k], **{SEED: k}) for k in range(20)
        ]

    label = "20 calls of simulate, level and regressors"
    compete(race, label, lambda: tsa.UnobservedComponents(y, "llevel", exog=x), work, 1)


@pytest.mark.parametrize(
    ("label", "simulate"),
    [
        ("local level, 500 periods", local_level),
        ("trend and 12 seasons, 500 periods", structural),
        ("drifting VAR, 20 states, 200 periods", drifting_var),
        ("one factor, 6 series, 300 periods", one_factor),
    ],
)
def test_gibbs_loop(race, label, simulate):
    def work(model):
        params, smoother = model.start_params, model.simulation_smoother(**{SEED: 0})

        def sweep():
            model.update(params)
            smoother.simulate()
            return smoother.simulated_state

        return sweep

    build = simulate(np.random.default_rng(0))
    compete(race, f"a Gibbs draw, {label}", build, work, 5, atol=1e-4)


def monthly_panel(ar1, quarterly=0, n=400, p=128):
    rng = np.random.default_rng(0)
    y = lfilter([1], [1, -0.7], rng.normal(size=(n, 3)), axis=0) @ rng.normal(size=(3, p))
    y += lfilter([1], [1, -0.3], rng.normal(size=(n, p)), axis=0)
    y[:, p - quarterly :] = lfilter([1, 2, 3, 2, 1], [1], y, axis=0)[:, p - quarterly :]
    y[np.arange(n) % 3 != 2, p - quarterly :] = np.nan
    y[rng.random((n, p)) < 0.05] = np.nan
    data = pd.DataFrame(y, pd.period_range("1990-01", periods=n, freq="M"))
    options = {"factors": 3, "factor_orders": 2, "idiosyncratic_ar1": ar1}
    return lambda: tsa.DynamicFactorMQ(data, k_endog_monthly=p - quarterly, **options)


@pytest.mark.parametrize(
    ("label", "ar1", "target"), [("independent", False, 6), ("AR(1)", True, 3)]
)
def test_dynamic_factor_by_em(race, label, ar1, target):
    def work(model):
        return lambda: model.fit().params

    label = f"DynamicFactorMQ, 128 series, 400 months, {label} errors"
    compete(race, label, monthly_panel(ar1), work, target)


@pytest.mark.parametrize(
    ("method", "dated"), [("extend", False), ("extend", True), ("append", True)]
)
def test_one_observation_at_a_time(race, method, dated):
    y = airline(np.random.default_rng(0), 154)().endog[:, 0]
    if dated:
        y = pd.Series(y, pd.date_range("2000-01-01", periods=len(y), freq="MS"))

    def work(model):
        first = model.smooth([-0.4, -0.6, 0.0016])

        def update():
            results = first
            for t in range(144, 154):
                results = getattr(results, method)(y[t : t + 1])
            return results.forecast()

        return update

    def build():
        return tsa.SARIMAX(y[:144], order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))

    compete(race, f"{method} ten times, airline, {'dates' if dated else 'arrays'}", build, work, 1)
