"""Econometric models: each maps data to a problem for the kernels and labels the answer."""

from fastkf.models._table import (
    MOST_CODES,
    Codes,
    Floats,
    Indices,
    Mask,
    Table,
    plain_repr,
    sort_order,
)
