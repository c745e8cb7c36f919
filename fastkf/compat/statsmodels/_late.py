"""Parts of the results that are made when they are first read.

statsmodels makes them all at once, which in a loop of `extend` takes longer than the filter.
"""

from functools import cached_property, wraps
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.tsa.statespace.mlemodel import MLEResults

DISTURBANCES = (
    "smoothing_error",
    "smoothed_measurement_disturbance",
    "smoothed_state_disturbance",
    "smoothed_measurement_disturbance_cov",
    "smoothed_state_disturbance_cov",
)


class _WithoutDisturbances:
    """The filter's results, as `__init__` sees them while it copies their arrays."""

    def __init__(self, results: Any) -> None:
        self.results = results

    def __getattr__(self, name: str) -> Any:
        return None if name in DISTURBANCES else getattr(self.results, name)


def _from_filter(name: str) -> Any:
    return cached_property(lambda results: getattr(results.filter_results, name, None))


class LateResults(MLEResults):  # type: ignore[misc]
    _states: Any
    data: Any
    filter_results: Any

    smoothing_error = _from_filter(DISTURBANCES[0])
    smoothed_measurement_disturbance = _from_filter(DISTURBANCES[1])
    smoothed_state_disturbance = _from_filter(DISTURBANCES[2])
    smoothed_measurement_disturbance_cov = _from_filter(DISTURBANCES[3])
    smoothed_state_disturbance_cov = _from_filter(DISTURBANCES[4])

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._states = None  # a class that calls MLEResults.__init__ by name gets nothing late
        super().__init__(*arguments, **options)
        if isinstance(self.filter_results, _WithoutDisturbances):
            self.data, self.filter_results = self.model.data, self.filter_results.results
            for name in DISTURBANCES:
                delattr(self, name)

    def _get_robustcov_results(self, cov_type: str = "opg", **options: Any) -> Any:
        """The last call that `__init__` makes on these results, before it labels the states."""
        building = _is_building(self) and _is_stock(self, "_get_robustcov_results")
        if building and cov_type == "opg" and _is_uninformative(self):
            self._cache["cov_params_opg"] = np.empty(0)  # so that only its description is made
            super()._get_robustcov_results(cov_type, **options)
            del self._cache["cov_params_opg"], self.cov_params_default
        else:
            super()._get_robustcov_results(cov_type, **options)
        if building:
            self.data = None  # so the states stay arrays
            self.filter_results = _WithoutDisturbances(self.filter_results)
        return self

    @cached_property
    def cov_params_default(self) -> Any:
        if vars(self).get("_states") is None:
            raise AttributeError("cov_params_default")
        try:
            return self.cov_params_opg
        except np.linalg.LinAlgError:
            self._rank = 0
            return np.full((len(self.params),) * 2, np.nan)

    @property
    def states(self) -> Any:
        _label_states(self)
        return super().states

    @wraps(MLEResults.remove_data)
    def remove_data(self) -> None:
        _complete(self)
        super().remove_data()

    def __getstate__(self) -> Any:
        _complete(self)
        return super().__getstate__()


def _is_building(results: Any) -> bool:
    return vars(results).get("_states", False) is None


def _is_stock(results: Any, name: str) -> bool:
    return getattr(results.__class__, name) is getattr(MLEResults, name)


def _is_uninformative(results: Any) -> bool:
    """VARMAX's `extend` estimates a covariance from the new periods alone, however few.

    A model of the user's must be called when statsmodels calls it.
    """
    stock = results.model.__class__.__module__.startswith("statsmodels.")
    return stock and results.nobs < len(results.params) and not results.fixed_params


def _complete(results: Any) -> None:
    _label_states(results)
    for name in "cov_params_default", *DISTURBANCES:
        getattr(results, name, None)


def _label_states(results: Any) -> None:
    if not isinstance(results.data, PandasData):
        return
    model, states = results.model, vars(results._states)
    for name, array in states.items():
        if isinstance(array, np.ndarray):
            predicted = name.startswith("predicted")
            index = model._get_index_with_final_state() if predicted else model._index
            if array.ndim == 3:
                index = pd.MultiIndex.from_product([index, model.state_names]).swaplevel()
            states[name] = pd.DataFrame(array.reshape(len(index), -1), index, model.state_names)
