"""Draws from a model, unconditionally or given data."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from fastkf import _arguments
from fastkf._arrays import Array, ReadOnlyArrays, as_count, read_only
from fastkf._errors import InputError, NumericalError
from fastkf._kernels import kalman
from fastkf._memory import require_memory
from fastkf.statespace import _disturbances, _labels
from fastkf.statespace._initial import Start
from fastkf.statespace._matrices import Matrices, observation_mean
from fastkf.statespace._report import report
from fastkf.statespace._sample import Sample

if TYPE_CHECKING:
    import pandas as pd

Seed = int | np.random.Generator | np.random.SeedSequence | None


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(ReadOnlyArrays):
    """Simulated paths. With `draws=`, each array has the draw as an extra first axis.

    Attributes
    ----------
    states : ndarray, (n, m)
    observations : ndarray, (n, p)
        Given data, these equal y where it is observed and are draws where it is missing.
    state_disturbance : ndarray, (n, shocks)
    obs_disturbance : ndarray, (n, p)
    """

    states: Array
    observations: Array
    state_disturbance: Array
    obs_disturbance: Array
    _periods: Any
    _series: Any
    _state_names: Any

    def to_frame(self, name: str) -> "pd.DataFrame":
        """The array of that name, with a row per period, or per draw and period."""
        import pandas as pd

        names = {
            "states": self._state_names,
            "observations": self._series,
            "state_disturbance": None,
            "obs_disturbance": self._series,
        }
        if name not in names:
            raise InputError(f"There is no array {name!r}. Choose from: {', '.join(names)}.")
        array = getattr(self, name)
        index = pd.RangeIndex(array.shape[-2]) if self._periods is None else self._periods
        if array.ndim == 3:
            index = pd.MultiIndex.from_product([pd.RangeIndex(len(array), name="draw"), index])
        return _labels.labelled(array.reshape(-1, array.shape[-1]), index, names[name])

    def __repr__(self) -> str:
        return f"<Simulation: states of shape {self.states.shape}>"


def _times(vectors: Array, stack: Array) -> Array:
    """Row vectors (draws, n, k), each times its period's matrix."""
    return vectors @ stack[0] if len(stack) == 1 else (vectors[..., None, :] @ stack)[..., 0, :]


def _draw(generator: np.random.Generator, cov: Array, draws: int, n: int) -> Array:
    normals = generator.standard_normal((draws, n, cov.shape[-1]))
    return _times(normals, kalman.covariance_roots(cov))


def _prepare(matrices: Matrices, n: int, draws: Any, rng: Seed) -> tuple[int, np.random.Generator]:
    count = 1 if draws is None else as_count(draws, "draws")
    width = matrices.design.shape[1] + sum(matrices.selection.shape[1:])
    require_memory(7 * count * (n + 1) * width, "This simulation", "Use fewer draws or periods.")
    return count, _arguments.generator(rng)


class Model(Protocol):
    """What is needed of a `StateSpace`."""

    _matrices: Matrices
    _start: Start
    _system: kalman.System

    @property
    def state_names(self) -> tuple[Hashable, ...] | None: ...


def _package(model: Model, sample: Sample, draws: Any, *arrays: Array) -> Simulation:
    states, observations, shocks, errors = (
        read_only(array[0] if draws is None else array) for array in arrays
    )
    labels = sample.periods, sample.series, model.state_names
    return Simulation(states, observations, shocks, errors, *labels)


def simulate(model: Model, n: int, start: Array | None, draws: Any, rng: Seed) -> Simulation:
    matrices = model._matrices
    count, generator = _prepare(matrices, n, draws, rng)
    if start is None:
        starts = model._start.mean + _draw(generator, model._start.cov[None], count, 1)[:, 0]
    else:
        starts = np.tile(start, (count, 1))
    shocks = _draw(generator, matrices.state_cov, count, n)
    errors = _draw(generator, matrices.obs_cov, count, n)
    moves = _times(shocks, matrices.selection.swapaxes(1, 2))
    states = kalman.simulate_states(model._system, starts, np.ascontiguousarray(moves))
    if not np.isfinite(states).all():
        period = np.argmin(np.isfinite(states).all(axis=(0, 2)))
        raise NumericalError(
            f"The simulated state overflowed in period {period}. Check transition for an "
            "explosive root, or simulate fewer periods."
        )
    observations = observation_mean(matrices, states) + errors
    return _package(model, Sample(observations), draws, states, observations, shocks, errors)


def simulate_given(model: Model, sample: Sample, draws: Any, rng: Seed) -> Simulation:
    """A draw is the smoothed mean plus the smoother's error on a simulated sample."""
    matrices, y = model._matrices, sample.table()
    count, generator = _prepare(matrices, len(y), draws, rng)
    starts = generator.standard_normal((count, 2 * len(model._start.mean)))
    shocks = _draw(generator, matrices.state_cov, count, len(y))
    moves = np.ascontiguousarray(_times(shocks, matrices.selection.swapaxes(1, 2)))
    run = kalman.Run(model._system, sample.values)
    arrays = run.smooth_with_errors(starts, moves, generator.standard_normal((count, *y.shape)))
    if run.status == kalman.Status.FINE and run.unidentified + run.forgotten:
        raise NumericalError(
            "y never identifies part of the diffuse start, so the states have no distribution to "
            "draw from. smooth(y).bands() shows which; give those a known start."
        )
    report(run, sample, depth=4)
    states = arrays["smoothed_mean"] + arrays["errors"]
    shocks = _disturbances.shock_mean(matrices, arrays["scores"] + arrays["error_scores"]) - shocks

    # A missing error is a fresh draw, moved by what the observed errors say of it.
    missing, signal = np.isnan(y), observation_mean(matrices, states)
    fresh = _draw(generator, matrices.obs_cov, count, len(y))
    news = _disturbances.complete_errors(matrices, y, (y - signal - fresh).swapaxes(0, 1))
    errors = fresh + news.swapaxes(0, 1)
    observations = np.where(missing, signal + errors, y)
    return _package(model, sample, draws, states, observations, shocks, errors)
