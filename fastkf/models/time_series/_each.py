"""One model, with its own parameters for each of many series."""

import inspect
from collections.abc import Hashable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import whole_number
from fastkf._arrays import Array, Mask, as_count
from fastkf._errors import InputError, warn_caller
from fastkf._kernels.arma import Fact, Mark, Status
from fastkf._kernels.fit import Ending
from fastkf._memory import require_memory
from fastkf.estimation import Grid, Summarised, Summary, number, report, run_each, small_number
from fastkf.models.time_series import _data, _fitting
from fastkf.models.time_series._collection import (
    Collection,
    is_each,
    items_by_key,
    read_collection,
)
from fastkf.models.time_series._fitting import Estimates
from fastkf.models.time_series._form import Form
from fastkf.models.time_series._remarks import describe, find_flags
from fastkf.models.time_series._results import UnivariateModel, UnivariateResults, all_names
from fastkf.statespace import continue_index, normal_quantile

_PARTS = 64  # of the work, for the balance of threads and for the bar
_LARGEST_PART = 500  # series
_LEAST_WORK = 8000  # observations, or Python would be much of a part


def fit_each(
    model: type[UnivariateModel[Any]],
    series: Any,
    *,
    exog: Any = None,
    starts: int | None = None,
    max_iter: int = 1000,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> "Fits":
    """Fit a model to each of many series, with the same results as one by one.

    A series that cannot be fitted has NaN in every table and its reason in `Fits.errors`. One
    warning counts those, and the fits that are flagged.

    Parameters
    ----------
    model : ARIMAModel or StructuralModel
        The class itself.
    series : list, mapping or DataFrame
        The series, of any lengths; a DataFrame has them as columns.
    exog : array or DataFrame, or a list or mapping of them, optional
        The regressors: one table that all series share, or one for each.
    starts, max_iter
        As for the model's `fit`.
    workers, executor, progress
        As for `repeat`.
    **options
        The model's other arguments, such as ``order=(1, 1, 1)``.

    Returns
    -------
    Fits

    Examples
    --------
    >>> import fastkf as fk
    >>> flow = fk.datasets.nile()
    >>> fits = fk.fit_each(fk.ARIMAModel, {"all": flow, "late": flow.loc[1900:]}, order=(1, 0, 0))
    >>> fits.params["ar[1]"].round(2).to_dict()
    {'all': 0.51, 'late': 0.18}
    """
    if not (isinstance(model, type) and issubclass(model, UnivariateModel)):
        raise InputError(
            f"model must be the class fk.ARIMAModel or fk.StructuralModel; got {model!r:.60}."
        )
    known = list(inspect.signature(model._read_form).parameters)
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"{model.__name__} has no option {unknown[0]!r}. It has: {', '.join(known)}."
        )
    form = model._read_form(**options)
    search = _fitting.read_search(form, (), None, starts, max_iter)
    data = read_collection(series, exog)
    count, size = len(data.keys), len(all_names(form, data.regressors.names))
    require_memory(2 * count * (size + 3) ** 2, "Holding these fits", "Fit fewer at a time.")
    workers = whole_number("workers", workers, 1)
    rounds = max(min(len(data.batch.y) // _LEAST_WORK, _PARTS) // workers, 4)
    shares = count if form.simpler else _PARTS if executor else rounds * workers
    step = min(-(-count // shares), _LARGEST_PART)
    parts = run_each(
        partial(_fitting.estimate, form, search),
        [data.batch.part(first, first + step) for first in range(0, count, step)],
        workers=workers,
        executor=executor,
        progress=progress,
        label="series",
        total=count,
    )
    fits = Fits(model._results, form, data, _fitting.join(parts), max_iter)
    if notes := fits._notes():
        warn_caller(" ".join(notes))
    return fits


class Fits(Summarised):
    """What `fit_each` returns. Each table has a row per series.

    ``fits[name]`` is one series' full results, and iterating gives the names.
    """

    def __init__(
        self,
        results: type[UnivariateResults],
        form: Form,
        data: Collection,
        found: Estimates,
        max_iter: int,
    ) -> None:
        self._results, self._form, self._data = results, form, data
        self._found, self._max_iter = found, max_iter
        self._names = all_names(form, data.regressors.names)
        self._failed: Mask = found.facts[:, Fact.STATUS] != Status.FINE
        for array in found.values, found.cov, found.loglike:
            array[self._failed] = np.nan

    def __len__(self) -> int:
        return len(self._data.keys)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._data.keys)

    def __getitem__(self, name: Hashable) -> Any:
        """The results of one series, or the error that it had."""
        j = self._data.keys.get_loc(name)
        if not isinstance(j, int | np.integer):
            raise KeyError(name)
        if j in self._data.errors:
            raise InputError(self._data.errors[j])
        return self._results(self._form, *self._data.one(j), self._found.row(j), self._max_iter)

    def _table(self, values: Array) -> pd.DataFrame:
        order = self._form.reported(len(self._names))
        return pd.DataFrame(values[:, order], self._data.keys, [self._names[j] for j in order])

    def _column(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._data.keys, name=name)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates."""
        return self._table(self._found.values)

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors; NaN where the usual theory does not apply."""
        return self._table(np.sqrt(self._found.cov.diagonal(0, 1, 2)))

    @property
    def loglike(self) -> pd.Series:
        """The log-likelihoods."""
        form = self._form
        return self._column(self._found.loglike + form.diffuse_term * form.is_diffuse, "loglike")

    @property
    def nobs(self) -> pd.Series:
        """The numbers of observations in the likelihoods; zero for a series that failed."""
        counts = (
            self._found.facts[:, Fact.COUNT] + self._form.diffuse_states * self._form.is_diffuse
        )
        return self._column(counts * ~self._failed, "nobs")

    @property
    def converged(self) -> pd.Series:
        """Whether each search met its tolerance; False for a series that failed."""
        ended = self._found.facts[:, Fact.ENDING] == Ending.CONVERGED
        return self._column(ended & ~self._failed, "converged")

    @property
    def errors(self) -> pd.Series:
        """Why a series has no fit, for those that have none."""
        places = self._failed.nonzero()[0].tolist()
        messages = [self._error(j) for j in places]
        return pd.Series(messages, self._data.keys[places], object, "error")

    def _error(self, j: int) -> str:
        data = self._data
        return data.errors.get(j) or str(
            describe(self._form, self._found.facts[j], data.one(j)[0], data.regressors.names)
        )

    @property
    def flags(self) -> pd.Series:
        """The reasons for caution, as one text, for the fits that have any."""
        places, texts = self._flagged().nonzero()[0].tolist(), []
        for j in places:
            marks, ending = self._found.marks[j].tolist(), self._found.facts[j, Fact.ENDING]
            flags = find_flags(
                self._form, self._names, self._found.values[j], marks, ending, self._max_iter
            )
            texts.append(" ".join([self._data.doubts.get(j, ""), *flags.values()]).strip())
        return pd.Series(texts, self._data.keys[places], object, "flags")

    def _flagged(self) -> Mask:
        found, count = self._found, len(self._form.entries)
        doubtful = (found.marks[:, :count] == Mark.ON_BOUND) & self._form.doubtful_bounds(
            found.values[:, :count]
        )
        flagged = doubtful.any(axis=1) | (found.marks == Mark.UNIDENTIFIED).any(axis=1)
        flagged |= found.facts[:, Fact.ENDING] != Ending.CONVERGED
        flagged[list(self._data.doubts)] = True
        return np.asarray(flagged & ~self._failed)

    def _notes(self) -> list[str]:
        notes = []
        if failed := np.count_nonzero(self._failed):
            first = int(np.argmax(self._failed))
            notes.append(
                f"{failed:,} of {len(self):,} series could not be fitted: see .errors. The first "
                f"is {self._data.keys[first : first + 1].tolist()[0]!r}: {self._error(first)}"
            )
        if flagged := np.count_nonzero(self._flagged()):
            notes.append(
                f"{flagged:,} of {len(self):,} fits call for caution, such as for a root on the "
                "unit circle or a search that has not converged: see .flags."
            )
        return notes

    def summary(self) -> Summary:
        """A report of the counts, and of the quartiles of each estimate across the series."""
        counts = {"Series": len(self), "Fitted": int(np.count_nonzero(~self._failed))}
        counts["Converged"] = int(self.converged.sum())
        quartiles = self.params.quantile([0.25, 0.5, 0.75])
        rows = [[str(name), *map(small_number, own.tolist())] for name, own in quartiles.items()]
        grids = [
            Grid([(label, number(value)) for label, value in counts.items()]),
            Grid(rows, ["", "25%", "median", "75%"]),
        ]
        return report(f"{self._form.title}, for each series", grids, self._notes())

    def forecast(self, steps: int, *, exog: Any = None) -> pd.DataFrame:
        """The expected values of the periods after each series.

        Parameters
        ----------
        steps : int
        exog : array or DataFrame, or a list or mapping of them, optional
            The regressors in those periods: one table for all series, or one for each.

        Returns
        -------
        DataFrame
            A row per series. The columns continue a DataFrame's index, and else count from 1.
        """
        mean, _ = self._forecast(as_count(steps, "steps"), exog)
        return pd.DataFrame(mean, self._data.keys, self._steps(steps))

    def forecast_bands(self, steps: int, *, exog: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The same forecasts with their intervals, taking the estimates as known.

        Parameters
        ----------
        steps, exog
            As for `forecast`.
        level : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            A row per series. Under each of mean, std, lower and upper are `forecast`'s columns.
        """
        quantile, (mean, std) = (
            normal_quantile(level),
            self._forecast(as_count(steps, "steps"), exog),
        )
        columns = pd.MultiIndex.from_product(
            [["mean", "std", "lower", "upper"], self._steps(steps)]
        )
        table = np.hstack([mean, std, mean - quantile * std, mean + quantile * std])
        return pd.DataFrame(table, self._data.keys, columns)

    def _steps(self, steps: int) -> Any:
        if not isinstance(periods := self._data.periods, list):
            with suppress(InputError):
                return continue_index(periods, len(periods), steps)
        return pd.RangeIndex(1, steps + 1, name="step")

    def _forecast(self, steps: int, exog: Any) -> tuple[Array, Array]:
        form, batch, values = self._form, self._data.batch, self._found.values
        require_memory(10 * len(self) * steps, "These forecasts", "Use fewer steps.")
        future, k, y = self._future(steps, exog), batch.exog.shape[1], batch.y
        slopes, on_engine = values[:, values.shape[1] - k :], np.isinf(self._found.round_off)
        if form.simpler:
            mean, std = np.full((2, len(self), steps), np.nan)
        else:
            lengths = np.diff(batch.offsets)
            if k:
                rows = np.arange(len(y)) + np.repeat(batch.exog_rows - batch.offsets[:-1], lengths)
            for j in range(k):
                y = y - batch.exog[rows, j] * np.repeat(slopes[:, j], lengths)
            entries = np.ascontiguousarray(values[:, : len(form.entries)])
            shifts = _fitting.shift_of(form, values)
            mean, std = form.fitter(0).predict(y, batch.offsets, entries, shifts, steps, steps)
            mean += (future @ slopes[:, :, None])[..., 0]
        for j in (on_engine & ~self._failed).nonzero()[0].tolist():
            own = future[j if len(future) > 1 else 0] if k else None
            one = self[self._data.keys[j]].forecast(steps, exog=own, index=range(steps))
            mean[j], std[j] = one.mean[:, 0], one.std[:, 0]
        return mean, std

    def _future(self, steps: int, exog: Any) -> Array:
        """The regressors, (series or 1, steps, regressors)."""
        data, subject = self._data, "the periods to forecast"
        if not (data.regressors.names and is_each(exog)):
            items, shared = [], _data.same_regressors(exog, data.regressors, subject)
            if shared is None:
                return np.zeros((1, steps, 0))
            future = shared.values[None]
        else:
            items, shared = items_by_key(exog, data.keys), None
            future = np.zeros((len(self), steps, len(data.regressors.names)))
        places = (~self._failed).nonzero()[0].tolist()
        for j in places[:1] if shared and not isinstance(data.periods, list) else places:
            try:
                given = shared or _data.same_regressors(items[j], data.regressors, subject)
                assert given
                _data.check_future(given, steps, data.labels(j))
                if not shared:
                    future[j] = given.values
            except InputError as error:
                raise InputError(f"Series {data.keys[j]!r}: {error}") from None
        return future
