"""The values that a parameter may take. The maps onto them are in `pyx/fit/constraints.pxi`."""

from dataclasses import dataclass
from math import frexp, inf, ldexp

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf._kernels.fit import Kind

Range = tuple[float, float]

# A stationary start needs its roots strictly inside the unit circle.
_LARGEST_CORRELATION = 1 - 1e-7


def _eighth(size: float) -> float:
    """A power of two, so that sums and products of a few such steps are exact."""
    return ldexp(1, frexp(size)[1] - 4)


@dataclass(frozen=True)
class Constraint:
    """Any real array. There is one unconstrained coordinate for each reported entry."""

    shape: tuple[int, ...]

    joint = False  # whether one coordinate at its bound puts all entries on the boundary
    coupled = False  # whether the values allowed to an entry depend on the others

    def block(self, size: int) -> tuple[int, int, int, float, float]:
        """As the kernel's `Constraints` takes it."""
        return Kind.FREE, size, 1, 0, 0

    def coordinates(self, value: Array) -> Array:
        """Raises InputError for a value that is not allowed."""
        return value.ravel()

    def entries(self, value: Array) -> Array:
        """The numbers that a table of estimates lists."""
        return value.ravel()

    def positions(self) -> list[tuple[int, ...]]:
        return list(np.ndindex(self.shape)) if self.shape else [()]

    def ranges(self, size: int) -> list[Range]:
        """The least and greatest value of each entry."""
        return [(-inf, inf)] * size

    def grid(self, start: Array) -> list[tuple[float, float]]:
        """An origin near zero and a step for each entry. Any four steps are allowed."""
        grid = []
        for value, (low, high) in zip(start.ravel().tolist(), self.ranges(start.size), strict=True):
            origin = min(max(0.0, low), high)
            room = max(high - origin, low - origin, key=abs)
            size = min(max(abs(value), abs(origin)) or 1.0, abs(room))
            grid.append((origin, _eighth(size) if room > 0 else -_eighth(size)))
        return grid

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        """A random start. `spread` is the step that visibly changes the likelihood."""
        return x + np.maximum(abs(x), 3 * spread) * rng.normal(size=len(x))


@dataclass(frozen=True)
class Fixed(Constraint):
    def positions(self) -> list[tuple[int, ...]]:
        return []


@dataclass(frozen=True)
class HalfLine(Constraint):
    """bound + sign x²"""

    bound: float
    sign: int

    def block(self, size: int) -> tuple[int, int, int, float, float]:
        return Kind.HALF_LINE, size, 1, self.bound, self.sign

    def coordinates(self, value: Array) -> Array:
        distance = self.sign * (value.ravel() - self.bound)
        if min(distance.tolist()) < 0:
            side = "least" if self.sign > 0 else "most"
            raise InputError(f"it must be at {side} {self.bound:g}")
        return np.sqrt(distance)

    def ranges(self, size: int) -> list[Range]:
        return [(self.bound, inf) if self.sign > 0 else (-inf, self.bound)] * size

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        return np.maximum(abs(x), spread) * np.exp(rng.normal(size=len(x)))


@dataclass(frozen=True)
class Interval(Constraint):
    """near + (far - near) sin² x, from the end nearer to zero, where floats are denser."""

    lower: float
    upper: float

    def block(self, size: int) -> tuple[int, int, int, float, float]:
        near, far = sorted((self.lower, self.upper), key=abs)
        return Kind.INTERVAL, size, 1, near, far

    def coordinates(self, value: Array) -> Array:
        if (value < self.lower).any() or (value > self.upper).any():
            raise InputError(f"it must lie from {self.lower:g} to {self.upper:g}")
        near, far = self.block(value.size)[3:]
        return np.asarray(np.arcsin(np.sqrt((value.ravel() - near) / (far - near))))

    def ranges(self, size: int) -> list[Range]:
        return [(self.lower, self.upper)] * size

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        return np.arcsin(np.sqrt(rng.uniform(0.02, 0.98, len(x))))


