"""simdkalman's passes on the batch kernels, with the same arrays as the steps give."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from fastkf._arrays import Array
from fastkf._kernels import batch as lanes
from fastkf._kernels import kalman, step
from fastkf.batch import Batch, compute, warn_of
from fastkf.compat._moments import turned
from fastkf.statespace import Matrices, Start, compile_system


class _Member:
    """As much of a StateSpace as a batch reads, from matrices that were checked as stacks."""

    def __init__(self, matrices: Matrices, start: Start) -> None:
        self._matrices, self._start = matrices, start
        _, self.n_series, self.n_states = matrices.design.shape

    @cached_property
    def _system(self) -> kalman.System:
        return compile_system(self._matrices, self._start)


def is_quicker(y: Array, stacks: list[Array]) -> bool:
    """Than NumPy's steps. A model too large for the lanes runs series by series."""
    count, n, p = map(int, y.shape)
    in_lanes = stacks[0].shape[-1] <= lanes.MOST_STATES and p <= lanes.MOST_SERIES
    if in_lanes or not stacks[3].diagonal(0, 1, 2).all():  # the steps may fail without noise
        return n > 0
    return 150 * (count + 1) < n * (50 + 4 * count)  # about microseconds


def as_batch(y: Array, stacks: list[Array], mean: Array, cov: Array) -> Batch:
    (count, n, p), m = y.shape, cov.shape[-1]
    size = max(map(len, (*stacks, mean, cov)))
    rows = [list(stack[:, None]) * (size // len(stack)) for stack in stacks]
    rows += [list(stack) * (size // len(stack)) for stack in (mean[..., 0], cov)]
    identity, intercepts = np.eye(m)[None], (np.zeros((1, m)), np.zeros((1, p)))
    members: Any = [
        _Member(Matrices(f, h, identity, q, r, *intercepts, q, (), None), Start(a, c, [], []))
        for f, q, h, r, a, c in zip(*rows, strict=True)
    ]
    return Batch(tuple(members), y, np.full(count, n, np.intp))


def computed(batch: Batch, names: list[str], depth: int, steps: int = 0) -> dict[str, Array]:
    outcome = compute(batch, names, 1, steps)
    warn_of(outcome, depth)
    return outcome.arrays


def run(
    y: Array, stacks: list[Array], mean: Array, cov: Array, n_test: int, wanted: Any
) -> dict[str, Array]:
    """`wanted` has the switches of `compute`."""
    batch, (transition, noise, design, errors) = as_batch(y, stacks, mean, cov), stacks
    smoothed, gains = wanted.smoothed, wanted.gains
    stages = ["filtered"] * (wanted.filtered or (smoothed and gains)) + ["smoothed"] * smoothed
    names = [f"{stage}_{part}" for stage in stages for part in ("mean", "cov")]
    names += ["smoothed_obs", "smoothed_obs_cov"] * (smoothed and wanted.observations)
    names += ["loglike_obs"] * (wanted.log_likelihood and wanted.likelihoods)
    names += ["predicted_cov", "innovation_cov"] * gains
    arrays = computed(batch, names, 5) if names or wanted.log_likelihood else {}
    if wanted.log_likelihood:
        constant = 0.5 * math.log(2 * math.pi)
        arrays["log_likelihood"] = arrays["loglike"] + constant * arrays["nobs"]
        if wanted.likelihoods:
            arrays["log_likelihoods"] = arrays["loglike_obs"] + constant * (y == y).sum(axis=2)
    if gains:
        arrays["filtered_gains"] = _filter_gains(design, y, arrays)
        if smoothed:
            arrays["smoothed_gains"], arrays["lags"] = _lags(transition, noise, arrays)
    if "smoothed_obs_cov" in arrays:
        arrays["smoothed_obs_cov"] += errors[:, None]
    if n_test > 0:
        names = ["predicted_obs", "std", "innovation_cov", "predicted_mean", "predicted_cov"]
        arrays |= computed(batch, names, 5, n_test)
    return arrays


def add_observations(arrays: dict[str, Array], stage: str, stacks: list[Array], cov: bool) -> None:
    """From the states, unless the pass gave them."""
    design, errors = stacks[2:]
    if f"{stage}_obs" not in arrays:
        arrays[f"{stage}_obs"] = arrays[f"{stage}_mean"] @ turned(design)
    if cov and f"{stage}_obs_cov" not in arrays:
        arrays[f"{stage}_obs_cov"] = _sandwich(design, arrays[f"{stage}_cov"], errors)


def _sandwich(design: Array, cov: Array, errors: Array) -> Array:
    """H P H' + R, for covariances (series, n, m, m) and a matrix or one per series."""
    count, n, m, _ = cov.shape
    p, loadings = design.shape[1], turned(design) if len(design) > 1 else design[0].T
    half = (cov.reshape(len(design), -1, m) @ loadings).reshape(count, n, m, p)
    whole = turned(half).reshape(len(design), -1, m) @ loadings
    return whole.reshape(count, n, p, p) + errors[:, None]


def _filter_gains(design: Array, y: Array, arrays: dict[str, Array]) -> Array:
    """P H' S⁻¹, with zeros for missing entries."""
    cov, p = arrays["innovation_cov"], y.shape[2]
    failed = np.isnan(cov[..., 0])
    roots = kalman.inverse_roots(cov.reshape(-1, p, p), np.where(failed, np.nan, y).reshape(-1, p))
    if roots is None:
        raise np.linalg.LinAlgError("Singular matrix: an observation has no variance, so no gain.")
    precision = (turned(roots) @ roots).reshape(cov.shape)
    return arrays["predicted_cov"] @ turned(design)[:, None] @ precision


def _lags(transition: Array, noise: Array, arrays: dict[str, Array]) -> tuple[Array, Array]:
    """The smoother's gains and Cov(a[t+1], a[t]); zero in the last period."""
    means, covs = arrays["filtered_mean"].copy(), arrays["filtered_cov"].copy()
    gains, lags = np.empty_like(covs), np.zeros_like(covs)
    for i in range(len(covs)):
        own = [stack[i % len(stack)][None] for stack in (transition, noise)]
        gains[i] = step.smooth_back(means[i], covs[i], own[0], own[1], None, lags[i])[0]
    return gains, lags
