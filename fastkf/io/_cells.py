"""From cells to typed columns. A value that could be read in two ways is an error."""

import datetime as dt
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fastkf._errors import FastKFWarning, InputError

USUAL_MISSING = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".", "..")

_SPACES = " \xa0\u202f\u2009'’"


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:,\d\d)+{group}\d{{3}}"
    body = rf"(?:{whole})(?:[{point}]\d*)?|[{point}]\d+"
    return re.compile(rf"[-+−]?(?:(?:{body})(?:[eE][-+−]?\d+)?|[Ii]nf)", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {
    point: str.maketrans({"−": "-", point: ".", **dict.fromkeys(group + _SPACES)})
    for point, group in (".,", ",.")
}
_CODE = re.compile(r"0\d+(?:\.\d+)?|\d{19,}", re.ASCII)  # leading zeros, or too many digits
_INTEGER = re.compile(r"[-+]?\d+")
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CLEAR_DATE = re.compile(
    r"\d{4}([-/])\d\d?\1\d\d?(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
    rf"|\d\d?[ -]?{_MONTH}[ -]?\d{{4}}|{_MONTH} \d\d?, \d{{4}}"
)
_LOCAL_DATE = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4})( \d\d?:\d\d(?::\d\d)?)?")


@dataclass(frozen=True)
class Conventions:
    decimal: str | None
    day_first: bool | None
    missing: Collection[str] | None
    text_columns: Collection[str]
    plain_points: bool = False  # 1.234 is a fraction unless the file shows otherwise


