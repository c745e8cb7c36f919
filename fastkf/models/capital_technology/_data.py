"""Read a user's table as one row per year and one column per observed variable."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import as_list
from fastkf._errors import InputError
from fastkf.models._table import Table
from fastkf.models.capital_technology._variables import FLOWS, OBSERVABLE

_LONGEST_GAP = 100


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
    for name, column in frame.items():
        if column.count() and not column.std() > 1e-12 * column.abs().max():
            raise InputError(
                f"Column {name!r} cannot be standardised: it does not vary in "
                f"{span(column.dropna().index)}."
            )
    return (frame - frame.mean()) / frame.std()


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
) -> tuple[pd.DataFrame, list[str]]:
    """Every year from the first to the last, and notes on what is not there."""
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
    frame = scale_to_unit(frame) if standardize else frame
    frame = frame.reindex(pd.RangeIndex(years[0], years[-1] + 1, name="year"))
    frame.columns = pd.Index(list(names))
    return frame, _describe_gaps(frame, hidden)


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
        key = name.strip().casefold() if isinstance(name, str) else name
        if (first := users.setdefault(key, variable)) != variable:
            raise InputError(f"Column {name!r} stands for both {first} and {variable}.")
    return names


def _describe_gaps(frame: pd.DataFrame, hidden: list[str]) -> list[str]:
    gaps = []
    for name, column in frame.items():
        if len(years := frame.index[column.isna()].to_numpy()):
            runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
            shown = ", ".join(span(run.tolist()) for run in runs[:4]) + ", ..." * (len(runs) > 4)
            gaps.append(f"{name} in {shown}")
    notes = [f"Treated as unobserved: {', '.join(hidden)}."] * bool(hidden)
    return notes + [f"Missing: {'; '.join(gaps)}."] * bool(gaps)
