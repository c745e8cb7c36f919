"""What ARIMA and structural models share: their data, their fit and its results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from itertools import compress
from math import isinf
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastkf._arrays import Array
from fastkf._errors import InputError, warn_caller
from fastkf._kernels.arma import Mark, Status
from fastkf._kernels.fit import Ending
from fastkf._memory import require_memory
from fastkf.estimation import StateSpaceResults, small_number
from fastkf.models.time_series import _data, _fitting
from fastkf.models.time_series._data import Batch, Regressors
from fastkf.models.time_series._fitting import Estimates
from fastkf.models.time_series._form import Form
from fastkf.models.time_series._remarks import describe, find_flags
from fastkf.statespace import Forecast, Sample, StateSpace, check_request, series_forecast

_APPLIED = "The estimates and their standard errors come from a fit to other data."


def all_names(form: Form, regressors: Sequence[str]) -> list[str]:
    """In the kernel's order."""
    names = [*form.entries, *form.constant, *regressors]
    if len(set(names)) < len(names):
        repeated = Counter(names).most_common(1)[0][0]
        raise InputError(f"Two parameters would both be named {repeated!r}. Rename the regressor.")
    return names


class UnivariateResults(StateSpaceResults):
    """The fit of a model for one series."""

    _number = staticmethod(small_number)

    def __init__(
        self, form: Form, sample: Sample, regressors: Regressors, found: Estimates, max_iter: int
    ) -> None:
        status, count, _, ending = found.facts[0].tolist()
        if status != Status.FINE:
            raise describe(form, found.facts[0], sample, regressors.names)
        self._form, self._estimates, marks = form, found.values[0].copy(), found.marks[0].tolist()
        names = all_names(form, regressors.names)
        self._at_bound = tuple(compress(names, (own and own == Mark.ON_BOUND for own in marks)))
        self._flags = find_flags(form, names, self._estimates, marks, ending, max_iter)
        self._ljung_box = max(10, int(2 * form.period)), len(form.entries) - 1
        self._on_engine = isinf(found.round_off[0])
        self._size = len(names) + form.diffuse_states * form.is_diffuse
        order = form.reported(len(names))
        self._names, self._values = tuple(names[j] for j in order), self._estimates.take(order)
        self._cov = found.cov[0].take(order, 0).take(order, 1)
        notes = [*self._flags.values(), *self._remarks()]
        self._describe(count, ending == Ending.CONVERGED, form.title, notes)
        self._attach(sample, regressors, float(found.loglike[0]), count)

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:  # type: ignore[override]
        return self._form.ranges()

    def _remarks(self) -> list[str]:
        return []

    def _attach(self, sample: Sample, regressors: Regressors, loglike: float, count: int) -> None:
        """The likelihood and the count are those of the differences."""
        form = self._form
        self._sample, self._regressors = sample, regressors
        self._loglike = loglike + form.diffuse_term * form.is_diffuse
        self._nobs = self._periods = count + form.diffuse_states * form.is_diffuse
        self._statistics = {"Log-likelihood": self._loglike, "AIC": self.aic, "AICc": self.aicc}
        self._statistics |= {"BIC": self.bic, "Standard errors": "Hessian"}

    @cached_property
    def _state_space(self) -> StateSpace:  # type: ignore[override]
        return StateSpace(
            **_fitting.state_space(self._form, self._estimates, self._regressors.values)
        )

    def _regression(self, exog: Array) -> Array:
        return np.asarray(exog @ self._estimates[len(self._estimates) - exog.shape[1] :])

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The estimates on the boundary of their range, which have no standard error."""
        return self._at_bound

    def _entries(self) -> tuple[Array, Array, Array]:
        """As the recursion takes them: y less the regression, the entries and the shift."""
        form, values = self._form, self._estimates[None]
        y = self._sample.values - self._regression(self._regressors.values)
        return y, values[:, : len(form.entries)], _fitting.shift_of(form, values)

    def _predict(self, steps: int, kept: int) -> tuple[Array, Array]:
        y, entries, shift = self._entries()
        offsets = np.array([0, len(y)], np.intp)
        mean, std = self._form.fitter(0).predict(y, offsets, entries, shift, steps, kept)
        return mean.T, std.T

    def _one_step(self) -> tuple[Array, Array]:
        """By the recursion, unless gaps prolong the diffuse start."""
        gaps = np.isnan(self._sample.values)
        if self._on_engine or gaps[np.argmin(gaps) :][: self._form.diffuse_states].any():
            return super()._one_step()
        mean, std = self._predict(0, len(gaps))
        return mean + self._regression(self._regressors.values)[:, None], std

    def forecast(
        self,
        steps: int,
        *,
        exog: ArrayLike | None = None,
        level: float = 0.95,
        index: Sequence[Hashable] | None = None,
    ) -> Forecast:
        """Forecast the periods after the data, taking the estimates as known.

        Parameters
        ----------
        steps : int
        exog : array_like, (steps, regressors), optional
            The regressors in those periods. Pandas labels must match theirs.
        level : float
            The probability that each interval covers.
        index : sequence, optional
            Labels for those periods. By default the data's index is continued.

        Returns
        -------
        Forecast
        """
        steps, sample = check_request(steps, level, index), self._sample
        require_memory(16 * steps, "This forecast", "Use fewer steps.")
        future = np.zeros((steps, 0))
        if given := _data.same_regressors(exog, self._regressors, "the periods to forecast"):
            if index is None:
                _data.check_future(given, steps, sample.periods)
            else:
                _data.check_rows(given, steps, pd.Index(index), "the forecast")
            future = given.values
        whole = partial(self._engine_forecast, future, level, index)
        if self._on_engine:
            return whole()
        mean, std = self._predict(steps, steps)
        mean = mean + self._regression(future)[:, None]
        return series_forecast(mean, std, level, sample, index, whole)

    def _engine_forecast(self, exog: Array, level: float, index: Any) -> Forecast:
        intercept = _fitting.intercept(self._form, self._estimates, exog)
        future = {"obs_intercept": intercept} if exog.size else None
        return self._state_space._forecast(self._sample, len(exog), level, future, index)

    def apply(self, y: ArrayLike, *, exog: ArrayLike | None = None) -> Self:
        """The same estimates on other data, such as a longer or a revised series.

        Parameters
        ----------
        y : array_like, (n,)
            The whole series, and not only its new periods.
        exog : array_like, (n, regressors), optional

        Returns
        -------
        The same kind of results, whose likelihood, residuals and forecasts are those of `y`.
        """
        sample, regressors, doubt = _data.read_data(y, None)
        if given := _data.same_regressors(exog, self._regressors, "the new data"):
            sample, regressors, doubt = _data.align(sample, given, doubt)
        form, other = self._form, copy(self)
        count = int(np.count_nonzero(~np.isnan(sample.values))) - form.diffuse_states
        if count < 1:
            raise InputError(
                f"y is too short: it has {count + form.diffuse_states} observation(s), but needs "
                f"{form.diffuse_states + 1}. Pass the whole series, and not only its new periods."
            )
        other._sample, other._regressors, loglike, round_off = sample, regressors, np.nan, np.inf
        vars(other).pop("_state_space", None)
        if not form.simpler:
            net, entries, shift = other._entries()
            loglike, round_off = form.fitter(0).loglike(net, entries, shift[0])
        other._on_engine = not round_off < _fitting.MOST_ROUND_OFF
        if other._on_engine:
            loglike = other._state_space.loglike(sample.values) - form.diffuse_term
        other._attach(sample, regressors, loglike, count)
        other._notes = tuple(dict.fromkeys([*self._notes, _APPLIED]))
        if doubt:
            warn_caller(doubt)
        return other


R = TypeVar("R", bound=UnivariateResults)


class UnivariateModel(Generic[R]):
    """A form with its data."""

    _results: type[R]
    _read_form: Callable[..., Form]  # from the options of the constructor

    def __init__(self, form: Form, y: ArrayLike, exog: ArrayLike | None) -> None:
        self._form = form
        self._sample, self._regressors, doubt = _data.read_data(y, exog)
        all_names(form, self._regressors.names)
        _fitting.check(form, self._sample, self._regressors)
        if doubt:
            warn_caller(doubt)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._form.title}, {len(self._sample.values)} periods>"

    def fit(
        self,
        *,
        start: Mapping[str, float] | pd.Series | None = None,
        starts: int | None = None,
        max_iter: int = 1000,
    ) -> R:
        """Maximise the exact likelihood. Standard errors come from its Hessian.

        Parameters
        ----------
        start : mapping or Series, optional
            Search only from these values, such as an earlier fit's `params`.
        starts : int, optional
            The number of searches. By default there are a few, according to the model.
        max_iter : int
            The most iterations of a search.

        Returns
        -------
        ARIMAResults or StructuralResults
        """
        form, sample, regressors = self._form, self._sample, self._regressors
        search = _fitting.read_search(form, regressors.names, start, starts, max_iter)
        found = _fitting.estimate(form, search, Batch.single(sample.values, regressors.values))
        fit = self._results(form, sample, regressors, found, max_iter)
        for doubt in fit._flags.values():
            warn_caller(doubt)
        return fit
