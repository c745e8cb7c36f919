"""Every output of the smoother against the dense joint Gaussian."""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_lyapunov

import fastkf as fk

from . import models
from .dense import assert_matches, condition, dense_loglike

pytestmark = pytest.mark.kernel


def check(model, y, mean, cov, diffuse=(), tolerance=1e-10, **options):
    expected = condition(model, y, mean, cov, diffuse, **options)
    assert_matches(model.smooth(y), expected, tolerance)
    filtered = model.filter(y)
    for name in ("filtered_mean", "loglike_obs"):
        want = getattr(expected, name)
        assert np.abs(getattr(filtered, name) - want).max() <= tolerance * np.abs(want).max()
    assert model.loglike(y) == pytest.approx(expected.loglike, rel=tolerance)
    assert model.loglike_obs(y) == pytest.approx(expected.loglike_obs, rel=tolerance, abs=1e-11)


def check_diffuse(model, y, tolerance=1e-10):
    m = model.n_states
    check(model, y, np.zeros(m), np.zeros((m, m)), range(m), tolerance)


@pytest.mark.parametrize("m", [*range(1, 22), 26, 33, 50, 75, 101])
@pytest.mark.parametrize(("p", "diagonal"), [(1, True), (3, False), (14, True)])
def test_every_size(m, p, diagonal):
    rng = np.random.default_rng([m, p])
    model, mean, cov = models.random_model(rng, m, p, diagonal=diagonal)
    check(model, models.noise(rng, 6, p), mean, cov)


def test_a_size_that_every_build_gives_to_blas():
    rng = np.random.default_rng(0)
    model, mean, cov = models.random_model(rng, 243, 3, shocks=9)
    check(model, models.noise(rng, 3, 3), mean, cov)


@pytest.mark.parametrize("twin", [None, 40, 160, 167])
def test_errors_that_every_build_factorises_in_panels(twin):
    """A series whose error is nearly that of another changes the order, in or between panels."""
    rng = np.random.default_rng(0)
    model, mean, cov = models.random_model(rng, 2, 270)
    root = np.eye(270) + rng.normal(size=(270, 270)) / 60
    if twin:
        root[twin] = root[3] + 0.1 * root[twin]
    y = models.noise(rng, 2, 270, 0.05)
    y[0] = rng.normal(size=270)
    check(model.replace(obs_cov=root @ root.T), y, mean, cov)


@pytest.mark.parametrize("m", [2, 11])
@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize(
    "varying", [*([name] for name in models.MATRICES), models.MATRICES], ids=str
)
def test_time_varying(m, diagonal, varying):
    rng = np.random.default_rng(m)
    model, mean, cov = models.random_model(rng, m, 3, 14, diagonal=diagonal, varying=varying)
    check(model, models.noise(rng, 14, 3), mean, cov)


