"""The exact gradient, against finite differences and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import fastkf as fk
from tests.finite_differences import assert_gradient

from . import models
from .dense import Joint, dense_loglike
from .test_dense_gaussian import sparse_transitions

pytestmark = pytest.mark.kernel


def directions(name, value, rng):
    """A covariance C moves along A C + C A', which keeps its rank to first order."""
    for _ in range(2):
        if name.endswith("_cov"):
            half = rng.normal(size=value.shape) @ value / value.shape[-1]
            yield half + half.swapaxes(-1, -2)
        else:
            yield rng.normal(size=value.shape) / np.sqrt(value.shape[-1])


def semidefinite(cov):
    """Drop the second-order negative eigenvalues of a moved singular covariance."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.maximum(values, 0)[..., None, :] @ vectors.swapaxes(-1, -2)


def check(ss, y, names=models.MATRICES, **options):
    gradient, rng = ss.gradient(y), np.random.default_rng(0)
    assert gradient.loglike == pytest.approx(ss.loglike(y), rel=1e-11)
    for name in names:
        value, mend = getattr(ss, name), semidefinite if name.endswith("_cov") else np.asarray
        assert_gradient(
            lambda moved, name=name, mend=mend: ss.replace(**{name: mend(moved)}).loglike(y),
            value,
            getattr(gradient, name),
            directions=directions(name, value, rng),
            **{"step": 1e-4} | options,
        )
    return gradient


@pytest.mark.parametrize("m", [*range(1, 10), 13, 26, 75])
@pytest.mark.parametrize("p", [1, 2, 5, 23, 43])
@pytest.mark.parametrize("start", ["known", "stationary", "diffuse"])
def test_every_size_and_start(m, p, start):
    rng = np.random.default_rng([m, p])
    ss, *_ = models.random_model(rng, m, p, diagonal=m % 2 == 0)
    if start == "diffuse":
        rest = [fk.Initial.known(np.zeros(m - 6), np.eye(m - 6))] if m > 6 else []
        ss = ss.replace(initial=fk.Initial.blocks(fk.Initial.diffuse(), *rest))
    elif start == "stationary":
        ss = ss.replace(initial=fk.Initial.stationary())
    check(ss, models.noise(rng, 20, p), tolerance=1e-6)


@pytest.mark.parametrize("varying", [[name] for name in models.MATRICES] + [models.MATRICES])
@pytest.mark.parametrize("initial", [fk.Initial.diffuse(), fk.Initial.stationary()], ids=str)
@pytest.mark.parametrize("n", [1, 12])
def test_time_variation(varying, initial, n):
    rng = np.random.default_rng(1)
    ss, *_ = models.random_model(rng, 3, 4, n, shocks=2, varying=varying)
    check(ss.replace(initial=initial), models.noise(rng, n, 4, 0.2 * (n > 1)))


@pytest.mark.parametrize("seed", range(30))
def test_singular_covariances(seed):
    rng = np.random.default_rng(seed)
    m, p = rng.integers(2, 11), rng.integers(1, 4)
    shocks = rng.integers(1, m + 1)
    rank = rng.integers(max(p - shocks, 0), p)
    ss, *_ = models.random_model(rng, m, p, shocks=shocks, obs_rank=rank)
    ss = ss.replace(initial=[ss.initial, fk.Initial.diffuse(), fk.Initial.stationary()][seed % 3])
    y = models.with_gaps(rng, ss.simulate(25, rng=rng).observations)
    check(ss, y, step=1e-5, tolerance=1e-5)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("rank", [0, 1, 3])
def test_every_entry_of_the_covariances_against_the_dense_gaussian(diagonal, rank):
    """With S the covariance of y and w = S^-1 (y - mean), S has the gradient (w w' - S^-1) / 2.

    This also covers the one-sided derivatives at a zero variance.
    """
    rng, n = np.random.default_rng(rank), 9
    ss, mean, cov = models.random_model(rng, 4, 3, obs_rank=rank, diagonal=diagonal)
    ss = ss.replace(state_cov=models.covariance(rng, 4, 3))
    y = models.noise(rng, n, 3)
    joint, seen = Joint(ss, n, mean, cov, np.asarray), ~np.isnan(y)
    loadings = joint.obs[seen]
    inverse = np.linalg.inv(joint.times_cov(loadings) @ loadings.T)
    weights = inverse @ (y[seen] - joint.obs_mean[seen])
    whole = 0.5 * loadings.T @ (np.outer(weights, weights) - inverse) @ loadings
    gradient = ss.gradient(y)
    for got, rows in [
        (gradient.initial_cov, joint.states[:1]),
        (gradient.state_cov, joint.shocks),
        (gradient.obs_cov, joint.errors),
    ]:
        expected = sum(row @ whole @ row.T for row in rows)
        assert_allclose(got, expected, atol=1e-9 * np.abs(expected).max())
    assert_gradient(lambda a: dense_loglike(ss, y, a, cov), mean, gradient.initial_mean)


def test_a_start_in_blocks():
    rng = np.random.default_rng(0)
    ss, *_ = models.random_model(rng, 6, 2)
    transition = ss.transition.copy()
    transition[1:4, [0, 4, 5]] = 0
    transition[1:4, 1:4] = models.stable(rng, 3)
    mean, cov, y = rng.normal(size=2), models.covariance(rng, 2), models.noise(rng, 15, 2)

    def model(transition=transition, mean=mean, cov=cov):
        parts = fk.Initial.diffuse(1), fk.Initial.stationary(), fk.Initial.known(mean, cov)
        return ss.replace(transition=transition, initial=fk.Initial.blocks(*parts))

    gradient = check(model(), y, models.MATRICES[1:])
    for name, point, got, moves in [
        ("transition", transition, gradient.transition, [transition * rng.normal(size=(6, 6))]),
        ("mean", mean, gradient.initial_mean[4:], None),
        ("cov", cov, gradient.initial_cov[4:, 4:], directions("initial_cov", cov, rng)),
    ]:
        assert_gradient(lambda x, k=name: model(**{k: x}).loglike(y), point, got, directions=moves)
    assert not gradient.initial_mean[:4].any()
    assert not gradient.initial_cov[:4].any()


@pytest.mark.parametrize("name", sparse_transitions())
def test_sparse_transitions_get_a_gradient_for_their_zeros_too(name):
    rng, transition = np.random.default_rng(0), sparse_transitions()[name]
    ss, *_ = models.random_model(rng, len(transition), 1, shocks=3)
    check(ss.replace(transition=transition), models.noise(rng, 15, 1), tolerance=1e-6)


def test_clustered_stationary_roots():
    ar = -np.poly([0.95] * 4)[1:]
    matrices = models.arma(ar, [0.3])
    ss = fk.StateSpace(**matrices, initial=fk.Initial.stationary())
    y = ss.simulate(40, rng=0).observations
    move = np.zeros((4, 4))
    move[:, 0] = np.poly([0.95] * 3)  # of one root, which keeps it stationary
    assert_gradient(
        lambda transition: ss.replace(transition=transition).loglike(y),
        ss.transition,
        ss.gradient(y).transition,
        directions=[move],
        tolerance=1e-6,
    )


@pytest.mark.parametrize("vague", [False, True])
def test_a_long_trigonometric_season(vague):
    ss = fk.StateSpace(**models.harmonics((100, 6), noise=1e-3))
    y = ss.simulate(200, rng=0).observations
    if vague:
        ss = ss.replace(initial=fk.Initial.known(np.zeros(14), 1e8 * np.eye(14)))
    check(ss, y, models.MATRICES[1:], step=1.5e-3)  # long, as this likelihood is noisy at 1e-11
    check(ss, y, ["transition"], step=3e-5)


def test_a_regression_is_restricted_maximum_likelihood():
    rng, year = np.random.default_rng(0), np.arange(1960.0, 2020)
    x, y = np.column_stack([year**0, year, year > 2000]), rng.normal(size=60)
    inverse = np.linalg.pinv(x)
    residuals = y - x @ inverse @ y
    gradient = models.regression(x, 2.0).gradient(y)
    assert gradient.obs_cov[0, 0] == pytest.approx(residuals @ residuals / 8 - 57 / 4, rel=1e-10)
    expected = np.outer(residuals, inverse @ y) / 2 - inverse.T
    assert_allclose(gradient.design[:, 0], expected, rtol=1e-7, atol=1e-10)


def test_non_invertible_errors_beside_a_late_regressor():
    t, errors = np.arange(200), models.arma([0.3], [2.0])
    ss = fk.StateSpace(
        transition=block_diag(errors["transition"], 1),
        design=np.column_stack([t**0, 0 * t, t > 150])[:, None],
        selection=np.r_[errors["selection"], [[0]]],
        state_cov=1,
        obs_cov=0,
    )
    y = ss.simulate(200, rng=0).observations
    check(ss, y, ["selection", "state_cov", "state_intercept", "obs_intercept"])


@pytest.mark.parametrize("vague", [False, True])
def test_a_series_that_fixes_a_constant_exactly(vague):
    rng = np.random.default_rng(0)
    ss = fk.StateSpace(
        transition=np.diag([0.5, 1, 1]),
        design=[[0, 2, 1], [1, 1, -1]],
        state_cov=np.diag([1, 0, 0]),
        obs_cov=np.diag([0, 1]),
        initial=fk.Initial.known(np.zeros(3), 1e6 * np.eye(3)) if vague else None,
    )
    y = rng.normal(size=(12, 2))
    y[np.arange(12) != 3, 0] = np.nan
    check(ss, y, ["transition", "design", "state_intercept", "obs_intercept"])


def test_a_redundant_series_changes_nothing_for_the_states():
    rng = np.random.default_rng(0)
    small, *_ = models.random_model(rng, 4, 2, shocks=2, obs_rank=0)
    mix = np.array([[1, 0], [0, 1], [1, 1]])
    large = small.replace(
        design=mix @ small.design, obs_cov=np.zeros((3, 3)), obs_intercept=mix @ small.obs_intercept
    )
    y = small.simulate(30, rng=rng).observations
    plain, gradient = small.gradient(y), large.gradient(y @ mix.T)
    assert_allclose(gradient.transition, plain.transition, atol=1e-7)
    assert_allclose(mix.T @ gradient.design, plain.design, atol=1e-7)


@pytest.mark.parametrize("tiny", [1e-13, 1e-16, 1e-20, 1e-30])
@pytest.mark.parametrize("error", [0, 1e-18])
def test_variances_on_their_way_to_zero(tiny, error):
    y = np.random.default_rng(0).normal(size=40).cumsum().cumsum()
    limit = fk.StateSpace(**models.seasonal(4) | {"state_cov": np.diag([0, 1, 0]), "obs_cov": 0})
    near = limit.replace(state_cov=np.diag([tiny, 1, tiny]), obs_cov=error)
    slope = (limit.replace(obs_cov=1e-8).loglike(y) - limit.loglike(y)) / 1e-8
    assert near.gradient(y).obs_cov[0, 0] == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e60])
def test_units(unit):
    y = fk.datasets.nile().to_numpy()
    plain = models.local_level(1000, 10000).gradient(y)
    scaled = models.local_level(1000 * unit**2, 10000 * unit**2).gradient(unit * y)
    assert_allclose(scaled.state_cov * unit**2, plain.state_cov, rtol=1e-11)
    assert_allclose(scaled.transition, plain.transition, rtol=1e-11)


@pytest.mark.parametrize("n", [0, 3])
def test_no_data_have_no_gradient(n):
    ss, *_ = models.random_model(np.random.default_rng(0), 3, 2)
    arrays = vars(ss.gradient(np.full((n, 2), np.nan)))
    assert not any(np.any(array) for array in arrays.values())


def test_failures_are_those_of_the_likelihood():
    with pytest.raises(fk.InputError, match="infinite in period 1"):
        models.local_level().gradient([1, np.inf])
    with pytest.warns(fk.FastKFWarning, match="never identifies") as caught:
        models.local_level().gradient([np.nan])
    assert caught[0].filename == __file__
    with pytest.raises(fk.TooLargeError, match="gradient"):
        models.local_level().gradient(np.broadcast_to(0.0, 10**17))


@pytest.mark.parametrize("rest", [1e-5, 1e-8, 3e-11])
@pytest.mark.parametrize("seed", range(4))
def test_nearly_collinear_errors_with_a_diffuse_start(seed, rest):
    """Given the start, the first period's errors would have almost no variance."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(3, 2))
    ss = fk.StateSpace(
        transition=0.4 * rng.normal(size=(3, 3)),
        design=rng.normal(size=(3, 3)),
        state_cov=np.eye(3),
        obs_cov=root @ root.T + rest * np.eye(3),
    )
    check(ss, rng.normal(size=(20, 3)), ["transition", "design"])
