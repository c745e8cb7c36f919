"""The adapters for scipy and quantecon."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

import fastkf as fk
from fastkf.compat import quantecon as our_quantecon
from fastkf.compat import scipy as our_scipy

from ..regulator.exact import random_problem
from .matching import assert_same, assert_same_signatures, covariance
from .sides import LEVEL, TREND, system


def test_scipys_signatures():
    for name in our_scipy.__all__:
        assert_same_signatures(getattr(our_scipy, name), getattr(scipy.linalg, name))


def test_quantecons_signatures():
    import quantecon

    for name in our_quantecon.__all__:
        assert_same_signatures(getattr(our_quantecon, name), getattr(quantecon, name))


def test_no_adapter_imports_its_peer():
    """scipy is one of our own dependencies."""
    peers = {"pykalman", "filterpy", "simdkalman", "quantecon"}
    script = "; ".join(f"import fastkf.compat.{name}" for name in peers)
    script += f"; import sys; sys.exit(str({peers} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True).stderr.strip()
        == b"set()"
    )


@pytest.mark.parametrize("seed", range(24))
def test_scipys_solvers(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 12), rng.integers(1, 4)
    a, b, q, r, s = random_problem(rng, n, m, radius=0.9)
    e = np.eye(n) + 0.1 * rng.normal(size=(n, n))
    if seed % 2:
        a, b, e, s = (x * np.exp(0.3j * rng.normal(size=x.shape)) for x in (a, b, e, 0.1 * s))
        q = q + 0.01j * (np.tri(n, k=-1) - np.tri(n, k=-1).T)
    options = [{}, {"s": s}, {"e": e}, {"e": e, "s": s, "balanced": False}][seed // 2 % 4]
    for call in (
        lambda module: module.solve_discrete_are(a, b, q, r, **options),
        lambda module: module.solve_discrete_lyapunov(a, q),
        lambda module: module.solve_discrete_lyapunov(1.7 * a, e, method="Direct"),
    ):
        ours, theirs = call(our_scipy), call(scipy.linalg)
        assert_same(ours, theirs)
        assert ours.dtype == theirs.dtype


def test_scipys_numbers_lists_and_batches():
    assert_same(*(x.solve_discrete_are(2, [1], [[1]], 3) for x in (our_scipy, scipy.linalg)))
    a, b, q, r, _ = random_problem(np.random.default_rng(0), 3, 2, radius=0.5)
    factors = np.array([1, 1.5])[:, None, None]
    stack = our_scipy.solve_discrete_are(factors[:, None] * a, b, factors * q, r)
    lyapunov = our_scipy.solve_discrete_lyapunov(factors * a, q)
    for i, j in np.ndindex(2, 2):
        scaled = factors[i] * a
        assert_same(stack[i, j], scipy.linalg.solve_discrete_are(scaled, b, factors[j] * q, r))
        assert_same(lyapunov[i], scipy.linalg.solve_discrete_lyapunov(scaled, q))


@pytest.mark.parametrize(
    ("name", "arguments", "error"),
    [
        ("are", (2, 0, 1, 1), np.linalg.LinAlgError),
        ("are", (np.eye(2), 1, 1, 1), ValueError),
        ("are", (np.eye(2), np.eye(2), np.tri(2), np.eye(2)), ValueError),
        ("are", (np.nan, 1, 1, 1), ValueError),
        ("are", (1, 1, 1, 1, 0), ValueError),
        ("lyapunov", (np.eye(2), np.eye(2)), np.linalg.LinAlgError),
        ("lyapunov", (np.eye(2) / 2, np.eye(2), "other"), ValueError),
    ],
)
def test_scipys_errors(name, arguments, error):
    for module in our_scipy, scipy.linalg:
        with pytest.raises(error):
            getattr(module, f"solve_discrete_{name}")(*arguments)


@pytest.mark.parametrize("seed", range(16))
def test_quantecons_solver_and_regulator(seed):
    import quantecon

    rng = np.random.default_rng(seed)
    n, k, j = rng.integers(1, 6), rng.integers(1, 4), rng.integers(1, 3)
    a, b, states, controls, s = random_problem(rng, n, k)
    options = {"C": rng.normal(size=(n, j)), "N": s.T} if seed % 4 else {}
    options |= {"T": 7, "Rf": covariance(rng, n)} if seed % 2 else {}
    outcomes = []
    for module in our_quantecon, quantecon:
        lq = module.LQ(controls, states, a, b, beta=0.95, **options)
        found = [module.solve_discrete_riccati(a, b, states, controls, s.T, method="qz")]
        found += [lq.compute_sequence(np.ones(n), 5 + seed, random_state=seed), (lq.P, lq.F, lq.d)]
        lq.R = 2 * lq.R
        found += [lq.update_values(), (lq.P, lq.F, lq.d), lq.stationary_values()]
        outcomes.append([*found, (lq.n, lq.k, lq.j, lq.T, lq.N, lq.C)])
    assert_same(*outcomes, 1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_quantecons_filter_and_lyapunov_solver(seed):
    import quantecon

    rng = np.random.default_rng(seed)
    n, k = rng.integers(1, 10), rng.integers(1, 4)
    a, g, cov = random_problem(rng, n, k, radius=0.9)[:3]
    ss = quantecon.LinearStateSpace(a, rng.normal(size=(n, 2)), g.T, rng.normal(size=(k, k + 1)))
    y, turned, outcomes = rng.normal(size=(3, k)), a * np.exp(0.3j), []
    for module in our_quantecon, quantecon:
        kalman = module.Kalman(ss, *[np.ones(n), cov] * (seed % 2))
        found = [(kalman.update(row), kalman.x_hat, kalman.Sigma) for row in y.tolist()]
        found += [kalman.stationary_coefficients(j, kind) for j in (0, 3) for kind in ("ma", "var")]
        found += [kalman.stationary_innovation_covar(), kalman.whitener_lss()]
        found += [kalman.stationary_values("qz"), module.solve_discrete_lyapunov(turned, cov)]
        for method in "doubling", "bartels-stewart":
            found.append(module.solve_discrete_lyapunov(a, cov @ a, method=method))
        outcomes.append(found)
    assert_same(*outcomes)


@pytest.mark.parametrize("seed", range(12))
def test_a_constant_without_noise_is_learnt_in_the_end(seed):
    """So the filter's steady state is that of the other states alone."""
    rng = np.random.default_rng(seed)
    n, k = rng.integers(1, 6), rng.integers(1, 3)
    a, b, q, r, _ = random_problem(rng, n, k, radius=0.9)
    expected = scipy.linalg.block_diag(scipy.linalg.solve_discrete_are(a, b, q, r), 0)
    a = np.block([[a, np.zeros((n, 1))], [rng.normal(size=(1, n)), np.eye(1)]])
    b, q = np.r_[b, rng.normal(size=(1, k))], scipy.linalg.block_diag(q, 0)
    turn = np.linalg.qr(rng.normal(size=a.shape))[0] if seed % 2 else np.eye(n + 1)
    problem = turn.T @ a @ turn, turn.T @ b, turn.T @ q @ turn, r
    for solve in our_quantecon.solve_discrete_riccati, our_scipy.solve_discrete_are:
        assert_same(solve(*problem), turn.T @ expected @ turn)


