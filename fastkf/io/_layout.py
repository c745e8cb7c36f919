"""Finding the table in a grid of cells: its header, below any title, and its rows."""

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


def find_header(sample: list[Row]) -> int:
    """The line of the column names."""
    rows = [(line, cells) for line, cells in sample if _filled(cells)]
    if not rows:
        raise InputError("It is empty.")
    used = {j for _, cells in rows[len(rows) // 2 :] for j in _filled(cells)}
    numeric = {j for _, cells in rows[len(rows) // 2 :] for j in _values(cells)}
    remedy = "Give the line of the column names, as in header_row=2, or 0 if there are none."
    for k, (line, cells) in enumerate(rows):
        filled, values = set(_filled(cells)), _values(cells)
        if len(filled) == 1 and len(used) > 1 and not values and filled != used - {min(used)}:
            continue  # a title
        if not filled >= used - {min(used)} or (len(used) > 1 and len(filled) < len(used) - 1):
            if len(filled) > max(2, len(used) / 2) or (values and len(filled) == len(values)):
                raise InputError(f"Line {line} does not name every column. {remedy}")
            continue
        if len(values) > (len(filled) > 3) and not _are_years(list(values.values())):
            raise InputError(f"Line {line} looks like data, with no names above it. {remedy}")
        if k + 2 < len(rows) and _is_wordy(rows[k + 1][1], numeric):
            if rows[k + 1][0] > line + 1:
                continue  # a title as wide as the table, set off by an empty row
            raise InputError(f"Lines {line} and {line + 1} could both be the header. {remedy}")
        return line
    raise InputError(f"No line names every column. {remedy}")


def _is_wordy(cells: Sequence[Any], numeric: set[int]) -> bool:
    """Whether a row has words in every column that later holds numbers."""
    words = {j for j in _filled(cells) if str(cells[j]).strip() not in USUAL_MISSING}
    return bool(numeric) and numeric <= words and not _values(cells)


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
    if len(kept) == 1 and rows[-1] - rows[0] >= len(rows):
        message = "The table has one column, so the empty lines within it are missing values."
        warnings.warn(message, FastKFWarning, stacklevel=5)
        rows = np.arange(rows[0], rows[-1] + 1)
    return typed_table(names, cells[rows][:, kept], lines[rows], rules)
