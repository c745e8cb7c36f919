"""statsmodels' compiled objects, brought up to date for the few callers that read them."""

import sys
import weakref
from types import FrameType
from typing import Any, NamedTuple, SupportsIndex

import numpy as np
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

# These hand the objects to compiled code, which does not check that they are there.
_WEIGHERS = "compute_smoothed_state_weights", "_compute_smoothed_state_weights"


class Skipped(NamedTuple):
    """A call that the kernels served in place of those objects."""

    step: str
    inputs: dict[str, Any]  # the attributes of ssm that may since have changed
    terms: Any = None  # the log-likelihood per period, if the caller is known to want just that


def replay(ssm: Any, call: Skipped | None) -> None:
    if call is None:
        return
    present = {name: getattr(ssm, name) for name in call.inputs}
    for name, value in call.inputs.items():
        vars(ssm)[name] = np.asfortranarray(value) if isinstance(value, np.ndarray) else value
    try:
        getattr(SimulationSmoother, call.step)(ssm)
    finally:
        vars(ssm).update(present)


def inputs_of(results: Any) -> dict[str, Any]:
    matrices = {f"_{name}": getattr(results, name) for name in results.shapes if name != "obs"}
    return matrices | {"initialization": results.initialization}


class FilterStandIn:
    """DynamicFactorMQ reads `loglikelihood` after each E-step, which must not cost a second run."""

    def __init__(self, ssm: Any, call: Skipped) -> None:
        self._ssm, self._call, self.loglikelihood = ssm, call, call.terms

    def __getattr__(self, name: str) -> Any:
        if self._ssm._notes.skipped_filter is self._call:
            replay(self._ssm, self._call)
        return getattr(self._ssm._kalman_filters["d"], name)


def start_afresh(ssm: Any) -> Skipped:
    """For an unpickled `ssm`, whose compiled objects are old and no longer see its matrices."""
    ssm._statespaces, ssm._kalman_filters, ssm._kalman_smoothers = {}, {}, {}
    names = [f"_{name}" for name in ssm.shapes if name != "obs"]
    return Skipped("smooth", {name: getattr(ssm, name).copy() for name in names})


def make_loadable(ssm: Any) -> None:
    """A compiled model that has never had a start does not unpickle. Every run sets its own."""
    for compiled in ssm._statespaces.values():
        if not compiled.initialized:
            compiled.initialize(Initialization(compiled.k_states, "diffuse"))


def leave_pending(ssm: Any) -> None:
    """`ssm` is about to be plain, so its properties will no longer replay the last smoothing."""
    if (call := ssm._notes.skipped_smoother) is not None:
        due = [call]
        for name in "_statespaces", "_kalman_smoothers":
            setattr(ssm, name, _Pending(getattr(ssm, name), ssm, due))


class _Pending(dict[str, Any]):
    """Compiled objects by prefix, which are made when weights or a pickle need them."""

    def __init__(self, objects: dict[str, Any], ssm: Any, due: list[Skipped]) -> None:
        super().__init__(objects)
        self._ssm, self._due = weakref.ref(ssm), due

    def _catch_up(self) -> None:
        if self._due and (ssm := self._ssm()) is not None:
            notes = vars(ssm).get("_notes")  # if it has been accelerated again
            replay(ssm, (notes and notes.skipped_smoother) or self._due[0])

    def __getitem__(self, prefix: str) -> Any:
        if prefix == "d" and sys._getframe(1).f_code.co_name == "_smooth":
            self._due.clear()
        return super().__getitem__(prefix)

    def __contains__(self, prefix: object) -> bool:
        frame: FrameType | None = sys._getframe(1)
        while frame and frame.f_code.co_name in ("_statespace", "_kalman_smoother"):
            frame = frame.f_back
        if frame and frame.f_code.co_name in _WEIGHERS:
            self._catch_up()
        return super().__contains__(prefix)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        self._catch_up()
        return dict, (dict(self),)
