"""Stata and Parquet files, whose columns already have types."""

import io
from typing import Any

import numpy as np
import pandas as pd

from fastkf.io._limits import check_bytes, check_shape, require


def read_stata(raw: bytes) -> pd.DataFrame:
    """Labelled values keep their numbers."""
    reader: Any = pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True)
    with reader:
        check_shape(1, len(reader.variable_labels()))
        table = reader.read()
    for name, column in table.items():
        if column.dtype.kind == "O":  # Stata's missing text is empty
            table[name] = column.mask(column == "")
    return _widened(table)


def read_parquet(raw: bytes) -> pd.DataFrame:
    facts = require("pyarrow.parquet", "Parquet").read_metadata(io.BytesIO(raw))
    check_shape(facts.num_rows, facts.num_columns)
    size = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
    check_bytes(size, "What it expands to")
    table = pd.read_parquet(io.BytesIO(raw))
    if table.index.name is None and table.index.equals(pd.RangeIndex(len(table))):
        table = table.reset_index(drop=True)
    else:  # even without a name, it may hold the years
        table = table.reset_index(drop=set(table.index.names) <= set(table.columns))
    for name, column in table.items():
        kind = pd.api.types.infer_dtype(column) if column.dtype == object else None
        if kind == "date":
            table[name] = column.astype("datetime64[s]")
        elif kind == "decimal" and max(abs(column.dropna())) < 2**53:  # or it is an id
            table[name] = column.astype(float)
    return _widened(table)


def _widened(table: pd.DataFrame) -> pd.DataFrame:
    """Arithmetic on Stata's one-byte integers would wrap around."""
    types: dict[Any, Any] = {
        name: np.float64 if column.dtype.kind == "f" or column.hasnans else np.int64
        for name, column in table.items()
        if column.dtype.kind in "fiu" and getattr(column.dtype, "itemsize", 8) < 8
    }
    return table.astype(types)
