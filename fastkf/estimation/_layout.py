"""The place of each named parameter in one vector of coordinates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arrays import Array, Mask
from fastkf._errors import InputError, NumericalError
from fastkf._kernels.fit import Constraints, named_values
from fastkf.estimation._constraints import Constraint, Covariance, Range
from fastkf.estimation._parameter import Parameter, find_coordinates, read_numbers


class Block(NamedTuple):
    name: str
    constraint: Constraint
    span: slice


class Layout:
    """The estimated parameters as consecutive blocks of x, and of the entries that x maps to."""

    def __init__(self, params: Mapping[str, Parameter]) -> None:
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise InputError(
                "params must map names to parameters, as in {'noise': Parameter.positive(1.0)}."
            )
        self.blocks: list[Block] = []
        self.labels: list[str] = []
        self.fixed: dict[str, Any] = {}
        self._positions: list[tuple[str, tuple[int, ...]]] = []
        for name, param in params.items():
            if not isinstance(param, Parameter):
                raise InputError(
                    f"params[{name!r}] is {param!r:.60}, but it must be made by Parameter.free, "
                    "positive, bounded, stationary, covariance or fixed."
                )
            if positions := param._constraint.positions():
                span = slice(len(self.labels), len(self.labels) + len(positions))
                self.blocks.append(Block(name, param._constraint, span))
                self._positions += [(name, at) for at in positions]
                self.labels += [
                    f"{name}[{','.join(map(str, at))}]" if at else name for at in positions
                ]
            else:
                self.fixed[name] = param._start[()]
        self.starts = {name: param._start for name, param in params.items()}
        self.names = [(name, own.shape, type(own) is Covariance) for name, own, _ in self.blocks]
        self._specification = [own.block(span.stop - span.start) for _, own, span in self.blocks]

    def constraints(self) -> Constraints:
        """A new one each time, since it serves one thread."""
        return Constraints(self._specification)

    def complete(self, values: Mapping[str, ArrayLike] | None) -> dict[str, Any]:
        """A user's values of parameters or of entries, checked, with starts for those left out."""
        given = dict(self.starts)
        if values is not None:
            if not hasattr(values, "items"):
                raise InputError(f"Values must map parameter names to numbers; got {values!r:.60}.")
            for name, value in sorted(values.items(), key=lambda item: item[0] not in given):
                self._assign(given, name, read_numbers(value, str(name)))
            self.coordinates(given)
        return {name: value[()] for name, value in given.items()}

    def _assign(self, given: dict[str, Array], label: str, value: Array) -> None:
        if label not in given and label not in self.labels:
            raise InputError(f"No parameter is named {label!r}. There are: {', '.join(given)}.")
        shape = given[label].shape if label in given else ()
        if value.shape != shape:
            raise InputError(f"{label} has shape {value.shape}, but its start has shape {shape}.")
        if label in given:
            given[label] = value
            return
        name, at = self._positions[self.labels.index(label)]
        whole = given[name].copy()
        whole[at] = value
        if (name, whole.shape, True) in self.names:
            whole[at[::-1]] = value
        given[name] = read_numbers(whole, name)

    def coordinates(self, values: Mapping[str, Any]) -> Array:
        x = np.empty(len(self.labels))
        for name, constraint, span in self.blocks:
            x[span] = find_coordinates(constraint, np.asarray(values[name]), name)
        return x

    def entries(self, x: Array) -> Array:
        """The value under each label."""
        if (entries := self.constraints().entries(x)) is None:
            raise NumericalError("A stationary parameter has a root on or outside the unit circle.")
        return entries

    def values(self, x: Array) -> dict[str, Any]:
        """The arguments of the model's function: NumPy scalars and read-only arrays."""
        return named_values(self.names, self.fixed, self.entries(x))

    def ranges(self) -> dict[str, Range]:
        ends = [ends for _, own, span in self.blocks for ends in own.ranges(span.stop - span.start)]
        return dict(zip(self.labels, ends, strict=True))

    def on_boundary(self, at_bound: Mask) -> Mask:
        """The entries that these coordinates put on the boundary."""
        result = at_bound.copy()
        for _, constraint, span in self.blocks:
            if constraint.joint and at_bound[span].any():
                result[span] = True
        return result

    def in_entries(self, x: Array, slopes: Array, at_bound: Mask) -> Array:
        """Derivatives in x (the last axis) as derivatives in the entries; NaN on the boundary."""
        result, jacobian = np.full(slopes.shape, np.nan), self.constraints().jacobian(x)
        singular = self.on_boundary(at_bound)
        for _, _, span in self.blocks:
            own = span.start + np.flatnonzero(~singular[span])
            block = jacobian[np.ix_(own, own)]
            if np.array_equal(block, np.diag(block.diagonal())):
                result[..., own] = slopes[..., own] / block.diagonal()
            else:
                units = abs(block).max(axis=1)
                result[..., own] = slopes[..., own] @ np.linalg.inv(block / units[:, None]) / units
        return result

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        result = np.empty(len(x))
        for _, constraint, span in self.blocks:
            result[span] = constraint.draw(x[span], spread[span], rng)
        return result
