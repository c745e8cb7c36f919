import pickle

import numpy as np
import pytest
import scipy.linalg

import fastkf as fk
from tests.regulator.exact import assert_close, random_problem

pytestmark = pytest.mark.kernel
NAMES = ("transition", "control", "state_cost", "control_cost", "cross_cost", "shocks")
DISCOUNT = 0.9


def matrices(n=5, m=2, exogenous=()):
    rng = np.random.default_rng(n)
    a, b, q, r, s = random_problem(rng, n, m, 1.0)
    if outside := list(exogenous):
        a[outside], b[outside] = 0, 0
        a[np.ix_(outside, outside)] = random_problem(rng, len(outside), 1, 1.03)[0]
    return a, b, q, r, s, rng.normal(size=(n, 2))


def regulator(given, discount=DISCOUNT):
    return fk.Regulator(**dict(zip(NAMES, given, strict=False)), discount=discount)


def cost_of(paths, given, terminal=0.0):
    _, _, q, r, s, _ = given
    x, u, last = paths.states[..., :-1, :], paths.controls, paths.states[..., -1, :]
    each = (x @ q * x).sum(-1) + (u @ r * u).sum(-1) + 2 * (x @ s * u).sum(-1)
    weights = DISCOUNT ** np.arange(each.shape[-1] + 1)
    return each @ weights[:-1] + weights[-1] * (np.dot(last, terminal) * last).sum(-1)


@pytest.mark.parametrize(
    ("n", "m", "exogenous"),
    [
        (5, 2, ()),
        (5, 2, (0, 3)),
        (2, 5, (0,)),
        (3, 1, (0, 1, 2)),
        (21, 3, tuple(range(1, 21, 2))),
        (14, 9, tuple(range(12))),
    ],
)
def test_split_problem_equals_the_whole(n, m, exogenous):
    a, b, q, r, s, _ = given = matrices(n, m, exogenous)
    problem = regulator(given)
    policy, root = problem.solve(), DISCOUNT**0.5
    value = scipy.linalg.solve_discrete_are(root * a, root * b, q, r, s=s)
    gain = np.linalg.solve(r + DISCOUNT * b.T @ value @ b, DISCOUNT * b.T @ value @ a + s.T)
    assert problem.exogenous == exogenous
    assert_close(policy.value, value)
    assert_close(policy.gain, gain)
    assert_close(policy.closed_loop, a - b @ gain)


def test_a_state_reached_through_others_is_not_exogenous():
    a = np.diag([1.0, 1, 0], k=1) + 0.5 * np.eye(4)
    assert regulator((a, [0, 0, 1, 0], np.eye(4), 1)).exogenous == (3,)


def test_permanent_income():
    """With discount × (1 + interest) = 1, consumption is income plus the interest on wealth."""
    gross, income, bliss = 1.05, 3.0, 10.0
    given = [[gross, income - bliss], [0, 1]], [-1, 0], np.zeros((2, 2)), 1
    policy = regulator(given, 1 / gross).solve()
    assert_close(bliss - policy.gain @ [20, 1], income + 0.05 * 20)


def test_finite_horizon_equals_one_large_minimisation():
    a, b, q, r, s, _ = given = matrices()
    (n, m), horizon, terminal, start = b.shape, 6, np.diag([1.0, 0, 2, 0, 3]), np.arange(5.0)
    state, total = np.eye(n, n + horizon * m), 0  # in terms of the start and all the controls
    for t in range(horizon):
        both = np.vstack([state, np.eye(m, state.shape[1], n + t * m)])
        total = total + DISCOUNT**t * both.T @ np.block([[q, s], [s.T, r]]) @ both
        state = np.hstack([a, b]) @ both
    total = total + DISCOUNT**horizon * state.T @ terminal @ state
    plan = -np.linalg.solve(total[n:, n:], total[n:, :n])
    policy = regulator(given[:5]).solve(horizon, terminal_cost=terminal)
    assert_close(policy.value[0], total[:n, :n] + total[:n, n:] @ plan)
    assert_close(policy.simulate(start=start).controls.ravel(), plan @ start)
    assert_close(policy.simulate(1, start=start).controls.ravel(), plan[:m] @ start)