def _kind(cell: Any) -> str:
    if not isinstance(cell, str):
        return "number" if isinstance(cell, int | float) else "date"
    if any(pattern.fullmatch(cell) for pattern in _NUMBERS.values()):
        return "number"
    return "date" if _CLEAR_DATE.fullmatch(cell) or _LOCAL_DATE.fullmatch(cell) else "text"


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a date, and so hardly a name."""
    return _kind(cell) != "text"


class _Column:
    """Each different cell is read once."""

    def __init__(self, name: str, cells: Any, lines: Any, rules: Conventions) -> None:
        self.name, self.lines = name, lines
        codes, cells = pd.factorize(cells)
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
        self.forced = name.casefold() in {other.casefold() for other in rules.text_columns}
        usual = () if self.forced else USUAL_MISSING
        markers = {"", *(usual if rules.missing is None else rules.missing)}
        self.gaps = [float(text) for text in markers if re.fullmatch(r"-?\d+(\.\d+)?", text)]
        kept = np.array([cell not in markers and cell not in self.gaps for cell in cells], bool)
        self.values = [cell for cell, keep in zip(cells, kept, strict=True) if keep]
        self.codes = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes]
        self.texts = [value for value in self.values if isinstance(value, str)]
        self.points = [] if self.forced else self._possible_points()
        if rules.missing is None and not self.forced and "NA" in cells:
            countries = [text for text in self.texts if re.fullmatch("[A-Z]{2}", text)]
            if countries and 2 * len(countries) >= len(self.texts):  # the rest may be like EU27
                raise InputError(
                    f"In column {name!r}, NA could be a code like {countries[0]} or a missing "
                    'value. Say what is missing, as in missing="NA" or missing="".'
                )

    def _possible_points(self) -> list[str]:
        """The decimal marks under which the whole column is numbers."""
        others = (value for value in self.values if not isinstance(value, str))
        if any(type(value) not in (int, float) for value in others):
            return []
        if any(map(_CODE.fullmatch, self.texts)):
            return []
        joined = "".join(self.texts)
        if "E" in joined and joined.replace("E", "").isdigit():  # ids such as 12E3
            return []
        return [mark for mark, form in _NUMBERS.items() if all(map(form.fullmatch, self.texts))]

    def place(self, value: Any) -> str:
        row = np.argmax(self.codes == self.values.index(value))
        return f"In line {self.lines[row]}, column {self.name!r}, {str(value)!r:.40}"

    def spread(self, values: Any, gap: Any) -> Any:
        return (np.append(values, gap) if (self.codes < 0).any() else values)[self.codes]

    def numbers(self, point: str) -> Any:
        plain = [v.translate(_PLAIN[point]) if isinstance(v, str) else v for v in self.values]
        if all(_INTEGER.fullmatch(v) if isinstance(v, str) else type(v) is int for v in plain):
            whole = [int(value) for value in plain]
            largest = max(map(abs, whole), default=0)
            if largest >= (2**53 if (self.codes < 0).any() else 2**63):
                return self.labels()  # as floats, two long ids might become one
            found = self.spread(np.array(whole, np.int64), np.nan)
        else:
            found = self.spread(np.array([float(value) for value in plain]), np.nan)
        marked = np.isin(found, self.gaps)  # -99 may be written -99.0
        return np.where(marked, np.nan, found) if marked.any() else found

    def labels(self) -> Any:
        texts = np.array([str(value) for value in self.values], object)
        return self.spread(texts, np.nan).tolist()

    def dates(self, day_first: bool | None) -> Any:
        """None unless every cell is a date."""
        if not all(isinstance(value, str | dt.date) for value in self.values):
            return None
        local = {text: _LOCAL_DATE.fullmatch(text) for text in self.texts}
        if not all(match or _CLEAR_DATE.fullmatch(text) for text, match in local.items()):
            return None
        tried = [
            np.array([_as_date(local.get(v) or v, first) for v in self.values], "datetime64[us]")
            for first in ((True, False) if day_first is None else (day_first,))
        ]
        readings = [reading for reading in tried if not np.isnat(reading).any()]
        if not readings:
            wrong = min(map(np.isnat, tried), key=np.sum)
            self.warn(self.values[wrong.argmax()], "date", "day_first=, missing= or text_columns=")
            return self.labels()
        if len(readings) == 2 and (unclear := readings[0] != readings[1]).any():
            raise InputError(
                f"{self.place(self.values[unclear.argmax()])} could have the day or the month "
                "first. Pass day_first=True or day_first=False."
            )
        return self.spread(readings[0], np.datetime64("NaT", "us"))

    def warn(self, value: Any, kind: str, options: str) -> None:
        warnings.warn(
            f"{self.place(value)} is not a valid {kind}, so the column is text. Correct it, or "
            f"use {options}.",
            FastKFWarning,
            stacklevel=8,
        )


def _as_date(value: Any, day_first: bool) -> Any:
    """NaT if there is no such day."""
    if isinstance(value, re.Match):
        first, _, second, year, time = value.groups()
        day, month = (first, second) if day_first else (second, first)
        if int(month) > 12:  # pandas would swap the two
            return np.datetime64("NaT", "us")
        value = f"{year}-{month:0>2}-{day:0>2}{time or ''}"
    try:
        return pd.Timestamp(value).asm8
    except ValueError:
        return np.datetime64("NaT", "us")


def _decimal_mark(column: _Column, shown: set[str], rules: Conventions) -> str:
    """`shown` are the marks that some column of the file cannot do without."""
    if rules.decimal is not None and rules.decimal not in column.points:
        form = _NUMBERS[rules.decimal]
        wrong = next(text for text in column.texts if not form.fullmatch(text))
        raise InputError(f"{column.place(wrong)} is not a number with decimal={rules.decimal!r}.")
    if rules.decimal is not None or len(column.points) == 1:
        return rules.decimal or column.points[0]
    unclear = [text for text in column.texts if "." in text or "," in text]
    if len(shown) == 1:
        (mark,) = shown
        # Fractions are not written 1.200 beside 963. The mark may come from codes such as 10.1.
        padded = any(mark in text and text.endswith("0") for text in unclear)
        if rules.plain_points or not padded or len(unclear) == len(column.texts):
            return mark
    if not unclear or (rules.plain_points and not shown and "," not in "".join(unclear)):
        return "."
    raise InputError(
        f"{column.place(unclear[0])} could be a fraction or a number of thousands. Pass "
        'decimal="." or decimal=",".'
    )


def typed_table(names: list[str], cells: Any, lines: Any, rules: Conventions) -> pd.DataFrame:
    """`cells` is an object array with a column per name; `lines` numbers its rows in the file."""
    known = {name.casefold() for name in names}
    if unknown := [name for name in rules.text_columns if name.casefold() not in known]:
        raise InputError(f"text_columns has {unknown[0]!r}, but the columns are {names[:40]}.")
    columns = [_Column(name, cells[:, j], lines, rules) for j, name in enumerate(names)]
    shown = {column.points[0] for column in columns if len(column.points) == 1}
    typed = map(partial(_typed, shown=shown, rules=rules), columns)
    return pd.DataFrame(dict(zip(names, typed, strict=True)))


def _typed(column: _Column, shown: set[str], rules: Conventions) -> Any:
    if column.forced:
        return column.labels()
    if column.points:
        return column.numbers(_decimal_mark(column, shown, rules))
    if (dates := column.dates(rules.day_first)) is not None:
        return dates
    if all(str(value).casefold() in ("true", "false") for value in column.values):
        return column.spread(np.array([str(v).casefold() == "true" for v in column.values]), np.nan)
    _warn_of_stray_text(column)
    return column.labels()


def _warn_of_stray_text(column: _Column) -> None:
    """If three quarters of the rows, or of the different values, are of one kind."""
    kinds = np.array([_kind(value) for value in column.values])
    for kind in "number", "date":
        stray = kinds != kind
        share = min(stray.mean(), stray[column.codes[column.codes >= 0]].mean())
        if 0 < share <= 0.25 and not any(map(_CODE.fullmatch, column.texts)):
            options = "missing=, footer_rows= or text_columns="
            column.warn(column.values[stray.argmax()], kind, options)
            return
