"""Draw several paths in their bands, and industries in order of size."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastkf.plot._charts import _BAND_OPACITY, _RULE, _axes, _interval, _literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_LABEL = 40


def draw_projections(
    paths: Mapping[str, Any], *, ax: Axes | None, label: str, level: float, last: int
) -> Axes:
    """Tables by year with the columns mean, lower and upper. Years after `last` are dashed."""
    ax = _axes(ax)
    ax.axhline(0, **_RULE)
    for name, table in paths.items():
        past, future = table["mean"].loc[:last], table["mean"].loc[last:]
        color = ax.plot(past.index, past.to_numpy(), label=_literal(name))[0].get_color()
        if len(future) > 1:
            ax.plot(future.index, future.to_numpy(), "--", color=color)
        band = table.index, table["lower"], table["upper"]
        ax.fill_between(*band, color=color, alpha=_BAND_OPACITY, linewidth=0)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="year", ylabel=f"{_literal(label)}, with {_interval(level)}")
    ax.yaxis.label.set_wrap(True)
    ax.legend(frameon=False, ncols=min(len(paths), 4))
    return ax


def draw_ranking(values: pd.Series, doubtful: pd.Series, *, ax: Axes | None, label: str) -> Axes:
    """A bar per row, the largest on top. Doubtful ones are pale, and NaN is marked as such."""
    ax = _axes(ax, height=min(max(2.6, 1.2 + 0.2 * len(values)), 40))
    order = np.argsort(-values.to_numpy(float), kind="stable")
    sizes, places = values.to_numpy(float)[order], np.arange(len(values))
    known = ~np.isnan(sizes)
    pale = doubtful.to_numpy(bool)[order] & known
    ax.axvline(0, **_RULE)
    ax.barh(places[known & ~pale], sizes[known & ~pale], color="C0")
    if pale.any():
        ax.barh(places[pale], sizes[pale], color="C0", alpha=0.4, label="maximum in doubt")
        ax.legend(frameon=False, loc="lower right", fontsize="small")
    for place in places[~known]:
        ax.text(0, place, " not fitted", va="center", fontsize="small", color="C3")
    names = [str(name) for name in values.index[order]]
    short = [x if len(x) <= _LONGEST_LABEL else x[: _LONGEST_LABEL - 1] + "…" for x in names]
    ax.set_yticks(places, [_literal(name) for name in short], fontsize="small")
    ax.set_ylim(len(values) - 0.4, -0.6)
    ax.set_xlabel(_literal(label), wrap=True)
    return ax
