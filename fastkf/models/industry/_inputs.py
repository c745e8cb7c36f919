"""Read tables by industry and year. Labels must match: nothing is filled in or left out."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import date
from math import prod
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from fastkf._arguments import calendar_year, one_of
from fastkf._errors import InputError
from fastkf.models import Codes, Floats, Indices, Mask, Table, plain_repr, sort_order

Columns: TypeAlias = Mapping[str, Hashable] | None
ByIndustry: TypeAlias = pd.Series | Mapping[Any, float]
Sign: TypeAlias = Literal["any", "positive", "nonnegative"]

SHARE_TOLERANCE = 1e-6
_SHOWN = 5


class _KeyedTable(Table):
    """Describes a row by its industry and year, once those have been read."""

    keys: Sequence[tuple[str, Hashable]] = ()

    def describe(self, rows: Indices | Codes, names: Iterable[Hashable]) -> str:
        if not self.keys:
            return super().describe(rows, names)
        row = int(rows.min())
        place = ", ".join(f"{key} {plain_repr(self.column(n).iloc[row])}" for key, n in self.keys)
        found = ", ".join(plain_repr(self.column(name).iloc[row]) for name in names)
        return f"{place} ({found})" + f" and {len(rows) - 1:,} more" * (len(rows) > 1)


class Panel:
    """A long table with one row for each combination of its keys and each of a run of years.

    Arrays have an axis per key, with sorted labels, and then one for the years.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        columns: Columns,
        roles: Sequence[str] = (),
        *,
        keys: Sequence[str] = ("industry",),
        what: str = "data",
    ) -> None:
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"{what} must be a pandas DataFrame; got a {type(data).__name__}.")
        if len(data) == 0:
            raise InputError(f"{what} has no rows.")
        if not isinstance(columns, Mapping | None):
            raise InputError("columns must map roles to your column names, such as {'year': 't'}.")
        self._names, self._roles = dict(columns or {}), dict[Hashable, str]()
        for role in self._names:
            one_of("Each key of columns", role, list(dict.fromkeys([*keys, "year", *roles])))
        self.table, self.what, self._keys = _KeyedTable(data.copy()), what, (*keys, "year")
        self.axes: list[pd.Index] = []
        places = [self._read_labels(key) for key in keys]
        years = self.table.years(self.name("year"))
        seen = np.unique(years).astype(np.intp)
        for year in seen[:-1][np.diff(seen) > 1][:1]:
            raise InputError(f"{what} has no rows for {year + 1}, and years must be consecutive.")
        self.years: Indices = seen
        self.axes.append(pd.Index(seen, name="year"))
        self.labels = self.axes[0]
        self._rows = self._arrange([*places, years - seen[0]])
        self.table.keys = [(key, self.name(key)) for key in self._keys]

    def has(self, role: str) -> bool:
        return role in self._names or self.table.has(role)

    def name(self, role: str) -> Hashable:
        """The column that plays a role."""
        remedy = f" Name yours with columns={{{role!r}: ...}}." * (role not in self._names)
        name = self.find(self._names.get(role, role), remedy)
        own = role.removeprefix("unadjusted_")  # without γ the two measures of equipment are one
        if (other := self._roles.setdefault(name, own)) != own:
            raise InputError(f"Column {name!r} cannot be both {other} and {role}.")
        return name

    def find(self, name: Any, remedy: str = "") -> Hashable:
        """A column's name as the table writes it, which may differ in letter case."""
        if not isinstance(name, Hashable):
            raise InputError(f"Expected the name of a column; got a {type(name).__name__}.")
        if not self.table.has(name):
            raise InputError(
                f"{self.what} has no column {name!r}.{remedy} "
                f"Its columns are: {self.table.listing()}."
            )
        return self.table.column(name).name

    def read(self, role: str, sign: Sign = "any", part: Any = ...) -> Floats:
        return self.column(self.name(role), sign, part)

    def column(self, name: Hashable, sign: Sign = "any", part: Any = ...) -> Floats:
        """A column by its own name, or the `part` of it that is needed, with no value missing."""
        values: Floats = self.with_gaps(name)[part]
        for wrong, fault in _faults(values, sign):
            if wrong.any():
                marked = np.zeros(self._rows.size, bool)
                marked[self._rows[part][wrong]] = True
                self.table.refuse(marked, name, f"of {self.what} {fault}")
        return values

    def with_gaps(self, name: Hashable) -> Floats:
        return self.table.numbers(self.find(name))[self._rows]

    def position(self, argument: str, year: Any) -> int:
        year = read_year(argument, year)
        if not self.years[0] <= year <= self.years[-1]:
            raise InputError(f"{argument} is {year}, but {self.what} covers {span(self.years)}.")
        return int(year - self.years[0])

    def like_data(self, values: Floats, name: str) -> pd.Series:
        """An array as a column for the user's table."""
        column = np.empty(self._rows.size)
        column[self._rows] = values
        return pd.Series(column, self.table.index, name=name)

    def frame(self, columns: Mapping[str, Floats]) -> pd.DataFrame:
        """Arrays by the first key and year, as a long table."""
        index = pd.MultiIndex.from_product([self.labels, self.axes[-1]])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def require_unit_sums(self, sums: Floats, subject: str) -> None:
        """`sums` is by industry and year."""
        for i, t in np.argwhere(np.abs(sums - 1) > SHARE_TOLERANCE)[:1]:
            raise InputError(
                f"{subject} add to {sums[i, t]:.8g}, not 1, in industry "
                f"{plain_repr(self.labels[i])}, year {self.years[t]}."
            )

    def _read_labels(self, key: str) -> Indices:
        codes, labels = self.table.labels(self.name(key))
        self.table.refuse(codes < 0, self.name(key), f"of {self.what} is missing")
        if pairs := [label for label in labels if isinstance(label, tuple)]:
            raise InputError(f"Each {key} needs a name or a code, not the tuple {pairs[0]!r}.")
        order = sort_order(labels)
        self.axes.append(label_index([labels[j] for j in order], key))
        return np.argsort(order)[codes]

    def _arrange(self, places: list[Any]) -> Indices:
        shape = [len(axis) for axis in self.axes]
        cells = np.ravel_multi_index(places, shape)
        order = np.argsort(cells)
        cells = cells[order]
        for cell in cells[1:][np.diff(cells) == 0][:1]:
            raise InputError(f"{self.what} has more than one row for {self._place(cell, shape)}.")
        if absent := prod(shape) - len(cells):
            first = np.count_nonzero(cells == np.arange(len(cells)))
            raise InputError(
                f"{self.what} has no row for {self._place(first, shape)}"
                + f", and lacks {absent - 1:,} more" * (absent > 1)
                + f". It needs one for each {' and '.join(self._keys)}."
            )
        return order.reshape(shape)

    def _place(self, cell: Any, shape: list[int]) -> str:
        where = zip(self.axes, np.unravel_index(cell, shape), strict=True)
        return ", ".join(f"{axis.name} {plain_repr(axis[j])}" for axis, j in where)


