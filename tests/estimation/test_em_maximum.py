"""Where EM converges, the dense Gaussian likelihood is at a maximum in every free entry."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import fastkf as fk
from fastkf import Initial
from tests.statespace import dense, models

N = 30
WAVE = (1.5 + np.sin(np.arange(N)))[:, None, None]
UNIT = Initial.known([0, 0], np.eye(2))
BASE = {
    "transition": [[0.6, 0.2], [-0.3, 0.5]],
    "design": [[1, 0.5], [-0.4, 1]],
    "state_cov": [[1, 0.3], [0.3, 1]],
    "obs_cov": np.diag([0.5, 0.3]),
    "initial": UNIT,
}
MIXED = {
    "transition": np.diag([1, 0.5]),
    "initial": Initial.blocks(Initial.diffuse(1), Initial.stationary()),
}
SHARP = {"obs_cov": 0.05 * np.eye(2)}  # keeps the estimate of state_cov off its boundary
AR = {"design": [1, 0], "obs_cov": 0, "initial": Initial.stationary()}
COMPANION = {"transition": [[0.5, 0.2], [1, 0]], "state_cov": np.diag([1, 0])}


def exact(model, y, name=None, change=0):
    """The density of y, with the diffuse states integrated out; up to a constant."""
    kinds = [b.kind for b in model.initial._blocks for _ in range(b.size or 1)]
    kinds = np.array(kinds + kinds[-1:] * (model.n_states - len(kinds)))
    start = {"initial_mean": model._start.mean.copy(), "initial_cov": model._start.cov.copy()}
    if name in start:
        start[name] += change
    elif name:
        model = model.replace(**{name: getattr(model, name) + change})
    mean, cov = start.values()
    if (own := kinds == "stationary").any():
        block, noise = np.ix_(own, own), model.selection @ model.state_cov @ model.selection.T
        transition, noise = model.transition[block], dense.path(noise, 2, N)[0][block]
        mean[own] = np.linalg.solve(np.eye(own.sum()) - transition, model.state_intercept[own])
        cov[block] = solve_discrete_lyapunov(transition, noise)
    joint, seen = dense.Joint(model, N, mean, cov, np.asarray), ~np.isnan(y)
    rows = joint.obs[seen]
    columns = np.column_stack(
        [y[seen] - joint.obs_mean[seen], rows[:, np.flatnonzero(kinds == "diffuse")]]
    )
    white, root = dense.whiten(joint.times_cov(rows) @ rows.T, columns)
    basis, sizes, _ = np.linalg.svd(white[:, 1:], full_matrices=False)
    news = white[:, 0] - basis[:, sizes > 1e-9] @ (white[:, 0] @ basis[:, sizes > 1e-9])
    return -np.log(root).sum() - np.log(sizes[sizes > 1e-9]).sum() - news @ news / 2


def check(changes, estimate, held=(), **options):
    start = fk.StateSpace(**BASE | changes)
    rng = np.random.default_rng(0)
    y = models.with_gaps(rng, start.simulate(N, rng=rng).observations + 0.3, 0.1)
    y[:2] = np.nan_to_num(y[:2])
    result = fk.em(start, y, estimate=estimate, tol=1e-9, **options)
    assert result.converged
    assert (np.diff(result.loglikes) > 0).all()
    model, top = result.state_space, exact(result.state_space, y)
    assert result.loglike - result.loglikes[0] == pytest.approx(top - exact(start, y))
    for name in estimate:
        before, after = (getattr(own, name, None) for own in (start, model))
        if before is None:
            before, after = (getattr(own._start, name[8:]) for own in (start, model))
        for entry in np.ndindex(before.shape):
            if (name, *entry) in held:
                assert after[entry] == before[entry]
                continue
            step = np.zeros(before.shape)
            step[entry] = step[entry[:: -1 if name.endswith("cov") else 1]] = 1e-4
            up, down = (exact(model, y, name, h) - top for h in (step, -step))
            assert up + down < 0, (name, entry)
            assert (up - down) ** 2 / 8 < 1e-8 * -(up + down), (name, entry)  # Newton's gain
    return result


SECOND_ROW = [("transition", 1, 0), ("transition", 1, 1), ("state_intercept", 1)]
STATE, OBS = ["transition", "state_intercept"], ["design", "obs_intercept"]
CASES = {
    "varying errors": ({"obs_cov": WAVE * [[0.5, 0.2], [0.2, 0.4]]}, OBS),
    "varying shocks": ({"state_cov": WAVE * np.eye(2)}, STATE),
    "varying selection": (
        SHARP | {"selection": np.eye(2) + WAVE * np.eye(2, k=1)},
        [*STATE, "state_cov"],
    ),
    "turning selection": ({"selection": [[1], [0]] + WAVE * [[0], [1]], "state_cov": 1}, STATE),
    "some exact periods": ({"obs_cov": (WAVE > 1) * np.eye(2)}, ["obs_intercept"]),
    "an exact series": ({"obs_cov": np.diag([0, 0.5])}, OBS),
    "one common error": ({"obs_cov": np.ones((2, 2))}, OBS),
    "nearly exact series": ({"obs_cov": 1e-13 * np.eye(2)}, OBS),
    "a crawling series": ({"obs_cov": np.diag([1e-6, 0.5])}, OBS),
    "nearly no shocks": ({"state_cov": np.diag([1, 1e-13])}, STATE),
    "no shocks": ({"state_cov": np.zeros((2, 2))}, ["state_intercept"]),
    "a fixed first state": ({"initial": Initial.known([0, 0], np.zeros((2, 2)))}, ["initial_mean"]),
    "an autoregression's mean": (AR | COMPANION, ["transition", "obs_intercept"], SECOND_ROW),
    "a varying companion": (COMPANION | {"state_cov": WAVE * np.diag([1, 0])}, STATE, SECOND_ROW),
    "a trend and a cycle": (MIXED | SHARP, [*STATE, "state_cov"], [("transition", 1, 0)]),
    "a damped slope": (
        {"transition": [[1, 1], [0, 0.5]], "design": [1, 0], "obs_cov": 0.1}
        | {"state_cov": np.diag([0, 1]), "initial": Initial.diffuse()},
        ["transition"],
        [("transition", 0, 0), ("transition", 0, 1)],
    ),
    "a known block": (
        {"initial": Initial.blocks(Initial.diffuse(1), Initial.known(0, 1))},
        ["initial_mean", "obs_intercept"],
        [("initial_mean", 0)],
    ),
    "two known blocks": (
        {"initial": Initial.blocks(Initial.known(0, 100), Initial.known(0, 100))},
        ["initial_cov"],
        [("initial_cov", 0, 1), ("initial_cov", 1, 0)],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_fixed_point_is_a_maximum(case):
    check(*CASES[case])


def test_variances_need_no_identified_start():
    twins = {"transition": np.eye(2), "design": [1, 1], "obs_cov": 1, "initial": Initial.diffuse()}
    with pytest.warns(fk.FastKFWarning, match="never identifies"):
        check(twins | {"selection": [[1], [0]], "state_cov": 1}, ["state_cov", "obs_cov"])


def test_with_varying_errors_one_step_is_weighted_least_squares():
    rng = np.random.default_rng(1)
    model, mean, cov = models.random_model(rng, 2, 1, N, varying=["obs_cov"])
    y = rng.normal(size=N)
    given, weights = dense.condition(model, y, mean, cov), 1 / model.obs_cov.ravel()
    x = np.column_stack([given.smoothed_mean, np.ones(N)])
    moments = x.T * weights @ x + np.pad(np.tensordot(weights, given.smoothed_cov, 1), (0, 1))
    with pytest.warns(fk.FastKFWarning, match="max_iter"):
        new = fk.em(model, y, estimate=OBS, max_iter=1).state_space
    assert_allclose([*new.design[0], *new.obs_intercept], np.linalg.solve(moments, weights * y @ x))


def test_a_constant_state_is_not_mistaken_for_a_saddle_point():
    start = Initial.known([0, 1], np.diag([1, 0]))
    check(
        {"transition": np.diag([0.5, 1]), "state_cov": np.diag([1, 0]), "initial": start},
        ["design"],
    )


@pytest.mark.parametrize("shocks", [np.diag([1e-9, 0]), np.ones((2, 2)) * 1e-12])
def test_a_tiny_variance_beside_a_null_space_is_not_mistaken_for_convergence(shocks):
    trend = fk.StateSpace(transition=[[1, 1], [0, 1]], design=[1, 0], state_cov=shocks, obs_cov=1e4)
    with pytest.warns(fk.FastKFWarning, match="max_iter"):
        assert not fk.em(trend, fk.datasets.nile(), max_iter=30).converged
