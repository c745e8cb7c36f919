"""Counting the heavy work of statsmodels' own code that no fallback has accounted for."""

import sys
from types import FrameType
from typing import Any

from fastkf.compat.statsmodels._dispatch import Dispatcher

# Heavy functions that start from a smoother's output, whoever made it.
_READERS = "news", "_compute_smoothed_state_weights"


class Audited(Dispatcher):
    """Comes first among the classes of `ssm`, so that it sees who calls."""

    def _initialize_state(self, *arguments: Any, **options: Any) -> None:
        """Every compiled filter and simulator begins here, as does a mere copy for results."""
        if _caller() != "update_representation":
            if not self._notes.declined:
                self._count(_entry_point(), "it runs statsmodels' compiled code directly")
            self._notes.declined = False
        super()._initialize_state(*arguments, **options)

    def _count(self, step: str, reason: str, *calls: int) -> None:
        self._notes.declined = bool(reason)
        super()._count(step, reason, *calls)

    def _note_reader(self, caller: str) -> None:
        if caller in _READERS:
            super()._count(_entry_point(), "statsmodels finds the weights of the observations")

    def diff_endog(self, *arguments: Any, **options: Any) -> Any:
        self._note_reader(_caller())
        return super().diff_endog(*arguments, **options)

    @property
    def _statespace(self) -> Any:
        self._note_reader(_caller())
        return super()._statespace

    def clone(self, *arguments: Any, **options: Any) -> Any:
        """Forecasts, impulse responses and news work on copies, whose calls count as ours."""
        copy = super().clone(*arguments, **options)
        copy._notes.record = self._notes.record
        return copy


def _caller() -> str:
    return sys._getframe(2).f_code.co_name


def _entry_point() -> str:
    """The outermost function of statsmodels in the present run of its calls and ours."""
    frame: FrameType | None = sys._getframe()
    name = "_initialize_state"
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if not module.startswith(("statsmodels.", "fastkf.compat.", "pandas.util.")):
            break
        if module.startswith("statsmodels.tsa.") and ".tests." not in module:
            name = frame.f_code.co_qualname
        frame = frame.f_back
    return name
