"""CSV and its relatives."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from fastkf._errors import InputError
from fastkf.io._cells import Conventions
from fastkf.io._layout import SAMPLE_ROWS, Row, build_table, find_header
from fastkf.io._limits import MOST_COLUMNS, check_shape

_DELIMITERS = "\t;|,"  # the comma is last, since it also appears in numbers
_DECLARED = re.compile(r'"?sep=(.)"?\n')


def read_delimited(
    text: str, delimiter: str | None, header_row: int | None, footer_rows: int, rules: Conventions
) -> pd.DataFrame:
    if declared := _DECLARED.match(text):  # Excel's hint
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    _refuse_width(text, delimiter)
    delimiter = delimiter or _find_delimiter(text, header_row or 1)
    if header_row is None:
        header_row = find_header(list(islice(_rows(text, delimiter), SAMPLE_ROWS)), rules)
    rows: list[list[str]] = []
    header, lines, width = None, [], 0
    for line, cells in _rows(text, delimiter):
        if line == header_row:
            header, width = cells, len(cells)
        elif line > header_row:
            width = width or len(cells)
            if not rows:
                check_shape(text.count("\n"), width)
            lines.append(line)
            rows.append(cells)
    if header_row and header is None:
        raise InputError(f"No row begins in line {header_row}, which header_row names.")
    _even_out(rows, lines, header, width, footer_rows)
    grid = np.array(rows, object).reshape(len(rows), width)
    rules = replace(rules, plain_points=delimiter == "," and width > 1)
    return build_table(header, grid, np.array(lines), footer_rows, rules)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Unlike pandas' reader, this one tells a short row from one with empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"A cell that begins in line {line} does not end. Look for a stray quotation mark."
        ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell holds whole lines of the table, or runs to the end of the file."""
    for cell in cells:
        later = cell.split("\n")[1:]
        if cell.endswith("\n") and cell is cells[-1] and delimiter in cell:
            return True
        if len(later) > 1 and all(
            part.count(delimiter) >= len(cells) - 1 > 0 for part in later[:-1]
        ):
            return True
    return False


def _refuse_width(text: str, delimiter: str | None) -> None:
    for line in islice(io.StringIO(text[: 2**25]), SAMPLE_ROWS):
        if len(line) > MOST_COLUMNS:
            bare = re.sub(r'"[^"]*"', "", line)
            check_shape(1, 1 + max(map(bare.count, delimiter or _DELIMITERS)))


def _find_delimiter(text: str, first: int) -> str:
    """The first that splits most rows into the same number of cells."""
    for delimiter in _DELIMITERS:
        try:
            sample: list[Row] = list(islice(_rows(text, delimiter), first + SAMPLE_ROWS))
        except InputError:
            continue
        counts = [len(cells) for line, cells in sample if line >= first and any(cells)]
        for count, rows in Counter(counts[len(counts) // 2 :]).most_common(1):
            if count > 1 and counts.count(count) > min(rows, len(counts) - 1):
                return delimiter
    return ","


def _even_out(
    rows: list[list[str]], lines: list[int], header: list[str] | None, width: int, footer_rows: int
) -> None:
    """Empty cells at the end of a row do no harm. Any other change of length shifts values."""
    named = max((j + 1 for j, name in enumerate(header or ()) if name.strip()), default=width)
    for k in range(len(rows) - 1, -1, -1):
        cells = rows[k]
        if footer_rows and "".join(cells).strip():
            footer_rows -= 1
            rows[k] = ["footer"] * width
        elif len(cells) != width:
            if "".join(cells[width:]).strip() or (len(cells) < named and "".join(cells).strip()):
                raise InputError(
                    f"Line {lines[k]} has {len(cells)} cells, but the table has {named} columns. "
                    'Correct it; or name the separator, as in delimiter=";"; or leave out notes '
                    "below the table, as in footer_rows=1."
                )
            rows[k] = [*cells, *[""] * width][:width]
