"""quantecon's matrix equations. `owner` is the object that a warning is given once for, or None."""

from contextlib import suppress
from typing import Any

import numpy as np

from fastkf._arguments import one_of
from fastkf._arrays import Array, finite_copy
from fastkf._errors import BadValueError, NumericalError
from fastkf._kernels.riccati import asymmetry, sum_powers
from fastkf.compat import scipy
from fastkf.compat._peers import warn_once
from fastkf.compat._shared import like, over_batch
from fastkf.regulator import (
    CONTROL,
    Problem,
    read_matrix,
    read_problem,
    solve_marginal,
    solve_problem,
)

_TOLERANCE = 1e-10  # quantecon's, on the absolute change of X
_SHIFTS = np.reshape([0.01, 0.1, 0.25, 0.5, 1, 2, 10, 100, 1e6], (-1, 1, 1))  # that it tries
_VISIBLE = 1e-7  # a relative difference from quantecon's number that is more than round-off


def solve_discrete_riccati(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    N: Any = None,
    tolerance: float = 1e-10,
    max_iter: int = 500,
    method: str = "doubling",
) -> Array:
    """Solve X = A'X A − (N + B'X A)'(B'X B + R)⁻¹(N + B'X A) + Q.

    Parameters
    ----------
    A, B : array_like, (n, n) and (n, m)
    Q, R, N : array_like, (n, n), (m, m) and (m, n)
    tolerance, max_iter, method
        They do not change the solution, which is found to round-off.

    Returns
    -------
    ndarray, (n, n)
        The stabilising solution or, if a root stays on the unit circle, the limit of the cost
        over a growing horizon.
    """
    problem = read(None, ("A", "B", "Q", "R", "N.T"), A, B, Q, R, N)
    x = solve(None, problem, method, min(tolerance, _TOLERANCE))[0]
    return like(x, A, B, Q, R, N) if method == "doubling" else x


def solve_discrete_lyapunov(A: Any, B: Any, max_it: int = 50, method: str = "doubling") -> Any:
    """Solve A X A' − X + B = 0.

    Parameters
    ----------
    A, B : array_like, (n, n)
        They may be complex.
    max_it : int
        The limit on doublings.
    method : {"doubling", "bartels-stewart"}
        Doubling sums A^j B A'^j, and so allows a constant state that B does not excite. The other
        allows an unstable A.

    Returns
    -------
    ndarray, (n, n)

    Examples
    --------
    >>> solve_discrete_lyapunov([[1, 0], [1, 0.5]], [[0, 0], [0, 3]]).round(6)
    array([[0., 0.],
           [0., 4.]])
    """
    if method != "doubling":
        one_of("method", method, ("doubling", "bartels-stewart"))
        return scipy.solve_discrete_lyapunov(A, B)

    def add_up(a: Any, b: Any) -> Array:
        try:
            a = read_matrix(a, "A", a.shape[1], None, "a square matrix")
            b = read_matrix(b, "B", len(a), len(a), "like A")
        except BadValueError:  # as from a search that has strayed
            return np.full(a.shape, np.nan)
        x, late = sum_powers(a, b, int(min(max_it, 1e9)) - 1, 1e-15)
        if x is None:
            raise NumericalError(
                f"The sum has not settled in max_it={max_it} doublings. B may excite a root of A "
                "on the unit circle."
            )
        if not np.isfinite(x).all():
            warn_once(None, "The sum overflows, as it does if B excites an unstable root of A.")
        elif late > _VISIBLE:
            _warn_of_early_stop(None)
        return x

    return like(over_batch(add_up, A, B), A, B)


def symmetric(owner: object, value: Any, name: str) -> Array:
    """The same quadratic form."""
    matrix = finite_copy(value, name, "")
    if matrix.ndim < 2:
        matrix = matrix.reshape(1, -1)
    if matrix.shape != matrix.T.shape or matrix.ndim > 2 or not asymmetry(matrix, 1e-9):
        return matrix
    tolerance = 1e-5 if getattr(value, "dtype", None) == np.float32 else _VISIBLE
    if abs(matrix - matrix.T).max() > tolerance * abs(matrix).max():
        warn_once(
            owner,
            f"{name} is not symmetric, so the symmetric matrix of the same cost is used. quantecon "
            "takes it as it is, and its rule is then not optimal.",
        )
    return 0.5 * (matrix + matrix.T)


