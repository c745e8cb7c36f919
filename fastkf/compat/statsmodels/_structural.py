"""A start for UnobservedComponents, from the O(r) fit of the nearest structural model.

Its likelihood often has a maximum for each component that can take over from another, and for each
peak that a cycle can fit. That fit tries them all in less time than one search of the engine takes.
"""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

from fastkf._arrays import Array
from fastkf._kernels.arma import Fact, Status
from fastkf._kernels.fit import Constraints
from fastkf.compat.statsmodels._reading import read_data
from fastkf.estimation import new_optimiser
from fastkf.models.time_series import StructuralForm

_NAMES = {
    "noise": "sigma2.irregular",
    "level": "sigma2.level",
    "slope": "sigma2.trend",
    "season": "sigma2.seasonal",
    "cycle": "sigma2.cycle",
    "damping": "damping.cycle",
    "frequency": "frequency.cycle",
}
_ITERATIONS = 100


def rival_start(model: Any, start: Array) -> tuple[Array, bool] | None:
    """The parameters, and whether that model is this one but for its diffuse start."""
    if not isinstance(model, UnobservedComponents) or model._has_fixed_params:
        return None
    if type(model).update is not UnobservedComponents.update:
        return None
    trend = "level" if not model.trend else "linear" if model.stochastic_level else "smooth"
    cycle = tuple(map(float, model.cycle_frequency_bound)) if model.cycle else None
    form = StructuralForm(trend, max(float(model.seasonal_periods), 1), None, cycle)  # type: ignore[arg-type]
    y = np.ascontiguousarray(read_data(model.ssm)[:, 0])
    exog = np.ascontiguousarray(model.exog, float) if model.regression else np.zeros((0, 0))
    fitter = form.fitter(exog.shape[1])
    optimiser = new_optimiser(fitter, Constraints(form.blocks()))
    series = y, np.array([0, len(y)], np.intp), exog, np.zeros(1, np.intp)
    values, *_, facts = fitter.fit(optimiser, *series, form.starts(None), _ITERATIONS, True)
    if facts[0, Fact.STATUS] != Status.FINE or not np.isfinite(values).all():
        return None
    found = {_NAMES[name]: value for name, value in zip(form.entries, values[0], strict=False)}
    slopes = exog.shape[1] * model.mle_regression
    names = list(model.param_names)[: len(start) - slopes]
    params = [found.get(name, value) for name, value in zip(names, start, strict=False)]
    same = set(names) == set(found) and model.level and not (model.cycle or model.freq_seasonal)
    return np.append(params, values[0, len(found) :][:slopes]), bool(same)
