"""Where an adapter gives another number than its peer, or a doubtful one, it warns once."""

import gc
import warnings

import numpy as np
import pytest
import scipy.stats

import fastkf as fk
from fastkf.compat import _peers

from .matching import assert_same
from .sides import DATA, EYE, LEVEL, PUSH, TREND, Y, changed, sides, stepped, system, tracker

COLUMNS = DATA[..., None]
GAPPY = np.where(np.arange(14)[:, None, None] % 3 == 1, np.nan, COLUMNS)
LISTED = [None if np.isnan(z).all() else z for z in GAPPY]
HIDDEN = np.ma.array(COLUMNS, mask=np.isnan(GAPPY))
LOPSIDED, EVEN = np.array([[1, 0.4], [0, 1]]), np.array([[1, 0.2], [0.2, 1]])
INDEFINITE = np.array([[1, 1.1], [1.1, 1]])
STACKS = DATA, np.tile(EYE, (14, 1, 1))
APART = np.diag([1e6, 1e-6])


def steady(kf, zs):
    for z in zs:
        kf.update_steadystate(z)
    return kf.x


def twice(kf, method, *arguments, **options):
    getattr(kf, method)(*arguments, **options)
    return getattr(kf, method)(*arguments, **options)


def looped(call):
    return [call() for _ in range(3)][-1]


