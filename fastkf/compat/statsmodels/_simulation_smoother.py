"""Durbin and Koopman's simulation smoother, with statsmodels' conventions.

A draw is a simulated path plus the smoothed mean of the data less the path's observations. That
mean is of the model without intercepts, since they cancel in the difference.
"""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as flags
from statsmodels.tsa.statespace import simulation_smoother as peer
from statsmodels.tsa.statespace._simulation_smoother import dSimulationSmoother

from fastkf._arrays import Array, writable
from fastkf._kernels import kalman
from fastkf.compat import times, turned
from fastkf.compat.statsmodels import _draws, _likelihood
from fastkf.compat.statsmodels._dispatch import Dispatcher
from fastkf.compat.statsmodels._draws import SEED, VARIATES, Source, sources
from fastkf.compat.statsmodels._likelihood import Task
from fastkf.compat.statsmodels._reading import Model, start_blocks
from fastkf.compat.statsmodels._record import Unsupported

_SIGNATURE = signature(peer.SimulationSmoothResults.simulate)
_OPTIONS = {"simulation_output", SEED, *VARIATES, *[f"pretransformed_{name}" for name in VARIATES]}
_VARIANTS = flags.FILTER_CONVENTIONAL | flags.FILTER_UNIVARIATE | flags.FILTER_CONCENTRATED
_FEW = 8  # variables, up to which a plain loop is quicker than a call of LAPACK
_LEAST_PIVOT = 1e-6  # of a variance; below it, a factor shows the round-off of its covariance


class FastSimulationSmoother(Dispatcher):
    @wraps(peer.SimulationSmoother.simulation_smoother)
    def simulation_smoother(self, *arguments: Any, **options: Any) -> Any:
        smoother = super().simulation_smoother(*arguments, **options)
        usual = type(smoother) is peer.SimulationSmoothResults
        if usual and not smoother._simulation_smoother.simulate_only:
            smoother.__class__ = SimulationSmoothResults
        return smoother


class SimulationSmoothResults(peer.SimulationSmoothResults):  # type: ignore[misc]
    """Fills the caches of statsmodels' properties, and leaves its compiled object idle."""

    _disturbances: Callable[[], tuple[Array, Array]] | None = None  # most samplers never ask

    @property
    def simulated_measurement_disturbance(self) -> Any:
        self._find_disturbances()
        return super().simulated_measurement_disturbance

    @property
    def simulated_state_disturbance(self) -> Any:
        self._find_disturbances()
        return super().simulated_state_disturbance

    def _find_disturbances(self) -> None:
        if self._disturbances is not None:
            errors, shocks = self._disturbances()
            self._simulated_measurement_disturbance = errors.T
            self._simulated_state_disturbance = shocks.T
            self._disturbances = None

    @wraps(peer.SimulationSmoothResults.simulate)
    def simulate(self, *arguments: Any, **options: Any) -> None:
        self._disturbances = None
        if isinstance(self.model, Dispatcher):
            if arguments:
                options = _SIGNATURE.bind(self, *arguments, **options).arguments
                del options["self"]
                arguments = ()
            try:
                self.model._attempt("simulation smoother", lambda _: _simulate(self, options), {})
            except Unsupported:
                pass
            else:
                return
        super().simulate(*arguments, **options)


def _read(smoother: Any, options: dict[str, Any]) -> Task:
    compiled = smoother._simulation_smoother
    if unknown := options.keys() - _OPTIONS:
        raise Unsupported(f"the call has the option {min(unknown)}")
    if type(compiled) is not dSimulationSmoother:
        raise Unsupported("the matrices are complex or in single precision")
    settings = compiled.simulated_kfilter
    if settings.filter_method & ~_VARIANTS or settings.filter_timing or settings.conserve_memory:
        raise Unsupported("the draws are of another variant of the filter")
    task: Task = smoother.model._read({})
    if len(task.y) != compiled.nobs or smoother.model.filter_timing:
        raise Unsupported("the model changed after its simulation smoother was made")
    univariate = settings.filter_method & flags.FILTER_UNIVARIATE or task.model.diffuse_states
    if univariate and smoother.simulate_disturbance and _draws.correlated(task.model.obs_cov):
        raise Unsupported("statsmodels' univariate filter decorrelates the measurement errors")
    if compiled.has_missing:  # statsmodels then smooths its own copy of the data
        return task._replace(y=np.asarray(compiled.secondary_simulated_model.obs).T)
    return task


