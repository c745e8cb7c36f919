"""The distribution of the first state."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arrays import (
    Array,
    as_count,
    check_covariance,
    finite_copy,
    read_only,
    tidy_covariances,
)
from fastkf._errors import InputError
from fastkf._label_order import Order, check_orders, read_orders
from fastkf.statespace._matrices import Matrices
from fastkf.statespace._stationary import solve_stationary

# A prior is often the output of a solver or a filter, where a zero variance comes out as the
# round-off of the largest one. It is accepted up to this share of that variance.
_COMPUTED_PRIOR_SLACK = 1e-15
_AXES = {"the initial mean": ["states"], "the initial cov": ["states", "states"]}


def check_prior(stack: Array, original: Any, name: str = "the initial cov") -> None:
    slack = _COMPUTED_PRIOR_SLACK * max(*stack.diagonal(0, 1, 2).ravel().tolist(), 0.0)
    check_covariance(stack, name, original, slack)


class _Block(NamedTuple):
    kind: Literal["known", "diffuse", "stationary"]
    size: int | None
    mean: Array | None = None
    cov: Array | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Initial:
    """The distribution of the first state, before its observation.

    Make one with `known`, `diffuse`, `stationary` or `blocks`.
    """

    _blocks: tuple[_Block, ...]
    _orders: tuple[Order, ...] = ()

    @classmethod
    def known(cls, mean: ArrayLike, cov: ArrayLike) -> "Initial":
        """N(mean, cov), for shapes (m,) and (m, m). The covariance may be singular or zero."""
        center = np.atleast_1d(finite_copy(mean, "the initial mean"))
        spread = finite_copy(cov, "the initial cov")
        m = len(center)
        if center.ndim != 1 or m == 0 or (spread.shape != (m, m) and not spread.size == m == 1):
            raise InputError(
                f"The initial mean has shape {center.shape} and the initial cov {spread.shape}, "
                "but they must be (states,) and (states, states)."
            )
        stack = spread.reshape(1, m, m)
        check_prior(stack, cov)
        if orders := read_orders({"the initial mean": mean, "the initial cov": cov}, _AXES):
            check_orders(orders)
        return cls((_Block("known", m, read_only(center), read_only(stack[0])),), tuple(orders))

    @classmethod
    def diffuse(cls, size: int | None = None) -> "Initial":
        """Nothing is known: the exact limit of N(0, κI) as κ grows.

        `size`, the number of states, is needed only inside `blocks`.
        """
        return cls((_Block("diffuse", None if size is None else as_count(size, "size")),))

    @classmethod
    def stationary(cls, size: int | None = None) -> "Initial":
        """The distribution that the first period's state equation leaves unchanged.

        `size`, the number of states, is needed only inside `blocks`.
        """
        return cls((_Block("stationary", None if size is None else as_count(size, "size")),))

    @classmethod
    def blocks(cls, *parts: "Initial") -> "Initial":
        """Consecutive groups of states, each with its own start.

        One part may leave out its size, and takes the remaining states. Stationary parts are
        solved together; all others are independent.

        Examples
        --------
        >>> Initial.blocks(Initial.diffuse(2), Initial.stationary())
        Initial.blocks(Initial.diffuse(2), Initial.stationary())
        """
        if not parts or not all(isinstance(part, Initial) for part in parts):
            raise InputError(
                "Initial.blocks takes starts as separate arguments, as in "
                "Initial.blocks(Initial.diffuse(2), Initial.stationary(3))."
            )
        blocks = tuple(block for part in parts for block in part._blocks)
        if sum(block.size is None for block in blocks) > 1:
            raise InputError("Only one part of Initial.blocks may leave out its size.")
        return cls(blocks, tuple(order for part in parts for order in part._orders))

    def _spans(self, m: int) -> list[tuple[_Block, slice]]:
        """Each block with its states, of m in all."""
        spans, first, rest = [], 0, m - sum(block.size or 0 for block in self._blocks)
        for block in self._blocks:
            spans.append((block, slice(first, first + (block.size or rest))))
            first += block.size or rest
        return spans

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as calls of the public constructors, which later releases keep."""
        if len(self._blocks) > 1:
            return Initial.blocks, tuple(Initial((block,)) for block in self._blocks)
        kind, size, mean, cov = self._blocks[0]
        return getattr(Initial, kind), (mean, cov) if kind == "known" else (size,)

    def __repr__(self) -> str:
        parts = [
            f"Initial.{kind}({f'<{size} states>' if kind == 'known' else size or ''})"
            for kind, size, _, _ in self._blocks
        ]
        return parts[0] if len(parts) == 1 else f"Initial.blocks({', '.join(parts)})"


class Start(NamedTuple):
    mean: Array
    cov: Array
    diffuse_states: list[int]
    stationary_states: list[int]


def resolve_start(initial: Initial, matrices: Matrices) -> Start:
    if not isinstance(initial, Initial):
        raise InputError(
            f"initial must be made by Initial.known(mean, cov), Initial.diffuse(), "
            f"Initial.stationary() or Initial.blocks(...), but it is {initial!r:.60}."
        )
    m = matrices.transition.shape[1]
    stated = sum(block.size or 0 for block in initial._blocks)
    if stated > m or (stated < m and all(block.size for block in initial._blocks)):
        raise InputError(f"initial describes {stated} states, but transition has {m}.")
    stationary: list[int] = []
    start = Start(np.zeros(m), np.zeros((m, m)), [], stationary)
    for (kind, _, mean, cov), span in initial._spans(m):
        if kind == "known":
            start.mean[span], start.cov[span, span] = mean, cov
        else:
            states = stationary if kind == "stationary" else start.diffuse_states
            states.extend(range(m)[span])
    if stationary:
        _fill_stationary(start, matrices)
    return start


def stationary_block(start: Start) -> tuple[Any, Any]:
    """The indices of the stationary states in a vector, and in a matrix."""
    listed = start.stationary_states
    if listed[-1] - listed[0] < len(listed):
        run = slice(listed[0], listed[-1] + 1)
        return run, (run, run)
    return listed, np.ix_(listed, listed)


def _fill_stationary(start: Start, matrices: Matrices) -> None:
    states, square = stationary_block(start)
    if len(start.stationary_states) < len(start.mean):
        outside = matrices.transition[0].copy()
        outside[:, states] = 0
        if outside[states].any():
            row, column = np.argwhere(outside[states])[0]
            row = start.stationary_states[row]
            raise InputError(
                f"State {row} is to start stationary, but transition[{row}, "
                f"{column}] makes it depend on state {column}, which is not. Start both the same "
                "way, or use Initial.known."
            )
    start.mean[states], cov = solve_stationary(
        matrices.transition[0][square],
        matrices.state_intercept[0][states],
        matrices.noise[0][square],
    )
    start.cov[square] = tidy_covariances(cov) if min(cov.diagonal().tolist()) < 0 else cov
