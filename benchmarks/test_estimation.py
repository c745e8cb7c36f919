"""Whole fits, from data to standard errors, beside statsmodels' default fit."""

import numpy as np
import pytest
from statsmodels.tsa import api as tsa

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


CASES = {
    "Fit: the Nile, 2 parameters": nile,
    "Fit: ARMA(2, 1), 1000 periods": arma_2_1,
    "Fit: trend and monthly seasonal, 500 periods": seasonal,
    "Fit: one factor, 16 series, 200 periods": factor,
}


@pytest.mark.parametrize("label", CASES)
def test_fit(race, label):
    ours, peer = CASES[label]()
    assert ours().loglike > peer().llf - 1e-6
    race(label, ours, {"statsmodels": peer})