def test_a_long_horizon_approaches_the_endless_one():
    problem = regulator(matrices(exogenous=(1,)))
    long, endless = problem.solve(800), problem.solve()
    assert_close(long.gain[0], endless.gain)
    assert long.constant[0] == pytest.approx(endless.constant, rel=1e-11)
    assert (long.horizon, endless.horizon) == (800, None)


def test_constant_is_the_sum_of_the_costs_of_each_shock():
    given = matrices()
    policy = regulator(given).solve()
    later = DISCOUNT / (1 - DISCOUNT)
    assert_close(policy.constant, later * cost_of(policy.impulse_response(400), given).sum())
    assert regulator(given, 1).solve().constant == np.inf
    assert regulator(given[:5], 1).solve().constant == 0


def test_simulated_cost_has_the_promised_mean():
    a, b, *_, c = given = matrices()
    start, terminal = np.ones(5), np.eye(5)
    policy = regulator(given).solve(8, terminal_cost=terminal)
    paths = policy.simulate(start=start, draws=20_000, rng=0)
    moved = paths.states[:, :-1] @ a.T + paths.controls @ b.T + paths.shocks @ c.T
    assert_close(paths.states[:, 1:], moved)
    costs = cost_of(paths, given, terminal)
    promised = start @ policy.value[0] @ start + policy.constant[0]
    assert abs(costs.mean() - promised) < 4 * costs.std() / len(costs) ** 0.5
    again = pickle.loads(pickle.dumps(policy)).simulate(start=start, rng=0)
    assert_close(again.states, paths.states[0], 1e-14)


def test_impulse_responses_are_powers_of_the_closed_loop():
    given = matrices()
    policy = regulator(given).solve()
    power = np.linalg.matrix_power(policy.closed_loop, 3)
    assert_close(policy.impulse_response(4).states[:, 3], (power @ given[5]).T)
    responses = policy.impulse_response(4, impulses=np.eye(5))
    assert_close(responses.controls[:, 3], -(policy.gain @ power).T)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ((np.diag([0.5, 1.1]), [1, 0], np.eye(2), 1), {}, r"exogenous states have the root 1\.1,"),
        ((np.diag([0.5, 0.9**-0.5]), [1, 0], np.eye(2), 1), {}, "exogenous states have the root"),
        ((2 * np.eye(2), [1, 1], np.eye(2), 1), {}, "transition has the root 2,"),
        ((0.5, 1, -1, -1), {}, "no single minimum"),
        ((0.5, 0, 1, 0), {}, "no single minimum"),
        ((0.5, 1, -1, -1), {"horizon": 3}, "no single minimum"),
        ((0.5, 1, 1, 0), {"horizon": 3}, "control of period 2 is not determined"),
        ((1e3, 0, 1, 1), {"horizon": 500}, "overflows"),
    ],
)
def test_no_best_policy(given, options, message):
    with pytest.raises(fk.NumericalError, match=message):
        regulator(given).solve(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: regulator((1, 1, 1, 1), 0), "discount must be positive"),
        (lambda: regulator((1, 1, 1, 1, None, np.ones((2, 2)))), "shocks has shape"),
        (lambda: regulator((1, 1, np.eye(2), 1)), "state_cost has shape"),
        (lambda: regulator((1, 1, 1, 1)).solve(terminal_cost=1), "needs a horizon"),
        (lambda: regulator((1, 1, 1, 1)).solve(2.5), "horizon must be"),
        (lambda: regulator((1, 1, 1, 1)).solve().simulate(), "periods must be"),
        (lambda: regulator((1, 1, 1, 1)).solve(2).simulate(3), "the horizon is 2"),
        (lambda: regulator((1, 1, 1, 1)).solve(2).simulate(start=[1, 2]), "start has shape"),
        (lambda: regulator((1, 1, 1, 1)).solve(2).impulse_response(), "has no shocks"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fk.InputError, match=message):
        call()
