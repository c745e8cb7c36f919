"""The state-space form and what it implies, against the structural equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import fastkf as fk
from fastkf.models.capital_technology import Equilibrium
from tests.models.capital_technology import reference
from tests.models.capital_technology.conftest import model_of
from tests.models.capital_technology.reference import PAPER, UNEVEN

VARIABLES = list(Equilibrium(PAPER).impulse_response("demand"))
OBSERVABLE = [*VARIABLES[:6], *VARIABLES[8:12]]


@pytest.mark.parametrize("timing", ["current", "lagged"])
@pytest.mark.parametrize("p", [PAPER, UNEVEN])
def test_state_space_form_against_direct_simulation(p, timing):
    model = Equilibrium(p, timing=timing).state_space(OBSERVABLE)
    path = model.simulate(41, start=np.zeros(model.n_states), rng=0)
    direct = reference.follow(p, reference.iterate_value(p, timing), path.state_disturbance[:-1])
    assert_allclose(path.observations[1:], np.delete(direct, [6, 7, 12], axis=1), atol=1e-9)
    states = [model.state_names.index(name) for name in ("capital", "technology", "demand")]
    assert_allclose(path.states[1:, states], direct[:, [6, 7, 12]], atol=1e-9)
    assert_allclose(model.state_cov, np.diag(reference.sigmas(p) ** 2))


def reduced_form(p, rule):
    """A0⁻¹ A1, A0⁻¹ A2 and A0⁻¹ of (3.1)."""
    units = np.eye(39).reshape(39, 3, 13)
    return np.hsplit(np.transpose([reference.this_year(p, rule, *unit) for unit in units]), 3)


def test_simulated_data_have_the_stated_innovations():
    y = Equilibrium(UNEVEN).simulate(4000, first_year=1990, rng=3)
    assert y.index[0] == 1990
    first, second, impact = reduced_form(UNEVEN, reference.iterate_value(UNEVEN, "current"))
    y = np.vstack([np.zeros((3, 13)), y])
    z = np.linalg.solve(impact, (y[2:] - y[1:-1] @ first.T - y[:-2] @ second.T).T).T
    shocks = (z[1:] - reference.thetas(UNEVEN) * z[:-1]) / reference.sigmas(UNEVEN)
    pairs = np.hstack([shocks[1:], shocks[:-1]])
    assert_allclose(pairs.T @ pairs / len(pairs), np.eye(26), atol=4.5 * np.sqrt(2 / 4000))


def test_the_papers_reduced_form_drops_a_third_lag():
    first, second, impact = reduced_form(PAPER, reference.iterate_value(PAPER, "current"))
    theta = impact * reference.thetas(PAPER) @ np.linalg.inv(impact)
    y = Equilibrium(PAPER).impulse_response("investment_price").to_numpy()
    missed = y[3:] - y[2:-1] @ (first + theta).T - y[1:-2] @ (second - theta @ first).T
    assert abs(missed).max() > 0.05
    assert_allclose(missed, -y[:-3] @ (theta @ second).T, atol=1e-9)


def test_responses_and_decomposition():
    solved = Equilibrium(UNEVEN)
    direct = reference.responses(UNEVEN, reference.iterate_value(UNEVEN, "current"), 7)
    for j, shock in enumerate(VARIABLES):
        ours = solved.impulse_response(shock, horizon=7, size=-2)
        assert_allclose(ours, -2 * direct[:, :, j], atol=1e-10)
    parts = ((direct * reference.sigmas(UNEVEN)) ** 2).sum(axis=0)[:8]
    parts = np.vstack([parts, parts.sum(axis=0)])
    table = solved.variance_decomposition(horizon=7)
    assert_allclose(table, parts / parts.sum(axis=1, keepdims=True), atol=1e-10)
    assert list(table.index) == [*VARIABLES[:8], "total"]


def test_roots_include_those_of_the_exogenous_processes():
    roots = Equilibrium(PAPER).roots
    assert roots[0] == pytest.approx(1.03)
    for root in [*np.roots([1, -1.18, 0.367]), *np.roots([1, -1.37, 0.356]), 0.675, 0.848]:
        assert abs(roots - root).min() < 1e-9


def test_likelihood_and_stocks_against_the_dense_gaussian(data):
    """Paths are linear in the first state and the shocks, which the structural equations map."""
    p, n, prior = UNEVEN, 9, 3.0
    rule, c = reference.iterate_value(p, "current"), reference.hessian(p)
    first, second, impact = reduced_form(p, rule)
    theta, sigma = reference.thetas(p), reference.sigmas(p)
    draws = np.eye(20 + 13 * (n - 1))
    y, before, z = np.zeros((3, 13, len(draws)))
    y[4:], before[8:] = prior * draws[:9], prior * draws[9:14]
    z[:6] = (sigma / np.sqrt(1 - theta**2))[:6, None] * draws[14:20]
    y[1] = -(c[0, 1:] @ y[[4, 5, 6, 7, 10, 11]] - y[12]) / (c[0, 0] + p["eta"]) + z[1]
    y[2:4] = c[5:] @ y[[1, 4, 5, 6, 7, 10, 11]] + z[2:4]
    y[0] = -p["eta"] * y[1] + y[12] + z[0]
    paths = [before, y]
    for shocks in draws[20:].reshape(n - 1, 13, -1):
        z = theta[:, None] * z + sigma[:, None] * shocks
        paths.append(first @ paths[-1] + second @ paths[-2] + impact @ z)
    paths = np.array(paths[1:])

    data = data.iloc[:n].copy()
    data.loc[:1952, ["research", "research_price"]] = data.loc[1955, "output"] = np.nan
    data[["capital", "technology", "demand", "materials"]] = np.nan
    seen = data.notna().to_numpy()
    model = model_of(data, prior_std=prior)
    expected = multivariate_normal(cov=paths[seen] @ paths[seen].T).logpdf(data.to_numpy()[seen])
    assert model.loglike({}) == pytest.approx(expected, abs=1e-7)

    fit = model.fit()
    assert fit.loglike == pytest.approx(expected, abs=1e-7)
    for kind, year in [("smoothed", n - 1), ("filtered", 4)]:
        known = seen & (np.arange(n) <= year)[:, None]
        weights = paths[4, 6:8] @ np.linalg.pinv(paths[known])
        std = np.linalg.norm(paths[4, 6:8] - weights @ paths[known], axis=1)
        row = fit.stocks(kind).loc[1954]
        assert_allclose(row.xs("mean", level=1), weights @ data.to_numpy()[known], rtol=1e-7)
        assert_allclose(row.xs("std", level=1), std, rtol=1e-7)


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_simulated_stocks_lie_in_their_bands(kind):
    data = Equilibrium(UNEVEN).simulate(3000, rng=1)
    bands = model_of(data).fit().stocks(kind, level=0.9)
    for name in ("capital", "technology"):
        band = bands[name]
        assert data[name].between(band["lower"], band["upper"]).mean() == pytest.approx(
            0.9, abs=0.03
        )
        assert (band["mean"] - data[name]).std() < 0.7 * data[name].std()


def test_unobserved_materials_alone_cannot_be_reconstructed():
    """Their disturbance enters no other equation, and lasts for ever unless its root is zero."""
    found = Equilibrium(PAPER).reconstructible()
    assert list(found.index[~found]) == ["materials"]
    assert Equilibrium(PAPER | {"theta_m": 0}).reconstructible().all()
    assert Equilibrium(PAPER).reconstructible(OBSERVABLE).all()


def test_prices_reveal_nothing_but_themselves():
    found = Equilibrium(UNEVEN).reconstructible(["labor_price", "research_price"])
    assert list(found.index[found]) == ["research_price", "labor_price"]


def test_two_prices_with_one_process_cannot_be_told_apart(data):
    twins = UNEVEN | {"phi_pr1": UNEVEN["phi_pi1"], "phi_pr2": UNEVEN["phi_pi2"]}
    assert Equilibrium(UNEVEN).reconstructible(["output", "labor"])["capital"]
    assert not Equilibrium(twins).reconstructible(["output"])["capital"]
    hidden = [name for name in OBSERVABLE if name != "output"]
    with pytest.warns(fk.FastKFWarning, match="cannot reconstruct capital or technology"):
        model_of(data, values=twins, unobserved=hidden).fit()
