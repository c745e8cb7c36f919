"""Quality-adjusted capital: J = Σ I[t-s] D[t,t-s] (1+γ)^(t-s-t0)."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import flag, real_number, whole_number
from fastkf._errors import FastKFWarning, InputError, NumericalError
from fastkf._kernels.logarithm import log_into
from fastkf._kernels.panel import gather
from fastkf._kernels.vintage import BLOCK_ROWS, LEVEL, LOG_DERIVATIVES, SLOPE, Histories
from fastkf._memory import require_memory
from fastkf._threads import Map, threads
from fastkf.decay import Schedule
from fastkf.models import Floats, Indices, Table
from fastkf.models.vintage._panel import Cells, History, Panel, Piece
from fastkf.models.vintage._settings import (
    LONGEST_SPAN,
    Policy,
    Stock,
    check_schedule,
    find_columns,
    settings,
)

_LARGEST_LOG = 700  # of a float, with a margin


class VintageSums:
    """The vintage sums of some rows, at any rates log(1 + γ) by cell."""

    def __init__(
        self, panel: Panel, by_slot: Floats, cells: Cells, decay: Schedule, stock: Stock
    ) -> None:
        self.cells = cells
        numeraire = panel.last_year
        if stock.numeraire is not None:
            window = panel.first_year - LONGEST_SPAN, panel.last_year + LONGEST_SPAN
            numeraire = whole_number("numeraire", stock.numeraire, *window)
        starts, lengths = gather(panel.slot, cells.rows), gather(panel.length, cells.rows)
        oldest = np.maximum.reduceat(lengths, cells.bounds[:-1]) - 1
        packed = (cells.sizes + BLOCK_ROWS) @ (oldest + 1.0)
        require_memory(packed, "Packing the investment histories", "Use fewer plants or years.")
        youngest = int(stock.time_to_build == 1)
        shares = decay._checked(cells.industry_labels, cells.year, youngest, oldest)
        shares[:, 0] *= 1 - stock.time_to_build
        # With a year to build, the sum starts from last year's vintage.
        starts += youngest
        lengths -= youngest
        self.leads = leads = (cells.year - numeraire - youngest).astype(float)
        self._source = by_slot, starts, lengths, cells.bounds, shares[:, youngest:].copy(), leads
        self._kernel = Histories(*self._source)

    def __getstate__(self) -> tuple[Any, ...]:
        return self.cells, self._source

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.cells, self._source = state
        self._kernel = Histories(*self._source)

    @property
    def any_empty(self) -> bool:
        return self._kernel.n_empty > 0

    def fill(self, piece: Piece, rates: Floats, output: int, out: Floats) -> None:
        """`rates` is by cell, or has one such row for each set of outputs."""
        self._kernel.sum(np.atleast_2d(rates), piece.cells.start, piece.cells.stop, output, out)

    def compute(self, output: int = LEVEL, rates: Floats | None = None, each: Map = map) -> Floats:
        """One of the kernel's outputs for all rows, by default at γ = 0."""
        by_cell = np.zeros(len(self.cells.year)) if rates is None else rates
        result = np.empty((output + 1, len(self.cells.rows)))

        def one(piece: Piece) -> None:
            out = np.empty((output + 1, piece.size))
            self.fill(piece, by_cell, output, out)
            result[:, piece.rows] = out

        list(each(one, self.cells.pieces))
        return result

    def log_and_vintage(self) -> Floats:
        """The log of the unadjusted stock, and its average vintage less the numeraire."""
        columns = self.compute(LOG_DERIVATIVES)[:2]
        log_into(columns[0], columns[0])
        return columns


class Equipment:
    """log J and its two derivatives in the rate that the search moves.

    That rate is log(1 + γ), or γ itself in the average-vintage form.
    """

    def __init__(self, sums: VintageSums, average_vintage: bool, share: Floats | None) -> None:
        self.sums, self.share = sums, share
        self._linear = sums.log_and_vintage() if average_vintage else None

    def to_gamma(self, rate: Any) -> Any:
        return np.expm1(rate) if self._linear is None else rate

    def to_rate(self, gamma: Any) -> Any:
        return np.log1p(gamma) if self._linear is None else gamma

    def columns(self, piece: Piece, rates: Floats) -> Floats:
        """The regressor and its derivatives, as (3, rows)."""
        out = np.empty((3, piece.size))
        if self._linear is None:
            self.sums.fill(piece, rates, LOG_DERIVATIVES, out)
            log_into(out[0], out[0])
        else:
            out[:] = (
                self._log_stock(piece, rates),
                self._linear[1, piece.rows],
                np.zeros(piece.size),
            )
        return self._times_share(piece, out)

    def levels(self, piece: Piece, trials: Floats) -> Floats:
        """The regressor alone, for each row of rates by cell, as (trials, rows)."""
        return self._times_share(piece, self.log_stocks(piece, trials))

    def log_stocks(self, piece: Piece, trials: Floats) -> Floats:
        if self._linear is not None:
            return np.array([self._log_stock(piece, rates) for rates in trials])
        out = np.empty((len(trials), piece.size))
        self.sums.fill(piece, trials, LEVEL, out)
        return log_into(out, out)

    def _log_stock(self, piece: Piece, rates: Floats) -> Floats:
        assert self._linear is not None
        log_stock, vintage = self._linear[:, piece.rows]
        return np.asarray(
            log_stock + np.repeat(rates[piece.cells], np.diff(piece.bounds)) * vintage
        )

    def _times_share(self, piece: Piece, out: Floats) -> Floats:
        if self.share is not None:
            out *= self.share[piece.rows]
        return out


