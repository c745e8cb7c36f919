"""Finding the table in a grid of cells: its header, below any title, and its rows."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastkf._errors import FastKFWarning, InputError
from fastkf.io._cells import USUAL_MISSING, Conventions, is_value, typed_table

SAMPLE_ROWS = 200

Row = tuple[int, Sequence[Any]]  # its line in the file, and its cells


def _filled(cells: Sequence[Any]) -> list[int]:
    return [j for j, cell in enumerate(cells) if not isinstance(cell, str) or cell.strip()]


def _values(cells: Sequence[Any]) -> dict[int, Any]:
    tidy = {j: cells[j].strip() if isinstance(cells[j], str) else cells[j] for j in _filled(cells)}
    return {j: cell for j, cell in tidy.items() if is_value(cell)}


def _are_years(cells: list[Any]) -> bool:
    """As in the header of a table with a column for each year."""
    years = [int(cell) for cell in map(str, cells) if cell.isdecimal() and 1500 < int(cell) < 2500]
    return len(years) == len(cells) > 2 and len(set(np.diff(years))) == 1 and years[0] < years[1]


def find_header(sample: list[Row], rules: Conventions) -> int:
    """The line of the column names."""
    rows = [(line, cells) for line, cells in sample if _filled(cells)]
    if not rows:
        raise InputError("It is empty.")
    used = {j for _, cells in rows[len(rows) // 2 :] for j in _filled(cells)}
    numeric = {j for _, cells in rows[len(rows) // 2 :] for j in _values(cells)}
    gaps = {*USUAL_MISSING, *(rules.missing or ())}
    remedy = "Give the line of the column names, as in header_row=2, or 0 if there are none."
    for k, (line, cells) in enumerate(rows):
        filled, values = set(_filled(cells)), _values(cells)
        if len(filled) == 1 and len(used) > 1 and not values and filled != used - {min(used)}:
            continue  # a title
        if not filled >= used - {min(used)} or (len(used) > 1 and len(filled) < len(used) - 1):
            if len(filled) > max(2, len(used) / 2) or (values and len(filled) == len(values)):
                raise InputError(f"Line {line} does not name every column. {remedy}")
            continue
        unnamed = numeric & filled and not numeric & _words(cells, gaps)
        if (unnamed or len(values) > (len(filled) > 3)) and not _are_years(list(values.values())):
            raise InputError(f"Line {line} looks like data, with no names above it. {remedy}")
        if k + 2 < len(rows) and _is_wordy(rows[k + 1][1], numeric, gaps):
            if rows[k + 1][0] > line + 1:
                continue  # a title as wide as the table, set off by an empty row
            raise InputError(f"Lines {line} and {line + 1} could both be the header. {remedy}")
        return line
    raise InputError(f"No line names every column. {remedy}")


def _words(cells: Sequence[Any], gaps: set[str]) -> set[int]:
    """The cells that could be names. A lone sign, such as : or -, marks a gap."""
    texts = {j: str(cells[j]).strip() for j in _filled(cells)}
    return {
        j
        for j, text in texts.items()
        if text not in gaps and text.strip(":-–—.…") and not is_value(text)
    }


def _is_wordy(cells: Sequence[Any], numeric: set[int], gaps: set[str]) -> bool:
    """Whether a row has words in every column that later holds numbers."""
    return bool(numeric) and numeric <= _words(cells, gaps) and not _values(cells)


def _refuse_notes(first: Any, others: Any, lines: Any) -> None:
    """Phrases in the first column alone, below an empty line. `others` marks the fuller rows."""
    start = np.flatnonzero(others).max(initial=-1) + 1
    if not 1 < start < len(lines) or any(map(is_value, first[start:])):
        return
    before, gap = np.diff(lines[start - 2 : start + 1])
    if gap > before and any(" " in cell.strip() for cell in first[start:]):
        raise InputError(
            f"Line {lines[start]} begins notes below the table, it seems. Leave them out with "
            f"footer_rows={len(lines) - start}, or else delete the empty line above it."
        )


def _refuse_unsplit(name: str, cells: Any) -> None:
    """Or the row 1990,5 would be one number."""
    for mark in ",", ";", r"\|", r"\s":
        if all(re.search(mark, str(cell).strip()) for cell in (name, *cells)):
            raise InputError(
                f"Its one column, {name!r:.40}, looks like several. Split it, or name the "
                'separator, as in delimiter=" ". If it is one, pass decimal= or text_columns=.'
            )


def build_table(
    header: Sequence[Any] | None, cells: Any, lines: Any, footer_rows: int, rules: Conventions
) -> pd.DataFrame:
    """From the rows below the header, without those that are empty."""
    blank = np.empty(cells.shape, bool)
    for j in range(cells.shape[1]):
        codes, found = pd.factorize(cells[:, j])
        empty = [isinstance(cell, str) and not cell.strip() for cell in found]
        blank[:, j] = np.array([*empty, True])[codes]
    rows = np.flatnonzero(~blank.all(axis=1))
    rows = rows[: max(len(rows) - footer_rows, 0)]
    if not len(rows):
        raise InputError("It has no rows of data.")
    given = [" ".join(str(name).split()) for name in header or ()]
    given += [""] * (cells.shape[1] - len(given))
    kept = [j for j in range(cells.shape[1]) if given[j] or not blank[rows, j].all()]
    names = [given[j] or f"column_{j + 1}" for j in kept]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Two columns are named {repeated[0]!r}. Rename one.")
    if not footer_rows:
        _refuse_notes(cells[rows, kept[0]], ~blank[rows][:, kept[1:]].all(axis=1), lines[rows])
    if len(kept) == 1 and rules.decimal is None and not rules.text_columns:
        _refuse_unsplit(names[0], cells[rows, kept[0]])
    if len(kept) == 1 and rows[-1] - rows[0] >= len(rows):
        message = "The table has one column, so the empty lines within it are missing values."
        warnings.warn(message, FastKFWarning, stacklevel=5)
        rows = np.arange(rows[0], rows[-1] + 1)
    return typed_table(names, cells[rows][:, kept], lines[rows], rules)
