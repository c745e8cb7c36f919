"""`fastkf smooth`: a trend, seasons and noise, fitted by maximum likelihood."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import fastkf as fk
from fastkf._arguments import whole_number
from fastkf._errors import InputError
from fastkf.cli._calendar import BY_ROW, Calendar, holds_times, read_calendar
from fastkf.estimation import Grid, Summary, number, report, small_number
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
        grids = [Grid([(label, small_number(value)) for label, value in self.statistics.items()])]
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
    seasons = whole_number("--period", seasons, 1, _LONGEST_SEASON)
    seen = np.flatnonzero(~np.isnan(y))
    if len(seen) >= 2 * seasons > 2 * (found := len(set(seen % seasons))):
        raise InputError(
            f"Column {name!r} has values in only {found} of {seasons} seasons, so the trend "
            "cannot be told from them. Check the times, or pass --period 1."
        )
    labels = calendar.labels(len(y)).rename(time or "row")
    if options.log:
        for place in np.flatnonzero(y <= 0)[:1]:
            raise InputError(
                f"--log needs values above zero, but column {name!r} is {y[place]:g} in "
                f"{labels.name} {labels[place]}."
            )
        notes.append(
            "The model is of the logarithm, and so are its variances and likelihood. The table is "
            "in the data's units, and its estimates are medians."
        )
    modelled = np.log(y) if options.log else y
    try:
        model = fk.StructuralModel(modelled[: len(y) - steps], trend=options.trend, period=seasons)
    except InputError as error:
        cause = str(error)[1:] if str(error).startswith("y ") else f": {error}"
        raise InputError(f"Column {name!r}{cause}") from None
    fit = model.fit()
    paths = _paths(fit.apply(modelled), modelled).set_axis(labels)
    if options.log:
        with np.errstate(over="ignore"):  # a distant upper bound is infinite
            paths = np.exp(paths)
        paths.loc[~np.isnan(y), ["observed", "estimate", "lower", "upper"]] = y[seen, None]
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


def _paths(fit: Any, y: Any) -> Any:
    """`estimate` is the data where there are any, and else their expectation in its interval."""
    parts, gaps = fit.components(), np.isnan(y)
    trend, signal = parts["trend"], parts["signal"]
    estimate = np.where(gaps, signal["mean"], y)
    width = gaps * _NORMAL_95 * np.hypot(signal["std"], parts["noise"]["std"])
    columns = {"observed": y, "estimate": estimate, "lower": estimate - width}
    columns |= {"upper": estimate + width, "trend": trend["mean"]}
    return pd.DataFrame(columns | {f"trend_{end}": trend[end] for end in ("lower", "upper")})
