"""The interval for γ that the profile of the sum of squares gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastkf._errors import NumericalError
from fastkf.estimation import Grid, Summarised, Summary, number, report
from fastkf.models.vintage._inference import Inference
from fastkf.models.vintage._search import Solution, descend
from fastkf.plot import draw_profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Summarised):
    """The values of γ that a test on the rise in the objective does not reject.

    Attributes
    ----------
    name : str
    estimate, level : float
    lower, upper : float
        The ends of the interval; infinite where it is still open at a bound of the search.
    critical : float
        The value of `curve` at the ends.
    notes : tuple of str
    """

    name: str
    estimate: float
    lower: float
    upper: float
    level: float
    critical: float
    notes: tuple[str, ...]
    _curve: pd.Series = field(repr=False)

    @property
    def curve(self) -> pd.Series:
        """The test statistic by γ, with all other parameters fitted again at each value."""
        return self._curve.copy()

    def summary(self) -> Summary:
        """A report in text and HTML."""
        row = [self.name, *map(number, (self.estimate, self.lower, self.upper))]
        grid = Grid([row], ["", "estimate", "lower", "upper"])
        return report(f"{100 * self.level:g}% profile interval", [grid], self.notes)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the curve, the critical value and the interval."""
        interval = self.lower, self.upper
        return draw_profile(
            self._curve, self.estimate, interval, self.critical, ax=ax, level=self.level
        )


def profile(
    solution: Solution, inference: Inference, group: int, level: float, critical: float
) -> Profile:
    from scipy.optimize import brentq

    objective, best = solution.objective, solution.point
    name, to_gamma = objective.terms.gamma_names[group], objective.design.equipment.to_gamma
    j = len(best.linear) + group
    if not inference.cov[j, j] > 0:
        raise NumericalError(f"{name} has no profile: it is not identified, or the fit is exact.")
    # Near the estimate this makes the statistic the squared clustered t ratio.
    scale = inference.bread[j, j] / inference.cov[j, j]
    settled = []

    def statistic(rate: float) -> float:
        x, low, high = best.x.copy(), solution.low.copy(), solution.high.copy()
        x[group] = low[group] = high[group] = rate
        refit = descend(objective, x, low, high)
        settled.append(refit.converged)
        return float(scale * (refit.point.value - best.value))

    low, high, centre = solution.low[group], solution.high[group], best.x[group]
    near = centre + np.sqrt(critical * inference.cov[j, j]) * np.arange(-15, 16) / 6
    grid = np.unique(np.clip([*np.linspace(low, high, 25), *near], low, high))
    values = np.array([statistic(rate) for rate in grid])
    inside = np.flatnonzero((values <= critical) | (grid == centre))

    ends, notes = [], []
    for last, outward, side in ((inside[0], -1, "lower"), (inside[-1], 1, "upper")):
        if 0 <= last + outward < len(grid):
            a, b = sorted((grid[last], grid[last + outward]))
            root = brentq(lambda rate: statistic(rate) - critical, a, b, xtol=1e-10)
            ends.append(float(to_gamma(root)))
        else:
            ends.append(outward * np.inf)
            notes.append(f"The interval is open at the {side} bound, {to_gamma(grid[last]):g}.")
    if len(inside) <= inside[-1] - inside[0]:
        notes.append("The interval spans separate valleys; some values inside it are rejected.")
    if values.min() < -1e-3:
        notes.append(f"The fit is a local minimum: {to_gamma(grid[values.argmin()]):g} is better.")
    if not all(settled):
        notes.append("The search did not converge at some points of the profile.")
    curve = pd.Series(values, index=pd.Index(to_gamma(grid), name=name), name="statistic")
    estimate = float(to_gamma(centre))
    return Profile(name, estimate, ends[0], ends[1], level, critical, tuple(notes), curve)
