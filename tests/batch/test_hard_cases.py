"""What plain recursions get wrong must reach the engine, and a failure must stay in its series."""

import warnings

import numpy as np
import pytest

import fastkf as fk
from tests.statespace import models
from tests.statespace.textbook import textbook_smooth

from .compare import COUNT, FORECAST, SMOOTHED, assert_as_engine, seen_twice, trend, walks

pytestmark = pytest.mark.kernel

N = 60
RNG = np.random.default_rng(0)
X = RNG.normal(size=N)
BREAK = np.where(np.arange(N) == 30, 1e10, 0.01)[:, None, None] * np.eye(2)

HARD = {
    "vague prior": trend(initial=fk.Initial.known([0, 0], 1e14 * np.eye(2))),
    "faint errors": trend(error=1e-11),
    "break": trend().replace(state_cov=BREAK),
    "yearly cycle": fk.StateSpace(**models.harmonics((365, 1))),
    "nearly collinear": models.regression(np.column_stack([np.ones(N), 1 + 1e-6 * X])),
    "faint first regressor": models.regression(np.r_[1e-9, X[1:]][:, None]),
    "nearly the same error": seen_twice([[1, 1 - 1e-9], [1 - 1e-9, 1]]),
    "one exact series of two": seen_twice(np.diag([0, 1])),
    "explosive from a line": fk.StateSpace(
        transition=[[0.9, 0.9], [-0.9, 0.9]],
        design=[1, 0.3],
        state_cov=np.zeros((2, 2)),
        obs_cov=1,
        initial=fk.Initial.known([0, 0], np.outer([0.3, 0.7], [0.3, 0.7])),
    ),
    "explosive about a fixed point": fk.StateSpace(
        transition=1.7, design=1, state_cov=0, obs_cov=1, state_intercept=0.3
    ),
    "many states": fk.StateSpace(**models.seasonal(12)),
    "many series": models.random_model(RNG, 2, 17)[0],
}


@pytest.mark.filterwarnings("ignore::fastkf.FastKFWarning")
@pytest.mark.parametrize("name", HARD)
def test_hard_models_get_the_engines_results(name):
    rng, model = np.random.default_rng(1), HARD[name]
    data = rng.normal(size=(3, N, model.n_series))
    data[1:] = models.with_gaps(rng, data[1:])
    assert_as_engine(fk.batch.filter(model, data), model, data)
    assert_as_engine(fk.batch.smooth(model, data), model, data)
    alone = [model.loglike(y) for y in data]
    np.testing.assert_allclose(fk.batch.loglike(model, data), alone, rtol=1e-11)


def test_only_the_series_with_a_long_gap_leaves_the_lanes(by_engine):
    data = walks(np.random.default_rng(2), COUNT, 1500)
    data[4, 100:1400] = np.nan
    assert_as_engine(fk.batch.smooth(trend(), data), trend(), data)
    assert by_engine == {4}


def test_a_diffuse_mean_that_explodes_before_the_data_leaves_the_lanes(by_engine):
    model = fk.StateSpace(transition=1.6, design=1, state_cov=0, obs_cov=1, state_intercept=1)
    fk.batch.loglike(model, [X[:5], np.r_[np.full(50, np.nan), X[:5]]])
    assert by_engine == {1}


@pytest.mark.parametrize(("damping", "gap"), [(0.1, 5), (0.1, 15), (0.2, 25), (0.5, 60)])
def test_a_damped_trend_that_starts_late(damping, gap):
    """Its diffuse columns are then parallel to every digit."""
    model = trend().replace(transition=[[1, 1], [0, damping]], design=[1, 1])
    y = np.r_[np.full(gap, np.nan), X[:6]]
    result, exact = fk.batch.filter(model, [y]), textbook_smooth(model, y, *model._start[:3])
    np.testing.assert_allclose(result.loglike, exact.loglike, rtol=1e-11)
    for name in ("filtered_mean", "filtered_cov"):
        np.testing.assert_allclose(getattr(result, name)[0, -4:], getattr(exact, name)[-4:], 1e-9)


