"""Results that hold only the model and its options, as statsmodels' constructor leaves them.

That constructor solves for the start again, and takes longer than a short filter.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother, SmootherResults

from fastkf.compat.statsmodels._likelihood import Task

_SETTINGS = (
    "filter_method",
    "inversion_method",
    "stability_method",
    "filter_timing",
    "smoother_output",
    "smooth_method",
)
_SHARED = "nobs", "k_endog", "k_states", "k_posdef", "time_invariant", "endog", "initialization"


@lru_cache(maxsize=64)
def _template(memory: int, *settings: int) -> dict[str, Any]:
    """The attributes of the least model with these settings."""
    ssm = KalmanSmoother(np.zeros((1, 1)), 1)
    for name, value in zip(("conserve_memory", *_SETTINGS), (memory, *settings), strict=True):
        setattr(ssm, name, value)
    ssm._initialize_representation()
    return dict(vars(SmootherResults(ssm)))


def new_results(ssm: Any, task: Task, memory: int) -> Any:
    results, model = object.__new__(SmootherResults), task.model
    state = vars(results)
    state |= _template(memory, *[getattr(ssm, name) for name in _SETTINGS])
    state |= {name: getattr(ssm, name) for name in _SHARED}
    matrices = {name: getattr(ssm, "_" + name).copy() for name in ssm.shapes if name != "obs"}
    missing = np.ascontiguousarray(np.isnan(task.y), np.int32)
    diffuse = np.zeros(model.cov.shape)
    if model.diffuse_states:
        diffuse[model.diffuse_states, model.diffuse_states] = 1
    state.update(
        matrices,
        model=ssm,
        shapes={"obs": ssm.endog.shape} | {name: own.shape for name, own in matrices.items()},
        missing=missing.T,
        nmissing=np.add.reduce(missing, 1, np.int32),
        initial_state=model.mean.copy(),
        initial_state_cov=model.cov.copy(),
        initial_diffuse_state_cov=diffuse,
    )
    return results
