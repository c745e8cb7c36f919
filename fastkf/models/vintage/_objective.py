"""The sum of squares with the linear coefficients projected out, and its exact derivatives."""

from dataclasses import dataclass

import numpy as np

from fastkf._errors import InputError
from fastkf._threads import Map
from fastkf.models import Floats, Mask
from fastkf.models.vintage._design import Design, Moments
from fastkf.models.vintage._terms import Regressor, Terms

# What is left of a column, as a share of its sum of squares, when it is only rounding error:
_ABSORBED = 1e-22  # after the effects, which are removed from the values
_DEPENDENT = 1e-11  # after other columns, which are removed from the products
# A step times the longest history. The slope of log J is then off by under its square.
_TAYLOR_REACH = 2e-3


@dataclass(frozen=True)
class Point:
    """The problem at one value x of the searched parameters. Derivatives are of half the value."""

    x: Floats
    linear: Floats
    value: float
    rounding: float  # how far `value` can be trusted
    variance: float  # of the residuals
    gradient: Floats
    hessian: Floats
    idle: Mask  # the searched parameters that the data say nothing about
    moments: Moments
    anchor: tuple[Floats, Moments]  # the rates by stratum of the last pass over the rows
    residual: Floats  # (strata, columns)
    jacobian: Floats  # (strata, columns, linear + searched)


