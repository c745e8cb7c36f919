"""`results.states`, whose labelled covariances are made when they are first read.

statsmodels makes them for every result, in more time than it takes to filter a short sample.
"""

from functools import wraps
from types import SimpleNamespace
from typing import Any

import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.tsa.statespace.kalman_filter import MEMORY_NO_SMOOTHING
from statsmodels.tsa.statespace.mlemodel import MLEModel

_ARRAYS = "predicted_state_cov", "filtered_state_cov", "smoothed_state_cov"


class FastWrap(MLEModel):  # type: ignore[misc]
    @wraps(MLEModel._wrap_results)
    def _wrap_results(
        self,
        params: Any,
        result: Any,
        return_raw: bool,
        cov_type: Any = None,
        cov_kwds: Any = None,
        results_class: Any = None,
        wrapper_class: Any = None,
    ) -> Any:
        call = params, result, return_raw, cov_type, cov_kwds, results_class, wrapper_class
        if return_raw or not _can_defer(self, result, results_class, wrapper_class):
            return super()._wrap_results(*call)
        covariances = {name: getattr(result, name, None) for name in _ARRAYS}
        covariances = {name: cov for name, cov in covariances.items() if cov is not None}
        _assign(result, dict.fromkeys(covariances))  # what is absent gets no labels
        try:
            wrapped = super()._wrap_results(*call)
        finally:
            _assign(result, covariances)
        results = wrapped._results
        _assign(results, covariances)
        results._states = States(results._states, covariances)
        return wrapped


def _assign(results: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(results, name, value)


def _can_defer(model: Any, result: Any, *classes: Any) -> bool:
    """A results class of the user's might read the covariances as it is made."""
    if not isinstance(model.data, PandasData) or result.conserve_memory & ~MEMORY_NO_SMOOTHING:
        return False
    pairs = zip(classes, model._res_classes["fit"], strict=True)
    return all((given or usual).__module__.startswith("statsmodels.") for given, usual in pairs)


class States(SimpleNamespace):
    """Copies and pickles as the plain namespace that it stands for."""

    __slots__ = ("_waiting",)

    def __init__(self, states: SimpleNamespace, covariances: dict[str, Any]) -> None:
        waiting = {name.replace("_state", ""): cov for name, cov in covariances.items()}
        super().__init__(**{k: v for k, v in vars(states).items() if k not in waiting})
        self._waiting = {
            name: (cov, means.index, means.columns)
            for name, cov in waiting.items()
            for means in [getattr(states, name.removesuffix("_cov"))]
        }

    def __getattr__(self, name: str) -> Any:
        if name == "_waiting" or name not in self._waiting:
            raise AttributeError(name)
        cov, periods, states = self._waiting[name]
        index = pd.MultiIndex.from_product([periods, states]).swaplevel()
        frame = pd.DataFrame(cov.transpose(2, 0, 1).reshape(len(index), -1), index, states)
        return vars(self).setdefault(name, frame)

    def _complete(self) -> SimpleNamespace:
        return SimpleNamespace(
            **{name: getattr(self, name) for name in (*vars(self), *self._waiting)}
        )

    def __dir__(self) -> list[str]:
        return dir(self._complete())

    def __repr__(self) -> str:
        return repr(self._complete())

    def __reduce__(self) -> Any:
        return self._complete().__reduce__()
