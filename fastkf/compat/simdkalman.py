"""simdkalman's KalmanFilter, on fastkf's batch kernels. Other names are simdkalman's own."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from fastkf._arrays import Array, as_floats
from fastkf._errors import InputError
from fastkf._kernels import step
from fastkf.compat import _simdkalman_engine as engine
from fastkf.compat import _simdkalman_steps as steps
from fastkf.compat._moments import as_covariance, error_moments, shock_moments, turned
from fastkf.compat._peers import borrowed_names, override_test, warn_once
from fastkf.compat._shared import float_copy, tidy_covariance, without_partial_rows

__all__ = ["Gaussian", "KalmanFilter"]
__getattr__ = borrowed_names(__name__, "simdkalman", "simdkalman.kalmanfilter")

_MATRICES = ("state_transition", "process_noise", "observation_model", "observation_noise")
_E_STEP = dict.fromkeys(["smoothed", "states", "observations", "covariances", "gains"], True)
_E_STEP |= dict.fromkeys(["filtered", "likelihoods", "log_likelihood"], False)


class _ShapeError(InputError, AssertionError):
    """simdkalman checks shapes by assertion."""


class Gaussian:
    """Means and covariances; `cov` is None if they were not asked for."""

    def __init__(self, mean: Array, cov: Array | None) -> None:
        self.mean, self.cov = mean, cov

    def __str__(self) -> str:
        return f"mean:\n{self.mean}" + ("" if self.cov is None else f"\ncov:\n{self.cov}")

    @staticmethod
    def empty(n_states: int, n_vars: int, n_measurements: int, cov: bool = True) -> "Gaussian":
        """Unfilled, for `n_vars` series."""
        shape = n_vars, n_measurements, n_states
        return Gaussian(np.empty(shape), np.empty((*shape, n_states)) if cov else None)

    def unvectorize_state(self) -> "Gaussian":
        """Without the axes of its only state."""
        if self.mean.shape[-1] != 1:
            raise _ShapeError("There is more than one state.")
        return Gaussian(self.mean[..., 0], None if self.cov is None else self.cov[..., 0, 0])

    def unvectorize_vars(self) -> "Gaussian":
        """Without the axis of its only series."""
        if len(self.mean) != 1:
            raise _ShapeError("There is more than one series.")
        return Gaussian(self.mean[0], None if self.cov is None else self.cov[0])


class KalmanFilter:
    """One model, or one for each series, with simdkalman's arguments and results.

    Data are (series, n) or (series, n, p), or (n,) for one series. A row with a NaN is left out
    whole, unless `use_partial_rows` is set to True. Log-likelihoods have no 2π term.

    Parameters
    ----------
    state_transition, process_noise : array_like, (m, m)
    observation_model, observation_noise : array_like, (p, m) and (p, p)
        Each may have the series as a first axis. A number is that multiple of the identity.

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
        transition = self.state_transition = _matrix(state_transition, "state_transition")
        design = self.observation_model = _matrix(observation_model, "observation_model")
        p, m = design.shape[-2:][0], transition.shape[-1]
        noise = self.process_noise = _noise(process_noise, "process_noise", m)
        errors = self.observation_noise = _noise(observation_noise, "observation_noise", p)
        shapes = transition.shape[-2:], noise.shape[-2:], design.shape[-2:], errors.shape[-2:]
        if shapes != ((m, m), (m, m), (p, m), (p, p)):
            _stacks([transition, noise, design, errors])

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
        return self.compute(
            data, n_test, *start, smoothed=False, **wanted, verbose=verbose
        ).predicted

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
        start = initial_value, initial_covariance
        return self.compute(data, 0, *start, smoothed=True, **wanted, verbose=verbose).smoothed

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
        wanted = SimpleNamespace(
            smoothed=bool(smoothed),
            filtered=bool(filtered),
            covariances=bool(covariances),
            observations=bool(observations),
            likelihoods=bool(likelihoods),
            gains=bool(gains),
            log_likelihood=bool(log_likelihood),
        )
        stepwise, given = _has_own_steps(self), [getattr(self, name) for name in _MATRICES]
        stacks = _stacks(given)
        y, single = _read_data(self, data, stacks[2].shape[1])
        if not y.shape[1] and (smoothed or filtered or gains or likelihoods):
            raise InputError("data have no periods, so they can only be forecast.")
        start, regular = _read_model(self, given, stacks, len(y), initial_value, initial_covariance)
        if regular and not stepwise and y.shape[1]:
            y = y if self.use_partial_rows else without_partial_rows(y)
            arrays = engine.run(y, stacks, *start, n_test, wanted)
        else:
            arrays = steps.walk(
                self if stepwise else _like(self, stacks), y, *start, n_test, wanted
            )

        def estimates(stage: str) -> Any:
            parts = {}
            if states:
                cov = arrays[f"{stage}_cov"] if covariances else None
                parts["states"] = Gaussian(arrays[f"{stage}_mean"], cov)
            if observations:
                cov = arrays[f"{stage}_obs_cov"] if covariances else None
                seen = Gaussian(arrays[f"{stage}_obs"], cov)
                parts["observations"] = seen.unvectorize_state() if y.shape[2] == 1 else seen
            return KalmanFilter.Result(
                **{
                    name: part.unvectorize_vars() if single else part
                    for name, part in parts.items()
                }
            )

        result = KalmanFilter.Result()
        if filtered or smoothed or gains:
            result.filtered = estimates("filtered") if filtered else KalmanFilter.Result()
        if log_likelihood:
            result.log_likelihood = arrays["log_likelihood"]
            if likelihoods:
                result.log_likelihoods = arrays["log_likelihoods"]
        if gains:
            result.filtered.gains = arrays["filtered_gains"]
        if smoothed:
            result.smoothed = estimates("smoothed")
            if gains:
                result.smoothed.gains = arrays["smoothed_gains"]
                result.pairwise_covariances = arrays["lags"]
        if n_test > 0:
            result.predicted = estimates("predicted")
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
        if n_iter <= 0:
            return self
        values = np.atleast_2d(_read_values(self, data))
        y = _read_data(self, values, np.shape(self.observation_model)[-2])[0]
        if not self.use_partial_rows:
            y = without_partial_rows(y)
        elif not np.array_equal(y, without_partial_rows(y), equal_nan=True):
            raise InputError("em cannot use partly missing rows. fastkf.em can.")
        model = self
        mean, cov = initial_value, initial_covariance
        for _ in range(n_iter):
            given = [getattr(model, name) for name in _MATRICES]
            stacks = transition, _, design, _ = _stacks(given)
            start, regular = _read_model(self, given, stacks, len(y), mean, cov)
            if _has_own_steps(model) or _has_own_em(
                model
            ):  # later models are plain, as in simdkalman
                mean = np.zeros((len(y), len(start[1][0]), 1)) if mean is None else mean
                result = model.compute(
                    values,
                    n_test=0,
                    initial_value=mean,
                    initial_covariance=cov,
                    **_E_STEP,
                    verbose=verbose,
                )
                noise = model.em_process_noise(result, verbose=verbose)
                errors = model.em_observation_noise(result, values, verbose=verbose)
                means, covs = result.smoothed.states.mean, result.smoothed.states.cov
            else:
                means, covs, lags = _e_step(model, y, stacks, start, regular)
                noise = _process_noise(self, transition, means, covs, lags)
                errors = error_moments(design[:, None], y, means, covs)
            model = KalmanFilter(given[0], noise, given[2], errors)
            mean = means[:, 0, :, None]
            miss = mean - start[0]
            cov = as_covariance(covs[:, 0] + miss * turned(miss))
        return model

    def em_process_noise(self, result: Any, verbose: bool = False) -> Array:
        """Each series' next process noise in EM, from `compute` with `gains`."""
        states, transition = result.smoothed.states, np.array(self.state_transition, float, ndmin=3)
        return _process_noise(
            self, transition, states.mean, states.cov, result.pairwise_covariances
        )

    def em_observation_noise(self, result: Any, data: Any, verbose: bool = False) -> Array:
        """Each series' next observation noise in EM, from `compute`."""
        states, design = result.smoothed.states, np.array(self.observation_model, float, ndmin=3)
        y = _read_data(self, data, design.shape[1])[0]
        return error_moments(design[:, None], y, states.mean, states.cov)

    def predict_next(self, m: Array, P: Array) -> tuple[Array, Array]:
        """One step on, for means (..., states, 1)."""
        return steps.moved(self.state_transition, m, P, self.process_noise)

    def predict_observation(self, m: Array, P: Array) -> tuple[Array, Array]:
        """The mean and covariance of this period's observation."""
        return steps.moved(self.observation_model, m, P, self.observation_noise)

    def update(
        self, m: Array, P: Array, y: Array, log_likelihood: bool = False
    ) -> tuple[Array, ...]:
        """The mean, covariance and gain given y, (..., p, 1); and its log-likelihood if asked."""
        design, errors = self.observation_model, self.observation_noise
        y = y if type(y) is np.ndarray else _read_values(self, y)
        return steps.updated(design, errors, m, P, y, self.use_partial_rows, log_likelihood)

    def smooth_current(self, m: Array, P: Array, ms: Array, Ps: Array) -> tuple[Array, ...]:
        """One step back from the next period's smoothed ms and Ps, and its gain."""
        return steps.smoothed(self.state_transition, self.process_noise, m, P, ms, Ps)