class Autoregression(Constraint):
    """The coefficients whose partial autocorrelations are sin x."""

    joint = coupled = True

    def block(self, size: int) -> tuple[int, int, int, float, float]:
        return Kind.AUTOREGRESSION, size, 1, 0, _LARGEST_CORRELATION

    def coordinates(self, value: Array) -> Array:
        phi, partial = value.ravel(), np.empty(value.size)
        for lag in reversed(range(value.size)):
            r = partial[lag] = phi[lag]
            if abs(r) > _LARGEST_CORRELATION + 1e-12:
                raise InputError("it must be the coefficients of a stationary autoregression")
            phi = (phi[:lag] + r * phi[:lag][::-1]) / (1 - r * r)
        return np.asarray(np.arcsin((partial / _LARGEST_CORRELATION).clip(-1, 1)))

    def ranges(self, size: int) -> list[Range]:
        """A coefficient is most extreme where every root is 1 or -1."""
        corners = np.zeros((size + 1, size + 1))
        corners[:, 0] = -1
        for factor in range(size):
            corners[:, 1:] += (
                np.where(np.arange(size + 1) > factor, 1, -1)[:, None] * corners[:, :-1]
            )
        return list(zip(corners.min(0)[1:].tolist(), corners.max(0)[1:].tolist(), strict=True))

    def grid(self, start: Array) -> list[tuple[float, float]]:
        return [(0.0, 0.125)] * start.size

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        return rng.uniform(-1.3, 1.3, len(x))


class VectorAutoregression(Constraint):
    """The coefficients themselves, refused where the companion matrix is not stable.

    A map through partial autocorrelation matrices would depend on the units of the series.
    """

    coupled = True

    def block(self, size: int) -> tuple[int, int, int, float, float]:
        return Kind.VECTOR_AUTOREGRESSION, size, self.shape[-1], 0, 0

    def _radius(self, x: Array) -> float:
        m = self.shape[-1]
        companion = np.eye(len(x) // m, k=-m)
        companion[:m] = x.reshape(-1, m, m).swapaxes(0, 1).reshape(m, -1)
        return float(abs(np.linalg.eigvals(companion)).max())

    def coordinates(self, value: Array) -> Array:
        if (radius := self._radius(value.ravel())) >= 1:
            raise InputError(f"it must be stationary, but has a root of modulus {radius:.6g}")
        return value.ravel()

    def grid(self, start: Array) -> list[tuple[float, float]]:
        return [(0.0, 0.125)] * start.size

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        drawn = super().draw(x, spread, rng)
        shrink = min(1, 0.95 / self._radius(drawn))
        lags = 1 + np.arange(len(x)) // self.shape[-1] ** 2
        return drawn * shrink**lags  # multiplies every root by `shrink`


class Covariance(Constraint):
    """L L', for the lower triangle L."""

    joint = coupled = True

    def block(self, size: int) -> tuple[int, int, int, float, float]:
        return Kind.COVARIANCE, size, self.shape[0], 0, 0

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

    def entries(self, value: Array) -> Array:
        return np.asarray(value[np.tri(len(value), dtype=bool)])

    def positions(self) -> list[tuple[int, ...]]:
        return [(i, j) for i in range(self.shape[0]) for j in range(i + 1)]

    def ranges(self, size: int) -> list[Range]:
        return [(0 if i == j else -inf, inf) for i, j in self.positions()]

    def grid(self, start: Array) -> list[tuple[float, float]]:
        units = [8 * _eighth(variance**0.5 or 1.0) for variance in start.diagonal().tolist()]
        return [((i == j) * units[i] ** 2, units[i] * units[j] / 8) for i, j in self.positions()]

    def draw(self, x: Array, spread: Array, rng: np.random.Generator) -> Array:
        factors = np.exp(rng.normal(size=self.shape[0]))[np.tril_indices(self.shape[0])[0]]
        return np.asarray((x + spread * rng.normal(size=len(x))) * factors)
