"""How a call of `ssm` tries the kernels first, and what is noted of it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as flags
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from fastkf._errors import FastKFWarning
from fastkf.compat.statsmodels._gradient import Slope
from fastkf.compat.statsmodels._internals import Skipped
from fastkf.compat.statsmodels._likelihood import Task
from fastkf.compat.statsmodels._reading import read_data, read_model, stacks
from fastkf.compat.statsmodels._record import OPEN_RECORDS, NoLikelihood, Record, Unsupported

# Variants that give the same likelihood by another route.
_EQUIVALENT = flags.FILTER_CONVENTIONAL | flags.FILTER_UNIVARIATE | flags.FILTER_CONCENTRATED
_EQUIVALENT |= flags.FILTER_COLLAPSED | flags.FILTER_CHANDRASEKHAR


@dataclass
class Notes:
    """All that acceleration adds to an object. It is left out of pickles."""

    record: Record = field(default_factory=Record)
    slope: tuple[Any, Slope] | None = None  # of the last complex step, with what it depends on
    skipped_filter: Skipped | None = None
    skipped_smoother: Skipped | None = None
    declined: bool = False  # the last call was counted as statsmodels', and has yet to run there
    searching: bool = False
    start_loglike: float | None = None


class Dispatcher(SimulationSmoother):  # type: ignore[misc]
    conserve_memory: int

    @cached_property
    def _notes(self) -> Notes:
        return Notes()

    def _either(
        self, step: str, fast: Callable[..., Any], arguments: Any, options: dict[str, Any]
    ) -> Any:
        try:
            return self._attempt(step, fast, {"positional": True} if arguments else options)
        except NoLikelihood as fault:
            if not options.get("complex_step"):
                warn_of(fault, "These results are statsmodels' own, and cannot be relied on.", 4)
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
        return Task(model, y, min(int(burn), len(y)), concentrated, views[2:4], prefix == "z")


def warn_of(fault: NoLikelihood, outcome: str, depth: int) -> None:
    warnings.warn(f"{fault.detail} {outcome}", FastKFWarning, stacklevel=depth + 1)
