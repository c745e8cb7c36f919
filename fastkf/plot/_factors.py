"""The chart of a factor model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from fastkf.plot._charts import _BAND_OPACITY, _RULE, _axes, _interval, _literal, _times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_factors(
    bands: pd.DataFrame, names: Sequence[str], *, ax: Axes | None, level: float
) -> Axes:
    """The columns mean, lower and upper under each name. Rows labelled by text are counted."""
    ax, time, x = _axes(ax), bands.index, _times(bands.index)
    ax.axhline(0, **_RULE)
    for name in names:
        color = ax.plot(x, bands[name, "mean"].to_numpy(), linewidth=1, label=name)[0].get_color()
        lower, upper = (bands[name, end].to_numpy() for end in ("lower", "upper"))
        ax.fill_between(x, lower, upper, color=color, alpha=_BAND_OPACITY, linewidth=0)
    ax.set_xlabel(_literal(time.name or "Period"))
    ax.set_ylabel(f"Standard deviations, with {_interval(level)}")
    ax.legend(frameon=False)
    return ax
