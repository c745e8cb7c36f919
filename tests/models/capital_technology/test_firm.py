"""The cost function and the decision rule."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import fastkf as fk
from fastkf.models.capital_technology import Equilibrium
from tests.models.capital_technology import reference
from tests.models.capital_technology.reference import PAPER, UNEVEN, USED


@pytest.mark.parametrize("beta", [-2.0, 0.4])
def test_the_reference_cost_is_the_least_cost_of_the_technology(beta):
    w = q, i, r, k, tau, pl, pm = 1.1, 0.9, 1.05, 1.2, 0.95, 0.5, 0.35
    needed = (0.6 * q**30 + 0.25 * i**30 + 0.15 * r**30) ** (1 / 30) / tau

    def cost(labor):
        materials = ((needed**beta - 0.25 * k**beta - 0.45 * labor**beta) / 0.3) ** (1 / beta)
        return pl * labor + pm * materials

    least = minimize_scalar(cost, bounds=(0.95, 1.6), options={"xatol": 1e-9}).fun
    assert reference.variable_cost(w, beta, 30, 0.25, 0.45, 0.6, 0.25) == pytest.approx(
        least, 1e-12
    )


@pytest.mark.parametrize("p", [PAPER, UNEVEN, UNEVEN | {"beta": 0.4}])
def test_hessian_against_numerical_differentiation(p):
    assert_allclose(Equilibrium(p).cost_hessian, reference.hessian(p), rtol=1e-12)


def test_cobb_douglas_is_the_limit():
    near = sum(reference.hessian(UNEVEN | {"beta": beta}) for beta in (1e-5, -1e-5)) / 2
    assert_allclose(Equilibrium(UNEVEN | {"beta": 0}).cost_hessian, near, rtol=1e-8)


@pytest.mark.parametrize("timing", ["current", "lagged"])
@pytest.mark.parametrize("p", [PAPER, UNEVEN])
def test_rule_against_value_function_iteration(p, timing):
    rule, solved = reference.iterate_value(p, timing), Equilibrium(p, timing=timing)
    assert_allclose(solved.decision_rule, rule[:, USED], rtol=1e-9)
    assert_allclose(rule[:, 7:9], 0, atol=1e-12)
    assert_allclose(-solved.regulator.solve().gain, rule[:, USED], rtol=1e-9)


def test_the_regulators_value_is_minus_discounted_profit():
    solved, (f, g) = Equilibrium(UNEVEN), reference.laws(UNEVEN)
    x = first = np.random.default_rng(0).normal(size=14)
    total, rule = 0.0, solved.decision_rule.to_numpy()
    for t in range(300):
        u = rule @ x[USED]
        x = f @ x + g @ u
        total += UNEVEN["discount"] ** t * reference.profit(UNEVEN, x, u)
    assert -first[USED] @ solved.regulator.solve().value @ first[USED] == pytest.approx(total, 1e-9)


@pytest.mark.parametrize(
    ("timing", "expected"), [("current", [-0.5884, -0.5785]), ("lagged", [0.0494, 0.0691])]
)
def test_response_to_capital_at_the_papers_estimates(timing, expected):
    rule = Equilibrium(PAPER, timing=timing).decision_rule
    assert_allclose(rule.loc[["investment", "research"], "capital"], expected, atol=5e-5)


def test_the_printed_wage_process_breaks_the_growth_condition():
    printed = PAPER | {"phi_pl1": 1.88}
    assert round(PAPER["phi_pl1"], 2) == 1.88
    with pytest.raises(fk.NumericalError, match=r"labor_price .* modulus 1\.037.* = 1\.034"):
        Equilibrium(printed)


@pytest.mark.parametrize(("first", "second"), [(1.04, 0), (-1.04, 0), (0.5, -1.08)])
def test_growth_condition_of_demand(first, second):
    with pytest.raises(fk.NumericalError, match="demand breaks the growth condition"):
        Equilibrium(PAPER | {"phi_d1": first, "phi_d2": second})


@pytest.mark.parametrize("timing", ["current", "lagged"])
def test_a_rule_is_given_exactly_when_profit_is_concave(timing):
    """Against the Hessian of discounted profit in a plan of 80 years, with no Riccati equation."""
    rng, outcomes = np.random.default_rng(1), []
    for _ in range(12):
        eta, phi_k, phi_tau = 10 ** rng.uniform(-2, 1), *rng.uniform(0.1, 0.95, 2)
        p = UNEVEN | {"eta": eta, "phi_k": phi_k, "phi_tau": phi_tau, "rho": 3.0}
        own = [0, 1, 14, 15]
        form, (f, g) = reference.profit_form(p, timing)[np.ix_(own, own)], reference.laws(p)
        root, stocks, total = np.sqrt(p["discount"]), np.zeros((2, 160)), np.zeros((160, 160))
        for t in range(140):
            both = np.vstack([stocks, np.eye(2, 160, 2 * t)])
            total += both.T @ form @ both
            stocks = root * np.hstack([f[:2, :2], g[:2]]) @ both
        outcomes.append(scipy.linalg.eigvalsh(total).max() < 0)
        if outcomes[-1]:
            Equilibrium(p, timing=timing)
        else:
            with pytest.raises(fk.NumericalError, match="no best plan"):
                Equilibrium(p, timing=timing)
    assert 0 < sum(outcomes) < len(outcomes)
