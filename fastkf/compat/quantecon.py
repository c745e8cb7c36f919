"""quantecon's LQ and solve_discrete_riccati, on fastkf's solver."""

import math
from typing import Any

import numpy as np

from fastkf._arguments import one_of
from fastkf._arrays import Array, as_count, finite_copy
from fastkf._errors import InputError, NumericalError
from fastkf._kernels.riccati import Riccati
from fastkf.compat._shared import legacy_generator
from fastkf.regulator import (
    CONTROL,
    Policy,
    Problem,
    read_matrix,
    read_problem,
    recurse,
    solve_problem,
)

__all__ = ["LQ", "solve_discrete_riccati"]

_METHODS = ("doubling", "qz")
_ROUNDS, _STEPS = 200, 500  # of value iteration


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
    """The X of X = A'X A − (N + B'X A)'(B'X B + R)⁻¹(N + B'X A) + Q.

    Either `method` gives the same solution, to round-off, whatever `tolerance` and `max_iter` are.
    """
    one_of("method", method, _METHODS)
    return _solve(_read(("A", "B", "Q", "R", "N.T"), A, B, Q, R, N))[0]


class LQ:
    """Minimise E Σ beta^t (x'R x + u'Q u + 2 u'N x), where x[t+1] = A x + B u + C w[t+1].

    Q is the cost of the controls, and R of the states. With a horizon T, Rf is the terminal cost.

    Examples
    --------
    >>> LQ(Q=1, R=1, A=1, B=1).stationary_values()[1].round(6)
    array([[0.618034]])
    """

    def __init__(
        self,
        Q: Any,
        R: Any,
        A: Any,
        B: Any,
        C: Any = None,
        N: Any = None,
        beta: float = 1,
        T: int | None = None,
        Rf: Any = None,
    ) -> None:
        self.A, self.B, self.Q, self.R = map(_matrix, (A, B, Q, R), "ABQR")
        self.k, self.n, self.beta = len(self.Q), len(self.R), beta
        self.C = np.zeros((self.n, 1)) if C is None else _matrix(C, "C")
        self.N = np.zeros((self.k, self.n)) if N is None else _matrix(N, "N")
        self.j, self.T = self.C.shape[1], T or None
        self.P: Any = None
        self.d: Any = None
        self.F: Any = None
        if T:
            self.Rf = np.zeros((self.n, self.n)) if Rf is None else _matrix(Rf, "Rf")
            self.P, self.d = self.Rf, 0
        elif self.C.any() and beta >= 1:
            raise InputError("beta must be below 1 when there are shocks and no horizon T.")

    def __repr__(self) -> str:
        sizes = f"{self.n} states, {self.k} controls, {self.j} shocks"
        return f"<LQ: {sizes}, beta {self.beta}, horizon {self.T or 'infinite'}>"

    def update_values(self) -> None:
        """Take P and d one period back, and set that period's F."""
        self._work_back(1)

    def stationary_values(self, method: str = "doubling") -> tuple[Array, Array, float]:
        """Set and return P, F and d. The control is −F x, and the cost x'P x + d."""
        one_of("method", method, _METHODS)
        self.P, self.F = _solve(self._problem())
        shocks = np.vdot(self.C, self.P @ self.C)
        self.d = 0 if self.beta == 1 else self.beta * shocks / (1 - self.beta)
        return self.P, self.F, self.d

    def compute_sequence(
        self,
        x0: Any,
        ts_length: int | None = None,
        method: str = "doubling",
        random_state: Any = None,
    ) -> tuple[Array, Array, Array]:
        """Paths of x (n, T + 1), u (k, T) and w (j, T + 1); quantecon's own for the same seed."""
        if self.T:
            periods = as_count(min(ts_length or self.T, self.T), "ts_length")
            self.P, self.d = self.Rf, 0
            gain = self._work_back(periods)
        else:
            periods = as_count(ts_length or 100, "ts_length")
            gain = self.stationary_values(method)[1] if self.P is None else self.F
        start = read_matrix(np.ravel(x0), "x0", self.n, 1, "a state").T
        shocks = legacy_generator(random_state).standard_normal((self.j, periods + 1))
        policy = Policy(gain, self.P, self.A - self.B @ gain, self.C, self.beta)
        states, controls, _ = policy._follow(start, shocks.T[None, 1:].copy())
        return states[0].T.copy(), controls[0].T.copy(), shocks

    def _problem(self) -> Problem:
        if not self.beta >= 0:
            raise InputError(f"beta must not be negative; got {self.beta!r}.")
        root = math.sqrt(self.beta)
        return _read(
            ("A", "B", "R", "Q", "N.T"), root * self.A, root * self.B, self.R, self.Q, self.N
        )

    def _work_back(self, periods: int) -> Array:
        if self.P is None:
            raise InputError("There is no P to start from. Set it, or give the horizon T.")
        values, gains = recurse(self._problem(), periods, _symmetric(self.P, "P"))
        for cost in np.einsum("tij,ij->t", values[:0:-1], self.C @ self.C.T).tolist():
            self.d = self.beta * (self.d + cost)
        self.P, self.F = values[0].copy(), gains[0].copy()
        return gains


def _matrix(value: Any, name: str) -> Array:
    return np.atleast_2d(finite_copy(value, name, advice=""))


def _symmetric(value: Any, name: str) -> Array:
    """The same quadratic form."""
    matrix = _matrix(value, name)
    return 0.5 * (matrix + matrix.T) if matrix.shape == matrix.T.shape else matrix


def _read(names: tuple[str, ...], a: Any, b: Any, q: Any, r: Any, cross: Any) -> Problem:
    s = None if cross is None else np.atleast_2d(cross).T.copy()
    if s is not None and s.size == 1:  # a number stands for every entry
        s = np.full(np.atleast_2d(b).shape, s.item())
    return read_problem(names, a, b, _symmetric(q, names[2]), _symmetric(r, names[3]), s)


def _solve(problem: Problem) -> tuple[Array, Array]:
    try:
        solution = solve_problem(problem, "auto", CONTROL, depth=5)
    except NumericalError:
        if limit := _iterate_values(problem):
            return limit
        raise
    return solution.x, solution.gain


def _iterate_values(problem: Problem) -> tuple[Array, Array] | None:
    """With beta = 1, a constant state is a root of one. The cost may still have a limit."""
    n, m = problem.b.shape
    solver = Riccati(*problem)
    values, gains = np.zeros((_STEPS + 1, n, n)), np.empty((_STEPS, m, n))
    for _ in range(_ROUNDS):
        if solver.recursion(values, gains)[0] or not np.isfinite(values).all():
            return None
        sizes = np.sqrt(abs(values[0].diagonal()) + abs(problem.q.diagonal()))
        if (abs(values[0] - values[-1]) <= 1e-11 * sizes * sizes[:, None]).all():
            radius = abs(np.linalg.eigvals(problem.a - problem.b @ gains[0])).max()
            return (values[0].copy(), gains[0].copy()) if radius < 1 + 1e-7 else None
        values[-1] = values[0]
    return None
