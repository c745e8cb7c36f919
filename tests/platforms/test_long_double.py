"""Long double is float64 under another name on Windows and Apple's Arm, and wider elsewhere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf.compat import pykalman, simdkalman
from fastkf.compat import scipy as our_scipy
from tests.models.translog.reference import two_inputs
from tests.regulator.exact import random_problem
from tests.statespace import models

RNG = np.random.default_rng(0)
MATRICES, Y = models.random_matrices(RNG, 3, 2), models.noise(RNG, 30, 2)
PROBLEM = random_problem(RNG, 4, 2, radius=0.9)[:4]


def model(cast, **changes):
    return fk.StateSpace(**{name: cast(x) for name, x in MATRICES.items()}, **changes)


def online(cast):
    state = fk.OnlineFilter(
        model(cast, initial=fk.Initial.known(cast(np.ones(3)), cast(np.eye(3))))
    )
    state.update(cast(Y[0]))
    return state.mean


def table(cast, data):
    return data.assign(**{name: cast(data[name]) for name in data.select_dtypes(float)})


def translog(cast):
    data, columns = two_inputs(years=40, seed=1)
    return fk.TranslogModel(table(cast, data), **columns, technology="trend").fit().params


CALLS = {
    "smooth": lambda cast: model(cast).smooth(cast(Y)).obs_disturbance,
    "gradient": lambda cast: model(cast, initial=fk.Initial.stationary()).gradient(cast(Y)).design,
    "draws": lambda cast: model(cast).simulate_smoothed(cast(Y), rng=0).observations,
    "online": online,
    "batch": lambda cast: fk.batch.loglike(model(cast), cast(np.stack([Y, 2 * Y]))),
    "batch of a list": lambda cast: fk.batch.loglike(model(cast), [cast(Y), cast(Y[:9])]),
    "em": lambda cast: fk.em(models.local_level(), cast(fk.datasets.nile())).state_space.obs_cov,
    "riccati": lambda cast: fk.solve_dare(*map(cast, PROBLEM)).x,
    "scipy": lambda cast: our_scipy.solve_discrete_are(*map(cast, PROBLEM)),
    "pykalman": lambda cast: pykalman.KalmanFilter(cast(np.eye(1))).smooth(
        cast(MATRICES["design"][0])
    )[0],
    "simdkalman": lambda cast: simdkalman.KalmanFilter(1, 1, 1, 1).smooth(cast(Y.T)).states.mean,
    "vintage": lambda cast: (
        fk.VintageModel(
            table(cast, fk.simulate_plants(6000, industries=2, rng=0)),
            decay=fk.decay.geometric(0.08),
        )
        .fit()
        .params
    ),
    "ces": lambda cast: (
        fk.CESModel(table(cast, fk.simulate_ces(rng=0)), prices=("r", "w"), quantities=("K", "L"))
        .fit(smoothing=100, lags=0)
        .params
    ),
    "translog": translog,
}


@pytest.mark.parametrize("name", CALLS)
def test_long_double_gives_the_result_of_float64(name):
    call = CALLS[name]
    assert_allclose(call(lambda x: x.astype(np.longdouble)), call(lambda x: x), rtol=1e-12)