@pytest.mark.parametrize("control_cost", [1, 0])
def test_a_constant_beside_a_state_that_would_explode_for_free(control_cost):
    """The second state must be held back, at the cost 3 x² of a root of two."""
    a, b = np.diag([0.5, 2, 1]), np.eye(3, 2)
    with pytest.warns(fk.FastKFWarning, match="not unique"):
        x = our_quantecon.solve_discrete_riccati(
            a, b, np.diag([1, 0, 0]), np.diag([control_cost, 1])
        )
    first = np.roots([1, -0.25, -1]).max() if control_cost else 1
    assert_same(x, np.diag([first, 3, 0]))


def test_a_fixed_slope_leaves_the_steady_state_of_a_local_level():
    golden = (1 + 5**0.5) / 2
    found = our_quantecon.Kalman(system(A=TREND, C=LEVEL.T)).stationary_values()
    assert_same(found, (np.diag([golden, 0]), [[1 / golden], [0]]))


def test_a_fixed_trend_is_learnt_too():
    a = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 1]])
    with pytest.warns(fk.FastKFWarning, match="repeated root"):
        x = our_quantecon.solve_discrete_riccati(a, np.eye(3, 1), np.diag([1, 0, 0]), 1)
    assert_same(x, np.diag([(1 + 5**0.5) / 2, 0, 0]))


