"""Functions from parameters to matrices, at the top of a module so that they pickle."""

import numpy as np

import fastkf as fk
from fastkf import Parameter
from tests.statespace import models

VARIANCES = {"level": Parameter.positive(), "noise": Parameter.positive()}


def local_level(level, noise):
    return {"transition": 1, "design": 1, "state_cov": level, "obs_cov": noise}


def arma(mean, ar, ma, var):
    start = fk.Initial.stationary()
    return models.arma(ar, -ma) | {"state_cov": var, "obs_intercept": mean, "initial": start}


def arma_params(p, q):
    return {
        "mean": Parameter.free(),
        "ar": Parameter.stationary(np.zeros(p)) if p else Parameter.fixed([0]),
        "ma": Parameter.stationary(np.zeros(q)) if q else Parameter.fixed([0]),
        "var": Parameter.positive(),
    }


def independent(mean, cov):
    """Independent normal rows, with one idle state."""
    return {
        "transition": 0,
        "design": np.zeros((len(cov), 1)),
        "state_cov": 0,
        "obs_cov": cov,
        "obs_intercept": mean,
        "initial": fk.Initial.known(0, 0),
    }


def simulate(build, n, seed, **values):
    arguments = {name: np.asarray(value, float) for name, value in values.items()}
    return fk.StateSpace(**build(**arguments)).simulate(n, rng=seed).observations
