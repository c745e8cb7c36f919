"""Labelled pandas views of the engine's arrays. pandas is imported only from here."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from fastkf._arguments import confidence_level
from fastkf._arrays import Array
from fastkf._errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def normal_quantile(level: float) -> float:
    """The half-width, in standard deviations, of a central interval."""
    return -NormalDist().inv_cdf((1 - confidence_level(level)) / 2)


def deviations(cov: Array, diffuse: Array) -> Array:
    """Standard deviations: infinite where one of the first rows has a diffuse loading."""
    result: Array = np.sqrt(np.einsum("tii->ti", cov))
    result[: len(diffuse)][diffuse.any(axis=1)] = np.inf
    return result


def labelled(array: Array, periods: Any, names: Any) -> "pd.DataFrame":
    """One row per period; or, for a matrix per period, one per period and name."""
    import pandas as pd

    index = pd.RangeIndex(len(array)) if periods is None else periods
    columns = pd.RangeIndex(array.shape[1]) if names is None else names
    if array.ndim == 3:
        index = pd.MultiIndex.from_product([index, columns])
    return pd.DataFrame(array.reshape(-1, len(columns)), index=index, columns=columns, copy=True)


def bands(mean: Array, std: Array, level: float, periods: Any, names: Any) -> "pd.DataFrame":
    """For each name, the columns mean, std, lower and upper."""
    import pandas as pd

    width = normal_quantile(level) * std
    columns = pd.MultiIndex.from_product(
        [range(mean.shape[1]) if names is None else list(names), ["mean", "std", "lower", "upper"]]
    )
    table = np.stack([mean, std, mean - width, mean + width], axis=2)
    return pd.DataFrame(table.reshape(-1, len(columns)), index=periods, columns=columns)


def continue_index(index: Any, n: int, steps: int) -> Any:
    """The labels of `steps` periods after the `n` of the sample."""
    import pandas as pd

    if index is None:
        return pd.RangeIndex(n, n + steps)
    if n > 1 and index.dtype.kind in "iuf" and index.is_monotonic_decreasing and index.is_unique:
        raise InputError(
            f"The index of y runs backwards, from {index[0]} to {index[-1]}. If it is time, "
            "forecast y.sort_index(); if not, pass forecast(..., index=...)."
        )
    if isinstance(index, pd.RangeIndex):
        first = index.start + n * index.step
        return pd.RangeIndex(first, first + steps * index.step, index.step, name=index.name)
    if index.inferred_type == "date":
        return pd.Index(continue_index(pd.DatetimeIndex(index), n, steps).date, name=index.name)
    ahead = np.arange(1, steps + 1)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and n > 0:
        if frequency := index.freq or type(index)(index, freq="infer").freq:
            following: Any = pd.date_range if index.dtype.kind == "M" else pd.timedelta_range
            dates = following(index[-1], periods=steps + 1, freq=frequency, name=index.name)
            return pd.Index(dates[1:].as_unit(index.unit))
        if isinstance(index, pd.DatetimeIndex) and (step := _months_apart(index)):
            dates = [index[-1] + pd.DateOffset(months=step * j) for j in ahead.tolist()]
            return pd.DatetimeIndex(dates, name=index.name).as_unit(index.unit)
    elif isinstance(index, pd.PeriodIndex) and n > 0:
        span = getattr(index.freq, "n", 1)
        if step := _even_step(np.asarray(index.astype("int64")), span):
            last = index[-1:].repeat(steps)
            return pd.PeriodIndex(last + ahead * (step // span), name=index.name)
    elif index.dtype.kind in "iuf" and n > 0:
        values = index.to_numpy(dtype=float if index.dtype.kind == "f" else np.int64)
        if step := _even_step(values, 1):
            return pd.Index(values[-1] + step * ahead, name=index.name)
    raise InputError(
        "The index of y is not evenly spaced, so it cannot be continued. Give y a frequency with "
        "y.asfreq(...), which marks skipped periods as missing, or pass forecast(..., index=...)."
    )


def _months_apart(index: Any) -> int:
    """For dates on one day of the month, such as the 15th, which pandas has no frequency for."""
    if len(index) < 3 or len({*zip(index.day, index.time, strict=True)}) > 1:
        return 0
    return int(_even_step(np.asarray(12 * index.year + index.month), 0) or 0)


def _even_step(values: np.ndarray, default: int) -> Any:
    if len(values) == 1:
        return default
    steps = np.diff(values)
    if values.dtype.kind == "f":
        step = (values[-1] - values[0]) / len(steps)
        return step if np.allclose(steps, step, rtol=1e-6, atol=0) else None
    return steps[0] if (steps == steps[0]).all() else None