_has_own_steps = override_test(
    KalmanFilter, "update", "predict_next", "predict_observation", "smooth_current"
)
_has_own_em = override_test(KalmanFilter, "compute", "em_process_noise", "em_observation_noise")


def _like(kf: KalmanFilter, stacks: list[Array]) -> KalmanFilter:
    """With the matrices as they were read."""
    plain = KalmanFilter(*(stack[0] if len(stack) == 1 else stack for stack in stacks))
    plain.use_partial_rows = kf.use_partial_rows
    return plain


def _matrix(value: Any, name: str, size: int = 1) -> Array:
    array = float_copy(value, name)
    return array * step.identity(size) if array.ndim == 0 else array


def _noise(value: Any, name: str, size: int) -> Array:
    """Single precision is kept, since it excuses more round-off."""
    if type(value) is np.ndarray and value.ndim and value.dtype.kind == "f":
        return value.copy()
    return _matrix(value, name, size)


def _stack(value: Array, name: str, shape: tuple[int, int]) -> Array:
    if value.shape[-2:] != shape or value.ndim > 3:
        raise _ShapeError(f"{name} has shape {value.shape}, but each series' must be {shape}.")
    return value.reshape(-1, *shape)


def _stacks(given: list[Any]) -> list[Array]:
    """Copies of the four matrices, each with a first axis of one or of the series."""
    p, m = np.atleast_2d(given[2]).shape[-2], np.atleast_2d(given[0]).shape[-1]
    return [
        _stack(_matrix(value, name, shape[0]), name, shape)
        for name, value, shape in zip(
            _MATRICES, given, ((m, m), (m, m), (p, m), (p, p)), strict=True
        )
    ]


