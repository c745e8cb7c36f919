"""Excel workbooks, through openpyxl. pandas' reader would hide error cells and id formats."""

import io
import re
import warnings
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from fastkf._errors import FastKFWarning, InputError, user_warnings
from fastkf.io import _limits
from fastkf.io._cells import Conventions
from fastkf.io._layout import SAMPLE_ROWS, build_table, find_header

_LAST_ROW = 2**20  # Excel's own
_LARGEST_RATIO = 200  # real sheets shrink about tenfold
_ROW = re.compile(rb'<(?:\w+:)?row [^>]*?\br="(\d+)"')
_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+(\d+):[A-Z]+(\d+))"')
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(
    raw: bytes,
    sheet: str | int | None,
    header_row: int | None,
    footer_rows: int,
    rules: Conventions,
) -> pd.DataFrame:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError("It is a zip archive, but not an xlsx workbook. Save it as xlsx or CSV.")
    size = sum(member.file_size for member in archive.infolist())
    limit = min(_limits.MOST_WORKBOOK_BYTES, max(_LARGEST_RATIO * len(raw), 2**24))
    _limits.check_bytes(size, f"It expands to {size / 2**20:,.0f} MB, which for its size", limit)
    for name in archive.namelist():
        with archive.open(name) as member:
            if b"<!DOCTYPE" in member.read(4096).replace(b"\0", b""):
                raise InputError("It defines XML entities, which no spreadsheet program does.")
    openpyxl = _limits.require("openpyxl", "Excel")
    with user_warnings("ignore", r"openpyxl\b"):  # of styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        chosen = _choose(book, sheet, archive)
        xml = archive.read(chosen._worksheet_path)
        height, width = _extent(xml)
        rows = [
            list(map(_content, row))
            for row in chosen.iter_rows(min_row=1, max_row=height, min_col=1, max_col=width)
        ]
    if header_row is None:
        header_row = find_header(list(enumerate(rows[:SAMPLE_ROWS], 1)), rules)
    if header_row >= len(rows):
        raise InputError("It has no rows of data.")
    for place, top, bottom in _MERGED.findall(xml):
        if header_row < int(top) < min(int(bottom), len(rows) - footer_rows):
            message = (
                f"Cells such as {place.decode()} are merged, so only their first row has a value. "
                "If it holds for every row, unmerge them and fill it down."
            )
            warnings.warn(message, FastKFWarning, stacklevel=3)
            break
    grid = np.array(rows[header_row:], object)
    lines = np.arange(header_row, len(rows)) + 1
    return build_table(
        rows[header_row - 1] if header_row else None, grid, lines, footer_rows, rules
    )


def _choose(book: Any, sheet: str | int | None, archive: zipfile.ZipFile) -> Any:
    sheets = book.worksheets
    if sheet is None:
        visible = [own for own in sheets if own.sheet_state == "visible"]
        sheets = [own for own in visible if _CELL.search(archive.read(own._worksheet_path))]
        if len(sheets) > 1:
            names = [own.title for own in sheets]
            raise InputError(f'It has the sheets {names}. Choose one, as in sheet="{names[0]}".')
        return (sheets or book.worksheets)[0]
    for position, own in enumerate(sheets):
        if sheet == position or str(sheet).casefold() == own.title.casefold():
            return own
    raise InputError(f"It has no sheet {sheet!r}, only {[own.title for own in sheets]}.")


def _extent(xml: bytes) -> tuple[int | None, int | None]:
    """The last row and column with a value. What a sheet declares of itself may be wrong."""
    if lacking := _UNCALCULATED.search(xml):
        raise InputError(
            f"Cell {lacking[1].decode()} has a formula but no value. Open the workbook in a "
            "spreadsheet program and save it."
        )
    if any(int(match[1]) > _LAST_ROW for match in _ROW.finditer(xml)):
        raise InputError(f"It has a row beyond {_LAST_ROW:,}, the last that Excel allows.")
    letters, height = set(), 0
    for match in _CELL.finditer(xml):
        letters.add(match[1])
        height = max(height, int(match[2]))
    widths = (sum((c - 64) * 26**k for k, c in enumerate(own[::-1][:9])) for own in letters)
    width = max(widths, default=0)
    _limits.check_shape(height, width)
    return height or None, width or None


def _content(cell: Any) -> Any:
    value = cell.value
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id, as the sheet shows it
    return "" if value is None else str(value) if isinstance(value, bool) else value
