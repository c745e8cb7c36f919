"""simdkalman's KalmanFilter, on fastkf's batch kernels. Other names are simdkalman's own."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf.compat import _simdkalman_engine as engine
from fastkf.compat import _simdkalman_steps as steps
from fastkf.compat._moments import as_covariance, error_moments, shock_moments, turned
from fastkf.compat._peers import borrowed_names, override_test, warn_once
from fastkf.compat._shared import without_partial_rows
from fastkf.compat._simdkalman_model import (
    MATRICES,
    ShapeError,
    kept,
    read_data,
    read_stacks,
    read_start,
    read_values,
)

__all__ = ["Gaussian", "KalmanFilter"]
__getattr__ = borrowed_names(__name__, "simdkalman", "simdkalman.kalmanfilter")

_E_STEP = dict.fromkeys(["smoothed", "states", "observations", "covariances", "gains"], True)
_E_STEP |= dict.fromkeys(["filtered", "likelihoods", "log_likelihood"], False)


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
            raise ShapeError("There is more than one state.")
        return Gaussian(self.mean[..., 0], None if self.cov is None else self.cov[..., 0, 0])

    def unvectorize_vars(self) -> "Gaussian":
        """Without the axis of its only series."""
        if len(self.mean) != 1:
            raise ShapeError("There is more than one series.")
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
        transition = self.state_transition = kept(state_transition, "state_transition")
        design = self.observation_model = kept(observation_model, "observation_model")
        p, m = design.shape[-2:][0], transition.shape[-1]
        noise = self.process_noise = kept(process_noise, "process_noise", m)
        errors = self.observation_noise = kept(observation_noise, "observation_noise", p)
        shapes = transition.shape[-2:], noise.shape[-2:], design.shape[-2:], errors.shape[-2:]
        if shapes != ((m, m), (m, m), (p, m), (p, p)):
            read_stacks([transition, noise, design, errors])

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
            observations=bool(observations),
            likelihoods=bool(likelihoods),
            gains=bool(gains),
            log_likelihood=bool(log_likelihood),
        )
        stepwise, given = _has_own_steps(self), [getattr(self, name) for name in MATRICES]
        stacks = read_stacks(given)
        y, single = read_data(self, data, stacks[2].shape[1])
        if not y.shape[1] and (smoothed or filtered or gains or likelihoods):
            raise InputError("data have no periods, so they can only be forecast.")
        start, regular = read_start(self, given, stacks, len(y), initial_value, initial_covariance)
        if regular and not stepwise and engine.is_quicker(y, stacks):
            y = y if self.use_partial_rows else without_partial_rows(y)
            arrays = engine.run(y, stacks, *start, n_test, wanted)
        elif stepwise:
            arrays = steps.walk(self, y, *start, n_test, wanted)
        else:
            bare = SimpleNamespace(**vars(wanted) | {"observations": False})
            arrays = steps.walk(_like(self, stacks), y, *start, n_test, bare)

        def estimates(stage: str) -> Any:
            parts = {}
            if states:
                cov = arrays[f"{stage}_cov"] if covariances else None
                parts["states"] = Gaussian(arrays[f"{stage}_mean"], cov)
            if observations:
                engine.add_observations(arrays, stage, stacks, covariances)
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
        values = np.atleast_2d(read_values(self, data))
        y = read_data(self, values, np.shape(self.observation_model)[-2])[0]
        if not self.use_partial_rows:
            y = without_partial_rows(y)
        elif not np.array_equal(y, without_partial_rows(y), equal_nan=True):
            raise InputError("em cannot use partly missing rows. fastkf.em can.")
        model = self
        mean, cov = initial_value, initial_covariance
        for _ in range(n_iter):
            given = [getattr(model, name) for name in MATRICES]
            stacks = transition, _, design, _ = read_stacks(given)
            start, regular = read_start(self, given, stacks, len(y), mean, cov)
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
        """Each series' next process noise in EM, from `compute` with `gains`.

        Parameters
        ----------
        result : Result
        verbose : bool
            Has no effect.

        Returns
        -------
        ndarray, (series, m, m)
        """
        states, transition = result.smoothed.states, np.array(self.state_transition, float, ndmin=3)
        return _process_noise(
            self, transition, states.mean, states.cov, result.pairwise_covariances
        )

    def em_observation_noise(self, result: Any, data: Any, verbose: bool = False) -> Array:
        """Each series' next observation noise in EM, from `compute`.

        Parameters
        ----------
        result : Result
        data : array_like, (series, n) or (series, n, p)
        verbose : bool
            Has no effect.

        Returns
        -------
        ndarray, (series, p, p)
        """
        states, design = result.smoothed.states, np.array(self.observation_model, float, ndmin=3)
        y = read_data(self, data, design.shape[1])[0]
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
        y = y if type(y) is np.ndarray else read_values(self, y)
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


def _e_step(
    kf: KalmanFilter, y: Array, stacks: list[Array], start: tuple[Array, Array], regular: bool
) -> list[Array]:
    """The smoothed means and covariances, and Cov(a[t+1], a[t])."""
    whole = regular and engine.is_quicker(y, stacks)
    names = ["smoothed_mean", "smoothed_cov", "smoothed_lag_cov" if whole else "lags"]
    if whole:
        arrays = engine.computed(engine.as_batch(y, stacks, *start), names, 5)
    else:
        arrays = steps.walk(
            _like(kf, stacks), y, *start, 0, SimpleNamespace(**_E_STEP | {"observations": False})
        )
    return [arrays[name] for name in names]


def _process_noise(owner: object, transition: Array, mean: Array, cov: Array, lag: Array) -> Array:
    if lag[:, :-1].any():
        warn_once(
            owner,
            "EM's process noise is not simdkalman's, which pairs each state with the lag "
            "covariance of the next period and so does not maximise the likelihood.",
        )
    return shock_moments(transition[:, None], np.zeros(1), mean, cov, lag[:, :-1])
