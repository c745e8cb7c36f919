"""Fit cascading buckets to an age-efficiency profile (Wilson, figure 4-1)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastkf import decay
from fastkf._arguments import whole_number
from fastkf._errors import InputError
from fastkf.estimation import Grid, Summarised, Summary, number, report
from fastkf.models import Floats
from fastkf.plot import draw_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

_MOST_BUCKETS = 12
_EXACT = 1e-12  # a sum of squares that no other start need improve
_POOR_FIT = 0.05  # of a new machine's efficiency


@dataclass(frozen=True, repr=False)
class BucketFit(Summarised):
    """The buckets that `fit_buckets` found. The first three fields go to `fk.decay.buckets`."""

    outflows: tuple[float, ...]
    transfers: tuple[float, ...]
    initial: float
    converged: bool
    _profile: tuple[float, ...] = field(compare=False)

    @property
    def schedule(self) -> decay.Schedule:
        """The buckets as a decay schedule."""
        return decay.buckets(self.outflows, self.transfers, initial=self.initial)

    @property
    def table(self) -> pd.DataFrame:
        """By age, the ``profile`` and the ``fitted`` shares."""
        fitted = self.schedule.profile(len(self._profile) - 1)
        return pd.DataFrame({"profile": list(self._profile), "fitted": fitted}, fitted.index)

    @property
    def sum_of_squares(self) -> float:
        """Of the errors over the ages of the profile."""
        return float(np.sum(self._errors() ** 2))

    def summary(self) -> Summary:
        """The buckets and their fit, in text and HTML."""
        largest = float(np.abs(self._errors()).max())
        facts = {
            "Ages": f"0-{len(self._profile) - 1}",
            "Share at age 0": self.initial,
            "Sum of squares": self.sum_of_squares,
            "Largest error": largest,
            "Converged": self.converged,
        }
        pairs = zip(self.outflows, [*map(number, self.transfers), ""], strict=True)
        rows = [[f"Bucket {j}", number(out), on] for j, (out, on) in enumerate(pairs, start=1)]
        grids = [
            Grid([(label, number(value)) for label, value in facts.items()]),
            Grid(rows, ["", "outflow", "transfer"]),
        ]
        notes = ["Warning: the fit is poor. Use more buckets, or fk.decay.table."]
        return report("Cascading buckets", grids, notes if largest > _POOR_FIT else [])

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the profile and the fit."""
        return draw_fit(self.table, ax=ax, label="Share still productive")

    def _errors(self) -> Floats:
        return np.asarray(np.diff(self.table.to_numpy())[:, 0])


def fit_buckets(
    profile: ArrayLike | pd.Series | Mapping[int, float], *, buckets: int = 3
) -> BucketFit:
    """The cascading buckets that are closest to a profile, by least squares from several starts.

    Parameters
    ----------
    profile : sequence, Series or mapping
        The share still productive at each age from 0, as `Schedule.profile` gives. Age 0 is met
        exactly. Later ages than those given are not fitted, so include the tail of zeros.
    buckets : int
        Their number. Each has its own outflow and transfer.
    """
    from scipy.optimize import least_squares

    count = whole_number("buckets", buckets, 1, _MOST_BUCKETS)
    table = None if isinstance(profile, decay.Schedule | pd.DataFrame) else decay.table(profile)
    if table is None or table._varies_by:
        raise InputError("profile must be shares by age alone, such as schedule.profile(40).")
    ages = profile.keys() if isinstance(profile, pd.Series | Mapping) else None
    oldest = np.size(profile) - 1 if ages is None else int(max(ages))  # type: ignore[arg-type]
    shares = table.profile(oldest).to_numpy()
    if len(shares) < 2 * count:
        raise InputError(f"{count} buckets need {2 * count} ages; the profile has {len(shares)}.")
    if shares[0] == 0:
        raise InputError("The profile is 0 at age 0, so there is nothing to fit.")

    # The search moves the outflows, and the part of each that the next bucket catches.
    life = shares.sum() / shares[0]
    even = np.full(count, min(count / life, 0.9))
    tilts = np.linspace(0.6, 1.1, count), np.linspace(1.1, 0.3, count)
    starts = [
        np.append(even * tilt, np.full(count - 1, caught))
        for tilt in tilts
        for caught in (0.95, 0.5)
    ]
    target = shares / shares[0]

    def errors(point: Floats) -> Floats:
        return np.asarray(_cascade(point[None], len(shares))[0] - target)

    def slopes(point: Floats) -> Floats:
        return _slopes(point, len(shares))

    searches = []
    for start in starts:
        searches.append(least_squares(errors, start, slopes, bounds=(0, 1), gtol=1e-10))
        if searches[-1].cost < _EXACT:
            break
    best = min(searches, key=lambda search: search.cost)
    outflows, caught = best.x[:count], best.x[count:]
    return BucketFit(
        tuple(outflows.tolist()),
        tuple((outflows[:-1] * caught).tolist()),
        float(shares[0]),
        bool(best.success or best.cost < _EXACT),
        tuple(shares.tolist()),
    )


def _cascade(points: Floats, ages: int) -> Floats:
    """The profile of `decay.buckets` at several points at once, which may be complex."""
    count = (points.shape[1] + 1) // 2
    kept, passed = 1 - points[:, :count], points[:, : count - 1] * points[:, count:]
    levels = np.zeros((ages, *kept.shape), points.dtype)
    levels[0, :, 0] = 1
    for age in range(1, ages):
        levels[age] = kept * levels[age - 1]
        levels[age, :, 1:] += passed * levels[age - 1, :, :-1]
    return np.asarray(levels.sum(axis=2).T)


def _slopes(point: Floats, ages: int) -> Floats:
    """The Jacobian, by a complex step."""
    step = 1e-20
    points = np.asarray(point + 1j * step * np.eye(len(point)))
    return np.asarray(_cascade(points, ages).imag.T / step)
