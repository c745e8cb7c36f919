"""The Riccati solver beside scipy and SLICOT, through the public call."""

import numpy as np
import pytest
import scipy.linalg

import fastkf as fk

SIZES = [(1, 1), (2, 1), (4, 2), (8, 2), (14, 4), (26, 6), (50, 12), (100, 25)]


def problem(n, m):
    """Dense and unstable, with a spectral radius of 1.05."""
    rng = np.random.default_rng(n)
    a, b = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    c, d = rng.normal(size=(n, 2 * n)), rng.normal(size=(m, 2 * m))
    return 1.05 * a / abs(np.linalg.eigvals(a)).max(), b, c @ c.T / n, d @ d.T / m


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * abs(theirs).max())


@pytest.mark.parametrize("peer", ["scipy", "SLICOT"])
@pytest.mark.parametrize("method", ["auto", "schur"])
@pytest.mark.parametrize(("n", "m"), SIZES)
def test_riccati(race, n, m, method, peer):
    matrices = problem(n, m)
    if peer == "scipy":
        target = 15 if n <= 14 else 5
        calls = {
            "scipy": lambda: scipy.linalg.solve_discrete_are(*matrices),
            "scipy, unbalanced": lambda: scipy.linalg.solve_discrete_are(*matrices, balanced=False),
        }
    else:
        slycot, target = pytest.importorskip("slycot"), 2
        by_columns = [np.asfortranarray(matrix) for matrix in matrices]
        calls = {"SLICOT": lambda: slycot.sb02od(n, m, *by_columns, "D")[0]}

    def ours():
        return fk.solve_dare(*matrices, method=method).x

    for call in calls.values():
        assert_same(ours(), call())
    race(
        f"Riccati, {method}, {n} state{'s' * (n > 1)}, beside {peer}",
        ours,
        calls,
        target=target if method == "auto" else None,
    )


@pytest.mark.parametrize("n", [2, 14, 100])
def test_lyapunov(race, n):
    a, _, q, _ = problem(n, 1)
    a = 0.9 * a
    calls = {"scipy": lambda: scipy.linalg.solve_discrete_lyapunov(a, q)}
    assert_same(fk.solve_discrete_lyapunov(a, q), calls["scipy"]())
    race(f"Lyapunov, {n} states", lambda: fk.solve_discrete_lyapunov(a, q), calls)


@pytest.mark.parametrize(("controlled", "exogenous"), [(2, 12), (10, 40)])
def test_regulator(race, controlled, exogenous):
    quantecon = pytest.importorskip("quantecon")
    a, b, q, r = problem(controlled + exogenous, 2)
    a[controlled:, :controlled], b[controlled:] = 0, 0
    a[controlled:, controlled:] = 0.9 * problem(exogenous, 1)[0]

    def ours():
        given = {"transition": a, "control": b, "state_cost": q, "control_cost": r}
        return fk.Regulator(**given, discount=0.95).solve().value

    def peer(method):
        return lambda: quantecon.LQ(r, q, a, b, beta=0.95).stationary_values(method)[0]

    calls = {f"quantecon, {method}": peer(method) for method in ("doubling", "qz")}
    for call in calls.values():
        assert_same(ours(), call())
    race(f"Regulator, {controlled} controlled and {exogenous} exogenous states", ours, calls)
