"""Checks that the rows of a pandas object are consecutive periods."""

from datetime import timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from fastkf._errors import InputError

_DATED = ("date", "datetime", "datetime64", "period", "timedelta64")
_YEARS = ("year", "years")
# Data more frequent than weekly skip nights, weekends and holidays as a matter of course.
_FEWEST_DAYS = 5
_DAY = timedelta(days=1)
# Months and quarters differ in length by less than this factor, and a skipped one doubles a step.
_UNEVEN = 1.5


def is_time(index: Any) -> bool:
    """Whether it holds dates, periods, durations, or numbers that it calls years."""
    if index.dtype.kind in "iuf":
        return isinstance(index.name, str) and index.name.strip().casefold() in _YEARS
    return index.dtype.kind in "mM" or index.inferred_type in _DATED


def check_time_order(index: Any, name: str) -> None:
    if is_time(index) and not index.is_monotonic_increasing:
        raise InputError(
            f"The dates of {name} are not in increasing order, or some are missing. Pass "
            f"{name}.sort_index(), or {name}.to_numpy() to take the rows as they stand."
        )


def check_spacing(index: Any) -> str:
    """Refuse a repeat in a sorted index, and describe any periods that it skips."""
    if len(index) < 2 or not is_time(index):
        return ""
    if not index.is_unique:
        raise InputError(
            f"y has more than one row for {index[index.duplicated()][0]}, but each row is a new "
            "period. Give each series its own column, or pass y.to_numpy() to take the rows as "
            "they stand."
        )
    steps = _steps(index)
    if steps is None or steps.max() <= _UNEVEN * (shortest := steps.min()):
        return ""
    first = int(np.argmax(steps > _UNEVEN * shortest))
    return (
        f"y skips from {index[first]} to {index[first + 1]}, but its rows are taken as consecutive "
        "periods. Give each skipped period a row of NaN, with y.reindex(...) or y.asfreq(...), or "
        "pass y.to_numpy() to take the rows as they stand."
    )


def _steps(index: Any) -> Any:
    """The distances between rows; None if they are plainly even, or need not be."""
    if index.dtype.kind in "iuf":
        years = index.to_numpy()
        if years.dtype.kind in "iu" and years[-1] - years[0] == len(years) - 1:
            return None
        return np.diff(years.astype(float))
    index = index.infer_objects()
    if hasattr(index, "to_timestamp"):
        is_long = index.freqstr.lstrip("0123456789")[0] in "YQMW"
        return np.diff(index.asi8) if is_long else None
    if not hasattr(index, "unit"):  # dates held as objects, or by Arrow
        steps = np.array([(later - date) / _DAY for date, later in pairwise(index)])
    elif index.freq is None:
        steps = np.diff(index.asi8) / (np.timedelta64(_DAY) / np.timedelta64(1, index.unit))
    else:
        return None
    return steps if steps.min() >= _FEWEST_DAYS else None
