"""Lay a long table out as ragged plant histories, and group its rows into industry-year cells."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from fastkf._errors import InputError, TooLargeError
from fastkf._kernels.absorb import CELL_ROWS
from fastkf._kernels.panel import gather, place_rows, scatter, sort_rows, year_ranges
from fastkf._memory import require_memory
from fastkf.models import MOST_CODES, Codes, Floats, Indices, Mask, Table, sort_order
from fastkf.models.vintage._settings import LONGEST_SPAN, Policy

NEVER = np.iinfo(np.intp).max
_PIECE_ROWS = 8192  # a piece's columns stay in the L2 cache


@dataclass(frozen=True)
class Piece:
    """A run of cells: the unit of work. Its size ignores the worker count, so results do too."""

    cells: slice
    rows: slice
    bounds: Indices

    @property
    def size(self) -> int:
        return int(self.rows.stop - self.rows.start)


@dataclass(frozen=True)
class Cells:
    """Rows of the table in runs that share an industry and a year."""

    rows: Codes
    bounds: Indices
    industry: Indices
    year: Indices
    industry_labels: pd.Index | None

    @cached_property
    def sizes(self) -> Indices:
        return np.diff(self.bounds)

    @cached_property
    def pieces(self) -> list[Piece]:
        starts = np.flatnonzero(np.diff(self.bounds[:-1] // _PIECE_ROWS, prepend=-1)).tolist()
        return [
            Piece(slice(a, b), slice(self.bounds[a], self.bounds[b]), self.bounds[a : b + 1])
            for a, b in pairwise([*starts, len(self.year)])
        ]

    def without(self, gone: Mask) -> "Cells":
        sizes = self.sizes - np.add.reduceat(gone, self.bounds[:-1], dtype=np.intp)
        left = sizes > 0
        labels = None if self.industry_labels is None else self.industry_labels[left]
        bounds = np.append(0, np.cumsum(sizes[left]))
        return Cells(self.rows[~gone], bounds, self.industry[left], self.year[left], labels)

    def groups(self, by: str | None) -> tuple[Indices, list[Hashable]]:
        """Each cell's industry or year, numbered afresh so that none is empty, and their labels."""
        if by is None or (by == "industry" and self.industry_labels is None):
            return np.zeros(len(self.year), np.intp), [None]
        keys = self.year if by == "year" else self.industry
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        labels = self.year if by == "year" or self.industry_labels is None else self.industry_labels
        return codes, labels[first].tolist()


@dataclass(frozen=True)
class History:
    """One investment column by slot, after the policy has been applied."""

    name: Hashable
    values: Floats
    first_gap: Indices  # by plant, the first year not observed; NEVER if there is none
    negative: int
    unobserved: int


