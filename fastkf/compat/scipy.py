"""scipy.linalg's discrete Riccati and Lyapunov solvers, on fastkf's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastkf import regulator
from fastkf._arguments import one_of
from fastkf._errors import InputError
from fastkf._kernels.riccati import plain_problem
from fastkf.regulator import CONTROL, read_matrix, read_problem, solve_problem

__all__ = ["solve_discrete_are", "solve_discrete_lyapunov"]


def solve_discrete_are(
    a: Any, b: Any, q: Any, r: Any, e: Any = None, s: Any = None, balanced: bool = True
) -> Any:
    """The stabilising X of A'X A − E'X E − (A'X B + S)(R + B'X B)⁻¹(B'X A + S') + Q = 0.

    Matrices may be complex, and may have leading batch axes. They are always balanced.

    Examples
    --------
    >>> solve_discrete_are(1, 1, 1, 1).round(6)
    array([[1.618034]])
    """
    if e is None and plain_problem(a, b, q, r, s, 1e-13):
        return _riccati(a, b, q, r, e, s)
    return _over_batch(_riccati, a, b, q, r, e, s)


def solve_discrete_lyapunov(a: Any, q: Any, method: str | None = None) -> Any:
    """The X of A X A' − X + Q = 0. Either `method` gives the same, refined solution."""
    if method is not None:
        one_of("method", method.lower(), ("direct", "bilinear"))
    if np.shape(a) == np.shape(q) == (0, 0):
        return np.empty((0, 0))
    x = _over_batch(regulator.solve_discrete_lyapunov, a, q)
    return x[0] if x.shape == (1, 1) and np.ndim(q) == 1 else x


def _riccati(a: Any, b: Any, q: Any, r: Any, e: Any, s: Any) -> Any:
    problem = read_problem(("a", "b", "q", "r", "s"), a, b, q, r, s)
    if e is None:
        return solve_problem(problem, "auto", CONTROL, depth=5).x
    e = read_matrix(e, "e", len(problem.a), len(problem.a), "like a")
    if not np.linalg.cond(e) < 1 / np.finfo(float).eps:
        raise InputError("e is numerically singular.")
    # E'X E solves the plain equation in E⁻¹A and E⁻¹B.
    problem = problem._replace(a=np.linalg.solve(e, problem.a), b=np.linalg.solve(e, problem.b))
    plain = solve_problem(problem, "auto", CONTROL, depth=5).x
    x = np.linalg.solve(e.T, np.linalg.solve(e.T, plain).T)
    return 0.5 * (x + x.T)


def _over_batch(solve: Callable[..., Any], *given: Any) -> Any:
    stacks = [None if value is None else np.atleast_2d(value) for value in given]
    present = [stack for stack in stacks if stack is not None]
    if any(stack.dtype.kind == "c" for stack in present):
        # U + i V acts as the real [[U, −V], [V, U]], whose transpose is the conjugate's.
        blocks = [
            x if x is None else np.block([[x.real, -x.imag], [x.imag, x.real]]) for x in stacks
        ]
        whole = _over_batch(solve, *blocks)
        n = whole.shape[-1] // 2
        return whole[..., :n, :n] + 1j * whole[..., n:, :n]
    if all(stack.ndim == 2 for stack in present):
        return solve(*stacks)
    shape = np.broadcast_shapes(*(stack.shape[:-2] for stack in present))
    stacks = [x if x is None else np.broadcast_to(x, shape + x.shape[-2:]) for x in stacks]
    result = np.empty(shape + present[0].shape[-2:])
    for index in np.ndindex(shape):
        try:
            result[index] = solve(*(x if x is None else x[index] for x in stacks))
        except ValueError as error:
            error.add_note(f"This is problem {list(index)} of the batch.")
            raise
    return result
