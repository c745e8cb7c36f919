"""Unusual input that a peer accepts gives the peer's numbers, with no warning."""

from itertools import repeat

import numpy as np
import pytest

from .matching import assert_same
from .sides import DATA, EYE, LEVEL, PUSH, TREND, Y, changed, sides, stepped, system, tracker

pytestmark = pytest.mark.kernel
LOPSIDED = np.array([[0.1, 0.2], [0, 0.3]])
COLUMNS = DATA[..., None]
SHOCK = np.array([[0.1**2 / 2], [0.1]], np.float32)
SINGLE = SHOCK @ SHOCK.T  # singular, and just indefinite after rounding
BARELY = np.array([[1, 1 + 1e-7], [1 + 1e-7, 1]])
COVS = np.arange(1, 15)[:, None, None] * (EYE + 0.5)
GAP = np.where(np.arange(14) == 9, np.inf, Y)


def smoothed(kf, **options):
    return kf.rts_smoother(*kf.batch_filter(COLUMNS)[:2], **options)


def in_sequence(kf):
    before = kf.x
    kf.update_sequential(0, 3.0)
    return before


def edited_afterwards(module):
    A = TREND.copy()
    lq = module.LQ(1, EYE, A, PUSH)
    A[0, 0] = 0.5
    return lq.stationary_values()


def regulated(lq):
    return lq.compute_sequence([1, 1], 4, random_state=0), lq.d, lq.stationary_values()


def passes(kf, y=Y):
    return kf.filter(y), kf.smooth(y)