@pytest.mark.parametrize("seed", range(60))
def test_random_structure(seed):
    rng = np.random.default_rng(seed)
    m, p, n = rng.integers(1, 12), rng.integers(1, 6), rng.integers(1, 14)
    shocks = rng.integers(1, m + 1)
    model, mean, cov = models.random_model(
        rng,
        m,
        p,
        n,
        shocks=shocks,
        obs_rank=rng.integers(max(p - shocks + 1, 0), p + 1) if shocks > 1 else None,
        varying=[name for name in models.MATRICES if rng.random() < 0.3],
    )
    check(model, models.noise(rng, n, p, rng.choice([0, 0.2, 0.6])), mean, cov, tolerance=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_random_diffuse_blocks(seed):
    rng = np.random.default_rng(seed)
    d, k, p, n = rng.integers(1, 4), rng.integers(1, 3), rng.integers(1, 4), 8
    varying = [name for name in models.MATRICES if rng.random() < 0.3]
    matrices = models.random_matrices(
        rng, d + k, p, n, shocks=p, obs_rank=[None, p - 1, 0][seed % 3], varying=varying
    )
    if p > d + k:
        matrices["obs_cov"] = models.covariance(rng, p)
    mean, cov = rng.normal(size=k), models.covariance(rng, k)
    initial = fk.Initial.blocks(fk.Initial.known(mean, cov), fk.Initial.diffuse(d))
    model = fk.StateSpace(**matrices, initial=initial)
    mean, cov = np.r_[mean, np.zeros(d)], block_diag(cov, np.zeros((d, d)))
    check(model, models.noise(rng, n, p), mean, cov, range(k, k + d), tolerance=1e-9)


def test_mixed_frequencies_and_a_series_never_observed():
    rng = np.random.default_rng(0)
    model, mean, cov = models.random_model(rng, 3, 4)
    y = rng.normal(size=(25, 4))
    y[np.arange(25) % 3 != 2, 1] = np.nan
    y[np.arange(25) % 12 != 11, 2] = np.nan
    y[:, 3] = np.nan
    check(model, y, mean, cov)


def test_more_gap_patterns_than_are_cached():
    rng = np.random.default_rng(0)
    model, mean, cov = models.random_model(rng, 2, 6)
    check(model, models.noise(rng, 70, 6, 0.4), mean, cov)


@pytest.mark.parametrize("diagonal", [True, False])
def test_200_series_on_a_few_factors(diagonal):
    rng = np.random.default_rng(0)
    model, mean, cov = models.random_model(rng, 3, 200, diagonal=diagonal)
    model = model.replace(obs_cov=model.obs_cov + np.eye(200))
    check(model, models.noise(rng, 3, 200, 0.1), mean, cov)


@pytest.mark.parametrize(("m", "p", "diagonal"), [(1, 1, True), (3, 2, False), (10, 3, True)])
def test_gaps_after_the_steady_state_with_moving_intercepts(m, p, diagonal):
    rng = np.random.default_rng(m)
    varying = ["state_intercept", "obs_intercept"]
    model, mean, cov = models.random_model(rng, m, p, 100, diagonal=diagonal, varying=varying)
    model = model.replace(transition=0.4 * model.transition)
    y = rng.normal(size=(100, p))
    y[50, 0] = y[51] = y[99, -1] = np.nan
    check(model, y, mean, cov)


def sparse_transitions():
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(1, 8) / 15
    harvey = models.arma(0.1 * rng.normal(size=19), [])["transition"]
    return {
        "seasonal 13": models.seasonal(12)["transition"],
        "seasonal 27": models.seasonal(26)["transition"],
        "companion by column": harvey,
        "companion by row": harvey.T,
        "vector autoregression": np.vstack([0.1 * rng.normal(size=(3, 24)), np.eye(21, 24)]),
        "three long columns": np.hstack([0.1 * rng.normal(size=(24, 3)), np.eye(24, 21)]),
        "long row and column": 0.5 * (harvey + harvey.T),
        "trigonometric": block_diag(
            *[[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
        ),
        "diagonal": np.diag(rng.uniform(-1, 1, 17)),
        "zero": np.zeros((12, 12)),
        "permutation": np.eye(30)[rng.permutation(30)],
        **{
            f"scattered {m}": 0.5 * rng.normal(size=(m, m)) * (rng.random((m, m)) < 2 / m)
            for m in (21, 40, 63)
        },
    }


@pytest.mark.parametrize("name", sparse_transitions())
def test_sparse_transitions(name):
    rng = np.random.default_rng(1)
    transition = sparse_transitions()[name]
    model, mean, cov = models.random_model(rng, len(transition), 2)
    check(model.replace(transition=transition), models.noise(rng, 11, 2), mean, cov)


@pytest.mark.parametrize("name", sparse_transitions())
@pytest.mark.parametrize("error", [0, 0.7])
@pytest.mark.parametrize("loadings", [[0], [0, 2, 7]], ids=str)
def test_likelihood_of_one_series_with_sparse_matrices(name, error, loadings):
    rng, transition, n = np.random.default_rng(2), sparse_transitions()[name], 60
    m = len(transition)
    mean, cov = rng.normal(size=m), models.covariance(rng, m)
    model = fk.StateSpace(
        transition=transition,
        design=1.5 * np.eye(m)[loadings].sum(axis=0),
        selection=np.eye(m)[:, [0, 2, 5]],
        state_cov=models.covariance(rng, 3),
        obs_cov=error,
        state_intercept=rng.normal(size=(n, m)) if error else None,
        obs_intercept=[0.4],
        initial=fk.Initial.known(mean, cov),
    )
    y = model.simulate(n, rng=rng).observations.copy()
    y[[0, 3, 4, 9, 57]] = np.nan
    assert model.loglike(y) == pytest.approx(dense_loglike(model, y, mean, cov), rel=1e-9)


@pytest.mark.parametrize("order", [3, 13, 27])
def test_arma_observed_without_error(order):
    matrices = models.arma(0.4 * (-0.7) ** np.arange(order), [0.3, 0.2])
    model = fk.StateSpace(**matrices, initial=fk.Initial.stationary())
    cov = solve_discrete_lyapunov(model.transition, model.selection @ model.selection.T)
    check(model, models.noise(np.random.default_rng(0), 45, 1, 0.1), np.zeros(order), cov)


@pytest.mark.parametrize("period", [4, 9])
@pytest.mark.parametrize("variances", [[0.5, 0.01, 0.1], [0.5, 0, 0], [0, 0, 0]], ids=str)
def test_diffuse_trend_and_seasonal(period, variances):
    model = fk.StateSpace(**models.seasonal(period) | {"state_cov": np.diag(variances)})
    y = np.random.default_rng(0).normal(size=period + 8).cumsum()
    y[[1, period + 3]] = np.nan
    check_diffuse(model, y)


@pytest.mark.parametrize("ma", [0.4, 2.5])
def test_diffuse_arima_observed_without_error(ma):
    model = fk.StateSpace(**models.arma([1.5, -0.5], [ma]))
    check_diffuse(model, models.noise(np.random.default_rng(1), 25, 1))


def test_stationary_and_diffuse_blocks():
    ar = np.array([[0.5, 0.3], [1, 0]])
    model = fk.StateSpace(
        transition=block_diag(1, ar),
        design=[1, 1, 0],
        state_cov=np.diag([0.3, 2, 0]),
        obs_cov=0,
        state_intercept=[0.1, 1, 0],
        initial=fk.Initial.blocks(fk.Initial.diffuse(1), fk.Initial.stationary()),
    )
    cov = block_diag(0, solve_discrete_lyapunov(ar, np.diag([2, 0])))
    check(model, models.noise(np.random.default_rng(2), 12, 1), [0, 5, 5], cov, [0])


def test_diffuse_start_survives_a_long_opening_gap():
    """After 30 periods the two directions differ in size by a factor of 1e28."""
    basis = np.array([[1, 2], [-1, 1.5]])
    transition = basis @ np.diag([0.9, 0.1]) @ np.linalg.inv(basis)
    model = fk.StateSpace(transition=transition, design=[1, 0.3], state_cov=np.eye(2), obs_cov=1)
    y = np.r_[np.full(30, np.nan), np.random.default_rng(0).normal(size=6)]
    # By then the state is as diffuse as at first: only the determinant of T tells the gap.
    expected = condition(model, y[30:], np.zeros(2), np.zeros((2, 2)), [0, 1])
    assert model.loglike(y) == pytest.approx(expected.loglike - 30 * np.log(0.09), rel=1e-12)
    np.testing.assert_allclose(model.smooth(y).smoothed_cov[30:], expected.smoothed_cov, rtol=1e-9)


@pytest.mark.parametrize("prior", [1e6, 1e14])
def test_a_vague_known_start_loses_no_digits(prior):
    model = fk.StateSpace(
        **models.seasonal(4), initial=fk.Initial.known(np.ones(5), prior * np.eye(5))
    )
    y = models.noise(np.random.default_rng(3), 14, 1)
    expected = condition(model, y, np.ones(5), prior * np.eye(5), digits=80)
    result = model.smooth(y)
    assert_matches(result, expected)
    np.testing.assert_allclose(result.filtered_cov[-1], expected.filtered_cov[-1], rtol=1e-10)


@pytest.mark.parametrize("p", [1, 2])
def test_a_tiny_error_variance_keeps_its_digits(p):
    model = fk.StateSpace(
        transition=0.5,
        design=np.ones((p, 1)),
        state_cov=1,
        obs_cov=1e-18 * np.eye(p),
        initial=fk.Initial.known(0, 1),
    )
    y = 1e-9 * np.random.default_rng(0).normal(size=(5, p))
    expected, result = condition(model, y, [0], np.eye(1), digits=80), model.smooth(y)
    np.testing.assert_allclose(result.smoothed_cov, expected.smoothed_cov, rtol=1e-10)
    assert model.loglike(y) == pytest.approx(expected.loglike, rel=1e-12)


def test_a_break_modelled_by_one_huge_variance():
    variances = np.ones((12, 1, 1))
    variances[5] = 1e13
    model = models.local_level(variances, 1.0)
    y = np.random.default_rng(0).normal(size=12) + 1e6 * (np.arange(12) > 5)
    expected, result = condition(model, y, [0], np.zeros((1, 1)), [0]), model.smooth(y)
    np.testing.assert_allclose(result.smoothed_cov, expected.smoothed_cov, rtol=1e-10)
    assert result.loglike == pytest.approx(expected.loglike, rel=1e-10)


def coincidental_model(rng, n):
    """Halves and many zeros, so that ranks drop and terms cancel exactly, in every way."""
    m, p = rng.integers(1, 5), rng.integers(1, 4)

    def entries(*shape, may_vary=False):
        shape = (n, *shape) if may_vary and rng.random() < 0.25 else shape
        return rng.choice([-1, -0.5, 0.5, 1], shape) * (rng.random(shape) < rng.uniform(0.3, 0.9))

    def covariance(size, **options):
        root = entries(size, rng.integers(size + 1), **options)
        return root @ root.swapaxes(-1, -2)

    d = rng.integers(m + 1)
    mean, cov = np.r_[np.zeros(d), entries(m - d)], block_diag(np.zeros((d, d)), covariance(m - d))
    parts = [fk.Initial.diffuse(d)] if d else []
    parts += [fk.Initial.known(mean[d:], cov[d:, d:])] if d < m else []
    model = fk.StateSpace(
        transition=entries(m, m, may_vary=True),
        design=entries(p, m, may_vary=True),
        state_cov=covariance(m, may_vary=True),
        obs_cov=covariance(p, may_vary=True),
        state_intercept=entries(m),
        initial=fk.Initial.blocks(*parts),
    )
    return model, mean, cov, range(d)


@pytest.mark.filterwarnings("ignore:y never identifies")
@pytest.mark.parametrize("seed", [*range(150), 189, 1548])
def test_exact_coincidences(seed):
    rng = np.random.default_rng(seed)
    model, mean, cov, diffuse = coincidental_model(rng, 7)
    start = mean + cov @ rng.normal(size=len(mean))
    start[diffuse] = rng.normal(size=len(diffuse))
    y = models.with_gaps(rng, model.simulate(7, start=start, rng=rng).observations, 0.3)
    expected, result = condition(model, y, mean, cov, diffuse, digits=170), model.smooth(y)
    if (model.obs_cov * (1 - np.eye(model.n_series))).any():
        # Series may then be taken in another order, which decides who is called redundant.
        del expected.loglike, expected.loglike_obs
    assert_matches(result, expected, 1e-9)
    for kind in ("predicted", "filtered", "smoothed"):
        infinite = np.einsum("tii->ti", getattr(expected, f"{kind}_cov")) > 1e20
        assert (np.isinf(result.bands(kind).xs("std", axis=1, level=1)) == infinite).all(axis=None)
