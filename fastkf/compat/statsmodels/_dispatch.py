"""How a call of `ssm` tries the kernels first, and what is noted of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as flags
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from fastkf._errors import warn_caller
from fastkf.compat.statsmodels._gradient import Slope
from fastkf.compat.statsmodels._internals import Skipped
from fastkf.compat.statsmodels._likelihood import Task
from fastkf.compat.statsmodels._reading import read_data, read_model, stacks
from fastkf.compat.statsmodels._record import (
    OPEN_RECORDS,
    Imprecise,
    NoLikelihood,
    Record,
    Unsupported,
)
from fastkf.compat.statsmodels._start import make_start_exact

# Variants that give the same likelihood by another route.
_EQUIVALENT = flags.FILTER_CONVENTIONAL | flags.FILTER_UNIVARIATE | flags.FILTER_CONCENTRATED
_EQUIVALENT |= flags.FILTER_COLLAPSED | flags.FILTER_CHANDRASEKHAR


@dataclass
class Notes:
    """All that acceleration adds to an object. It is left out of pickles."""

    record: Record = field(default_factory=Record)
    slope: tuple[Any, Slope] | None = None  # of the last complex step, with what it depends on
    terms: tuple[Any, Any] | None = None  # likewise, the log-likelihood per period
    skipped_filter: Skipped | None = None
    skipped_smoother: Skipped | None = None
    declined: bool = False  # the last call was counted as statsmodels', and has yet to run there
    searching: bool = False
    strict: bool = False  # a call that the kernels cannot serve raises Unsupported
    start_loglike: float | None = None


class Dispatcher(SimulationSmoother):  # type: ignore[misc]
    conserve_memory: int
    _exact_diffuse = False  # approximate diffuse starts are replaced; pickled only where True

    @cached_property
    def _notes(self) -> Notes:
        return Notes()

    def _either(
        self, step: str, fast: Callable[..., Any], arguments: Any, options: dict[str, Any]
    ) -> Any:
        try:
            return self._attempt(step, fast, {"positional": True} if arguments else options)
        except Unsupported as fault:
            if self._notes.strict:
                raise
            cause = fault
        found = getattr(super(), step)(*arguments, **options)
        if not options.get("complex_step") and isinstance(cause, NoLikelihood | Imprecise):
            warn_of(cause, "These results are statsmodels' own, and cannot be relied on.")
        return found

    def _attempt(self, step: str, fast: Callable[..., Any], options: dict[str, Any]) -> Any:
        step = f"{step} (complex step)" if options.get("complex_step") else step
        if self._exact_diffuse:
            make_start_exact(self)
        try:
            found = fast(dict(options))
        except Unsupported as fault:
            if not self._notes.strict:
                self._count(step, str(fault))
            raise
        self._count(step, "")
        return found

    def _count(self, step: str, reason: str, calls: int = 1) -> None:
        for record in self._notes.record, *OPEN_RECORDS:
            record[step, reason] += calls

    @contextmanager
    def _without_fallback(self) -> Iterator[None]:
        before, self._notes.strict = self._notes.strict, True
        try:
            yield
        finally:
            self._notes.strict = before

    def _read(self, options: dict[str, Any]) -> Task:
        stepping = options.pop("complex_step", False)
        burn = options.pop("loglikelihood_burn", self.loglikelihood_burn)
        if stepping:
            options.pop("inversion_method", None)
        if unknown := [name for name, value in options.items() if value is not None]:
            raise Unsupported(f"the call has the option {unknown[0]}")
        if self.filter_method & ~_EQUIVALENT or not isinstance(burn, int | np.integer) or burn < 0:
            raise Unsupported("filter_method or loglikelihood_burn is unusual")
        if self._exact_diffuse:
            make_start_exact(self)
        y, views = read_data(self, stepping), stacks(self)
        prefix = "d" if all(view.dtype == np.float64 for view in views) else self.prefix
        if prefix != "d" and not (stepping and prefix == "z"):
            raise Unsupported("the matrices are complex or in single precision")
        model = read_model(self, views, real_part=prefix == "z")
        concentrated = bool(self.filter_method & flags.FILTER_CONCENTRATED)
        return Task(model, y, min(int(burn), len(y)), concentrated, views[2:4], prefix == "z")


def warn_of(fault: NoLikelihood | Imprecise, outcome: str) -> None:
    warn_caller(f"{fault.detail} {outcome}")
