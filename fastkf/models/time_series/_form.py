"""What the fitting code needs to know of a model for one series, whatever its data."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from fastkf._arrays import Array, Indices, Mask, read_only
from fastkf._kernels.arma import Fitter
from fastkf.estimation import Parameter

Block = tuple[int, int, int, float, float]
Starts = tuple[Array, Indices]  # rows of entries, and the first row of each search's group


class Form(ABC):
    """Its entries are the parameters other than regression coefficients, in the kernel's order."""

    period: float  # of the seasons; 1 if there are none
    is_diffuse: ClassVar[bool]  # it reports the diffuse likelihood, not that of the differences

    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    @abstractmethod
    def entries(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def variances(self) -> slice:
        """Their place among the entries."""

    @property
    @abstractmethod
    def diffuse_states(self) -> int: ...

    @property
    @abstractmethod
    def diffuse_term(self) -> float:
        """The engine's log-likelihood less that of the differences."""

    @abstractmethod
    def fitter(self, regressors: int) -> Fitter: ...

    @abstractmethod
    def blocks(self) -> list[Block]:
        """The constraints of the kernel's coordinates."""

    @abstractmethod
    def starts(self, count: int | None) -> Starts: ...

    @abstractmethod
    def check_start(self, given: dict[str, float]) -> Array:
        """A user's entries, or an error."""

    @abstractmethod
    def matrices(self, entries: Array, shift: float) -> dict[str, Any]:
        """The arguments of `StateSpace` but obs_intercept, for that mean of the differences."""

    @abstractmethod
    def parameters(self, entries: Array) -> tuple[list[Parameter], Array]:
        """For a fit on the engine from near these entries, which are the parameters times signs."""

    @abstractmethod
    def doubtful_bounds(self, entries: Array) -> Mask:
        """The entries, on the last axis, that call the model into question if on a bound."""

    @abstractmethod
    def bound_flags(self, on_bound: dict[str, float]) -> dict[str, str]:
        """The warnings about those."""

    @property
    def constant(self) -> tuple[str, ...]:
        """The name of the coefficient that gives the differences a mean, if there is one."""
        return ()

    @property
    def shift(self) -> int:
        """That mean, per unit of it."""
        return 1

    @property
    def shortest(self) -> int:
        """The fewest periods, after those that the diffuse start spends."""
        return 1

    @property
    def simpler(self) -> "Form | None":
        """If only the engine can fit this model: one that has fixed `waves` in place of seasons."""
        return None

    def waves(self, periods: int) -> Array:
        return np.zeros((periods, 0))

    def from_simpler(self, entries: Array) -> list[Array]:
        """Points to start from."""
        return [entries]

    def unit_roots(self, entries: Array, count: int) -> Mask:
        """The entries that the kernel would mark for a root on the unit circle."""
        return np.zeros(len(entries), bool)

    def nearer_circle(self, entries: Array) -> Array:
        """Halfway past any bound that the engine puts on an autoregression."""
        return entries

    def reported(self, size: int) -> list[int]:
        """The places of the estimates, in the order to report."""
        return list(range(size))

    def ranges(self) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self.entries[self.variances], (0.0, np.inf))


def stack_groups(groups: list[Any]) -> Starts:
    ends = np.cumsum([0, *map(len, groups)], dtype=np.intp)
    return read_only(np.concatenate(groups, dtype=float)), ends
