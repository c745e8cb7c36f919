"""The state-space model."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arrays import Array, as_count, finite_copy
from fastkf._errors import InputError, NumericalError, warn_caller
from fastkf._kernels.kalman import Pass, Run, System
from fastkf._label_order import Order, check_orders, read_orders
from fastkf.statespace import _simulation
from fastkf.statespace._forecast import Forecast, build_forecast, check_request
from fastkf.statespace._gradient import Gradient, find_gradient
from fastkf.statespace._initial import Initial, Start, resolve_start
from fastkf.statespace._matrices import AXES, Matrices, build_matrices, extend_matrices
from fastkf.statespace._report import report
from fastkf.statespace._results import FilterResult, SmoothResult
from fastkf.statespace._sample import Sample, check_periods, read_sample
from fastkf.statespace._simulation import Seed, Simulation
from fastkf.statespace._steady_state import SteadyState, find_steady_state


class ConcentratedLikelihood(NamedTuple):
    """The log-likelihood at the best common factor of all covariances, and that factor."""

    loglike: float
    scale: float


class _Matrix:
    """A system matrix, as a read-only attribute."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: "StateSpace", owner: type) -> Array:
        if model is None:
            return self
        return model._matrices.as_given(self.name)

    def __set__(self, model: "StateSpace", value: object) -> None:
        raise AttributeError(f"A StateSpace cannot change. Use replace({self.name}=...).")


def compile_system(matrices: Matrices, start: Start) -> System:
    return System(
        matrices.transition,
        matrices.design,
        matrices.noise,
        matrices.obs_cov,
        matrices.state_intercept,
        matrices.obs_intercept,
        start.mean,
        start.cov,
        start.diffuse_states,
    )


