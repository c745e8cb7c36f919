"""What the filter and the smoother return."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from fastkf._arrays import Array, ReadOnlyArrays, read_only, tidy_covariances
from fastkf._errors import InputError
from fastkf._kernels.kalman import Run
from fastkf._memory import require_memory
from fastkf.statespace import _disturbances, _labels
from fastkf.statespace._matrices import diffuse_series, observation_cov, observation_mean
from fastkf.statespace._sample import Sample

if TYPE_CHECKING:
    import pandas as pd


def _diffuse_cov(columns: Array) -> Array:
    return tidy_covariances(columns.swapaxes(1, 2) @ columns)


@dataclass(frozen=True, eq=False, repr=False)
class FilterResult(ReadOnlyArrays):
    """Each state given the earlier data (predicted), and given its own period too (filtered).

    Arrays are read-only, with time first. Those not listed here are computed on first use.

    Attributes
    ----------
    loglike : float
    nobs : int
        The entries of y that count in the likelihood.
    diffuse_periods : int
        How many periods began with part of the state diffuse. In those, a covariance is its
        finite part, and the ``*_diffuse_cov`` arrays say where it is infinite.
    loglike_obs : ndarray, (n,)
    predicted_mean, filtered_mean : ndarray, (n, m)
    predicted_cov, filtered_cov : ndarray, (n, m, m)
    """

    model: Any  # the StateSpace
    _sample: Sample
    loglike: float
    nobs: int
    _start_periods: tuple[int, int]  # that are diffuse, and in which Z P Z' may cancel
    loglike_obs: Array
    predicted_mean: Array
    predicted_cov: Array
    filtered_mean: Array
    filtered_cov: Array

    # What the last axis of each array runs over.
    _AXES: ClassVar[dict[str, str]] = {
        "loglike_obs": "likelihood",
        **dict.fromkeys(["predicted_mean", "predicted_cov"], "states"),
        **dict.fromkeys(["filtered_mean", "filtered_cov"], "states"),
        **dict.fromkeys(["predicted_obs", "innovations", "innovation_cov"], "series"),
    }
    _BANDS: ClassVar[tuple[str, ...]] = ("filtered", "predicted", "predicted_obs")

    @property
    def diffuse_periods(self) -> int:
        return self._start_periods[0]

    @cached_property
    def predicted_obs(self) -> Array:
        """(n, p): each observation's forecast from the periods before it."""
        return observation_mean(self.model._matrices, self.predicted_mean)

    @cached_property
    def innovations(self) -> Array:
        """(n, p): y less `predicted_obs`; NaN where y is missing."""
        return read_only(self._sample.table() - self.predicted_obs)

    @cached_property
    def innovation_cov(self) -> Array:
        """(n, p, p): Z P Z' + H, for missing entries too."""
        head = self._start_rows("predicted_signal_cov", self._start_periods[1])
        return observation_cov(self.model._matrices, self.predicted_cov, head, errors=True)

    @cached_property
    def predicted_diffuse_cov(self) -> Array:
        """(diffuse_periods, m, m): the coefficient of κ in the predicted covariance."""
        return _diffuse_cov(self._diffuse_columns("predicted"))

    @cached_property
    def filtered_diffuse_cov(self) -> Array:
        """(diffuse_periods, m, m): the coefficient of κ in the filtered covariance."""
        return _diffuse_cov(self._diffuse_columns("filtered"))

    def to_frame(self, name: str) -> "pd.DataFrame":
        """The array of that name, labelled with the periods and the states or series.

        A covariance gets a row per period and variable, so ``frame.loc[period]`` is a matrix.
        """
        if name not in self._AXES:
            raise InputError(f"There is no array {name!r}. Choose from: {', '.join(self._AXES)}.")
        array = getattr(self, name)
        table = array[:, None] if array.ndim == 1 else array
        return _labels.labelled(table, self._sample.periods, self._names(self._AXES[name]))

    def bands(self, kind: str | None = None, *, level: float = 0.95) -> "pd.DataFrame":
        """A row per period, with the columns mean, std, lower and upper under each variable.

        Parameters
        ----------
        kind : str, optional
            "filtered", "predicted" or "smoothed" for the states; "predicted_obs" or
            "smoothed_obs" for the series. By default, the states given the most data.
        level : float
            The probability that each band covers. A band is infinite while its variable is
            diffuse.
        """
        kind = self._BANDS[0] if kind is None else kind
        if kind not in self._BANDS:
            raise InputError(f"There are no {kind!r} bands. Choose from: {', '.join(self._BANDS)}.")
        stage = kind.removesuffix("_obs")
        diffuse = self._diffuse_columns(stage)
        if kind == stage:
            mean, cov, axis = getattr(self, f"{kind}_mean"), getattr(self, f"{kind}_cov"), "states"
        else:
            cov = getattr(self, "innovation_cov" if stage == "predicted" else "smoothed_obs_cov")
            mean, axis = getattr(self, kind), "series"
            diffuse = diffuse_series(self.model._matrices, diffuse)
        std = _labels.deviations(cov, diffuse)
        return _labels.bands(mean, std, level, self._sample.periods, self._names(axis))

    def _names(self, axis: str) -> Any:
        names = {
            "states": self.model.state_names,
            "series": self._sample.series,
            "likelihood": ["loglike"],
        }
        return names.get(axis)

    def _rerun(self) -> Run:
        return Run(self.model._system, self._sample.values)

    def _diffuse_columns(self, stage: str) -> Array:
        """(rows, columns, m): U, with U'U the diffuse covariance of the first periods."""
        return self._start_rows(f"{stage}_diffuse", self.diffuse_periods)

    def _start_rows(self, name: str, rows: int) -> Array:
        """The first rows of an array that the kernel makes only on request."""
        if rows == 0:
            return self.filtered_cov[:0, :0]
        if name not in self._start_arrays:
            run, most = self._rerun(), max(self._start_periods)
            arrays = run.smooth(False, most) if name.startswith("smoothed") else run.filter(most)
            for key, array in arrays.items():
                if key.endswith("_diffuse"):
                    self._start_arrays[key] = array
                elif key.endswith("_signal_cov"):  # a filter collapses sooner than a smoother
                    self._start_arrays.setdefault(key, array[: run.fragile_periods])
        return self._start_arrays[name][:rows]

    @cached_property
    def _start_arrays(self) -> dict[str, Array]:
        return {}

    def __repr__(self) -> str:
        n, m = self.filtered_mean.shape
        return f"<{type(self).__name__}: {n} periods, {m} states, loglike {self.loglike:.10g}>"