class Objective:
    """r'r, or r'Pr with P the projection on the instruments."""

    def __init__(self, design: Design, terms: Terms, each: Map = map) -> None:
        self.design, self.terms, self.each = design, terms, each
        self.reach = _TAYLOR_REACH / design.span
        self.instruments = None
        if terms.instruments:
            # Whitened once, the instruments make P a plain product.
            loadings = np.stack([own.loadings for own in terms.instruments], axis=2)
            gram, raw = design.moments(np.zeros(len(design.stratum)), each).gram(loadings)
            self._refuse_collinear(gram, raw, terms.instruments, "instruments")
            self.instruments = loadings @ np.linalg.inv(np.linalg.cholesky(gram)).T

    def first_stage(self, moments: Moments, loadings: Floats) -> Floats:
        """The regressors' coefficients on the whitened instruments."""
        assert self.instruments is not None
        instruments = np.zeros((*loadings.shape[:2], self.instruments.shape[2]))
        instruments[:, : self.terms.z] = self.instruments[:, : self.terms.z]
        gram, _ = moments.gram(np.concatenate([instruments, loadings], axis=2))
        return gram[: instruments.shape[2], instruments.shape[2] :]

    def project(self, moments: Moments, loadings: Floats) -> Floats:
        if self.instruments is None:
            return loadings
        return np.asarray(self.instruments @ self.first_stage(moments, loadings))

    def products(self, moments: Moments, loadings: Floats) -> tuple[Floats, Floats, Floats]:
        """The products in the objective's metric, the plain ones, and the raw sums of squares."""
        plain, raw = moments.gram(loadings)
        if self.instruments is None:
            return plain, plain, raw
        fitted = self.first_stage(moments, loadings)
        return fitted.T @ fitted, plain, raw

    def scan(self, rates: Floats) -> Floats:
        """The value at each of several pooled rates, from one pass over the rows."""
        trials = np.repeat(rates[:, None], len(self.design.stratum), axis=1)
        moments = self.design.trial_moments(trials, self.each, coupled=False)
        z, loadings = self.terms.z, self.terms.loadings(rates[:1])[0, : self.terms.z + 1]
        every_column = np.tile(np.eye(z + len(rates)), (self.design.strata, 1, 1))
        products, _, _ = self.products(moments, every_column)
        columns = np.array([[*range(z), z + j] for j in range(len(rates))])
        return _least_squares(
            loadings.T @ products[columns[:, :, None], columns[:, None]] @ loadings
        )

    def scan_angles(self, rates: Floats, angles: Floats) -> Floats:
        """With τ by year, the value at each pooled rate and angle, as (rates, angles)."""
        values = []
        for rate in rates:
            trial = np.full((1, len(self.design.stratum)), rate)
            moments = self.design.trial_moments(trial, self.each, coupled=True)
            # Without the derivatives of log J, which are the last two columns.
            tried = (self.terms.loadings(np.array([rate, angle]))[:, :-2] for angle in angles)
            values.append(_least_squares(np.array([self.products(moments, x)[0] for x in tried])))
        return np.array(values)

    def at(self, x: Floats, near: Point | None = None, *, rough: bool = False) -> Point:
        """The problem at x. A tiny or `rough` step from `near` needs no pass over the rows."""
        terms, z = self.terms, self.terms.z
        rates = x[terms.gamma_group]
        if near is not None and (rough or np.abs(rates - near.anchor[0]).max() <= self.reach):
            anchor = near.anchor
            moments = anchor[1].shifted(rates - anchor[0])
        else:
            moments = self.design.moments(rates[self.design.stratum], self.each)
            anchor = rates, moments
        loadings = terms.loadings(x)
        linear, rounding = self._solve(moments, loadings)
        p, n_rates = len(linear), terms.n_rates
        residual = loadings[:, :, 0] - loadings[:, :, 1:] @ linear
        member = terms.gamma_group[:, None] == np.arange(n_rates)
        slope = -residual[:, z, None] * member  # the coefficient of log J, under each rate

        jacobian = np.zeros((*residual.shape, p + len(x)))
        jacobian[:, :, :p] = loadings[:, :, 1:]
        jacobian[:, z + 1, p : p + n_rates] = slope
        if terms.has_rho:
            per_angle = terms.per_rho[:, :, 1:] / (2 * np.cos(x[-1]) ** 2)
            jacobian[:, :, -1] = per_angle @ linear
        stacked = np.concatenate([residual[:, :, None], jacobian], axis=2)
        gram, plain, raw = self.products(moments, stacked)
        idle = dependent(gram[1:, 1:], raw[1:], plain.diagonal()[1:])[p:]

        # Newton's Hessian is J'J less the residual times the second derivatives.
        fitted = self.project(moments, stacked[:, :, :1])[:, :, 0]
        against = moments.against(fitted)
        first, second = against[:, z + 1], against[:, z + 2]
        hessian = gram[1:, 1:].copy()
        own = np.arange(p, p + n_rates)
        hessian[own, own] -= second @ slope
        hessian[:p, own] -= (loadings[:, z, 1:].T * first) @ member
        if terms.has_rho:
            hessian[:p, -1] -= np.tensordot(against, per_angle)
            hessian[-1, -1] -= 2 * np.tan(x[-1]) * gram[0, -1]
            hessian[own, -1] -= (jacobian[:, z, -1] * first) @ member
            hessian[-1, own] = hessian[own, -1]
        mixed = hessian[:p, p:]
        reduced = hessian[p:, p:] - mixed.T @ solve(hessian[:p, :p], mixed)
        return Point(
            x=x,
            linear=linear,
            value=float(gram[0, 0]),
            rounding=rounding,
            variance=max(float(plain[0, 0]), 0.0) / self.design.nobs,
            gradient=-gram[0, 1 + p :],
            hessian=reduced,
            idle=idle,
            moments=moments,
            anchor=anchor,
            residual=residual,
            jacobian=jacobian,
        )

    def group_gains(self, point: Point, rates: Floats) -> Floats:
        """As (rates, groups), the fall in the value if one group alone moved to another rate."""
        terms, z, cells = self.terms, self.terms.z, len(self.design.stratum)
        trials = np.vstack([terms.rates_by_cell(point.x), np.repeat(rates[:, None], cells, axis=1)])
        moments = self.design.trial_moments(trials, self.each, coupled=True)
        moved = point.residual[:, z, None] * (
            terms.gamma_group[:, None] == np.arange(terms.n_rates)
        )
        gains = []
        for j in range(len(rates)):
            loadings = np.zeros((len(moved), z + len(trials), 1 + terms.n_rates))
            loadings[:, : z + 1, 0] = point.residual[:, : z + 1]
            loadings[:, z, 1:], loadings[:, z + 1 + j, 1:] = -moved, moved
            gram, _, _ = self.products(moments, loadings)
            gains.append(-2 * gram[0, 1:] - gram.diagonal()[1:])
        return np.array(gains)

    def _solve(self, moments: Moments, loadings: Floats) -> tuple[Floats, float]:
        """The linear coefficients, and the rounding error of the sum of squares that they leave."""
        gram, plain, raw = self.products(moments, loadings)
        self._refuse_collinear(plain[1:, 1:], raw[1:], self.terms.regressors, "regressors")
        if self.instruments is not None:
            for j in np.flatnonzero(dependent(gram[1:, 1:], raw[1:], plain.diagonal()[1:])):
                raise InputError(
                    f"The instruments cannot tell {self.terms.regressors[j].source} from the "
                    "other regressors. Add instruments that move it."
                )
        linear = solve(gram[1:, 1:], gram[1:, 0])
        size = np.sqrt(np.abs(plain.diagonal())) @ np.abs([1, *linear])
        return linear, 1e-13 * float(size) ** 2

    def _refuse_collinear(
        self, gram: Floats, raw: Floats, regressors: list[Regressor], kind: str
    ) -> None:
        for j in np.flatnonzero(dependent(gram, raw, gram.diagonal())):
            culprit = regressors[j]
            cause = "is constant, or is explained by the year and industry effects and trends"
            if gram[j, j] > _ABSORBED * raw[j]:
                weights = solve(gram[:j, :j], gram[:j, j]) * np.sqrt(
                    gram.diagonal()[:j] / gram[j, j]
                )
                partners = [regressors[i].source for i in np.flatnonzero(np.abs(weights) > 1e-4)]
                cause = f"is a linear combination of {', '.join(partners)} and the effects"
            rows = ""
            if culprit.column is not None:
                order = np.argsort(self.design.cells.rows)[:5]
                values = self.design.column_values(culprit.column)[order]
                values[np.abs(values) < 1e-12 * np.sqrt(raw[j] / self.design.nobs)] = 0
                labels = self.design.table.index[self.design.cells.rows[order]].tolist()
                shown = (f"{label!r} ({x:.6g})" for label, x in zip(labels, values, strict=True))
                rows = f" The first rows used are at index {', '.join(shown)}."
            raise InputError(
                f"The {kind} are collinear: in the {self.design.nobs:,} rows used, "
                f"{culprit.source} {cause}.{rows}"
            )


