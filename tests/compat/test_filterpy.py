import copy

import numpy as np
import pandas as pd
import pytest
from filterpy import kalman
from filterpy.common import Saver

from fastkf.compat.filterpy import KalmanFilter

from .matching import assert_same, assert_same_signatures, covariance

pytestmark = pytest.mark.kernel
STATE = [
    "x",
    "P",
    "x_prior",
    "P_prior",
    "x_post",
    "P_post",
    "K",
    "y",
    "S",
    "SI",
    "log_likelihood",
    "likelihood",
    "mahalanobis",
]
N = 12


def pair(seed):
    rng = np.random.default_rng(seed)
    m, p, k = int(rng.choice([1, 2, 3, 4, 9])), rng.integers(1, 4), rng.integers(1, 3)
    column = (1,) * (seed % 2)
    values = {
        "x": rng.normal(size=(m, *column)),
        "P": covariance(rng, m),
        "F": rng.normal(size=(m, m)) / np.sqrt(m),
        "Q": covariance(rng, m),
        "H": rng.normal(size=(p, m)),
        "R": covariance(rng, p),
        "B": rng.normal(size=(m, k)),
        "M": 0.02 * rng.normal(size=(m, p)),
    }
    filters = KalmanFilter(m, p, k), kalman.KalmanFilter(m, p, k)
    for kf in filters:
        vars(kf).update(copy.deepcopy(values))
    zs = [None if rng.random() < 0.2 else z for z in rng.normal(size=(N, p, *column))]
    return filters, [np.ones((p, *column)), *zs[1:]], rng.normal(size=(N, k, *column)), rng


def assert_same_state(ours, theirs, names=(*STATE, "z")):
    for name in names:
        assert_same(getattr(ours, name), getattr(theirs, name), name=name)


def test_signatures_and_defaults():
    assert_same_signatures(KalmanFilter, kalman.KalmanFilter)
    ours, theirs = KalmanFilter(3, 2), kalman.KalmanFilter(3, 2)
    assert vars(ours).keys() == vars(theirs).keys()
    assert_same_state(ours, theirs, [*STATE, *"zFQHRBM", "alpha"])
    assert "x_prior = " in repr(ours)


@pytest.mark.parametrize("seed", range(20))
def test_steps_with_edits_between(seed):
    filters, zs, us, _ = pair(seed)
    for t, (z, u) in enumerate(zip(zs, us, strict=True)):
        for kf in filters:
            kf.alpha = 1 + 0.1 * (t % 2)
            kf.predict(*[u] * (t % 3 > 0), **({"Q": 0.5, "F": kf.F.T} if t == 4 else {}))
            kf.x[0] += 1
            kf.P *= 2
            kf.update(z, **({"R": 3.0, "H": 2 * kf.H} if t == 5 else {}))
        assert_same_state(*filters)
    for call in (
        lambda kf: (kf.get_prediction(us[0]), kf.get_update(zs[0]), kf.get_update(None)),
        lambda kf: (kf.residual_of(zs[0]), kf.measurement_of_state(kf.x)),
        lambda kf: (kf.log_likelihood_of(zs[0]), kf.log_likelihood_of(None)),
        lambda kf: (kf.predict_steadystate(us[1]), kf.update_steadystate(zs[0])),
        lambda kf: (kf.predict(), kf.update_correlated(zs[0]), kf.test_matrix_dimensions(zs[0])),
        lambda kf: (kf.update_correlated(None), kf.update_steadystate(None)),
    ):
        assert_same(*map(call, filters))
        assert_same_state(*filters)


def test_sequential_updates():
    filters, *_ = next(found for seed in range(1, 99, 2) if (found := pair(seed))[0][0].dim_z == 3)
    for kf in filters:
        kf.update_sequential(0, 1.5)
        kf.update_sequential(1, [2, 3], 0.5)
    assert_same_state(*filters, ["x", "P", "K", "y", "x_post", "P_post"])


@pytest.mark.parametrize("update_first", [False, True])
@pytest.mark.parametrize("seed", range(24))
def test_batches_and_their_smoother(seed, update_first):
    filters, zs, us, rng = pair(seed)
    m, p = filters[0].dim_x, filters[0].dim_z
    options = {
        "Fs": list(rng.normal(size=(N, m, m)) / np.sqrt(m)),
        "Qs": covariance(rng, m, N),
        "Hs": rng.normal(size=(N, p, m)),
        "Rs": rng.uniform(1, 2, N).tolist(),
    }
    options = {name: value for name, value in options.items() if rng.random() < 0.5}
    outcomes = []
    for kf in filters:
        kf.alpha = 1.02 if seed % 6 == 0 else 1
        found = kf.batch_filter(zs, us=us, update_first=update_first, **options)
        outcomes.append([found, kf.rts_smoother(*found[:2], options.get("Fs"), options.get("Qs"))])
    assert_same(*outcomes)
    assert_same_state(*filters)