@dataclass(frozen=True, eq=False, repr=False)
class SmoothResult(FilterResult):
    """All that `FilterResult` has, and each state and disturbance given all the data.

    Attributes
    ----------
    smoothed_mean : ndarray, (n, m)
    smoothed_cov : ndarray, (n, m, m)
    """

    smoothed_mean: Array
    smoothed_cov: Array
    _identified: bool

    _AXES: ClassVar[dict[str, str]] = {
        **FilterResult._AXES,
        **dict.fromkeys(["smoothed_mean", "smoothed_cov", "smoothed_lag_cov"], "states"),
        **dict.fromkeys(["smoothed_obs", "smoothed_obs_cov"], "series"),
        **dict.fromkeys(["obs_disturbance", "obs_disturbance_cov"], "series"),
        **dict.fromkeys(["state_disturbance", "state_disturbance_cov"], "shocks"),
    }
    _BANDS: ClassVar[tuple[str, ...]] = ("smoothed", "smoothed_obs", *FilterResult._BANDS)

    @property
    def smoothed_lag_cov(self) -> Array:
        """(n, m, m): row t is Cov(a[t+1], a[t]). The last row reaches past the data."""
        return self._steps["lag_cov"]

    @cached_property
    def smoothed_obs(self) -> Array:
        """(n, p): the signal d + Z a, which fills the gaps of y."""
        return observation_mean(self.model._matrices, self.smoothed_mean)

    @cached_property
    def smoothed_obs_cov(self) -> Array:
        """(n, p, p): the covariance of the signal, without H."""
        head = self._start_rows("smoothed_signal_cov", self._start_periods[1])
        return observation_cov(self.model._matrices, self.smoothed_cov, head, errors=False)

    @cached_property
    def state_disturbance(self) -> Array:
        """(n, shocks): the mean of n[t], which moves the state from t to t + 1."""
        return _disturbances.shock_mean(self.model._matrices, self._steps["scores"])

    @cached_property
    def state_disturbance_cov(self) -> Array:
        """(n, shocks, shocks)"""
        return _disturbances.shock_cov(
            self.model._matrices,
            self._steps["information"],
            self.smoothed_cov,
            self.smoothed_lag_cov,
        )

    @cached_property
    def obs_disturbance(self) -> Array:
        """(n, p): the mean of e[t]. Where y is missing, it is what the other errors imply."""
        y = self._sample.table()
        errors = (y - self.smoothed_obs)[:, None]
        completed = _disturbances.complete_errors(self.model._matrices, y, errors)
        return read_only(completed[:, 0])

    @cached_property
    def obs_disturbance_cov(self) -> Array:
        """(n, p, p)"""
        y = self._sample.table()
        size = 8 * y.size * y.shape[1]
        require_memory(size, "The observation disturbances' covariances", "Use fewer periods.")
        return _disturbances.error_cov(self.model._matrices, y, self.smoothed_obs_cov)

    @cached_property
    def _steps(self) -> dict[str, Array]:
        arrays = self._rerun().smooth(True)
        return {name: arrays[name] for name in ("scores", "information", "lag_cov")}

    def _diffuse_columns(self, stage: str) -> Array:
        if stage == "smoothed" and self._identified:
            return self.filtered_cov[:0, :0]
        return super()._diffuse_columns(stage)
