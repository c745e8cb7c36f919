"""The gradient's shortcuts: few moved entries, the steady state, collapsed series, checkpoints."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import fastkf as fk
from fastkf import Initial, Parameter
from fastkf._kernels.kalman import Run
from tests.finite_differences import assert_gradient
from tests.processes import python

from . import dense, models
from .test_gradient import check

pytestmark = pytest.mark.kernel


def check_entries(matrices, y, *entries, step=1e-4):
    """Each entry is (name, row, column), or (name, row) of an intercept."""

    def build(shift):
        moved = {name: np.array(matrices[name], float) for name, *_ in entries}
        for (name, *place), change in zip(entries, shift, strict=True):
            moved[name][(..., *place)] += change
            if name.endswith("_cov") and place[0] != place[1]:
                moved[name][(..., *place[::-1])] += change
        return matrices | moved

    zero = np.zeros(len(entries))
    gradient = fk.CustomModel(y, build, {"shift": Parameter.free(zero)}).gradient()
    assert_gradient(
        lambda shift: fk.StateSpace(**build(shift)).loglike(y),
        zero,
        gradient,
        directions=np.eye(len(entries)),
        step=step,
        tolerance=1e-6,
    )


def seasons_and_cycle(period, series):
    """Diffuse but for the last two states."""
    own, m = models.seasonal(period), period + 3
    design = np.tile(np.c_[own["design"], 1, 0], (series, 1))
    design[1:, -2:] = np.random.default_rng(0).normal(size=(series - 1, 2))
    return {
        "transition": block_diag(own["transition"], [[1.1, -0.5], [1, 0]]),
        "design": design,
        "selection": np.eye(m)[:, [0, 1, 2, m - 2]],
        "state_cov": np.diag([0.5, 0.2, 0.3, 1]),
        "obs_cov": np.eye(series),
        "state_intercept": np.zeros(m),
        "obs_intercept": np.zeros(series),
        "initial": Initial.blocks(Initial.diffuse(), Initial.stationary(2)),
    }


MOVES = {
    "variances": [("state_cov", 0, 0), ("state_cov", 2, 2), ("obs_cov", 0, 0)],
    "the cycle": [("transition", -2, -2), ("transition", -2, -1), ("state_intercept", -2)],
    "its loading": [("design", -1, -2), ("obs_intercept", -1), ("state_cov", 3, 3)],
    "a diffuse state": [("transition", 1, 1), ("design", 0, 2), ("state_cov", 1, 1)],
    "the shocks": [("selection", 1, 0), ("state_cov", 0, 2)],
}


@pytest.mark.parametrize("moves", MOVES)
@pytest.mark.parametrize(("n", "gaps"), [(60, 0.15), (900, 0.001)], ids=["gaps", "steady"])
@pytest.mark.parametrize(("period", "series"), [(3, 1), (4, 3), (12, 1), (12, 2), (3, 25)])
def test_only_some_entries_move(period, series, n, gaps, moves):
    matrices = seasons_and_cycle(period, series)
    y = models.noise(np.random.default_rng(1), n, series, gaps)
    check_entries(matrices, y, *MOVES[moves])


@pytest.mark.parametrize("m", [1, 2, 5, 8, 11])
@pytest.mark.parametrize("diagonal", [False, True])
def test_the_steady_state_with_varying_intercepts_and_a_gap(m, diagonal):
    rng, varying = np.random.default_rng(m), ["state_intercept", "obs_intercept"]
    matrices = models.random_matrices(rng, m, 3, 400, diagonal=diagonal, varying=varying)
    matrices["initial"], y = Initial.stationary(), rng.normal(size=(400, 3))
    y[250, 1] = np.nan
    state = [("transition", 0, m - 1), ("state_cov", 0, 0), ("state_intercept", 0)]
    check_entries(matrices, y, *state)
    check_entries(matrices, y, *state, ("design", 1, 0), ("obs_cov", 2, 2), ("obs_intercept", 0))
    check_entries(matrices, y, ("obs_cov", 0, 2), ("design", 1, 0))


def test_variances_where_the_start_is_nearly_collinear():
    """A fit differences the likelihood here, and must reach a point where the gradient is zero."""
    own = models.harmonics((365.25, 12), noise=0.001)

    def build(level, noise):
        shocks = np.array(own["state_cov"], float)
        shocks[0, 0] = level
        return own | {"state_cov": shocks, "obs_cov": noise}

    y = fk.StateSpace(**build(0.5, 1)).simulate(400, rng=0).observations
    model = fk.CustomModel(y, build, dict.fromkeys(["level", "noise"], Parameter.positive()))
    fit = model.fit()
    assert abs(model.gradient(fit.values) * fit.std_errors).max() < 1e-4
    rows = [
        model.gradient(fit.params - step) - model.gradient(fit.params + step)
        for step in np.diag(1e-3 * fit.std_errors)
    ]
    assert_allclose(
        fit.cov,
        np.linalg.inv(np.array(rows) / (2e-3 * fit.std_errors.to_numpy())[:, None]),
        rtol=1e-3,
    )


def many_series(m, change=lambda design, errors: None):
    rng = np.random.default_rng(m)
    model, mean, cov = models.random_model(rng, m, 2 * m + 11, diagonal=True)
    design, errors = model.design.copy(), model.obs_cov.copy()
    change(design, errors)
    model = model.replace(design=design, obs_cov=errors)
    y = models.with_gaps(rng, model.simulate(12, rng=rng).observations)
    y[3], y[5, 2:] = np.nan, np.nan
    return model, y, mean, cov


def without_last_loadings(design, errors):
    design[:, -1] = 0


def with_twin_loadings(design, errors):
    design[:, -1] = design[:, 0] * (1 + 1e-7 * np.arange(len(design)))


def with_a_faint_error(design, errors):
    errors[0, 0] = 1e-9


@pytest.mark.parametrize("m", [1, 4, 9])
@pytest.mark.parametrize(
    "change", [lambda *_: None, without_last_loadings, with_twin_loadings, with_a_faint_error]
)
def test_collapsed_series_give_the_moments_of_the_dense_gaussian(m, change):
    model, y, mean, cov = many_series(m, change)
    expected, run = dense.condition(model, y, mean, cov), Run(model._system, y)
    smoothed = run.smoothed_moments()
    assert run.loglike == pytest.approx(expected.loglike, rel=1e-9)
    assert run.sums[0] == np.isfinite(y).sum()
    assert_allclose(smoothed[0], expected.smoothed_mean, atol=1e-7)
    assert_allclose(smoothed[1], expected.smoothed_cov, atol=1e-7)


@pytest.mark.parametrize("m", [1, 4, 9])
def test_collapsed_series_give_the_gradient(m):
    model, y, _, _ = many_series(m)
    moves = [("design", 2, m - 1), ("obs_cov", 1, 1), ("obs_intercept", 4), ("transition", 0, 0)]
    check_entries(model._arguments(), y, *moves, ("state_cov", 0, 0))


@pytest.mark.parametrize("errors", [0.0, 1.0])
@pytest.mark.parametrize("switch", [0, 2900], ids=["early", "late"])
def test_a_tape_in_segments(switch, errors):
    """A regressor that is zero until late keeps the start diffuse through several segments."""
    rng, n, own = np.random.default_rng(0), 3000, models.seasonal(25)
    design = np.tile(np.c_[own["design"], 0], (n, 1, 1))
    design[switch:, 0, -1] = rng.normal(size=n - switch)
    model = fk.StateSpace(
        transition=block_diag(own["transition"], 1),
        design=design,
        selection=np.eye(27, 3),
        state_cov=own["state_cov"],
        obs_cov=errors,
    )
    check(model, models.noise(rng, n, 1, 0.02), ["state_cov", "selection", "state_intercept"])


def test_a_long_steady_state_in_segments():
    model = fk.StateSpace(**models.arma([1.2, -0.5], [0.4]), initial=Initial.stationary())
    y = model.simulate(300_000, rng=0).observations
    check_entries(model._arguments(), y, ("transition", 0, 0), ("state_cov", 0, 0), step=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory in Linux's units")
def test_memory_does_not_grow_with_the_periods():
    script = """
import resource, numpy as np, fastkf as fk
from tests.statespace import models
model = fk.StateSpace(**models.seasonal(31))
for n in 3000, 30_000:
    model.gradient(np.sin(np.arange(n)))
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    short, long = map(
        int, python("-c", script, ASAN_OPTIONS="detect_leaks=0:quarantine_size_mb=0").stdout.split()
    )
    assert long - short < 30_000  # kB; every period's covariance would take 220,000


def test_a_gradient_that_a_late_start_ruins_is_noticed():
    """A diffuse direction has shrunk by 0.8^400 when the second series first sees it."""
    y = np.random.default_rng(0).normal(size=(450, 2))
    y[:400, 1] = np.nan
    matrices = {"transition": 0.8 * np.eye(2), "design": [[1, 0.5], [0.3, 1]]}
    matrices |= {"state_cov": np.eye(2), "obs_cov": np.eye(2)}
    with pytest.warns(fk.FastKFWarning, match="disagrees with differences of loglike in design"):
        fk.StateSpace(**matrices).gradient(y)
    check_entries(matrices, y, ("design", 0, 0), ("obs_cov", 0, 0))
