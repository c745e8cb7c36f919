"""A singular R that leaves a root of the closed loop on the unit circle.

R + t² I then has a stabilising solution X(t) for every t > 0. X(t) is smooth, and X(0) solves the
equation, so it is found by extrapolation.
"""

import numpy as np

from fastkf._arrays import Array
from fastkf._kernels.riccati import Riccati
from fastkf.regulator._inputs import Problem

_STEPS = 0.5 ** np.arange(5, 15)
_SETTLED = 1e-10


def find_limit(problem: Problem) -> tuple[Array, Array, Array, float] | None:
    """X, K, A − B K and the relative residual; None if the problem is not of this kind."""
    a, b, q, r, s = problem
    units = Riccati(*problem).control_units
    squares = np.outer(units, units)
    with np.errstate(all="ignore"):
        if not _is_singular(r * squares, 1e-14):
            return None
        x = _extrapolate(problem, np.diag(units**-2))
        if x is None or _is_singular((weight := r + b.T @ x @ b) * squares, 1e-8):
            return None
    pull = b.T @ x @ a + (0 if s is None else s.T)
    gain = units[:, None] * np.linalg.solve(weight * squares, units[:, None] * pull)
    residual = abs(a.T @ x @ a - x + q - pull.T @ gain).max() / max(abs(x).max(), abs(q).max())
    return (x, gain, a - b @ gain, float(residual)) if residual < _SETTLED else None


def _is_singular(matrix: Array, tolerance: float) -> bool:
    if not np.isfinite(matrix).all():
        return False
    sizes = abs(np.linalg.eigvalsh(matrix))
    return bool(sizes.min() <= tolerance * sizes.max())


def _extrapolate(problem: Problem, direction: Array) -> Array | None:
    """Richardson's table, up to the entry that changes least."""
    best, least, above = None, _SETTLED, list[Array]()
    for step in _STEPS:
        solver = Riccati(*problem._replace(r=problem.r + step**2 * direction))
        if solver.schur() or (solution := solver.solution()) is None:
            break
        row = [solution[0]]
        for order, earlier in enumerate(above, 1):
            row.append(row[-1] + (row[-1] - earlier) / (2**order - 1))
        sizes = np.sqrt(abs(row[0].diagonal()) + abs(problem.q.diagonal()))
        if above:
            change = np.nan_to_num(abs(row[-1] - above[-1]) / np.outer(sizes, sizes)).max()
            if change < least:
                best, least = row[-1], change
        above = row
    return best
