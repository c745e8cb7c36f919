"""The four public calls."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arrays import Array, as_count, read_only
from fastkf._errors import InputError
from fastkf._memory import require_memory
from fastkf._threads import share
from fastkf.batch._compute import Computed, compute, warn_of
from fastkf.batch._inputs import FEWER_SERIES, Batch, Future, extend_models, read_batch
from fastkf.batch._results import BatchFilterResult, BatchForecast, BatchSmoothResult
from fastkf.statespace import StateSpace, normal_quantile

Models: TypeAlias = StateSpace | Sequence[StateSpace]
Data: TypeAlias = ArrayLike | Sequence[ArrayLike]
R = TypeVar("R", bound=BatchFilterResult)

_MOST_WORKERS = 1024
_VALUES_PER_COPY = 1 << 18


def loglike(models: Models, Y: Data, *, workers: int = 1) -> Array:
    """The log-likelihood of each series, (series,), as `StateSpace.loglike` defines it.

    A series that fails gets NaN, and a warning gives its position and the cause.

    Parameters
    ----------
    models : StateSpace, or a list with one per series
        All with the same numbers of states and of rows in `design`.
    Y : array_like, (series, n) or (series, n, p); or a list of series of any lengths
        NaN marks a missing entry.
    workers : int
        Threads. The results are the same, bit for bit, for any number.

    Examples
    --------
    >>> level = StateSpace(transition=1, design=1, state_cov=1, obs_cov=1)
    >>> loglike(level, [[1.0, None, 5.0], [2.0, 2.0]]).round(3)
    array([-4.531, -2.387])
    """
    workers = _read_workers(workers)
    computed = compute(read_batch(models, Y), (), workers)
    warn_of(computed)
    return computed.arrays["loglike"]


def filter(models: Models, Y: Data, *, workers: int = 1) -> BatchFilterResult:
    """Predict and update the state through each series. The arguments are those of `loglike`."""
    workers = _read_workers(workers)
    batch = _detached(read_batch(models, Y), workers)
    computed = compute(batch, ("filtered_mean", "filtered_cov"), workers)
    warn_of(computed)
    return _result(BatchFilterResult, batch, computed, workers)


def smooth(models: Models, Y: Data, *, workers: int = 1) -> BatchSmoothResult:
    """Estimate each state from all of its series. The arguments are those of `loglike`."""
    workers = _read_workers(workers)
    batch = _detached(read_batch(models, Y), workers)
    computed = compute(batch, ("smoothed_mean", "smoothed_cov"), workers)
    warn_of(computed)
    return _result(BatchSmoothResult, batch, computed, workers)


def forecast(
    models: Models,
    Y: Data,
    steps: int,
    *,
    level: float = 0.95,
    future: Future | Sequence[Future] | None = None,
    workers: int = 1,
) -> BatchForecast:
    """Forecast the `steps` periods after the end of each series.

    Parameters
    ----------
    models, Y, workers
        As for `loglike`.
    level : float
        The probability that each interval covers.
    future : dict, or a list with one per series, optional
        Matrices for those periods, as for `StateSpace.forecast`.
    """
    steps, workers = as_count(steps, "steps"), _read_workers(workers)
    quantile = normal_quantile(level)
    batch = extend_models(read_batch(models, Y), future, steps)
    names = ("predicted_obs", "std", "innovation_cov", "predicted_mean", "predicted_cov")
    computed = compute(batch, names, workers, steps)
    warn_of(computed)
    mean, std, cov, state_mean, state_cov = (read_only(computed.arrays[name]) for name in names)
    width = quantile * std
    lower, upper = read_only(mean - width), read_only(mean + width)
    return BatchForecast(
        mean, std, lower, upper, cov, state_mean, state_cov, level, computed.failures
    )


def _read_workers(workers: Any) -> int:
    count = as_count(workers, "workers")
    if count > _MOST_WORKERS:
        raise InputError(f"workers must be at most {_MOST_WORKERS}, not {workers!r}.")
    return count


def _detached(batch: Batch, workers: int) -> Batch:
    """With data that later changes to the user's array cannot reach."""
    if batch.starts is not None:
        return batch
    require_memory(batch.values.size, "A copy of Y", FEWER_SERIES)
    values = np.empty(batch.values.shape)
    rows = 1 + _VALUES_PER_COPY // max(values[:1].size, 1)

    def copy(first: int) -> None:
        values[first : first + rows] = batch.values[first : first + rows]

    share(copy, range(0, len(values), rows), workers)
    return batch._replace(values=values)


def _result(kind: type[R], batch: Batch, computed: Computed, workers: int) -> R:
    arrays = computed.arrays
    for array in (batch.lengths, *arrays.values()):
        array.setflags(write=False)
    totals = arrays.pop("loglike"), arrays.pop("nobs"), arrays.pop("diffuse_periods")
    return kind(*totals, batch.lengths, computed.failures, batch, workers, arrays)