@pytest.mark.filterwarnings("ignore::fastkf.FastKFWarning")
@pytest.mark.parametrize("rate", [0.1, 0.3, 0.4])
def test_round_off_that_outgrows_a_dying_direction_leaves_the_lanes(rate, by_engine):
    """Two states mix. Their sum is a random walk, which cannot identify their difference."""
    model = trend(1, 1).replace(transition=[[1 - rate, rate], [rate, 1 - rate]], design=[1, 1])
    fk.batch.loglike(model, [np.r_[1, np.full(gap, np.nan), X[:6]] for gap in (0, 30, 60, 300)])
    assert by_engine == {0, 1, 2, 3}


def test_entries_that_shrink_a_variance_by_turns():
    """Each shrinks it by less than the lanes allow, and all three by far more."""
    model = fk.StateSpace(
        transition=[[1.9, -0.9], [1, 0]],
        design=[[0.5, 0], [0, 1], [0.5, 0]],
        selection=[[0.65], [0.97]],
        state_cov=1e-3,
        obs_cov=np.diag([1e8, 1e4, 1]),
        initial=fk.Initial.known([0, 0], np.diag([1e7, 1e-3])),
    )
    y = np.r_[np.full((14, 3), np.nan), X[:30].reshape(10, 3)]
    exact = textbook_smooth(model, y, *model._start[:3])
    result = fk.batch.filter(model, [y])
    np.testing.assert_allclose(result.filtered_cov[0], exact.filtered_cov, rtol=1e-9)


def test_variances_near_the_smallest_float_leave_the_lanes(by_engine):
    def in_units(unit):
        return fk.StateSpace(
            transition=-0.57, design=1.2, state_cov=1e-3 * unit**2, obs_cov=1e4 * unit**2
        )

    exact, units = textbook_smooth(in_units(1), X, [0], [[0]], [0]), (1e-133, 1e-150)
    result = fk.batch.smooth([in_units(unit) for unit in units], np.outer(units, X))
    np.testing.assert_allclose(result.smoothed_cov[0] / 1e-266, exact.smoothed_cov, rtol=1e-11)
    assert by_engine == {1}


def test_a_series_that_overflows_only_in_the_smoother_fails_in_every_array():
    """Looking back over the gap multiplies a variance of 1e290 by 1e40."""
    model = fk.StateSpace(transition=0.1, design=1, state_cov=1e290, obs_cov=1e290)
    data = [1e145 * X[:25], np.r_[np.full(20, np.nan), 1e145 * X[:5]]]
    assert np.isfinite(fk.batch.filter(model, data).filtered_cov).all()
    with pytest.warns(fk.FastKFWarning, match=r"^Y\[1\] failed.*overflowed"):
        result = fk.batch.smooth(model, data)
    for name in ("loglike", "innovations", *SMOOTHED):
        assert np.isfinite(getattr(result, name)[0]).all()
        assert np.isnan(getattr(result, name)[1]).all()


def test_an_array_that_overflows_on_first_use_warns_there():
    model = fk.StateSpace(transition=1, design=[[1], [1e200]], state_cov=1, obs_cov=np.eye(2))
    result = fk.batch.filter(model, [np.column_stack([X, np.full(N, np.nan)])])
    with pytest.warns(fk.FastKFWarning, match="innovation_cov overflowed") as caught:
        assert np.isnan(result.innovation_cov).all()
    assert [warning.filename for warning in caught] == [__file__]


def test_smoothing_keeps_its_digits_when_a_variance_shrinks_by_many_orders(by_engine):
    model, data = trend(level=0, slope=1e-10), walks(np.random.default_rng(3), 1, 400)
    result, exact = fk.batch.smooth(model, data), textbook_smooth(model, data[0], *model._start[:3])
    assert result.filtered_cov[0, 5, 1, 1] > 1e5 * result.smoothed_cov[0, 5, 1, 1]
    std = np.sqrt(np.einsum("tii->ti", exact.smoothed_cov))
    assert (abs(result.smoothed_mean[0] - exact.smoothed_mean) < 1e-10 * std).all()
    units = std[:, None] * std[:, :, None]
    assert (abs(result.smoothed_cov[0] - exact.smoothed_cov) < 1e-10 * units).all()
    assert not by_engine


