"""Charts of several paths: side by side, or together in their bands."""

from __future__ import annotations

from collections.abc import Mapping
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastkf._errors import InputError
from fastkf.plot._charts import _BAND_OPACITY, _RULE, _axes, _interval, _literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ACROSS = 4


def _panels(
    axes: Any, count: int, across: int, size: tuple[float, float], title: str
) -> list[Axes]:
    """The user's, or new ones of that size. Only a new figure gets the title."""
    if axes is None:
        first, down = _axes(None), ceil(count / across)
        figure: Any = first.figure
        first.remove()
        figure.set_size_inches(size[0] * across, size[1] * down + 0.4)
        figure.suptitle(_literal(title), fontsize="medium")
        axes = [figure.add_subplot(down, across, j + 1) for j in range(count)]
    given = np.asarray(axes, dtype=object).ravel().tolist()
    if len(given) != count or any(ax is None for ax in given):
        raise InputError(f"ax must be {count} matplotlib Axes, or None; got {len(given)} item(s).")
    return [_axes(ax) for ax in given]


def draw_panels(paths: pd.DataFrame, axes: Any, title: str) -> list[Axes]:
    """Each column on its own axes."""
    panels = _panels(axes, paths.shape[1], _ACROSS, (2.5, 2.3), title)
    for ax, (name, path) in zip(panels, paths.items(), strict=True):
        ax.axhline(0, **_RULE)
        ax.plot(path.index, path.to_numpy(), marker="o" if len(path) == 1 else "")
        ax.locator_params(axis="x", integer=True, nbins=5)
        ax.set_title(_literal(name), fontsize="medium")
        ax.set_xlabel(_literal(paths.index.name))
    return panels


def draw_stock_bands(
    bands: Mapping[str, Any],
    lines: Mapping[str, pd.Series],
    *,
    ax: Axes | None,
    label: str,
    level: float,
    skip: int,
) -> Axes:
    """Tables of mean, lower and upper, with dashed lines to compare.

    The bands of the first `skip` rows may run off the chart, since they would dwarf the rest.
    """
    ax, shown = _axes(ax), [line.to_numpy() for line in lines.values()]
    for name, band in bands.items():
        color = ax.plot(band.index, band["mean"].to_numpy(), label=_literal(name))[0].get_color()
        ends = band["lower"], band["upper"]
        ax.fill_between(band.index, *ends, color=color, alpha=_BAND_OPACITY, linewidth=0)
        shown += [band["mean"].to_numpy(), *(end.to_numpy()[skip:] for end in ends)]
        ax.set_xlabel(_literal(band.index.name))
    for name, line in lines.items():
        ax.plot(line.index, line.to_numpy(), "--", color="0.2", label=_literal(name))
    values = np.concatenate(shown)
    if margin := 0.05 * np.ptp(values):
        ax.set_ylim(values.min() - margin, values.max() + margin)
    ax.locator_params(axis="x", integer=True)
    ax.set_ylabel(f"{_literal(label)}, with {_interval(level)}")
    if len(bands) + len(lines) > 1:
        ax.legend(frameon=False)
    return ax
