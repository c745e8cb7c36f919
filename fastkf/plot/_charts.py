"""Draw labelled pandas objects on matplotlib axes, and return the axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastkf._errors import BuildError, InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_OPACITY = 0.18
_RULE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8}


def draw_intervals(
    table: pd.DataFrame, *, ax: Axes | None, label: str, level: float, title: str = ""
) -> Axes:
    """One line per row of a table with the columns estimate, lower and upper."""
    ax = _axes(ax, height=min(max(2.6, 1.2 + 0.25 * len(table)), 40))
    places = np.arange(len(table))
    ax.axvline(0, **_RULE)
    ax.hlines(places, table["lower"], table["upper"])
    _points(ax, table["estimate"].to_numpy(), places, table["lower"].isna().to_numpy())
    ax.set_yticks(places, [_literal(name) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlabel(f"{_literal(label)}, with {_interval(level)}")
    ax.set_ylabel("" if table.index.name == "term" else _literal(table.index.name or ""))
    ax.set_title(_literal(title), fontsize="medium")
    return ax


def draw_path(table: pd.DataFrame, *, ax: Axes | None, label: str, level: float) -> Axes:
    """The column estimate along a numeric index, in the band from lower to upper."""
    ax = _axes(ax)
    table = table.sort_index()
    x, y = table.index.to_numpy(dtype=float), table["estimate"].to_numpy()
    ax.axhline(0, **_RULE)
    ax.fill_between(x, table["lower"], table["upper"], alpha=_BAND_OPACITY, linewidth=0)
    ax.plot(x, y, color="C0")
    _points(ax, x, y, table["lower"].isna().to_numpy())
    ax.locator_params(axis="x", integer=bool(np.all(x == np.round(x))))
    ax.set_xlabel(_literal(table.index.name or ""))
    ax.set_ylabel(f"{_literal(label)}, with {_interval(level)}")
    return ax


def draw_smoothed(table: pd.DataFrame, steps: int, *, label: str) -> Axes:
    """A series with its trend, its filled gaps, and a forecast in the last `steps` rows."""
    ax, time = _axes(None), table.index
    x, past = _times(time), len(table) - steps
    gaps = np.flatnonzero(table["observed"][:past].isna())
    band: dict[str, Any] = {"alpha": _BAND_OPACITY, "linewidth": 0}
    ax.plot(x, table["observed"], ".-", color="0.55", linewidth=0.6, markersize=3, label="data")
    ax.plot(x[:past], table["trend"][:past], color="C0", label="trend")
    ax.fill_between(x[:past], table["trend_lower"][:past], table["trend_upper"][:past], **band)
    if len(gaps):
        ax.plot(x[gaps], table["estimate"].iloc[gaps], "x", color="C3", label="filled gaps")
    if steps:
        ahead = table[past:]
        ax.plot(x[past:], ahead["estimate"], ".-", color="C1", label="forecast")
        ax.fill_between(x[past:], ahead["lower"], ahead["upper"], color="C1", **band)
    ax.set(xlabel=_literal(time.name), ylabel=f"{_literal(label)}, with {_interval(0.95)}s")
    ax.legend(frameon=False)
    return ax


def draw_line(values: pd.Series, *, ax: Axes | None, label: str, name: str) -> Axes:
    """A quantity that is never negative, along whole numbers. `name` is for a legend."""
    ax = _axes(ax)
    ax.plot(values.index, values.to_numpy(), label=_literal(name))
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=_literal(values.index.name), ylabel=_literal(label))
    ax.set_ylim(bottom=0)
    if len(ax.lines) > 1:
        ax.legend(frameon=False)
    return ax


def draw_profile(
    curve: pd.Series,
    estimate: float,
    interval: tuple[float, float],
    critical: float,
    *,
    ax: Axes | None,
    level: float,
) -> Axes:
    """A test statistic along a parameter, with the interval that its critical value cuts off."""
    ax = _axes(ax)
    lower, upper = np.clip(interval, curve.index.min(), curve.index.max())
    ax.plot(curve.index, curve.to_numpy())
    ax.axhline(critical, linestyle="--", label="critical value", **_RULE)
    _mark_estimate(ax, estimate, (lower, upper), _interval(level, "profile "), "upper center")
    ax.set(xlabel=_literal(curve.index.name), ylabel="Rise in the objective, scaled as a χ² test")
    # Far from the estimate the curve dwarfs the part that matters.
    near = np.flatnonzero(curve.to_numpy() <= 4 * critical)
    ends = max(near[0] - 1, 0), min(near[-1] + 1, len(curve) - 1)
    ax.set(xlim=(curve.index[ends[0]], curve.index[ends[1]]), ylim=(0, 4 * critical))
    return ax


def draw_histogram(
    draws: pd.Series,
    estimate: float,
    interval: tuple[float, float],
    *,
    ax: Axes | None,
    level: float,
) -> Axes:
    ax = _axes(ax)
    ax.hist(draws.dropna(), bins="sqrt", color="0.6")
    _mark_estimate(ax, estimate, interval, _interval(level), "best")
    ax.set(xlabel=_literal(draws.name), ylabel="Replicates")
    return ax


def _axes(ax: Any, height: float = 4.2) -> Axes:
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise BuildError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be matplotlib Axes or None; got a {type(ax).__name__}.")
    return ax


def _times(index: Any) -> Any:
    """Places on a time axis. Labels that are neither dates nor numbers are counted."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().to_numpy()
    is_time = index.dtype.kind in "iufM" or index.inferred_type == "date"
    return index.to_numpy() if is_time else np.arange(len(index))


def _points(ax: Axes, x: Any, y: Any, no_interval: Any) -> None:
    ax.plot(x[~no_interval], y[~no_interval], "o", color="C0", markersize=4.5)
    if no_interval.any():
        ax.plot(x[no_interval], y[no_interval], "x", color="C3", label="no standard error")
        ax.legend(frameon=False)


def _mark_estimate(
    ax: Axes, estimate: float, interval: tuple[float, float], label: str, legend: Any
) -> None:
    ax.axvspan(*interval, alpha=_BAND_OPACITY, linewidth=0, zorder=0, label=label)
    ax.axvline(estimate, color="C1", label=f"estimate {estimate:.4g}")
    ax.legend(loc=legend, framealpha=1)


def _interval(level: float, kind: str = "") -> str:
    return f"{100 * level:g}% {kind}interval"


def _literal(text: object) -> str:
    """matplotlib would read a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")
