"""statsmodels' compiled objects, brought up to date for the few callers that read them."""

from typing import Any, NamedTuple

import numpy as np
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother


class Skipped(NamedTuple):
    """A call that the kernels served in place of those objects."""

    step: str
    inputs: dict[str, Any]  # the attributes of ssm that may since have changed
    terms: Any = None  # the log-likelihood per period, if the caller is known to want just that


def replay(ssm: Any, call: Skipped | None) -> None:
    if call is None:
        return
    present = {name: getattr(ssm, name) for name in call.inputs}
    for name, value in call.inputs.items():
        vars(ssm)[name] = np.asfortranarray(value) if isinstance(value, np.ndarray) else value
    try:
        getattr(SimulationSmoother, call.step)(ssm)
    finally:
        vars(ssm).update(present)


def inputs_of(results: Any) -> dict[str, Any]:
    matrices = {f"_{name}": getattr(results, name) for name in results.shapes if name != "obs"}
    return matrices | {"initialization": results.initialization}


class FilterStandIn:
    """DynamicFactorMQ reads `loglikelihood` after each E-step, which must not cost a second run."""

    def __init__(self, ssm: Any, call: Skipped) -> None:
        self._ssm, self._call, self.loglikelihood = ssm, call, call.terms

    def __getattr__(self, name: str) -> Any:
        if self._ssm._notes.skipped_filter is self._call:
            replay(self._ssm, self._call)
        return getattr(self._ssm._kalman_filters["d"], name)
