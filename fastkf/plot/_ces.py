"""The charts of the CES estimators."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastkf.plot._charts import _BAND_OPACITY, _RULE, _axes, _interval, _literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "technology": "Change in log(Γ1/Γ2)",
    "mu": "Change in μ = (σ−1) log(Γ1/Γ2)",
    "trend": "Trend of the equation for Δs",
}


def draw_bands(
    table: pd.DataFrame,
    kind: str,
    steps: int,
    critical: float,
    *,
    ax: Axes | None,
    level: float,
    title: str,
) -> Axes:
    """A path whose last `steps` years are a forecast."""
    ax = _axes(ax)
    past = len(table) - steps
    (line,) = ax.plot(table["mean"].iloc[:past], label="smoothed")
    color = line.get_color()
    if steps:
        ax.plot(table["mean"].iloc[past - 1 :], "--", color=color, label="forecast")
    if np.isfinite(table["upper"]).all():
        ends = table.index, table["lower"], table["upper"]
        ax.fill_between(*ends, color=color, alpha=_BAND_OPACITY, lw=0, label=_interval(level))
    else:
        reach = critical * table["std"]
        label = f"approximate {_interval(level)}; the exact one is unbounded"
        ax.plot(table["mean"] - reach, ":", color=color, label=label)
        ax.plot(table["mean"] + reach, ":", color=color)
    ax.legend(frameon=False)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="year", ylabel=_LABELS[kind])
    ax.set_title(_literal(title), fontsize="medium")
    return ax


def draw_innovations(values: pd.Series, *, ax: Axes | None, level: float) -> Axes:
    from scipy.special import ndtri

    ax = _axes(ax)
    reach = float(ndtri((1 + level) / 2))
    ax.axhline(0, **_RULE)
    ax.axhspan(-reach, reach, alpha=_BAND_OPACITY, linewidth=0)
    ax.plot(values, "o-", markersize=3.5, linewidth=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="year", ylabel=f"Standardised innovation, with {_interval(level)}")
    return ax


def draw_smoothing(
    table: pd.DataFrame, chosen: float, critical: float, *, ax: Axes | None, level: float
) -> Axes:
    """σ over λ. The curve breaks where the lags change."""
    ax = _axes(ax)
    for _, part in table.groupby(table["lags"].diff().ne(0).cumsum()):
        sigma, reach = part["sigma"], critical * part["std_error"]
        ax.plot(sigma, color="C0")
        ends = part.index, sigma - reach, sigma + reach
        ax.fill_between(*ends, color="C0", alpha=_BAND_OPACITY, linewidth=0)
    for passes, fill, label in [(True, "C0", "well specified"), (False, "white", "fails a test")]:
        points = table.loc[table["well_specified"] == passes, "sigma"]
        if len(points):
            ax.plot(points, "o", color="C0", markerfacecolor=fill, markersize=4.5, label=label)
    if np.isfinite(chosen):
        ax.axvline(chosen, color="C1", label=f"this fit, λ = {chosen:.4g}")
    ax.axhline(1, **_RULE)
    ax.set(xscale="log", xlabel="Smoothing λ", ylabel=f"σ, with {_interval(level)}")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def draw_equations(table: pd.DataFrame, *, ax: Axes | None, level: float) -> Axes:
    """σ in a table indexed by equation and method, with the methods side by side."""
    ax = _axes(ax)
    methods = table.index.unique("method")
    ax.axhline(1, **_RULE)
    for j, method in enumerate(methods):
        part = table.xs(method, level="method")
        x = part.index.to_numpy() + 0.13 * (j - (len(methods) - 1) / 2)
        ax.vlines(x, part["lower"], part["upper"], color=f"C{j}")
        ax.plot(x, part["sigma"], "osD^v"[j % 5], color=f"C{j}", markersize=4.5, label=method)
    ax.set_xticks(table.index.unique("equation"))
    ax.set(xlabel="Equation", ylabel=f"σ, with {_interval(level)}")
    ax.legend(frameon=False, ncols=len(methods), loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
