"""scipy.linalg's discrete Riccati and Lyapunov solvers, on fastkf's. Other names are scipy's."""

from typing import Any

import numpy as np

from fastkf import regulator
from fastkf._arguments import one_of
from fastkf._errors import InputError, NumericalError
from fastkf._kernels.riccati import plain_problem, sum_powers
from fastkf.compat._peers import borrowed_names
from fastkf.compat._shared import over_batch
from fastkf.regulator import (
    CONTROL,
    Problem,
    read_matrix,
    read_problem,
    solve_marginal,
    solve_problem,
)

__all__ = ["solve_discrete_are", "solve_discrete_lyapunov"]
__getattr__ = borrowed_names(__name__, "scipy.linalg")


def solve_discrete_are(
    a: Any, b: Any, q: Any, r: Any, e: Any = None, s: Any = None, balanced: bool = True
) -> Any:
    """The stabilising X of A'X A − E'X E − (A'X B + S)(R + B'X B)⁻¹(B'X A + S') + Q = 0.

    Matrices may be complex, and may have leading batch axes. They are always balanced. If a root
    on the unit circle costs nothing, and a control can move it, X is the limit of such solutions.

    Examples
    --------
    >>> solve_discrete_are(1, 1, 1, 1).round(6)
    array([[1.618034]])
    """
    if e is None and plain_problem(a, b, q, r, s, 1e-13):
        return _riccati(a, b, q, r, e, s)
    return over_batch(_riccati, a, b, q, r, e, s)


def solve_discrete_lyapunov(a: Any, q: Any, method: str | None = None) -> Any:
    """The X of A X A' − X + Q = 0. Either `method` gives the same, refined solution."""
    if method is not None:
        one_of("method", method.lower(), ("direct", "bilinear"))
    if np.shape(a) == np.shape(q) == (0, 0):
        return np.empty((0, 0))
    bilinear = method.lower() == "bilinear" if method else np.shape(a)[-1:] >= (10,)
    x = over_batch(_lyapunov if bilinear else regulator.solve_discrete_lyapunov, a, q)
    return x[0] if x.shape == (1, 1) and np.ndim(q) == 1 else x


def _lyapunov(a: Any, q: Any) -> Any:
    """scipy's bilinear method gets past a root of one that Q does not excite."""
    try:
        return regulator.solve_discrete_lyapunov(a, q)
    except NumericalError:
        x = sum_powers(np.array(a, float, order="C"), np.array(q, float, order="C"), 50, 1e-15)[0]
        if x is None or not np.isfinite(x).all():
            raise
        return x


def _marginal(problem: Problem) -> tuple[Any, Any] | None:
    found = solve_marginal(problem)
    return found[:2] if found and found.unique else None


def _riccati(a: Any, b: Any, q: Any, r: Any, e: Any, s: Any) -> Any:
    problem = read_problem(("a", "b", "q", "r", "s"), a, b, q, r, s)
    if e is None:
        return solve_problem(problem, "auto", CONTROL, 5, _marginal).x
    e = read_matrix(e, "e", len(problem.a), len(problem.a), "like a")
    if not np.linalg.cond(e) < 1 / np.finfo(float).eps:
        raise InputError("e is numerically singular.")
    # E'X E solves the plain equation in E⁻¹A and E⁻¹B.
    problem = problem._replace(a=np.linalg.solve(e, problem.a), b=np.linalg.solve(e, problem.b))
    plain = solve_problem(problem, "auto", CONTROL, 5, _marginal).x
    x = np.linalg.solve(e.T, np.linalg.solve(e.T, plain).T)
    return 0.5 * (x + x.T)
