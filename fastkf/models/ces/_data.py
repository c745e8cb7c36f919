"""Yearly prices and quantities: the one way that the CES estimators read a DataFrame."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import as_list
from fastkf._errors import InputError
from fastkf.models import Codes, Floats, Indices, Mask, Table, plain_repr

_LONGEST_SPAN = 10_000
_SHOWN = 5
_UNCHANGED = 1e-5  # in logs: above the rounding of single precision, and far below a real change


class SampleError(InputError):
    """These years cannot support one estimator, though they may support another."""


class Annual(Table):
    """A table with one row per year. Its series span `calendar`, with NaN in absent years."""

    def __init__(self, data: pd.DataFrame, year: Hashable) -> None:
        super().__init__(data)
        self._dates: Codes | None = None
        if not self.has(_name("year", year)) and year == "year":
            self._years_from_index()
        dates = self.years(year)
        for row in np.flatnonzero(dates[1:] <= dates[:-1]):
            values, counts = np.unique(dates, return_counts=True)
            if (counts > 1).any():
                raise InputError(
                    f"Column {year!r} repeats {spans(values[counts > 1])}. "
                    "Give one row per year, of one country or industry."
                )
            raise InputError(
                f"Column {year!r} is not sorted: {dates[row + 1]} follows {dates[row]}. "
                "Sort the rows by year."
            )
        if dates[-1] - dates[0] >= _LONGEST_SPAN:
            raise InputError(
                f"Column {year!r} runs from {dates[0]} to {dates[-1]}, "
                f"which is over {_LONGEST_SPAN:,} years."
            )
        self._dates, self.year = dates, year
        self.calendar: Indices = np.arange(dates[0], dates[-1] + 1, dtype=np.intp)
        self.rows = dates - dates[0]  # each row's place in the calendar
        self._read: dict[Hashable, Floats] = {}

    def _years_from_index(self) -> None:
        """Dates speak for themselves, but whole numbers may only count the rows."""
        if not isinstance(self.index, pd.DatetimeIndex | pd.PeriodIndex):
            raise InputError(
                f"data has no column 'year'. Its columns are: {self.listing()}. Name one with "
                'year=, or pass data.rename_axis("year") if the index holds the years.'
            )
        self._columns["year"] = pd.Series(self.index)

    def distinct(self, names: Sequence[Hashable], arguments: str) -> None:
        """Refuse two names of one column, which may differ in letter case."""
        first: dict[int, Hashable] = {}
        for name in names:
            for place in self._matches(name)[:1]:
                if place in first:
                    raise InputError(
                        f"Column {self._names[place]!r} is named twice in {arguments}: "
                        f"as {first[place]!r} and as {name!r}."
                    )
                first[place] = name

    def series(self, name: Hashable) -> Floats:
        values = np.full(len(self.calendar), np.nan)
        values[self.rows] = self.numbers(name)
        self._read[name] = values
        return values

    def positive(self, name: Hashable) -> Floats:
        values = self.series(name)
        self.refuse(values[self.rows] <= 0, name, "is not positive")
        return values

    def logs(self, names: Sequence[Hashable]) -> Floats:
        """One row per name."""
        return np.log([self.positive(name) for name in names])

    def describe(self, rows: Indices | Codes, names: Iterable[Hashable]) -> str:
        if self._dates is None:
            return super().describe(rows, names)
        (column,) = map(self.column, names)
        shown = [f"{self._dates[row]} ({plain_repr(column.iloc[row])})" for row in rows[:_SHOWN]]
        return ", ".join(shown) + f", and {len(rows) - _SHOWN:,} more" * (len(rows) > _SHOWN)

    def missing(self, names: Iterable[Hashable] | None = None, within: Mask | None = None) -> str:
        """Sentences on what the named columns lack, by default all that were read."""
        wanted = np.ones(len(self.calendar), bool) if within is None else within
        absent = wanted.copy()
        absent[self.rows] = False
        parts = []
        if absent.any():
            parts.append(f"Column {self.year!r} skips {spans(self.calendar[absent])}.")
        for name in dict.fromkeys(self._read if names is None else names):
            if (blank := np.isnan(self._read[name]) & wanted & ~absent).any():
                parts.append(f"Column {name!r} is missing in {spans(self.calendar[blank])}.")
        return " ".join(parts)

    def unbroken(self, names: Sequence[Hashable], needs: str) -> slice:
        """The years from the first to the last with all these columns, refusing any gap."""
        complete = np.flatnonzero(~np.isnan([self._read[name] for name in names]).any(axis=0))
        if not len(complete):
            raise SampleError(f"No year has all the columns. {self.missing(names)}")
        inside = np.zeros(len(self.calendar), bool)
        inside[complete[0] : complete[-1] + 1] = True
        if gaps := self.missing(names, inside):
            raise SampleError(f"{gaps} {needs} cannot bridge a missing year.")
        return slice(complete[0], complete[-1] + 1)


class Inputs:
    """The log prices and log quantities of some inputs, one row each."""

    def __init__(
        self, table: Annual, prices: Any, quantities: Any, values: Any, count: int | None = 2
    ) -> None:
        if (quantities is None) == (values is None):
            raise InputError("Name the columns of either quantities or values, and not both.")
        self.price_names = column_names("prices", prices, count)
        argument, amounts = ("quantities", quantities) if values is None else ("values", values)
        self.amount_names = column_names(argument, amounts, len(self.price_names))
        self.names = self.price_names + self.amount_names
        self.prices, self.quantities = table.logs(self.price_names), table.logs(self.amount_names)
        table.distinct(self.names, f"prices and {argument}")
        if values is not None:
            self.quantities -= self.prices

    @property
    def values(self) -> Floats:
        return self.prices + self.quantities


def column_names(argument: str, given: Any, count: int | None) -> list[Hashable]:
    names = as_list(given)
    wrong_count = len(names) != count if count else not names
    if isinstance(given, Mapping | Set | pd.DataFrame) or wrong_count:
        size = f"{count} column names" if count else "column names"
        raise InputError(f"{argument} must be a sequence of {size}; got {given!r:.60}.")
    return [_name(argument, name) for name in names]


def _name(argument: str, name: Any) -> Hashable:
    if not isinstance(name, Hashable):
        raise InputError(f"{argument} takes names of columns; got a {type(name).__name__}.")
    return name


def spans(years: Any) -> str:
    """Sorted years as text, such as "1950-1963, 1970"."""
    if years[-1] - years[0] == len(years) - 1 > 0:
        return f"{years[0]}-{years[-1]}"
    runs = np.split(np.asarray(years), np.flatnonzero(np.diff(years) > 1) + 1)
    shown = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[: 2 * _SHOWN]]
    return ", ".join(shown) + ", ..." * (len(runs) > 2 * _SHOWN)


def frozen_shares(calendar: Indices, shares: Floats) -> str:
    """A warning if the log ratio of expenditures repeats, as imputed shares do."""
    repeats = np.abs(np.diff(shares)) < _UNCHANGED
    if repeats.sum() < max(3, len(repeats) // 10):
        return ""
    return (
        f"The ratio of expenditures does not change in {spans(calendar[1:][repeats])}. "
        "If it was imputed there, sigma is pulled toward 1: leave those years out."
    )
