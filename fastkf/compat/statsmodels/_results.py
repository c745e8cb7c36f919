"""The attributes of statsmodels' FilterResults and SmootherResults, from one run of the kernels.

Arrays here have time first. Those that are transposed at the end become statsmodels' own layout,
in Fortran order with time last.
"""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import Array, writable
from fastkf._kernels import kalman
from fastkf._memory import require_memory
from fastkf.compat import times, turned
from fastkf.compat.statsmodels._reading import Model
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.statespace import Matrices, shock_cov, shock_mean


def _after(stack: Array, matrices: Array) -> Array:
    """stack @ matrices, as one large product if the matrices are constant."""
    if len(matrices) > 1:
        return stack @ matrices
    rows: Array = stack.reshape(-1, stack.shape[2]) @ matrices[0]
    return rows.reshape(*stack.shape[:2], -1)


class Innovations(NamedTuple):
    """The filter's quantities for all series at once. The last five are zero where y is missing."""

    seen: Any
    forecasts: Array
    errors: Array
    cov: Array  # F
    standardised: Array
    weighted: Array  # F⁻¹ v
    precision: Array  # F⁻¹
    covariances: Array  # Z P
    gain: Array  # K' = F⁻¹ Z P T'


def find_innovations(model: Model, y: Array, arrays: dict[str, Array]) -> Innovations:
    (n, p), m = y.shape, len(model.mean)
    require_memory(n * (9.0 * p * (p + m) + 2 * m * m), "These results", "Use low_memory=True.")
    seen = y == y
    forecasts = model.obs_intercept + times(model.design, arrays["predicted_mean"])
    covariances = np.ascontiguousarray(
        turned(_after(arrays["predicted_cov"], turned(model.design)))
    )
    cov = _after(covariances, turned(model.design)) + model.obs_cov
    roots = kalman.inverse_roots(cov, np.ascontiguousarray(y))
    if roots is None:
        raise Unsupported("the forecast errors have a singular covariance")
    errors = y - forecasts
    standardised = times(roots, np.where(seen, errors, 0.0))
    precision = np.ascontiguousarray(turned(roots)) @ roots
    covariances *= seen[:, :, None]
    gain = _after(precision @ covariances, turned(model.transition))
    weighted = times(turned(roots), standardised)
    return Innovations(
        seen, forecasts, errors, cov, standardised, weighted, precision, covariances, gain
    )


def filter_attributes(
    model: Model, arrays: dict[str, Array], news: Innovations, last_intercept: Array, kept: slice
) -> dict[str, Any]:
    """`kept` are the periods for which statsmodels keeps what only its smoother needs."""
    (n, p), m = news.seen.shape, len(model.mean)
    last = model.transition[-1]
    mean = last_intercept + last @ arrays["filtered_mean"][-1]
    cov = last @ arrays["filtered_cov"][-1] @ last.T + model.noise[-1]
    weights = _after(news.precision, model.design), _after(news.precision, model.obs_cov)
    stacks = {
        "filtered_state": writable(arrays["filtered_mean"]),
        "filtered_state_cov": writable(arrays["filtered_cov"]),
        "predicted_state": np.concatenate([arrays["predicted_mean"], [mean]]),
        "predicted_state_cov": np.concatenate([arrays["predicted_cov"], [0.5 * (cov + cov.T)]]),
        "forecasts": news.forecasts,
        "forecasts_error": news.errors,
        "forecasts_error_cov": news.cov,
        "llf_obs": writable(arrays["loglike_obs"]),
        "univariate_filter": np.zeros(n, np.int32),
        "_standardized_forecasts_error": news.standardised,
        "_kalman_gain": news.gain,
        "tmp1": news.covariances[kept],
        "tmp2": news.weighted[kept],
        "tmp3": turned(weights[0][kept]),
        "tmp4": turned((weights[1] * news.seen[:, None, :])[kept]),
    }
    if news.seen.all():
        stacks |= {"M": np.zeros((n, p, m)), "M_diffuse": np.zeros((n, p, m))}
    else:
        stacks |= _observed_first(news)
    absent = [f"missing_forecasts{part}" for part in ("", "_error", "_error_cov")]
    absent += ["initial_diffuse_state_cov"]
    return dict.fromkeys(absent) | {name: stack.T for name, stack in stacks.items()}


def _observed_first(news: Innovations) -> dict[str, Array]:
    """The forecasts of the observed series, moved to the front and followed by zeros."""
    order = np.argsort(~news.seen, axis=1, kind="stable")
    rows = np.arange(len(order))[:, None]
    seen = news.seen[rows, order]
    cov = news.cov[rows[:, :, None], order[:, :, None], order[:, None, :]]
    return {
        "missing_forecasts": np.where(seen, news.forecasts[rows, order], 0.0),
        "missing_forecasts_error": np.where(seen, news.errors[rows, order], 0.0),
        "missing_forecasts_error_cov": np.where(seen[:, :, None] & seen[:, None, :], cov, 0.0),
    }


def state_attributes(arrays: dict[str, Array]) -> dict[str, Any]:
    return {
        "smoothed_state": writable(arrays["smoothed_mean"]).T,
        "smoothed_state_cov": writable(arrays["smoothed_cov"]).T,
        "smoothed_state_autocov": turned(writable(arrays["lag_cov"])).T,
        "scaled_smoothed_estimator": writable(arrays["scores"]).T,
        "scaled_smoothed_estimator_cov": writable(arrays["information"]).T,
    }


def disturbance_attributes(
    model: Model, arrays: dict[str, Array], news: Innovations, selection: Array, state_cov: Array
) -> dict[str, Any]:
    """statsmodels gives a missing entry's error its prior mean and covariance."""
    scores, information, errors = arrays["scores"], arrays["information"], model.obs_cov
    smoothing_error = news.weighted - times(news.gain, scores)  # u = F⁻¹ v − K'r
    spread = news.precision + news.gain @ information @ turned(news.gain)  # its covariance
    explained = _after(np.ascontiguousarray(turned(_after(spread, errors))), errors)
    closed = _after(np.ascontiguousarray(turned(news.gain)), -model.design)
    closed += model.transition  # L = T − K Z
    first = model.design[0]
    shocks = Matrices(*model[:2], selection, state_cov, *model[3:6], model.noise, (), None)
    stacks = {
        "smoothing_error": smoothing_error,
        "smoothed_measurement_disturbance": times(errors, smoothing_error) * news.seen,
        "smoothed_measurement_disturbance_cov": (
            errors - explained * (news.seen[:, :, None] & news.seen[:, None, :])
        ),
        "smoothed_state_disturbance": shock_mean(shocks, scores).copy(),
        "smoothed_state_disturbance_cov": shock_cov(
            shocks, information, arrays["smoothed_cov"], arrays["lag_cov"]
        ).copy(),
        "innovations_transition": turned(closed),
        "scaled_smoothed_estimator_presample": news.weighted[0] @ first + scores[0] @ closed[0],
        "scaled_smoothed_estimator_cov_presample": (
            first.T @ news.precision[0] @ first + closed[0].T @ information[0] @ closed[0]
        ),
    }
    return {name: stack.T for name, stack in stacks.items()}
