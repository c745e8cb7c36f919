"""Whole fits, from data to standard errors, beside statsmodels' default fit."""

import numpy as np
import pytest
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.initialization import Initialization

import fastkf as fk
from fastkf import Initial, Parameter
from tests.estimation.custom_models import VARIANCES, arma, arma_params, local_level, simulate
from tests.statespace import models

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels", "ignore:Maximum Likelihood")


def nile():
    y = fk.datasets.nile().to_numpy()
    return (
        lambda: fk.CustomModel(y, local_level, VARIANCES).fit(),
        lambda: tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=False),
    )


def arma_2_1():
    y = simulate(arma, 1000, 0, mean=10, ar=[1.2, -0.5], ma=[-0.4], var=2)
    return (
        lambda: fk.CustomModel(y, arma, arma_params(2, 1)).fit(),
        lambda: tsa.ARIMA(y, order=(2, 0, 1)).fit(),
    )


def seasonal():
    fixed = models.seasonal(12)

    def build(shocks, noise):
        return fixed | {"state_cov": np.diag(shocks), "obs_cov": noise}

    y = fk.StateSpace(**fixed).simulate(500, rng=0).observations
    params = {"shocks": Parameter.positive([1, 1, 1]), "noise": Parameter.positive()}
    options = {"level": "lltrend", "seasonal": 12, "use_exact_diffuse": True}
    return (
        lambda: fk.CustomModel(y, build, params).fit(),
        lambda: tsa.UnobservedComponents(y, **options).fit(disp=False),
    )


def factor():
    def build(loadings, ar, noise):
        return {
            "transition": ar,
            "design": loadings[:, None],
            "state_cov": 1,
            "obs_cov": np.diag(noise),
            "initial": Initial.stationary(),
        }

    ones = np.ones(16)
    y = simulate(build, 200, 0, loadings=np.linspace(-1, 2, 16), ar=0.8, noise=ones)
    params = {
        "loadings": Parameter.free(ones),
        "ar": Parameter.stationary(0.5),
        "noise": Parameter.positive(ones),
    }
    return (
        lambda: fk.CustomModel(y, build, params).fit(),
        lambda: tsa.DynamicFactor(y, k_factors=1, factor_order=1).fit(disp=False, maxiter=500),
    )


def damped_cycle():
    """Not a polynomial, so the function is called back."""

    def build(damping, frequency, level, cycle, noise):
        c, s = damping * np.cos(frequency), damping * np.sin(frequency)
        return {
            "transition": [[1, 0, 0], [0, c, s], [0, -s, c]],
            "design": [1, 1, 0],
            "state_cov": np.diag([level, cycle, cycle]),
            "obs_cov": noise,
        }

    y = simulate(build, 300, 0, damping=0.9, frequency=0.5, level=0.1, cycle=1, noise=1)
    start = {"initial": Initial.blocks(Initial.diffuse(1), Initial.stationary())}
    params = dict.fromkeys(["level", "cycle", "noise"], Parameter.positive())
    params |= {
        "damping": Parameter.bounded(0.7, 0, 0.999),
        "frequency": Parameter.bounded(0.7, 0.05, 3),
    }

    def peer():
        options = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
        model = tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True, **options)
        blocks = Initialization(3)
        blocks.set(0, "diffuse")
        blocks.set((1, 3), "stationary")
        model.ssm.initialization = blocks
        return model.fit([1, 1, 1, 0.7, 0.7], disp=False)

    return lambda: fk.CustomModel(y, lambda **v: build(**v) | start, params).fit(), peer


CASES = {
    "Fit: the Nile, 2 parameters": (nile, 8),
    "Fit: ARMA(2, 1), 1000 periods": (arma_2_1, 20),
    "Fit: trend and monthly seasonal, 500 periods": (seasonal, 40),
    "Fit: one factor, 16 series, 200 periods": (factor, None),
    "Fit: level and damped cycle, 300 periods": (damped_cycle, None),
}


@pytest.mark.parametrize("label", CASES)
def test_fit(race, label):
    case, target = CASES[label]
    ours, peer = case()
    assert ours().loglike > peer().llf - 1e-6
    race(label, ours, {"statsmodels": peer}, target=target)


def varma(ar, ma, cov):
    transition = np.eye(6, k=3)
    transition[:3, :3] = ar
    return {
        "transition": transition,
        "design": np.eye(3, 6),
        "selection": np.vstack([np.eye(3), -ma]),
        "state_cov": cov,
        "obs_cov": np.zeros((3, 3)),
        "initial": Initial.stationary(),
    }


def test_varma(race):
    """drvarma's Box-Cox transform with λ = 1 subtracts one from the data."""
    drvarma = pytest.importorskip("drvarma")
    ar = [[0.6, 0.2, 0], [0, 0.5, -0.2], [0.1, 0, 0.4]]
    ma = [[-0.4, 0, 0.1], [0.1, -0.3, 0], [0, 0.2, -0.5]]
    y = simulate(varma, 300, 0, ar=ar, ma=ma, cov=0.8 * np.eye(3) + 0.2)
    lags = Parameter.stationary(np.zeros((3, 3)))
    params = {"ar": lags, "ma": lags, "cov": Parameter.covariance(np.eye(3))}

    def ours():
        return fk.CustomModel(y, varma, params).fit()

    def peer():
        return drvarma.Model(drvarma.MultiSeries(y + 1), lam=1, d=0, scale=1, p=1, q=1).fit()

    assert ours().loglike == pytest.approx(peer().loglik, abs=0.01)
    race("Fit: VARMA(1, 1), 3 series, 300 periods", ours, {"drvarma": peer}, target=1.5)


@pytest.mark.filterwarnings("ignore:EM ")
def test_em(race):
    """Both start from statsmodels' own first values, which are left out of its time."""
    rng = np.random.default_rng(0)
    truth = fk.StateSpace(
        transition=np.diag([0.9, 0.7, 0.5, 0.3]),
        design=rng.normal(size=(120, 4)),
        state_cov=np.eye(4),
        obs_cov=np.eye(120),
        initial=Initial.stationary(),
    )
    y = models.with_gaps(rng, truth.simulate(400, rng=1).observations, 0.1)
    options = {"factor_multiplicities": 4, "idiosyncratic_ar1": False, "standardize": False}
    theirs = tsa.DynamicFactorMQ(y, factors=1, factor_orders=1, **options)
    first = theirs.start_params
    theirs.update(first)
    names = ["transition", "design", "state_cov", "obs_cov"]
    start = truth.replace(**{name: theirs.ssm[name] for name in names})

    def ours():
        return fk.em(start, y, estimate=names, diagonal="obs_cov", max_iter=10, tol=0)

    def peer():
        return theirs.fit_em(first, maxiter=10, tolerance=0, disp=False, return_params=True)

    assert ours().iterations == 10
    assert ours().loglike > theirs.loglike(peer()) - 0.01
    race(
        "Ten EM sweeps: 120 series, 4 factors, 400 periods, 10% missing",
        ours,
        {"statsmodels": peer},
        target=60,
    )
