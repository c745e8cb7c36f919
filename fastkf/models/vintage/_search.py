"""Find the lowest sum of squares: a scan over the whole range of γ, then Newton's method."""

from dataclasses import dataclass

import numpy as np

from fastkf._errors import InputError
from fastkf._threads import Map
from fastkf.models import Floats, Mask
from fastkf.models.vintage._design import Design
from fastkf.models.vintage._objective import Objective, Point
from fastkf.models.vintage._settings import Specification
from fastkf.models.vintage._terms import Terms

_MOST_STEPS = 200
_LONGEST_STEP = 0.4
_ROUGH_STEP = 0.05
_SMALLEST_STEP = 1e-11
_STEP_IN_STANDARD_ERRORS = 1e-6
# Extra minima come from noise, so a small sample gets a finer scan, which it can also afford.
_SMALL_SAMPLE = 25_000
_FINE_SPACING, _COARSE_SPACING = 0.2, 0.85
_SCAN_CORE = 0.15
_SCAN_ANGLES = 12
_MOST_STARTS = 4


@dataclass(frozen=True)
class Solution:
    objective: Objective
    point: Point
    converged: bool
    low: Floats
    high: Floats

    @property
    def at_bound(self) -> Mask:
        return ((self.point.x <= self.low) | (self.point.x >= self.high)) & ~self.point.idle


def search(design: Design, spec: Specification, bounds: tuple[float, float], each: Map) -> Solution:
    pooled = Objective(design, Terms(design, spec, pooled=True), each)
    needed = design.effects.rank + len(pooled.terms.names) + 1
    if design.nobs <= needed or design.n_plants < 2:
        raise InputError(
            f"Too few rows: the model has at least {needed} parameters and effects and needs two "
            f"plants, but the sample has {design.nobs} rows of {design.n_plants} plant(s)."
        )
    lowest, highest = limits = design.equipment.to_rate(np.array(bounds))
    ends = np.arcsinh(limits / _SCAN_CORE)
    spacing = _FINE_SPACING if design.nobs < _SMALL_SAMPLE else _COARSE_SPACING
    places = np.linspace(ends[0], ends[1], int(np.clip(np.ceil(np.ptp(ends) / spacing) + 1, 5, 60)))

    def rates(places: Floats) -> Floats:
        """The stock changes fastest near γ = 0, so the scan is densest there."""
        inside = _SCAN_CORE * np.sinh(places)
        return np.where(places <= ends[0], lowest, np.where(places >= ends[1], highest, inside))

    if pooled.terms.tau_by is None:
        starts = [rates(place) for place in _valleys(places, pooled.scan(rates(places)))]
    else:
        starts = _starts_with_tau_by_year(pooled, rates(places))
    low, high = limits[:, None]
    if pooled.terms.has_rho:
        low, high = np.append(low, -np.inf), np.append(high, np.inf)
    best = min((descend(pooled, x, low, high) for x in starts), key=lambda s: s.point.value)
    if spec.equation.gamma_by is None:
        return best

    objective = Objective(design, Terms(design, spec), each)
    n_rates = objective.terms.n_rates
    x, low, high = (np.r_[np.repeat(v[0], n_rates), v[1:]] for v in (best.point.x, low, high))
    best = descend(objective, x, low, high)

    # One group's sum of squares can have a second valley, which a local search would miss.
    grid = rates(np.linspace(ends[0], ends[1], max(len(places), 13)))
    for _ in range(2 * n_rates if n_rates > 1 else 0):
        gains = objective.group_gains(best.point, grid)
        rate, group = np.unravel_index(gains.argmax(), gains.shape)
        if gains.max() <= best.point.rounding:
            break
        x = best.point.x.copy()
        x[group] = grid[rate]
        best = descend(objective, x, low, high)
    return best


def _valleys(grid: Floats, values: Floats) -> list[Floats]:
    """A start in each of the deepest valleys of a scan, at the vertex of a parabola."""
    walls = np.concatenate([[np.inf], values, [np.inf]])
    lowest = np.flatnonzero((values < walls[:-2]) & (values <= walls[2:]))
    starts = []
    for j in lowest[np.argsort(values[lowest])][:_MOST_STARTS]:
        before, here, after = walls[j : j + 3]
        shift = 0.0
        if 0 < j < len(grid) - 1:
            shift = (before - after) / (2 * ((before - here) + (after - here)))
        starts.append(grid[j : j + 1] + shift * (grid[1] - grid[0]))
    return starts


def _starts_with_tau_by_year(objective: Objective, rates: Floats) -> list[Floats]:
    """The lowest point of each of the deepest valleys of a scan over the rate and the angle."""
    has_rho = objective.terms.has_rho
    count = _SCAN_ANGLES if has_rho else 1
    angles = np.pi * ((np.arange(count) + 0.5) / count - 0.5)
    values = objective.scan_angles(rates, angles)
    walls = np.pad(values, ((1, 1), (0, 0)), constant_values=np.inf)
    around = walls[:-2], walls[2:], np.roll(values, 1, axis=1), np.roll(values, -1, axis=1)
    lowest = values <= np.min(around, axis=0)
    deepest = np.argwhere(lowest)[np.argsort(values[lowest])][:_MOST_STARTS]
    return [np.array([rates[i], angles[j]])[: 1 + has_rho] for i, j in deepest]


def descend(objective: Objective, start: Floats, low: Floats, high: Floats) -> Solution:
    """Newton's method inside bounds, halving a step until the value does not rise."""
    point = objective.at(start)
    for _ in range(_MOST_STEPS):
        x, gradient = point.x, point.gradient
        held = point.idle | ((x <= low) & (gradient >= 0)) | ((x >= high) & (gradient <= 0))
        step = _newton_step(point, ~held)
        negligible = -gradient @ step <= _STEP_IN_STANDARD_ERRORS**2 * point.variance
        if negligible or np.abs(step).max() <= _SMALLEST_STEP:
            return Solution(objective, point, True, low, high)
        if objective.design.strata == 1 and objective.reach < abs(step[0]) < _ROUGH_STEP:
            # A second step on the Taylor expansion of log J saves a pass over the rows.
            rough = objective.at(np.clip(x + step, low, high), point, rough=True)
            step += np.clip(_newton_step(rough, ~held), -abs(step) / 2, abs(step) / 2)
        trial = objective.at(np.clip(x + step, low, high), point)
        while trial.value > point.value + point.rounding:
            step /= 2
            if np.abs(step).max() <= _SMALLEST_STEP:
                return Solution(objective, point, False, low, high)
            trial = objective.at(np.clip(x + step, low, high), point)
        point = trial
    return Solution(objective, point, False, low, high)


def _newton_step(point: Point, free: Mask) -> Floats:
    step = np.zeros(len(free))
    if not point.gradient[free].any():
        return step
    gradient, hessian = point.gradient[free], point.hessian[np.ix_(free, free)]
    # Where the curve is flat or concave, raise the curvature until the step is of a sensible size.
    diagonal = np.maximum(np.abs(hessian.diagonal()), np.abs(gradient) / _LONGEST_STEP)
    np.fill_diagonal(hessian, diagonal)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    along = vectors.T @ (gradient * scale) / np.maximum(np.abs(values), 1e-8)
    step[free] = -scale * (vectors @ along)
    return np.asarray(step / max(1, np.abs(step).max() / (2 * _LONGEST_STEP)))
