"""What the fitting code needs to know of a model for one series, whatever its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkf._arrays import Array, Indices, Mask, read_only
from fastkf._kernels.arma import Fitter
from fastkf.estimation import Parameter

LARGEST_PARTIAL = 1 - 1e-7  # of an autoregression, and a cycle's damping
Block = tuple[int, int, int, float, float]
Starts = tuple[Array, Indices]  # rows of entries, and the first row of each search's group


@dataclass(frozen=True)
class Form:
    """Its entries are the parameters other than regression coefficients, in the kernel's order."""

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def entries(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def constant(self) -> tuple[str, ...]:
        """The name of the mean of the differences, if they have one."""
        return ()

    @property
    def diffuse_states(self) -> int:
        raise NotImplementedError

    @property
    def shortest(self) -> int:
        """The fewest periods, after those that the diffuse start spends."""
        return 1

    @property
    def simpler(self) -> "Form | None":
        """If only the engine can fit this model: one that has fixed `waves` in place of seasons."""
        return None

    def waves(self, periods: int) -> Array:
        raise NotImplementedError

    def from_simpler(self, entries: Array) -> list[Array]:
        """Points to start from."""
        raise NotImplementedError

    @property
    def shift(self) -> int:
        """The mean of the differences per unit of the constant."""
        return 1

    @property
    def is_diffuse(self) -> bool:
        """Whether the likelihood to report is the diffuse one, or that of the differences."""
        raise NotImplementedError

    @property
    def diffuse_term(self) -> float:
        """The engine's log-likelihood less that of the differences."""
        raise NotImplementedError

    def fitter(self, regressors: int) -> Fitter:
        raise NotImplementedError

    def blocks(self) -> list[Block]:
        """The constraints of the kernel's coordinates."""
        raise NotImplementedError

    def starts(self, count: int | None) -> Starts:
        raise NotImplementedError

    def check_start(self, given: dict[str, float]) -> Array:
        """A user's entries, or an error."""
        raise NotImplementedError

    def matrices(self, entries: Array, shift: float) -> dict[str, Any]:
        """The arguments of `StateSpace` but obs_intercept, for that mean of the differences."""
        raise NotImplementedError

    def parameters(self, entries: Array) -> tuple[list[Parameter], Array]:
        """For a fit on the engine from near these entries, which are the parameters times signs."""
        raise NotImplementedError

    @property
    def variances(self) -> slice:
        raise NotImplementedError

    def reported(self, size: int) -> list[int]:
        """The places of the estimates, in the order to report."""
        return list(range(size))

    def ranges(self) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self.entries[self.variances], (0.0, np.inf))

    def doubtful_bounds(self, entries: Array) -> Mask:
        """The entries, on the last axis, that call the model into question if on a bound."""
        return np.ones(entries.shape, bool)

    def bound_flags(self, on_bound: dict[str, float]) -> dict[str, str]:
        """The warnings about those."""
        raise NotImplementedError


def stack_groups(groups: list[Any]) -> Starts:
    ends = np.cumsum([0, *map(len, groups)], dtype=np.intp)
    return read_only(np.concatenate(groups, dtype=float)), ends
