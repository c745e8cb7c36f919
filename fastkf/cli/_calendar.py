"""Evenly spaced periods from a column of years, dates or labels such as 1990Q1."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastkf._errors import FastKFWarning, InputError
from fastkf.models import Table

_LABEL = re.compile(r"(\d{4})[-:/ ]?(?:[Qq]([1-4])|[Mm](\d\d?))|(\d{4})[-/](\d\d?)")
_SPARSEST = 100  # periods for each row
BY_ROW = 'If each row is the next period, pass --time "", and --period for any seasons.'


class Calendar(NamedTuple):
    places: Any  # each row's period, from zero
    labels: Callable[[int], pd.Index]  # of that many periods
    seasons: int


def holds_times(column: pd.Series) -> bool:
    """Whether it has dates, or labels such as 1990Q1."""
    if column.dtype.kind == "M":
        return True
    return column.count() > 0 and all(_LABEL.fullmatch(str(label)) for label in column.dropna())


def read_calendar(table: Table, name: str) -> Calendar:
    column = table.column(name)
    table.refuse(column.isna().to_numpy(), name, "is missing")
    if column.dtype.kind in "iuf":
        values = table.numbers(name)
        remedy = "Write periods as years, dates or like 1990Q1."
        table.refuse((values % 1 != 0) | (abs(values) > 2**53), name, "is not whole", remedy)
        calendar = _from_numbers(table, name, values.astype(np.int64))
    elif column.dtype.kind == "M":
        calendar = _from_dates(pd.DatetimeIndex(column).tz_localize(None))
    else:
        found = [_LABEL.fullmatch(str(label)) for label in column]
        parts = [
            (m[1] or m[4], 3 * int(m[2]) if m[2] else m[3] or m[5]) if m else (0, 0) for m in found
        ]
        years, months = np.array(parts).astype(np.int64).T
        remedy = f"Write periods like 1990, 1990Q1, 1990-01 or 1990-01-31. {BY_ROW}"
        table.refuse((months < 1) | (months > 12), name, "is not a period", remedy)
        calendar = _from_months(12 * years + months - 1)
    repeated = pd.Series(calendar.places).duplicated().to_numpy()
    table.refuse(repeated, name, "repeats a period", f"Keep one series in the file. {BY_ROW}")
    if calendar.places.max() > _SPARSEST * len(column):
        raise InputError(
            f"Column {name!r} is not evenly spaced: {len(column):,} rows span "
            f"{calendar.places.max() + 1:,} periods. Look for a mistyped date."
        )
    if (span := calendar.places.max() + 1) > 2 * len(column):
        first, second = calendar.labels(2).astype(str)
        warnings.warn(
            f"Column {name!r} is read as {span:,} periods ({first}, {second}, ...), but only "
            f"{len(column):,} have a row. Look for a date that is out of step. {BY_ROW}",
            FastKFWarning,
            stacklevel=1,
        )
    return calendar


def _spaced(ordinals: Any) -> tuple[Any, Any, int]:
    """Each one's place, the first, and the step."""
    first = ordinals.min()
    step = int(np.gcd.reduce(ordinals - first)) or 1
    return (ordinals - first) // step, first, step


def _from_numbers(table: Table, name: str, values: Any) -> Calendar:
    if values.min() > 15_000 and values.max() < 25_000 and set(values % 10) == {1, 2, 3, 4}:
        return _from_months(12 * (values // 10) + 3 * (values % 10) - 1)  # 19901
    if values.min() > 150_000 and values.max() < 250_000 and (abs(values % 100 - 6.5) < 6).all():
        return _from_months(12 * (values // 100) + values % 100 - 1)  # 199001
    if values.min() > 15_000_000 and values.max() < 25_000_000:  # 19900131
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        table.refuse(dates.isna(), name, "is not a date")
        return _from_dates(dates)
    places, first, step = _spaced(values)
    return Calendar(places, lambda n: pd.Index(first + step * np.arange(n)), 1)


def _from_months(months: Any) -> Calendar:
    places, first, step = _spaced(months)

    def labels(n: int) -> pd.Index:
        ordinals = first - 12 * 1970 + step * np.arange(n)
        periods = pd.PeriodIndex([pd.Period(ordinal=k, freq="M") for k in ordinals.tolist()])
        return periods.year if step % 12 == 0 else periods.asfreq("Q" if step % 3 == 0 else "M")

    return Calendar(places, labels, 12 // step if 12 % step == 0 else 1)


def _from_dates(dates: pd.DatetimeIndex) -> Calendar:
    months = (12 * dates.year + dates.month - 1).to_numpy(np.int64)
    if len(set(months)) == dates.nunique():
        return _from_months(months)
    seconds = dates.to_numpy("datetime64[s]")
    places, _, step = _spaced(seconds.astype(np.int64))
    start = seconds.min()
    if step == 86_400 and dates.day_of_week.max() < 5:  # weekends are not gaps
        days = seconds.astype("datetime64[D]")
        places = np.busday_count(days.min(), days)
        return Calendar(places, lambda n: pd.bdate_range(start, periods=n), 1)
    return Calendar(places, lambda n: pd.DatetimeIndex(start + step * np.arange(n)), 1)
