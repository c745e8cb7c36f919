"""Forecasts and their intervals."""

from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fastkf._arrays import Array, ReadOnlyArrays, as_count, read_only
from fastkf._errors import InputError
from fastkf._kernels.kalman import Run
from fastkf.statespace import _labels
from fastkf.statespace._matrices import Matrices, diffuse_series, observation_cov, observation_mean
from fastkf.statespace._report import report
from fastkf.statespace._sample import Sample

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(ReadOnlyArrays):
    """The distribution of the periods after the data, given the data and the model.

    Attributes
    ----------
    mean, std, lower, upper : ndarray, (steps, p)
        Of the observations. `std` is infinite for one that depends on a state still diffuse.
    cov : ndarray, (steps, p, p)
    state_mean : ndarray, (steps, m)
    state_cov : ndarray, (steps, m, m)
    level : float
        The probability that each interval covers.
    """

    mean: Array
    std: Array
    lower: Array
    upper: Array
    cov: Array
    state_mean: Array
    state_cov: Array
    level: float
    _periods_seen: int
    _sample_index: Any
    _series: Any
    _index: Any

    @property
    def index(self) -> "pd.Index[Any]":
        """The index of y, continued."""
        import pandas as pd

        if self._index is not None:
            return self._index if isinstance(self._index, pd.Index) else pd.Index(self._index)
        ahead = _labels.continue_index(self._sample_index, self._periods_seen, len(self.mean))
        return cast("pd.Index[Any]", ahead)

    def bands(self) -> "pd.DataFrame":
        """A row per step, with the columns mean, std, lower and upper under each series."""
        return _labels.bands(self.mean, self.std, self.level, self.index, self._series)

    def __repr__(self) -> str:
        return f"<Forecast: {len(self.mean)} steps of {self.mean.shape[1]} series>"


class _Deferred(Forecast):
    """Its states are found on first use."""

    def __getattr__(self, name: str) -> Any:
        if name not in ("state_mean", "state_cov"):
            raise AttributeError(f"'Forecast' object has no attribute {name!r}")
        whole = vars(self)["_whole"]()
        vars(self).update(state_mean=whole.state_mean, state_cov=whole.state_cov)
        return vars(self)[name]


def check_request(steps: int, level: float, index: Any) -> int:
    steps = as_count(steps, "steps")
    _labels.normal_quantile(level)
    is_list = np.iterable(index) and isinstance(index, Sized) and not isinstance(index, str | bytes)
    if index is not None and not (is_list and len(index) == steps):
        raise InputError(f"index must have one label for each of the {steps} steps.")
    return steps


def _intervals(mean: Array, std: Array, level: float, sample: Sample, index: Any) -> dict[str, Any]:
    width = _labels.normal_quantile(level) * std
    arrays = {"mean": mean, "std": std, "lower": mean - width, "upper": mean + width}
    return {name: read_only(array) for name, array in arrays.items()} | {
        "level": level,
        "_periods_seen": len(sample.values),
        "_sample_index": sample.periods,
        "_series": sample.series,
        "_index": index,
    }


def series_forecast(
    mean: Array, std: Array, level: float, sample: Sample, index: Any, whole: Callable[[], Forecast]
) -> Forecast:
    """Of one series, (steps, 1), by a quicker route than the engine's, which is `whole`."""
    forecast, cov = object.__new__(_Deferred), read_only(std[:, :, None] ** 2)
    vars(forecast).update(_intervals(mean, std, level, sample, index), cov=cov, _whole=whole)
    return forecast


def build_forecast(
    matrices: Matrices, sample: Sample, run: Run, steps: int, level: float, index: Any
) -> Forecast:
    n = len(sample.values)
    arrays = run.forecast(steps)
    report(run, sample, depth=5)
    state_mean, state_cov = arrays["predicted_mean"], arrays["predicted_cov"]
    mean = observation_mean(matrices, state_mean, n)
    head = arrays.get("predicted_signal_cov", state_cov)[: max(run.fragile_periods - n, 0)]
    cov = observation_cov(matrices, state_cov, head, errors=True, first=n)
    columns = arrays.get("predicted_diffuse", state_cov[:, :0])
    std = _labels.deviations(cov, diffuse_series(matrices, columns, n))
    intervals = _intervals(mean, std, level, sample, index)
    return Forecast(**intervals, cov=cov, state_mean=state_mean, state_cov=state_cov)
