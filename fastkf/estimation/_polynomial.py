"""Find out whether a user's function is a polynomial in the parameters' entries, and which.

It is interpolated on a grid of allowed values near zero. The steps are powers of two, so that the
usual coefficients, such as 1 and -1, come out exactly. A search must still check the result where
it goes: no probe shows that a function has no other branch.
"""

from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from fastkf._arrays import Array, Indices
from fastkf._kernels import fit
from fastkf.estimation._layout import Layout

_HIGHEST_DEGREE = 4
_MOST_MONOMIALS = 1000  # beyond the linear ones
_MOST_SAMPLED = 5e7  # numbers
_ROUND_OFF = 1e-14  # of a coefficient, as a share of its terms
_AGREEMENT = 1e-11  # of a value, likewise


class Polynomial(NamedTuple):
    """The arguments of the kernel's class."""

    size: int
    places: Indices
    monomials: Indices
    owners: Indices
    slots: Indices
    coefficients: Array

    @classmethod
    def from_table(
        cls, size: int, places: Indices, monomials: Indices, table: Array
    ) -> "Polynomial":
        """From coefficients with a row per monomial, and a column per place."""
        owners, slots = map(np.ascontiguousarray, table.nonzero())
        return cls(size, places, monomials, owners, slots, table[owners, slots])

    @property
    def degree(self) -> int:
        return int(self.monomials.shape[1])

    def compile(self) -> fit.Polynomial:
        return fit.Polynomial(*self)

    def matches(self, function: fit.Function, constants: Array, points: Array) -> bool:
        """Whether the function gives the same numbers at these rows of entries."""
        try:
            return self.compile().matches(function, constants, points, _AGREEMENT)
        except Exception:  # if it matters, a search that calls the function will meet it again
            return False


def linear_monomials(size: int) -> Indices:
    """The constant, and then each entry."""
    return np.arange(-1, size)[:, None] % (size + 1)


def find_polynomial(function: fit.Function, layout: Layout, constants: Array) -> Polynomial | None:
    """`constants` are the function's numbers at the layout's starts."""
    grid = [
        (origin, step, step / (span.stop - span.start) if own.coupled else step)
        for name, own, span in layout.blocks
        for origin, step in own.grid(layout.starts[name])
    ]
    if not grid:
        return None
    origin, steps, shared_steps = np.array(grid).T
    # Two points with nothing special about them, or about the line between them.
    shares = np.arange(1.0, 2 * len(grid) + 1).reshape(2, -1) ** 2 * 0.6180339887 % 1
    ends = origin + shared_steps * (1.9 * shares + [[0.05], [2.05]])
    try:
        if (numbers := function.sample(ends)) is None:
            return None
        places = (numbers != constants).any(axis=0).nonzero()[0]
        monomials: Indices | None = linear_monomials(len(grid))
        for last in False, True:
            if monomials is None or len(monomials) * len(places) > _MOST_SAMPLED:
                return None
            polynomial = _interpolate(function, places, monomials, origin, steps)
            if polynomial is None or polynomial.matches(function, constants, ends):
                return polynomial
            monomials = None if last else _find_monomials(function, places, ends)
    except Exception:  # as in `matches`
        return None
    return None


def _interpolate(
    function: fit.Function, places: Indices, monomials: Indices, origin: Array, steps: Array
) -> Polynomial | None:
    """Each monomial has a node, as many steps along each entry as its power of that entry."""
    k = len(origin)
    points = origin + steps * (monomials[:, :, None] == np.arange(k)).sum(axis=1)
    if (values := function.sample(points, places)) is None:
        return None
    nodes, units = np.ones((len(points), k + 1)), np.ones(k + 1)
    nodes[:, :k], units[:k] = points / steps, steps
    solver = np.linalg.inv(nodes[:, monomials].prod(axis=2))
    table = solver @ values
    table[abs(table) <= _ROUND_OFF * (abs(solver) @ abs(values))] = 0
    table /= units[monomials].prod(axis=1)[:, None]
    return Polynomial.from_table(k, places, monomials, table)


def _find_monomials(function: fit.Function, places: Indices, ends: Array) -> Indices | None:
    """Each number's degree shows along a line, and its entries when they move one at a time."""
    k = ends.shape[1]
    line = function.sample(np.linspace(ends[0], ends[1], _HIGHEST_DEGREE + 2), places)
    if line is None:
        return None
    degrees, floor = np.zeros(len(places), int), _AGREEMENT * abs(line).max(axis=0)
    for order in range(1, _HIGHEST_DEGREE + 2):
        degrees[abs(np.diff(line, order, axis=0)).max(axis=0) > floor] = order
    if not 1 < (highest := degrees.max(initial=0)) <= _HIGHEST_DEGREE:
        return None
    curved = degrees > 1
    moved = function.sample(np.where(np.eye(k, dtype=bool), ends[1], ends[0]), places[curved])
    if moved is None:
        return None
    found = {(), *((j,) for j in range(k))}
    for *moves, degree in np.unique(
        np.vstack([moved != line[0, curved], degrees[curved]]), axis=1
    ).T:
        support = np.flatnonzero(moves).tolist()
        if max(comb(len(support) + degree, degree), len(found)) > k + _MOST_MONOMIALS:
            return None
        for order in range(2, degree + 1):
            found.update(combinations_with_replacement(support, order))
    rows = sorted(found, key=lambda own: (len(own), own))
    return np.array([own + (k,) * (highest - len(own)) for own in rows], np.intp)