# The message; a call of ours with the first value; and the peer's for the same result.
CASES = {
    "filterpy: Q": ("Q is a number", lambda f, v: stepped(tracker(f, Q=v)), 0.1, 0.1 * EYE),
    "filterpy: R": ("R is a number", lambda f, v: stepped(tracker(f, R=v)), 2, 2 * EYE),
    "filterpy: a vector": (
        "Q is a",
        lambda f, v: stepped(tracker(f, Q=v)),
        np.array([1.0, 2]),
        np.diag([1.0, 2]),
    ),
    "filterpy: a 1 × 1 R": (
        "R is a",
        lambda f, v: tracker(f, R=v).batch_filter(COLUMNS),
        np.eye(1),
        EYE,
    ),
    "filterpy: smoothing": (
        "Q is a",
        lambda f, v: twice(tracker(f, Q=v), "rts_smoother", *STACKS),
        2,
        2 * EYE,
    ),
    "filterpy: correlated": (
        "R is a",
        lambda f, v: (kf := tracker(f, R=v), twice(kf, "update_correlated", DATA[0]), kf.x)[2],
        2,
        2 * EYE,
    ),
    "filterpy: a function": (
        "Q is a",
        lambda f, v: looped(lambda: f.predict(PUSH, EYE, TREND, v)),
        2,
        2 * EYE,
    ),
    "filterpy: a batch function": (
        "R is a",
        lambda f, v: f.batch_filter(PUSH, EYE, DATA, *[STACKS[1]] * 3, [v] * 14),
        2,
        2 * EYE,
    ),
    "filterpy: NaN": ("as missing", lambda f, v: stepped(tracker(f), v), GAPPY, LISTED),
    "filterpy: a mask": ("as missing", lambda f, v: stepped(tracker(f), v), HIDDEN, LISTED),
    "filterpy: steady NaN": (
        "as missing",
        lambda f, v: steady(tracker(f, K=EYE / 2), v),
        GAPPY,
        LISTED,
    ),
    "filterpy: NaN in a batch": (
        "as missing",
        lambda f, v: tracker(f).batch_filter(v[:-1]),
        GAPPY,
        LISTED,
    ),
    "filterpy: a masked batch": (
        "as missing",
        lambda f, v: tracker(f).batch_filter(v),
        HIDDEN,
        LISTED,
    ),
    "filterpy: a flat z": (
        "z is not shaped",
        lambda f, v: stepped(tracker(f), v, H=EYE),
        DATA,
        COLUMNS,
    ),
    "filterpy: a flat u": (
        "B u is not",
        lambda f, v: twice(tracker(f, B=EYE), "get_prediction", v),
        DATA[0],
        COLUMNS[0],
    ),
    "filterpy: few matrices": (
        "zeros",
        lambda f, v: tracker(f).batch_filter(COLUMNS, v),
        [EYE] * 5,
        [EYE] * 5,
    ),
    "pykalman: NaN": (
        "as missing",
        lambda f, v: twice(f.KalmanFilter(EYE, EYE), "smooth", v[..., 0]),
        GAPPY,
        HIDDEN,
    ),
    "pykalman: NaN in a step": (
        "as missing",
        lambda f, v: twice(f.KalmanFilter(EYE, EYE), "filter_update", DATA[0], EYE, v),
        [1, np.nan],
        None,
    ),
    "pykalman: masks in a list": (
        "as missing",
        lambda f, v: f.KalmanFilter(EYE, EYE).filter(v),
        list(HIDDEN[..., 0]),
        HIDDEN[..., 0],
    ),
    "pykalman: lopsided": (
        "not symmetric",
        lambda f, v: twice(f.KalmanFilter(TREND, LEVEL, v), "filter", Y),
        LOPSIDED,
        EVEN,
    ),
    "pykalman: indefinite": (
        "semidefinite",
        lambda f, v: twice(f.KalmanFilter(TREND, LEVEL, v), "smooth", Y),
        INDEFINITE,
        INDEFINITE,
    ),
    "pykalman: a number": (
        "is a number",
        lambda f, v: twice(
            changed(f.KalmanFilter(TREND, LEVEL), transition_covariance=v), "filter", Y
        ),
        2,
        2 * EYE,
    ),
    "pykalman: impossible": (
        "is ignored",
        lambda f, v: twice(f.KalmanFilter(1, [[1], [1]], 1, v), "smooth", DATA)[0],
        0 * EYE,
        0 * EYE,
    ),
    "pykalman: a column": (
        "is a column",
        lambda f, v: np.ravel(twice(f.KalmanFilter(TREND, LEVEL), "filter_update", v, EYE)[0]),
        COLUMNS[0],
        DATA[0],
    ),
    "pykalman: an unknown name": (
        "Choose from",
        lambda f, v: twice(f.KalmanFilter(em_vars=v), "em", Y, n_iter=1).filter(Y),
        ["noise"],
        [],
    ),
    "pykalman: one name": (
        "one name",
        lambda f, v: twice(f.KalmanFilter(em_vars=v), "em", Y, n_iter=1).filter(Y),
        "transition_offsets",
        ["transition_offsets"],
    ),
    "simdkalman: a mask": (
        "as missing",
        lambda f, v: twice(f.KalmanFilter(1, 1, 1, 1), "smooth", v[:, 0].T),
        HIDDEN,
        GAPPY,
    ),
    "simdkalman: lopsided": (
        "not symmetric",
        lambda f, v: twice(f.KalmanFilter(TREND, v, LEVEL, 1), "smooth", Y),
        LOPSIDED,
        EVEN,
    ),
    "simdkalman: indefinite": (
        "semidefinite",
        lambda f, v: twice(f.KalmanFilter(TREND, v, LEVEL, 1), "smooth", Y),
        INDEFINITE,
        INDEFINITE,
    ),
    "simdkalman: a negative start": (
        "negative trace",
        lambda f, v: twice(f.KalmanFilter(TREND, 1, -LEVEL, 1), "smooth", Y, None, v),
        None,
        25,
    ),
    "quantecon: lopsided": (
        "not symmetric",
        lambda f, v: twice(
            f.LQ(1, v, TREND, PUSH, T=3, Rf=EYE), "compute_sequence", Y[:2], random_state=0
        ),
        LOPSIDED,
        EVEN,
    ),
    "quantecon: a lopsided equation": (
        "not symmetric",
        lambda f, v: looped(lambda: f.solve_discrete_riccati(TREND, PUSH, v, 1)),
        LOPSIDED,
        EVEN,
    ),
    "quantecon: a tiny sum": (
        "stops short",
        lambda f, v: f.solve_discrete_lyapunov(0.99, v) / v,
        1e-18,
        1.0,
    ),
    "quantecon: an endless sum": (
        "overflows",
        lambda f, v: np.isfinite(f.solve_discrete_lyapunov(v, 1.0)) * 1,
        2.0,
        2.0,
    ),
}


def once(message, call):
    with pytest.warns(fk.FastKFWarning, match=message) as caught:
        outcome = call()
    assert [own.filename.endswith(("test_differences.py", "sides.py")) for own in caught] == [True]
    return outcome


