"""Forecasts from every origin within the data, from one pass of the filter."""

from typing import TYPE_CHECKING

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import InputError, warn_caller
from fastkf._memory import require_memory
from fastkf.statespace._labels import normal_quantile
from fastkf.statespace._results import FilterResult

if TYPE_CHECKING:
    import pandas as pd

_FIELDS = ["mean", "std", "lower", "upper", "actual"]
_MOST_CANCELLATION = 1e12  # a variance's terms over their sum


def backtest(filtered: FilterResult, steps: int, level: float) -> "pd.DataFrame":
    """A row for each origin after the diffuse start, and each step that stays within the data."""
    import pandas as pd

    y, periods = filtered._sample.table(), filtered._sample.periods
    (n, p), first = y.shape, max(filtered.diffuse_periods, 1)
    if n - first < steps:
        raise InputError(
            f"steps is {steps}, but only {n - first} of the {n} periods follow the first origin."
        )
    size = n * p * (16 * steps + 4 * filtered.model.n_states)
    require_memory(size, "The backtest", "Use fewer steps.")
    mean, std = _moments(filtered, first, steps)
    place, ahead = np.nonzero(np.arange(first, n)[:, None] + np.arange(steps) < n)
    mean, std = mean[place, ahead], std[place, ahead]
    width = normal_quantile(level) * std
    table = np.stack([mean, std, mean - width, mean + width, y[first + place + ahead]], axis=2)
    origins = (pd.RangeIndex(n) if periods is None else periods).to_flat_index()[first - 1 + place]
    series = filtered._sample.series
    return pd.DataFrame(
        table.reshape(len(place), -1),
        index=pd.MultiIndex.from_arrays([origins, ahead + 1], names=["origin", "step"]),
        columns=pd.MultiIndex.from_product([range(p) if series is None else list(series), _FIELDS]),
    )


def _moments(filtered: FilterResult, first: int, steps: int) -> tuple[Array, Array]:
    """(origins, steps, p) each. A target is y[t+h] = shift + G a[t] + later shocks."""
    matrices, (n, p) = filtered.model._matrices, filtered._sample.table().shape
    mean, variance = np.zeros((2, n - first, steps, p))

    def rows(stack: Array, start: int, stop: int) -> Array:
        return stack if len(stack) == 1 else stack[start:stop]

    def spread(loadings: Array, cov: Array) -> Array:
        return np.asarray(np.sum(loadings @ cov * loadings, axis=-1))

    loadings, shift = rows(matrices.design, first, n), rows(matrices.obs_intercept, first, n)
    shocks = rows(matrices.obs_cov, first, n).diagonal(0, 1, 2)
    deviations = np.sqrt(filtered.predicted_cov.diagonal(0, 1, 2))
    cancels = False
    for h in range(steps):
        if h:
            loadings, shift, shocks = (rows(own, 1, n) for own in (loadings, shift, shocks))
            intercept = rows(matrices.state_intercept, first, n - h)
            shift = shift + (loadings @ intercept[..., None])[..., 0]
            shocks = shocks + spread(loadings, rows(matrices.noise, first, n - h))
            loadings = loadings @ rows(matrices.transition, first, n - h)
        span, count = slice(first, n - h), n - h - first
        mean[:count, h] = shift + (loadings @ filtered.predicted_mean[span, :, None])[..., 0]
        variance[:count, h] = own = shocks + spread(loadings, filtered.predicted_cov[span])
        terms = (abs(loadings) @ deviations[span, :, None])[..., 0] ** 2
        cancels |= bool((terms > _MOST_CANCELLATION * own).any())
    if cancels:
        warn_caller(
            "From some origins a forecast's variance is tiny beside those of the states, so its "
            "interval keeps few digits. This is usual just after a barely identified start."
        )
    return mean, np.sqrt(np.maximum(variance, 0))
