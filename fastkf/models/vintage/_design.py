"""Reduce the rows to moments, from which any regression on the columns is small algebra.

The columns are the fixed ones, followed by the moving ones that depend on γ. A regressor is a
combination of columns whose loadings may differ between strata (the groups that have their own γ
or τ), so a set of p regressors is an array of loadings, (strata, columns, p).
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastkf._errors import InputError, NumericalError
from fastkf._kernels.absorb import add_scores, center_and_multiply
from fastkf._kernels.panel import gather, renumber
from fastkf._memory import require_memory
from fastkf._threads import Map
from fastkf.models import Floats, Indices
from fastkf.models.vintage._columns import Column, fixed_columns, share_of
from fastkf.models.vintage._effects import Effects
from fastkf.models.vintage._panel import Panel, Piece
from fastkf.models.vintage._sample import Selection
from fastkf.models.vintage._settings import Specification
from fastkf.models.vintage._stock import Equipment


@dataclass(frozen=True)
class Moments:
    """All that least squares needs to know of the columns."""

    design: Design
    within: Floats  # (strata, columns, columns) products of the deviations from cell means
    means: Floats  # (cells, columns)

    def shifted(self, steps: Floats) -> Moments:
        """The moments after a tiny step in each stratum's rate, by Taylor's formula for log J."""
        z = len(self.design.columns)
        move = np.tile(np.eye(z + 3), (len(steps), 1, 1))
        move[:, z + 1, z] = move[:, z + 2, z + 1] = steps
        move[:, z + 2, z] = steps**2 / 2
        return Moments(self.design, move.swapaxes(1, 2) @ self.within @ move, self.cell_means(move))

    def cell_means(self, loadings: Floats) -> Floats:
        if len(loadings) == 1:
            return np.asarray(self.means @ loadings[0])
        means = np.zeros((len(self.means), loadings.shape[2]))
        for column in np.flatnonzero(loadings.any(axis=(0, 2))):
            means += self.means[:, column, None] * loadings[self.design.stratum, column]
        return means

    def between(self, loadings: Floats) -> Floats:
        """The regressors' cell means after the effects are removed."""
        return self.design.effects.remove(self.cell_means(loadings))

    def gram(self, loadings: Floats) -> tuple[Floats, Floats]:
        """The regressors' products after the effects are removed, and their raw sums of squares."""
        if len(loadings) > 1:
            return self._gram(loadings)
        products, raw = self._pooled
        return loadings[0].T @ products @ loadings[0], raw @ loadings[0] ** 2

    @cached_property
    def _pooled(self) -> tuple[Floats, Floats]:
        """With one stratum, the effects can be removed from the columns once and for all."""
        return self._gram(np.eye(self.means.shape[1])[None])

    def _gram(self, loadings: Floats) -> tuple[Floats, Floats]:
        mass, flat = self.design.mass, (-1, loadings.shape[2])
        within = loadings.reshape(flat).T @ (self.within @ loadings).reshape(flat)
        means = self.cell_means(loadings)
        raw = within.diagonal() + mass @ means**2
        if (inherited := self.design.inherited) is not None:
            raw += np.tensordot(inherited, loadings[:, : inherited.shape[1]] ** 2)
        between = self.design.effects.remove(means)
        return within + (between.T * mass) @ between, raw

    def against(self, combination: Floats) -> Floats:
        """The product of one (strata, columns) regressor with each column, stratum by stratum."""
        if len(combination) == 1:
            return np.asarray(combination @ self._pooled[0])
        loadings = combination[:, :, None]
        products = (self.within @ loadings)[:, :, 0]
        between = self.between(loadings) * self.design.mass[:, None]
        np.add.at(products, self.design.stratum, between * self.means)
        return np.asarray(products)