def test_a_constant_with_more_exact_series_than_shocks():
    """The first state is seen exactly, so only its shock is unknown."""
    a, b = np.array([[0.7, 0], [0.4, 1]]), np.array([[0.3, 1.1], [0.9, -0.6]])
    with pytest.warns(fk.FastKFWarning, match="repeat each other"):
        x = our_quantecon.solve_discrete_riccati(a, b, np.diag([1.3, 0]), 1e-16 * np.eye(2))
    assert_same(x, np.diag([1.3, 0]))


def test_permanent_income():
    """No state has a cost, and only the condition on debt fixes the policy."""
    import quantecon

    arguments = 1, np.zeros((2, 2)), [[1.05, -1], [0, 1]], [[-1], [0]], [[0.25], [0]]
    found = (
        x.LQ(*arguments, beta=1 / 1.05).stationary_values() for x in (our_quantecon, quantecon)
    )
    assert_same(*found, 1e-8)


@pytest.mark.parametrize("target", [3, 1e-5, 1e7])
def test_an_undiscounted_target(target):
    """The cost of x' = x + u around a target is that of the miss, with the golden ratio."""
    golden, miss = (1 + 5**0.5) / 2, np.array([[1, -target]])
    with pytest.warns(fk.FastKFWarning, match="not unique"):
        P, F, _ = our_quantecon.LQ(1, miss.T @ miss, np.eye(2), [[1], [0]]).stationary_values()
    sizes = abs(miss)
    assert_same(
        (P / sizes / sizes.T, F / sizes), (golden * np.sign(miss.T @ miss), np.sign(miss) / golden)
    )


def test_tiny_costs():
    """quantecon's is 20 times this."""
    with pytest.warns(fk.FastKFWarning, match="stops short"):
        x = our_quantecon.solve_discrete_riccati(0.99, 1, 1e-15, 1e-12)
    assert_same(x.item(), np.roots([1, 1e-12 * (1 - 0.99**2) - 1e-15, -1e-27]).max())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.solve_discrete_riccati(2, 0, 1, 1), "not stabilisable"),
        (lambda x: x.solve_discrete_riccati(1, 0, 1, 1), "not stabilisable"),
        (lambda x: x.solve_discrete_riccati(1, 1, 1, 1, method="other"), "method"),
        (lambda x: x.solve_discrete_riccati(1, 0, 1e-12, 1), "not stabilisable"),
        (lambda x: x.solve_discrete_lyapunov(1, 1), "has not settled"),
        (lambda x: x.solve_discrete_lyapunov(np.eye(2), 1), "B has shape"),
        (lambda x: x.LQ(1, 1, 1, 1, beta=[0.9, 0.8]).stationary_values(), "one number"),
        (lambda x: x.LQ(1, 1, 1, 1, C=1), "beta must be below 1"),
        (lambda x: x.LQ(1, 1, 1, 1).update_values(), "no P to start"),
        (lambda x: x.LQ(1, 1, 1, 1).compute_sequence([1, 2]), "x0 has shape"),
    ],
)
def test_quantecons_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(our_quantecon)
