"""What a batch's filter, smoother and forecast return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastkf._arrays import Array, ReadOnlyArrays, read_only
from fastkf._errors import FastKFError, InputError
from fastkf._memory import require_memory
from fastkf.batch._compute import Computed, compute, warn_of
from fastkf.batch._inputs import FEWER_SERIES, Batch, Counts
from fastkf.statespace import FilterResult, SmoothResult, StateSpace


@dataclass(frozen=True, eq=False, repr=False)
class BatchFilterResult(ReadOnlyArrays):
    """The filter's arrays for every series, as in `FilterResult` but with the series first.

    Arrays are read-only. They are NaN after the end of a shorter series, and throughout one that
    failed. `filter` computes the filtered means and covariances; other arrays are computed on
    first use.

    Attributes
    ----------
    loglike, nobs, diffuse_periods, lengths : ndarray, (series,)
    failures : dict
        The error of each series that failed, by its position.
    """

    loglike: Array
    nobs: Counts
    diffuse_periods: Counts
    lengths: Counts
    failures: Mapping[int, FastKFError]
    _batch: Batch
    _workers: int
    _arrays: dict[str, Array] = field(default_factory=dict)

    @property
    def filtered_mean(self) -> Array:
        """(series, n, m)"""
        return self._array("filtered_mean", "filtered_cov")

    @property
    def filtered_cov(self) -> Array:
        """(series, n, m, m)"""
        return self._array("filtered_cov", "filtered_mean")

    @property
    def predicted_mean(self) -> Array:
        """(series, n, m)"""
        return self._array("predicted_mean", "predicted_cov")

    @property
    def predicted_cov(self) -> Array:
        """(series, n, m, m)"""
        return self._array("predicted_cov", "predicted_mean")

    @property
    def loglike_obs(self) -> Array:
        """(series, n): each period's term of the log-likelihood."""
        return self._array("loglike_obs")

    @property
    def predicted_obs(self) -> Array:
        """(series, n, p): each observation's forecast from the periods before it."""
        return self._array("predicted_obs", "innovation_cov")

    @property
    def innovation_cov(self) -> Array:
        """(series, n, p, p): Z P Z' + H, for missing entries too."""
        return self._array("innovation_cov", "predicted_obs")

    @cached_property
    def innovations(self) -> Array:
        """(series, n, p): Y less `predicted_obs`; NaN where Y is missing."""
        require_memory(self.predicted_obs.size, "The innovations", FEWER_SERIES)
        if self._batch.starts is None:
            return read_only(self._batch.values - self.predicted_obs)
        errors = -self.predicted_obs
        for i, n in enumerate(self.lengths):
            errors[i, :n] += self._batch.sample(i).values
        return read_only(errors)

    def series(self, i: int) -> FilterResult:
        """The engine's full result for one series, computed anew. A failed one raises."""
        model, y = self._member(i)
        return model.filter(y)

    def _member(self, i: int) -> tuple[StateSpace, Any]:
        count = len(self.lengths)
        if not (isinstance(i, int | np.integer) and -count <= i < count):
            raise InputError(f"There is no series {i!r}: give a position among the {count}.")
        position = int(i) % count
        values, periods, columns = self._batch.sample(position)
        if periods is None:
            return self._batch.model(position), values
        import pandas as pd

        return self._batch.model(position), pd.DataFrame(values, periods, columns)

    def _array(self, *names: str) -> Array:
        """The first of these arrays, which are computed together."""
        if names[0] not in self._arrays:
            arrays, failures, *_ = compute(self._batch, names, self._workers)
            new = {i: error for i, error in failures.items() if i not in self.failures}
            warn_of(Computed(arrays, new, [], []), depth=4)
            for name in names:  # a series may have failed only in the smoother
                arrays[name][list(self.failures)] = np.nan
            self._arrays.update({name: read_only(arrays[name]) for name in names})
        return self._arrays[names[0]]

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self.lengths)} series, up to "
            f"{self.lengths.max(initial=0)} periods, {self._batch.models[0].n_states} states, "
            f"{len(self.failures)} failed>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class BatchSmoothResult(BatchFilterResult):
    """All that `BatchFilterResult` has, and each state given all of its series.

    `smooth` computes the smoothed means and covariances; other arrays are computed on first use.
    """

    @property
    def smoothed_mean(self) -> Array:
        """(series, n, m)"""
        return self._array("smoothed_mean", "smoothed_cov")

    @property
    def smoothed_cov(self) -> Array:
        """(series, n, m, m)"""
        return self._array("smoothed_cov", "smoothed_mean")

    @property
    def smoothed_lag_cov(self) -> Array:
        """(series, n, m, m): Cov(a[t+1], a[t]). A series' last row reaches past its data."""
        return self._array("smoothed_lag_cov")

    @property
    def smoothed_obs(self) -> Array:
        """(series, n, p): the signal d + Z a, which fills the gaps of Y."""
        return self._array("smoothed_obs", "smoothed_obs_cov")

    @property
    def smoothed_obs_cov(self) -> Array:
        """(series, n, p, p): the covariance of the signal, without H."""
        return self._array("smoothed_obs_cov", "smoothed_obs")

    def series(self, i: int) -> SmoothResult:
        """The engine's full result for one series, computed anew. A failed one raises."""
        model, y = self._member(i)
        return model.smooth(y)


@dataclass(frozen=True, eq=False, repr=False)
class BatchForecast(ReadOnlyArrays):
    """The periods after the end of each series, as in `Forecast` but with the series first.

    Attributes
    ----------
    mean, std, lower, upper : ndarray, (series, steps, p)
        Of the observations. `std` is infinite for one that depends on a state still diffuse.
    cov : ndarray, (series, steps, p, p)
    state_mean : ndarray, (series, steps, m)
    state_cov : ndarray, (series, steps, m, m)
    level : float
        The probability that each interval covers.
    failures : dict
        The error of each series that failed, by its position. Its arrays are NaN.
    """

    mean: Array
    std: Array
    lower: Array
    upper: Array
    cov: Array
    state_mean: Array
    state_cov: Array
    level: float
    failures: Mapping[int, FastKFError]

    def __repr__(self) -> str:
        count, steps, _ = self.mean.shape
        return f"<BatchForecast: {count} series, {steps} steps, {len(self.failures)} failed>"