CASES = {
    "filterpy: a lopsided Q": lambda f: smoothed(tracker(f, Q=LOPSIDED)),
    "filterpy: a lopsided P and R": lambda f: smoothed(
        tracker(f, P=LOPSIDED, R=LOPSIDED), inv=np.linalg.pinv
    ),
    "filterpy: a zero for Q": lambda f: stepped(tracker(f, Q=0)),
    "filterpy: a number as an argument": lambda f: (
        stepped(tracker(f), R=2),
        tracker(f).get_prediction(Q=2),
    ),
    "filterpy: numbers in a batch": lambda f: tracker(f, Q=0.1, R=2).batch_filter(COLUMNS),
    "filterpy: endless matrices": lambda f: tracker(f).batch_filter(COLUMNS, Fs=repeat(EYE)),
    "filterpy: columns": lambda f: stepped(tracker(f, x=DATA[:3].T), [DATA[3:6].T], H=EYE),
    "filterpy: np.matrix": lambda f: stepped(tracker(f, F=np.asmatrix(TREND), x=np.asmatrix(PUSH))),
    "filterpy: a plain x": lambda f: stepped(
        changed(f.KalmanFilter(1, 1), x=1.0, H=EYE[:1, :1]), Y
    ),
    "filterpy: zeros among matrices": lambda f: smoothed(tracker(f), Qs=[0, EYE] * 7),
    "filterpy: complex": lambda f: stepped(tracker(f), 1j * DATA),
    "filterpy: nothing masked": lambda f: np.asarray(stepped(tracker(f), np.ma.array(DATA))[0]),
    "filterpy: z as given": lambda f: (
        kf := tracker(f),
        kf.update(2, 1 * EYE[:1, :1], LEVEL),
        kf.z,
    )[2],
    "filterpy: in place": lambda f: in_sequence(tracker(f)),
    "filterpy: an infinite state": lambda f: tracker(f, x=np.array([np.inf, 1])).get_prediction(),
    "filterpy: a lost state": lambda f: smoothed(tracker(f, x=np.nan * PUSH)),
    "filterpy: a lost covariance": lambda f: smoothed(tracker(f, P=np.nan * EYE)),
    "filterpy: half a box": lambda f: stepped(tracker(f), [[1, np.nan], [1, 2]]),
    "filterpy: an infinite box": lambda f: tracker(f).get_update([1, np.inf]),
    "filterpy: overflow": lambda f: tracker(f, F=1e200 * EYE).get_prediction(),
    "filterpy: a singular S": lambda f: changed(tracker(f), S=np.ones((2, 2))).log_likelihood_of(
        [2, 3]
    ),
    "filterpy: smoothing columns": lambda f: tracker(f).rts_smoother(
        DATA[..., None] * [1, 2, 3], COVS, Fs=COVS * TREND
    ),
    "filterpy: smoothing complex": lambda f: f.rts_smoother(1j * DATA, COVS, COVS * TREND, COVS),
    "pykalman: no data": lambda f: (
        f.KalmanFilter(TREND, EYE).filter(DATA[:0]),
        f.KalmanFilter(TREND, LEVEL).loglikelihood(DATA[:0, :1]),
    ),
    "pykalman: no draws": lambda f: (
        kf := f.KalmanFilter(TREND, LEVEL, random_state=np.random.RandomState(0)),
        kf.sample(0),
        kf.sample(0, [1, 2]),
        kf.sample(2),
    )[1:],
    "pykalman: units that it copes with": lambda f: passes(
        f.KalmanFilter(EYE, EYE, *[np.diag([1e6, 1e-6])] * 2), DATA
    ),
    "pykalman: float32": lambda f: passes(f.KalmanFilter(TREND, LEVEL, SINGLE)),
    "pykalman: float32 in a list": lambda f: passes(f.KalmanFilter(TREND, LEVEL, [SINGLE] * 13)),
    "pykalman: float32 in a step": lambda f: f.KalmanFilter(TREND, LEVEL, SINGLE).filter_update(
        DATA[0], SINGLE, 1.0
    ),
    "pykalman: rounded": lambda f: passes(f.KalmanFilter(TREND, LEVEL, BARELY, 1, [1, 2], 3)),
    "pykalman: a rounded fit": lambda f: (
        f.KalmanFilter(TREND, LEVEL, BARELY)
        .em(Y, n_iter=2, em_vars=["transition_matrices"])
        .loglikelihood(Y)
    ),
    "pykalman: infinite data": lambda f: f.KalmanFilter().filter(GAP),
    "pykalman: a lost start": lambda f: passes(f.KalmanFilter(initial_state_mean=np.nan)),
    "pykalman: a lost state": lambda f: np.asarray(
        f.KalmanFilter(TREND, LEVEL).filter_update([np.nan, 1], EYE, 1.0)[0]
    ),
    "pykalman: masked NaN": lambda f: passes(
        f.KalmanFilter(), np.ma.masked_invalid([1, np.nan, 2])
    ),
    "pykalman: its own list": lambda f: (
        changed(f.KalmanFilter(), _em_vars=["transition_matrices"]).em(Y).filter(Y)
    ),
    "simdkalman: float32": lambda f: f.KalmanFilter(TREND, SINGLE, LEVEL, 1).smooth(
        Y, None, SINGLE + EYE
    ),
    "simdkalman: rounded": lambda f: f.KalmanFilter(TREND, BARELY, LEVEL, 1).smooth(DATA.T),
    "simdkalman: a lost state": lambda f: f.KalmanFilter(1, 1, 1, 1).smooth(
        DATA.T, [[[np.nan]], [[0]]]
    ),
    "simdkalman: masked NaN": lambda f: f.KalmanFilter(1, 1, 1, 1).smooth(
        np.ma.masked_invalid([1, np.nan])
    ),
    "simdkalman: no periods": lambda f: f.KalmanFilter(TREND, 1, LEVEL, 1).predict(
        np.empty((2, 0)), 3
    ),
    "quantecon: beta in a matrix": lambda f: regulated(
        f.LQ(1, EYE, TREND, PUSH, PUSH, beta=np.array([[0.9]]))
    ),
    "quantecon: beta in a vector": lambda f: regulated(
        f.LQ(1, EYE, TREND, PUSH, PUSH, beta=np.array([0.9]), T=5, Rf=EYE)
    ),
    "quantecon: a shared array": edited_afterwards,
    "quantecon: a flat B": lambda f: f.solve_discrete_riccati(0.9, [1, 2], 1, EYE),
    "quantecon: a constant's variance": lambda f: f.solve_discrete_lyapunov(
        0.5 * TREND + np.diag([0, 0.5]), np.diag([1.0, 0])
    ),
    "quantecon: a small solution": lambda f: f.solve_discrete_riccati(0.01, 1, 5e-8, 1),
    "quantecon: np.matrix": lambda f: (
        f.solve_discrete_riccati(np.asmatrix(TREND), PUSH, EYE, 1),
        f.solve_discrete_lyapunov(TREND / 2, np.asmatrix(EYE)),
    ),
    "quantecon: no limit on doublings": lambda f: f.solve_discrete_lyapunov(TREND / 2, EYE, np.inf),
    "quantecon: a lost sum": lambda f: f.solve_discrete_lyapunov(TREND / 2, np.nan * EYE),
    "quantecon: a lost state": lambda f: (
        kf := f.Kalman(system()),
        kf.update(np.nan),
        kf.x_hat,
        kf.Sigma,
    )[2:],
    "scipy: an unknown constant": lambda f: f.solve_discrete_are(
        [[0.5, 0], [1, 1]], LEVEL.T, np.diag([1, 0]), 1
    ),
    "scipy: a free root": lambda f: f.solve_discrete_are(1, 1, 0, 1),
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_peers_numbers(name):
    with np.errstate(all="ignore"):
        ours, theirs = map(CASES[name], sides(name.partition(":")[0]))
    assert_same(ours, theirs, 1e-6 if "float32" in name else 1e-8)


def test_the_single_precision_covariance_is_indefinite():
    assert np.linalg.det(SINGLE.astype(float)) < -1e-9 * SINGLE.diagonal().prod()


def test_scipys_bilinear_method_allows_a_constant():
    x = sides("scipy")[0].solve_discrete_lyapunov(np.diag([1, 0.5] * 5), np.diag([0, 3.0] * 5))
    assert_same(x, np.diag([0, 4.0] * 5))