def _read_values(owner: object, data: Any) -> Array:
    values = as_floats(data, "data")
    if type(data) is not np.ndarray and (np.isnan(values) & ~np.isnan(np.array(data, float))).any():
        warn_once(
            owner,
            "A masked entry is taken as missing, whereas simdkalman uses the value under the "
            "mask. Pass data.filled(np.nan).",
        )
    return values


def _read_data(kf: KalmanFilter, data: Any, p: int) -> tuple[Array, bool]:
    values = _read_values(kf, data)
    y = values[None] if values.ndim == 1 else values
    if y.ndim < 2 or not len(y) or math.prod(y.shape[2:]) != p:
        wanted = "(series, n) or (n,)" if p == 1 else f"(series, n, {p})"
        raise InputError(f"data has shape {values.shape}, but it must be {wanted}.")
    return np.ascontiguousarray(y).reshape(*y.shape[:2], p), values.ndim == 1


def _read_model(
    owner: object, given: list[Any], stacks: list[Array], count: int, mean: Any, cov: Any
) -> tuple[tuple[Array, Array], bool]:
    """The start, and whether the engine can take the model. Tidies the covariances in `stacks`."""
    transition, noise, design, errors = stacks
    m = transition.shape[-1]
    if cov is None:
        traces = np.trace(design, axis1=1, axis2=2)
        if traces.min() < 0:
            warn_once(
                owner,
                "observation_model has a negative trace, so simdkalman starts from negative "
                "variances. Their absolute values are used. Pass initial_covariance.",
            )
        cov = np.multiply.outer(25 * abs(traces), step.identity(m))
    mean = np.zeros((m, 1)) if mean is None else steps.column(_matrix(mean, "initial_value"))
    mean = _stack(mean, "initial_value", (m, 1))
    spread = _stack(_matrix(cov, "initial_covariance", m), "initial_covariance", (m, m))
    names = *_MATRICES, "initial_value", "initial_covariance"
    for name, stack in zip(names, (*stacks, mean, spread), strict=True):
        if len(stack) not in (1, count):
            raise InputError(f"{name} has {len(stack)} matrices, but there are {count} series.")
    regular = [
        tidy_covariance(owner, noise, given[1], "process_noise"),
        tidy_covariance(owner, errors, given[3], "observation_noise"),
        tidy_covariance(owner, spread, cov, "initial_covariance"),
        math.isfinite(transition.sum() + design.sum() + mean.sum()),
    ]
    return (mean, spread), all(regular)


def _e_step(
    kf: KalmanFilter, y: Array, stacks: list[Array], start: tuple[Array, Array], regular: bool
) -> list[Array]:
    """The smoothed means and covariances, and Cov(a[t+1], a[t])."""
    names = ["smoothed_mean", "smoothed_cov", "smoothed_lag_cov" if regular else "lags"]
    if regular:
        arrays = engine.computed(engine.as_batch(y, stacks, *start), names, 5)
    else:
        arrays = steps.walk(_like(kf, stacks), y, *start, 0, SimpleNamespace(**_E_STEP))
    return [arrays[name] for name in names]


def _process_noise(owner: object, transition: Array, mean: Array, cov: Array, lag: Array) -> Array:
    if lag[:, :-1].any():
        warn_once(
            owner,
            "EM's process noise is not simdkalman's, which pairs each state with the lag "
            "covariance of the next period and so does not maximise the likelihood.",
        )
    return shock_moments(transition[:, None], np.zeros(1), mean, cov, lag[:, :-1])
