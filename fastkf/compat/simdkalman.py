"""simdkalman's KalmanFilter, on fastkf's batch kernels."""

import math
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from fastkf._arrays import Array, as_floats, finite_copy
from fastkf._errors import InputError
from fastkf._kernels import kalman, step
from fastkf.batch import Batch, compute, warn_of
from fastkf.compat._moments import as_covariance, error_moments, shock_moments, turned
from fastkf.compat._shared import read_covariance, without_partial_rows
from fastkf.statespace import Matrices, Start, compile_system

__all__ = ["Gaussian", "KalmanFilter"]


class _ShapeError(InputError, AssertionError):
    """simdkalman checks shapes by assertion."""


class Gaussian:
    """Means and covariances; `cov` is None if they were not asked for."""

    def __init__(self, mean: Array, cov: Array | None) -> None:
        self.mean, self.cov = mean, cov

    def __str__(self) -> str:
        return f"mean:\n{self.mean}" + ("" if self.cov is None else f"\ncov:\n{self.cov}")

    def _at(self, mean_index: Any, cov_index: Any) -> "Gaussian":
        return Gaussian(self.mean[mean_index], None if self.cov is None else self.cov[cov_index])


class _Member:
    """As much of a StateSpace as a batch reads, from matrices that were checked as stacks."""

    def __init__(self, matrices: Matrices, start: Start) -> None:
        self._matrices, self._start = matrices, start
        _, self.n_series, self.n_states = matrices.design.shape

    @cached_property
    def _system(self) -> kalman.System:
        return compile_system(self._matrices, self._start)


def _matrix(value: Any, name: str, size: int = 1) -> Array:
    array = finite_copy(value, name, advice="")
    return array * np.eye(size) if array.ndim == 0 else array


def _stack(value: Array, name: str, shape: tuple[int, int], count: int | None = None) -> Array:
    """(1 or count, *shape)"""
    if value.shape[-2:] != shape or value.ndim > 3:
        raise _ShapeError(f"{name} has shape {value.shape}, but each series' must be {shape}.")
    stack = value.reshape(-1, *shape)
    if count is not None and len(stack) not in (1, count):
        raise InputError(f"{name} has {len(stack)} matrices, but there are {count} series.")
    return stack


def _sandwich(design: Array, cov: Array, errors: Array) -> Array:
    """H P H' + R, for covariances (series, n, m, m) and a matrix or one per series."""
    count, n, m, _ = cov.shape
    p, loadings = design.shape[1], turned(design) if len(design) > 1 else design[0].T
    half = (cov.reshape(len(design), -1, m) @ loadings).reshape(count, n, m, p)
    whole = turned(half).reshape(len(design), -1, m) @ loadings
    return whole.reshape(count, n, p, p) + errors[:, None]


