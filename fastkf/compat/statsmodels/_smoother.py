"""The class that an accelerated model's `ssm` gets. Each call tries the kernels first."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as flags
from statsmodels.tsa.statespace import kalman_smoother as outputs
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from fastkf._errors import FastKFWarning
from fastkf.compat.statsmodels import _derivatives, _likelihood, _results
from fastkf.compat.statsmodels._likelihood import Task
from fastkf.compat.statsmodels._reading import read_data, read_model, stacks
from fastkf.compat.statsmodels._record import OPEN_RECORDS, NoLikelihood, Record, Unsupported

# Variants that give the same likelihood by another route.
_EQUIVALENT = flags.FILTER_CONVENTIONAL | flags.FILTER_UNIVARIATE | flags.FILTER_CONCENTRATED
_EQUIVALENT |= flags.FILTER_COLLAPSED | flags.FILTER_CHANDRASEKHAR
_STATES = outputs.SMOOTHER_STATE | outputs.SMOOTHER_STATE_COV | outputs.SMOOTHER_STATE_AUTOCOV
_OPTIONS = ("filter_method", "inversion_method", "stability_method", "filter_timing", "tolerance")


@dataclass
class Notes:
    """All that acceleration adds to an object. It is left out of pickles."""

    record: Record = field(default_factory=Record)
    slope: _derivatives.Slope | None = None
    skipped: str | None = None  # the last call, if it left statsmodels' own objects stale
    terms: Any = None  # that call's log-likelihood per period
    searching: bool = False
    start_loglike: float | None = None


class _SkippedFilter:
    """Stands for statsmodels' compiled filter, which runs only if more than this is asked of it."""

    def __init__(self, ssm: "FastSmoother") -> None:
        self._ssm, self.loglikelihood = ssm, ssm._notes.terms

    def __getattr__(self, name: str) -> Any:
        self._ssm._catch_up()
        return getattr(self._ssm._kalman_filter, name)


