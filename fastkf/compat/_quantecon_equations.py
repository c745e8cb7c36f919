"""quantecon's matrix equations. `owner` is the object that a warning is given once for, or None."""

from typing import Any

import numpy as np

from fastkf._arguments import one_of
from fastkf._arrays import Array, finite_copy
from fastkf._errors import NumericalError
from fastkf._kernels.riccati import asymmetry, sum_powers
from fastkf.compat import scipy
from fastkf.compat._peers import warn_once
from fastkf.compat._shared import over_batch
from fastkf.regulator import (
    CONTROL,
    Problem,
    read_matrix,
    read_problem,
    solve_marginal,
    solve_problem,
)

_TOLERANCE = 1e-10  # quantecon's, on the absolute change of X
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
    return solve(None, problem, method, min(tolerance, _TOLERANCE))[0]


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
        a = read_matrix(a, "A", a.shape[1], None, "a square matrix")
        x, late = sum_powers(a, read_matrix(b, "B", len(a), len(a), "like A"), max_it - 1, 1e-15)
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

    return over_batch(add_up, A, B)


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

    def limit(problem: Problem) -> tuple[Array, Array] | None:
        found = solve_marginal(problem)
        if found and not found.unique:
            warn_once(
                owner,
                "A state stays constant and is not discounted, so the solution is not unique. "
                "This is the limit with no terminal cost, whereas quantecon's includes one.",
            )
        elif found and found.defective:
            warn_once(
                owner,
                "A repeated root stays on the unit circle, as for a time trend, so round-off "
                "leaves quantecon only a few digits of the solution.",
            )
        return found[:2] if found else None

    solution = solve_problem(problem, "auto", CONTROL, 5, limit)
    if method == "doubling" and 0 < abs(solution.x).max() < 1e3 * tolerance and problem.q.any():
        _warn_of_early_stop(owner)
    return solution.x, solution.gain


def _warn_of_early_stop(owner: object) -> None:
    warn_once(
        owner,
        "The solution is so small that quantecon, whose tolerance is absolute, stops short of it. "
        "This one is accurate. Use larger units to make the two agree.",
    )