class StateSpace:
    """A linear Gaussian state-space model, with m states and p series::

        y[t]   = obs_intercept   + design a[t]     + e[t],            e[t] ~ N(0, obs_cov)
        a[t+1] = state_intercept + transition a[t] + selection n[t],  n[t] ~ N(0, state_cov)

    An extra first axis, with a row for each period of y, makes any matrix or intercept vary
    over time. A number stands for a 1 × 1 matrix. The model keeps copies and never changes.

    Data y are (n,) or (n, p), as an array or pandas. NaN, None, pandas NA and masked entries
    are missing, in any pattern.

    Parameters
    ----------
    transition : array_like, (m, m)
    design : array_like, (p, m)
    state_cov : array_like, (shocks, shocks)
    obs_cov : array_like, (p, p)
        Either covariance may be singular or zero.
    selection : array_like, (m, shocks), optional
        By default the identity.
    state_intercept, obs_intercept : array_like, (m,) and (p,), optional
    initial : Initial, optional
        The first state, before its observation. By default exact diffuse.
    state_names : sequence, optional
        Labels for pandas output.

    References
    ----------
    Durbin and Koopman (2012), Time Series Analysis by State Space Methods, chapters 4 to 7.

    Examples
    --------
    >>> level = StateSpace(transition=1, design=1, state_cov=1, obs_cov=1)
    >>> level.filter([1.0, None, 5.0]).filtered_mean.ravel()
    array([1., 1., 4.])
    """

    __slots__ = ("__weakref__", "_initial", "_matrices", "_start", "_state_names", "_system")

    transition = _Matrix()
    design = _Matrix()
    state_cov = _Matrix()
    obs_cov = _Matrix()
    selection = _Matrix()
    state_intercept = _Matrix()
    obs_intercept = _Matrix()

    def __init__(
        self,
        *,
        transition: ArrayLike,
        design: ArrayLike,
        state_cov: ArrayLike,
        obs_cov: ArrayLike,
        selection: ArrayLike | None = None,
        state_intercept: ArrayLike | None = None,
        obs_intercept: ArrayLike | None = None,
        initial: Initial | None = None,
        state_names: Sequence[Hashable] | None = None,
    ) -> None:
        self._matrices = build_matrices(
            {
                "transition": transition,
                "design": design,
                "state_cov": state_cov,
                "obs_cov": obs_cov,
                "selection": selection,
                "state_intercept": state_intercept,
                "obs_intercept": obs_intercept,
            }
        )
        self._initial = Initial.diffuse() if initial is None else initial
        self._start = resolve_start(self._initial, self._matrices)
        self._state_names = None if state_names is None else self._check_names(state_names)
        self._system = compile_system(self._matrices, self._start)
        if self._matrices.orders or self._initial._orders:
            self._check_orders()

    def _check_orders(self, *more: Order) -> None:
        names = [Order("states", "state_names", self._state_names)] if self._state_names else []
        check_orders([*self._matrices.orders, *self._initial._orders, *names, *more])

    def _keep_orders(self, orders: Iterable[Order]) -> None:
        """Remember the labels of matrices that were passed on as plain arrays."""
        self._matrices = self._matrices._replace(orders=(*self._matrices.orders, *orders))
        self._check_orders()

    def _check_names(self, names: Any) -> tuple[Hashable, ...]:
        listed = (names,) if isinstance(names, str) or not np.iterable(names) else tuple(names)
        hashable = all(isinstance(name, Hashable) for name in listed)
        if not (hashable and len(listed) == len(set(listed)) == self.n_states):
            raise InputError(
                f"state_names must be {self.n_states} different labels, one per state of "
                f"transition, not {names!r}."
            )
        return listed

    @property
    def n_states(self) -> int:
        return int(self._matrices.design.shape[2])

    @property
    def n_series(self) -> int:
        return int(self._matrices.design.shape[1])

    @property
    def initial(self) -> Initial:
        return self._initial

    @property
    def state_names(self) -> tuple[Hashable, ...] | None:
        return self._state_names

    def replace(self, **changes: Any) -> "StateSpace":
        """A new model with some of the constructor's arguments changed."""
        model = StateSpace(**self._arguments() | changes)
        if self._matrices.orders:
            model._keep_orders(own for own in self._matrices.orders if own.argument not in changes)
        return model

    def _arguments(self) -> dict[str, Any]:
        matrices = {name: self._matrices.as_given(name) for name in AXES}
        return {**matrices, "initial": self._initial, "state_names": self._state_names}

    def __reduce__(self) -> tuple[Any, ...]:
        labels = [tuple(order) for order in self._matrices.orders]
        return partial(StateSpace, **self._arguments()), (), {"labels": labels} if labels else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._keep_orders(map(Order._make, state["labels"]))

    def __repr__(self) -> str:
        varying = self._matrices.varying
        return f"<StateSpace: {self.n_states} states, {self.n_series} series, {self._initial!r}" + (
            f", time-varying {' and '.join(varying)}>" if varying else ">"
        )

    def loglike(self, y: ArrayLike) -> float:
        """The Gaussian log-likelihood, in memory that does not grow with the data.

        With a diffuse start it is Durbin and Koopman's diffuse log-likelihood, with the 2π term
        kept for every observed entry. An entry with zero innovation variance adds nothing.
        """
        sample = read_sample(y, self._matrices)
        run = Run(self._system, sample.values)
        run.likelihood()
        if not run.untroubled:
            report(run, sample)
        return run.loglike

    def loglike_obs(self, y: ArrayLike) -> Array:
        """Each period's term of the log-likelihood, (n,); zero where nothing is observed."""
        sample = read_sample(y, self._matrices)
        run = Run(self._system, sample.values)
        terms = run.likelihood_terms()
        report(run, sample)
        return terms

    def loglike_concentrated(self, y: ArrayLike) -> ConcentratedLikelihood:
        """The log-likelihood, maximised over a factor that multiplies every covariance.

        The factor applies to `obs_cov`, `state_cov` and the finite part of the start. Its
        estimate is the mean of v²/F over the observations not spent on a diffuse start.
        """
        sample = read_sample(y, self._matrices)
        run = Run(self._system, sample.values)
        run.likelihood()
        report(run, sample)
        count, diffuse_count, log_det, squares = run.sums
        if not squares > 0:
            raise NumericalError(
                "The scale cannot be estimated: after any diffuse start, y leaves no prediction "
                "error. Use more data, or loglike()."
            )
        scale = squares / (count - diffuse_count)
        misfit = (count - diffuse_count) * (math.log(scale) + 1)
        loglike = -0.5 * (count * math.log(2 * math.pi) + log_det + misfit)
        return ConcentratedLikelihood(loglike, scale)

    def gradient(self, y: ArrayLike) -> Gradient:
        """The log-likelihood and its exact gradient, from one pass forward and one back."""
        sample = read_sample(y, self._matrices)

        def check(run: Pass) -> None:
            if not run.untroubled:
                report(run, sample, depth=5)

        return find_gradient(self._matrices, self._start, sample.values, check, doubt=warn_caller)

    def filter(self, y: ArrayLike) -> FilterResult:
        """Predict and update the state through y."""
        return self._filter(read_sample(y, self._matrices).detached())

    def _filter(self, sample: Sample) -> FilterResult:
        run = Run(self._system, sample.values)
        arrays = run.filter()
        report(run, sample, depth=4)
        start = run.diffuse_periods, run.fragile_periods
        return FilterResult(self, sample, run.loglike, run.sums[0], start, **arrays)

    def smooth(self, y: ArrayLike) -> SmoothResult:
        """Filter, then estimate each state and disturbance from all of y."""
        sample = read_sample(y, self._matrices).detached()
        run = Run(self._system, sample.values)
        arrays = run.smooth()
        report(run, sample, smoothing=True)
        identified = run.unidentified + run.forgotten == 0
        start = run.diffuse_periods, run.fragile_periods
        return SmoothResult(
            self, sample, run.loglike, run.sums[0], start, **arrays, _identified=identified
        )

    def forecast(
        self,
        y: ArrayLike,
        steps: int,
        *,
        level: float = 0.95,
        future: Mapping[str, ArrayLike] | None = None,
        index: Sequence[Hashable] | None = None,
    ) -> Forecast:
        """Forecast the `steps` periods after y.

        Parameters
        ----------
        level : float
            The probability that each interval covers.
        future : dict, optional
            Matrices for those periods, by name, each with `steps` rows or as one value. Every
            time-varying matrix needs one; a constant one may have one, for a scenario.
        index : sequence, optional
            Labels for those periods. By default the index of y is continued.
        """
        return self._forecast(read_sample(y, self._matrices), steps, level, future, index)

    def _forecast(
        self, sample: Sample, steps: int, level: float, future: Any, index: Any
    ) -> Forecast:
        steps = check_request(steps, level, index)
        matrices, system = self._matrices, self._system
        if future is not None or matrices.varying:
            past = matrices._replace(periods=len(sample.values))
            matrices = extend_matrices(past, {} if future is None else future, steps)
            system = compile_system(matrices, self._start)
        return build_forecast(matrices, sample, Run(system, sample.values), steps, level, index)

    def steady_state(self) -> SteadyState:
        """The covariances and gain that the filter approaches when nothing is missing."""
        return find_steady_state(self._matrices)

    def simulate(
        self,
        periods: int,
        *,
        start: ArrayLike | None = None,
        draws: int | None = None,
        rng: Seed = None,
    ) -> Simulation:
        """Simulate states, observations and disturbances.

        Parameters
        ----------
        start : array_like, (m,), optional
            The first state. By default it is drawn from `initial`, with diffuse states at zero.
        draws : int, optional
            The number of independent paths, which become the first axis.
        rng : int or numpy.random.Generator, optional
        """
        n = as_count(periods, "periods")
        check_periods(n, "The simulation has", self._matrices)
        first = None if start is None else np.atleast_1d(finite_copy(start, "start"))
        if first is not None and first.shape != (self.n_states,):
            raise InputError(f"start has shape {first.shape}, but it must be ({self.n_states},).")
        if orders := read_orders({"start": start}, {"start": ["states"]}):
            self._check_orders(*orders)
        return _simulation.simulate(self, n, first, draws, rng)

    def simulate_smoothed(
        self, y: ArrayLike, *, draws: int | None = None, rng: Seed = None
    ) -> Simulation:
        """The simulation smoother: draw states, disturbances and missing data, given y.

        The covariances are computed once, so each further draw is cheap.

        Parameters
        ----------
        draws : int, optional
            The number of independent paths, which become the first axis.
        rng : int or numpy.random.Generator, optional
        """
        return _simulation.simulate_given(self, read_sample(y, self._matrices), draws, rng)
