"""`ssm.filter` and `ssm.smooth`."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as flags
from statsmodels.tsa.statespace import kalman_smoother as outputs

from fastkf.compat.statsmodels import _likelihood, _results
from fastkf.compat.statsmodels._dispatch import Dispatcher
from fastkf.compat.statsmodels._internals import FilterStandIn, Skipped, inputs_of, replay
from fastkf.compat.statsmodels._likelihood import Task
from fastkf.compat.statsmodels._record import Unsupported

_STATES = outputs.SMOOTHER_STATE | outputs.SMOOTHER_STATE_COV | outputs.SMOOTHER_STATE_AUTOCOV
_OPTIONS = ("filter_method", "inversion_method", "stability_method", "filter_timing", "tolerance")


class FastOutput(Dispatcher):
    def filter(self, *arguments: Any, **options: Any) -> Any:
        return self._either("filter", self._fast_filter, arguments, options)

    def smooth(self, *arguments: Any, **options: Any) -> Any:
        if len(arguments) == 1 and "smoother_output" not in options:
            options, arguments = {"smoother_output": arguments[0], **options}, ()
        return self._either("smooth", self._fast_smooth, arguments, options)

    def _read_for_results(self, options: dict[str, Any], memory: int) -> Task:
        """Results hold the workings of one variant of the filter, the default."""
        if options.get("complex_step"):
            raise Unsupported("the matrices are complex or in single precision")
        if memory & ~flags.MEMORY_NO_SMOOTHING:
            raise Unsupported("conserve_memory is set")
        if self.results_class is not outputs.SmootherResults:
            raise Unsupported("results_class is not statsmodels' own")
        if (
            self.filter_method & ~flags.FILTER_CONCENTRATED != flags.FILTER_CONVENTIONAL
            or not self.inversion_method & ~flags.INVERT_UNIVARIATE
            or self.filter_timing
            or options.get("loglikelihood_burn") is not None
        ):
            raise Unsupported("the results are of another variant of the filter")
        options.pop("loglikelihood_burn", None)
        task = self._read(options)
        if task.model.diffuse_states:
            raise Unsupported("results with an exact diffuse start hold statsmodels' own workings")
        return task

    def _fast_filter(self, options: dict[str, Any]) -> Any:
        memory = options.pop("conserve_memory", None)
        memory = self.conserve_memory | flags.MEMORY_NO_SMOOTHING if memory is None else memory
        task = self._read_for_results(options, memory)
        model, scale = _likelihood.at_best_scale(task)
        run = model.run(task.y)
        arrays = run.filter()
        _likelihood.check(run)
        news = _results.find_innovations(model, task.y, arrays)
        return self._filter_results(model, arrays, news, scale, memory)

    def _fast_smooth(self, options: dict[str, Any]) -> Any:
        wanted = options.pop("smoother_output", None)
        wanted = self.smoother_output if wanted is None else wanted
        whole = options.pop("update_filter", True)
        if self.memory_no_smoothing:
            raise Unsupported("conserve_memory is set")
        task = self._read_for_results(options, self.conserve_memory)
        usual = wanted == self.smoother_output == outputs.SMOOTHER_ALL
        if not (usual if whole else wanted == _STATES and not task.concentrated):
            raise Unsupported("smoother_output asks for part of the results")
        if self.smooth_method not in (0, outputs.SMOOTH_CONVENTIONAL):
            raise Unsupported("the results are of another variant of the smoother")
        model, scale = _likelihood.at_best_scale(task)
        run = model.run(task.y)
        arrays = run.smooth(True)
        _likelihood.check(run)
        if whole:
            news = _results.find_innovations(model, task.y, arrays)
            results = self._filter_results(model, arrays, news, scale, self.conserve_memory)
            shocks = (
                np.ascontiguousarray(m.transpose(2, 0, 1), float)
                for m in (results.selection, results.state_cov)
            )
            vars(results).update(_results.disturbance_attributes(model, arrays, news, *shocks))
        else:
            results = self._new_results("smooth", arrays["loglike_obs"])
        self._notes.skipped_smoother = self._notes.skipped_filter
        vars(results).update(
            _results.state_attributes(arrays),
            scaled_smoothed_diffuse_estimator=None,
            scaled_smoothed_diffuse1_estimator_cov=None,
            scaled_smoothed_diffuse2_estimator_cov=None,
            _SmootherResults__smoothed_state_autocovariance={},
        )
        return results

    def _new_results(self, step: str, terms: Any = None) -> Any:
        self._initialize_representation()
        results = self.results_class(self)
        results.nobs_diffuse = 0
        self._notes.skipped_filter = Skipped(step, inputs_of(results), terms)
        return results

    def _filter_results(self, model: Any, arrays: Any, news: Any, scale: float, memory: int) -> Any:
        usual, self.conserve_memory = self.conserve_memory, memory
        try:
            results = self._new_results("filter" if memory else "smooth")
        finally:
            self.conserve_memory = usual
        kept = slice(-1 if memory else 0, None)
        vars(results).update(
            _results.filter_attributes(model, arrays, news, self._state_intercept[:, -1], kept),
            **{name: getattr(self, name) for name in (*_OPTIONS, "loglikelihood_burn")},
            **dict.fromkeys(f"collapsed_forecasts{part}" for part in ("", "_error", "_error_cov")),
            forecasts_error_diffuse_cov=None,
            predicted_diffuse_state_cov=None,
            conserve_memory=memory,
            converged=False,
            period_converged=0,
            scale=scale,
            llf=arrays["loglike_obs"][self.loglikelihood_burn :].sum(),
        )
        if self.invert_lu or self.solve_lu:  # statsmodels then marks gaps differently
            results._standardized_forecasts_error[~news.seen.T] = np.nan
        if self.filter_concentrated:
            for name in "obs_cov", "state_cov", "initial_state_cov":
                setattr(results, name, scale * getattr(results, name))
        elif self._scale is not None:
            results.filter_concentrated, results.scale = True, self._scale
        return results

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
