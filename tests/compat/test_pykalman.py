import pickle

import numpy as np
import pandas as pd
import pykalman
import pytest

import fastkf as fk
from fastkf.compat.pykalman import KalmanFilter

from ..statespace.dense import condition
from .matching import assert_same, assert_same_signatures, covariance

pytestmark = pytest.mark.kernel
N = 15


def problem(seed, varying=("matrices", "offsets")):
    rng = np.random.default_rng(seed)
    m, p = rng.integers(1, 6), rng.integers(1, 4)

    def rows(kind, n):
        return (n,) * (kind in varying and rng.random() < 0.4)

    arguments = {
        "transition_matrices": rng.normal(size=(*rows("matrices", N - 1), m, m)) * 0.8 / np.sqrt(m),
        "observation_matrices": rng.normal(size=(*rows("matrices", N), p, m)),
        "transition_covariance": covariance(rng, m, *rows("covariance", N - 1)),
        "observation_covariance": covariance(rng, p, *rows("covariance", N)),
        "transition_offsets": rng.normal(size=(*rows("offsets", N - 1), m)),
        "observation_offsets": rng.normal(size=(*rows("offsets", N), p)),
        "initial_state_mean": rng.normal(size=m),
        "initial_state_covariance": covariance(rng, m),
    }
    y = np.ma.array(rng.normal(size=(N, p)), mask=rng.random((N, p)) < 0.1)
    return KalmanFilter(**arguments), pykalman.KalmanFilter(**arguments), y, arguments


def test_signatures():
    assert_same_signatures(KalmanFilter, pykalman.KalmanFilter)


@pytest.mark.parametrize("seed", range(25))
def test_random_models(seed):
    ours, theirs, y, _ = problem(seed, ("matrices", "offsets", "covariance"))
    assert_same([ours.filter(y), ours.smooth(y)], [theirs.filter(y), theirs.smooth(y)])
    ours, theirs, y, _ = problem(seed)
    assert_same(ours.loglikelihood(y), theirs.loglikelihood(y))
    for start in None, np.ones(ours.n_dim_state):
        assert_same(*(kf.sample(N, start, random_state=seed) for kf in (ours, theirs)))


@pytest.mark.filterwarnings("ignore:.*(dimensions now|varies over time)")
@pytest.mark.parametrize("seed", range(20))
def test_em(seed):
    ours, theirs, y, arguments = problem(seed)
    chosen = [name for name in arguments if np.random.default_rng([seed, len(name)]).random() < 0.5]
    names = [None, "all", chosen, chosen][seed % 4]
    assert ours.em(y, n_iter=3, em_vars=names) is ours
    theirs.em(y, n_iter=3, em_vars=names)
    for name in arguments:
        assert_same(getattr(ours, name), getattr(theirs, name), 1e-7, name)


@pytest.mark.parametrize("seed", range(8))
def test_filter_update(seed):
    ours, theirs, y, _ = problem(seed, ())
    state = ours.initial_state_mean, ours.initial_state_covariance
    given = {"transition_matrix": 0.5 * ours.transition_matrices, "observation_offset": y.data[0]}
    for observation in [None, *y, y.data[1].tolist()]:
        for options in {}, given:
            outcomes = [kf.filter_update(*state, observation, **options) for kf in (ours, theirs)]
            assert_same(*outcomes)


@pytest.mark.parametrize("data", [[1, 2, 4.0], [[1, 2, 4.0]], pd.Series([1, 2, 4.0]), 3.0])
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"transition_matrices": [1], "observation_covariance": 2, "initial_state_mean": 0},
        {"transition_matrices": [[1, 1], [0, 1]], "initial_state_covariance": np.ones((2, 2))},
        {"n_dim_state": 3, "observation_matrices": [1, 0, 2]},
    ],
)
def test_loose_shapes_and_defaults(data, arguments):
    assert_same(*(kind(**arguments).smooth(data) for kind in (KalmanFilter, pykalman.KalmanFilter)))


