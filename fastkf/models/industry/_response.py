"""A shocked run beside its base run."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastkf._errors import InputError
from fastkf.estimation import Grid, Summarised, Summary, report
from fastkf.models import plain_repr
from fastkf.plot import draw_deviations

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAIN = ["output", "equipment", "structures", "productivity", "hours"]


class ShockResponse(Summarised):
    """The response to a change in investment, made by `ProductivityBlock.shock`."""

    def __init__(self, base: pd.DataFrame, shocked: pd.DataFrame, title: str) -> None:
        self._base, self._shocked, self._title = base, shocked, title

    @property
    def base(self) -> pd.DataFrame:
        """The run without the shock."""
        return self._base.copy()

    @property
    def shocked(self) -> pd.DataFrame:
        """The run with it."""
        return self._shocked.copy()

    @property
    def deviations(self) -> pd.DataFrame:
        """(shocked - base) / |base| by industry and year; NaN for a change from a base of 0."""
        return _relative(self._shocked, self._base)

    @property
    def total_deviations(self) -> pd.DataFrame:
        """The same by year, for sums over industries. Productivity is the ratio of two sums."""
        return _relative(_totals(self._shocked), _totals(self._base))

    def summary(self) -> Summary:
        """`total_deviations` in percent, in text and HTML."""
        table = 100 * self.total_deviations[_MAIN]
        rows = [[str(year), *(f"{x:z.3f}" for x in row)] for year, *row in table.itertuples()]
        notes = ["Totals over industries, in percent above the base run."]
        return report(self._title, [Grid(rows, ["", *_MAIN])], notes)

    def plot(self, *, ax: Axes | None = None, industry: Hashable = None) -> Axes:
        """Draw the deviations of the totals, or of one industry."""
        table, title = self.total_deviations, self._title
        if industry is not None:
            labels = self._base.index.get_level_values("industry")
            if industry not in labels.tolist():
                raise InputError(f"The run has no industry {plain_repr(industry)}.")
            table = self.deviations[labels.isin([industry])].droplevel("industry")
            title += f"\nIndustry {industry}"
        return draw_deviations(table[_MAIN], ax=ax, title=title)


def _totals(run: pd.DataFrame) -> pd.DataFrame:
    sums = run.groupby(level="year").sum()
    return sums.assign(productivity=sums["output"] / sums["hours"])


def _relative(shocked: pd.DataFrame, base: pd.DataFrame) -> pd.DataFrame:
    change = shocked - base
    return (change / base.abs().replace(0, np.nan)).where(change != 0, 0.0)
