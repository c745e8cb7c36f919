"""Read the columns of a user's DataFrame, with errors that name the column and the rows."""

from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastkf._arguments import LARGEST_YEAR
from fastkf._arrays import as_plain_float64
from fastkf._errors import InputError, TooLargeError
from fastkf._kernels.ids import number_strings, number_utf8

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Codes: TypeAlias = NDArray[np.int32]  # one for each row, where the size sets the speed
Mask: TypeAlias = NDArray[np.bool_]

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
MOST_CODES = 2**31 - 2 * LARGEST_YEAR
_ROWS_SHOWN = 5
_DATES = ("date", "datetime", "datetime64", "period")


class Table:
    """The columns that a model reads, safe from later edits of the DataFrame.

    A name matches a column or an index level exactly, or else regardless of letter case.
    """

    def __init__(self, data: pd.DataFrame) -> None:
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"data must be a pandas DataFrame; got a {type(data).__name__}.")
        if len(data) == 0:
            raise InputError("data has no rows.")
        if len(data) > MOST_CODES:
            raise TooLargeError(f"data has over {MOST_CODES:,} rows.")
        self._data: pd.DataFrame | None = data
        self._columns: dict[Hashable, pd.Series] = {}
        self._names: list[Any] = [
            *data.columns,
            *(name for name in data.index.names if name is not None),
        ]
        self._n_columns = data.shape[1]
        self.index = data.index

    def release(self) -> None:
        """Keep the columns read so far, and let go of the DataFrame."""
        self._data = None

    def has(self, name: Hashable) -> bool:
        return bool(self._matches(name))

    def listing(self) -> str:
        return ", ".join(map(repr, self._names[:40])) + ", ..." * (len(self._names) > 40)

    def column(self, name: Hashable) -> pd.Series:
        if name not in self._columns:
            assert self._data is not None
            found = self._matches(name)
            if not found:
                raise InputError(f"data has no column {name!r}. Its columns are: {self.listing()}.")
            if len(found) > 1:
                twins = ", ".join(repr(self._names[j]) for j in found)
                raise InputError(f"More than one column could be {name!r}: {twins}.")
            if found[0] < self._n_columns:
                column = self._data[self._names[found[0]]]
            else:
                column = pd.Series(self.index.get_level_values(self._names[found[0]]))
            if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
                column = column.astype(column.dtype.newbyteorder())
            self._columns[name] = column if _COPY_ON_WRITE else column.copy()
        return self._columns[name]

    def numbers(self, name: Hashable, if_text: str = "Mark a missing value with NaN.") -> Floats:
        """A column as floats, with NaN where it is missing. Do not write to it."""
        column = self.column(name)
        kind = column.dtype.kind
        if kind in "cmMV":
            raise InputError(f"Column {name!r} must hold real numbers, but is {column.dtype}.")
        if kind not in "fiub":
            parsed = np.fromiter(map(_as_number, column.astype(object)), float, len(column))
            text = np.isnan(parsed) & column.notna().to_numpy()
            self.refuse(text, name, "holds text, not a number,", if_text)
            column = pd.Series(parsed)
        plain = isinstance(column.dtype, np.dtype)
        values = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
        self.refuse(np.isinf(values), name, "is infinite")
        return as_plain_float64(values)

    def regressor(self, name: Hashable) -> Floats:
        """As `numbers`, for a column whose user may expect categories to become indicators."""
        remedy = "For categories, make indicators with pandas.get_dummies(..., drop_first=True)."
        dtype = self.column(name).dtype
        if isinstance(dtype, pd.CategoricalDtype) and not set(dtype.categories) <= {0, 1}:
            raise InputError(f"Column {name!r} is categorical, but must hold numbers. {remedy}")
        return self.numbers(name, remedy)

    def years(self, name: Hashable) -> Codes:
        """A column of whole numbers, dates or periods, as calendar years."""
        column = self.column(name)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
            values = column.to_numpy(np.intp)
        else:
            fractional = self.optional_years(name)
            self.refuse(np.isnan(fractional), name, "is missing")
            values = fractional.astype(np.intp)
        if max(-int(values.min()), int(values.max())) > LARGEST_YEAR:
            self.refuse(np.abs(values.astype(float)) > LARGEST_YEAR, name, "is not a year")
        return values.astype(np.int32)

    def optional_years(self, name: Hashable) -> Floats:
        """As `years`, with NaN where the year is missing."""
        column = self.column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if column.dtype == object and pd.api.types.infer_dtype(column) in _DATES:
            days = (pd.Timestamp(x) if isinstance(x, np.datetime64) else x for x in column)
            return np.array([np.nan if pd.isna(day) else day.year for day in days], dtype=float)
        if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
            return np.where(column.isna(), np.nan, column.dt.year.to_numpy(float, na_value=np.nan))
        values = self.numbers(name, "Convert dates with pandas.to_datetime.")
        wrong = (np.abs(values - np.round(values)) > 0) | (np.abs(values) > LARGEST_YEAR)
        self.refuse(wrong, name, "is not a whole year")
        return values

    def codes(self, name: Hashable) -> tuple[Codes, int]:
        """A number for each row's label, in no set order, and their count.

        A label that is missing or blank gets -1.
        """
        column = self.column(name)
        storage = getattr(column.dtype, "storage", "")
        if storage.startswith("pyarrow"):
            if (numbered := _number_arrow_text(column.array)) is not None:
                return numbered
        elif column.dtype == object or storage == "python":
            if (numbered := number_strings(np.asarray(column.array))) is not None:
                return numbered
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
            values = column.to_numpy(np.intp)
            lowest = int(values.min())
            if int(values.max()) - lowest < 4 * len(values):
                values = values - lowest
                numbers = np.cumsum(np.bincount(values) > 0, dtype=np.int32) - 1
                return numbers[values], int(numbers[-1]) + 1
        try:
            found, labels = pd.factorize(column)
        except (TypeError, NotImplementedError) as error:
            raise InputError(f"Column {name!r} must hold labels: {error}.") from error
        codes = found.astype(np.int32)
        if isinstance(labels, pd.CategoricalIndex):
            labels = labels.astype(labels.categories.dtype)
        if not _may_be_untidy(labels):
            return codes, len(labels)
        kept = self._refuse_twins(name, codes, labels.tolist())
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
        return numbers[codes], int(kept.sum())

    def labels(self, name: Hashable) -> tuple[Codes, list[Any]]:
        """The column's `codes`, and the label of each."""
        codes, count = self.codes(name)
        example = np.full(count + 1, -1)
        for end in (64 * count, len(codes)):  # the first rows usually hold every label
            example[codes[:end]] = np.arange(len(codes[:end]))
            if example[:count].min(initial=0) >= 0:
                break
        return codes, self.column(name).iloc[example[:count]].tolist()

    def refuse(self, wrong: Mask, name: Hashable, fault: str, remedy: str = "") -> None:
        """Raise an error about a column if any row is marked."""
        if wrong.any():
            rows = self.describe(np.flatnonzero(wrong), [name])
            raise InputError(f"Column {name!r} {fault} in {rows}. {remedy}".rstrip())

    def describe(self, rows: Indices | Codes, names: Iterable[Hashable]) -> str:
        """The count of some rows, and the index labels and values of the first few."""
        columns = [self.column(name) for name in names]
        shown = [
            f"{plain_repr(self.index[row])} ({', '.join(plain_repr(c.iloc[row]) for c in columns)})"
            for row in np.sort(rows)[:_ROWS_SHOWN]
        ]
        count = "1 row" if len(rows) == 1 else f"{len(rows):,} rows"
        return f"{count}, at index {', '.join(shown)}{', ...' * (len(rows) > _ROWS_SHOWN)}"

    def _refuse_twins(self, name: Hashable, codes: Codes, labels: list[Any]) -> Mask:
        """Refuse labels like 7, "7" and "7 ", which would split one unit. Mark those not blank."""
        keys = [label.strip() if isinstance(label, str) else label for label in labels]
        if numbers := {key for key in keys if isinstance(key, Real)}:
            keys = [
                x if (x := _as_number(key)) in numbers and isinstance(key, str) else key
                for key in keys
            ]
        kept = np.array([not (isinstance(key, str) and key == "") for key in keys], bool)
        first: dict[Any, int] = {}
        for j in np.flatnonzero(kept).tolist():
            if (twin := first.setdefault(keys[j], j)) != j:
                fault = f"writes {plain_repr(labels[twin])} also as {plain_repr(labels[j])}"
                self.refuse(codes == j, name, fault, "Write each label in one way.")
        return kept

    def _matches(self, name: Hashable) -> list[int]:
        found = [j for j, own in enumerate(self._names) if own == name]
        if not found and isinstance(name, str):
            folded = [str(own).strip().casefold() for own in self._names]
            found = [j for j, own in enumerate(folded) if own == name.strip().casefold()]
        return [j for j in found if j < self._n_columns] or found