class Panel:
    """Plants, years and industries, with one slot for each year of each plant's life.

    A plant's slots run from its last year back to its first, so a row's past is the `length`
    slots from its own.
    """

    def __init__(self, table: Table, names: Mapping[str, Hashable]) -> None:
        self.table, self.names = table, names
        self._histories: dict[tuple[str, Policy], History] = {}
        plant, self.n_plants = table.codes(names["plant"])
        table.refuse(plant < 0, names["plant"], "is missing")
        self.year = table.years(names["year"])
        self.first_year, self.last_year = int(self.year.min()), int(self.year.max())
        self.span = self.last_year - self.first_year + 1
        if self.span > LONGEST_SPAN:
            far = np.abs(self.year - np.median(self.year)) >= LONGEST_SPAN / 2
            table.refuse(far, names["year"], f"makes the data span over {LONGEST_SPAN:,} years")
        self.industry, self.industries = self._industries()
        self.n_keys = (1 if self.industries is None else len(self.industries)) * self.span
        require_memory(4 * self.n_keys, "The grid of industries and years", "Use fewer industries.")

        self.plant = plant
        self.first, last = year_ranges(plant, self.year, self.n_plants).T.astype(np.intp, order="C")
        self._ends = np.cumsum(last - self.first + 1)
        self.n_slots = int(self._ends[-1])
        require_memory(4 * self.n_slots, "Laying out the histories", "Check the year column.")
        if max(self.n_slots, 2 * self.n_keys) > MOST_CODES:
            raise TooLargeError("The plants or industries span too many years. Check the years.")
        self._origin = self._ends - 1 + self.first
        anchors = np.stack([self._origin, self.first], axis=1, dtype=np.int32)
        self.slot, self.length, self._taken = place_rows(plant, self.year, anchors, self.n_slots)
        if np.count_nonzero(self._taken) < len(plant):
            twice = np.flatnonzero(np.bincount(self.slot)[self.slot] > 1)
            key = names["plant"], names["year"]
            raise InputError(
                f"Columns {key[0]!r} and {key[1]!r} must identify each row, but there are "
                f"duplicate plant-years in {table.describe(twice, key)}."
            )
        self.n_absent = self.n_slots - len(plant)

    def _industries(self) -> tuple[Codes, pd.Index | None]:
        """Industries in sorted order. The last label is None, for rows without one."""
        if "industry" not in self.names:
            return np.zeros(len(self.year), np.int32), None
        codes, labels = self.table.labels(self.names["industry"])
        order = sort_order(labels)
        rank = np.append(len(labels), np.argsort(order)).astype(np.int32)
        codes += 1  # a missing label is -1
        ordered = [*(labels[j] for j in order), None]
        return gather(rank, codes), pd.Index(ordered, dtype=object, tupleize_cols=False)

    @cached_property
    def birth(self) -> Indices:
        """Each plant's year of birth: the one given, or else its first row's."""
        if "birth" not in self.names:
            return np.asarray(self.first)
        name = self.names["birth"]
        given = self.table.optional_years(name)
        self.table.refuse(given > self.first[self.plant], name, "is after the plant's first row")
        earliest = np.full(self.n_plants, np.inf)
        np.fmin.at(earliest, self.plant, given)
        self.table.refuse(given > earliest[self.plant], name, "changes within a plant")
        return np.asarray(np.minimum(earliest, self.first), np.intp)

    def in_label_order(self) -> Indices:
        """The plants' numbers, in an order that does not depend on that of the rows."""
        return np.array(sort_order(self.table.labels(self.names["plant"])[1]))

    def history(self, role: str, policy: Policy) -> History:
        if (role, policy) not in self._histories:
            self._histories[role, policy] = self._read_history(role, policy)
        return self._histories[role, policy]

    def _read_history(self, role: str, policy: Policy) -> History:
        name = self.names[role]
        values = self.table.numbers(name)
        negative = values < 0
        if policy.negative_investment == "error":
            self.table.refuse(negative, name, "is negative", "Policy can choose to go on.")
        if policy.negative_investment != "keep" and negative.any():
            values = np.where(
                negative, np.nan if policy.negative_investment == "gap" else 0, values
            )
        by_slot = scatter(values, self.slot, self.n_slots)
        blank = np.flatnonzero(np.isnan(values))
        by_slot[self.slot[blank]] = 0
        first_gap = np.full(self.n_plants, NEVER)
        np.minimum.at(first_gap, self.plant[blank], self.year[blank].astype(np.intp))
        if self.n_absent:
            empty = np.flatnonzero(~self._taken)
            plant = np.searchsorted(self._ends, empty, side="right")
            np.minimum.at(first_gap, plant, self._origin[plant] - empty)
        unobserved = len(blank) + self.n_absent
        return History(name, by_slot, first_gap, int(np.count_nonzero(negative)), unobserved)

    def cells(self, chosen: Mask) -> Cells:
        """The chosen rows by industry, year and length of history. A long run is cut up."""
        key = self.industry * self.span
        key -= self.first_year
        key += self.year
        # Lengths are sorted only as finely as there are rows to fill the classes.
        shift = (self.n_keys * self.span // len(key)).bit_length()
        classes = (self.span >> shift) + 1
        rows, counts = sort_rows(chosen, key, self.length, self.n_keys, classes, shift)
        keys = np.flatnonzero(counts)
        counts = counts[keys]
        parts = -(-counts // CELL_ROWS)
        part = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
        starts = np.repeat(np.cumsum(counts) - counts, parts) + part * CELL_ROWS
        industry, period = np.divmod(np.repeat(keys, parts), self.span)
        labels = None if self.industries is None else self.industries[industry]
        return Cells(rows, np.append(starts, len(rows)), industry, period + self.first_year, labels)

    def lagged(self, by_slot: Floats, rows: Codes, lags: list[int]) -> list[Floats]:
        """Lags of a history, which are 0 before the plant's first row."""
        slots, lengths = self.slot[rows], self.length[rows]
        return [by_slot.take(slots + lag, mode="clip") * (lag < lengths) for lag in lags]