def _least_squares(grams: Floats) -> Floats:
    """Each trial's sum of squares, from the products of its target and regressors, in place."""
    floors = _DEPENDENT * np.abs(grams.diagonal(0, 1, 2))
    for j in range(1, grams.shape[1]):  # a collinear regressor is skipped; `at` reports it
        pivot = np.where(grams[:, j, j] > floors[:, j], grams[:, j, j], np.inf)
        grams -= (grams[:, :, j] / pivot[:, None])[:, :, None] * grams[:, None, j]
    return np.asarray(grams[:, 0, 0])


def dependent(gram: Floats, raw: Floats, own: Floats) -> Mask:
    """Which columns add nothing to the effects and the columns before them.

    `own` is each column's sum of squares after the effects, and `raw` is that before them.
    """
    lost = ~(own > _ABSORBED * raw)
    scale = np.where(lost, np.inf, own) ** -0.5
    left = gram * scale * scale[:, None]
    try:
        if np.all(np.linalg.cholesky(left).diagonal() ** 2 > _DEPENDENT):
            return lost
    except np.linalg.LinAlgError:
        pass
    for j in range(len(left)):
        lost[j] = not left[j, j] > _DEPENDENT
        if not lost[j]:
            left -= np.outer(left[j], left[j]) / left[j, j]
    return lost


def solve(gram: Floats, right: Floats) -> Floats:
    """gram⁻¹ right, scaled first so that the columns' units do not matter."""
    scale = gram.diagonal() ** -0.5
    scaled = np.linalg.solve(gram * scale * scale[:, None], (right.T * scale).T)
    return np.asarray((scaled.T * scale).T)
