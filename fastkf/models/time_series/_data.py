"""A user's series and regressors, checked against each other."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array, Indices, as_floats, is_pandas
from fastkf._errors import InputError
from fastkf.statespace import Sample, check_spacing, check_time_order, continue_index


class Regressors(NamedTuple):
    values: Array  # (periods, regressors)
    names: tuple[str, ...]
    named: bool  # by the user
    index: Any = None


class Batch(NamedTuple):
    """Series end to end, as the kernel takes them."""

    y: Array
    offsets: Indices
    exog: Array
    exog_rows: Indices  # where each series' regressors begin

    @classmethod
    def single(cls, y: Array, exog: Array) -> "Batch":
        return cls(y, np.array([0, len(y)], np.intp), exog, np.zeros(1, np.intp))

    def one(self, j: int) -> tuple[Array, Array]:
        y, row = self.y[self.offsets[j] : self.offsets[j + 1]], self.exog_rows[j]
        return y, self.exog[row : row + len(y)] if self.exog.shape[1] else np.zeros((len(y), 0))

    def part(self, start: int, stop: int) -> "Batch":
        """Views of what these series need and no more, since an executor copies them."""
        offsets, rows = self.offsets[start : stop + 1], self.exog_rows[start:stop]
        exog = self.exog[rows.min() : (rows + np.diff(offsets)).max()]
        return Batch(
            self.y[offsets[0] : offsets[-1]], offsets - offsets[0], exog, rows - rows.min()
        )


def read_y(y: Any) -> tuple[Sample, str]:
    """A private copy, and a warning or nothing."""
    values, periods, names = as_floats(y, "y"), None, None
    if values.shape[1:] not in ((), (1,)) or not values.ndim:
        raise InputError(
            f"y has shape {values.shape}, but this model is for one series. For each of several, "
            "use fk.fit_each; for all of them together, fk.FactorModel."
        )
    if is_pandas(y):
        periods, names = y.index, y.columns if y.ndim == 2 else None if y.name is None else [y.name]
    return Sample(values.flatten(), periods, names), check_periods(periods, "y")


def check_periods(index: Any, name: str) -> str:
    if index is None:
        return ""
    check_time_order(index, name)
    return check_spacing(index)


def read_regressors(exog: Any, name: str = "exog") -> Regressors:
    values = as_floats(exog, name)
    if values.ndim not in (1, 2):
        raise InputError(f"{name} has shape {values.shape}, but it must be (periods, regressors).")
    values = np.array(values[:, None] if values.ndim == 1 else values, order="C")
    labels, index = None, None
    if is_pandas(exog):
        index = exog.index
        labels = exog.columns if exog.ndim == 2 else None if exog.name is None else [exog.name]
    numbered = (f"x{j + 1}" for j in range(values.shape[1]))
    names = tuple(numbered if labels is None else map(str, labels))
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"Regressor {names[column]!r} of {name} is {values[row, column]} in "
            f"{Sample(values, index).place(row)}, but regressors can have no gaps. If that "
            "period's y should not count, give the regressor any number and make y NaN."
        )
    return Regressors(values, names, labels is not None, index)


def read_data(y: Any, exog: Any) -> tuple[Sample, Regressors, str]:
    sample, doubt = read_y(y)
    n = len(sample.values)
    if exog is None:
        return sample, Regressors(np.zeros((n, 0)), (), False), doubt
    return align(sample, read_regressors(exog), doubt)


def align(sample: Sample, regressors: Regressors, doubt: str) -> tuple[Sample, Regressors, str]:
    """A series without labels takes those of its regressors."""
    check_rows(regressors, len(sample.values), sample.periods, "y")
    if sample.periods is None:
        doubt = check_periods(regressors.index, "exog")
        sample = sample._replace(periods=regressors.index)
    return sample, regressors, doubt


def check_rows(given: Regressors, n: int, periods: Any, subject: str) -> None:
    if len(given.values) != n:
        raise InputError(
            f"exog has {len(given.values)} rows, but {subject} has {n} periods. It needs one row "
            "for each, with a column per regressor."
        )
    if periods is None or given.index is None or given.index.equals(periods):
        return
    if {periods.dtype.kind, given.index.dtype.kind} == {"f"} and np.allclose(
        given.index, periods, 1e-13, 0
    ):
        return  # years with fractions
    pairs = enumerate(zip(given.index, periods, strict=True))
    for row, (own, wanted) in ((row, pair) for row, pair in pairs if pair[0] != pair[1]):
        raise InputError(
            f"exog is not aligned with {subject}: its row {row} is labelled {own!r}, but that "
            f"period is {wanted!r}. Select the right rows with exog.loc[...], or pass "
            "exog.to_numpy() to take them as they stand."
        )


def check_future(given: Regressors, steps: int, past: Any) -> None:
    labelled = past is not None and given.index is not None
    periods = continue_index(past, len(past), steps) if labelled else None
    check_rows(given, steps, periods, "the forecast")


def same_regressors(exog: Any, fitted: Regressors, subject: str) -> Regressors | None:
    """Other rows of the regressors of a fit, in its order of columns; None if it has none."""
    if not fitted.names:
        if exog is not None:
            raise InputError("exog was given, but the model was fitted without regressors.")
        return None
    if exog is None:
        raise InputError(
            f"The model has regressors, so it needs their values for {subject}. Pass exog, with a "
            f"row for each period and a column for each of: {', '.join(fitted.names)}."
        )
    return match_columns(read_regressors(exog), fitted)


def match_columns(given: Regressors, fitted: Regressors) -> Regressors:
    """By name if both have names, and else by position."""
    by_name = given.named and fitted.named
    if len(given.names) != len(fitted.names) or (by_name and {*given.names} != {*fitted.names}):
        found = ", ".join(given.names) if given.named else f"{len(given.names)} column(s)"
        raise InputError(f"exog has {found}, but the regressors are: {', '.join(fitted.names)}.")
    order = [given.names.index(name) for name in fitted.names] if by_name else slice(None)
    return fitted._replace(values=np.ascontiguousarray(given.values[:, order]), index=given.index)
