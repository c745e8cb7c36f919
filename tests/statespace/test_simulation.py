"""Draws have the moments of the dense joint Gaussian, to within their sampling error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastkf as fk

from . import models
from .dense import condition

pytestmark = pytest.mark.kernel

DRAWS = 20_000


def assert_moments(draws, mean, cov):
    """Within five standard errors."""
    std = np.sqrt(np.abs(np.einsum("tii->ti", cov))) + 1e-9
    assert (np.abs(draws.mean(axis=0) - mean) < 5 * std / np.sqrt(DRAWS)).all()
    assert_cross_moments(draws - mean, draws - mean, cov)


def assert_cross_moments(left, right, cov):
    size = (left.std(axis=0) + 1e-9)[:, :, None] * (right.std(axis=0) + 1e-9)[:, None, :]
    sample = np.einsum("dti,dtj->tij", left, right) / DRAWS
    assert (np.abs(sample - cov) < 5 * np.sqrt(2 / DRAWS) * size + 1e-12).all()


def assert_distribution(paths, expected):
    assert_moments(paths.states, expected.smoothed_mean, expected.smoothed_cov)
    for name in ("state_disturbance", "obs_disturbance"):
        assert_moments(
            getattr(paths, name), getattr(expected, name), getattr(expected, f"{name}_cov")
        )
    errors = paths.states - expected.smoothed_mean
    assert_cross_moments(errors[:, 1:], errors[:, :-1], expected.smoothed_lag_cov[:-1])


def assert_obeys(ss, paths):
    def times(matrix, vectors):
        return (matrix @ vectors[:20, ..., None])[..., 0]

    moved = ss.state_intercept + times(ss.transition, paths.states)
    moved = moved + times(ss.selection, paths.state_disturbance)
    assert_allclose(paths.states[:20, 1:], moved[:, :-1], atol=1e-9)
    signal = ss.obs_intercept + times(ss.design, paths.states)
    assert_allclose(paths.observations[:20], signal + paths.obs_disturbance[:20], atol=1e-9)


CASES = {
    "constant": (3, {}),
    "time-varying": (3, {"varying": models.MATRICES}),
    "singular": (3, {"shocks": 2, "obs_rank": 2}),
    "diagonal": (10, {"diagonal": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_simulate(case):
    m, options = CASES[case]
    ss, mean, cov = models.random_model(np.random.default_rng(0), m, 3, 5, **options)
    paths = ss.simulate(5, draws=DRAWS, rng=1)
    assert_distribution(paths, condition(ss, np.full((5, 3), np.nan), mean, cov))
    assert_obeys(ss, paths)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("diffuse", [0, 2])
def test_simulation_smoother(case, diffuse):
    rng, (m, options) = np.random.default_rng(0), CASES[case]
    ss = models.random_model(rng, m, 3, 6, **options)[0]
    known = fk.Initial.known(np.ones(m - diffuse), np.eye(m - diffuse))
    ss = ss.replace(initial=fk.Initial.blocks(fk.Initial.diffuse(), known))
    y, is_known = models.noise(rng, 6, 3, 0.4), 1.0 * (np.arange(m) >= diffuse)
    paths = ss.simulate_smoothed(y, draws=DRAWS, rng=1)
    assert_distribution(paths, condition(ss, y, is_known, np.diag(is_known), range(diffuse)))
    assert_obeys(ss, paths)
    assert (paths.observations[:, ~np.isnan(y)] == y[~np.isnan(y)]).all()


def test_simulation_smoother_of_an_explosive_model():
    """Simulated data would reach 1e52 here, and swamp the draws."""
    ss = fk.StateSpace(transition=1.5, design=1, state_cov=1, obs_cov=1)
    y = np.random.default_rng(0).normal(size=300)
    result, paths = ss.smooth(y), ss.simulate_smoothed(y, draws=DRAWS // 10, rng=0)
    scores = (paths.states - result.smoothed_mean) / np.sqrt(result.smoothed_cov[:, 0])
    assert_allclose(scores.std(axis=0), 1, atol=0.08)


def test_seeds_starts_and_labels():
    ss = models.local_level(state_names=["level"])
    first, again, other = (ss.simulate(4, rng=seed) for seed in (5, np.random.default_rng(5), 6))
    assert_array_equal(first.observations, again.observations)
    assert (first.observations != other.observations).all()
    assert (first.states[0, 0], ss.simulate(4, start=7).states[0, 0]) == (0, 7)
    paths = ss.simulate_smoothed(pd.Series([1, None, 3], [2001, 2002, 2003]), draws=2)
    assert paths.to_frame("states").loc[(1, 2002), "level"] == paths.states[1, 1, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must"),
        ({"rng": "a"}, "rng must"),
        ({"start": [1, 2]}, "start has shape"),
    ],
)
def test_bad_simulation_requests(options, message):
    with pytest.raises(fk.InputError, match=message):
        models.local_level().simulate(3, **options)