def unobserved_since(panel: Panel, history: History, born_unseen: Any) -> Indices:
    """By plant, the first year without observed investment. `born_unseen` marks the plants
    whose years between birth and first row count too."""
    return np.where(born_unseen & (panel.birth < panel.first), panel.birth, history.first_gap)


def refuse_gaps(panel: Panel, history: History, rows: Indices, since: Indices) -> None:
    if len(rows):
        shown = panel.table.describe(rows, [panel.names["plant"], panel.names["year"]])
        raise InputError(
            f"Column {history.name!r} has a gap in the history of {shown}. For the first of "
            f"them, {since[panel.plant[rows.min()]]} is not observed. Policy can choose to go on."
        )


def vintage_stock(
    data: pd.DataFrame,
    *,
    decay: Schedule,
    gamma: float | pd.Series | Mapping[Hashable, float] = 0.0,
    derivative: bool = False,
    columns: Mapping[str, Hashable] | None = None,
    stock: Stock | None = None,
    policy: Policy | None = None,
    workers: int = 1,
) -> pd.Series:
    """Quality-adjusted capital, J[t] = Σs I[t-s] D[t,t-s] (1+γ)^(t-s-t0).

    Parameters
    ----------
    data : DataFrame
        One row per plant and year, in any order, with the columns ``plant``, ``year``,
        ``investment`` and optionally ``industry`` and ``birth``.
    decay : decay.Schedule
        The shares D.
    gamma : float, mapping or Series
        One rate of embodied technical change; a mapping by industry; or a Series whose index is
        named ``industry``, or ``year`` for the year of use.
    derivative : bool
        Return dJ/dγ instead of J.
    columns : mapping, optional
        Your name for each column, such as ``{"plant": "firm_id"}``.
    stock : Stock, optional
        The time to build and the numeraire year t0.
    policy : Policy, optional
        What to do with gaps and negative investment. Without it, rows after a gap get NaN,
        negative investment counts as 0, and a warning gives the counts.
    workers : int
        The number of threads.

    Returns
    -------
    Series
        With the index of `data`.
    """
    table = Table(data)
    names = find_columns(table, columns, ("plant", "year", "investment", "industry", "birth"))
    rules, stock = settings("policy", policy, Policy), settings("stock", stock, Stock)
    if stock.average_vintage or stock.structures_decay is not None:
        raise InputError("average_vintage and structures_decay apply only to VintageModel.")
    output = SLOPE if flag("derivative", derivative) else LEVEL
    panel = Panel(table, names)
    history = panel.history("investment", rules)
    since = unobserved_since(panel, history, True)
    after_gap = since[panel.plant] <= panel.year - int(stock.time_to_build == 1)
    if rules.gaps == "error":
        refuse_gaps(panel, history, np.flatnonzero(after_gap), since)

    cells = panel.cells(np.ones(len(data), bool))
    gammas = _gamma_by_cell(gamma, cells, names)
    sums = VintageSums(panel, history.values, cells, check_schedule("decay", decay), stock)
    with threads(workers) as each:
        values = sums.compute(output, np.log1p(gammas), each)[-1]
    if not np.isfinite(values).all() or np.abs(np.log1p(gammas) * sums.leads).max() > _LARGEST_LOG:
        raise NumericalError(
            "The stock overflows or vanishes. Check gamma, the numeraire and the investment."
        )
    result = np.empty(len(data))
    result[cells.rows] = values / np.repeat(1 + gammas, cells.sizes) if derivative else values
    if rules.gaps == "drop":
        result[after_gap] = np.nan
    if policy is None and (history.negative or after_gap.any()):
        warnings.warn(
            f"In column {history.name!r}, {history.negative:,} negative values count as 0, and "
            f"{after_gap.sum():,} rows follow a gap and get NaN. Pass policy=Policy(...) from "
            "fastkf.models.vintage to accept or change this.",
            FastKFWarning,
            stacklevel=2,
        )
    return pd.Series(result, index=table.index, name="derivative" if derivative else "stock")


def _gamma_by_cell(gamma: Any, cells: Cells, names: Mapping[str, Hashable]) -> Floats:
    by = "industry" if isinstance(gamma, Mapping) else None
    if isinstance(gamma, pd.Series):
        # Row numbers would pass for industry codes, so the index must say what it is.
        level = str(gamma.index.name).casefold()
        for role in ("industry", "year"):
            if level in (role, str(names.get(role, role)).casefold()):
                by = role
        if by is None:
            raise InputError(
                "Cannot tell what gamma varies by. Name its index 'industry' or 'year' with "
                "rename_axis; it takes one value for each, and not one per row."
            )
    if by == "industry" and cells.industry_labels is None:
        raise InputError("gamma is given by industry, but data has no industry column.")
    rates = dict(gamma.items()) if by else {None: gamma}
    if by and len(rates) < len(gamma):
        raise InputError(f"gamma lists some {by} twice.")
    codes, labels = cells.groups(by)
    values = []
    for label in labels:
        if label not in rates:
            raise InputError(f"gamma has no value for {by} {label!r}.")
        name = f"gamma for {by} {label!r}" if by else "gamma"
        values.append(real_number(name, rates[label]))
        if values[-1] <= -1:
            raise InputError(f"{name} must be above -1; got {values[-1]:g}.")
    return np.array(values)[codes]
