"""One likelihood of the capital-and-technology model, from the parameters to the number.

The peer is scipy's Riccati solver with statsmodels' filter. It is lent our closed-form Hessian,
our assembly of the matrices and our 20 states, and keeps its filter between calls.
"""

import numpy as np
import pytest
import scipy.linalg

import fastkf as fk
from fastkf.models.capital_technology import PAPER_ESTIMATES, Equilibrium
from fastkf.models.capital_technology._firm import Firm, N, state_problem
from fastkf.models.capital_technology._system import PRIOR_STD, build_system
from fastkf.models.capital_technology._variables import VARIABLES


def whole_rule(a, b, q, r, s):
    x = scipy.linalg.solve_discrete_are(a, b, q, r, s=s, balanced=False)
    return -np.linalg.solve(r + b.T @ x @ b, b.T @ x @ a + s.T)


def split_rule(a, b, q, r, s):
    """Our own shortcut: a Riccati equation for the two stocks, and a linear one for the rest."""
    a1, a2, b = a[:2, :2], a[2:, 2:], b[:2]
    x = scipy.linalg.solve_discrete_are(a1, b, q[:2, :2], r, s=s[:2], balanced=False)
    inverse = np.linalg.inv(r + b.T @ x @ b)
    gain = inverse @ (b.T @ x @ a1 + s[:2].T)
    left = np.eye(20) - np.kron((a1 - b @ gain).T, a2.T)
    cross = np.linalg.solve(left, (q[:2, 2:] - gain.T @ s[2:].T).ravel()).reshape(2, -1)
    return -np.hstack([gain, inverse @ (b.T @ cross @ a2 + s[2:].T)])


def peer(data, params, find_rule, univariate):
    kalman = pytest.importorskip("statsmodels.tsa.statespace.kalman_filter")
    rows = [VARIABLES.index(name) for name in data]
    engine = kalman.KalmanFilter(len(rows), 20, 13, filter_univariate=univariate)
    engine.bind(np.ascontiguousarray(data))

    def loglike():
        cost, supply, law, loss = state_problem(params, "current")
        scaled = params["discount"] ** 0.5 * law[:N]
        rule = find_rule(scaled[:, :N], scaled[:, N:], loss[:N, :N], loss[N:, N:], loss[:N, N:])
        system = build_system(params, Firm(cost, supply, law, loss, rule))
        variances, prior = system.sigmas**2, np.full(20, PRIOR_STD**2)
        prior[14:] = variances[:6] / (1 - system.thetas**2)
        engine["transition"], engine["design"] = system.transition, system.loadings[rows]
        engine["selection"], engine["state_cov"] = system.selection, np.diag(variances)
        engine.initialize_known(np.zeros(20), np.diag(prior))
        return engine.loglike()

    return loglike


@pytest.mark.parametrize(
    ("label", "find_rule"), [("", whole_rule), (", peer given our split", split_rule)]
)
def test_likelihood(race, label, find_rule):
    data = Equilibrium(PAPER_ESTIMATES).simulate(70, first_year=1947, rng=0)
    data.loc[:1968, ["research", "research_price"]] = np.nan
    model = fk.CapitalTechnologyModel(data, standardize=False)
    params = PAPER_ESTIMATES | model.fixed.to_dict()  # a point that a fit might try
    peers = {
        "scipy and statsmodels": peer(model.data, params, find_rule, False),
        "scipy and statsmodels, univariate": peer(model.data, params, find_rule, True),
    }
    for call in peers.values():
        assert model.loglike(params) == pytest.approx(call(), abs=1e-6)
    name = f"Capital and technology, likelihood of 70 years{label}"
    race(name, lambda: model.loglike(params), peers, target=5)