def _simulate(smoother: Any, options: dict[str, Any]) -> None:
    ssm, task = smoother.model, _read(smoother, options)
    model, y = task.model, task.y
    selection, state_cov = [view.astype(np.float64, order="C") for view in task.shocks]
    (n, p), (m, r) = y.shape, selection.shape[1:]
    given = sources(options, VARIATES)
    errors, shocks, start = variates = _variates(
        smoother, given, options.get(SEED), (n * p, n * r, m)
    )
    errors = _coloured(errors, model.obs_cov, given[0].final, "the measurement errors")
    shocks = _coloured(shocks, state_cov, given[1].final, "the state shocks")

    # The start's mean goes into the path if the data have gaps, and else into the smoother.
    gaps = smoother._simulation_smoother.has_missing
    if not given[2].final:
        start = _start_error(ssm, model.cov, start)
        if gaps:
            start = start + model.mean
    generated = errors.copy()
    states = writable(_draws.propagate(kalman.System(*model), selection, start, shocks, generated))
    states, generated, errors, shocks = states[0], generated[0], errors[0], shocks[0]
    if len(model.state_intercept) > 1:  # `model` lacks the row that leads past the data
        states[-1] += ssm._state_intercept[:, -1]

    def disturbances() -> tuple[Array, Array]:
        """A missing error keeps its simulated value, as does one that has no variance."""
        known = (rest == rest) & (model.obs_cov.diagonal(0, 1, 2) > 0)
        moves = np.where(known, rest - times(model.design, means), 0.0)
        return errors + moves, shocks + times(state_cov, times(turned(selection), scores))

    output = smoother.simulation_output
    if output:
        rest = y - generated
        try:
            means, scores = _smooth(model, rest, np.zeros(m) if gaps else model.mean)
        except Unsupported:  # the generator has moved on, so statsmodels must use these
            for name, source, values in zip(VARIATES, given, variates, strict=True):
                options |= {name: values[0], f"pretransformed_{name}": source.final}
            raise
    vars(smoother).update(
        _generated_measurement_disturbance=errors.copy(),
        _generated_state_disturbance=shocks.copy(),
        _generated_obs=generated.T,
        _generated_state=states.T,
        _simulated_state=(states[:n] + means).T if output & peer.SIMULATION_STATE else None,
        _simulated_measurement_disturbance=None,
        _simulated_state_disturbance=None,
        _disturbances=disturbances if output & peer.SIMULATION_DISTURBANCE else None,
    )


def _variates(
    smoother: Any, origins: list[Source], seed: Any, sizes: tuple[int, ...]
) -> list[Array]:
    generator = getattr(smoother, SEED) if seed is None else _draws.generator_of(seed)
    if all(source.given is None for source in origins):
        normals, first, second = generator.standard_normal((1, sum(sizes))), sizes[0], -sizes[2]
        return [normals[:, :first], normals[:, first:second], normals[:, second:]]
    given = [
        None if source.given is None else _draws.read_variates(source.given, size)
        for source, size in zip(origins, sizes, strict=True)
    ]
    return _draws.draw(generator, given, sizes, 1)


def _quickly_coloured(normals: Array, covariances: Array) -> Array | None:
    return kalman.colour(normals, covariances, _LEAST_PIVOT) if len(covariances.T) <= _FEW else None


def _coloured(normals: Array, covariances: Array, final: bool, name: str) -> Array:
    if not final and (draws := _quickly_coloured(normals, covariances)) is not None:
        return draws
    factors = None if final else _draws.roots(covariances, name)
    return _draws.coloured(normals, factors, covariances.shape[1])


def _start_error(ssm: Any, cov: Array, normals: Array) -> Any:
    if (draws := _quickly_coloured(normals, cov[None])) is not None:
        return draws[0]
    if len(cov) > 1 and any(b.initialization_type == "stationary" for _, b in start_blocks(ssm)):
        root, failed = _draws.dpotrf(cov, lower=True)
        if not failed and (root.diagonal() ** 2 > _LEAST_PIVOT * cov.diagonal()).all():
            return normals @ root.T
        cov = _draws.own_start(ssm)[1]
    return normals @ _draws.start_root(ssm, cov).T


def _smooth(model: Model, y: Array, mean: Array) -> tuple[Array, Array]:
    """The smoothed states and r, without the intercepts."""
    zeros = np.zeros((1, len(mean))), np.zeros((1, y.shape[1]))
    run = kalman.Run(kalman.System(*model[:4], *zeros, mean, *model[7:]), y)
    arrays = run.smooth_steps(covariances=False, lags=False, by_entry=False)
    _likelihood.check(run)
    if run.unidentified + run.forgotten:
        raise Unsupported("the data do not identify the diffuse start")
    return arrays["smoothed_mean"], arrays["scores"]
