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
_CODE = re.compile(r"0\d+|\d{19,}", re.ASCII)  # leading zeros, or more digits than an integer holds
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


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a date, and so hardly a name."""
    if not isinstance(cell, str):
        return True
    patterns = *_NUMBERS.values(), _CLEAR_DATE, _LOCAL_DATE
    return any(pattern.fullmatch(cell) for pattern in patterns)


class _Column:
    """Each different cell is read once."""

    def __init__(self, name: str, cells: Any, lines: Any, rules: Conventions) -> None:
        self.name, self.lines = name, lines
        codes, cells = pd.factorize(cells)
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
        markers = {"", *(USUAL_MISSING if rules.missing is None else rules.missing)}
        numeric = {float(marker) for marker in markers if re.fullmatch(r"-?\d+(\.\d+)?", marker)}
        kept = np.array([cell not in markers and cell not in numeric for cell in cells], bool)
        self.values = [cell for cell, keep in zip(cells, kept, strict=True) if keep]
        self.codes = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes]
        self.texts = [value for value in self.values if isinstance(value, str)]
        self.forced = name.casefold() in {other.casefold() for other in rules.text_columns}
        self.points = [] if self.forced else self._possible_points()
        two_capitals = re.compile("[A-Z]{2}").fullmatch
        if (
            rules.missing is None
            and "NA" in cells
            and self.texts
            and all(map(two_capitals, self.texts))
        ):
            raise InputError(
                f"In column {name!r}, NA could be a code like {self.texts[0]} or a missing value. "
                'Say what is missing, as in missing="NA" or missing="".'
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
        return f"In line {self.lines[row]}, column {self.name!r}, {value!r:.40}"

    def spread(self, values: Any, gap: Any) -> Any:
        return (np.append(values, gap) if (self.codes < 0).any() else values)[self.codes]

    def numbers(self, point: str) -> Any:
        plain = [v.translate(_PLAIN[point]) if isinstance(v, str) else v for v in self.values]
        if all(_INTEGER.fullmatch(v) if isinstance(v, str) else type(v) is int for v in plain):
            whole = [int(value) for value in plain]
            largest = max(map(abs, whole), default=0)
            if largest >= (2**53 if (self.codes < 0).any() else 2**63):
                return self.labels()  # as floats, two long ids might become one
            return self.spread(np.array(whole, np.int64), np.nan)
        return self.spread(np.array([float(value) for value in plain]), np.nan)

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
        readings = []
        for first in (True, False) if day_first is None else (day_first,):
            try:
                iso = [_as_iso(local[v], first) if local.get(v) else v for v in self.values]
                readings.append(np.array([pd.Timestamp(v).asm8 for v in iso], "datetime64[us]"))
            except ValueError:
                continue
        if len(readings) == 2 and (unclear := readings[0] != readings[1]).any():
            raise InputError(
                f"{self.place(self.values[unclear.argmax()])} could have the day or the month "
                "first. Pass day_first=True or day_first=False."
            )
        return self.spread(readings[0], np.datetime64("NaT", "us")) if readings else None


def _as_iso(match: Any, day_first: bool) -> str:
    first, _, second, year, time = match.groups()
    day, month = (first, second) if day_first else (second, first)
    if int(month) > 12:
        raise ValueError("pandas would swap the two")
    return f"{year}-{month:0>2}-{day:0>2}{time or ''}"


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
        return next(iter(shown))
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
    stray = np.array([not is_value(value) for value in column.values])
    share = stray[column.codes[column.codes >= 0]].mean()
    if 0 < share <= 0.25 and not any(map(_CODE.fullmatch, column.texts)):
        warnings.warn(
            f"{column.place(column.values[stray.argmax()])} is not a number or date as the others "
            "are, so the column is text. Correct it, or use missing=, footer_rows= or "
            "text_columns=.",
            FastKFWarning,
            stacklevel=7,
        )
