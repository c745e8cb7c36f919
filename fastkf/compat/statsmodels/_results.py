"""The attributes of statsmodels' FilterResults and SmootherResults that MLEResults reads.

Arrays here have time first. Transposed, they have statsmodels' own layout, in Fortran order with
time last.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as flags
from statsmodels.tsa.statespace import kalman_smoother as outputs

from fastkf._arrays import Array
from fastkf.compat import times, turned
from fastkf.compat.statsmodels._stretch import Stretch, diagonals, sandwich
from fastkf.compat.statsmodels._workings import joint_update

# Z V Z' has the round-off of V, which is too much for an error with this share of its variance.
_FAINT = 1e-6

COVARIANCES = outputs.SMOOTHER_STATE_COV | outputs.SMOOTHER_DISTURBANCE_COV
# The flag that drops each array, and how many rows statsmodels then keeps.
CONSERVED = {
    "filtered_state": (flags.MEMORY_NO_FILTERED_MEAN, 2),
    "filtered_state_cov": (flags.MEMORY_NO_FILTERED_COV, 2),
    "predicted_state": (flags.MEMORY_NO_PREDICTED_MEAN, 3),
    "predicted_state_cov": (flags.MEMORY_NO_PREDICTED_COV, 3),
    "predicted_diffuse_state_cov": (flags.MEMORY_NO_PREDICTED_COV, 3),
    "M": (flags.MEMORY_NO_PREDICTED_COV, 2),
    "M_diffuse": (flags.MEMORY_NO_PREDICTED_COV, 2),
    **{
        prefix + name: (flag, 2)
        for prefix in ("", "missing_")
        for name, flag in (
            ("forecasts", flags.MEMORY_NO_FORECAST_MEAN),
            ("forecasts_error", flags.MEMORY_NO_FORECAST_MEAN),
            ("forecasts_error_cov", flags.MEMORY_NO_FORECAST_COV),
        )
    },
    "forecasts_error_diffuse_cov": (flags.MEMORY_NO_FORECAST_COV, 2),
    "_standardized_forecasts_error": (flags.MEMORY_NO_STD_FORECAST, 0),
    "_kalman_gain": (flags.MEMORY_NO_GAIN, 0),
    **{f"tmp{k}": (flags.MEMORY_NO_SMOOTHING, 1) for k in range(1, 5)},
}


def join(parts: Iterable[tuple[Stretch, dict[str, Array]]], n: int, memory: int) -> dict[str, Any]:
    """Whole arrays from those of each stretch; or their last rows, where `memory` drops them.

    A stretch may leave out an array that is zero there, or that is dropped unless it is the last.
    """
    whole: dict[str, Any] = {}
    for stretch, stacks in parts:
        rows = len(stretch.y)
        for name, stack in stacks.items():
            flag, kept = CONSERVED.get(name, (0, 0))
            if memory & flag:
                if stretch.last:
                    whole[name] = stack[[-2, -1, -1] if kept == 3 else [-1] * kept]
            elif rows == n:
                whole[name] = stack
            else:
                if name not in whole:
                    whole[name] = np.zeros((n + len(stack) - rows, *stack.shape[1:]), stack.dtype)
                whole[name][stretch.first : stretch.first + len(stack)] = stack
    return {name: stack.T if len(stack) else None for name, stack in whole.items()}


def filter_stacks(stretch: Stretch, memory: int) -> dict[str, Array]:
    arrays, (n, p) = stretch.arrays, stretch.y.shape
    forecasts, errors = stretch.forecasts()
    stacks = {
        "filtered_state": arrays["filtered_mean"],
        "predicted_state": arrays["predicted_mean"],
        "forecasts": forecasts,
        "forecasts_error": errors,
        "llf_obs": arrays["loglike_obs"],
        "univariate_filter": stretch.univariate.astype(np.int32),
    }
    if stretch.last or not memory & flags.MEMORY_NO_STD_FORECAST:
        stacks["_standardized_forecasts_error"] = stretch.innovations * np.sqrt(stretch.precisions)
    if "predicted_cov" in arrays:
        stacks["filtered_state_cov"] = arrays["filtered_cov"][:n]
        stacks["predicted_state_cov"] = arrays["predicted_cov"]
        stacks["forecasts_error_cov"] = stretch.forecast_cov
        if stretch.diffuse or (stretch.last and stretch.model.diffuse_states):
            stacks["predicted_diffuse_state_cov"] = stretch.diffuse_cov
            stacks["forecasts_error_diffuse_cov"] = spreads = np.zeros((n, p, p))
            diagonals(spreads)[: stretch.diffuse] = stretch.diffuse_variances[: stretch.diffuse]
    if p > 1 and stretch.sequential.any():  # forecasts there know of the series before them
        rows = stretch.sequential & stretch.seen.all(axis=1)
        errors[rows] = stretch.innovations[rows]
        forecasts[rows] = stretch.y[rows] - errors[rows]
        if (cov := stacks.get("forecasts_error_cov")) is not None:
            cov[rows] = 0
            diagonals(cov)[rows] = stretch.variances[rows]
    return stacks


def state_attributes(arrays: dict[str, Array], wanted: int) -> dict[str, Any]:
    found, n = {}, len(arrays["scores"])
    if wanted & outputs.SMOOTHER_STATE:
        found["smoothed_state"] = arrays["smoothed_mean"].T
    if wanted & outputs.SMOOTHER_STATE_COV:
        found["smoothed_state_cov"] = arrays["smoothed_cov"][:n].T
    if wanted & outputs.SMOOTHER_STATE_AUTOCOV:
        found["smoothed_state_autocov"] = arrays["lag_cov"].transpose(1, 2, 0)
    if wanted & (outputs.SMOOTHER_STATE | outputs.SMOOTHER_DISTURBANCE):
        found["scaled_smoothed_estimator"] = arrays["scores"].T
        found["scaled_smoothed_estimator_presample"] = arrays["first_score"]
    if wanted & COVARIANCES and "information" in arrays:
        found["scaled_smoothed_estimator_cov"] = arrays["information"].T
        found["scaled_smoothed_estimator_cov_presample"] = arrays["first_information"]
    return found


def disturbance_attributes(
    stretch: Stretch, selection: Array, state_cov: Array, wanted: int
) -> dict[str, Any]:
    """statsmodels gives a missing entry's error its prior mean and covariance."""
    arrays, stacks = stretch.arrays, {}
    loadings = state_cov @ turned(selection)
    if wanted & outputs.SMOOTHER_DISTURBANCE:
        weighted = arrays["smoothing_errors"]  # u = F⁻¹ v − K'r
        errors = times(stretch.model.obs_cov, weighted) * stretch.seen
        stacks["smoothing_error"] = np.where(stretch.sequential[:, None], 0.0, weighted)
        stacks["smoothed_measurement_disturbance"] = errors
        stacks["smoothed_state_disturbance"] = times(loadings, arrays["scores"])
    if wanted & outputs.SMOOTHER_DISTURBANCE_COV:
        stacks["smoothed_measurement_disturbance_cov"] = _error_covs(stretch)
        cov = sandwich(loadings, arrays["information"])
        stacks["smoothed_state_disturbance_cov"] = np.subtract(state_cov, cov, out=cov)
        np.maximum(diagonals(cov), 0, out=diagonals(cov))
    return {name: stack.T for name, stack in stacks.items()}


