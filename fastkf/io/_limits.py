"""How large a table may be, and the optional readers."""

from importlib import import_module
from typing import Any

from fastkf._errors import BuildError, TooLargeError

MOST_BYTES = 2**30  # of a file, or of what it expands to
MOST_WORKBOOK_BYTES = 2**29
MOST_COLUMNS = 20_000
MOST_CELLS = 100_000_000

_REMEDY = "Save the part that you need, or read it with pandas."


def check_bytes(size: int, what: str, limit: int | None = None) -> None:
    limit = limit or MOST_BYTES
    if size > limit:
        raise TooLargeError(f"{what} is over the limit of {limit / 2**20:,.0f} MB. {_REMEDY}")


def check_shape(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise TooLargeError(f"It has over {MOST_COLUMNS:,} columns, the limit. {_REMEDY}")
    if rows * columns > MOST_CELLS:
        raise TooLargeError(
            f"It spans {rows:,} rows by {columns:,} columns, over the limit of {MOST_CELLS:,} "
            f"cells. {_REMEDY}"
        )


def require(module: str, files: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise BuildError(f"{files} files need {package}: pip install {package}") from error
