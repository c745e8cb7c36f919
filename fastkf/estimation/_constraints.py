"""Smooth maps from unconstrained coordinates onto the values that a parameter may take.

A bound is a fold, as in variance = x², and not an asymptote, as in exp(x). So a search can reach
it, a maximum there is an ordinary maximum in x, and a false one shows as a saddle.
"""

from dataclasses import dataclass
from functools import cache
from math import inf, pi
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastkf._arrays import Array
from fastkf._errors import InputError, NumericalError

# A stationary start needs its roots strictly inside the unit circle.
_LARGEST_CORRELATION = 1 - 1e-7


@dataclass(frozen=True)
class Constraint:
    """Any real array. There is one coordinate for each reported entry."""

    shape: tuple[int, ...]

    reach = inf  # the longest step that means anything
    joint = False  # whether one coordinate at its edge puts all entries on the boundary

    def coordinates(self, value: Array) -> Array:
        """The inverse of `value`. Raises InputError for a value that is not allowed."""
        return value.ravel()

    def value(self, x: Array) -> Array:
        return x.reshape(self.shape).copy()

    def entries(self, value: Array) -> Array:
        """The numbers that a table of estimates lists."""
        return np.ravel(value)

    def positions(self) -> list[tuple[int, ...]]:
        return list(np.ndindex(self.shape))

    def nearest_edge(self, x: Array) -> Array:
        """The closest fold of each coordinate; NaN where there is none."""
        return np.full(len(x), np.nan)

    def magnitudes(self) -> list[NDArray[np.intp]]:
        """Groups of coordinates that scale together, like a standard deviation."""
        return []

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        """A random start. `spread` is the step that visibly changes the likelihood."""
        return x + np.maximum(abs(x), 3 * spread) * rng.normal(size=len(x))


@dataclass(frozen=True)
class Fixed(Constraint):
    def coordinates(self, value: Array) -> Array:
        return np.empty(0)

    def positions(self) -> list[tuple[int, ...]]:
        return []


@dataclass(frozen=True)
class HalfLine(Constraint):
    """bound + sign x²"""

    bound: float
    sign: int

    def coordinates(self, value: Array) -> Array:
        distance = self.sign * (value.ravel() - self.bound)
        if (distance < 0).any():
            side = "least" if self.sign > 0 else "most"
            raise InputError(f"it must be at {side} {self.bound:g}")
        return np.sqrt(distance)

    def value(self, x: Array) -> Array:
        square = (x * x).reshape(self.shape)
        if self.sign < 0:
            return self.bound - square
        return self.bound + square if self.bound else square

    def nearest_edge(self, x: Array) -> Array:
        return np.zeros(len(x))

    def magnitudes(self) -> list[NDArray[np.intp]]:
        return list(np.arange(len(self.positions()))[:, None])

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        return np.maximum(abs(x), spread) * np.exp(rng.normal(size=len(x)))


@dataclass(frozen=True)
class Interval(Constraint):
    """near + (far - near) sin² x, from the end nearer to zero, where floats are denser."""

    lower: float
    upper: float

    reach = 0.25

    @property
    def _ends(self) -> list[float]:
        return sorted((self.lower, self.upper), key=abs)

    def coordinates(self, value: Array) -> Array:
        if (value < self.lower).any() or (value > self.upper).any():
            raise InputError(f"it must lie from {self.lower:g} to {self.upper:g}")
        near, far = self._ends
        return np.arcsin(np.sqrt((value.ravel() - near) / (far - near)))

    def value(self, x: Array) -> Array:
        share = np.sin(x - pi * np.rint(x / pi)) ** 2
        near, far = self._ends
        mixture = (1 - share) * near + share * far
        return np.reshape(np.minimum(np.maximum(mixture, self.lower), self.upper), self.shape)

    def nearest_edge(self, x: Array) -> Array:
        return np.rint(x / (pi / 2)) * (pi / 2)

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        return np.arcsin(np.sqrt(rng.uniform(0.02, 0.98, len(x))))


