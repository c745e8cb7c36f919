"""The gradient beside our own likelihood, and beside dynamax's compiled gradient."""

import numpy as np
import pytest

import fastkf as fk
from fastkf import Parameter
from fastkf.estimation._likelihood import Objective
from tests.estimation.custom_models import arma, arma_params
from tests.statespace import models

from .test_statespace import dense

SIZES = [(1, 1, 1000), (4, 2, 1000), (6, 4, 50), (13, 1, 500), (26, 9, 57)]


@pytest.mark.parametrize("size", [*SIZES, (50, 20, 100), (5, 200, 50)], ids=str)
def test_cost_in_likelihoods(race, size):
    model, y = dense(*size)
    peers = {"four of our likelihoods": lambda: [model.loglike(y) for _ in range(4)]}
    race("gradient, {} × {} × {}".format(*size), lambda: model.gradient(y), peers, target=1)


@pytest.mark.parametrize("start", ["diffuse", "stationary"])
def test_cost_with_other_starts(race, start):
    model, y = dense(6, 4, 50)
    model = model.replace(initial=getattr(fk.Initial, start)())
    peers = {"four of our likelihoods": lambda: [model.loglike(y) for _ in range(4)]}
    race(f"gradient, 6 × 4 × 50, {start}", lambda: model.gradient(y), peers, target=1)


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_beside_dynamax(race, size):
    """Without gaps, which dynamax does not take; in float64, after compilation."""
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    inference = pytest.importorskip("dynamax.linear_gaussian_ssm.inference")
    model, y = dense(*size, gaps=0)
    names = ("transition", "state_cov", "design", "obs_cov", "state_intercept", "obs_intercept")
    point = jax.device_put(
        [np.zeros(size[0]), np.eye(size[0]), *(getattr(model, name) for name in names)]
    )
    data = jax.device_put(y)

    @jax.jit
    @jax.value_and_grad
    def value_and_gradient(point, data):
        params = inference.make_lgssm_params(
            *point[:6], dynamics_bias=point[6], emissions_bias=point[7]
        )
        return inference.lgssm_filter(params, data).marginal_loglik

    def peer():
        return jax.block_until_ready(value_and_gradient(point, data))

    ours, (value, gradient) = model.gradient(y), peer()
    assert ours.loglike == pytest.approx(float(value), rel=1e-8)
    np.testing.assert_allclose(ours.transition, gradient[2], atol=1e-5 * abs(gradient[2]).max())
    label = "gradient, {} × {} × {}, no gaps".format(*size)
    race(label, lambda: model.gradient(y), {"dynamax": peer}, target=10)


def fit_cases():
    def variances(own):
        def build(shocks, noise):
            return own | {"state_cov": np.diag(shocks), "obs_cov": noise}

        shocks = Parameter.positive(np.diag(own["state_cov"]))
        return build, {"shocks": shocks, "noise": Parameter.positive()}

    def factors(loadings, ar, noise):
        start = {"initial": fk.Initial.stationary(), "state_cov": np.eye(4)}
        return {"transition": np.diag(ar), "design": loadings, "obs_cov": np.diag(noise)} | start

    def levels(a, b):
        return {"transition": np.eye(3), "design": np.eye(3), "state_cov": a, "obs_cov": b}

    full = Parameter.covariance(np.eye(3) + 0.5)

    def lags(p, q):
        both = {"ar": np.full(p, 0.5 / p), "ma": np.full(q, -0.4 / q)}
        return arma, arma_params(p, q) | {k: Parameter.stationary(v) for k, v in both.items()}

    loadings = Parameter.free(np.random.default_rng(0).normal(size=(200, 4)))
    many = {"ar": Parameter.bounded([0.5] * 4, -1, 1), "noise": Parameter.positive(np.ones(200))}
    return {
        "12 seasons × 500": (500, *variances(models.seasonal(12))),
        "120 seasons × 1500": (1500, *variances(models.seasonal(120))),
        "12 yearly harmonics × 1500 days": (
            1500,
            *variances(models.harmonics((365.25, 12), noise=1e-3)),
        ),
        "ARMA(2, 1) × 1000, steady": (1000, *lags(2, 1)),
        "ARMA(13, 12) × 1000, steady": (1000, *lags(13, 12)),
        "3 levels, full covariances × 1000, steady": (1000, levels, dict.fromkeys("ab", full)),
        "4 factors, 200 series × 200": (200, factors, many | {"loadings": loadings}),
    }


@pytest.mark.parametrize("case", fit_cases())
def test_cost_within_a_fit(race, case):
    """No public call is one step of a fit, so this drives the optimiser's own."""
    n, build, params = fit_cases()[case]
    y = fk.StateSpace(**build(**{k: v._start for k, v in params.items()})).simulate(n, rng=0)
    problem = fk.CustomModel(y.observations, build, params)._problem
    optimiser = Objective(problem, Objective(problem).find_polynomial()).optimiser
    x = problem.layout.coordinates(problem.layout.starts)
    scales = np.full(len(x), 0.05)
    peers = {"six of its likelihoods": lambda: [optimiser.value(x) for _ in range(6)]}
    race(f"gradient in a fit, {case}", lambda: optimiser.gradient(x, scales), peers, target=1)