def read(
    owner: object, names: tuple[str, ...], a: Any, b: Any, q: Any, r: Any, cross: Any
) -> Problem:
    s = None if cross is None else np.array(cross, ndmin=2).T.copy()
    if s is not None and s.size == 1 < np.size(b):  # a number stands for every entry
        s = np.full(np.atleast_2d(b).shape, s.item())
    q, r = symmetric(owner, q, names[2]), symmetric(owner, r, names[3])
    if np.ndim(b) == 1 == len(q):
        b = np.atleast_2d(b)
    return read_problem(names, a, b, q, r, s)


def solve(
    owner: object, problem: Problem, method: str, tolerance: float = _TOLERANCE
) -> tuple[Array, Array]:
    """X and the gain."""
    if method != "doubling":
        one_of("method", method, ("doubling", "qz"))

    doubts = []

    def limit(problem: Problem) -> tuple[Array, Array] | None:
        found = solve_marginal(problem)
        if found and not found.unique:
            doubts.append(
                "A state stays constant and is not discounted, so the solution is not unique. "
                "This is the limit with no terminal cost, whereas quantecon's includes one."
            )
        elif found and found.defective:
            doubts.append(
                "A repeated root stays on the unit circle, as for a time trend, so round-off "
                "leaves quantecon only a few digits of the solution."
            )
        return found[:2] if found else None

    solution = solve_problem(problem, "auto", CONTROL, 5, limit)
    x, size = solution.x, abs(solution.x).max()
    small = method == "doubling" and 0 < size < 1e4 * tolerance and problem.q.any()
    if doubts:
        warn_once(owner, doubts[0])
    elif _repeats_controls(problem, x):
        warn_once(
            owner,
            "Some controls repeat each other at almost no cost, or some observations with almost "
            "no noise. Their shares in the gain are then ill determined, and round-off may spoil "
            "quantecon's solution. Drop one of them.",
        )
    elif small and abs(_as_quantecon(problem, tolerance) - x).max() > _VISIBLE * size:
        _warn_of_early_stop(owner)
    return x, solution.gain


def _repeats_controls(problem: Problem, x: Array) -> bool:
    """Whether R + B'X B is all but singular, in any units."""
    if len(problem.r) == 1:
        return False
    weight = problem.r + problem.b.T @ x @ problem.b
    units = np.sqrt(abs(weight.diagonal()) if weight.diagonal().all() else np.ones(len(weight)))
    sizes = abs(np.linalg.eigvalsh(weight / np.outer(units, units)))
    return bool(sizes.min() < 1e-10 * sizes.max())


@np.errstate(all="ignore")
def _as_quantecon(problem: Problem, tolerance: float) -> Array:
    """Where quantecon's doubling stops, from its best conditioned shift; NaN if it fails."""
    a, b, q, r, s = problem
    identity, cond, solve = np.eye(len(a)), np.linalg.cond, np.linalg.solve
    cross = np.zeros(b.T.shape) if s is None else s.T
    shifts = _SHIFTS[cond(r + _SHIFTS * (b.T @ b), 1) < 1 / np.finfo(float).eps]
    weights, pulls = r + shifts * (b.T @ b), cross + shifts * (b.T @ a)
    with suppress(ValueError):
        spreads = b @ solve(weights, b.T[None])
        moves = (identity - shifts * spreads) @ a - b @ solve(weights, cross[None])
        costs = shifts * (a.T @ moves) - (cross.T @ solve(weights, pulls) - q + shifts * identity)
        faults = cond(weights, np.inf) * np.maximum(shifts.ravel(), 1)
        best = np.maximum(faults, cond(identity + spreads @ costs)).argmin()
        a, g, h = moves[best], spreads[best], costs[best]
        for _ in range(64):
            left, right = identity + g @ h, identity + h @ g
            step = a.T @ solve(right, h @ a)
            a, g, h = a @ solve(left, a), g + a @ g @ solve(right, a.T), h + step
            if abs(step).max() <= tolerance:
                return np.asarray(h + shifts[best] * identity)
    return np.full_like(q, np.nan)


def _warn_of_early_stop(owner: object) -> None:
    warn_once(
        owner,
        "The solution is so small that quantecon, whose accuracy is absolute, stops short of it. "
        "This one is accurate. Use larger units to make the two agree.",
    )