def _as_number(value: Any) -> float:
    if isinstance(value, complex | bytes) or (isinstance(value, str) and "_" in value):
        return np.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _number_arrow_text(values: Any) -> tuple[Codes, int] | None:
    """None unless the Arrow array is all tidy text."""
    chunks = values.__arrow_array__()
    width = {"string": np.int32, "large_string": np.int64}.get(str(chunks.type))
    if width is None or chunks.null_count or (width is np.int32 and chunks.nbytes > MOST_CODES):
        return None
    array = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
    _, offsets, letters = array.buffers()
    offsets = np.frombuffer(offsets, width, array.offset + len(array) + 1)[array.offset :]
    return number_utf8(
        np.frombuffer(letters or b"", np.uint8), np.require(offsets, np.int64, ["A"])
    )


def _may_be_untidy(labels: Any) -> bool:
    """Whether some label may be blank, padded, or the text of another."""
    if labels.dtype.kind not in "OU":
        return False
    if labels.dtype == object or not pd.api.types.is_string_dtype(labels.dtype):
        return True
    return bool(((labels.str.strip() != labels) | (labels == "")).any())


def sort_order(labels: list[Any]) -> list[int]:
    """The positions that put labels in order, even if they are of mixed types."""
    try:
        return sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:
        return sorted(range(len(labels)), key=lambda j: repr(labels[j]))


def plain_repr(value: Any) -> str:
    """A short repr without numpy's type names."""
    if isinstance(value, tuple):
        return f"({', '.join(map(plain_repr, value))})"
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 40 else text[:37] + "..."