def label_index(labels: Iterable[Any], name: str = "industry") -> pd.Index:
    index: pd.Index = pd.Index(list(labels), name=name, tupleize_cols=False)
    return index


def read_year(argument: str, year: Any) -> int:
    """A year in any form that a table's column may have."""
    if isinstance(year, np.datetime64):
        year = pd.Timestamp(year)
    return calendar_year(argument, year.year if isinstance(year, date | pd.Period) else year)


def span(years: Indices) -> str:
    return f"{years[0]}-{years[-1]}" if len(years) > 1 else f"{years[0]}"


def listing(labels: Iterable[Any]) -> str:
    shown = list(map(plain_repr, labels))
    more = len(shown) - _SHOWN
    return ", ".join(shown[:_SHOWN]) + f" and {more:,} more" * (more > 0)


def match(given: Iterable[Any], wanted: pd.Index, what: str, other: str) -> Indices:
    """Where each wanted label is among those given. The two sets must be equal."""
    places: dict[Any, int] = {}
    for j, label in enumerate(given):
        if places.setdefault(label, j) != j:
            raise InputError(f"{what} lists {wanted.name} {plain_repr(label)} twice.")
    known = set(wanted)
    faults = []
    if absent := [label for label in wanted if label not in places]:
        faults.append(f"lacks {wanted.name} {listing(absent)} of {other}")
    if extra := [label for label in places if label not in known]:
        faults.append(f"has {wanted.name} {listing(extra)}, not found in {other}")
    if faults:
        raise InputError(f"{what} {', and '.join(faults)}.")
    return np.array([places[label] for label in wanted], dtype=np.intp)


