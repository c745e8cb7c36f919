"""Loose shapes and habits that the peers allow."""

import numpy as np
import pytest

from fastkf.compat import filterpy as our_filterpy
from fastkf.compat import pykalman as our_pykalman
from fastkf.compat import quantecon as our_quantecon
from fastkf.compat import scipy as our_scipy
from fastkf.compat import simdkalman as our_simdkalman

from .matching import assert_same
from .sides import DATA, EYE, LEVEL, TREND, Y, changed


def resized(build):
    given = {"transition_covariance": EYE, "initial_state_covariance": EYE}
    given |= {"transition_offsets": [0, 0], "initial_state_mean": [0, 0]}
    return changed(build(), transition_matrices=TREND, observation_matrices=LEVEL, **given)


PYKALMAN = {
    "resized": lambda K: (resized(K).smooth(Y), resized(K).sample(3, random_state=0)),
    "resized for a step": lambda K: K().filter_update(DATA[0], EYE, 1, TREND, DATA[1], EYE, LEVEL),
    "one offset": lambda K: changed(K(EYE, EYE), observation_offsets=1.0).filter(DATA),
    "a nested mean": lambda K: K(initial_state_mean=[[1.0]]).filter(Y),
    "nested data": lambda K: K().filter(Y[:, None, None]),
    "a state of numbers": lambda K: np.asarray(K().filter_update(0, 1, 2)),
    "a nested observation": lambda K: np.asarray(K().filter_update([0], [[1]], [[2.0]])),
    "the masked constant": lambda K: K(EYE, EYE).filter_update(DATA[0], EYE, np.ma.masked),
}


@pytest.mark.parametrize("name", PYKALMAN)
def test_pykalman(name):
    import pykalman

    assert_same(*(PYKALMAN[name](module.KalmanFilter) for module in (our_pykalman, pykalman)))


def test_pykalman_needs_no_matrix_where_it_has_no_effect():
    """A regressor is missing along with the observation, and the last shock leads nowhere."""
    import pykalman

    y = np.ma.array(Y, mask=np.arange(14) == 3)
    design, noise = DATA[:, None].copy(), np.tile(EYE, (14, 1, 1))
    design[3, 0, 1] = noise[-1] = np.nan
    ours, theirs = (m.KalmanFilter(EYE, design, noise) for m in (our_pykalman, pykalman))
    assert_same(ours.smooth(y), theirs.smooth(y))
    assert_same(
        *(kf.em(y, n_iter=2, em_vars=["observation_covariance"]).smooth(y) for kf in (ours, theirs))
    )


def test_filterpy():
    from filterpy import kalman as filterpy

    outcomes = []
    for module in our_filterpy, filterpy:
        kf = changed(module.KalmanFilter(2, 1), F=TREND, H=LEVEL)
        smoothed = kf.rts_smoother(*kf.batch_filter(Y)[:2], Fs=[None, *[TREND] * 13])
        kf.predict(u=2, B=np.ones((1, 1)))
        outcomes.append((smoothed, kf.x, kf.log_likelihood_of(Y)))
    assert_same(*outcomes)


@pytest.mark.parametrize("switch", [np.True_, None, 2])
def test_simdkalman_takes_any_truth_value(switch):
    import simdkalman

    switches = dict.fromkeys(["smoothed", "filtered", "gains", "likelihoods"], switch)
    filters = (m.KalmanFilter(TREND, 0.1, LEVEL, 1) for m in (our_simdkalman, simdkalman))
    assert_same(*(kf.compute(DATA.T, 2, log_likelihood=True, **switches) for kf in filters))


@pytest.mark.parametrize("cross", [0, 0.1])
def test_quantecon_takes_a_number_for_the_cross_term(cross):
    import quantecon

    problems = (
        m.LQ(1, EYE, TREND, [[0], [1]], N=cross, beta=0.9) for m in (our_quantecon, quantecon)
    )
    assert_same(*(problem.stationary_values() for problem in problems))


@pytest.mark.parametrize("shape", [(1,), (0, 0)])
def test_lyapunov_keeps_the_shape(shape):
    a, q = np.full(shape, 0.5), np.ones(shape)
    assert_same(our_scipy.solve_discrete_lyapunov(a, q), q / 0.75)
