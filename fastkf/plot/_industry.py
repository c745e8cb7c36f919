"""Charts of the industry accounts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastkf.plot._charts import _RULE, _axes, _literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_fit(table: pd.DataFrame, *, ax: Axes | None, label: str, title: str = "") -> Axes:
    """The first column as points and the second as a line, along whole numbers."""
    ax = _axes(ax)
    seen, fitted = table.columns[:2]
    ax.plot(table.index, table[seen].to_numpy(), "o", color="0.4", markersize=3.5, label=seen)
    ax.plot(table.index, table[fitted].to_numpy(), color="C0", label=fitted)
    return _finish(ax, table, label, title)


def draw_deviations(table: pd.DataFrame, *, ax: Axes | None, title: str) -> Axes:
    """One line per column of fractions, in percent. Dashes keep lines that coincide apart."""
    ax = _axes(ax)
    ax.axhline(0, **_RULE)
    for j, (name, values) in enumerate(table.items()):
        style = ("-", "--", "-.", ":")[j % 4]
        ax.plot(table.index, 100 * values.to_numpy(), linestyle=style, marker=".", label=name)
    return _finish(ax, table, "Percent above the base run", title)


def draw_spread(values: pd.DataFrame, *, ax: Axes | None, label: str) -> Axes:
    """One line of points per column, with its median."""
    ax = _axes(ax, height=min(max(2.6, 1.4 + 0.3 * values.shape[1]), 40))
    places = np.arange(values.shape[1])
    rows = np.tile(places, len(values))
    ax.plot(values.to_numpy().ravel(), rows, "o", alpha=0.4, markersize=4.5, label="industry")
    ax.plot(values.median().to_numpy(), places, "|", color="C3", markersize=14, label="median")
    ax.set_yticks(places, [_literal(name) for name in values.columns])
    ax.set(ylim=(len(places) - 0.5, -0.5), xlabel=_literal(label), ylabel="Specification")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def _finish(ax: Axes, table: pd.DataFrame, label: str, title: str) -> Axes:
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=_literal(table.index.name), ylabel=_literal(label))
    ax.set_title(_literal(title), fontsize="medium")
    ax.legend(frameon=False)
    return ax
