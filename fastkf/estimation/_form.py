"""What a user's function returns at the start, which it must go on returning."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf.estimation._trial import is_bad_point
from fastkf.statespace import AXES, StateSpace, new_workspace

_KEYS = (*AXES, "initial", "state_names")
_REQUIRED = ("transition", "design", "state_cov", "obs_cov")


class Form:
    """Its attributes are those that the kernel's `Function` reads."""

    def __init__(self, result: Any) -> None:
        arguments = _arguments(result)
        if unknown := [key for key in arguments if key not in _KEYS]:
            raise InputError(
                f"build returned {unknown[0]!r}, which is not one of {', '.join(_KEYS)}."
            )
        if lacking := [key for key in _REQUIRED if key not in arguments]:
            raise InputError(f"build must also return {' and '.join(lacking)}.")
        self.model = model = StateSpace(**arguments)
        self._given, self._shapes = _given(arguments), _shapes(model)
        self.keys = set(arguments)
        self.plain: list[tuple[str, int, tuple[int, ...] | None]] = []
        self.coarse: dict[str, str] = {}  # arrays that round whatever is stored in them
        first = 0
        for name, stack in zip(AXES, model._matrices[:7], strict=True):
            if (own := arguments.get(name)) is not None:
                shape = getattr(own, "shape", None)
                if shape is None:
                    shape = np.shape(own) if isinstance(own, list) else ()
                self.plain.append((name, first, shape if shape or stack.size == 1 else (0,)))
                if isinstance(own, np.ndarray | np.generic) and own.dtype != float:
                    self.coarse[name] = str(own.dtype)
            elif name in arguments:
                self.plain.append((name, first, None))
            first += stack.size
        spans = model.initial._spans(model.n_states) if "initial" in self._given else []
        self.starts = [(block.kind, block.size, span.start) for block, span in spans]

    def assemble(self, result: Any) -> StateSpace:
        arguments = _arguments(result)
        if _given(arguments) == self._given:
            model = result if isinstance(result, StateSpace) else StateSpace(**arguments)
            if _shapes(model) == self._shapes:
                return model
        raise InputError(
            "build must return the same matrices, shapes and kind of start for all values of the "
            "parameters, but they now differ from those at the starting values."
        )

    def flatten(self, result: Any) -> Array:
        model = self.assemble(result)
        x = model._matrices
        y = np.broadcast_to(0.0, (x.periods or 1, model.n_series))
        return new_workspace(x, model._start, y, checks=False).numbers

    @staticmethod
    def reject(error: Exception, values: Mapping[str, Any]) -> None:
        """Let any error through but that of a bad point."""
        if not is_bad_point(error):
            if not getattr(error, "__notes__", None):
                error.add_note(f"This was at the trial values: {describe(values)}")
            raise error


def describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value.tolist()!r:.200}" for name, value in values.items())


def _arguments(result: Any) -> Mapping[str, Any]:
    if type(result) is dict or isinstance(result, Mapping):
        return result
    if isinstance(result, StateSpace):
        return result._arguments()
    raise InputError(
        "build must return a dict of the arguments of StateSpace, or a StateSpace, but it "
        f"returned {result!r:.60}."
    )


def _given(arguments: Mapping[str, Any]) -> set[str]:
    return {key for key, value in arguments.items() if value is not None}


def _shapes(model: StateSpace) -> list[Any]:
    shapes = [stack.shape for stack in model._matrices[:7]]
    return [*shapes, *(block[:2] for block in model.initial._blocks)]
