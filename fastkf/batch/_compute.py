"""Fill a batch's arrays: in vector lanes where that is accurate, and by the engine elsewhere."""

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._errors import FastKFError, FastKFWarning, InputError, NumericalError, TooLargeError
from fastkf._kernels import batch as kernel
from fastkf._memory import require_memory
from fastkf._threads import share
from fastkf.batch._engine import run_engine
from fastkf.batch._inputs import FEWER_SERIES, Batch, Counts

# The axes of each array after series and time: m for states, p for the columns of y.
_AXES = {
    "loglike_obs": "",
    **dict.fromkeys(["predicted_mean", "filtered_mean", "smoothed_mean"], "m"),
    **dict.fromkeys(["predicted_cov", "filtered_cov", "smoothed_cov", "smoothed_lag_cov"], "mm"),
    **dict.fromkeys(["predicted_obs", "smoothed_obs", "std"], "p"),
    **dict.fromkeys(["innovation_cov", "smoothed_obs_cov"], "pp"),
}
_TASKS_PER_WORKER = 16
_LEAST_PERIODS_PER_TASK = 50_000  # a thread takes about as long to start
_MOST_LISTED = 10


class Computed(NamedTuple):
    arrays: dict[str, NDArray[Any]]
    failures: dict[int, FastKFError]
    unidentified: list[int]
    imprecise: list[int]


def compute(batch: Batch, names: Sequence[str], workers: int, steps: int = 0) -> Computed:
    """The named arrays, loglike, nobs and diffuse_periods. NaN where there is no value."""
    arrays = _allocate(batch, names, workers, steps)
    if _fits_lanes(batch):
        _run_lanes(batch, arrays, workers, steps)
    computed = Computed(arrays, {}, [], [])
    done = arrays.pop("done")
    if steps:
        variances = np.einsum("...ii->...i", arrays["innovation_cov"])
        np.sqrt(variances, out=arrays["std"], where=done[:, None, None])

    def redo(i: int) -> None:
        _run_series(batch, i, names, steps, computed)

    share(redo, np.flatnonzero(~done).tolist(), workers)
    return computed._replace(failures=dict(sorted(computed.failures.items())))


def _fits_lanes(batch: Batch) -> bool:
    model = batch.models[0]
    return model.n_states <= kernel.MOST_STATES and model.n_series <= kernel.MOST_SERIES


def _allocate(batch: Batch, names: Sequence[str], workers: int, steps: int) -> dict[str, Any]:
    count, m, p = len(batch.lengths), batch.models[0].n_states, batch.models[0].n_series
    n = batch.values.shape[1] if batch.starts is None else int(batch.lengths.max(initial=0))
    shapes = {
        name: (count, steps or n, *({"m": m, "p": p}[axis] for axis in _AXES[name]))
        for name in names
    }
    size = float(sum(math.prod(shape) for shape in shapes.values()))
    if names:  # each thread holds the engine's arrays for a series, or the lanes' tape
        scratch = (steps or n) * (3.0 * m * (m + 1) + p * (m + 12))
        size += min(workers, count) * scratch
        if _fits_lanes(batch) and any(name.startswith("smoothed") for name in names):
            size += min(workers, math.ceil(count / kernel.WIDTH)) * kernel.tape_size(m, n)
        size += 3.0 * count * steps * p  # the intervals
    remedy = f"{FEWER_SERIES} loglike() keeps nothing per period." if names else FEWER_SERIES
    require_memory(size + 4 * count, "This batch's output", remedy)
    return {name: np.empty(shape) for name, shape in shapes.items()} | {
        "loglike": np.empty(count),
        "nobs": np.zeros(count, np.intp),
        "diffuse_periods": np.zeros(count, np.intp),
        "done": np.zeros(count, bool),
    }


def _run_lanes(batch: Batch, arrays: dict[str, Any], workers: int, steps: int) -> None:
    if not batch.lengths.any():
        return
    models = []
    for model in batch.models:
        x = model._matrices
        intercepts = x.state_intercept, x.obs_intercept
        models.append((x.transition, x.design, x.noise, x.obs_cov, *intercepts, *model._start[:3]))
    lanes = kernel.Lanes(tuple(models), batch.values, batch.lengths, batch.starts, arrays, steps)
    share(lanes.run, _tasks(batch, workers, steps), workers, lanes.cancel)


def _tasks(batch: Batch, workers: int, steps: int) -> list[Counts]:
    """Runs of whole groups, longest series first. The groups do not depend on `workers`."""
    count = len(batch.lengths)
    order = np.arange(count) if batch.starts is None else np.argsort(-batch.lengths, kind="stable")
    periods = int(batch.lengths.sum()) + count * steps
    parts = min(workers * _TASKS_PER_WORKER, periods // _LEAST_PERIODS_PER_TASK)
    if workers == 1 or parts < 2:
        return [order]
    size = kernel.WIDTH * math.ceil(count / parts / kernel.WIDTH)
    return [order[first : first + size] for first in range(0, count, size)]


def _run_series(batch: Batch, i: int, names: Sequence[str], steps: int, out: Computed) -> None:
    try:
        arrays, run, unidentified = run_engine(batch.model(i), batch.sample(i), names, steps)
    except TooLargeError:
        raise
    except (InputError, NumericalError) as error:
        out.failures[i] = error.with_traceback(None)
        for name in ("loglike", *names):
            out.arrays[name][i] = np.nan
        out.arrays["nobs"][i] = out.arrays["diffuse_periods"][i] = 0
        return
    out.arrays["loglike"][i] = run.loglike
    out.arrays["nobs"][i] = run.sums[0]
    out.arrays["diffuse_periods"][i] = run.diffuse_periods
    for name in names:
        n = len(arrays[name])
        out.arrays[name][i, :n], out.arrays[name][i, n:] = arrays[name], np.nan
    if unidentified:
        out.unidentified.append(i)
    if run.imprecise_period >= 0:
        out.imprecise.append(i)


def warn_of(computed: Computed, depth: int = 3) -> None:
    """One warning for each kind of trouble, placed `depth` frames up."""
    messages = []
    if computed.failures:
        first, error = next(iter(computed.failures.items()))
        messages.append(
            f"{_listed(computed.failures)} failed, with NaN for results; no other series is "
            f"affected. In Y[{first}]: {error}"
        )
    if computed.unidentified:
        messages.append(
            f"In {_listed(computed.unidentified)} the data never identify part of the diffuse "
            "start, as happens when they are too few or a regressor is always zero. The states "
            "concerned have infinite variance, and the covariance arrays hold only the finite part."
        )
    if computed.imprecise:
        messages.append(
            f"In {_listed(computed.imprecise)} the data shrink a variance by so many orders of "
            "magnitude that some results may keep only a few digits. Running such a series alone "
            "names the period."
        )
    for message in messages:
        warnings.warn(message, FastKFWarning, stacklevel=depth)


def _listed(series: Collection[int]) -> str:
    shown = ", ".join(f"Y[{i}]" for i in sorted(series)[:_MOST_LISTED])
    return shown + (f" and {len(series) - _MOST_LISTED} more" if len(series) > _MOST_LISTED else "")
