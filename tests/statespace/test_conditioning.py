"""Everyday models in which the data shrink a variance by many orders of magnitude."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import fastkf as fk

from . import models
from .textbook import textbook_smooth, worst_errors

pytestmark = pytest.mark.kernel


def simulated(ss, n, gaps=()):
    y = ss.simulate(n, start=np.cos(np.arange(ss.n_states)), rng=1).observations[:, 0].copy()
    y[list(gaps)] = np.nan
    return y


def check(ss, y, tolerance, *, early=None, cov=None, floor=1e-30):
    """Errors are in standard deviations. `early` is for filtering just after a diffuse start."""
    m = ss.n_states
    start = (np.zeros((m, m)), range(m)) if cov is None else (cov,)
    expected = textbook_smooth(ss, y, np.zeros(m), *start)
    result = ss.smooth(y)
    for name, error in worst_errors(result, expected, result.diffuse_periods, floor).items():
        is_final = name.startswith(("smoothed", "state", "loglike"))
        assert error < (tolerance if is_final or early is None else early), name
    for loglike in (ss.loglike(y), ss.loglike_obs(y).sum(), result.loglike_obs.sum()):
        assert loglike == pytest.approx(expected.loglike, abs=tolerance)

    draws = ss.simulate_smoothed(y, draws=300, rng=0)
    for name, mean, variance in [
        ("states", expected.smoothed_mean, expected.smoothed_cov),
        ("state_disturbance", expected.state_disturbance, expected.state_disturbance_cov),
    ]:
        squares = ((getattr(draws, name) - mean) ** 2).mean(axis=0)
        assert_allclose(squares, np.einsum("tii->ti", variance), rtol=0.45, atol=1e-12)
    return result


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("error", [0, 1])
@pytest.mark.slow
def test_a_long_trigonometric_season(noise, error):
    ss = fk.StateSpace(**models.harmonics((80, 5), noise=noise) | {"obs_cov": error})
    check(ss, simulated(ss, 100, [5, 30, 31]), 1e-9, early=1e-5, floor=1e-8)


def test_a_yearly_season_in_daily_data_is_generalised_least_squares():
    n, period, count = 800, 365.25, 15
    ss = fk.StateSpace(**models.harmonics((period, count)))
    y, t = simulated(ss, n + 1), np.arange(n + 1.0)
    angles = np.outer(t, 2 * np.pi * np.arange(1, count + 1) / period)
    x = np.column_stack([t**0, t, np.stack([np.cos(angles), np.sin(angles)], 2).reshape(n + 1, -1)])
    slope_weights = np.maximum(t[:, None] - t - 1, 0)
    cov = np.eye(n + 1) + 0.05 * np.minimum.outer(t, t) + 1e-4 * slope_weights @ slope_weights.T
    root = np.linalg.cholesky(cov)
    white = np.linalg.solve(root, np.column_stack([x, y]))
    triangle = np.linalg.qr(white[:n], mode="r")
    coefficients = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
    log_det = 2 * np.log(np.abs(np.r_[root.diagonal()[:n], triangle.diagonal()[:-1]])).sum()
    expected = -0.5 * (n * np.log(2 * np.pi) + log_det + triangle[-1, -1] ** 2)
    assert ss.loglike(y[:n]) == pytest.approx(expected, abs=1e-7)
    assert_allclose(ss.smooth(y[:n]).smoothed_mean[0], coefficients, atol=1e-7)
    miss = root[n, n] * (white[n, -1] - white[n, :-1] @ coefficients)
    assert ss.forecast(y[:n], 1).mean[0, 0] == pytest.approx(y[n] - miss, abs=1e-7)


def test_a_forecast_from_a_fraction_of_a_season():
    ss = fk.StateSpace(**models.harmonics((365.25, 4)))
    y = simulated(ss, 63, range(60, 63))
    expected = textbook_smooth(ss, y, np.zeros(10), np.zeros((10, 10)), range(10))
    forecast = ss.forecast(y[:60], 3)
    assert_allclose(forecast.mean, expected.predicted_obs[60:], atol=1e-6)
    assert_allclose(forecast.cov, expected.innovation_cov[60:], rtol=1e-6)
    assert_allclose(ss.smooth(y).smoothed_obs_cov, expected.smoothed_obs_cov, rtol=1e-6)


@pytest.mark.parametrize("count", [3, 5])
def test_a_monthly_season_seen_quarterly_at_first(count):
    ss = fk.StateSpace(**models.harmonics((12, count), noise=0.01))
    y = simulated(ss, 70, [t for t in range(48) if t % 3])
    assert check(ss, y, 1e-9, early=1e-9).diffuse_periods > 48


def test_the_sine_of_pi_identifies_nothing():
    matrices = models.harmonics((12, 6), noise=0.01)
    ss = fk.StateSpace(**matrices)
    without = fk.StateSpace(
        transition=matrices["transition"][:-1, :-1],
        design=matrices["design"][:, :-1],
        state_cov=matrices["state_cov"][:-1, :-1],
        obs_cov=1,
    )
    y = simulated(ss, 60)
    with pytest.warns(fk.FastKFWarning, match="never identifies 1 direction"):
        result = ss.smooth(y)
    assert result.loglike == pytest.approx(without.loglike(y), rel=1e-12)
    assert_allclose(result.smoothed_mean[:, :-1], without.smooth(y).smoothed_mean, atol=1e-10)


@pytest.mark.parametrize(("short", "long"), [((4, 1), (12, 3)), ((24, 3), (168, 8))])
def test_a_frequency_that_two_seasons_share_is_reported(short, long):
    """Only the sum of the two cycles is seen, and it is a flat prior of twice the variance."""
    matrices = models.harmonics(short, long)
    ss = fk.StateSpace(**matrices)
    repeat = 2 * (short[1] + long[0] // short[0])
    rest = np.delete(np.arange(ss.n_states), [repeat, repeat + 1])
    single = fk.StateSpace(
        transition=matrices["transition"][np.ix_(rest, rest)],
        design=matrices["design"][:, rest],
        state_cov=matrices["state_cov"][np.ix_(rest, rest)],
        obs_cov=1,
    )
    y = simulated(ss, 3 * long[0])
    with pytest.warns(fk.FastKFWarning, match="never identifies 2 direction"):
        result = ss.smooth(y)
    assert result.loglike == pytest.approx(single.loglike(y) - np.log(2), abs=1e-8)
    assert_allclose(result.bands("smoothed_obs"), single.smooth(y).bands("smoothed_obs"), atol=1e-8)
    infinite = np.isinf(result.bands().xs("std", axis=1, level=1).to_numpy())
    assert (infinite == np.isin(np.arange(ss.n_states), [2, 3, repeat, repeat + 1])).all()


def test_filtering_does_not_depend_on_later_regressors():
    t = np.arange(120.0)
    x, y = np.column_stack([t**0, np.exp(0.3 * t)]), np.random.default_rng(0).normal(size=120)
    result = check(models.regression(x), y, 1e-11)
    assert result.diffuse_periods == 2
    assert_allclose(result.filtered_mean[20], np.linalg.lstsq(x[:21], y[:21])[0], rtol=1e-10)


def test_two_first_observations_an_instant_apart():
    steps = np.r_[1e-10, np.ones(29)][:, None, None]
    ss = fk.StateSpace(
        transition=np.eye(2) + steps * np.eye(2, k=1),
        design=[1, 0],
        state_cov=steps * np.eye(2),
        obs_cov=1,
    )
    check(ss, simulated(ss, 30), 1e-10)


@pytest.mark.parametrize("jump", [np.eye(2), np.outer([1, 0.3], [1, 0.3])], ids=["both", "tied"])
@pytest.mark.parametrize("size", [1e5, 1e8])
def test_a_break_in_a_trend(jump, size):
    variances = np.tile(np.diag([0.5, 0.1]), (60, 1, 1))
    variances[30] += size * jump
    ss = fk.StateSpace(**models.harmonics() | {"state_cov": variances})
    check(ss, simulated(ss, 60), 1e-14 * size)


@pytest.mark.parametrize(("order", "n", "gap"), [(3, 380, range(40, 340)), (8, 60, [])])
def test_a_chain_of_integrators(order, n, gap):
    ss = fk.StateSpace(
        transition=np.eye(order) + (1 if gap else 0.2) * np.eye(order, k=1),
        design=np.eye(1, order),
        selection=np.eye(order)[:, -1:],
        state_cov=1,
        obs_cov=1,
    )
    check(ss, simulated(ss, n, gap), 1e-5)


@pytest.mark.parametrize("late", [240, 1000])
def test_a_series_that_starts_late(late):
    ss = fk.StateSpace(**models.harmonics() | {"state_cov": np.eye(2), "obs_cov": 0.01})
    y = np.r_[np.full(late, np.nan), simulated(ss, 30)]
    check(ss, y, 1e-5)


def test_a_smoother_that_holds_its_columns_longer_than_the_filter():
    ss = fk.StateSpace(**models.harmonics() | {"state_cov": np.diag([1, 0])})
    y, start = simulated(ss, 400), 1e6 * np.eye(2)
    check(ss.replace(initial=fk.Initial.known([0, 0], start)), y, 1e-9, cov=start)


def test_a_mean_that_explodes_before_the_data_start_is_reported():
    ss = fk.StateSpace(
        transition=[[1, 1.2], [-1.2, 1]],
        design=[1, 0.5],
        state_cov=np.zeros((2, 2)),
        obs_cov=1,
        state_intercept=[1, 1],
    )
    with pytest.warns(fk.FastKFWarning, match="period 90.*few digits"):
        ss.loglike(np.r_[np.full(90, np.nan), np.ones(10)])


def test_a_backcast_that_swamps_the_other_states_is_reported():
    ss = fk.StateSpace(
        transition=[[1, 0], [1, 0.1]], design=np.eye(2), state_cov=np.eye(2), obs_cov=np.eye(2)
    )
    y = np.random.default_rng(0).normal(size=(30, 2))
    y[:6] = np.nan
    level = ss.smooth(y).smoothed_cov[:7, 0, 0]
    assert_allclose(np.diff(level), -1, rtol=1e-6)  # a random walk, run backwards
    y[:20] = np.nan
    with pytest.warns(fk.FastKFWarning, match="few digits"):
        ss.smooth(y)


def test_a_gap_in_an_explosive_autoregression():
    ss = fk.StateSpace(transition=1.1, design=1, state_cov=1, obs_cov=1)
    y = np.random.default_rng(0).normal(size=340)
    y[20:150] = np.nan
    check(ss, y, 1e-7)
    y[150:320] = np.nan
    with pytest.warns(fk.FastKFWarning, match="period 320.*few digits"):
        ss.smooth(y)


@pytest.mark.parametrize("start", [None, np.diag([5, 4, 1e8, 1e8])], ids=["diffuse", "vague"])
@pytest.mark.parametrize("late", [False, True])
def test_a_regression_with_non_invertible_errors(start, late):
    t, errors = np.arange(200), models.arma([0.3], [2.0])
    ss = fk.StateSpace(
        transition=block_diag(errors["transition"], np.eye(2)),
        design=np.column_stack([t**0, 0 * t, t**0, t > 150 if late else 1900 + t])[:, None],
        selection=np.r_[errors["selection"], np.zeros((2, 1))],
        state_cov=1,
        obs_cov=0,
    )
    y = simulated(ss, 200)
    if start is not None:
        ss = ss.replace(initial=fk.Initial.known(np.zeros(4), start))
    check(ss, y, 1e-9, cov=start, floor=1e-3)
