"""A root that stays on the unit circle, such as that of a constant state without discounting.

There is no stabilising solution, but the cost over a growing horizon may have a limit, which
doubling finds. It starts from no terminal cost. If that lets a state explode at no cost, or leaves
a control undetermined, it starts from a positive one. Controls that repeat each other at no cost
get a faint one.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fastkf._arrays import Array
from fastkf._kernels.riccati import Riccati
from fastkf.regulator._diagnosis import unreachable_root
from fastkf.regulator._inputs import Problem

_MOST_DOUBLINGS = 64
_SETTLED = 1e-13
_FAINT = 1e-9  # a cost that decides what would be undetermined, and changes little else
_NEGLIGIBLE = 1e-6  # a repeated root on the circle leaves only half of the digits


class Marginal(NamedTuple):
    x: Array
    gain: Array
    unique: bool  # whatever the terminal cost
    defective: bool  # a root on the circle lacks an eigenvector, as that of a time trend does


@np.errstate(all="ignore")
def solve_marginal(problem: Problem) -> Marginal | None:
    """None if the cost has no limit."""
    a, b, q, r, s = problem
    s = np.zeros(b.shape) if s is None else s
    costs = _cost_scales(a, q)
    scales = np.where(costs > 0, costs, _free_scale(costs, b, r))
    units = np.sqrt(scales)
    both = units[:, None] * units
    a, b, q, s = a * units[:, None] / units, b * units[:, None], q / both, s / units[:, None]
    try:
        # A state that no control moves would pay the terminal cost for ever.
        unique = unreachable_root(a, b) is None
    except np.linalg.LinAlgError:
        return None
    ridged = r + _FAINT * np.diag((b * b).sum(axis=0))
    for terminal, weight in (0.0, r), (1.0 if unique else _FAINT, r), (0.0, ridged):
        with suppress(np.linalg.LinAlgError):
            x = _double(Problem(a, b, q, weight, s), terminal)
            pull = b.T @ x @ a + s.T
            gain = np.linalg.solve(weight + b.T @ x @ b, pull)
            sizes = np.sqrt(1 + abs(x.diagonal()))
            residual = abs(a.T @ x @ a - x + q - pull.T @ gain) / sizes / sizes[:, None]
            roots, vectors = np.linalg.eig(a - b @ gain)
            if residual.max() < 0.1 * _NEGLIGIBLE and abs(roots).max() < 1 + _NEGLIGIBLE:
                lasting = vectors[:, abs(roots) > 1 - _NEGLIGIBLE]
                defective = lasting.shape[1] > 1 and np.linalg.cond(lasting) > 1 / _NEGLIGIBLE
                return Marginal(x * both, gain * units, unique, bool(defective))
    return None


def _cost_scales(a: Array, q: Array) -> Array:
    """A state's own cost or, if that is dwarfed, the cost of the states that it moves."""
    costs, links = abs(q.diagonal()), (a * a).T
    for _ in range(len(a)):
        passed = links @ costs
        if not (dwarfed := costs < _NEGLIGIBLE * passed).any():
            break
        costs = np.where(dwarfed, passed, costs)
    return np.where(costs > 1e-20 * costs.max(), costs, 0.0)


def _free_scale(costs: Array, b: Array, r: Array) -> float:
    """For the states that never cost anything."""
    if costs.any():
        return float(costs[costs > 0].min())
    return float(abs(r).max() / abs(b).max() ** 2) if r.any() and b.any() else 1.0


def _double(problem: Problem, terminal: float) -> Array:
    """The limit from the cost `terminal` times the identity; NaN if it is not reached."""
    a, b, q, r, s = problem
    assert s is not None
    (n, m), identity = b.shape, np.eye(len(a))
    # After some steps the controls have a cost through the states, even if R is nearly zero.
    values = np.tile(terminal * identity, (n + 2, 1, 1))
    start = values[-1 if Riccati(*problem).recursion(values, np.empty((n + 1, m, n)))[0] else 0]
    # X less this start solves an equation without a cross term, in these matrices.
    pull, inverse = b.T @ start @ a + s.T, np.linalg.inv(r + b.T @ start @ b)
    h = q + a.T @ start @ a - start - pull.T @ inverse @ pull
    a, g, least = a - b @ inverse @ pull, b @ inverse @ b.T, np.inf
    for _ in range(_MOST_DOUBLINGS):
        inverse = np.linalg.inv(identity + g.dot(h))
        moved = inverse.dot(a)
        step = a.T.dot(h).dot(moved)
        change = abs(step).max() / (1 + abs(h).max())
        if least < _NEGLIGIBLE and not change < least:  # round-off has taken over
            break
        a, g, h, least = a.dot(moved), g + a.dot(inverse).dot(g).dot(a.T), h + step, change
        if not change > _SETTLED:
            break
    x: Array = start + 0.5 * (h + h.T)
    return x if least < _NEGLIGIBLE else np.full_like(x, np.nan)
