"""The endless regulator, with the states that no control reaches split off.

With blocks 1 (controlled) and 2 (exogenous), only X11 takes a Riccati equation. For its gain K1
and closed loop F, and with M = R + B1'X11 B1, the rest is linear:

    X12 = F'X12 A22 + Q12 − K1'S2' + F'X11 A12
    K2  = M⁻¹ (B1'(X11 A12 + X12 A22) + S2')
    X22 = A22'X22 A22 + Q22 + A12'(X11 A12 + X12 A22) + A22'X21 A12 − K2'M K2
"""

import numpy as np
from numpy.typing import NDArray

from fastkf._arrays import Array
from fastkf._errors import NumericalError
from fastkf.regulator._diagnosis import Wording, name_root
from fastkf.regulator._inputs import Problem
from fastkf.regulator._riccati import solve_problem
from fastkf.regulator._sylvester import solve_stein

_LEAD = "The regulator has no best policy"
_WORDING = Wording(
    _LEAD,
    "it is not stabilisable. transition has the root {root}, which is not below 1/√discount, and "
    "which no control can move",
    "it would keep the root {root}, of modulus 1/√discount. Either state_cost puts no cost on "
    "that root of transition, or the cost has no lower bound",
    "some combination of the controls has neither a cost nor an effect on later costs",
)


def find_exogenous(a: Array, b: Array) -> NDArray[np.bool_]:
    reached, links = b.any(axis=1), a != 0
    while (wider := reached | links @ reached).tobytes() != reached.tobytes():
        reached = wider
    return np.logical_not(reached)


def require_minimum(weights: Array) -> None:
    """R + B'X B, or one per period, must be positive definite."""
    try:
        np.linalg.cholesky(weights)
    except np.linalg.LinAlgError:
        raise NumericalError(
            f"{_LEAD}: the cost has no single minimum, since it does not curve upward in every "
            "control. To maximise, change the signs of all the costs."
        ) from None


def solve_in_blocks(
    problem: Problem, exogenous: NDArray[np.bool_], radius: float
) -> tuple[Array, Array]:
    """X and K, for A and B that were divided by `radius`."""
    wording = _WORDING._replace(radius=radius)
    if not exogenous.any():
        whole = solve_problem(problem, "auto", wording)
        require_minimum(problem.r + problem.b.T @ whole.x @ problem.b)
        return whole.x, whole.gain

    order = exogenous.argsort(kind="stable")
    k = len(order) - np.count_nonzero(exogenous)
    a, q = (matrix.take(order, 0).take(order, 1) for matrix in (problem.a, problem.q))
    s = np.zeros(problem.b.shape) if problem.s is None else problem.s.take(order, 0)
    b, a12, a22 = problem.b.take(order[:k], 0), a[:k, k:], a[k:, k:].copy()
    _require_slow_growth(a22, radius)
    x, gain = np.zeros(a.shape), np.zeros(s.shape[::-1])
    if k:
        controlled = Problem(a[:k, :k].copy(), b, q[:k, :k].copy(), problem.r, s[:k])
        own = solve_problem(controlled, "auto", wording)
        x[:k, :k], gain[:, :k], back = own.x, own.gain, own.closed_loop.T.copy()
        known = q[:k, k:] - own.gain.T @ s[k:].T + back @ own.x @ a12
        x[:k, k:] = solve_stein(back, a22, known)
        x[k:, :k] = x[:k, k:].T
    weight = problem.r + b.T @ x[:k, :k] @ b
    require_minimum(weight)
    ahead = x @ a[:, k:]  # X22 is still zero
    pull = b.T @ ahead[:k] + s[k:].T
    gain[:, k:] = np.linalg.solve(weight, pull)
    half = 0.5 * (q[k:, k:] + a[:, k:].T @ ahead - pull.T @ gain[:, k:])
    x[k:, k:] = solve_stein(a22.T.copy(), None, half + half.T)
    places = order.argsort()
    return x.take(places, 0).take(places, 1), gain.take(places, 1)


def _require_slow_growth(a: Array, radius: float) -> None:
    roots = np.linalg.eigvals(a)
    root = roots[abs(roots).argmax()]
    if abs(root) > 1 - 1e-12:
        raise NumericalError(
            f"{_LEAD}: it is not stabilisable. The exogenous states have the root "
            f"{name_root(root * radius)}, which is not below 1/√discount = {radius:.7g}. Use a "
            "lower discount, or a horizon."
        )
