"""`fastkf smooth`: a trend, seasons and noise, fitted by maximum likelihood."""

from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import fastkf as fk
from fastkf._arguments import whole_number
from fastkf._errors import InputError
from fastkf.cli._calendar import BY_ROW, Calendar, holds_times, read_calendar
from fastkf.estimation import Grid, Summary, number, report
from fastkf.models import Table
from fastkf.plot import draw_smoothed

_TIME_NAMES = ("date", "time", "period", "quarter", "month", "year")
_NORMAL_95 = 1.959963984540054
_MOST_SHOWN = 20
_MOST_STEPS, _LONGEST_SEASON = 10_000, 366


@dataclass(frozen=True)
class Smoothed:
    name: str
    fit: Any
    table: pd.DataFrame
    steps: int
    notes: list[str]

    @property
    def converged(self) -> bool:
        return bool(self.fit.converged)

    @property
    def statistics(self) -> dict[str, Any]:
        variances = {f"Variance of the {name}": value for name, value in self.fit.params.items()}
        facts = {**self.fit.statistics, **variances}
        facts.pop("Standard errors", None)  # none are shown
        return facts

    def tidy(self) -> pd.DataFrame:
        time = self.table.index
        return self.table.set_axis(time if time.dtype.kind == "i" else time.astype(str))

    def plot(self) -> Any:
        return draw_smoothed(self.table, self.steps, label=self.name)

    def summary(self) -> Summary:
        table = self.tidy()[["trend", "estimate", "lower", "upper"]]
        past = len(table) - self.steps
        gaps = table[:past][self.table["observed"][:past].isna().to_numpy()]
        grids = [Grid([(label, number(value)) for label, value in self.statistics.items()])]
        notes = ["Intervals are 95% ones, and take the variances as known.", *self.notes]
        for title, rows in ("Filled gaps", gaps), ("Forecast", table[past:]):
            shown = rows[:_MOST_SHOWN].itertuples()
            cells = [[str(time), *map(number, values)] for time, *values in shown]
            grids.append(Grid(cells, [title, *table.columns]))
            if len(rows) > _MOST_SHOWN:
                notes.append(f"{title}: {len(rows) - _MOST_SHOWN:,} more rows are in --save.")
        return report(f"Trend and forecast of {self.name}", grids, notes)


def smooth(data: pd.DataFrame, options: Namespace) -> Smoothed:
    table, notes = Table(data), []
    steps = whole_number("--steps", options.steps, 0, _MOST_STEPS)
    time = _find_time(data, options.column) if options.time is None else options.time
    time = str(table.column(time).name) if time else None
    name = str(table.column(options.column or _find_series(data, time)).name)
    if time is not None:
        calendar = read_calendar(table, time)
    elif options.time is None and (others := [str(own) for own in data if own != name]):
        raise InputError(f"Choose the column of times with --time, from {others[:40]}. {BY_ROW}")
    else:
        calendar = Calendar(np.arange(len(data)), lambda n: pd.Index(np.arange(n) + 1), 1)
        notes.append("There is no column of times, so each row is the next period.")
    if name == time:
        raise InputError(f"Column {name!r} cannot be both the series and its time.")
    y = np.full(calendar.places.max() + 1 + steps, np.nan)
    y[calendar.places] = table.numbers(name)
    seasons = calendar.seasons if options.period is None else options.period
    seasons, slope = (
        whole_number("--period", seasons, 1, _LONGEST_SEASON),
        options.trend == "linear",
    )
    parts = ["level", *["slope"] * slope, *["season"] * (seasons > 1), "noise"]
    seen = y[~np.isnan(y)]
    if len(seen) < (needed := seasons + slope + len(parts) + 1):
        raise InputError(f"Column {name!r} has {len(seen)} values, but the model needs {needed}.")
    if (found := len(set(np.flatnonzero(~np.isnan(y)) % seasons))) < seasons:
        raise InputError(
            f"Column {name!r} has values in only {found} of {seasons} seasons, so the trend "
            "cannot be told from them. Check the times, or pass --period 1."
        )
    if seen.min() == seen.max():
        raise InputError(f"Column {name!r} never changes, so there is nothing to smooth.")
    params = dict.fromkeys(parts, fk.Parameter.positive())
    fit = fk.CustomModel(y[: len(y) - steps], partial(_matrices, seasons), params).fit()
    paths = _paths(fit.state_space, y).set_axis(calendar.labels(len(y)).rename(time or "row"))
    if paths.index.name in paths.columns:
        paths = paths.rename_axis("time")
    return Smoothed(name, fit, paths, steps, [*notes, *fit.notes])


def _find_time(data: pd.DataFrame, series: str | None) -> str | None:
    others = [str(name) for name in data if str(name).casefold() != (series or "").casefold()]
    dated = [name for name in others if holds_times(data[name])]
    found = dated or [name for name in others if name.casefold() in _TIME_NAMES]
    if len(found) > 1:
        raise InputError(f"The time could be in any of {found}. Choose one with --time.")
    return found[0] if found else None


def _find_series(data: pd.DataFrame, time: str | None) -> str:
    others = [str(name) for name in data if name != time]
    found = [name for name in others if data[name].dtype.kind in "iuf"] or others
    if len(found) != 1:
        raise InputError(f"Choose the series with --column, from {found[:40]}.")
    return found[0]


def _matrices(
    seasons: int, level: float, noise: float, slope: float | None = None, season: float = 0.0
) -> dict[str, Any]:
    """Harvey's basic structural model: the seasons of a year sum to a shock."""
    first = 1 + (slope is not None)
    m = first + seasons - 1
    transition, design, variances = np.zeros((m, m)), np.zeros(m), np.zeros(m)
    transition[0, :first] = transition[first - 1, first - 1] = design[0] = 1
    variances[:first] = [level, slope][:first]
    if seasons > 1:
        transition[first:, first:] = np.eye(seasons - 1, k=-1)
        transition[first, first:], design[first], variances[first] = -1, 1, season
    covariances = {"state_cov": np.diag(variances), "obs_cov": noise}
    return {"transition": transition, "design": design, **covariances}


def _paths(model: fk.StateSpace, y: Any) -> pd.DataFrame:
    """`estimate` is the data where there are any, and else their expectation in its interval."""
    result, gaps = model.smooth(y), np.isnan(y)
    trend, signal = result.bands()[0], result.bands("smoothed_obs").to_numpy()
    estimate = np.where(gaps, signal[:, 0], y)
    reach = gaps * _NORMAL_95 * np.sqrt(np.where(gaps, signal[:, 1], 0) ** 2 + model.obs_cov.item())
    columns = {
        "observed": y,
        "estimate": estimate,
        "lower": estimate - reach,
        "upper": estimate + reach,
    }
    bands = {"trend": trend["mean"], "trend_lower": trend["lower"], "trend_upper": trend["upper"]}
    return pd.DataFrame(columns | {name: band.to_numpy() for name, band in bands.items()})
