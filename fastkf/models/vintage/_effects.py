"""Year effects, industry effects and industry trends, removed exactly from cell means."""

from collections.abc import Collection

import numpy as np

from fastkf._kernels.absorb import sweep_effects
from fastkf.models import Floats, Indices
from fastkf.models.vintage._panel import Cells


class Effects:
    """The projection off the effects, for cells with the given total weights.

    `rank` counts the effects that the data can tell apart, the constant included; `group_rank`
    leaves out the year effects.
    """

    def __init__(self, cells: Cells, mass: Floats, effects: Collection[str]) -> None:
        self._mass = mass
        group, _ = cells.groups("industry" if "industry" in effects else None)
        self._groups = np.append(np.flatnonzero(np.diff(group, prepend=-1)), len(group))
        self._period, years = cells.groups("year")

        total = group_sums(group, mass)
        shapes = [_inverse_root(total, 0)[group]]
        self.rank = int(np.count_nonzero(total))
        if "trend" in effects:
            time = centred_time(cells, group, mass)
            scale = _inverse_root(group_sums(group, mass * time**2), 0)
            shapes.append(time * scale[group])
            self.rank += int(np.count_nonzero(scale))
        self._basis = np.array(shapes)
        self.n_groups, self.group_rank = len(total), self.rank

        self._inverse = None
        if "year" in effects:
            # P'MP, scaled by the years' weights so that its eigenvalues lie in [0, 1].
            scale = _inverse_root(group_sums(self._period, mass), 0)
            matrix = np.diag((scale > 0).astype(float))
            for shape in shapes:
                overlap = np.zeros((len(total), len(years)))
                np.add.at(overlap, (group, self._period), mass * shape * scale[self._period])
                matrix -= overlap.T @ overlap
            values, vectors = np.linalg.eigh(matrix)
            root = scale[:, None] * vectors * _inverse_root(values, 1e-11)
            self._inverse = root @ root.T
            self.rank += int(np.count_nonzero(values > 1e-11))

    def remove(self, means: Floats) -> Floats:
        """Replace (cells, columns) means by their residuals, in place."""
        sweep_effects(means, self._mass, self._groups, self._basis, self._period, self._inverse)
        return means


def group_sums(group: Indices, values: Floats) -> Floats:
    return np.asarray(np.bincount(group, values), float)


def centred_time(cells: Cells, group: Indices, mass: Floats) -> Floats:
    """Time by cell, with mean 0 in each group. In a group seen in one year it is exactly 0."""
    total = group_sums(group, mass)
    time = (cells.year - cells.year.min()).astype(float)
    time -= (group_sums(group, mass * time) * _inverse_root(total, 0) ** 2)[group]
    return np.asarray(time * (group_sums(group, mass * time**2) > 1e-20 * total)[group])


def _inverse_root(values: Floats, floor: float | Floats) -> Floats:
    """1/sqrt, and 0 for values that do not exceed the floor."""
    return np.asarray(np.where(values > floor, values, np.inf) ** -0.5)
