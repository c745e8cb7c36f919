"""The gradient beside our own likelihood, and beside dynamax's compiled gradient."""

import numpy as np
import pytest

import fastkf as fk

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
