"""The likelihood of a user's function from parameters to matrices, and its derivatives.

The filter gives the exact gradient G in the matrices M. The gradient in a parameter is then
G · dM/dx, and only the user's function is differenced.
"""

from collections.abc import Callable, Mapping
from math import inf, isfinite
from typing import Any

import numpy as np

from fastkf._arrays import Array, as_floats
from fastkf._errors import InputError, NumericalError
from fastkf.estimation._parameter import Layout, as_argument
from fastkf.estimation._repeat import stop_if_cancelled
from fastkf.estimation._trial import Trials, is_bad_point
from fastkf.statespace import StateSpace
from fastkf.statespace._gradient import Gradient
from fastkf.statespace._matrices import AXES
from fastkf.statespace._sample import read_sample

Build = Callable[..., Mapping[str, Any] | StateSpace]

_KEYS = (*AXES, "initial", "state_names")
_REQUIRED = ("transition", "design", "state_cov", "obs_cov")
# In units of a coordinate's scale, and at least in units of the coordinate itself.
_FORWARD_STEP, _CENTRAL_STEP, _SHORTEST_STEP = 1e-6, 1e-4, 1e-11


class Likelihood:
    """The objective of a search. Shallow copies may be used on different threads."""

    def __init__(self, y: Any, build: Build, layout: Layout) -> None:
        self.layout, self._build = layout, build
        self.rejection: str | None = None  # why the latest bad point was bad
        values = layout.complete(None)
        try:
            arguments = self._call(values)
            _check_keys(arguments)
            model = StateSpace(**arguments)
            self.trials = Trials(model, read_sample(y, model._matrices).detached())
        except Exception as error:
            error.add_note(f"This was at the starting values: {_describe(values)}")
            raise
        self._names = [name for name in AXES if arguments.get(name) is not None]
        self._keys = set(arguments)
        self._form = _form(model)
        self._size = len(self._flatten(arguments))

    def state_space(self, values: Mapping[str, Any]) -> StateSpace:
        return self._assemble(self._call(values))

    def loglike(self, x: Array) -> float:
        stop_if_cancelled()
        try:
            value = self.trials.loglike(self.state_space(self.layout.values(x)))
        except Exception as error:
            self._reject(error, x)
            return -inf
        return value if isfinite(value) else -inf

    def gradient(self, x: Array, steps: Array, *, precise: bool) -> tuple[float, Array]:
        stop_if_cancelled()
        try:
            values = self.layout.values(x)
            arguments = self._call(values)
            model = self._assemble(arguments)
            exact = self.trials.gradient(model)
            weights, centre = self._weights(exact, model), self._flatten(arguments)
            gradient = self._chain(x, values, centre, weights, steps, precise)
            if not isfinite(exact.loglike + gradient.sum()):
                raise NumericalError("The gradient is not finite.")
        except Exception as error:
            self._reject(error, x)
            return -inf, np.zeros(len(x))
        return exact.loglike, gradient

    def scores(self, x: Array, steps: Array) -> Array:
        """(n, k): central differences of each period's term; NaN beside a rejected point."""
        scores = np.full((len(self.trials.sample.values), len(x)), np.nan)
        for j, step in enumerate(np.diag(_steps(x, steps, _CENTRAL_STEP))):
            up, down = x + step, x - step
            scores[:, j] = (self._terms(up) - self._terms(down)) / (up[j] - down[j])
        return scores

    def _terms(self, x: Array) -> Array | float:
        try:
            return self.trials.loglike_obs(self.state_space(self.layout.values(x)))
        except Exception as error:
            self._reject(error, x)
            return np.nan

    def _chain(
        self,
        x: Array,
        values: dict[str, Any],
        centre: Array,
        weights: Array,
        steps: Array,
        precise: bool,
    ) -> Array:
        gradient = np.empty(len(x))
        lengths = _steps(x, steps, _CENTRAL_STEP if precise else _FORWARD_STEP).tolist()
        for name, constraint, span in self.layout.blocks:
            own, moved = x[span].copy(), dict(values)
            for i, middle in enumerate(own.tolist()):
                change = run = 0.0
                for sign in (1, -1):
                    own[i] = end = middle + sign * lengths[span.start + i]
                    try:
                        moved[name] = as_argument(constraint.value(own))
                        rise = float(weights.dot(self._flatten(self._call(moved)) - centre))
                    except Exception as error:
                        self._reject(error, x)
                        continue
                    if isfinite(rise):  # or else the other side serves alone
                        change, run = change + sign * rise, run + abs(end - middle)
                        if not precise:
                            break
                own[i] = middle
                gradient[span.start + i] = change / run if run else np.nan
        return gradient

    def _call(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        result = self._build(**values)
        if type(result) is dict or isinstance(result, Mapping):
            return result
        if isinstance(result, StateSpace):
            return result._arguments()
        raise InputError(
            "build must return a dict of the arguments of StateSpace, or a StateSpace, but it "
            f"returned {result!r:.60}."
        )

    def _assemble(self, arguments: Mapping[str, Any]) -> StateSpace:
        if arguments.keys() == self._keys:
            model = StateSpace(**arguments)
            if _form(model) == self._form:
                return model
        raise _changed_form()

    def _flatten(self, arguments: Mapping[str, Any]) -> Array:
        """Every number that the function returned, copied into one vector."""
        parts = [arguments[name] for name in self._names]
        if (initial := arguments.get("initial")) is not None:
            for block in initial._blocks:
                if block.kind == "known":
                    parts += block.mean, block.cov
        try:
            flat: Array = np.concatenate(parts, axis=None, dtype=float)
        except (TypeError, ValueError):
            flat = np.concatenate([as_floats(part, "A matrix") for part in parts], axis=None)
        if len(flat) != getattr(self, "_size", len(flat)):
            raise _changed_form()
        return flat

    def _weights(self, gradient: Gradient, model: StateSpace) -> Array:
        """The gradient in the order of `_flatten`."""
        parts = [getattr(gradient, name) for name in self._names]
        blocks, first = model.initial._blocks, 0
        for kind, size, _, _ in blocks:
            own = slice(first, first + (size or model.n_states - sum(b.size or 0 for b in blocks)))
            if kind == "known":
                parts += gradient.initial_mean[own], gradient.initial_cov[own, own]
            first = own.stop
        return np.concatenate(parts, axis=None)

    def _reject(self, error: Exception, x: Array) -> None:
        """Note a bad point, and let any other error through."""
        if is_bad_point(error):
            self.rejection = str(error)
            return
        if not getattr(error, "__notes__", None):
            error.add_note(f"This was at the trial values: {_describe(self.layout.values(x))}")
        raise error


def _steps(x: Array, scales: Array, share: float) -> Array:
    return np.maximum(share * scales, _SHORTEST_STEP * abs(x))


def _form(model: StateSpace) -> list[Any]:
    shapes = [getattr(model._matrices, name).shape for name in AXES]
    return [*shapes, *(block[:2] for block in model.initial._blocks)]


def _changed_form() -> InputError:
    return InputError(
        "build must return the same matrices, shapes and kind of start for all values of the "
        "parameters, but they now differ from those at the starting values."
    )


def _check_keys(arguments: Mapping[str, Any]) -> None:
    if unknown := [key for key in arguments if key not in _KEYS]:
        raise InputError(f"build returned {unknown[0]!r}, which is not one of {', '.join(_KEYS)}.")
    if lacking := [key for key in _REQUIRED if key not in arguments]:
        raise InputError(f"build must also return {' and '.join(lacking)}.")


def _describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value.tolist()!r:.200}" for name, value in values.items())
