"""Smoothed paths, projections, decompositions and elasticities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .reference import KLEM, Dense, arrays, free_names, jacobian, quiet_fit


@pytest.mark.parametrize("anchor", [0, 35, 89])
def test_bands_and_projections_are_the_joint_gaussians(small, anchor):
    data, columns, fit = small
    (_, x, y), names = arrays(data, columns), free_names(fit)
    horizon = 6 * (anchor == 89)

    def paths(at):
        return Dense(zip(names, at, strict=True), "KL", x, horizon=horizon).paths(y, anchor)

    point = fit.params[names].to_numpy()
    mean, cov = paths(point)
    slopes = jacobian(lambda at: paths(at)[0], point, 1e-4 * fit.std_errors[names].to_numpy())
    cov += slopes @ fit.cov.loc[names, names].to_numpy() @ slopes.transpose(0, 2, 1)
    weights = {"K": [1, 0], "L": [-1, 0], "technology": [0, 1]}
    if horizon:
        table = fit.project(horizon, level=0.9)
        weights |= {"induced": [-x[-1, 0], 0], "autonomous": [0, -1]}
    else:
        table = fit.bands(since=1900 + anchor, level=0.9)
    assert table.index[0] == 1900 + anchor + bool(horizon)
    assert list(table.columns.unique(0)) == list(weights)
    rows = table.index - 1900
    for name, weight in weights.items():
        std = np.sqrt(abs(cov[rows] @ weight @ weight))
        assert_allclose(table[name, "mean"], mean[rows] @ weight, atol=1e-9)
        assert_allclose(table[name, "std"], std, rtol=1e-4, atol=1e-9)
        assert_allclose(table[name, "upper"], mean[rows] @ weight + 1.644854 * std, atol=1e-5)


def test_the_trend_models_bands_are_its_standard_errors(data):
    fit = quiet_fit(data, KLEM, technology="trend")
    assert_allclose(fit.biases["M"], fit.params["bias[M]"] * np.arange(46), atol=1e-14)
    assert_allclose(fit.project(9)["E", "std"], fit.std_errors["bias[E]"] * np.arange(1, 10), 1e-5)
    level = fit.params["drift"] * 45 + fit.params["acceleration"] * 45**2 / 2
    assert fit.technology[2005] == pytest.approx(level)


@pytest.mark.parametrize(("start", "end"), [(1960, 2005), (1960, 1980), (1973, 1974)])
def test_decompositions_add_up_to_the_change_in_the_data(data, fit, start, end):
    """Each residual must be the change in the equation's smoothed error."""
    shares, x, y = arrays(data, KLEM)
    errors = fit.state_space.smooth(y).obs_disturbance
    a, b = start - 1960, end - 1960
    logs = np.log(data[["p_k", "p_l", "p_e", "p_m"]].to_numpy())

    table = fit.decompose_shares(start, end)
    assert_allclose(table["change"], shares[b] - shares[a], atol=1e-14)
    assert_allclose(table["price_effect"], fit.share_elasticities @ (logs[b] - logs[a]), atol=1e-14)
    assert_allclose(table["bias"], fit.biases.loc[end] - fit.biases.loc[start], atol=1e-14)
    assert_allclose(table["residual"][:3], (errors[b] - errors[a])[:3], atol=1e-9)
    assert_allclose(table.sum(), 0, atol=1e-14)

    parts = fit.decompose_price(start, end)
    induced = -(x[1:] * np.diff(fit.biases.to_numpy()[:, :3], axis=0))[a:b].sum()
    assert parts["reduction"] == pytest.approx(y[a, 3] - y[b, 3], abs=1e-14)
    assert parts["induced"] == pytest.approx(induced, abs=1e-14)
    assert parts["autonomous"] == pytest.approx(fit.technology[start] - fit.technology[end])
    assert parts["residual"] == pytest.approx(errors[a, 3] - errors[b, 3], abs=1e-9)
    assert parts.iloc[1:].sum() == pytest.approx(parts["reduction"], abs=1e-14)
    rate = fit.technical_change.loc[start + 1 : end, "total"].sum()
    assert rate == pytest.approx(parts["induced"] + parts["autonomous"])


def test_elasticities_are_derivatives_of_the_cost_function(data, fit):
    shares, beta = arrays(data, KLEM)[0][20], fit.share_elasticities.to_numpy()
    assert_allclose(beta, beta.T, atol=1e-16)
    assert_allclose(beta.sum(axis=0), 0, atol=1e-16)

    def demand(prices):  # Shephard's lemma
        def cost(p):
            return np.exp(shares @ np.log(p) + np.log(p) @ beta @ np.log(p) / 2)

        return jacobian(cost, prices, np.full(4, 1e-4))

    ones, steps = np.ones(4), np.full(4, 1e-4)
    quantities, slopes = demand(ones), jacobian(demand, ones, steps)
    assert_allclose(fit.price_elasticities(1980), slopes / quantities[:, None], atol=1e-6)
    allen = slopes / np.outer(quantities, quantities)
    assert_allclose(fit.substitution_elasticities(1980), allen, atol=1e-5)
    ratio = jacobian(lambda p: np.log(demand(p)[0] / demand(p)[2]), ones, steps)[2]
    morishima = fit.substitution_elasticities(1980, kind="morishima")
    assert morishima.loc["K", "E"] == pytest.approx(ratio, abs=1e-6)
