"""Constraints, and derivatives through a user's function."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf import Initial, Parameter
from fastkf.estimation._layout import Layout
from fastkf.estimation._likelihood import Objective
from tests.estimation.custom_models import VARIANCES, local_level
from tests.finite_differences import assert_gradient
from tests.statespace import models

PARAMS = {
    "load": Parameter.free([[0.5, -1.0], [0.3, 0.8]]),
    "ar": Parameter.stationary([0.9, -0.4]),
    "var": Parameter.stationary([[0.5, 0.3], [-0.2, 0.4]]),
    "sd": Parameter.positive([0.7, 1.2]),
    "cov": Parameter.covariance([[2, 0.5], [0.5, 1]]),
    "share": Parameter.bounded(0.3, 0.1, 0.9),
    "low": Parameter.bounded(-1, lower=-2),
    "high": Parameter.bounded(1, upper=3),
    "held": Parameter.fixed(0.25),
}
X = np.random.default_rng(0).normal(size=40)


def everything(load, ar, var, sd, cov, share, low, high, held):
    """A diffuse, a known and a stationary block; every matrix depends on the parameters."""
    transition = np.diag([1, share, 0, 0, 0, 0])
    transition[2:4, 2:4], transition[4:, 4:] = [ar, [1, 0]], var
    return {
        "transition": transition,
        "design": np.column_stack([[1, 0.5], [held, share], load, np.tanh(load.T)]),
        "selection": np.column_stack([np.eye(6)[:, [0, 2, 4]], [0, 1, 0, 0, low, 1]]),
        "state_cov": np.diag([*sd**2, 1, np.exp(low)]),
        "obs_cov": cov,
        "state_intercept": [low, 0, high * share, 0, 0, 0.1],
        "obs_intercept": np.outer(X, [high, low**2]),
        "initial": Initial.blocks(
            Initial.diffuse(1), Initial.known(high, sd[0]), Initial.stationary()
        ),
    }


def unpack(entries):
    a, b, c = entries[12:15]
    return {
        "load": entries[:4].reshape(2, 2),
        "ar": entries[4:6],
        "var": entries[6:10].reshape(2, 2),
        "sd": entries[10:12],
        "cov": [[a, b], [b, c]],
        **dict(zip(["share", "low", "high"], entries[15:], strict=True)),
    }


@pytest.fixture(scope="module")
def model():
    y = pd.DataFrame(models.noise(np.random.default_rng(1), 40, 2), index=range(1980, 2020))
    return fk.CustomModel(y, everything, PARAMS)


def test_the_gradient_passes_through_every_constraint_and_matrix(model):
    layout = Layout(PARAMS)
    point = layout.entries(layout.coordinates(layout.starts))
    gradient = model.gradient()
    assert list(gradient.index[11:16]) == ["sd[1]", "cov[0,0]", "cov[1,0]", "cov[1,1]", "share"]
    assert_gradient(lambda v: model.loglike(unpack(v)), point, gradient, directions=np.eye(18))


def test_scores_sum_to_the_exact_gradient(model):
    scores = model.scores()
    assert scores.index[0] == 1980
    assert_allclose(scores.sum(), model.gradient(), rtol=0, atol=1e-7 * abs(scores).sum().max())


def test_the_hessian_is_the_derivative_of_the_gradient(model):
    layout, optimiser = model._layout, Objective(model._problem).optimiser
    x, steps = layout.coordinates(layout.starts), np.full(18, 0.01)
    weights = np.random.default_rng(2).normal(size=18)
    row = -weights @ optimiser.information(x, steps) / 0.01**2

    def slope(v):
        return weights @ optimiser.gradient(v, steps)[1] / 0.01

    assert_gradient(slope, x, row)


def test_a_function_may_return_a_model_or_reuse_its_arrays():
    y, values, buffer = fk.datasets.nile(), {"level": 900, "noise": 20_000}, np.zeros((1, 1))

    def reusing(level, noise):
        buffer[:] = level
        return local_level(buffer, noise)

    exact = fk.StateSpace(**local_level(**values)).gradient(y)
    for build in reusing, lambda **v: fk.StateSpace(**local_level(**v)):
        gradient = fk.CustomModel(y, build, VARIANCES).gradient(values)
        assert_allclose(gradient, [exact.state_cov.item(), exact.obs_cov.item()], rtol=1e-9)


def test_coordinates_give_back_the_start_and_never_leave_the_constraints():
    layout = Layout(PARAMS | {"thin": Parameter.covariance(np.outer([0, 1, 2], [0, 1, 2]))})
    x = layout.coordinates(layout.starts)
    for name, value in layout.values(x).items():
        assert_allclose(value, layout.starts[name], atol=1e-14)
    rng = np.random.default_rng(3)
    for _ in range(50):
        values = layout.values(layout.draw(x, np.full(len(x), 5.0), rng))
        assert abs(np.roots([1, *-values["ar"]])).max() < 1
        assert abs(np.linalg.eigvals(values["var"])).max() < 1
        assert np.linalg.eigvalsh(values["cov"])[0] >= 0
        assert 0.1 <= values["share"] <= 0.9
        assert values["low"] >= -2
        assert values["high"] <= 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Parameter.positive([1, -1]), "at least 0"),
        (lambda: Parameter.free(np.nan), "finite numbers"),
        (lambda: Parameter.free("a"), "real numbers"),
        (lambda: Parameter.bounded(2, 0, 1), "lie from 0 to 1"),
        (lambda: Parameter.bounded(0, 1, -1), "lower < upper"),
        (lambda: Parameter.bounded(0), "at least one of them finite"),
        (lambda: Parameter.stationary([0.6, 0.6]), "stationary autoregression"),
        (lambda: Parameter.stationary([0.6 * np.eye(2)] * 2), "root of modulus 1.13"),
        (lambda: Parameter.stationary(np.zeros((2, 3))), r"shape \(2, 3\)"),
        (lambda: Parameter.covariance([1, 1]), "square matrix"),
        (lambda: Parameter.covariance([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Parameter.covariance([[1, 2], [2, 1]]), "semidefinite"),
    ],
)
def test_a_bad_parameter_is_refused(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("values", "message"),
    [({"sigma": 1}, "named 'sigma'"), ({"sd": 1}, "sd has shape"), ({"share": 1}, "share is 1")],
)
def test_bad_values_are_refused(model, values, message):
    with pytest.raises(fk.InputError, match=message):
        model.loglike(values)