class KalmanFilter:
    """One model, or one for each series, with simdkalman's arguments and results.

    Data are (series, n) or (series, n, p), or (n,) for one series. A row with a NaN is left out
    whole, unless `use_partial_rows` is set to True. Log-likelihoods have no 2π term.

    Examples
    --------
    >>> KalmanFilter(1, 1, 1, 1).smooth([1.0, 2.0], 0, 1).observations.mean
    array([0.8, 1.4])
    """

    class Result(SimpleNamespace):
        """Has the attributes that were asked for."""

    use_partial_rows = False

    def __init__(
        self,
        state_transition: Any,
        process_noise: Any,
        observation_model: Any,
        observation_noise: Any,
    ) -> None:
        self.state_transition = _matrix(state_transition, "state_transition")
        self.observation_model = _matrix(observation_model, "observation_model")
        p, m = np.atleast_2d(self.observation_model).shape[-2], self.state_transition.shape[-1]
        self.process_noise = _matrix(process_noise, "process_noise", m)
        self.observation_noise = _matrix(observation_noise, "observation_noise", p)
        self._stacks(None)

    def predict(
        self,
        data: Any,
        n_test: int,
        initial_value: Any = None,
        initial_covariance: Any = None,
        states: bool = True,
        observations: bool = True,
        covariances: bool = True,
        verbose: bool = False,
    ) -> Any:
        """Forecast `n_test` steps."""
        wanted = {"states": states, "observations": observations, "covariances": covariances}
        start = initial_value, initial_covariance
        return self.compute(data, n_test, *start, smoothed=False, **wanted).predicted

    def smooth(
        self,
        data: Any,
        initial_value: Any = None,
        initial_covariance: Any = None,
        observations: bool = True,
        states: bool = True,
        covariances: bool = True,
        verbose: bool = False,
    ) -> Any:
        """Estimate each state and observation from all of its series."""
        wanted = {"states": states, "observations": observations, "covariances": covariances}
        return self.compute(data, 0, initial_value, initial_covariance, **wanted).smoothed

    def compute(
        self,
        data: Any,
        n_test: int,
        initial_value: Any = None,
        initial_covariance: Any = None,
        smoothed: bool = True,
        filtered: bool = False,
        states: bool = True,
        covariances: bool = True,
        observations: bool = True,
        likelihoods: bool = False,
        gains: bool = False,
        log_likelihood: bool = False,
        verbose: bool = False,
    ) -> Any:
        """Any of `filtered`, `smoothed`, `predicted` and `log_likelihood`, in one call."""
        switches = smoothed, filtered, observations, likelihoods, gains, log_likelihood
        smoothed, filtered, observations, likelihoods, gains, log_likelihood = map(bool, switches)
        y, single = self._read_data(data)
        batch = self._batch(y, initial_value, initial_covariance)
        transition, noise, design, errors = self._stacks(len(y))
        stages = ["filtered"] * (filtered or (smoothed and gains)) + ["smoothed"] * smoothed
        names = [f"{stage}_{part}" for stage in stages for part in ("mean", "cov")]
        names += ["smoothed_obs", "smoothed_obs_cov"] * (smoothed and observations)
        names += ["loglike_obs"] * (log_likelihood and likelihoods)
        names += ["predicted_cov", "innovation_cov"] * gains
        arrays = _computed(batch, names) if names or log_likelihood else {}

        def estimates(stage: str, found: dict[str, Array]) -> dict[str, Gaussian]:
            mean, cov, parts = found[f"{stage}_mean"], found[f"{stage}_cov"], {}
            if states:
                parts["states"] = Gaussian(mean, cov if covariances else None)
            if observations:
                signal, spread = found.get(f"{stage}_obs"), found.get(f"{stage}_obs_cov")
                if spread is not None:
                    spread += errors[:, None]
                elif covariances:
                    spread = _sandwich(design, cov, errors)
                signal = mean @ turned(design) if signal is None else signal
                seen = Gaussian(signal, spread if covariances else None)
                parts["observations"] = seen._at((..., 0), (..., 0, 0)) if y.shape[2] == 1 else seen
            return {name: part._at(0, 0) if single else part for name, part in parts.items()}

        result = self.Result()
        if filtered or smoothed or gains:
            result.filtered = self.Result(**estimates("filtered", arrays) if filtered else {})
        if log_likelihood:
            constant = 0.5 * math.log(2 * math.pi)
            result.log_likelihood = arrays["loglike"] + constant * arrays["nobs"]
            if likelihoods:
                result.log_likelihoods = arrays["loglike_obs"] + constant * (y == y).sum(axis=2)
        if gains:
            result.filtered.gains = _filter_gains(design, y, arrays)
        if smoothed:
            result.smoothed = self.Result(**estimates("smoothed", arrays))
            if gains:
                result.smoothed.gains, result.pairwise_covariances = _lags(
                    transition, noise, arrays
                )
        if n_test > 0:
            names = ["predicted_obs", "std", "innovation_cov", "predicted_mean", "predicted_cov"]
            result.predicted = self.Result(
                **estimates("predicted", _computed(batch, names, n_test))
            )
        return result

    def em(
        self,
        data: Any,
        n_iter: int = 5,
        initial_value: Any = None,
        initial_covariance: Any = None,
        verbose: bool = False,
    ) -> "KalmanFilter":
        """A new filter, with each series' own noise covariances after `n_iter` steps of EM."""
        y, model = self._read_data(data)[0], self
        if not np.array_equal(y, without_partial_rows(y), equal_nan=True):
            raise InputError("em cannot use partly missing rows. fastkf.em can.")
        for _ in range(n_iter):
            start = model._start(len(y), initial_value, initial_covariance)
            transition, _, design, _ = model._stacks(len(y))
            names = ["smoothed_mean", "smoothed_cov", "smoothed_lag_cov"]
            arrays = _computed(model._batch(y, *start), names)
            mean, cov = arrays["smoothed_mean"], arrays["smoothed_cov"]
            lag = arrays["smoothed_lag_cov"][:, :-1]
            noise = shock_moments(transition[:, None], np.zeros(1), mean, cov, lag)
            errors = error_moments(design[:, None], y, mean, cov)
            model = KalmanFilter(self.state_transition, noise, self.observation_model, errors)
            initial_value = mean[:, 0, :, None]
            miss = initial_value - start[0]
            initial_covariance = as_covariance(cov[:, 0] + miss * turned(miss))
        return model

    def predict_next(self, m: Array, P: Array) -> tuple[Array, Array]:
        """One step on, for means (..., states, 1)."""
        return _moved(self.state_transition, m, P, self.process_noise)

    def predict_observation(self, m: Array, P: Array) -> tuple[Array, Array]:
        return _moved(self.observation_model, m, P, self.observation_noise)

    def update(
        self, m: Array, P: Array, y: Array, log_likelihood: bool = False
    ) -> tuple[Array, ...]:
        """The mean, covariance and gain given y, (..., p, 1); and its log-likelihood if asked."""
        m, y = _column(m), _column(y)
        lone = (
            max(m.ndim, P.ndim, y.ndim, self.observation_model.ndim, self.observation_noise.ndim)
            < 3
        )
        count = np.broadcast(*(x[..., 0, 0] for x in (m, P, y, self.observation_model))).size
        data = np.broadcast_to(turned(y), (count, 1, y.shape[-2]))
        wanted = {"smoothed": False, "filtered": True, "gains": True, "log_likelihood": True}
        result = self.compute(data, 0, m, P, **wanted)
        state = result.filtered.states
        parts = turned(state.mean), state.cov[:, 0], result.filtered.gains[:, 0]
        return tuple(
            x[0] if lone else x for x in (*parts, *[result.log_likelihood] * bool(log_likelihood))
        )

    def smooth_current(self, m: Array, P: Array, ms: Array, Ps: Array) -> tuple[Array, ...]:
        """One step back from the next period's smoothed ms and Ps, and its gain."""
        mean, cov = self.predict_next(m, P)
        gain: Any = np.linalg.solve(cov, self.state_transition @ P).swapaxes(-1, -2)
        return _column(m) + gain @ (_column(ms) - mean), P + gain @ (Ps - cov) @ turned(gain), gain

    def _stacks(self, count: int | None) -> list[Array]:
        """The transition, its noise, the design and its noise."""
        p, m = np.atleast_2d(self.observation_model).shape[-2], np.shape(self.state_transition)[-1]
        shapes = {"state_transition": (m, m), "process_noise": (m, m)}
        shapes |= {"observation_model": (p, m), "observation_noise": (p, p)}
        stacks = []
        for name, shape in shapes.items():
            stack = _stack(_matrix(getattr(self, name), name, shape[0]), name, shape, count)
            noise = name.endswith("noise") and count is not None
            stacks.append(read_covariance(stack, name, 4) if noise else stack)
        return stacks

    def _read_data(self, data: Any) -> tuple[Array, bool]:
        values, p = as_floats(data, "data"), np.shape(self.observation_model)[-2]
        y = values[None] if values.ndim == 1 else values
        if y.ndim < 2 or not y.size or y[0, 0].size != p:
            wanted = "(series, n) or (n,)" if p == 1 else f"(series, n, {p})"
            raise InputError(f"data has shape {values.shape}, but it must be {wanted}.")
        y = np.ascontiguousarray(y).reshape(*y.shape[:2], p)
        return y if self.use_partial_rows else without_partial_rows(y), values.ndim == 1

    def _start(self, count: int, mean: Any, cov: Any) -> tuple[Array, Array]:
        m = np.shape(self.state_transition)[-1]
        mean = np.zeros((m, 1)) if mean is None else _column(_matrix(mean, "initial_value"))
        if cov is None:
            scales = 25 * abs(np.trace(self.observation_model, axis1=-2, axis2=-1))
            cov = np.multiply.outer(scales, np.eye(m))
        cov = _stack(_matrix(cov, "initial_covariance", m), "initial_covariance", (m, m), count)
        mean = _stack(mean, "initial_value", (m, 1), count)
        return mean, read_covariance(cov, "initial_covariance", 4)

    def _batch(self, y: Array, mean: Any, cov: Any) -> Batch:
        (count, n, p), (mean, cov) = y.shape, self._start(len(y), mean, cov)
        stacks, m = self._stacks(count), len(cov[0])
        size = max(map(len, (*stacks, mean, cov)))
        rows = [list(stack[:, None]) * (size // len(stack)) for stack in stacks]
        rows += [list(stack) * (size // len(stack)) for stack in (mean[..., 0], cov)]
        identity, intercepts = np.eye(m)[None], (np.zeros((1, m)), np.zeros((1, p)))
        members: Any = [
            _Member(Matrices(f, h, identity, q, r, *intercepts, q, (), None), Start(a, c, [], []))
            for f, q, h, r, a, c in zip(*rows, strict=True)
        ]
        return Batch(tuple(members), y, np.full(count, n, np.intp))


def _computed(batch: Batch, names: list[str], steps: int = 0) -> dict[str, Array]:
    computed = compute(batch, names, 1, steps)
    warn_of(computed, depth=4)
    return computed.arrays


def _column(vectors: Array) -> Array:
    return vectors[:, None] if vectors.ndim == 1 else vectors


def _moved(matrix: Array, mean: Array, cov: Array, noise: Array) -> tuple[Array, Array]:
    return matrix @ _column(mean), matrix @ cov @ turned(matrix) + noise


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
