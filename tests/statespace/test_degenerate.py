"""Zero variances, states that are never identified, and long or empty samples."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are, toeplitz
from scipy.stats import multivariate_normal, norm

import fastkf as fk

from . import models
from .dense import condition
from .textbook import KAPPA, textbook_smooth

pytestmark = pytest.mark.kernel


@pytest.mark.parametrize("seed", range(150))
@pytest.mark.parametrize("n", [12, 100])
def test_redundant_series_add_nothing_but_must_agree(seed, n):
    """More series than shocks: the extra ones are combinations of the others, errors and all."""
    rng = np.random.default_rng(seed)
    m = rng.integers(1, 11)
    p = rng.integers(1, m + 1)
    small, *_ = models.random_model(rng, m, p, shocks=p, obs_rank=seed % 2 * rng.integers(p + 1))
    if seed % 3 == 0:
        small = small.replace(initial=fk.Initial.diffuse())
    mix = np.vstack([np.eye(p), rng.normal(size=(2, p))]) * 10 ** rng.uniform(-6, 6, (p + 2, 1))
    mix[:p] = np.eye(p)
    large = small.replace(
        design=mix @ small.design,
        obs_cov=mix @ small.obs_cov @ mix.T,
        obs_intercept=mix @ small.obs_intercept,
    )
    y = small.simulate(n, rng=rng).observations
    plain, result = small.smooth(y), large.smooth(y @ mix.T)
    assert result.nobs == n * p
    assert_allclose(result.smoothed_mean, plain.smoothed_mean, atol=1e-6)
    if not small.obs_cov.any():  # otherwise the choice of redundant series sets a Jacobian
        assert result.loglike == pytest.approx(plain.loglike, rel=1e-8)
    wrong = y @ mix.T
    wrong[7, -1] += 1e-4 * np.abs(wrong[:, -1]).max()
    with pytest.raises(fk.NumericalError, match=r"period 7, series \d+ is impossible.*obs_cov"):
        large.loglike(wrong)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.parametrize("diffuse", [True, False])
def test_a_model_without_any_noise_is_fixed_by_its_first_observations(seed, diffuse):
    rng = np.random.default_rng(seed)
    m = rng.integers(1, 6)
    ss, mean, cov = models.random_model(rng, m, 1, 25, varying=["design"])
    ss = ss.replace(state_cov=np.zeros((m, m)), obs_cov=0)
    path = ss.simulate(25, rng=rng)
    first = ss.replace(design=ss.design[:m])
    if diffuse:
        ss = ss.replace(initial=fk.Initial.diffuse())
    result = ss.smooth(path.observations)
    expected = condition(first, path.observations[:m], mean, cov, range(m * diffuse), digits=130)
    assert result.nobs == m
    assert result.loglike == pytest.approx(expected.loglike, rel=1e-7)
    assert_allclose(result.smoothed_mean, path.states, atol=1e-7)
    assert_allclose(result.smoothed_cov, 0, atol=1e-10)


def test_a_foreseen_series_keeps_a_non_invertible_one_from_drifting():
    """y0 = e + 2 e(-1) alone doubles any round-off each period, and y1 = e is then foreseen."""
    ss = fk.StateSpace(
        transition=np.eye(2, k=-1),
        design=[[1, 2], [1, 0]],
        state_cov=np.diag([1, 0]),
        obs_cov=np.zeros((2, 2)),
        initial=fk.Initial.stationary(),
    )
    path = ss.simulate(2000, rng=0)
    result = ss.smooth(path.observations)
    shocks = np.r_[path.states[0, 1], path.states[:, 0]]
    assert result.loglike == pytest.approx(norm.logpdf(shocks).sum() - np.log(2), rel=1e-12)
    assert_allclose(result.smoothed_mean, path.states, atol=1e-12)
    assert_allclose(result.state_disturbance[:-1], path.state_disturbance[:-1], atol=1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_more_series_than_shocks_recover_the_simulated_states(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(4, 13), 200
    shocks = rng.integers(2, m)
    ss, *_ = models.random_model(rng, m, shocks + 2, shocks=shocks, obs_rank=0)
    ss = ss.replace(initial=[ss.initial, fk.Initial.diffuse(), fk.Initial.stationary()][seed % 3])
    path = ss.simulate(n, rng=rng)
    result = ss.smooth(path.observations)
    assert result.nobs == m + (n - 1) * shocks
    assert_allclose(result.smoothed_mean, path.states, atol=1e-7)
    assert_allclose(ss.simulate_smoothed(path.observations, rng=0).states, path.states, atol=1e-6)


@pytest.mark.parametrize("seed", [0, 1320, 1385, 1639, 1744])
def test_the_count_of_foreseen_entries_does_not_flicker(seed):
    """A persistent state is held as columns, whose round-off must never pass for a variance."""
    rng = np.random.default_rng(seed)
    ss = fk.StateSpace(
        transition=models.stable(rng, 6, 0.999),
        design=rng.normal(size=(3, 6)),
        selection=rng.normal(size=(6, 1)),
        state_cov=1,
        obs_cov=np.zeros((3, 3)),
        initial=fk.Initial.stationary(),
    )
    y = ss.simulate(8, rng=rng).observations
    with warnings.catch_warnings(action="ignore", category=fk.FastKFWarning):
        counts = {ss.replace(state_cov=c).filter(y).nobs for c in np.linspace(0.9, 1.1, 50)}
    assert counts == {6 + 7}


def test_a_value_that_returns_through_a_lag_is_foreseen():
    ss = fk.StateSpace(
        transition=[[0.3, 0.1, 0], [0.2, 0.4, 0], [0.7, 0.3, 0]],
        design=[[0.7, 0.3, 0], [0, 0, 1]],
        state_cov=np.diag([1, 2, 0]),
        obs_cov=np.zeros((2, 2)),
        initial=fk.Initial.stationary(),
    )
    y = ss.simulate(200, rng=0).observations.copy()
    first_only = y.copy()
    first_only[1:, 1] = np.nan
    assert ss.loglike(y) == pytest.approx(ss.loglike(first_only), rel=1e-12)


def test_a_known_constant():
    ss = models.local_level(0, 0, initial=fk.Initial.known(3, 0))
    assert ss.loglike([3, 3, np.nan, 3]) == 0
    with pytest.raises(fk.NumericalError, match=r"period 2.*impossible.*0\.001"):
        ss.loglike([3, 3, 3.001])


def test_zero_data_agree_with_a_mean_that_cancels_to_round_off():
    ss = fk.StateSpace(
        transition=1, design=0.3, state_cov=0, obs_cov=0, initial=fk.Initial.known(0.7, 0.9)
    )
    assert ss.loglike(np.zeros(5)) == pytest.approx(norm.logpdf(0, 0.21, 0.3 * np.sqrt(0.9)))


def test_the_diffuse_phase_lasts_until_a_late_regressor_appears():
    x = np.column_stack([np.ones(60), np.arange(60) >= 40])
    result = models.regression(x).filter(np.random.default_rng(0).normal(size=60))
    assert result.diffuse_periods == 41
    assert_allclose(result.filtered_diffuse_cov[[39, 40]], [np.diag([0, 1]), np.zeros((2, 2))])
    assert np.isinf(result.bands()[1, "std"]).tolist() == [True] * 40 + [False] * 20
    assert np.isinf(result.bands("predicted_obs")[0, "std"]).to_numpy().nonzero()[0].tolist() == [
        0,
        40,
    ]


@pytest.mark.parametrize("collinear", [False, True])
def test_a_regressor_that_is_never_identified_is_reported(collinear):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(50, 2)), rng.normal(size=50)
    ss = models.regression(np.column_stack([x, collinear * 1e5 / 3 * x[:, 1]]))
    with pytest.warns(fk.FastKFWarning, match="never identifies 1 direction") as caught:
        result = ss.smooth(y)
    assert caught[0].filename == __file__
    with pytest.warns(fk.FastKFWarning, match="never identifies"):
        ss.loglike(y)
    with pytest.raises(fk.NumericalError, match="never identifies"):
        ss.simulate_smoothed(y)
    std = result.bands().xs("std", axis=1, level=1)
    assert (np.isinf(std) == [False, collinear, True]).all(axis=None)
    assert_allclose(std[0], np.sqrt(np.linalg.inv(x.T @ x)[0, 0]))
    assert_allclose(result.bands("smoothed_obs")[0, "std"] ** 2, np.diag(x @ np.linalg.pinv(x)))


def test_a_diffuse_state_that_leaves_unseen_matters_only_to_the_smoother():
    ss = fk.StateSpace(
        transition=[[0.5, 0], [1, 0]], design=[1, 0], state_cov=np.diag([1, 0]), obs_cov=1
    )
    y = np.random.default_rng(0).normal(size=8)
    single = fk.StateSpace(transition=0.5, design=1, state_cov=1, obs_cov=1)
    assert ss.loglike(y) == pytest.approx(single.loglike(y))
    with pytest.warns(fk.FastKFWarning, match="never identifies"):
        std = ss.smooth(y).bands().xs("std", axis=1, level=1).to_numpy()
    assert np.argwhere(np.isinf(std)).tolist() == [[0, 1]]


@pytest.mark.parametrize("m", [1, 3, 9, 17])
@pytest.mark.parametrize("n", [0, 1, 4])
def test_no_data_leave_the_prior(m, n):
    ss, mean, cov = models.random_model(np.random.default_rng(m), m, 2)
    y = np.full((n, 2), np.nan)
    result = ss.smooth(y)
    assert (result.loglike, result.nobs, ss.loglike(y)) == (0, 0, 0)
    assert result.smoothed_lag_cov.shape == (n, m, m)
    assert result.obs_disturbance_cov.shape == (n, 2, 2)
    assert len(result.bands()) == len(result.to_frame("filtered_mean")) == n
    assert ss.simulate_smoothed(y).states.shape == (n, m)
    assert_allclose(result.smoothed_cov, result.predicted_cov)
    forecast = ss.forecast(y, 1)
    assert_allclose(np.r_[result.smoothed_mean, forecast.state_mean][0], mean)
    assert_allclose(np.r_[result.smoothed_cov, forecast.state_cov][0], cov)


@pytest.mark.parametrize("order", [2, 4, 12])
def test_covariances_of_integrator_chains_can_start_another_filter(order):
    ss = fk.StateSpace(
        transition=0.2 * np.eye(order, k=1) + np.eye(order),
        design=np.eye(1, order),
        selection=np.eye(order)[:, -1:],
        state_cov=1,
        obs_cov=0,
    )
    y = models.with_gaps(np.random.default_rng(0), np.zeros(60), 0.1)
    loses_digits = (
        pytest.warns(fk.FastKFWarning, match="few digits") if order > 4 else nullcontext()
    )
    with loses_digits:
        result = ss.smooth(y)
    for cov in (result.filtered_cov, result.smoothed_cov, result.state_disturbance_cov):
        assert (cov == cov.swapaxes(1, 2)).all()
        assert (np.einsum("tii->ti", cov) >= 0).all()
    rest = ss.replace(initial=fk.Initial.known(result.predicted_mean[40], result.predicted_cov[40]))
    with warnings.catch_warnings(action="ignore", category=fk.FastKFWarning):
        assert rest.loglike(y[40:]) == pytest.approx(result.loglike_obs[40:].sum(), rel=1e-8)


@pytest.mark.parametrize(("m", "sparse"), [(3, False), (12, False), (12, True)])
@pytest.mark.parametrize("radius", [1.5, 20])
def test_an_explosive_model_that_the_data_restrain_stays_accurate(m, sparse, radius):
    rng = np.random.default_rng(0)
    ss, *_ = models.random_model(rng, m, m + 2)
    transition = radius * np.eye(m)[rng.permutation(m)] if sparse else models.stable(rng, m, radius)
    ss = ss.replace(transition=transition)
    noise = ss.selection @ ss.state_cov @ ss.selection.T
    expected = solve_discrete_are(transition.T, ss.design.T, noise, ss.obs_cov)
    got = ss.filter(np.zeros((500, m + 2))).predicted_cov[-8:]
    assert np.abs(got - expected).max() < 1e-9 * expected.max()


def test_overflow_is_an_error():
    ss = fk.StateSpace(transition=np.diag([0.5, 3]), design=[1, 0], state_cov=np.eye(2), obs_cov=1)
    ss = ss.replace(initial=fk.Initial.known([0, 0], np.eye(2)))
    for method in (ss.loglike, ss.smooth, lambda y: ss.forecast(y[:1], 1000)):
        with pytest.raises(fk.NumericalError, match=r"overflowed.*explosive"):
            method(np.zeros(1000))
    with pytest.raises(fk.NumericalError, match="overflowed"):
        ss.simulate(1000, rng=0)


def test_cancellation_of_nearly_all_digits_is_reported():
    variances = np.tile(np.eye(2), (6, 1, 1))
    variances[3] *= 1e15
    ss = fk.StateSpace(
        transition=np.eye(2), design=[[1, 2], [3, 1]], state_cov=variances, obs_cov=np.eye(2)
    )
    with pytest.warns(fk.FastKFWarning, match="period 4.*few digits"):
        ss.loglike(np.zeros((6, 2)))


def test_a_seasonal_of_period_365_is_its_differenced_moving_average():
    """The diffuse likelihood is that of (1 - B)(1 - B^365) y, up to a constant."""
    period, n = 365, 800
    ss = fk.StateSpace(**models.seasonal(period))
    y = ss.simulate(n, rng=0).observations[:, 0]
    yearly = np.r_[1, np.zeros(period - 1), -1]
    both = np.convolve(yearly, [1, -1])
    filters = [yearly, np.ones(period), [1, -2, 1], both]

    def differenced(variances):
        autocov = np.zeros(n - period - 1)
        for variance, weights in zip(variances, filters, strict=True):
            autocov[: len(weights)] += (
                variance * np.correlate(weights, weights, "full")[len(weights) - 1 :]
            )
        return multivariate_normal.logpdf(np.convolve(y, both, "valid"), cov=toeplitz(autocov))

    other = ss.replace(state_cov=np.diag([1, 0.1, 0.3]), obs_cov=0.5)
    expected = differenced([0.5, 0.01, 0.1, 1]) - differenced([1, 0.1, 0.3, 0.5])
    assert ss.loglike(y) - other.loglike(y) == pytest.approx(expected, rel=1e-8)


def test_ten_million_periods_that_take_no_memory():
    """White noise around zero, on a constant series held in eight bytes."""
    ss = fk.StateSpace(
        transition=0, design=1, state_cov=1, obs_cov=2, initial=fk.Initial.stationary()
    )
    y = np.broadcast_to(0.5, 10_000_000)
    assert ss.loglike(y) == pytest.approx(len(y) * norm.logpdf(0.5, 0, np.sqrt(3)), rel=1e-10)


@pytest.mark.parametrize("gap", [0, 3, 10, 40])
@pytest.mark.parametrize("root", [1 / 8, 1 / 64, -1 / 4])
def test_round_off_does_not_identify_a_dying_direction(root, gap):
    """An ARIMA whose AR and MA parts share a root. No data show the state that has that root."""
    model = fk.StateSpace(
        transition=[[1 + root, 1], [-root, 0]], design=[1, 1], state_cov=np.eye(2), obs_cov=1
    )
    y = np.r_[1, np.full(gap, np.nan), np.sin(np.arange(20))]
    exact = textbook_smooth(model, y, [0, 0], np.zeros((2, 2)), [0, 1])
    with pytest.warns(fk.FastKFWarning, match="never identif"):
        results = model.loglike(y), model.smooth(y).loglike, fk.batch.loglike(model, [y])[0]
    # The oracle takes out log(κ) / 2 for both directions.
    assert_allclose(results, exact.loglike - np.log(float(KAPPA)) / 2, rtol=1e-9)


def test_a_vague_direction_that_no_series_shows_keeps_its_mean():
    """A constant regressor in an integrated AR(1), under a prior variance of 1e10."""
    prior = np.diag([1e10, 4 / 3, 1e10])
    model = fk.StateSpace(
        transition=[[1, 1, 0], [0, 0.5, 0], [0, 0, 1]],
        design=[1, 1, 1],
        state_cov=np.diag([0, 1, 0.1]),
        obs_cov=0,
        initial=fk.Initial.known(np.zeros(3), prior),
    )
    y = np.cumsum(np.sin(np.arange(40)))
    exact = textbook_smooth(model, y, np.zeros(3), prior)
    assert_allclose(model.filter(y).filtered_mean, exact.filtered_mean, atol=1e-4)


def test_an_overflow_in_the_smoother_alone_is_an_error():
    """Looking back over the gap multiplies a variance of 1e290 by 1e40."""
    model = fk.StateSpace(transition=0.1, design=1, state_cov=1e290, obs_cov=1e290)
    y = np.r_[np.full(20, np.nan), 1e145 * np.sin(np.arange(5))]
    assert np.isfinite(model.filter(y).filtered_cov).all()
    with pytest.raises(fk.NumericalError, match="overflowed"):
        model.smooth(y)
