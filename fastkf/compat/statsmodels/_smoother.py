"""The class that an accelerated model's `ssm` gets, and its likelihood."""

import math
from typing import Any

import numpy as np

from fastkf.compat.statsmodels import _likelihood, _scores
from fastkf.compat.statsmodels._audit import Audited
from fastkf.compat.statsmodels._dispatch import warn_of
from fastkf.compat.statsmodels._gradient import Slope, all_numbers, find_slope
from fastkf.compat.statsmodels._internals import Skipped
from fastkf.compat.statsmodels._output import FastOutput
from fastkf.compat.statsmodels._reading import start_blocks
from fastkf.compat.statsmodels._record import NoLikelihood, Unsupported
from fastkf.compat.statsmodels._simulation import FastPaths
from fastkf.compat.statsmodels._simulation_smoother import FastSimulationSmoother

# A complex step moves the real parts by its square, so those of one gradient differ this little.
_SAME_POINT = 1e-13
_LOGLIKE = Skipped("loglike", {})


class FastSmoother(Audited, FastOutput, FastPaths, FastSimulationSmoother):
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

    def _reject(self, fault: NoLikelihood, options: dict[str, Any]) -> Any:
        """A search keeps statsmodels' number, and so its path, unless that might be accepted."""
        notes = self._notes
        if options.get("complex_step") or (notes.searching and notes.start_loglike is None):
            return super().loglike(**options)
        if notes.start_loglike is None or not notes.searching:
            warn_of(fault, "The log-likelihood is given as minus infinity.", 4)
            return np.float64(-math.inf)
        rejected = np.float64(notes.start_loglike - abs(notes.start_loglike) - self.nobs)
        try:
            value = super().loglike(**options)
        except np.linalg.LinAlgError:
            return rejected
        return value if value < notes.start_loglike else rejected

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