def _error_covs(stretch: Stretch) -> Array:
    """Z V Z' for the observed series; in sequential periods, as in statsmodels, its diagonal."""
    model, arrays, (n, p) = stretch.model, stretch.arrays, stretch.y.shape
    prior, variances = model.obs_cov, diagonals(model.obs_cov)
    if not variances.any():
        return np.zeros((n, p, p))
    cov, states = arrays["smoothed_signal_cov"], arrays["smoothed_cov"][:n]
    stretch.complete_signal(cov, states)
    faint = variances < _FAINT * times(model.design**2, diagonals(states))
    faint &= variances > 0
    if faint.any() and (rows := faint.any(axis=1) & ~stretch.sequential).any():
        joint = joint_update(stretch)
        spread = joint.precision + sandwich(joint.gain, arrays["information"])  # of u
        np.copyto(cov, prior - sandwich(prior, spread), where=rows[:, None, None])
    own = diagonals(cov)
    if model.diffuse_states and not stretch.correlated:
        # V can be huge where the start is ill determined, but then h − h² Var u does not cancel.
        explained = variances * arrays["smoothing_error_variances"]
        np.copyto(own, variances * (1 - explained), where=(explained != 0) & (explained < 0.9))
    np.minimum(np.maximum(own, 0), variances, out=own)
    unseen = ~stretch.seen | (variances == 0)
    if unseen.any():
        np.copyto(cov, prior, where=unseen[:, :, None] | unseen[:, None, :])
    if p > 1 and not stretch.correlated:
        cov[stretch.sequential] *= np.eye(p)
    return cov
