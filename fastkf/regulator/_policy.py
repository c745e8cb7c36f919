"""A solved regulator, and the paths that it leads to."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arguments import generator
from fastkf._arrays import Array, ReadOnlyArrays, as_count, read_only
from fastkf._errors import InputError, NumericalError
from fastkf._kernels import kalman
from fastkf._memory import require_memory
from fastkf.regulator._inputs import read_matrix


@dataclass(frozen=True, eq=False, repr=False)
class Paths(ReadOnlyArrays):
    """Paths under a policy. With several, the first axis counts them.

    Attributes
    ----------
    states : ndarray, (periods + 1, n)
    controls : ndarray, (periods, m)
    shocks : ndarray, (periods, shocks)
        Row t is the shock between states t and t + 1.
    """

    states: Array
    controls: Array
    shocks: Array

    def __repr__(self) -> str:
        return f"<Paths: states {self.states.shape}, controls {self.controls.shape}>"


@dataclass(frozen=True, eq=False, repr=False)
class Policy(ReadOnlyArrays):
    """What `Regulator.solve` returns. With a horizon, time is an extra first axis.

    Attributes
    ----------
    gain : ndarray, (m, n)
        The control is u = −gain x.
    value : ndarray, (n, n)
        The least expected cost from the state x is x' value x + constant. With a horizon, both
        have one more row than `gain`, for the terminal cost.
    closed_loop : ndarray, (n, n)
        A − B gain.
    """

    gain: Array
    value: Array
    closed_loop: Array
    _shocks: Array
    _discount: float

    @property
    def horizon(self) -> int | None:
        return len(self.gain) if self.gain.ndim == 3 else None

    @property
    def constant(self) -> float | Array:
        """The cost of future shocks. It is infinite without a horizon or discounting."""
        costs = (self.value @ self._shocks * self._shocks).sum(axis=(-2, -1))
        if self.horizon is not None:
            sums = accumulate(
                costs[:0:-1], lambda d, cost: self._discount * (d + cost), initial=0.0
            )
            return read_only(np.fromiter(sums, float)[::-1])
        if self._discount >= 1:
            return math.copysign(math.inf, costs) if costs else 0.0
        return float(self._discount / (1 - self._discount) * costs)

    def __repr__(self) -> str:
        m, n = self.gain.shape[-2:]
        return f"<Policy: {n} states, {m} controls, horizon {self.horizon or 'infinite'}>"

    def simulate(
        self,
        periods: int | None = None,
        *,
        start: ArrayLike | None = None,
        draws: int | None = None,
        rng: Any = None,
    ) -> Paths:
        """Simulate this many decisions; by default, up to the horizon.

        Parameters
        ----------
        start : array_like, (n,), optional
            The first state. By default zero.
        draws : int, optional
            The number of independent paths, which become the first axis.
        rng : int or numpy.random.Generator, optional
        """
        count = 1 if draws is None else as_count(draws, "draws")
        periods = self._check_periods(periods, count)
        n, width = self._shocks.shape
        first = np.zeros(n) if start is None else read_matrix(start, "start", n, 1, "a state").T
        shocks = generator(rng).standard_normal((count, periods, width))
        paths = self._follow(np.tile(first, (count, 1)), shocks)
        return Paths(*(array[0] if draws is None else array for array in paths))

    def impulse_response(
        self, periods: int | None = None, *, impulses: ArrayLike | None = None
    ) -> Paths:
        """The change of the paths after each shock, of one standard deviation, in period 0.

        Parameters
        ----------
        impulses : array_like, (n, count), optional
            Changes of the first state, as columns, in place of the shocks.
        """
        n, width = self._shocks.shape
        if impulses is None and not width:
            raise InputError("The regulator has no shocks. Pass impulses, such as np.eye(n).")
        moves = self._shocks
        if impulses is not None:
            moves = read_matrix(impulses, "impulses", n, None, "with a row per state")
        periods = self._check_periods(periods, moves.shape[1])
        return Paths(*self._follow(moves.T.copy(), np.zeros((moves.shape[1], periods, width))))

    def _check_periods(self, periods: int | None, paths: int) -> int:
        periods = as_count(self.horizon if periods is None else periods, "periods")
        if self.horizon is not None and periods > self.horizon:
            raise InputError(f"periods is {periods}, but the horizon is {self.horizon}.")
        size = 3.0 * paths * periods * (sum(self._shocks.shape) + self.gain.shape[-2])
        require_memory(size, "These paths", "Use fewer periods or draws.")
        return periods

    def _follow(self, starts: Array, shocks: Array) -> tuple[Array, Array, Array]:
        (count, periods, _), n = shocks.shape, len(self._shocks)
        pushes = np.zeros((count, periods + 1, n))
        pushes[:, :-1] = shocks @ self._shocks.T
        gain, steps = self.gain, self.closed_loop[None]
        if self.horizon is not None:
            gain, steps = gain[:periods], self.closed_loop[np.r_[:periods, 0]]
        states = kalman.simulate_states(_bare_system(steps), starts, pushes)
        if not np.isfinite(states).all():
            raise NumericalError("The states overflow float64. Use fewer periods.")
        controls = -(gain @ states[:, :-1, :, None])[..., 0]
        return states, read_only(controls), read_only(shocks)


def _bare_system(transition: Array) -> kalman.System:
    """A state equation alone, for the kernel that follows one."""
    n = transition.shape[1]
    shapes = (1, 1, n), (1, n, n), (1, 1, 1), (1, n), (1, 1), (n,), (n, n)
    design, noise, obs_cov, state_intercept, obs_intercept, mean, cov = map(np.zeros, shapes)
    return kalman.System(
        transition, design, noise, obs_cov, state_intercept, obs_intercept, mean, cov, []
    )
