"""The translog likelihood with its gradient, beside statsmodels with finite differences."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

import fastkf as fk
from fastkf.models.translog._start import random_start, scales

COLUMNS = {
    "output_price": "p_y",
    "prices": {"K": "p_k", "L": "p_l", "E": "p_e", "M": "p_m"},
    "values": {"K": "v_k", "L": "v_l", "E": "v_e", "M": "v_m"},
}
LOWER = np.tril_indices(4)


class Peer(MLEModel):
    """The same five states and 46 parameters, with all that depends only on the data made once."""

    def __init__(self, problem, univariate):
        super().__init__(problem.y, k_states=5, k_posdef=4)
        self.regressors = problem.regressors.reshape(10, -1)
        self.signal, self.units = problem.signal(), problem.units[:, None]
        self.square, self.identity = np.zeros((4, 4)), np.eye(4)
        self["design"] = np.zeros((4, 5, self.nobs))
        self["design", 3, 4] = 1
        self["transition"], self["selection"] = np.eye(5), np.eye(5, 4)
        start = Initialization(5)
        start.set((0, 4), "known", stationary_cov=np.eye(4))
        start.set(4, "diffuse")
        self.ssm.initialize(start)
        self.ssm.filter_univariate, self.ssm.tolerance_diffuse = univariate, 1e-14

    def update(self, params, **options):
        square, free = self.square, params[30:].reshape(4, 4)
        self["obs_intercept"] = (params[:10] @ self.regressors).reshape(-1, 4).T
        square[LOWER] = square.T[LOWER] = params[10:20]
        root = self.units * square
        self["obs_cov"] = root @ root.T
        square[:] = 0
        square[LOWER] = params[20:30]
        self["design", :, :4] = (self.signal @ square).transpose(1, 2, 0)
        dynamics = 2 * np.linalg.solve(self.identity + free @ free.T, free)
        self["transition", :4, :4], self["transition", 4, :4] = dynamics, square[3]
        self["state_cov"] = self.identity - dynamics @ dynamics.T

    def value(self, params):
        self.update(params)
        return self.ssm.loglike()


def test_likelihood_with_gradient(race):
    """The peer takes forward differences, the cheapest kind: 47 likelihoods."""
    problem = fk.TranslogModel(fk.simulate_translog(rng=0), **COLUMNS)._problem
    point = random_start(problem, np.random.default_rng(0))
    steps, likelihood = scales(problem), problem.likelihood()
    value, slope = likelihood.gradient(point)
    peers = {}
    for name, univariate in [("statsmodels", False), ("statsmodels, univariate", True)]:
        peer = Peer(problem, univariate)
        peers[name] = lambda peer=peer: approx_fprime(point, peer.value, 1e-6 * steps)
        assert peer.value(point) == pytest.approx(value, rel=1e-10)
        np.testing.assert_allclose(peers[name]() * steps, slope * steps, atol=1e-4)
    label = "translog likelihood and gradient, 46 parameters, 46 years"
    race(label, lambda: likelihood.gradient(point), peers, target=50)
