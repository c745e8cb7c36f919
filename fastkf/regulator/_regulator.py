"""Discounted linear-quadratic control."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arguments import real_number
from fastkf._arrays import as_count, read_only
from fastkf._errors import InputError
from fastkf._kernels.riccati import Blocks
from fastkf.regulator._horizons import solve_endless, work_backward
from fastkf.regulator._inputs import Problem, read_matrix, read_problem
from fastkf.regulator._policy import Policy

_NAMES = ("transition", "control", "state_cost", "control_cost", "cross_cost")


class Regulator:
    """Choose controls u, with n states x, m controls and independent shocks e ~ N(0, I)::

        minimise  E Σ discount^t (x'Q x + u'R u + 2 x'S u)
        where     x[t+1] = A x[t] + B u[t] + C e[t+1]

    A and R may be singular, and Q indefinite. For linear terms, add a state that stays at one.

    Parameters
    ----------
    transition, control : array_like
        A, (n, n), and B, (n, m).
    state_cost, control_cost : array_like
        Q, (n, n), and R, (m, m). To maximise, change the signs of all the costs.
    cross_cost : array_like, optional
        S, (n, m).
    shocks : array_like, optional
        C, (n, shocks).
    discount : float
        Positive.

    Examples
    --------
    >>> problem = Regulator(transition=1, control=1, state_cost=1, control_cost=1)
    >>> problem.solve().gain.round(6)
    array([[0.618034]])
    """

    __slots__ = ("_discount", "_problem", "_shocks")

    def __init__(
        self,
        *,
        transition: ArrayLike,
        control: ArrayLike,
        state_cost: ArrayLike,
        control_cost: ArrayLike,
        cross_cost: ArrayLike | None = None,
        shocks: ArrayLike | None = None,
        discount: float = 1.0,
    ) -> None:
        problem = read_problem(_NAMES, transition, control, state_cost, control_cost, cross_cost)
        self._problem, self._discount = problem, real_number("discount", discount)
        if not self._discount > 0:
            raise InputError(f"discount must be positive, such as 0.95; got {discount!r}.")
        self._shocks = np.zeros((len(problem.a), 0))
        if shocks is not None:
            self._shocks = read_matrix(shocks, "shocks", len(problem.a), None, "a row per state")

    @property
    def exogenous(self) -> tuple[int, ...]:
        """The states that no control reaches, judged by the zeros of A and B."""
        return Blocks(*self._problem).exogenous

    def __repr__(self) -> str:
        n, m = self._problem.b.shape
        states = f"{n} states ({len(self.exogenous)} exogenous)"
        return f"<Regulator: {states}, {m} controls, discount {self._discount:g}>"

    def solve(
        self, horizon: int | None = None, *, terminal_cost: ArrayLike | None = None
    ) -> Policy:
        """The best policy.

        Parameters
        ----------
        horizon : int, optional
            The number of decisions. By default there is no end, and the policy is the best of
            those that keep Σ discount^t |x[t]|² finite.
        terminal_cost : array_like, (n, n), optional
            The cost of the state after the last decision. By default zero.

        Raises
        ------
        NumericalError
            If the cost has no minimum, with the reason.
        """
        a, b, q, r, s = self._problem
        root = math.sqrt(self._discount)
        discounted = Problem(root * a, root * b, q, r, s)
        if horizon is None:
            if terminal_cost is not None:
                raise InputError("terminal_cost needs a horizon.")
            value, gain = solve_endless(discounted, 1 / root)
        else:
            value, gain = work_backward(discounted, as_count(horizon, "horizon"), terminal_cost)
        closed_loop = read_only(a - b @ gain)
        return Policy(read_only(gain), read_only(value), closed_loop, self._shocks, self._discount)