def test_attributes_are_read_at_each_call():
    ours, theirs, y, _ = problem(1)
    ours.filter(y)
    ours.transition_covariance *= 3  # in place, in an array that both share
    ours.observation_covariance = theirs.observation_covariance = None
    assert_same(pickle.loads(pickle.dumps(ours)).filter(y), theirs.filter(y))


def test_partial_rows_are_a_choice():
    ours, theirs, y, x = next(p for s in range(99) if (p := problem(s, ()))[0].n_dim_obs > 1)
    y[3, 0] = np.ma.masked
    assert_same(ours.smooth(y), theirs.smooth(y))
    ours.use_partial_rows = True
    names = ["transition", "design", "state_cov", "obs_cov", "state_intercept", "obs_intercept"]
    start = x["initial_state_mean"], x["initial_state_covariance"]
    model = fk.StateSpace(**dict(zip(names, x.values(), strict=False)))
    exact = condition(model, y.filled(np.nan), *start)
    means, covs = ours.filter(y)
    assert_same(ours.smooth(y)[0], exact.smoothed_mean)
    assert_same(ours.filter_update(means[2], covs[2], y[3]), (np.ma.array(means[3]), covs[3]))
    with pytest.raises(ValueError, match="partly missing"):
        ours.em(y)


def test_each_period_is_sampled_with_its_own_covariance():
    """pykalman keeps the first."""
    variances = np.array([1, 4, 0, 9.0])[:, None, None]
    kf = KalmanFilter(transition_covariance=variances[:3], observation_covariance=variances)
    with pytest.warns(fk.FastKFWarning, match="keeps the first"):
        states, y = kf.sample(4, initial_state=0, random_state=1)
    normals = np.random.RandomState(1).standard_normal(7)
    assert_same(np.diff(states[:, 0]), [1, 2, 0] * normals[1::2])
    assert_same((y.data - states)[:, 0], [1, 2, 0, 3] * normals[::2])


def test_em_keeps_covariances_valid_on_a_chain_of_integrators():
    chain = np.eye(5) + np.eye(5, k=1)
    kf = KalmanFilter(chain, np.eye(1, 5), np.diag([0, 0, 0, 0, 1e-6]))
    y = kf.sample(60, random_state=0)[1]
    likelihoods = [kf.em(y, n_iter=1).loglikelihood(y) for _ in range(20)]
    assert min(np.diff(likelihoods)) > 0
    assert (kf.transition_covariance == kf.transition_covariance.T).all()
    assert kf.transition_covariance.diagonal().min() >= 0


def test_an_observation_without_variance():
    arguments = {"observation_matrices": [[1], [1]], "observation_covariance": np.zeros((2, 2))}
    assert_same(KalmanFilter(**arguments).filter_update([0], [[1]], [2, 2])[0], np.ma.array([2.0]))


def test_a_lopsided_covariance_is_made_symmetric_with_a_warning():
    with pytest.warns(fk.FastKFWarning, match="initial_state_covariance is not symm") as caught:
        ours = KalmanFilter(initial_state_covariance=[[1, 0.1], [-0.1, 1]]).filter([1, 2.0])
    assert caught[0].filename == __file__
    assert_same(ours, pykalman.KalmanFilter(n_dim_state=2).filter([1, 2.0]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KalmanFilter(np.eye(2), initial_state_mean=[0]), "initial_state_mean has shape"),
        (lambda: KalmanFilter(n_dim_obs=2).filter(np.ones((5, 3))), r"\(time steps, 2\)"),
        (lambda: KalmanFilter(np.ones((2, 1, 1))).filter(np.ones(5)), "5 time steps need 4"),
        (lambda: KalmanFilter(np.ones((2, 1, 1))).filter_update(0, 1), "varies over time"),
        (lambda: KalmanFilter().sample(3, random_state="x"), "random_state must"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
