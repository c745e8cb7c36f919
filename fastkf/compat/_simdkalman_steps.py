"""simdkalman's single steps, on stacks of series, and its passes in terms of them.

The passes serve a subclass that has its own steps, and a model that the engine does not take.
They return arrays under the engine's names.
"""

from typing import Any

import numpy as np

from fastkf._arrays import Array
from fastkf.compat._moments import turned


def column(vectors: Array) -> Array:
    return vectors[:, None] if vectors.ndim == 1 else vectors


def _after(stack: Array, matrix: Array) -> Any:
    """stack matrix', as one product if the series share the matrix."""
    if matrix.ndim == 2 < stack.ndim:
        return stack.reshape(-1, stack.shape[-1]).dot(matrix.T).reshape(*stack.shape[:-1], -1)
    return stack @ turned(matrix)


def moved(matrix: Array, mean: Array, cov: Array, noise: Array) -> tuple[Array, Array]:
    mean, cov = matrix @ column(mean), matrix @ _after(cov, matrix) + noise
    return _with_series_axis(mean, cov) if mean.ndim != cov.ndim else (mean, cov)


def _with_series_axis(*parts: Array) -> Any:
    return tuple(part if part.ndim == 3 else part[None] for part in parts)


def _inverse(stack: Array) -> Any:
    return 1 / stack if stack.shape[-1] == 1 and stack.all() else np.linalg.inv(stack)


def updated(
    design: Array, errors: Array, mean: Array, cov: Array, y: Array, partial: bool, density: bool
) -> tuple[Array, ...]:
    """The mean, covariance and gain; and the log-likelihood without its 2π term."""
    mean, y = column(mean), column(y)
    lone = max(design.ndim, errors.ndim, mean.ndim, cov.ndim, y.ndim) < 3
    if partial and (gaps := np.isnan(y)).any():  # a gap becomes a sure zero that loads on nothing
        design, y = design * ~gaps, np.where(gaps, 0, y)
        errors = np.where(gaps | turned(gaps), np.eye(y.shape[-2]), errors)
    innovation, across = y - design @ mean, _after(cov, design)
    spread = design @ across + errors
    inverse = _inverse(spread)
    gain = across @ inverse
    after, less = mean + gain @ innovation, cov - gain @ (design @ cov)
    parts = [after, less, gain]
    if density:
        size = spread[..., 0, 0] if spread.shape[-1] == 1 else np.linalg.det(spread)
        squares = turned(innovation) @ inverse @ innovation
        parts.append(-0.5 * (squares + np.log(size)[..., None, None]))
    if np.isnan(after).any():
        skipped = np.isnan(after).any(axis=-2, keepdims=True)
        unchanged: list[Any] = [mean, cov, 0.0, 0.0]
        parts = [np.where(skipped, *pair) for pair in zip(unchanged, parts, strict=False)]
    if not lone:
        parts = list(_with_series_axis(*parts))
    if density:
        parts[3] = parts[3][..., 0, 0][()]
    return tuple(parts)


def smoothed(
    transition: Array, noise: Array, mean: Array, cov: Array, later: Array, later_cov: Array
) -> tuple[Array, Array, Array]:
    mean, across = column(mean), _after(cov, transition)
    ahead = transition @ across + noise
    gain = across @ _inverse(ahead)
    mean = mean + gain @ (column(later) - transition @ mean)
    parts = mean, cov + gain @ (later_cov - ahead) @ turned(gain), gain
    return _with_series_axis(*parts) if max(mean.ndim, parts[1].ndim) == 3 else parts


def walk(kf: Any, y: Array, mean: Array, cov: Array, n_test: int, wanted: Any) -> dict[str, Array]:
    """Calls the steps of `kf` in simdkalman's order. `wanted` has the switches of `compute`."""
    (count, n, p), m = y.shape, cov.shape[-1]
    mean, cov = (np.repeat(part, count // len(part), axis=0) for part in (mean, cov))
    arrays: dict[str, Array] = {}

    def keep(name: str, t: int, value: Any, *shape: int) -> None:
        if name not in arrays:
            arrays[name] = np.zeros((count, n_test if name.startswith("predicted") else n, *shape))
        arrays[name][:, t] = value

    def note(stage: str, t: int, mean: Array, cov: Array) -> None:
        keep(f"{stage}_mean", t, mean[..., 0], m)
        keep(f"{stage}_cov", t, cov, m, m)
        if wanted.observations:
            signal, spread = kf.predict_observation(mean, cov)
            keep(f"{stage}_obs", t, signal[..., 0], p)
            keep(f"{stage}_obs_cov", t, spread, p, p)

    for t in range(n):
        mean, cov, gain, *density = kf.update(mean, cov, y[:, t, :, None], wanted.log_likelihood)
        if wanted.log_likelihood:
            keep("log_likelihoods", t, density[-1])
        if wanted.filtered or wanted.smoothed:
            note("filtered", t, mean, cov)
        if wanted.gains:
            keep("filtered_gains", t, gain, m, p)
        mean, cov = kf.predict_next(mean, cov)
    if wanted.smoothed:
        for name in [name for name in arrays if name.startswith("filtered") and "gain" not in name]:
            arrays[name.replace("filtered", "smoothed")] = arrays[name].copy()
        means, covs = arrays["filtered_mean"][..., None], arrays["filtered_cov"]
        later, later_cov = means[:, -1], covs[:, -1]
        if wanted.gains:
            arrays["smoothed_gains"], arrays["lags"] = np.zeros((2, *covs.shape))
        for t in range(n - 2, -1, -1):
            after = later_cov
            later, later_cov, gain = kf.smooth_current(means[:, t], covs[:, t], later, later_cov)
            note("smoothed", t, later, later_cov)
            if wanted.gains:
                arrays["smoothed_gains"][:, t], arrays["lags"][:, t] = gain, after @ turned(gain)
    for t in range(n_test):
        note("predicted", t, mean, cov)
        mean, cov = kf.predict_next(mean, cov)
    if wanted.log_likelihood:
        arrays["log_likelihood"] = arrays.get("log_likelihoods", y[..., 0]).sum(axis=1)
    return arrays
