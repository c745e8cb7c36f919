import numpy as np
import pytest
import simdkalman
from statsmodels.tsa.api import UnobservedComponents

import fastkf as fk
from fastkf._kernels import batch
from fastkf.compat.simdkalman import KalmanFilter

from .matching import assert_same, assert_same_signatures, covariance

pytestmark = pytest.mark.kernel
SERIES, N = 5, 14
FLAGS = [
    "smoothed",
    "filtered",
    "states",
    "covariances",
    "observations",
    "likelihoods",
    "gains",
    "log_likelihood",
]


def problem(seed):
    rng = np.random.default_rng(seed)
    m, p = int(rng.choice([1, 2, 3, 7])), rng.integers(1, 4)

    def each():
        return (SERIES,) * (rng.random() < 0.3)

    matrices = rng.normal(size=(m, m)) / np.sqrt(m), covariance(rng, m, *each())
    matrices += rng.normal(size=(*each(), p, m)), covariance(rng, p, *each())
    start = rng.normal(size=(*each(), m, 1)), covariance(rng, m, *each())
    y = np.where(rng.random((SERIES, N, p)) < 0.1, np.nan, rng.normal(size=(SERIES, N, p)))
    return matrices, start, y, rng


class Stepwise(KalmanFilter):
    def predict_next(self, m, P):
        return super().predict_next(m, P)


def test_signatures():
    assert_same_signatures(KalmanFilter, simdkalman.KalmanFilter)


@pytest.mark.parametrize("seed", range(60))
def test_random_models_and_outputs(seed):
    matrices, start, y, rng = problem(seed)
    flags = {name: seed % 3 == 0 or rng.random() < 0.6 for name in FLAGS}
    kinds = Stepwise if seed % 4 == 1 else KalmanFilter, simdkalman.KalmanFilter
    assert_same(*(kind(*matrices).compute(y, seed % 4, *start, **flags) for kind in kinds))


@pytest.mark.parametrize("y", [[1, np.nan, 3, 2], np.arange(8).reshape(2, 4)])
def test_numbers_defaults_and_one_series(y):
    arguments = [[1, 1], [0, 1]], 0.1, [[1, 0]], 2
    ours, theirs = KalmanFilter(*arguments), simdkalman.KalmanFilter(*arguments)
    for call in (
        lambda kf: kf.smooth(y),
        lambda kf: kf.predict(y, 3, [1, 0], 10, states=False),
        lambda kf: kf.compute(y, 1, filtered=True, gains=True, log_likelihood=True),
    ):
        assert_same(call(ours), call(theirs))
    assert "mean" in str(ours.smooth(y).states)


@pytest.mark.parametrize("seed", range(8))
def test_single_steps(seed):
    matrices, (m, P), y, _ = problem(seed)
    m, P = np.broadcast_to(m, (SERIES, *m.shape[-2:])), np.broadcast_to(P, (SERIES, *P.shape[-2:]))
    for call in (
        lambda kf: (kf.predict_next(m, P), kf.predict_observation(m, P)),
        lambda kf: kf.update(m, P, y[:, 0, :, None], log_likelihood=True),
        lambda kf: kf.smooth_current(m, P, 2 * m, 0.1 * P),
    ):
        assert_same(*(call(kind(*matrices)) for kind in (KalmanFilter, simdkalman.KalmanFilter)))


@pytest.mark.filterwarnings("ignore:EM's process noise")
def test_em_pairs_each_state_with_the_one_before():
    """simdkalman takes the next pair's covariance, so pykalman is the reference for Q."""
    import pykalman

    transition, design, start = [[1, 1], [0, 1]], [[1, 0]], ([0, 0], np.eye(2))
    y = problem(0)[2][..., 0].cumsum(axis=0)
    ours, theirs = (
        kind(transition, 0.1, design, 1).em(y, 1, *np.zeros((1, SERIES, 2, 1)), start[1])
        for kind in (KalmanFilter, simdkalman.KalmanFilter)
    )
    assert_same(ours.observation_noise, theirs.observation_noise)
    for i, series in enumerate(np.ma.masked_invalid(y)):
        right = pykalman.KalmanFilter(transition, design, 0.1 * np.eye(2)).em(series, n_iter=1)
        assert_same(ours.process_noise[i], right.transition_covariance)
        assert abs(theirs.process_noise[i] - right.transition_covariance).max() > 1e-3


@pytest.mark.filterwarnings("ignore:EM's process noise")
def test_em_reaches_each_series_own_maximum():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2, 2000)).cumsum(axis=1) + [[0.5], [2]] * rng.normal(size=(2, 2000))
    fitted = KalmanFilter(1, 3, 1, 3).em(y, n_iter=150)
    for i, series in enumerate(y):
        best = UnobservedComponents(series, "llevel").fit(disp=False).params
        found = fitted.observation_noise[i].item(), fitted.process_noise[i].item()
        np.testing.assert_allclose(found, best, rtol=0.01)


@pytest.mark.parametrize(("count", "n"), [(1, 30), (9, 3)])
def test_a_model_too_large_for_the_lanes(count, n):
    rng, m = np.random.default_rng(0), batch.MOST_STATES + 1
    matrices = rng.normal(size=(m, m)) / m, covariance(rng, m), rng.normal(size=(2, m)), 1
    y, flags = rng.normal(size=(count, n, 2)), dict.fromkeys(FLAGS, True)
    kinds = KalmanFilter, simdkalman.KalmanFilter
    assert_same(*(kind(*matrices).compute(y, 2, None, 1, **flags) for kind in kinds))


def test_a_transition_for_each_series():
    y, roots = problem(0)[2][..., 0], np.linspace(0.1, 0.9, SERIES)
    ours = KalmanFilter(roots[:, None, None], 1, 1, 1).smooth(y).states.mean
    assert_same(
        list(ours),
        [
            simdkalman.KalmanFilter(r, 1, 1, 1).smooth(x).states.mean
            for r, x in zip(roots, y, strict=True)
        ],
    )


def test_partial_rows_are_a_choice():
    y = np.array([[[1, np.nan], [np.nan, np.nan]]])
    kf = KalmanFilter(1, 1, [[1], [1]], 1)
    assert not kf.smooth(y, 0, 1).states.mean.any()
    kf.use_partial_rows = True
    assert_same(kf.smooth(y, 0, 1).states.mean, np.full((1, 2, 1), 0.5))
    found = kf.update(np.zeros(1), np.eye(1), y[0, 0], log_likelihood=True)
    assert_same(found, ([[0.5]], [[0.5]], [[0.5, 0]], -0.5 * (np.log(2) + 0.5)))


def test_a_failing_series_is_named_and_spoils_no_other():
    with pytest.warns(fk.FastKFWarning, match=r"Y\[1\] failed"):
        means = KalmanFilter(1, 1, 1, 1).smooth([[1, 2], [1, np.inf]], 0, 1).observations.mean
    np.testing.assert_allclose(means, [[0.8, 1.4], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: KalmanFilter(np.eye(2), 1, [[1]], 1), AssertionError, "observation_model has"),
        (
            lambda: KalmanFilter(1, 1, 1, 1).smooth([1], np.ones((2, 1))),
            AssertionError,
            "initial_v",
        ),
        (lambda: KalmanFilter(1, 1, 1, 1).smooth(np.ones((2, 3, 4))), ValueError, "data has shape"),
        (lambda: KalmanFilter(1, np.ones((2, 1, 1)), 1, 1).smooth([1]), ValueError, "2 matrices"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
