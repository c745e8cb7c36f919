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
from fastkf.compat.statsmodels import _likelihood, _results, _scores
from fastkf.compat.statsmodels._gradient import Slope, all_numbers, find_slope
from fastkf.compat.statsmodels._internals import FilterStandIn, Skipped, inputs_of, replay
from fastkf.compat.statsmodels._likelihood import Task
from fastkf.compat.statsmodels._reading import read_data, read_model, stacks, start_blocks
from fastkf.compat.statsmodels._record import OPEN_RECORDS, NoLikelihood, Record, Unsupported

# Variants that give the same likelihood by another route.
_EQUIVALENT = flags.FILTER_CONVENTIONAL | flags.FILTER_UNIVARIATE | flags.FILTER_CONCENTRATED
_EQUIVALENT |= flags.FILTER_COLLAPSED | flags.FILTER_CHANDRASEKHAR
_STATES = outputs.SMOOTHER_STATE | outputs.SMOOTHER_STATE_COV | outputs.SMOOTHER_STATE_AUTOCOV
# A complex step moves the real parts by its square, so those of one gradient differ this little.
_SAME_POINT = 1e-13
_LOGLIKE = Skipped("loglike", {})
_OPTIONS = ("filter_method", "inversion_method", "stability_method", "filter_timing", "tolerance")


@dataclass
class Notes:
    """All that acceleration adds to an object. It is left out of pickles."""

    record: Record = field(default_factory=Record)
    slope: tuple[Any, Slope] | None = None  # of the last complex step, with what it depends on
    skipped_filter: Skipped | None = None
    skipped_smoother: Skipped | None = None
    searching: bool = False
    start_loglike: float | None = None


class FastSmoother(SimulationSmoother):  # type: ignore[misc]
    conserve_memory: int

    @cached_property
    def _notes(self) -> Notes:
        return Notes()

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
            options, arguments = {"smoother_output": arguments[0], **options}, ()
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
        reason = ""
        try:
            return fast(dict(options))
        except Unsupported as fault:
            reason = str(fault)
            raise
        finally:
            self._count(f"{step} (complex step)" if options.get("complex_step") else step, reason)

    def _count(self, step: str, reason: str) -> None:
        for record in self._notes.record, *OPEN_RECORDS:
            record[step, reason] += 1

    def _reject(self, fault: NoLikelihood, options: dict[str, Any]) -> Any:
        """A search keeps statsmodels' number, and so its path, unless that might be accepted."""
        notes = self._notes
        if options.get("complex_step") or (notes.searching and notes.start_loglike is None):
            return super().loglike(**options)
        if notes.start_loglike is None or not notes.searching:
            _warn(fault, "The log-likelihood is given as minus infinity.", 4)
            return np.float64(-math.inf)
        rejected = np.float64(notes.start_loglike - abs(notes.start_loglike) - self.nobs)
        try:
            value = super().loglike(**options)
        except np.linalg.LinAlgError:
            return rejected
        return value if value < notes.start_loglike else rejected

    def _read(self, options: dict[str, Any]) -> Task:
        stepping = options.pop("complex_step", False)
        burn = options.pop("loglikelihood_burn", self.loglikelihood_burn)
        if stepping:
            options.pop("inversion_method", None)
        if unknown := [name for name, value in options.items() if value is not None]:
            raise Unsupported(f"the call has the option {unknown[0]}")
        if self.filter_method & ~_EQUIVALENT or not isinstance(burn, int | np.integer) or burn < 0:
            raise Unsupported("filter_method or loglikelihood_burn is unusual")
        y, views = read_data(self, stepping), stacks(self)
        prefix = "d" if all(view.dtype == np.float64 for view in views) else self.prefix
        if prefix != "d" and not (stepping and prefix == "z"):
            raise Unsupported("the matrices are complex or in single precision")
        model = read_model(self, views, real_part=prefix == "z")
        concentrated = bool(self.filter_method & flags.FILTER_CONCENTRATED)
        if concentrated and model.diffuse_states:
            raise Unsupported("the scale is concentrated out with an exact diffuse start")
        return Task(model, y, min(int(burn), len(y)), concentrated, views[2:4], prefix == "z")

    def _slope(self, fixed: bool) -> Slope:
        slope = find_slope(self, self._read({}), fixed)
        if self._notes.start_loglike is None:
            self._notes.start_loglike = slope.loglike
        return slope

    def _fast_loglike(self, options: dict[str, Any]) -> Any:
        task = self._read(options)
        if not task.stepping:
            self._notes.skipped_filter = _LOGLIKE
            return np.float64(_likelihood.loglike(task))
        # For M + i D with a tiny D, the imaginary part is the derivative at M along D.
        numbers = all_numbers(self)
        kinds = [(states, block.initialization_type) for states, block in start_blocks(self)]
        key = task.y.tobytes(), task.burn, task.concentrated, kinds, dict(self.shapes)
        known, slope = self._notes.slope or (None, None)
        if not (
            slope
            and known == key
            and (abs(numbers.real - slope.point) <= _SAME_POINT * abs(slope.point)).all()
        ):
            slope = find_slope(self, task)
            self._notes.slope = key, slope
        return np.complex128(slope.loglike + 1j * (slope.gradient @ numbers.imag))

    def _fast_terms(self, options: dict[str, Any]) -> Any:
        if self.memory_no_likelihood:
            raise Unsupported("conserve_memory is set")
        task = self._read(options)
        if task.stepping:
            return _scores.complex_terms(self, task)
        self._notes.skipped_filter = _LOGLIKE
        return _likelihood.loglike_terms(task)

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


def _warn(fault: NoLikelihood, outcome: str, depth: int) -> None:
    warnings.warn(f"{fault.detail} {outcome}", FastKFWarning, stacklevel=depth + 1)
