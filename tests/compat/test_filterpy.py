import copy

import numpy as np
import pandas as pd
import pytest
from filterpy import kalman
from filterpy.common import Saver

from fastkf.compat import filterpy as adapter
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
    for name in adapter.__all__:
        assert_same_signatures(getattr(adapter, name), getattr(kalman, name))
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


@pytest.mark.parametrize("update_first", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_modules_functions(seed, update_first):
    (kf, _), zs, us, rng = pair(seed)
    n = N if seed < 6 else 3
    Fs, Qs = kf.F * rng.uniform(0.5, 1, (n, 1, 1)), covariance(rng, kf.dim_x, n)
    control = {"Bs": [kf.B] * n, "us": us} if seed % 4 > 1 else {}
    gain, outcomes = rng.normal(size=kf.H.T.shape), []
    for module in adapter, kalman:
        matrices = Fs, Qs, [kf.H] * n, [kf.R] * n
        found = module.batch_filter(
            kf.x, kf.P, zs[:n], *matrices, **control, update_first=update_first
        )
        outcomes.append(
            [
                found,
                module.rts_smoother(*found[:2], Fs[:-1], Qs),
                module.predict(kf.x, kf.P),
                module.predict(kf.x, kf.P, kf.F, kf.Q, us[0], kf.B, 1.1),
                module.predict_steadystate(kf.x, kf.F, us[0], kf.B),
                [module.update(kf.x, kf.P, z, kf.R, kf.H, update_first) for z in (zs[0], None)],
                [module.update_steadystate(kf.x, z, gain, kf.H) for z in (zs[0].ravel(), None)],
            ]
        )
    assert_same(*outcomes)


@pytest.mark.parametrize(
    ("x", "P"),
    [
        (np.float64(2), 3.0),
        (np.array([2.0]), np.array([[3.0]])),
        (np.array([[2]]), np.array([[3]])),
    ],
)
def test_the_modules_functions_of_one_state(x, P):
    for call in (
        lambda f: (f.predict(x, P, u=1.5, Q=0.2), f.predict(x, P, 0.5, 1, 2, 3, 1.2)),
        lambda f: (f.update(x, P, 4.0, 2.0, return_all=True), f.update(x, P, [4], 2, H=0.5)),
        lambda f: (f.predict_steadystate(x, 2, 1), f.update_steadystate(x, 4, np.array([0.3]))),
    ):
        assert_same(call(adapter), call(kalman))


def test_a_correlated_update_is_the_regression_on_the_innovation():
    (kf, _), zs, *_ = pair(3)
    joint = np.block([[kf.P, kf.M], [kf.M.T, kf.R]])
    loadings, m = np.c_[kf.H, np.eye(kf.dim_z)], kf.dim_x
    slopes = np.linalg.solve(loadings @ joint @ loadings.T, loadings @ joint).T
    expected = (
        kf.x + slopes[:m] @ (zs[0] - kf.H @ kf.x),
        (joint - slopes @ loadings @ joint)[:m, :m],
    )
    kf.update_correlated(zs[0])
    assert_same((kf.x, kf.P), expected)


def test_a_saver_keeps_the_same_record():
    records = []
    for kind in KalmanFilter, kalman.KalmanFilter:
        kf = tracker(kind)
        saver = adapter.Saver(kf, skip_callable=True)
        kf.batch_filter([1, 2.0, 4], saver=saver)
        saver.to_array()
        records.append({key: getattr(saver, key) for key in sorted(saver.keys)})
    assert list(records[0]) == list(records[1])
    assert_same(*(list(record.values()) for record in records))


@pytest.mark.parametrize(
    ("change", "call", "error", "message"),
    [
        ({}, lambda kf: kf.update([1, 2]), ValueError, r"H has shape \(1, 2\), but it must be"),
        ({"F": np.eye(3)}, lambda kf: kf.predict(), ValueError, "F has shape"),
        ({"F": np.eye(3)}, lambda kf: kf.batch_filter([1, 2]), ValueError, "F has shape"),
        ({"F": np.eye(3)}, lambda kf: kf.test_matrix_dimensions(), AssertionError, "F has shape"),
        ({"x": np.eye(3)}, lambda kf: kf.predict(), ValueError, "must be a vector"),
        ({"P": "wide"}, lambda kf: kf.predict(), ValueError, "P is not an array of real"),
        ({"P": 0, "R": 0}, lambda kf: kf.update(1), np.linalg.LinAlgError, "Singular"),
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
