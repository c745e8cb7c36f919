"""The filter for data that arrive one period at a time."""

from typing import Any, NoReturn

import numpy as np

from fastkf._arrays import Array, as_floats, read_only
from fastkf._errors import InputError, NumericalError
from fastkf._kernels.kalman import Status, Stream, System
from fastkf.statespace import _labels
from fastkf.statespace._model import StateSpace
from fastkf.statespace._report import describe_failure, warn_of_imprecision
from fastkf.statespace._sample import check_series_order
from fastkf.statespace._step_matrices import OF_PREDICT, OF_UPDATE, Given, read_step, step_system

_FORMATS = (1, 2)  # of the pickled state; the second also holds matrices that steps were given
_KEPT_STEPS = 16  # between clearings


class OnlineFilter(Stream):
    """Filter one period at a time, with the same results as `StateSpace.filter`.

    It begins in period 0 at the model's `initial`, before that period's observation. So call
    `update(y)` and then `predict()` for each period. It can be pickled or copied at any point.

    Either call takes this step's matrices in place of the model's, as for uneven time steps.

    Parameters
    ----------
    model : StateSpace

    Examples
    --------
    >>> online = OnlineFilter(StateSpace(transition=1, design=1, state_cov=1, obs_cov=1))
    >>> for value in [1.0, None, 5.0]:
    ...     online.update(value)
    ...     online.predict()
    >>> online.mean
    array([4.])
    >>> online.predict(state_cov=2.25)  # a longer step
    >>> online.cov
    array([[4.]])
    """

    __slots__ = ("_model", "_origin", "_replaying", "_steps")

    def __init__(self, model: StateSpace) -> None:
        if not isinstance(model, StateSpace):
            raise InputError(f"OnlineFilter needs a StateSpace, not {model!r:.60}.")
        self._model, self._replaying = model, False
        self._origin: dict[str, Any] | None = None  # where the history begins, if not at the start
        self._steps: dict[tuple[int, bool], Given] = {}  # by period, and whether of its update
        self._restart()

    @property
    def model(self) -> StateSpace:
        return self._model

    @property
    def std(self) -> Array:
        """(m,): each state's standard deviation; infinite while it is diffuse."""
        return read_only(_labels.deviations(self.cov[None], self._diffuse_columns[None])[0])

    def __repr__(self) -> str:
        stage = "after" if self._updated else "before"
        return f"<OnlineFilter: period {self.period}, {stage} its update>"

    def __reduce__(self) -> tuple[Any, ...]:
        self._forget_steps()
        state: dict[str, Any] = {"format": _FORMATS[0], "updated": self._updated}
        state |= self._moments() if self._history is None else {"data": self._data()}
        if self._steps or self._origin:
            state |= {"format": _FORMATS[1], "steps": dict(self._steps), "origin": self._origin}
        return type(self), (self._model,), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] not in _FORMATS:
            raise InputError(
                f"This OnlineFilter was saved in format {state['format']}, by a later fastkf. "
                "Upgrade fastkf to load it."
            )
        self._steps, self._origin = dict(state.get("steps", {})), state.get("origin")
        if "data" in state:
            self._replay(state["data"], state["updated"])
        else:
            self._restart(state)

    def _moments(self) -> dict[str, Any]:
        names = ("period", "mean", "cov", "nobs", "loglike")
        return {"updated": self._updated} | {name: getattr(self, name) for name in names}

    def _restart(self, at: dict[str, Any] | None = None) -> None:
        self._begin(self._model._system, self._model._matrices.periods or 0)
        if at is not None:
            mean, cov = (np.array(at[name], dtype=float) for name in ("mean", "cov"))
            self._resume(at["period"], at["updated"], mean, cov, at["nobs"], at["loglike"])
            if given := self._steps.get((self.period - 1, False)):
                self._arrive(step_system(self._model, given, self.period))

    def _checkpoint(self) -> None:
        self._forget_steps()
        self._origin = self._moments()

    def _forget_steps(self) -> None:
        """Without a history to replay, only the step into this period and its own can matter."""
        if self._history is None:
            first = self.period - 1, False
            self._steps = {key: given for key, given in self._steps.items() if key >= first}
            self._origin = None

    def _step_system(self, updating: bool, *values: Any) -> System:
        period = self.period
        given = read_step(self._model, OF_UPDATE if updating else OF_PREDICT, values)
        if len(self._steps) > _KEPT_STEPS:
            self._forget_steps()
        self._steps[period, updating] = given
        if updating:
            return step_system(
                self._model, self._steps.get((period - 1, False), {}) | given, period
            )
        return step_system(self._model, given, period + 1)

    def _data(self) -> Array:
        assert self._history is not None
        return np.frombuffer(bytes(self._history)).reshape(-1, self._model.n_series)

    def _replay(self, data: Array, updated: bool) -> None:
        steps = dict(self._steps)
        self._restart(self._origin)
        self._replaying = True
        try:
            for row in data:
                if self._updated:
                    self.predict(**steps.get((self.period, False), {}))
                self.update(row, **steps.get((self.period, True), {}))
            if self._updated and not updated:
                self.predict(**steps.get((self.period, False), {}))
        finally:
            self._replaying = False

    def _read(self, y: Any) -> Array:
        p = self._model.n_series
        values = np.full(p, np.nan) if y is None else as_floats(y, "y")
        if values.shape != (p,) and not (values.shape == () and p == 1):
            raise InputError(
                f"y has shape {values.shape}, but update takes one period of {p} series."
            )
        check_series_order(y, self._model._matrices)
        return np.array(values, dtype=float, ndmin=1)

    def _refuse(self, cause: str, series: int = 0) -> NoReturn:
        messages = {
            "ended": f"The time-varying matrices end before period {self.period}.",
            "repeated": f"Period {self.period} has had its update. Call predict() first.",
            "infinite": f"y is infinite in period {self.period}, series {series}. Correct the "
            "value, or mark it as missing with NaN.",
        }
        raise InputError(messages[cause])

    def _report(self, status: int, series: int, mismatch: float) -> None:
        period = f"period {self.period}"
        if status == Status.FINE:
            if not self._replaying:  # the warning was given the first time
                warn_of_imprecision(period, depth=3)
            return
        if not self._updated:
            self._steps.pop((self.period, True), None)
        if self._history is not None:
            self._replay(self._data(), self._updated)
        raise NumericalError(describe_failure(status, period, f"series {series}", mismatch))