def labelled(given: Any, what: str, sign: Sign = "any", key: str = "industry") -> pd.Series:
    """A Series or mapping of numbers, as a Series of floats."""
    if not isinstance(given, pd.Series | Mapping):
        raise InputError(
            f"{what} must be a Series or mapping by {key}; got a {type(given).__name__}."
        )
    if len(given) == 0:
        raise InputError(f"{what} is empty.")
    if isinstance(given, pd.Series):
        _refuse_row_numbers(given.index, f"The index of {what}", key)
    labels = label_index((label for label, _ in given.items()), key)
    match(labels, labels, what, what)
    values = _floats([value for _, value in given.items()])
    for wrong, fault in _faults(values, sign):
        if wrong.any():
            raise InputError(f"{what} {fault} for {key} {listing(labels[wrong])}.")
    return pd.Series(values, labels)


def vector(given: Any, wanted: pd.Index, what: str, other: str, sign: Sign = "any") -> Floats:
    """`labelled`, in the order of `wanted`."""
    series = labelled(given, what, sign, str(wanted.name))
    return np.asarray(series.to_numpy()[match(series.index, wanted, what, other)])


def matrix(given: Any, what: str) -> Floats:
    """A DataFrame of numbers that are not negative."""
    if not isinstance(given, pd.DataFrame) or given.empty:
        raise InputError(f"{what} must be a DataFrame with labelled rows and columns.")
    values = _floats(given.to_numpy().ravel()).reshape(given.shape)
    for wrong, fault in _faults(values, "nonnegative"):
        for i, j in np.argwhere(wrong)[:1]:
            raise InputError(
                f"{what} {fault} in row {plain_repr(given.index[i])}, "
                f"column {plain_repr(given.columns[j])}."
            )
    return values


def square(given: Any, industries: pd.Index, what: str, other: str) -> Floats:
    """`matrix`, with rows and columns in the order of `industries`."""
    values = matrix(given, what)
    rows = match(given.index, industries, f"The index of {what}", other)
    return values[np.ix_(rows, match(given.columns, industries, f"The header of {what}", other))]


def _refuse_row_numbers(index: pd.Index, what: str, key: str) -> None:
    # Row numbers would pass for industry codes.
    if key == "industry" and isinstance(index, pd.RangeIndex) and index.name is None:
        raise InputError(
            f"{what} holds row numbers. Index it by industry, or if these are your codes, "
            "say so with rename_axis('industry')."
        )


def _floats(values: Any) -> Floats:
    """NaN for anything that is not a real number."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return values.astype(float)
    real = int | float | np.integer | np.floating
    return np.array([x if isinstance(x, real) else np.nan for x in values], dtype=float)


def _faults(values: Floats, sign: Sign) -> list[tuple[Mask, str]]:
    faults = [(~np.isfinite(values), "is missing or not a finite number")]
    if sign == "positive":
        faults.append((values <= 0, "is not positive"))
    if sign == "nonnegative":
        faults.append((values < 0, "is negative"))
    return faults
