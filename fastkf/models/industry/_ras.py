"""Scale the rows and columns of a table until they have given totals."""

import numpy as np
import pandas as pd

from fastkf._arguments import real_number, whole_number
from fastkf._errors import InputError, NumericalError
from fastkf.models import Floats, plain_repr
from fastkf.models.industry._inputs import ByIndustry, label_index, match, matrix, vector


def ras(
    table: pd.DataFrame,
    *,
    row_totals: ByIndustry,
    column_totals: ByIndustry,
    tol: float = 1e-10,
    max_iter: int = 10_000,
) -> pd.DataFrame:
    """Balance a table, such as capital flows by asset and industry: diag(r) · table · diag(s).

    Parameters
    ----------
    table : DataFrame
        The first guess. No entry is negative, and zeros stay zero.
    row_totals, column_totals : Series or mapping
        By the labels of `table`. Both must add to the same sum.
    tol : float
        The largest relative error in any total.
    max_iter : int
        The number of passes after which an error is raised.
    """
    values = matrix(table, "table")
    tolerance = real_number("tol", tol, 1e-14, 0.1)
    passes = whole_number("max_iter", max_iter, 1)
    sides = label_index(table.index, "row"), label_index(table.columns, "column")
    for side in sides:
        match(side, side, "table", "table")
    rows = vector(row_totals, sides[0], "row_totals", "table", "nonnegative")
    columns = vector(column_totals, sides[1], "column_totals", "table", "nonnegative")
    if abs(rows.sum() - columns.sum()) > tolerance * rows.sum():
        raise InputError(
            f"row_totals add to {rows.sum():.15g}, but column_totals add to {columns.sum():.15g}. "
            "If the difference is only rounding, scale one to the other or raise tol."
        )
    values *= np.outer(rows > 0, columns > 0)
    for side, totals, sums in (sides[0], rows, values.sum(1)), (sides[1], columns, values.sum(0)):
        for label in side[(totals > 0) & (sums == 0)][:1]:
            raise InputError(
                f"The total of {side.name} {plain_repr(label)} is positive, but each of its "
                "entries is zero or must become zero."
            )
    for _ in range(passes):
        values *= _ratio(rows, values.sum(axis=1))[:, None]
        values *= _ratio(columns, values.sum(axis=0))
        errors = _ratio(np.abs(values.sum(axis=1) - rows), rows)
        if errors.max() <= tolerance:
            return pd.DataFrame(values, table.index, table.columns)
    worst = int(errors.argmax())
    raise NumericalError(
        f"After {passes:,} passes, row {plain_repr(sides[0][worst])} adds to "
        f"{values[worst].sum():.12g}, not {rows[worst]:.12g}. Either the zeros of the table rule "
        "out these totals, or max_iter is too low."
    )


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))
