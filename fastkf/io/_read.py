"""The one call that reads every kind of file."""

import gzip
import io
import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from fastkf._arguments import as_list, flag, one_of, whole_number
from fastkf._errors import BuildError, InputError
from fastkf.io import _limits
from fastkf.io._cells import Conventions
from fastkf.io._delimited import read_delimited
from fastkf.io._encoding import decode
from fastkf.io._typed_files import read_parquet, read_stata
from fastkf.io._workbook import read_workbook

_INAPPLICABLE = {"text": ["sheet"], "xlsx": ["encoding", "delimiter"]}  # to others, all options
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


# OSError comes first, or its __new__ is passed over and Dask cannot unpickle the error.
class _UnreadableError(OSError, InputError):
    pass


class _AbsentError(FileNotFoundError, InputError):
    pass


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    header_row: int | None = None,
    footer_rows: int = 0,
    missing: str | Sequence[str] | None = None,
    text_columns: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Stata or Parquet file. Its content decides which, not its name.

    No option is needed unless the file is ambiguous, and then the error names the one to give.

    Parameters
    ----------
    sheet : str or int, optional
        A workbook's sheet, by name or by position from zero.
    encoding, delimiter : str, optional
    decimal : {".", ","}, optional
        The decimal mark. The other one then groups thousands.
    day_first : bool, optional
        For dates such as 01/02/2020.
    header_row : int, optional
        The line of the column names, counted from 1 as an editor shows it; 0 if there are none.
    footer_rows : int
        Rows of notes below the table, not counting empty ones.
    missing : str or sequence of str, optional
        What marks a missing value, besides a blank. By default NA, N/A, NaN, NULL and ".".
    text_columns : str or sequence of str
        Columns to keep as they are written. Those with leading zeros are kept so anyway.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, but it is a {type(path).__name__}.")
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'
    ):
        raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    if day_first is not None:
        day_first = flag("day_first", day_first)
    if header_row is not None:
        header_row = whole_number("header_row", header_row, 0)
    footer_rows = whole_number("footer_rows", footer_rows, 0)
    markers = None if missing is None else [str(marker) for marker in as_list(missing)]
    rules = Conventions(decimal, day_first, markers, list(map(str, as_list(text_columns))))
    options: dict[str, object] = {
        "sheet": sheet,
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "day_first": day_first,
        "header_row": header_row,
        "footer_rows": footer_rows or None,
        "missing": markers,
        "text_columns": rules.text_columns or None,
    }
    raw, kind = _load(Path(os.path.expanduser(path))), "gzip"
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(_limits.MOST_BYTES + 1)
            _limits.check_bytes(len(raw), "What it expands to")
        kind = _kind(raw)
        if unused := [
            name for name in _INAPPLICABLE.get(kind, options) if options[name] is not None
        ]:
            raise InputError(f"It is a {kind} file, to which {unused[0]}= does not apply.")
        if kind == "text":
            return read_delimited(decode(raw, encoding), delimiter, header_row, footer_rows, rules)
        if kind == "xlsx":
            return read_workbook(raw, sheet, header_row, footer_rows, rules)
        return read_stata(raw) if kind == "Stata" else read_parquet(raw)
    except InputError as error:
        raise type(error)(f"Cannot read {os.fspath(path)}. {error}") from None
    except (BuildError, MemoryError, Warning):
        raise
    except Exception as error:  # each reader has its own errors for a damaged file
        if kind == "text":
            raise
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"Cannot read {os.fspath(path)}. The {kind} file is damaged: {cause}"
        ) from error


def _load(path: Path) -> bytes:
    try:
        _limits.check_bytes(path.stat().st_size, str(path))
        with path.open("rb") as file:
            raw = file.read(path.stat().st_size if path.is_file() else _limits.MOST_BYTES + 1)
    except OSError as error:
        kind = _AbsentError if isinstance(error, FileNotFoundError) else _UnreadableError
        cause = os.strerror(error.errno) if error.errno else error  # the same words on Windows
        raise kind(f"Cannot read {path}. {cause}.") from None
    _limits.check_bytes(len(raw), str(path))
    return raw


def _kind(raw: bytes) -> str:
    if raw.startswith(_OLD_EXCEL):
        raise InputError("It is an old .xls workbook, or has a password. Save it as xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        return "xlsx"
    if raw.startswith(b"PAR1") and b"\0" in raw[:4096]:
        return "Parquet"
    old_stata = len(raw) > 100 and 102 <= raw[0] <= 115 and raw[1] in (1, 2) and raw[2] == 1
    return "Stata" if raw.startswith(b"<stata_dta>") or old_stata else "text"