@pytest.mark.parametrize("name", CASES)
def test_one_warning_and_the_meant_result(name):
    message, call, given, meant = CASES[name]
    ours, theirs = sides(name.partition(":")[0])
    with np.errstate(all="ignore"):
        expected = call(theirs, meant)
    assert_same(once(message, lambda: call(ours, given)), expected)


def test_variances_far_apart_all_count_in_the_likelihood():
    kf = tracker(sides("filterpy")[0], S=APART)
    found = once("singular", lambda: twice(kf, "log_likelihood_of", [3, 2.001]))
    assert found == pytest.approx(scipy.stats.norm.logpdf([2, 0.001], scale=[1e3, 1e-3]).sum())


@pytest.mark.parametrize(
    "call",
    [
        lambda kf, y: kf.filter(y)[0],
        lambda kf, y: kf.smooth(y)[0],
        lambda kf, y: kf.em(y, n_iter=2).smooth(y)[0],
        lambda kf, y: np.asarray(kf.filter_update([0, 0], kf.transition_covariance, y[0])[0]),
    ],
)
def test_pykalman_loses_a_series_in_small_units(call):
    (ours, theirs), units = sides("pykalman"), np.array([1e9, 1e-2])
    cov = np.diag(units**2)
    kf = ours.KalmanFilter(EYE, EYE, cov, cov, initial_state_covariance=cov)
    found = once("far apart", lambda: call(kf, DATA * units))
    assert_same(found / units, call(theirs.KalmanFilter(EYE, EYE, EYE, EYE), DATA))


def test_a_singular_innovation_variance():
    """Two exact sensors of the sum of two states fix that sum."""
    ours, x, H = sides("filterpy")[0], np.zeros(2), np.array([[1.0, 1], [2, 2]])
    found = once("singular", lambda: looped(lambda: ours.update(x, EYE, [4, 8], 0 * EYE, H)))
    assert_same(found, ([2, 2], EYE - 0.5))
    kf = tracker(ours, P=np.diag([0.0, 1]), R=0 * EYE)
    once("singular", lambda: twice(kf, "update_sequential", 0, 1.0))
    assert_same((kf.x, kf.P), ([[1], [2]], np.diag([0, 1])))


def test_quantecons_filter_leaves_out_what_is_masked():
    ours, theirs = sides("quantecon")
    kf, expected = ours.Kalman(changed(system(G=EYE, H=EYE), k=2)), theirs.Kalman(system())
    rows = np.ma.array(DATA[:2], mask=[[0, 1], [1, 1]])
    once("as missing", lambda: [kf.update(row) for row in rows])
    expected.update(Y[0])
    expected.filtered_to_forecast()
    assert_same((kf.x_hat, kf.Sigma), (expected.x_hat, expected.Sigma))


def test_an_observation_without_variance_is_not_in_the_likelihood():
    kf = sides("pykalman")[0].KalmanFilter(1, [[1], [1]], 1, 0 * EYE)
    found = once("left out", lambda: twice(kf, "loglikelihood", [[1, 1], [3, 3]]))
    assert found == pytest.approx(scipy.stats.norm.logpdf([1, 2]).sum())


def test_em_vars_as_an_attribute():
    ours, theirs = sides("pykalman")
    kf = changed(ours.KalmanFilter(), em_vars="all")
    assert_same(
        once("attribute", lambda: kf.em(Y).filter(Y)),
        theirs.KalmanFilter(em_vars="all").em(Y).filter(Y),
    )


def test_simdkalmans_em():
    kf = sides("simdkalman")[0].KalmanFilter(1, 1, 1, 1)
    once("process noise", lambda: twice(kf, "em", Y, 3))


def test_each_object_is_warned_and_then_forgotten():
    gc.collect()
    before = len(_peers._BY_OBJECT)
    for _ in range(3):
        once("Q is a", lambda: stepped(tracker(sides("filterpy")[0], Q=1)))
    gc.collect()
    assert len(_peers._BY_OBJECT) == before


def test_a_warning_that_is_an_error_is_raised_every_time():
    kf = tracker(sides("filterpy")[0], Q=1)
    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            with pytest.raises(fk.FastKFWarning):
                kf.predict()
