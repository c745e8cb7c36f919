"""`simulate` and the simulation smoother give statsmodels' own draws."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.mlemodel import MLEModel

import fastkf as fk
from fastkf._kernels import kalman
from fastkf.compat.statsmodels._draws import SEED

from .matching import assert_same, covariance
from .statsmodels_models import CYCLE, EXOG, GAPPY, LEVEL, MODELS, PANEL, QUIET_PEER, N, Random

pytestmark = [*QUIET_PEER, pytest.mark.kernel]
DRAWS = [
    f"{kind}_{name}"
    for kind, own in (("generated", ["obs"]), ("simulated", []))
    for name in ("state", "measurement_disturbance", "state_disturbance", *own)
]
BUILDERS = MODELS | {f"random {seed}": lambda seed=seed: Random(seed) for seed in range(1, 9)}
BUILDERS |= {
    "diffuse": lambda: tsa.UnobservedComponents(LEVEL, "lltrend", use_exact_diffuse=True),
    "diffuse with gaps": lambda: tsa.UnobservedComponents(
        GAPPY, "llevel", seasonal=4, use_exact_diffuse=True
    ),
    "many series": lambda: tsa.DynamicFactorMQ(
        np.tile(PANEL, 4) + np.random.default_rng(1).normal(size=(N, 12)), idiosyncratic_ar1=False
    ),
}
SINGULAR_START = pytest.mark.filterwarnings("ignore:The covariance of the initial state")
NAMES = [pytest.param(n, marks=SINGULAR_START) if n == "smoothing" else n for n in BUILDERS]


def pair(build):
    plain, fast = build(), fk.accelerate(build())
    params = np.array(plain.start_params)
    for model in plain, fast:
        model.update(params)
    return plain, fast, params


def paths(subject):
    report = fk.acceleration_report(subject)
    return set(zip(report.step, report.path, strict=True))


def assert_same_draws(fast, plain, tolerance=1e-9):
    for name in DRAWS:
        ours, theirs = getattr(fast, name), getattr(plain, name)
        assert np.array_equal(np.isnan(ours), np.isnan(theirs))  # VARMAX's state past the data
        assert_same(np.nan_to_num(ours), np.nan_to_num(theirs), tolerance, name)


@pytest.mark.parametrize("name", NAMES)
def test_simulate_draws_what_statsmodels_draws(name):
    plain, fast, params = pair(BUILDERS[name])
    m, r, p = plain.k_states, plain.ssm.k_posdef, plain.k_endog
    rng = np.random.default_rng(0)
    for options in (
        {},
        {"repetitions": 3},
        {"repetitions": 3, "anchor": 4, "initial_state": rng.normal(size=(m, 3))},
        {"anchor": -12, "initial_state": rng.normal(size=m), "state_shocks": np.ones((9, r))},
        {"repetitions": 2, "measurement_shocks": rng.normal(size=(9, p))},
        {"state_shocks": np.ones((9, r)), "pretransformed_state_shocks": False},
        {"anchor": 2, "initial_state": np.ones(m), "pretransformed_initial_state": False},
    ):
        ours, theirs = np.random.RandomState(5), np.random.RandomState(5)
        assert_same(
            fast.simulate(params, 9, **options, **{SEED: ours}),
            plain.simulate(params, 9, **options, **{SEED: theirs}),
        )
        assert ours.normal() == theirs.normal()
    assert_same(*[model.ssm.simulate(model.nobs, **{SEED: 1}) for model in (fast, plain)])
    assert paths(fast) == {("simulate", "fastkf")}


@pytest.mark.parametrize("repetitions", [None, 1, 700])
@pytest.mark.parametrize("series", [1, 2])
def test_results_simulate_past_the_sample_with_labels(series, repetitions):
    index = pd.period_range("2000-01", periods=N, freq="M")
    if series == 1:
        y = pd.Series(GAPPY, index, name="sales")
        plain, fast, params = pair(lambda: tsa.SARIMAX(y, EXOG, trend="t", concentrate_scale=True))
    else:
        y = pd.DataFrame(PANEL[:, :2], index, ["a", "b"])
        plain, fast, params = pair(lambda: tsa.VARMAX(y, EXOG, measurement_error=True))
    options = {"anchor": "2006-03", "exog": EXOG[:14], "repetitions": repetitions, SEED: 3}
    np.random.seed(0)  # noqa: NPY002 (statsmodels 0.14.0 draws the first state from it)
    theirs = plain.filter(params, cov_type="none").simulate(20, **options)
    np.random.seed(0)  # noqa: NPY002
    ours = fast.filter(params, cov_type="none").simulate(20, **options)
    compare = pd.testing.assert_series_equal if ours.ndim == 1 else pd.testing.assert_frame_equal
    compare(ours, theirs, rtol=0, atol=1e-7)
    assert ("simulate", "statsmodels") not in paths(fast)


def test_simulated_paths_follow_the_recursion():
    model, shocks = fk.accelerate(tsa.SARIMAX(CYCLE, trend="c")), np.array([1.0, -2, 4, 9])
    path = model.simulate([1, 0.5, 3], 4, state_shocks=shocks, initial_state=[2])
    assert_allclose(path, [2, 3, 0.5, 5.25], rtol=1e-15)


@pytest.mark.parametrize(
    "options",
    [
        {"anchor": N + 1},
        {"anchor": 3},
        {"state_shocks": np.ones(4)},
        {"initial_state": np.ones(7)},
        {"initial_state": np.ones((1, 2)), "repetitions": 3},
        {"nsimulations": 0},
        {"nsimulations": N + 1},
        {"params": [1, 1, 0.5, 1]},
    ],
)
def test_bad_requests_raise_statsmodels_errors(options):
    plain, fast, params = pair(lambda: tsa.SARIMAX(CYCLE, EXOG))
    options = {"nsimulations": 5} | options
    with pytest.raises((ValueError, TypeError, IndexError)) as theirs:
        plain.simulate(params, **options)
    with pytest.raises(theirs.type) as ours:
        fast.simulate(params, **options)
    assert str(ours.value) == str(theirs.value)


@pytest.mark.filterwarnings("ignore:Casting complex")
def test_a_subclass_is_called_as_often_even_in_a_fallback():
    class Counting(tsa.SARIMAX):
        updates = 0

        def update(self, *arguments, **options):
            self.updates += 1
            return super().update(*arguments, **options)

    plain, fast, params = pair(lambda: Counting(CYCLE))
    for values in params, params + 0j:
        shocks = {"measurement_shocks": np.zeros(5), "state_shocks": np.ones(5)}
        options = {"repetitions": 2, "initial_state": [[1, 2]], **shocks}
        assert_same(fast.simulate(values, 5, **options), plain.simulate(values, 5, **options))
    assert fast.updates == plain.updates
    assert paths(fast) == {("simulate", "fastkf"), ("simulate", "statsmodels")}


@pytest.mark.parametrize("name", NAMES)
def test_a_gibbs_loop_draws_what_statsmodels_draws(name):
    plain, fast, params = pair(BUILDERS[name])
    ours, generator = fast.simulation_smoother(**{SEED: 7}), np.random.default_rng(7)
    vague = np.max(plain.ssm.filter().initial_state_cov) >= 1e6  # statsmodels then loses digits
    for factor in 1, 0.9:
        # A new one each time: statsmodels lets its last draw into the errors of missing entries.
        theirs = plain.simulation_smoother(**{SEED: generator})
        for model, smoother in (plain, theirs), (fast, ours):
            model.update(factor * params)
            smoother.simulate()
        assert_same_draws(ours, theirs, 1e-5 if vague else 1e-8)
    assert getattr(ours, SEED).normal() == generator.normal()
    assert paths(fast) == {("simulation smoother", "fastkf")}


@pytest.mark.parametrize("output", [0, 1, 4, 5])
@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize("seed", [2, 3])
def test_given_variates_and_parts_of_the_output(seed, transformed, output):
    plain, fast, _ = pair(lambda: Random(seed))
    rng = np.random.default_rng(0)
    given = {
        "measurement_disturbance_variates": rng.normal(size=(plain.nobs, plain.k_endog)),
        "initial_state_variates": rng.normal(size=plain.k_states),
    }
    given |= {f"pretransformed_{name}": transformed for name in given}
    theirs, ours = (model.simulation_smoother(output) for model in (plain, fast))
    theirs.simulate(-1, **given, **{SEED: 1})
    ours.simulate(-1, **given, **{SEED: 1})
    assert_same_draws(ours, theirs)
    assert paths(fast) == {("simulation smoother", "fastkf")}


def test_draws_have_the_exact_posterior():
    """A draw is linear in its variates, so unit vectors give its mean and covariance."""
    y, n, h, q = np.array([1.0, 3, np.nan, 2, 5]), 5, 2.0, 0.5
    model = fk.accelerate(tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True))
    model.update([h, q])
    smoother, draws = model.simulation_smoother(), []
    for variates in np.eye(2 * n + 2, 2 * n + 1, -1):
        smoother.simulate(
            measurement_disturbance_variates=variates[:n],
            state_disturbance_variates=variates[n:-1],
            initial_state_variates=variates[-1:],
        )
        draws.append(smoother.simulated_state[0])
    changes, root = np.diff(np.eye(n), axis=0), np.array(draws[1:]) - draws[0]
    cov = np.linalg.inv(np.diag(~np.isnan(y)) / h + changes.T @ changes / q)
    assert_allclose(draws[0], cov @ np.nan_to_num(y) / h, rtol=1e-12)
    assert_allclose(root.T @ root, cov, rtol=1e-12)


def level_pair(state_cov, design=(1, 1), start="approximate_diffuse"):
    model = MLEModel(LEVEL, 2, initialization=start)
    model["design"], model["obs_cov"], model["state_cov"] = [design], [[1]], state_cov
    model["transition"] = model["selection"] = np.eye(2)
    return model, fk.accelerate(copy.deepcopy(model))


def test_a_factor_that_is_not_of_its_covariance_is_warned_of():
    plain, fast = level_pair(np.diag([0, 4.0]))
    options = {"initial_state": [0, 0], SEED: 0}
    theirs = plain.ssm.simulate(2000, **options)
    with pytest.warns(fk.FastKFWarning, match="state shocks is not positive definite"):
        assert_same(fast.ssm.simulate(2000, **options), theirs)
    assert np.diff(theirs[1][:, 1]).var() == pytest.approx(16, rel=0.1)  # where 4 was asked for
    plain, fast = level_pair(np.diag([4.0, 0]))
    assert_same(fast.ssm.simulate(9, **options), plain.ssm.simulate(9, **options))


def test_a_late_fallback_uses_the_variates_already_drawn():
    plain, fast = level_pair(np.eye(2), design=(1, 0), start="diffuse")
    theirs, ours = (model.simulation_smoother(**{SEED: 7}) for model in (plain, fast))
    theirs.simulate()
    ours.simulate()
    assert_same_draws(ours, theirs)
    assert getattr(ours, SEED).normal() == getattr(theirs, SEED).normal()
    assert fk.acceleration_report(fast).reason.tolist() == [
        "the data do not identify the diffuse start"
    ]


def test_copies_pickles_and_the_end_of_a_block():
    plain = tsa.SARIMAX(CYCLE)
    with fk.accelerated() as block:
        fast = tsa.SARIMAX(CYCLE)
        fast.update([0.5, 1])
        ours = fast.simulation_smoother()
        copy.copy(ours).simulate()
        simulator = fast.ssm.clone(CYCLE.copy())
    before = fk.acceleration_report(block)
    plain.update([0.5, 1])
    theirs = plain.simulation_smoother()
    for smoother in ours, theirs:
        smoother.simulate(**{SEED: 2})
    assert_same_draws(ours, theirs, 0)
    assert_same(simulator.simulate(5, **{SEED: 2}), plain.ssm.simulate(5, **{SEED: 2}))
    assert before.equals(fk.acceleration_report(block))
    assert b"fastkf" not in pickle.dumps(fast)
    fk.accelerate(fast).simulation_smoother().simulate()
    loaded = pickle.loads(pickle.dumps(fast))
    assert_same(*[model.simulate([0.5, 1], 5, **{SEED: 2}) for model in (loaded, plain)])
    assert paths(loaded) == {("simulate", "fastkf")}


def test_writing_in_a_draw_leaves_its_disturbances_alone():
    plain, fast, _ = pair(lambda: tsa.UnobservedComponents(CYCLE, "llevel"))
    theirs, ours = (model.simulation_smoother(**{SEED: 1}) for model in (plain, fast))
    theirs.simulate()
    ours.simulate()
    ours.generated_measurement_disturbance[:] = ours.generated_state_disturbance[:] = 0
    for name in "simulated_measurement_disturbance", "simulated_state_disturbance":
        assert_same(getattr(ours, name), getattr(theirs, name), 1e-8)


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("size", [1, 2, 7])
def test_the_kernel_colours_normals_with_choleskys_factor(size, count):
    rng = np.random.default_rng(size)
    normals, covs = rng.normal(size=(5, size)), covariance(rng, size, count)
    exact = (np.linalg.cholesky(covs) @ normals[..., None])[None, ..., 0]
    assert_allclose(kalman.colour(normals, covs, 1e-6), exact, rtol=0, atol=1e-13)
    covs[-1] = 1 if size > 1 else -1
    assert kalman.colour(normals, covs, 1e-6) is None
    with pytest.raises(ValueError, match="do not cover"):
        kalman.colour(normals, covariance(rng, size, 4), 1e-6)


def test_an_exact_start_that_we_made_draws_its_stationary_states_rightly():
    model = fk.accelerate(tsa.SARIMAX(LEVEL, order=(1, 1, 0)), exact_diffuse=True)
    params, deviation = [0.6, 16], 5
    zeros = {"measurement_shocks": np.zeros(1), "state_shocks": np.zeros(1)}
    first = model.simulate(params, 1, **zeros, **{SEED: np.random.default_rng(0)})
    assert_allclose(first, deviation * np.random.default_rng(0).standard_normal(2)[1])
    smoother = model.simulation_smoother()
    smoother.simulate(initial_state_variates=np.ones(2))
    assert_allclose(smoother.generated_state[:, 0], [0, deviation])
