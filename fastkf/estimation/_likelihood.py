"""The likelihood of a user's function from parameters to matrices, and its derivatives.

The filter gives the exact gradient G in the matrices M. The gradient in a parameter is then
G · dM/dx, and only the user's function is differenced.
"""

from collections.abc import Callable, Mapping
from math import inf, isfinite
from typing import Any, NamedTuple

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
_FORWARD_STEP, _CENTRAL_STEP, _HESSIAN_STEP, _SHORTEST_STEP = 1e-6, 1e-4, 1e-3, 1e-11
_LONGEST_STEP = 0.03


class _Point(NamedTuple):
    values: dict[str, Any]
    loglike: float
    matrices: Array  # M, flattened
    weights: Array  # G, in the same order


class Likelihood:
    """The objective of a search. Shallow copies may be used on different threads."""

    def __init__(self, y: Any, build: Build, layout: Layout) -> None:
        self.layout, self._build = layout, build
        self.rejection: str | None = None  # why the latest bad point was bad
        # A coordinate may be large only because its bound is far, and still need short steps.
        unbounded = np.isnan(layout.nearest_edge(np.zeros(len(layout.labels))))
        self._longest = np.where(unbounded, inf, _LONGEST_STEP)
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
        # Those that round whatever is stored in them.
        self.coarse = {
            name: str(own.dtype)
            for name in self._names
            if isinstance(own := arguments[name], np.ndarray | np.generic) and own.dtype != float
        }
        self._keys = _given(arguments)
        self._form = _form(model)
        self._size = 0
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
        try:
            point = self._evaluate(x)
            share = _CENTRAL_STEP if precise else _FORWARD_STEP
            gradient = self._chain(x, point, self._steps(x, steps, share).tolist(), precise)
            if not isfinite(point.loglike + gradient.sum()):
                raise NumericalError("The gradient is not finite.")
        except Exception as error:
            self._reject(error, x)
            return -inf, np.zeros(len(x))
        return point.loglike, gradient

    def hessian(self, x: Array, steps: Array) -> Array:
        """dG · dM + G · d²M, in units of `steps`; NaN beside a rejected point."""
        lengths = (x + self._steps(x, steps, _HESSIAN_STEP)) - x
        try:
            centre = self._evaluate(x)
            bends = self._filter_bends(x, lengths) + self._function_bends(x, centre, lengths)
        except Exception as error:
            self._reject(error, x)
            return np.full((len(x), len(x)), np.nan)
        return bends * np.outer(steps / lengths, steps / lengths)

    def scores(self, x: Array, steps: Array) -> Array:
        """(n, k): central differences of each period's term; NaN beside a rejected point."""
        scores = np.full((len(self.trials.sample.values), len(x)), np.nan)
        for j, step in enumerate(np.diag(self._steps(x, steps, _CENTRAL_STEP))):
            up, down = x + step, x - step
            scores[:, j] = (self._terms(up) - self._terms(down)) / (up[j] - down[j])
        return scores

    def _steps(self, x: Array, scales: Array, share: float) -> Array:
        steps = np.maximum(share * scales, _SHORTEST_STEP * abs(x))
        return np.minimum(steps, self._longest * scales)

    def _terms(self, x: Array) -> Array | float:
        try:
            return self.trials.loglike_obs(self.state_space(self.layout.values(x)))
        except Exception as error:
            self._reject(error, x)
            return np.nan

    def _evaluate(self, x: Array) -> _Point:
        stop_if_cancelled()
        values = self.layout.values(x)
        arguments = self._call(values)
        model = self._assemble(arguments)
        exact = self.trials.gradient(model)
        return _Point(values, exact.loglike, self._flatten(arguments), self._weights(exact, model))

    def _filter_bends(self, x: Array, lengths: Array) -> Array:
        """ΔG_i · ΔM_j, where M_j is kept only in the entries that x_j moves."""
        places, moves = [], []
        for step in np.diag(lengths):
            up, down = (self._flatten(self._call(self.layout.values(x + h))) for h in (step, -step))
            places.append(np.flatnonzero(up != down))
            moves.append((up - down)[places[-1]])
        owner = np.repeat(np.arange(len(x)), [len(own) for own in places])
        place, move = np.concatenate(places), np.concatenate(moves)
        bends = np.empty((len(x), len(x)))
        for row, step in zip(bends, np.diag(lengths), strict=True):
            change = self._evaluate(x + step).weights - self._evaluate(x - step).weights
            row[:] = np.bincount(owner, change[place] * move, len(x))
        return (bends + bends.T) / 8

    def _function_bends(self, x: Array, centre: _Point, lengths: Array) -> Array:
        """Second differences of G · M with G held fixed, along each coordinate and each pair."""
        owners = [block for block in self.layout.blocks for _ in x[block.span]]
        steps = np.diag(lengths)
        along = np.zeros((len(x), len(x)))
        for sign in (1, -1):
            singles = [
                as_argument(own.constraint.value((x + sign * step)[own.span]))
                for own, step in zip(owners, steps, strict=True)
            ]
            for i, (name, constraint, span) in enumerate(owners):
                stop_if_cancelled()
                for j in range(i + 1):
                    moved = centre.values | {owners[j].name: singles[j], name: singles[i]}
                    if span.start <= j < i:
                        both = x + sign * (steps[i] + steps[j])
                        moved[name] = as_argument(constraint.value(both[span]))
                    along[i, j] += self._rise(centre, moved)
        own = along.diagonal()
        mixed = np.tril(along - own - own[:, None], -1) / 2
        return mixed + mixed.T + np.diag(own)

    def _rise(self, centre: _Point, values: Mapping[str, Any]) -> float:
        """G · (M(values) - M)"""
        return float(centre.weights.dot(self._flatten(self._call(values)) - centre.matrices))

    def _chain(self, x: Array, centre: _Point, lengths: list[float], precise: bool) -> Array:
        gradient = np.empty(len(x))
        for name, constraint, span in self.layout.blocks:
            own, moved = x[span].copy(), dict(centre.values)
            for i, middle in enumerate(own.tolist()):
                change = run = 0.0
                for sign in (1, -1):
                    own[i] = end = middle + sign * lengths[span.start + i]
                    try:
                        moved[name] = as_argument(constraint.value(own))
                        rise = self._rise(centre, moved)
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
        if _given(arguments) == self._keys:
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
        if self._size and len(flat) != self._size:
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


def _given(arguments: Mapping[str, Any]) -> set[str]:
    return {key for key, value in arguments.items() if value is not None}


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
