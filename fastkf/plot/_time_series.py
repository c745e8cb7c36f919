"""Charts of one series over time: its forecast, and its components."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastkf.plot._charts import _BAND_OPACITY, _RULE, _axes, _interval, _literal, _times
from fastkf.plot._panels import _panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DATA: dict[str, Any] = {"color": "0.55", "linewidth": 0.6, "marker": ".", "markersize": 3}


def _draw_band(ax: Axes, band: Any, color: str, label: str) -> None:
    x = _times(band.index)
    ax.plot(x, band["mean"].to_numpy(), color=color, label=label, marker="." * (len(x) == 1))
    ends = band["lower"].to_numpy(), band["upper"].to_numpy()
    ax.fill_between(x, *ends, color=color, alpha=_BAND_OPACITY, linewidth=0)


def draw_forecast(
    past: pd.DataFrame, ahead: Any, *, ax: Axes | None, label: str, level: float, title: str
) -> Axes:
    """The columns data and predicted, and then any table of mean, lower and upper."""
    ax, x = _axes(ax), _times(past.index)
    ax.plot(x, past["data"].to_numpy(), label="data", **_DATA)
    ax.plot(x, past["predicted"].to_numpy(), color="C0", linewidth=1, label="one step ahead")
    if ahead is not None:
        _draw_band(ax, ahead, "C1", f"forecast, with {_interval(level)}")
    ax.set(xlabel=_literal(past.index.name or ""), ylabel=_literal(label))
    ax.set_title(_literal(title), fontsize="medium")
    ax.legend(frameon=False)
    return ax


def draw_components(
    table: pd.DataFrame, data: pd.Series, axes: Any, level: float, title: str
) -> list[Axes]:
    """A panel for each band of the table. The data go in the first."""
    names = table.columns.unique(0)
    panels = _panels(axes, len(names), 1, (6.8, 1.6), f"{title}\nwith {_interval(level)}s")
    panels[0].plot(_times(table.index), np.asarray(data), label=data.name, **_DATA)
    for ax, name in zip(panels, names, strict=True):
        if ax is not panels[0]:
            ax.axhline(0, **_RULE)
        _draw_band(ax, table[name], "C0", name)
        ax.set_ylabel(name)
    panels[0].legend(frameon=False)
    panels[-1].set_xlabel(_literal(table.index.name or ""))
    return panels
