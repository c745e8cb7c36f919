"""The class that an accelerated model's `ssm` gets, and its likelihood."""

import math
from typing import Any

import numpy as np

from fastkf.compat.statsmodels import _likelihood, _scores
from fastkf.compat.statsmodels._audit import Audited
from fastkf.compat.statsmodels._dispatch import warn_of
from fastkf.compat.statsmodels._gradient import find_slope, read_numbers
from fastkf.compat.statsmodels._internals import Skipped
from fastkf.compat.statsmodels._output import FastOutput
from fastkf.compat.statsmodels._reading import read_data
from fastkf.compat.statsmodels._record import Imprecise, NoLikelihood, Unsupported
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
        except Unsupported as fault:
            if notes.strict:
                raise
            return self._fall_back(fault, options)
        if notes.searching and notes.start_loglike is None:
            notes.start_loglike = value.real
        return value

    def loglikeobs(self, **options: Any) -> Any:
        return self._either("loglikeobs", self._fast_terms, (), options)

    def _fall_back(self, fault: Unsupported, options: dict[str, Any]) -> Any:
        if isinstance(fault, NoLikelihood):
            return self._reject(fault, options)
        value = super().loglike(**options)
        if value == 0 and not np.isnan(self.endog[:, self.loglikelihood_burn :]).all():
            detail = f"statsmodels' filter leaves out every observation, where {fault}."
            return self._reject(NoLikelihood(str(fault), detail), options)
        if isinstance(fault, Imprecise) and not (
            self._notes.searching or options.get("complex_step")
        ):
            warn_of(fault, "The log-likelihood is statsmodels' own, and cannot be relied on.")
        return value

    def _reject(self, fault: NoLikelihood, options: dict[str, Any]) -> Any:
        """A search keeps statsmodels' number, and so its path, unless that might be accepted."""
        notes = self._notes
        if options.get("complex_step") or (notes.searching and notes.start_loglike is None):
            return super().loglike(**options)
        if notes.start_loglike is None or not notes.searching:
            warn_of(fault, "The log-likelihood is given as minus infinity.")
            return np.float64(-math.inf)
        rejected = np.float64(notes.start_loglike - abs(notes.start_loglike) - self.nobs)
        try:
            value = super().loglike(**options)
        except np.linalg.LinAlgError:
            return rejected
        return value if value < notes.start_loglike else rejected

    def _fast_loglike(self, options: dict[str, Any]) -> Any:
        if not (options.get("complex_step") and self.prefix == "z"):
            task = self._read(options)
            self._notes.skipped_filter = _LOGLIKE
            return np.float64(_likelihood.loglike(task))
        # For M + i D with a tiny D, the imaginary part is the derivative at M along D.
        numbers = read_numbers(self)
        data, flat = read_data(self, stepping=True).tobytes(), numbers.flat()
        key = data, self.loglikelihood_burn, self.filter_method, numbers.form, dict(options)
        known, slope = self._notes.slope or (None, None)
        moved = numbers.stepped() | (slope.parts if slope else frozenset())
        if not (
            slope
            and moved == slope.parts
            and known == key
            and (abs(flat.real - slope.point) <= _SAME_POINT * abs(slope.point)).all()
        ):
            slope = find_slope(numbers, self._read(options), moved)
            self._notes.slope = key, slope
        return np.complex128(slope.loglike + 1j * (slope.gradient @ flat.imag))

    def _fast_terms(self, options: dict[str, Any]) -> Any:
        if self.memory_no_likelihood:
            raise Unsupported("conserve_memory is set")
        task = self._read(options)
        if task.stepping:
            return _scores.complex_terms(self, task)
        self._notes.skipped_filter = _LOGLIKE
        return _likelihood.loglike_terms(task)
