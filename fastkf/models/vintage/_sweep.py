"""γ over a series of fits: one per year, or one per assumption on decay."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastkf.estimation import Grid, Summarised, Summary, number, report
from fastkf.models.vintage._results import VintageResults
from fastkf.plot import draw_intervals, draw_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADINGS = {
    "estimate": "gamma",
    "std_error": "std. err.",
    "economic_depreciation": "+ decay",
    "adjusted_r_squared": "adj. R²",
    "nobs": "rows",
}


class Sweep(Summarised):
    """The fits of `VintageModel.cross_sections` or `VintageModel.decay_sweep`."""

    def __init__(
        self, outcomes: Mapping[Hashable, VintageResults | str], *, title: str, key: str
    ) -> None:
        self._outcomes, self._title, self._key = dict(outcomes), title, key

    @property
    def fits(self) -> dict[Hashable, VintageResults]:
        """The fits by label, ready for `fk.compare`."""
        return {label: fit for label, fit in self._outcomes.items() if not isinstance(fit, str)}

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per fit, with γ, its interval, and a ``note`` on any flag or failure.

        ``economic_depreciation`` is γ plus the mean rate of decay, where that is geometric.
        """
        rows: list[dict[Hashable, Any]] = []
        for fit in self._outcomes.values():
            if isinstance(fit, str):
                rows.append({"nobs": 0, "note": f"Not fitted. {fit}"})
                continue
            cells = fit._design.cells
            rates = fit._spec.decay._rate(cells.industry_labels, cells.year)
            row = fit.tidy(level=level).iloc[0].to_dict()
            row["economic_depreciation"] = row["estimate"] + np.average(rates, weights=cells.sizes)
            row |= {"adjusted_r_squared": fit.adjusted_r_squared, "ssr": fit.ssr, "nobs": fit.nobs}
            rows.append({**row, "note": " ".join(fit.flags.values())})
        columns = ["estimate", "std_error", "lower", "upper", "economic_depreciation"]
        columns += ["adjusted_r_squared", "ssr", "nobs", "note"]
        index = pd.Index(list(self._outcomes), name=self._key, tupleize_cols=False)
        return pd.DataFrame(rows, index=index, columns=columns)

    def summary(self) -> Summary:
        """A report in text and HTML."""
        table = self.tidy()
        shown = table[list(_HEADINGS)].dropna(axis="columns", how="all").astype(object)
        rows = [[str(label), *map(number, row)] for label, row in shown.iterrows()]
        notes = [f"[{label}] {note}" for label, note in table["note"].items() if note]
        if "economic_depreciation" in shown:
            notes.insert(0, "'+ decay' is gamma plus the rate of decay: economic depreciation.")
        header = [self._key, *(_HEADINGS[name] for name in shown.columns)]
        return report(self._title, [Grid(rows, header)], notes)

    def plot(self, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
        """Draw γ with its interval across the fits."""
        table = self.tidy(level=level)
        draw = draw_path if table.index.dtype.kind in "iuf" else draw_intervals
        return draw(table, ax=ax, label="gamma", level=level)