class Design:
    """The sample's fixed columns, centred in their cells, and the means to form the moving ones."""

    def __init__(
        self, panel: Panel, spec: Specification, selection: Selection, *, trends: bool = False
    ) -> None:
        equation = spec.equation
        self.table, self.cells = panel.table, selection.cells
        self.nobs, self.span = len(self.cells.rows), panel.span
        self.columns: list[Column]
        self.columns, self._fixed = fixed_columns(panel, spec, selection, trends)
        fixed_share = "equipment" in spec.shares
        share = share_of("equipment", spec, selection.values) if fixed_share else None
        self.equipment = Equipment(selection.equipment, spec.stock.average_vintage, share)
        self._absorbed: Collection[str] = set(equation.effects) - ({"trend"} if trends else set())

        # Numbered in the cells' order, the scores of one industry's plants are close in memory.
        self.cluster = gather(panel.plant, self.cells.rows)
        self.plants = renumber(self.cluster, panel.n_plants)  # the panel's number of each cluster
        self.n_plants = len(self.plants)

        splits = {equation.gamma_by, equation.tau_by, "industry" if trends else None}
        industry, _ = self.cells.groups("industry" if "industry" in splits else None)
        year, years = self.cells.groups("year" if "year" in splits else None)
        _, self._example, self.stratum = np.unique(
            industry * len(years) + year, return_index=True, return_inverse=True
        )
        self.strata = len(self._example)
        n_params = len(self.columns) + industry.max() + 2 * len(years)
        per_param = 6 * (self.strata * (len(self.columns) + 20) + len(self.stratum)) + self.n_plants
        require_memory(n_params * per_param, "This model", "Use fewer groups or controls.")

        self.inherited: Floats | None = None  # if resampled, the sums of squares before that
        self._means = np.zeros((len(self.stratum), len(self.columns)))
        weights = None if equation.weights is None else selection.values[equation.weights]
        self._center(None if weights is None else weights / weights.max())
        columns = (share for share in spec.shares.values() if isinstance(share, str))
        self.unabsorbed_shares = [c for c in columns if not self._absorbs(selection.values[c])]

    def _absorbs(self, share: Floats) -> bool:
        """Whether the effects explain a column of shares."""
        first = share[self.cells.bounds[:-1]]
        within = share - np.repeat(first, self.cells.sizes)
        between = self.effects.remove(first[:, None].copy())
        return bool(max(np.abs(within).max(), np.abs(between).max()) < 1e-9)

    @property
    def nested_effects(self) -> int:
        """The count of industry effects and trends if each industry is one plant's, or else 0."""
        if self.effects.n_groups < self.n_plants:
            return 0
        group = np.repeat(self.cells.groups("industry")[0], self.cells.sizes)
        shared = (np.diff(group) == 0) & (np.diff(self.cluster) != 0)
        return 0 if shared.any() else self.effects.group_rank

    def groups(self, by: str | None) -> tuple[Indices, list[object]]:
        """Each stratum's industry or year, and their labels."""
        codes, labels = self.cells.groups(by)
        return codes[self._example], list(labels)

    def resampled(self, draws: Indices) -> Design:
        """The design in which each plant counts as often as it was drawn."""
        design = copy(self)
        design._fixed = self._fixed.copy()
        # Centring twice leaves rounding error on the scale of plants that may not be drawn.
        design.inherited = self._within.diagonal(0, 1, 2)
        weights = draws[self.cluster].astype(float)
        design._center(weights if self.weights is None else weights * self.weights)
        return design

    def _center(self, weights: Floats | None) -> None:
        bounds = self.cells.bounds
        self.weights = None if weights is None else weights / weights.mean()
        self.mass = self.cells.sizes.astype(float)
        if self.weights is not None:
            self.mass = np.add.reduceat(self.weights, bounds[:-1])
        self.effects = Effects(self.cells, self.mass, self._absorbed)
        means, lower = center_and_multiply(
            self._fixed[:0], self._fixed, self.weights, bounds, self.stratum, self.strata, True
        )
        self._means = self._means + means
        self._within = lower + np.tril(lower, -1).swapaxes(1, 2)
        size = np.abs(self._means).max(axis=0) + np.sqrt(lower.diagonal(0, 1, 2).max(axis=0))
        for j in np.flatnonzero(~(size < 1e100) | ((size > 0) & (size < 1e-100))):
            raise InputError(f"The values of {self.columns[j].source} are too extreme; rescale it.")

    def column_values(self, column: int) -> Floats:
        return np.asarray(self._fixed[column] + np.repeat(self._means[:, column], self.cells.sizes))

    def moments(self, rates: Floats, each: Map) -> Moments:
        """With log J and its two derivatives as the moving columns, at rates by cell."""
        return self._moments(lambda piece: self.equipment.columns(piece, rates), True, each)

    def trial_moments(self, trials: Floats, each: Map, *, coupled: bool) -> Moments:
        """With log J at each row of rates by cell. Products among them only if `coupled`."""
        return self._moments(lambda piece: self.equipment.levels(piece, trials), coupled, each)

    def _moments(self, moving: Callable[[Piece], Floats], coupled: bool, each: Map) -> Moments:
        def one(piece: Piece) -> tuple[Floats, Floats]:
            with np.errstate(all="ignore"):
                return self._multiply(piece, moving(piece), coupled)

        means, products = zip(*each(one, self.cells.pieces), strict=True)
        f, k = len(self.columns), products[0].shape[2]
        within = np.zeros((self.strata, k, k))
        within[:, :f, :f] = self._within
        with np.errstate(all="ignore"):
            within[:, f:] = sum(products)
        if not np.isfinite(within).all():
            raise NumericalError(
                "The equipment stock overflows or vanishes for some γ between the bounds. "
                "Narrow the bounds, or move the numeraire toward the data."
            )
        within = np.where(np.tri(k, dtype=bool), within, within.swapaxes(1, 2))
        return Moments(self, within, np.hstack([self._means, np.vstack(means)]))

    def _multiply(self, piece: Piece, moving: Floats, coupled: bool) -> tuple[Floats, Floats]:
        stratum = self.stratum[piece.cells]
        return center_and_multiply(
            self._fixed, moving, self.weights, piece.bounds, stratum, self.strata, coupled
        )

    def scores(
        self, moments: Moments, rates: Floats, loadings: Floats, *, squares: bool = False
    ) -> tuple[Floats, Floats]:
        """Given the residual and p regressors, the residuals and the (plants, p) score sums.

        With `squares`, the sums are of the squares of the weighted regressors.
        """
        loadings = np.ascontiguousarray(loadings)
        # The fixed columns are centred and the moving ones are not, hence the moving means here.
        uncentred = loadings.copy()
        uncentred[:, : len(self.columns)] = 0
        levels = moments.between(loadings) - moments.cell_means(uncentred)
        residuals = np.empty(self.nobs)
        scores = np.zeros((self.n_plants, loadings.shape[2] - 1))
        for piece in self.cells.pieces:
            moving, stratum = self.equipment.columns(piece, rates), self.stratum[piece.cells]
            columns = self._fixed, moving, self.weights, piece.bounds, stratum
            residuals[piece.rows] = add_scores(
                *columns, loadings, levels[piece.cells], self.cluster, scores, squares
            )
        return residuals, scores