def tracker(kind):
    kf = kind(dim_x=2, dim_z=1)
    kf.x, kf.F, kf.H = np.array([2, 0]), np.array([[1, 1], [0, 1]]), np.array([[1, 0]])
    kf.R = 5
    kf.P *= 1000
    return kf


@pytest.mark.parametrize("zs", [[1, None, 3.5, 4], np.arange(4), pd.Series([1, 2.0, 4], [5, 9, 2])])
def test_whole_numbers_and_plain_numbers(zs):
    filters = [tracker(kind) for kind in (KalmanFilter, kalman.KalmanFilter)]
    assert_same(*(kf.batch_filter(zs) for kf in filters))
    for kf in filters:
        kf.update(7)
    assert_same_state(*filters)


def test_a_saver_a_subclass_and_another_inverse():
    outcomes = []
    for kind in KalmanFilter, kalman.KalmanFilter:

        class Gated(kind):
            def update(self, z, R=None, H=None):
                super().update(z if z < 10 else None, R, H)

        kf = tracker(kind)
        saver = Saver(kf)
        kf.batch_filter([1, 2.0, 3], saver=saver)
        kf.inv = lambda matrix: 0.5 * np.linalg.pinv(matrix)
        found = kf.batch_filter([4.0, 5])
        smoothed = kf.rts_smoother(*found[:2], inv=kf.inv)
        gated = tracker(Gated).batch_filter([1, 50, 3.0])
        outcomes.append([saver.K, saver.log_likelihood, found, smoothed, gated])
    assert_same(*outcomes)


def test_filterpys_own_estimators_can_hold_these_filters():
    outcomes = []
    for kind in KalmanFilter, kalman.KalmanFilter:
        bank = [tracker(kind), tracker(kind)]
        bank[1].Q *= 10
        mixture = kalman.IMMEstimator(bank, [0.5, 0.5], np.array([[0.9, 0.1], [0.2, 0.8]]))
        for z in 1, 2, 9, 3:
            mixture.predict()
            mixture.update(z)
        outcomes.append([mixture.x, mixture.P, mixture.mu])
    assert_same(*outcomes)


def test_a_number_is_a_multiple_of_the_identity():
    """filterpy adds a number Q or R to every entry, except in batch_filter."""
    (ours, theirs), zs, *_ = next(f for seed in range(99) if (f := pair(seed))[0][0].dim_z > 1)
    ours.Q, ours.R = 0.1, 2
    theirs.Q, theirs.R = 0.1 * np.eye(ours.dim_x), 2 * np.eye(ours.dim_z)
    for kf in ours, theirs:
        kf.predict()
        kf.update(zs[0])
    assert_same_state(ours, theirs)


@pytest.mark.parametrize("form", [list, np.array, np.ma.masked_invalid])
def test_nan_is_missing(form):
    ours, theirs = tracker(KalmanFilter), tracker(kalman.KalmanFilter)
    assert_same(
        ours.batch_filter(form([1, np.nan, 3, np.nan])), theirs.batch_filter([1, None, 3, None])
    )
    assert_same_state(ours, theirs)


@pytest.mark.parametrize(
    ("change", "call", "error", "message"),
    [
        ({}, lambda kf: kf.update([1, 2]), ValueError, r"H has shape \(1, 2\), but it must be"),
        ({"F": np.eye(3)}, lambda kf: kf.predict(), ValueError, "F has shape"),
        ({"F": np.eye(3)}, lambda kf: kf.batch_filter([1, 2]), ValueError, "F has shape"),
        ({"F": np.eye(3)}, lambda kf: kf.test_matrix_dimensions(), AssertionError, "F has shape"),
        ({"x": np.eye(2)}, lambda kf: kf.predict(), ValueError, "must be a vector"),
        ({"Q": np.nan}, lambda kf: kf.predict(), ValueError, "Q holds nan"),
        ({"P": 1j}, lambda kf: kf.predict(), ValueError, "P is not an array of real"),
        ({"H": np.eye(2)}, lambda kf: kf.batch_filter([[1, np.nan]] * 2), ValueError, "z holds"),
        ({"P": 0, "R": 0}, lambda kf: kf.update(1), np.linalg.LinAlgError, "Singular"),
        ({"F": 1e200}, lambda kf: kf.predict(), np.linalg.LinAlgError, "overflowed"),
        ({}, lambda kf: kf.batch_filter([1, 2], Rs=[1]), ValueError, "Rs has 1 entries"),
        ({}, lambda kf: kf.rts_smoother(np.ones((3, 2)), [np.eye(2)]), ValueError, "Ps must be"),
        ({}, lambda kf: setattr(kf, "alpha", 0.5), ValueError, "at least 1"),
        ({}, lambda kf: KalmanFilter(0, 1), ValueError, "dim_x must"),
    ],
)
def test_bad_input(change, call, error, message):
    kf = tracker(KalmanFilter)
    vars(kf).update(change)
    with pytest.raises(error, match=message):
        call(kf)
