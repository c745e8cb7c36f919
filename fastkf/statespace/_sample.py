"""The user's observations, with their labels, checked against a model."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array, as_floats, is_pandas
from fastkf._errors import InputError, warn_caller
from fastkf._label_order import check_orders, read_orders
from fastkf._memory import require_memory
from fastkf.statespace._matrices import Matrices
from fastkf.statespace._time import check_spacing, check_time_order

_STATE_EQUATION = frozenset(["transition", "selection", "state_cov"])


class Sample(NamedTuple):
    values: Array  # (n,) or (n, p); NaN where missing
    periods: Any = None  # the pandas index, if there was one
    series: Any = None  # the columns, or a list with the name of a Series

    def table(self) -> Array:
        return self.values if self.values.ndim == 2 else self.values[:, None]

    def detached(self) -> "Sample":
        """A copy that later changes to the user's array cannot reach."""
        require_memory(self.values.size, "A copy of y", "Use loglike(), which makes none.")
        return Sample(self.values.copy(), self.periods, self.series)

    def place(self, period: int, series: int | None = None) -> str:
        """A position in words, such as "period 3 (1874), series 0 ('flow')"."""
        text = f"period {period}"
        if self.periods is not None and period < len(self.periods):
            text += f" ({self.periods[period]})"
        if series is not None:
            text += f", series {series}"
            text += f" ({self.series[series]!r})" if self.series is not None else ""
        return text


def read_sample(y: Any, matrices: Matrices) -> Sample:
    sample = read_series(y, matrices)
    if matrices.varying:
        check_periods(len(sample.values), "y has", matrices)
    if sample.periods is not None and (doubt := skipped_periods(sample, matrices)):
        warn_caller(doubt)
    return sample


def read_series(y: Any, matrices: Matrices) -> Sample:
    """As `read_sample`, for callers that check the number and spacing of periods themselves."""
    if type(y) is np.ndarray and y.dtype == np.float64 and y.flags.aligned:
        sample = Sample(y)
    elif is_pandas(y):
        names = y.columns if y.ndim == 2 else None if y.name is None else [y.name]
        sample = Sample(as_floats(y, "y"), y.index, names)
        check_time_order(y.index, "y")
        if y.ndim == 2:
            check_series_order(y, matrices)
    else:
        sample = Sample(as_floats(y, "y"))
    shape, p = sample.values.shape, matrices.design.shape[1]
    if shape[1:] != (p,) and not (p == 1 and len(shape) == 1):
        hint = " Time is the first axis: pass y.T." if len(shape) == 2 and shape[0] == p else ""
        raise InputError(
            f"y has shape {shape}, but design has {p} series, so y must be "
            f"{'(periods,) or ' if p == 1 else ''}(periods, {p}).{hint}"
        )
    return sample


def check_series_order(y: Any, matrices: Matrices) -> None:
    if matrices.orders:
        check_orders([*matrices.orders, *read_orders({"y": y}, {"y": ["series"]})])


def check_periods(n: int, subject: str, matrices: Matrices) -> None:
    if matrices.varying and n != matrices.periods:
        raise InputError(
            f"{subject} {n} periods, but the time-varying {' and '.join(matrices.varying)} must "
            f"have one row for each, not {matrices.periods}. Matrices for periods after the "
            "data go to forecast(y, steps, future=...)."
        )


def skipped_periods(sample: Sample, matrices: Matrices) -> str:
    """A warning, or nothing. A state equation that varies may allow for uneven steps."""
    if sample.periods is None or not _STATE_EQUATION.isdisjoint(matrices.varying):
        return ""
    return check_spacing(sample.periods)
