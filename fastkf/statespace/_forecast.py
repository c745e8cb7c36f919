"""Forecasts and their intervals."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from fastkf._arrays import Array, ReadOnlyArrays, read_only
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
    width = _labels.normal_quantile(level) * std
    return Forecast(
        mean=mean,
        std=read_only(std),
        lower=read_only(mean - width),
        upper=read_only(mean + width),
        cov=cov,
        state_mean=state_mean,
        state_cov=state_cov,
        level=level,
        _periods_seen=n,
        _sample_index=sample.periods,
        _series=sample.series,
        _index=index,
    )
