from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_lyapunov

import fastkf as fk

from . import models

pytestmark = pytest.mark.kernel


def start_of(ss):
    result = ss.filter(np.full((1, ss.n_series), np.nan))
    return result.predicted_mean[0], result.predicted_cov[0]


def stationary(transition, **options):
    m = len(np.atleast_2d(transition))
    options = {"state_cov": np.eye(m), "initial": fk.Initial.stationary(), **options}
    return fk.StateSpace(transition=transition, design=np.ones(m), obs_cov=1, **options)


@pytest.mark.parametrize("m", [1, 2, 5, 13, 80])
def test_stationary_moments(m):
    matrices = models.random_matrices(np.random.default_rng(m), m, 1, shocks=(m + 1) // 2)
    ss = fk.StateSpace(**matrices, initial=fk.Initial.stationary())
    mean, cov = start_of(ss)
    expected = solve_discrete_lyapunov(ss.transition, ss.selection @ ss.state_cov @ ss.selection.T)
    assert_allclose(cov, expected, atol=1e-11 * expected.max())
    assert_allclose(
        mean, np.linalg.solve(np.eye(m) - ss.transition, ss.state_intercept), atol=1e-11
    )


def exact_ar_variance(coefficients):
    """By the step-down recursion to partial autocorrelations, in rational arithmetic."""
    phi, variance = [Fraction(c) for c in coefficients], Fraction(1)
    while phi:
        *phi, last = phi
        variance /= 1 - last**2
        phi = [(a + last * b) / (1 - last**2) for a, b in zip(phi, phi[::-1], strict=True)]
    return float(variance)


@pytest.mark.parametrize(
    "roots",
    [[1 - 1e-7], [0.999] * 2, [0.99] * 3, [0.95] * 4, [0.9] * 6, [0.9999, 0.99, -0.9]],
    ids=str,
)
def test_stationary_variance_near_unit_roots(roots):
    ar = -np.poly(roots)[1:]
    ss = fk.StateSpace(**models.arma(ar, []), initial=fk.Initial.stationary())
    assert start_of(ss)[1][0, 0] == pytest.approx(exact_ar_variance(ar), rel=1e-7)


@pytest.mark.parametrize(
    ("transition", "root"),
    [
        (1.0, "1 "),
        (1.2, "1.2 "),
        (-1.0, "-1 "),
        ([[0.6, -0.8], [0.8, 0.6]], r"0.6\+0.8j"),
        ([[1.7, -0.7], [1, 0]], "1 "),
        (models.arma(-np.poly([1, 0.99, 0.99])[1:], [])["transition"], "(1|0.99999)"),
    ],
)
def test_a_root_on_or_outside_the_circle_is_named(transition, root):
    with pytest.raises(fk.NumericalError, match=f"transition.*root {root}.*Initial.diffuse"):
        stationary(transition)


def test_a_unit_root_is_refused_even_without_shocks():
    with pytest.raises(fk.NumericalError, match="root 1 "):
        stationary(np.diag([0.5, 1]), state_cov=np.diag([1, 0]))


def test_stationary_blocks_keep_their_correlation():
    parts = fk.Initial.stationary(1), fk.Initial.known(7, 2), fk.Initial.stationary()
    shocks = [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]
    ss = stationary(np.diag([0.5, 1, 0.8]), state_cov=shocks, initial=fk.Initial.blocks(*parts))
    mean, cov = start_of(ss)
    assert_allclose(mean, [0, 7, 0])
    assert_allclose(cov, [[1 / 0.75, 0, 0.5 / 0.6], [0, 2, 0], [0.5 / 0.6, 0, 1 / 0.36]])


def test_a_stationary_block_may_not_depend_on_a_diffuse_one():
    initial = fk.Initial.blocks(fk.Initial.diffuse(1), fk.Initial.stationary(1))
    with pytest.raises(fk.InputError, match=r"transition\[1, 0\]"):
        stationary([[1, 0], [0.1, 0.5]], initial=initial)


def test_a_prior_may_carry_the_round_off_of_a_solver():
    cov = block_diag(2.0, -1e-17) + 1e-17 * np.eye(2, k=1)
    assert_allclose(
        start_of(stationary(np.eye(2), initial=fk.Initial.known([0, 0], cov)))[1],
        np.diag([2, 0]),
        atol=1e-16,
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.Initial.known([0, 0], np.eye(3)), r"mean has shape \(2,\).*\(3, 3\)"),
        (lambda: fk.Initial.known([0, 0], [[1, 2], [2, 1]]), "initial cov is not a covariance"),
        (lambda: fk.Initial.known([0, 0], np.diag([1, np.inf])), "finite.*Initial.diffuse"),
        (lambda: fk.Initial.known(0, 1), "describes 1 states, but transition has 2"),
        (lambda: fk.Initial.diffuse(3), "describes 3 states"),
        (lambda: fk.Initial.diffuse(0), "positive whole number"),
        (lambda: fk.Initial.blocks([fk.Initial.diffuse(2)]), "separate arguments"),
        (lambda: fk.Initial.blocks(fk.Initial.diffuse(), fk.Initial.stationary()), "Only one"),
        (lambda: "diffuse", "must be made by Initial"),
    ],
)
def test_bad_starts(make, message):
    with pytest.raises(fk.InputError, match=message):
        stationary(0.5 * np.eye(2), initial=make())
