"""The filter for data that arrive one period at a time."""

from typing import Any, NoReturn

import numpy as np

from fastkf._arrays import Array, as_floats, read_only
from fastkf._errors import InputError, NumericalError
from fastkf._kernels.kalman import Status, Stream
from fastkf.statespace import _labels
from fastkf.statespace._model import StateSpace
from fastkf.statespace._report import describe_failure, warn_of_imprecision
from fastkf.statespace._sample import check_series_order

_FORMAT = 1  # of the pickled state


class OnlineFilter(Stream):
    """Filter one period at a time, with the same results as `StateSpace.filter`.

    It begins in period 0 at the model's `initial`, before that period's observation. So call
    `update(y)` and then `predict()` for each period. It can be pickled or copied at any point.

    Examples
    --------
    >>> online = OnlineFilter(StateSpace(transition=1, design=1, state_cov=1, obs_cov=1))
    >>> for value in [1.0, None, 5.0]:
    ...     online.update(value)
    ...     online.predict()
    >>> online.mean
    array([4.])
    """

    __slots__ = ("_model", "_replaying")

    def __init__(self, model: StateSpace) -> None:
        if not isinstance(model, StateSpace):
            raise InputError(f"OnlineFilter needs a StateSpace, not {model!r:.60}.")
        self._model, self._replaying = model, False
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
        state: dict[str, Any] = {"format": _FORMAT, "updated": self._updated}
        if self._history is None:
            names = ("period", "mean", "cov", "nobs", "loglike")
            state |= {name: getattr(self, name) for name in names}
        else:
            state["data"] = self._data()
        return type(self), (self._model,), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] != _FORMAT:
            raise InputError(
                f"This OnlineFilter was saved in format {state['format']}, by a later fastkf. "
                "Upgrade fastkf to load it."
            )
        if "data" in state:
            self._replay(state["data"], state["updated"])
        else:
            mean, cov = (np.array(state[name], dtype=float) for name in ("mean", "cov"))
            self._resume(
                state["period"], state["updated"], mean, cov, state["nobs"], state["loglike"]
            )

    def _restart(self) -> None:
        self._begin(self._model._system, self._model._matrices.periods or 0)

    def _data(self) -> Array:
        assert self._history is not None
        return np.frombuffer(bytes(self._history)).reshape(-1, self._model.n_series)

    def _replay(self, data: Array, updated: bool) -> None:
        self._restart()
        self._replaying = True
        try:
            for remaining, row in zip(range(len(data) - 1, -1, -1), data, strict=True):
                self.update(row)
                if remaining or not updated:
                    self.predict()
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
        if self._history is not None:
            self._replay(self._data(), self._updated)
        raise NumericalError(describe_failure(status, period, f"series {series}", mismatch))
