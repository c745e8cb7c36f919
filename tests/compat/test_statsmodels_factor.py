"""DynamicFactorMQ takes statsmodels' own EM steps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.api import DynamicFactorMQ

import fastkf as fk

from .matching import assert_same
from .statsmodels_models import QUIET_PEER

pytestmark = QUIET_PEER
NAMES = list("abcdefg")
BLOCKS = {
    "factors": {name: ["all", "some"] if name in "bdeg" else ["all"] for name in NAMES},
    "factor_multiplicities": {"all": 2},
    "factor_orders": {"all": 2, "some": 1},
}


def build(quarterly=0, gaps=True, kind=DynamicFactorMQ, **options):
    rng, n = np.random.default_rng(0), 60
    y = lfilter([1], [1, -0.6], rng.normal(size=(n, 3)), axis=0) @ rng.normal(size=(3, 7))
    y += rng.normal(size=y.shape)
    if gaps:
        y[rng.random(y.shape) < 0.1] = np.nan
        y[np.arange(n) % 3 != 2, 7 - quarterly :] = np.nan
    data = pd.DataFrame(y, pd.period_range("2000-01", periods=n, freq="M"), NAMES)
    return kind(data, k_endog_monthly=7 - quarterly, **options)


def start(model):
    params = np.random.default_rng(1).uniform(0.5, 1, model.k_params)
    params[model._p["factor_ar"]] *= 0.15
    params[model._p["idiosyncratic_ar1"]] *= 0.5
    return params


def m_steps(model):
    return fk.acceleration_report(model).query("step == 'M-step'").reason.tolist()


@pytest.mark.parametrize("ar1", [False, True])
@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, None),
        ({"gaps": False}, None),
        ({"gaps": False, **BLOCKS}, "missing"),
        ({"gaps": False, "quarterly": 1}, None),
        ({"quarterly": 2, **BLOCKS}, None),
        ({"quarterly": 1, "factors": 2, "factor_orders": 6, "obs_cov_diag": True}, None),
    ],
)
def test_iterates_are_statsmodels_own(options, method, ar1):
    plain, fast = (build(idiosyncratic_ar1=ar1, **options) for _ in range(2))
    ours, theirs = (
        model.fit(start(model), maxiter=3, mstep_method=method, return_params=True)
        for model in (fk.accelerate(fast), plain)
    )
    assert_same(ours, theirs, 1e-8)
    assert m_steps(fast) == [""]


@pytest.mark.parametrize("ar1", [False, True])
@pytest.mark.parametrize("step", [0, 1e-20j])
def test_update_fills_the_same_matrices(ar1, step):
    plain, fast = (build(2, idiosyncratic_ar1=ar1, **BLOCKS) for _ in range(2))
    fast = pickle.loads(pickle.dumps(fk.accelerate(fast)))
    for model in plain, fast:
        model.update(start(model) + step, transformed=False)
    for name in plain.ssm.shapes.keys() - {"obs"}:
        np.testing.assert_array_equal(fast[name], plain[name], strict=True)


@pytest.mark.parametrize(
    ("method", "served"),
    [
        ("update", True),
        ("__setitem__", True),
        ("loading_constraints", True),
        ("_em_expectation_step", True),
        ("_em_maximization_step", True),
        ("_em_maximization_obs_missing", False),
    ],
)
def test_a_subclass_is_called_where_statsmodels_calls_it(method, served):
    def noting(self, *arguments, **options):
        vars(self).setdefault("calls", []).append([np.shape(a) for a in arguments[1:]])
        return getattr(super(kind, self), method)(*arguments, **options)

    kind = type("Own", (DynamicFactorMQ,), {method: noting})
    plain, fast = build(2, kind=kind), fk.accelerate(build(2, kind=kind))
    assert_same(*[m.fit(start(m), maxiter=2, return_params=True) for m in (fast, plain)], 1e-8)
    assert fast.calls == plain.calls
    assert m_steps(fast) == ["" if served else "the model has its own M-step for the loadings"]


@pytest.mark.parametrize("method", ["nonmissing", "other"])
def test_a_wrong_method_is_refused(method):
    model = fk.accelerate(build())
    with pytest.raises(ValueError, match="method"):
        model.fit(start(model), mstep_method=method)


@pytest.mark.parametrize("ar1", [False, True])
def test_the_start_is_statsmodels_own(ar1):
    """It is found by finite differences, which magnify round-off by 1e5."""
    plain, fast = (build(1, idiosyncratic_ar1=ar1) for _ in range(2))
    assert_same(fk.accelerate(fast).start_params, plain.start_params, 1e-8)
    assert "loglike" in fk.acceleration_report(fast).step.tolist()
    with fk.accelerated():
        ours = build(1, idiosyncratic_ar1=ar1).start_params
    assert_same(ours, plain.start_params, 1e-8)