@pytest.mark.parametrize("workers", [1, 3])
def test_failures_are_reported_and_spoil_no_other_series(workers):
    good = walks(np.random.default_rng(4), COUNT, N, share=0)
    data, each = good.copy(), [trend()] * COUNT
    clean, ahead = fk.batch.smooth(each, good), fk.batch.forecast(each, good, 2)
    data[2, 7] = np.inf
    each[5] = trend(level=0, slope=0, error=0)
    each[9] = trend().replace(transition=1e30 * np.eye(2))
    data[9, 3:-1] = np.nan
    message = r"Y\[2\], Y\[5\], Y\[9\] failed.*In Y\[2\]: y is infinite in period 7"
    calls = fk.batch.loglike, fk.batch.filter, fk.batch.smooth, fk.batch.forecast
    results = []
    for call, extra in zip(calls, [(), (), (), (2,)], strict=True):
        with pytest.warns(fk.FastKFWarning, match=message) as caught:
            results.append(call(each, data, *extra, workers=workers))
        assert [warning.filename for warning in caught] == [__file__]
    values, _, result, forecast = results
    assert list(result.failures) == list(forecast.failures) == [2, 5, 9]
    assert isinstance(result.failures[2], fk.InputError)
    assert "impossible" in str(result.failures[5])
    assert "overflowed" in str(result.failures[9])
    failed = np.isin(np.arange(COUNT), [2, 5, 9])
    pairs = [(values, fk.batch.loglike(trend(), good))]
    pairs += [(getattr(result, name), getattr(clean, name)) for name in ("loglike", *SMOOTHED)]
    pairs += [(getattr(forecast, name), getattr(ahead, name)) for name in FORECAST]
    for got, want in pairs:
        assert np.isnan(got[failed]).all()
        assert (got[~failed] == want[~failed]).all()
    with pytest.raises(fk.NumericalError, match="impossible"):
        result.series(5)


def test_an_unidentified_start_is_reported_by_series():
    data = walks(np.random.default_rng(5), 14, 20, share=0)
    data[1:13, 1:] = np.nan
    with pytest.warns(fk.FastKFWarning, match=r"In Y\[1\], .*Y\[10\] and 2 more .* never identify"):
        result = fk.batch.forecast(trend(), data, 2)
    assert np.isinf(result.std[1:13]).all()
    assert np.isfinite(result.std[[0, 13]]).all()
    assert not result.failures


def test_a_rounded_sine_identifies_nothing():
    turn = [[np.cos(np.pi), np.sin(np.pi)], [-np.sin(np.pi), np.cos(np.pi)]]
    model = fk.StateSpace(transition=turn, design=[1, 0], state_cov=np.eye(2), obs_cov=1)
    with pytest.warns(fk.FastKFWarning, match="never identify"):
        fk.batch.loglike(model, X[None])


def test_lost_digits_are_reported_by_series():
    each = [trend(), trend().replace(state_cov=np.where(BREAK > 1, 1e18, BREAK))]
    with pytest.warns(fk.FastKFWarning, match=r"In Y\[1\] the data shrink a variance"):
        fk.batch.filter(each, [X, X])


def test_whatever_the_lanes_accept_is_what_the_engine_finds(by_engine):
    """Matrices of zeros and ones are full of exact coincidences."""
    rng, accepted = np.random.default_rng(6), 0

    def entries(*shape):
        return rng.choice([0, 0, 1, 1, -1, 0.5], shape)

    for _ in range(300):
        m, p = rng.integers(1, 5), rng.integers(1, 3)
        model = fk.StateSpace(
            transition=entries(m, m),
            design=entries(p, m),
            selection=entries(m, m),
            state_cov=np.eye(m),
            obs_cov=np.diag(abs(entries(p))),
        )
        data = models.noise(rng, 10, p)[None]
        by_engine.clear()
        with warnings.catch_warnings(action="ignore"):
            result = fk.batch.smooth(model, data)
        if not by_engine:
            accepted += 1
            assert_as_engine(result, model, data)
    assert accepted > 50
