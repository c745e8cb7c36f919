"""No result depends on the units of the data or of a state."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk

from . import models

pytestmark = pytest.mark.kernel


def test_nile():
    y = fk.datasets.nile().to_numpy(copy=True)
    assert models.local_level().loglike(y) == pytest.approx(-633.4645636, abs=1e-7)
    tiny = models.local_level(1469.1e-18, 15099e-18)
    assert tiny.loglike(1e-9 * y) == pytest.approx(1418.1388, abs=1e-4)
    y[20:40] = y[60:80] = np.nan
    assert models.local_level().loglike(y) == pytest.approx(-381.5060013, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-140, 1e-40, 1e40, 1e140])
def test_extreme_units(unit):
    y = fk.datasets.nile().to_numpy()
    ss = models.local_level(1469.1 * unit**2, 15099 * unit**2)
    assert ss.loglike(unit * y) == pytest.approx(-633.4645636 - 99 * np.log(unit), abs=1e-7)
    plain = models.local_level().smooth(y)
    assert_allclose(ss.smooth(unit * y).smoothed_cov / unit**2, plain.smoothed_cov, rtol=1e-12)


def rescaled(ss, states, series, initial):
    return ss.replace(
        transition=states[:, None] * ss.transition / states,
        design=series[:, None] * ss.design / states,
        selection=states[:, None] * ss.selection,
        obs_cov=series[:, None] * ss.obs_cov * series,
        state_intercept=states * ss.state_intercept,
        obs_intercept=series * ss.obs_intercept,
        initial=initial,
    )


@pytest.mark.parametrize("seed", range(120))
def test_rescaling_every_state_and_series(seed):
    rng = np.random.default_rng(seed)
    start = ["known", "stationary", "diffuse"][seed % 3]
    m, p, n = rng.integers(1, 6 if start == "diffuse" else 15), rng.integers(1, 5), 30
    ss, mean, cov = models.random_model(
        rng, m, p, n, obs_rank=rng.integers(max(p - m, 0), p + 2), varying=["design"] * (seed % 2)
    )
    states, series = 10 ** rng.uniform(-12, 12, m), 10 ** rng.uniform(-12, 12, p)
    initial = fk.Initial.known(states * mean, states[:, None] * cov * states)
    if start != "known":
        initial = getattr(fk.Initial, start)()
        ss = ss.replace(initial=initial)
    y = models.noise(rng, n, p)
    plain, other = ss.smooth(y), rescaled(ss, states, series, initial).smooth(y * series)

    # The density changes by the Jacobian of the data, and of a flat prior.
    jacobian = ~np.isnan(y) @ np.log(series)
    shift = (start == "diffuse") * np.log(states).sum() - jacobian.sum()
    assert other.loglike - shift == pytest.approx(plain.loglike, rel=1e-8)
    assert other.diffuse_periods == plain.diffuse_periods
    for name, unit in [
        ("smoothed_mean", states),
        ("smoothed_cov", np.outer(states, states)),
        ("smoothed_lag_cov", np.outer(states, states)),
        ("obs_disturbance", series),
        ("state_disturbance", 1),
    ]:
        want = getattr(plain, name)
        assert_allclose(getattr(other, name) / unit, want, atol=1e-7 * (1 + np.abs(want).max()))


def exact_least_squares(x, y):
    """Coefficients, (X'X)^-1 and log det X'X in rational arithmetic."""
    x, y = (np.vectorize(Fraction)(a) for a in (x, y))
    k = x.shape[1]
    table = np.column_stack([x.T @ x, x.T @ y, np.eye(k, dtype=int).astype(object)])
    log_det = 0
    for j in range(k):
        log_det += np.log(float(table[j, j]))
        table[j] /= table[j, j]
        for i in set(range(k)) - {j}:
            table[i] -= table[i, j] * table[j]
    squares = float(((y - x @ table[:, k]) ** 2).sum())
    return table[:, k].astype(float), table[:, k + 1 :].astype(float), log_det, squares


def regressors():
    """Each with the factor by which its conditioning may magnify round-off."""
    rng = np.random.default_rng(0)
    x, year = rng.normal(size=(60, 4)), np.arange(1960.0, 2020)

    def early(factor):
        return x * np.where(year < 2000, factor, 1)[:, None] ** [0, 0, 1, 0]

    return {
        "scales 24 orders apart": (x * [1e-12, 1, 1e12, 1e4], 1e2),
        "a quadratic in the year": (np.column_stack([year**0, year, year**2]), 1e6),
        "first rows nearly collinear": (np.vstack([x[0] + 1e-7 * x[:4], x[4:]]), 1e2),
        "tiny at first": (early(1e-7), 1e2),
        "round-off in place of zero": (early(1e-16), 1e2),
        "explosive": (np.column_stack([year**0, np.exp(0.6 * (year - 1960))]), 1e2),
        "zero for 40 periods": (1e9 * early(0), 1e2),
        "repeated first rows": (np.vstack([x[0], 0.3 * x[0], x[1], x[0] - x[1], x[4:]]), 1e2),
    }


@pytest.mark.parametrize("name", regressors())
def test_a_regression_in_the_state_is_least_squares(name):
    x, magnification = regressors()[name]
    (n, k), y = x.shape, np.random.default_rng(1).normal(size=len(x))
    coefficients, cov, log_det, squares = exact_least_squares(x, y)
    ss, std, tolerance = models.regression(x), np.sqrt(cov.diagonal()), 1e-14 * magnification
    result = ss.smooth(y)
    assert np.abs((result.smoothed_mean - coefficients) / std).max() < tolerance
    assert np.abs((result.smoothed_cov - cov) / np.outer(std, std)).max() < tolerance
    expected = -0.5 * (n * np.log(2 * np.pi) + log_det + squares)
    assert ss.loglike(y) == pytest.approx(expected, abs=tolerance)
    assert ss.loglike_concentrated(y).scale == pytest.approx(squares / (n - k), rel=tolerance)


def test_a_loading_of_round_off_does_not_spend_the_diffuse_start():
    ss = fk.StateSpace(transition=1, design=[[1e-17], [1]], state_cov=1, obs_cov=np.eye(2))
    y = np.random.default_rng(0).normal(size=(6, 2))
    assert ss.loglike(y) == pytest.approx(ss.replace(design=[[0], [1]]).loglike(y), rel=1e-14)


def test_a_fixed_trend_keeps_its_digits_in_a_long_sample():
    n = 20_000
    ss = fk.StateSpace(
        transition=[[1, 1], [0, 1]], design=[1, 0], state_cov=np.zeros((2, 2)), obs_cov=1
    )
    slope_variance = ss.smooth(np.zeros(n)).smoothed_cov[:, 1, 1]
    assert_allclose(slope_variance, 12 / (n**3 - n), rtol=1e-8)


def test_the_steady_state_is_not_declared_early_in_small_units():
    """A slowly settling filter, whose variances are all below any absolute tolerance."""
    y = np.random.default_rng(0).normal(size=30_000)
    mean = variance = loglike = 0.0
    for value in y:
        total = variance + 1
        loglike -= 0.5 * (np.log(2 * np.pi * total) + (value - mean) ** 2 / total)
        mean, variance = mean + variance / total * (value - mean), variance / total + 1e-6
    ss = models.local_level(1e-36, 1e-30, initial=fk.Initial.known(0, 0))
    assert ss.loglike(1e-15 * y) + len(y) * np.log(1e-15) == pytest.approx(loglike, rel=1e-11)
