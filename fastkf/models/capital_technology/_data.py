"""Read a user's table as one row per year and one column per observed variable."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import as_list
from fastkf._errors import InputError
from fastkf.models import Table
from fastkf.models.capital_technology._variables import FLOWS, OBSERVABLE

_LONGEST_GAP = 100
_FEWEST_TO_SCALE = 10
_FLAT = 2e-7  # the variation, as a share of the level, that round-off in float32 can leave


def read_annual(table: Table, year: Hashable, names: Iterable[Hashable]) -> pd.DataFrame:
    """Columns of numbers, indexed by year, in the table's own order of rows."""
    years = table.years(year).astype(np.int64)
    index = pd.Index(years, name="year")
    table.refuse(index.duplicated(keep=False), year, "repeats a year", "Give one row per year.")
    columns = {name: table.column(name) for name in names}
    table.index = index  # errors now name the year
    return pd.DataFrame({name: table.numbers(name) for name in columns}, index=index)


def scale_to_unit(frame: pd.DataFrame) -> pd.DataFrame:
    """Each column less its mean, over its standard deviation. An empty one stays empty."""
    frame = frame / 2.0 ** (np.frexp(frame.abs().max().to_numpy())[1] - 1)  # squares stay finite
    for name, column in frame.items():
        if column.count() and not column.std() > _FLAT * column.abs().max():
            raise InputError(
                f"Column {name!r} cannot be standardised: it does not vary in "
                f"{span(column.dropna().index)}."
            )
    return pd.DataFrame((frame - frame.mean()) / frame.std())


def folded(name: Hashable) -> Hashable:
    """A column's name, regardless of letter case and padding."""
    return name.strip().casefold() if isinstance(name, str) else name


def span(years: Sequence[Any] | pd.Index) -> str:
    return str(years[0]) if len(years) == 1 else f"{min(years)}-{max(years)}"


def read_variables(names: Any, argument: str) -> list[str]:
    listed = as_list(names)
    for name in listed:
        if not isinstance(name, str) or name not in OBSERVABLE:
            raise InputError(
                f"{argument} names {name!r}, which is not one of: {', '.join(OBSERVABLE)}."
            )
    if len(set(listed)) < len(listed):
        raise InputError(f"{argument} names a variable twice.")
    return listed


def read_data(
    data: pd.DataFrame, columns: Any, unobserved: Any, standardize: bool
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Every year from the first value on, notes on what is not there, and doubts."""
    table, hidden = Table(data), read_variables(unobserved, "unobserved")
    names = _column_names(columns, hidden)
    for variable, name in names.items():
        if not table.has(name):
            other = "" if variable == "year" else ", or list it in unobserved"
            raise InputError(
                f"data has no column {name!r}. Give its name with columns={{{variable!r}: ...}}"
                f"{other}. The columns are: {table.listing()}."
            )
    frame = read_annual(table, names.pop("year"), names.values()).sort_index()
    for name in frame.columns[frame.count() == 0]:
        raise InputError(f"Column {name!r} has no value in any year. List it in unobserved.")
    years = frame.index.to_numpy()
    for j in np.flatnonzero(np.diff(years) > _LONGEST_GAP):
        raise InputError(f"The years jump from {years[j]} to {years[j + 1]}.")
    if len(years) > 1 and np.diff(years).min() > 1:
        raise InputError(
            f"The model needs yearly data, but no two years are consecutive: {years[0]} is "
            f"followed by {years[1]}."
        )
    doubts = _doubt_levels(frame) if standardize else []
    frame = scale_to_unit(frame) if standardize else frame
    # Blank rows at the top would move the prior back in time, and so change the estimates.
    first = frame.dropna(how="all").index[0]
    frame = frame.reindex(pd.RangeIndex(first, years[-1] + 1, name="year"))
    frame.columns = pd.Index(list(names))
    notes = [f"No series has a value before {first}."] * bool(first > years[0])
    return frame, notes + _describe_gaps(frame, hidden), doubts


def _doubt_levels(frame: pd.DataFrame) -> list[str]:
    """What standardising would hide."""
    doubts = []
    for name, column in frame.items():
        odd = column[column <= 0]
        if odd.nunique() == 1 and odd.iloc[0] % 1 == 0:
            doubts.append(
                f"Column {name!r} is {odd.iloc[0]:g} in {_runs(odd.index)}, and otherwise "
                "positive. If that marks a missing value, use NaN."
            )
        if column.count() < _FEWEST_TO_SCALE:
            doubts.append(
                f"Column {name!r} has only {column.count()} values, too few to put it on the "
                "scale of the others."
            )
    return doubts


def _column_names(columns: Any, hidden: list[str]) -> dict[str, Hashable]:
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping):
        raise InputError(f"columns must map variables to column names; got {columns!r:.60}.")
    read_variables([key for key in columns if key != "year"], "columns")
    for variable, name in columns.items():
        if variable in hidden:
            raise InputError(
                f"columns names {variable!r}, which is listed in unobserved={tuple(hidden)}. To "
                "use it, leave it out of unobserved."
            )
        if name is None or not isinstance(name, Hashable):
            raise InputError(
                f"columns[{variable!r}] is {name!r}, which is not a column name. A variable "
                "without data goes in unobserved."
            )
    if set(FLOWS) <= set(hidden):
        raise InputError(f"At least one of {', '.join(FLOWS)} must be observed.")
    names = {own: columns.get(own, own) for own in ("year", *OBSERVABLE) if own not in hidden}
    users: dict[Hashable, str] = {}
    for variable, name in names.items():
        if (first := users.setdefault(folded(name), variable)) != variable:
            raise InputError(f"Column {name!r} stands for both {first} and {variable}.")
    return names


def _runs(years: pd.Index) -> str:
    runs = np.split(years.to_numpy(), np.flatnonzero(np.diff(years) > 1) + 1)
    return ", ".join(span(run.tolist()) for run in runs[:4]) + ", ..." * (len(runs) > 4)


def _describe_gaps(frame: pd.DataFrame, hidden: list[str]) -> list[str]:
    gaps = [
        f"{name} in {_runs(frame.index[column.isna()])}"
        for name, column in frame.items()
        if column.hasnans
    ]
    notes = [f"Treated as unobserved: {', '.join(hidden)}."] * bool(hidden)
    return notes + [f"Missing: {'; '.join(gaps)}."] * bool(gaps)