class Autoregression(Constraint):
    """The coefficients whose partial autocorrelations are sin x (Durbin-Levinson)."""

    reach = 0.5
    joint = True

    def coordinates(self, value: Array) -> Array:
        phi, partial = value.ravel(), np.empty(value.size)
        for lag in reversed(range(value.size)):
            r = partial[lag] = phi[lag]
            if abs(r) > _LARGEST_CORRELATION + 1e-12:
                raise InputError("it must be the coefficients of a stationary autoregression")
            phi = (phi[:lag] + r * phi[:lag][::-1]) / (1 - r * r)
        return np.arcsin(np.clip(partial / _LARGEST_CORRELATION, -1, 1))

    def value(self, x: Array) -> Array:
        phi: list[float] = []
        for r in (_LARGEST_CORRELATION * np.sin(x)).tolist():
            phi = [*(a - r * b for a, b in zip(phi, phi[::-1], strict=True)), r]
        return np.array(phi).reshape(self.shape)

    def nearest_edge(self, x: Array) -> Array:
        return (np.floor(x / pi) + 0.5) * pi

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        return rng.uniform(-1.3, 1.3, len(x))


class VectorAutoregression(Constraint):
    """The coefficients themselves, refused where the companion matrix is not stable.

    A map through partial autocorrelation matrices would depend on the units of the series.
    """

    def _radius(self, x: Array) -> float:
        m = self.shape[-1]
        companion = np.eye(len(x) // m, k=-m)
        companion[:m] = x.reshape(-1, m, m).swapaxes(0, 1).reshape(m, -1)
        return float(abs(np.linalg.eigvals(companion)).max())

    def coordinates(self, value: Array) -> Array:
        if (radius := self._radius(value.ravel())) >= 1:
            raise InputError(f"it must be stationary, but has a root of modulus {radius:.6g}")
        return value.ravel()

    def value(self, x: Array) -> Array:
        if self._radius(x) >= 1:
            raise NumericalError("A stationary parameter has a root on or outside the unit circle.")
        return super().value(x)

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        drawn = super().draw(x, spread, rng)
        shrink = min(1, 0.95 / self._radius(drawn))
        lags = 1 + np.arange(len(x)) // self.shape[-1] ** 2
        return drawn * shrink**lags  # multiplies every root by `shrink`


@cache
def _triangle(size: int) -> Any:
    return np.tril_indices(size)


class Covariance(Constraint):
    """L L', for the lower triangle L."""

    joint = True

    def coordinates(self, value: Array) -> Array:
        deviations = np.sqrt(abs(value.diagonal()))
        if (abs(value - value.T) > 1e-9 * np.outer(deviations, deviations)).any():
            raise InputError("it must be symmetric")
        root = np.zeros(self.shape)
        for j in range(len(value)):  # Cholesky's method, passing over zero pivots
            rest = value[j:, j] - root[j:] @ root[j]
            if rest[0] > 1e-14 * value[j, j]:
                root[j:, j] = rest / np.sqrt(abs(rest[0]))
        if not (abs(root @ root.T - value) <= 1e-6 * np.outer(deviations, deviations)).all():
            raise InputError("it must be positive semidefinite")
        return self.entries(root)

    def value(self, x: Array) -> Array:
        root = np.zeros(self.shape)
        root[_triangle(len(root))] = x
        return root @ root.T

    def entries(self, value: Array) -> Array:
        return np.asarray(value[_triangle(len(value))])

    def positions(self) -> list[tuple[int, ...]]:
        return [(i, j) for i in range(self.shape[0]) for j in range(i + 1)]

    def nearest_edge(self, x: Array) -> Array:
        rows, columns = _triangle(self.shape[0])
        return np.where(rows == columns, 0.0, np.nan)

    def magnitudes(self) -> list[NDArray[np.intp]]:
        return [np.flatnonzero(_triangle(self.shape[0])[0] == i) for i in range(self.shape[0])]

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        factors = np.exp(rng.normal(size=self.shape[0]))[_triangle(self.shape[0])[0]]
        return np.asarray((x + spread * rng.normal(size=len(x))) * factors)