class FastSmoother(SimulationSmoother):  # type: ignore[misc]
    @cached_property
    def _notes(self) -> Notes:
        return Notes()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        from fastkf.compat.statsmodels import _blank

        state = {name: value for name, value in vars(self).items() if name != "_notes"}
        return _blank, (SimulationSmoother,), state

    def loglike(self, **options: Any) -> Any:
        notes = self._notes
        try:
            value = self._attempt("loglike", self._fast_loglike, options)
        except NoLikelihood as fault:
            return self._reject(fault, options)
        except Unsupported:
            return super().loglike(**options)
        if notes.searching and notes.start_loglike is None:
            notes.start_loglike = value.real
        return value

    def loglikeobs(self, **options: Any) -> Any:
        return self._either("loglikeobs", self._fast_terms, (), options)

    def filter(self, *arguments: Any, **options: Any) -> Any:
        return self._either("filter", self._fast_filter, arguments, options)

    def smooth(self, *arguments: Any, **options: Any) -> Any:
        if len(arguments) == 1 and "smoother_output" not in options:
            arguments, options = (), {"smoother_output": arguments[0], **options}
        return self._either("smooth", self._fast_smooth, arguments, options)

    def _either(
        self, step: str, fast: Callable[..., Any], arguments: Any, options: dict[str, Any]
    ) -> Any:
        try:
            return self._attempt(step, fast, {"positional": True} if arguments else options)
        except NoLikelihood as fault:
            if not options.get("complex_step"):
                _warn(fault, "These results are statsmodels' own, and cannot be relied on.", 4)
        except Unsupported:
            pass
        return getattr(super(), step)(*arguments, **options)

    def _attempt(self, step: str, fast: Callable[..., Any], options: dict[str, Any]) -> Any:
        notes, reason = self._notes, ""
        notes.skipped = notes.terms = None
        try:
            result = fast(dict(options))
            notes.skipped = step
            return result
        except Unsupported as fault:
            reason = str(fault)
            raise
        finally:
            label = f"{step} (complex step)" if options.get("complex_step") else step
            for record in notes.record, *OPEN_RECORDS:
                record[label, reason] += 1

    def _reject(self, fault: NoLikelihood, options: dict[str, Any]) -> Any:
        """A search keeps statsmodels' number, and so its path, unless that might be accepted."""
        notes = self._notes
        if not notes.searching:
            _warn(fault, "The log-likelihood is given as minus infinity.", 4)
            return np.float64(-math.inf)
        if notes.start_loglike is None:
            return super().loglike(**options)
        rejected = np.float64(notes.start_loglike - abs(notes.start_loglike) - self.nobs)
        try:
            value = super().loglike(**options)
        except np.linalg.LinAlgError:
            return rejected
        return value if value.real < notes.start_loglike else rejected

    def _read(self, options: dict[str, Any]) -> tuple[Task, Any]:
        """The task, and the change of its model if this is a complex step."""
        stepping = options.pop("complex_step", False)
        burn = options.pop("loglikelihood_burn", self.loglikelihood_burn)
        if stepping:
            options.pop("inversion_method", None)
        if unknown := [name for name, value in options.items() if value is not None]:
            raise Unsupported(f"the call has the option {unknown[0]}")
        if self.filter_method & ~_EQUIVALENT or not isinstance(burn, int | np.integer) or burn < 0:
            raise Unsupported("filter_method or loglikelihood_burn is unusual")
        y, views = read_data(self), stacks(self)
        prefix = "d" if all([view.dtype == np.float64 for view in views]) else self.prefix
        if prefix != "d" and not (stepping and prefix == "z"):
            raise Unsupported("the matrices are complex or in single precision")
        model = read_model(self, views, real_part=prefix == "z")
        concentrated = bool(self.filter_method & flags.FILTER_CONCENTRATED)
        if concentrated and model.diffuse_states:
            raise Unsupported("the scale is concentrated out with an exact diffuse start")
        task = Task(model, y, min(burn, len(y)), concentrated)
        if prefix == "d":
            return task, None
        if self.filter_timing:
            raise Unsupported("filter_timing is used with a complex step")
        return task, _derivatives.read_changes(self, views, model)

    def _fast_loglike(self, options: dict[str, Any]) -> Any:
        task, changes = self._read(options)
        if changes is None:
            return np.float64(_likelihood.loglike(task))
        if task.concentrated:
            return _derivatives.complex_terms(task, changes).sum()
        self._notes.slope = _derivatives.find_slope(task, self._notes.slope)
        return np.complex128(self._notes.slope.along(changes))

    def _fast_terms(self, options: dict[str, Any]) -> Any:
        if self.memory_no_likelihood:
            raise Unsupported("conserve_memory is set")
        task, changes = self._read(options)
        if changes is None:
            return _likelihood.loglike_terms(task)
        return _derivatives.complex_terms(task, changes)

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
            or self.inversion_method != SimulationSmoother.inversion_method
            or self.filter_timing
            or options.get("loglikelihood_burn") is not None
        ):
            raise Unsupported("the results are of another variant of the filter")
        options.pop("loglikelihood_burn", None)
        task = self._read(options)[0]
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
            shocks = (np.ascontiguousarray(m.transpose(2, 0, 1), float)
                      for m in (results.selection, results.state_cov))
            vars(results).update(_results.disturbance_attributes(model, arrays, news, *shocks))
        else:
            results = self._new_results()
            self._notes.terms = arrays["loglike_obs"]
        vars(results).update(
            _results.state_attributes(arrays),
            scaled_smoothed_diffuse_estimator=None,
            scaled_smoothed_diffuse1_estimator_cov=None,
            scaled_smoothed_diffuse2_estimator_cov=None,
            _SmootherResults__smoothed_state_autocovariance={},
        )
        return results

    def _new_results(self) -> Any:
        self._initialize_representation()
        results = self.results_class(self)
        results.nobs_diffuse = 0
        return results

    def _filter_results(self, model: Any, arrays: Any, news: Any, scale: float, memory: int) -> Any:
        usual, self.conserve_memory = self.conserve_memory, memory
        try:
            results = self._new_results()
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
        if self.filter_concentrated:
            for name in "obs_cov", "state_cov", "initial_state_cov":
                setattr(results, name, scale * getattr(results, name))
        elif self._scale is not None:
            results.filter_concentrated, results.scale = True, self._scale
        return results

    def _catch_up(self) -> None:
        """Make the call that the kernels served again, for code that reads statsmodels' objects."""
        step, self._notes.skipped = self._notes.skipped, None
        if step is not None:
            getattr(super(), step)()

    def _filter(self, *arguments: Any, **options: Any) -> Any:
        self._notes.skipped = None
        return super()._filter(*arguments, **options)

    @property
    def _kalman_filter(self) -> Any:
        if self._notes.skipped and self._notes.terms is not None:
            return _SkippedFilter(self)
        self._catch_up()
        return super()._kalman_filter

    @property
    def _kalman_smoother(self) -> Any:
        self._catch_up()
        return super()._kalman_smoother

    @property
    def _statespace(self) -> Any:
        self._catch_up()
        return super()._statespace


def _warn(fault: NoLikelihood, outcome: str, depth: int) -> None:
    warnings.warn(f"{fault.detail} {outcome}", FastKFWarning, stacklevel=depth + 1)
