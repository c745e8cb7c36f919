"""`ssm.filter` and `ssm.smooth`.

Deferred attributes come from a second run, since the caller may write in the arrays of the first.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from statsmodels.tsa.statespace import kalman_filter as flags
from statsmodels.tsa.statespace import kalman_smoother as outputs

from fastkf._arrays import Array, writable
from fastkf._kernels.kalman import Run
from fastkf.compat.statsmodels import _likelihood, _results, _workings
from fastkf.compat.statsmodels._deferred import Recipe, defer
from fastkf.compat.statsmodels._dispatch import Dispatcher
from fastkf.compat.statsmodels._frozen import new_results
from fastkf.compat.statsmodels._internals import (
    FilterStandIn,
    Skipped,
    inputs_of,
    replay,
    start_afresh,
)
from fastkf.compat.statsmodels._late import DISTURBANCES
from fastkf.compat.statsmodels._likelihood import Task
from fastkf.compat.statsmodels._reading import Model
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.compat.statsmodels._stretch import Stretch, filter_stretches
from fastkf.statespace import has_covariances

_OPTIONS = ("filter_method", "inversion_method", "stability_method", "filter_timing", "tolerance")
_SERVED = flags.FILTER_CONVENTIONAL | flags.FILTER_UNIVARIATE
_LARGE = flags.MEMORY_NO_PREDICTED_COV | flags.MEMORY_NO_FILTERED_COV | flags.MEMORY_NO_FORECAST_COV
_UNSMOOTHABLE = flags.MEMORY_NO_PREDICTED | flags.MEMORY_NO_GAIN | flags.MEMORY_NO_SMOOTHING
_DISTURBANCES = outputs.SMOOTHER_DISTURBANCE | outputs.SMOOTHER_DISTURBANCE_COV

_GAINS = "_kalman_gain", "tmp1", "tmp2", "tmp3", "tmp4"
_MISSING = "missing_forecasts", "missing_forecasts_error", "missing_forecasts_error_cov"
_INFORMATION = "scaled_smoothed_estimator_cov", "scaled_smoothed_estimator_cov_presample"
_OPTIONAL = (
    *(f"collapsed_forecasts{part}" for part in ("", "_error", "_error_cov")),
    "forecasts_error_diffuse_cov",
    "predicted_diffuse_state_cov",
)
_DIFFUSE_ESTIMATORS = (
    "scaled_smoothed_diffuse_estimator",
    "scaled_smoothed_diffuse1_estimator_cov",
    "scaled_smoothed_diffuse2_estimator_cov",
)

Stretches = Callable[[], Iterable[Stretch]]
Groups = list[tuple[Iterable[str], Recipe]]


def _joined(
    stretches: Stretches, find: Callable[[Stretch], dict[str, Array]], n: int, memory: int
) -> Recipe:
    return lambda: _results.join(((part, find(part)) for part in stretches()), n, memory)


def _once(stretches: Stretches) -> Stretches:
    found: list[Stretch] = []

    def kept() -> list[Stretch]:
        if not found:
            found[:] = stretches()
        return found

    return kept


def _smooth(model: Model, y: Array, *choices: bool) -> tuple[Run, dict[str, Array]]:
    run = model.run(y)
    arrays = run.smooth_steps(*choices)
    _likelihood.check(run)
    for array in arrays.values():
        writable(array)
    return run, arrays


def _information(model: Model, y: Array) -> dict[str, Any]:
    arrays = _smooth(model, y, True, False, True)[1]
    return _results.state_attributes(arrays, outputs.SMOOTHER_DISTURBANCE_COV)


def _disturbances(stretches: Stretches, shocks: list[Array], wanted: int) -> dict[str, Any]:
    (stretch,), (selection, cov) = stretches(), shocks
    found = _results.disturbance_attributes(stretch, selection, cov, wanted)
    return dict.fromkeys(DISTURBANCES) | found


class FastOutput(Dispatcher):
    def filter(self, *arguments: Any, **options: Any) -> Any:
        return self._either("filter", self._fast_filter, arguments, options)

    def smooth(self, *arguments: Any, **options: Any) -> Any:
        if len(arguments) == 1 and "smoother_output" not in options:
            options, arguments = {"smoother_output": arguments[0], **options}, ()
        return self._either("smooth", self._fast_smooth, arguments, options)

    def _read_for_results(self, options: dict[str, Any]) -> Task:
        """Results hold the workings of the conventional filter, or of the univariate one."""
        if options.get("complex_step"):
            raise Unsupported("the matrices are complex or in single precision")
        if self.results_class is not outputs.SmootherResults:
            raise Unsupported("results_class is not statsmodels' own")
        method = self.filter_method & ~flags.FILTER_CONCENTRATED
        if (
            not method
            or method & ~_SERVED
            or not self.inversion_method & ~flags.INVERT_UNIVARIATE
            or self.filter_timing
            or options.pop("loglikelihood_burn", None) is not None
        ):
            raise Unsupported("the results are of another variant of the filter")
        task = self._read(options)
        if self.filter_univariate and has_covariances(task.model.obs_cov):
            raise Unsupported("the univariate filter's results are of transformed series")
        return task

    def _fast_filter(self, options: dict[str, Any]) -> Any:
        memory = options.pop("conserve_memory", None)
        memory = self.conserve_memory | flags.MEMORY_NO_SMOOTHING if memory is None else memory
        task = self._read_for_results(options)
        model, scale = _likelihood.at_best_scale(task)
        conserve = bool(memory & _LARGE)
        stretches: Stretches
        stretches = partial(filter_stretches, model, task.y, self.filter_univariate, conserve)
        if memory & _LARGE == _LARGE:
            parts = filter_stretches(model, task.y, self.filter_univariate, True, covariances=False)
        else:
            parts = iter(stretches())
        if not conserve:
            stretches = _once(stretches)
        results, groups = self._filter_results("filter", task, scale, parts, stretches, memory)
        defer(results, groups)
        return results

    def _fast_smooth(self, options: dict[str, Any]) -> Any:
        wanted = options.pop("smoother_output", None)
        wanted = (self.smoother_output if wanted is None else wanted) & self.smoother_output
        whole = options.pop("update_filter", True)
        if self.conserve_memory & _UNSMOOTHABLE:
            raise Unsupported("conserve_memory drops what statsmodels' smoother needs")
        usual = outputs.SMOOTH_UNIVARIATE if self.filter_univariate else outputs.SMOOTH_CONVENTIONAL
        if self.smooth_method not in (0, usual):
            raise Unsupported("the results are of another variant of the smoother")
        task = self._read_for_results(options)
        if task.concentrated and not whole:
            raise Unsupported("the scale is concentrated out without the filter's results")
        model, scale = _likelihood.at_best_scale(task)
        y, told, by_entry = task.y, self.filter_univariate, bool(whole or wanted & _DISTURBANCES)
        lags = bool(wanted & outputs.SMOOTHER_STATE_AUTOCOV)
        covariances = bool(wanted & _results.COVARIANCES or model.diffuse_states)
        run, arrays = _smooth(model, y, covariances, lags, by_entry)
        stretches: Stretches
        if by_entry:
            again = partial(_smooth, model, y, covariances, False, True)
            stretches = _once(lambda: [Stretch(model, y, *again(), 0, told)])
        else:
            stretches = partial(filter_stretches, model, y, told, False)
        memory = self.conserve_memory
        if whole:
            parts = [Stretch(model, y, run, arrays, 0, told)]
            results, groups = self._filter_results("smooth", task, scale, parts, stretches, memory)
        else:
            results, groups = self._new_results("smooth", task, memory, arrays["loglike_obs"]), []
            results.nobs_diffuse = run.diffuse_periods
        self._notes.skipped_smoother = self._notes.skipped_filter
        state = vars(results)
        state |= _results.state_attributes(arrays, wanted) | dict.fromkeys(_DIFFUSE_ESTIMATORS)
        state["_SmootherResults__smoothed_state_autocovariance"] = {}
        if wanted & _DISTURBANCES:
            shocks = [m.transpose(2, 0, 1).copy() for m in (results.selection, results.state_cov)]
            groups.append((DISTURBANCES, partial(_disturbances, stretches, shocks, wanted)))
        n = self.nobs
        groups.append((["innovations_transition"], _joined(stretches, _workings.closed_loop, n, 0)))
        if wanted & _results.COVARIANCES and not by_entry:
            groups.append((_INFORMATION, partial(_information, model, y)))
        if by_entry and run.diffuse_periods:
            estimators = _joined(stretches, _workings.diffuse_estimators, n, 0)
            groups.append((_DIFFUSE_ESTIMATORS, estimators))
        defer(results, groups)
        return results

    def _new_results(self, step: str, task: Task, memory: int, terms: Any = None) -> Any:
        results = new_results(self, task, memory)
        self._notes.skipped_filter = Skipped(step, inputs_of(results), terms)
        return results

    def _filter_results(
        self,
        step: str,
        task: Task,
        scale: float,
        parts: Iterable[Stretch],
        stretches: Stretches,
        memory: int,
    ) -> tuple[Any, Groups]:
        """The results from `parts`, and the attributes yet to come from `stretches`."""
        n, diffuse_periods = self.nobs, 0

        def find(stretch: Stretch) -> dict[str, Array]:
            nonlocal diffuse_periods
            diffuse_periods += stretch.diffuse
            return _results.filter_stacks(stretch, memory)

        stacks = _results.join(((part, find(part)) for part in parts), n, memory)
        results = self._new_results(step, task, memory)
        vars(results).update(
            dict.fromkeys((*_MISSING, *_OPTIONAL)) | stacks,
            **{name: getattr(self, name) for name in (*_OPTIONS, "loglikelihood_burn")},
            conserve_memory=memory,
            converged=False,
            period_converged=0,
            nobs_diffuse=diffuse_periods,
            scale=scale,
            llf=stacks["llf_obs"][self.loglikelihood_burn :].sum(),
        )
        if self._state_intercept.shape[1] > 1:  # the kernels were not given its last column
            last = slice(-2 if results.memory_no_predicted_mean else -1, None)
            results.predicted_state[:, last] += self._state_intercept[:, -1:]
        if not diffuse_periods:
            results.initial_diffuse_state_cov = None
        if results.memory_no_likelihood:
            results.llf_obs = None
        if results.invert_lu or results.solve_lu:  # the property then marks gaps differently
            results._standardized_forecasts_error = None
        if results.filter_concentrated:
            for name in "obs_cov", "state_cov", "initial_state_cov":
                setattr(results, name, scale * getattr(results, name))
        elif self._scale is not None:
            results.filter_concentrated, results.scale = True, self._scale
        gaps = results.nmissing.any()
        gains = _GAINS if gaps and not results.memory_no_gain else (*_GAINS, "M", "M_diffuse")
        groups: Groups = [(gains, _joined(stretches, _workings.gain_stacks, n, memory))]
        if gaps:
            groups.append((_MISSING, _joined(stretches, _workings.observed_first, n, memory)))
        return results, groups

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._notes.skipped_filter = self._notes.skipped_smoother = start_afresh(self)

    def _filter(self, *arguments: Any, **options: Any) -> Any:
        if self.prefix == "d":
            self._notes.skipped_filter = None
        return super()._filter(*arguments, **options)

    def _smooth(self, *arguments: Any, **options: Any) -> Any:
        if self.prefix == "d":
            self._notes.skipped_smoother = None
        return super()._smooth(*arguments, **options)

    @property
    def _kalman_filter(self) -> Any:
        call = self._notes.skipped_filter if self.prefix == "d" else None
        if call is not None and call.terms is not None:
            return FilterStandIn(self, call)
        replay(self, call)
        return super()._kalman_filter

    @property
    def _kalman_smoother(self) -> Any:
        replay(self, self._notes.skipped_smoother if self.prefix == "d" else None)
        return super()._kalman_smoother

    @property
    def _statespace(self) -> Any:
        replay(self, self._notes.skipped_filter if self.prefix == "d" else None)
        return super()._statespace
