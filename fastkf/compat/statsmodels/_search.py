"""The gradient for statsmodels' default search, which would difference the whole likelihood.

Only the map from parameters to matrices is differenced here. The kernels give the rest.
"""

from typing import Any

import numpy as np

from fastkf._arrays import Array
from fastkf.compat.statsmodels._gradient import all_numbers
from fastkf.compat.statsmodels._record import Unsupported

_MAP_STEP = 1e-7
_LIKELIHOOD_STEP = 1e-5  # statsmodels' own


def loglike_and_score(model: Any, point: Array, flags: dict[str, Any]) -> tuple[float, Array]:
    """Both per period, as statsmodels' optimiser takes them."""
    try:
        loglike, score = _chain(model, point)
    except Unsupported:
        loglike = model.loglike(point, flags)
        steps = _LIKELIHOOD_STEP * np.eye(len(point))
        rises = [model.loglike(point + step, flags) - loglike for step in steps]
        score = np.array(rises) / _LIKELIHOOD_STEP
    return loglike / len(model.endog), score / len(model.endog)


def _update(model: Any, point: Array) -> None:
    params = model.handle_params(point, transformed=False, includes_fixed=False)
    model.update(params, transformed=True, includes_fixed=True, complex_step=False)


def _chain(model: Any, point: Array) -> tuple[float, Array]:
    _update(model, point)
    slope, notes, score = model.ssm._slope(), model.ssm._notes, np.empty(len(point))
    for k, value in enumerate(point.tolist()):
        moved = point.copy()
        moved[k] += _MAP_STEP * max(abs(value), 0.1)
        _update(model, moved)
        numbers = all_numbers(model.ssm)
        if numbers.shape != slope.point.shape or numbers.dtype != np.float64:
            raise Unsupported("a matrix changes its shape or type")
        numbers -= slope.point
        if notes.fixed_transition and np.count_nonzero(numbers[: model.ssm._transition.size]):
            notes.fixed_transition = False
            return _chain(model, point)
        score[k] = slope.gradient @ numbers / (moved[k] - value)
    return slope.loglike, score
