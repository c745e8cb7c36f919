"""Choose the plant-years to fit, and account for every row that is left out."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import SupportsInt

import numpy as np
import pandas as pd

from fastkf._errors import InputError
from fastkf._kernels.panel import gather
from fastkf.estimation import Grid, Summarised, Summary, report
from fastkf.models import Codes, Floats, Indices, Mask
from fastkf.models.vintage._panel import Cells, History, Panel
from fastkf.models.vintage._settings import Specification
from fastkf.models.vintage._stock import VintageSums, refuse_gaps, unobserved_since

INPUTS = ("labor", "materials", "structures", "energy")


class SampleReport(Summarised):
    """How many rows each rule removed, and why. A row counts under the first rule it fails."""

    def __init__(self, index: pd.Index) -> None:
        self._index = index
        self._code = np.zeros(len(index), np.uint8)  # 0 for a row in use, else 1 + its rule's place
        self._rules: list[tuple[str, int, str]] = []
        self._adjustments: list[tuple[str, int, str]] = []

    @property
    def removed(self) -> pd.DataFrame:
        """By rule, in the order applied: the number of ``rows`` and the ``reason``."""
        return pd.DataFrame(self._rules, columns=["rule", "rows", "reason"]).set_index("rule")

    @property
    def adjusted(self) -> pd.DataFrame:
        """Values that a policy replaced or a rule assumed: their ``count`` and the ``reason``."""
        return pd.DataFrame(self._adjustments, columns=["rule", "count", "reason"]).set_index(
            "rule"
        )

    @property
    def status(self) -> pd.Series:
        """For each row of the data, ``"used"`` or the rule that removed it."""
        names = pd.Index(["used", *(rule for rule, _, _ in self._rules)])
        status = pd.Categorical.from_codes(self._code.astype(int), names)
        return pd.Series(status, index=self._index, name="status")

    def summary(self) -> Summary:
        """A report in text and HTML."""
        return report("Sample", [self._grid(every_rule=True)], self._notes())

    def _grid(self, every_rule: bool) -> Grid:
        rows = [("In the data", f"{len(self._code):,}")]
        rows += [(f"less: {why}", f"{n:,}") for _, n, why in self._rules if n or every_rule]
        rows += [("Used", f"{len(self._code) - sum(n for _, n, _ in self._rules):,}")]
        return Grid(rows, ("Sample", "rows"))

    def _notes(self) -> list[str]:
        return [f"{why}: {count:,}." for _, count, why in self._adjustments]

    def _remove(self, rule: str, why: str, rows: Indices | Codes | Mask) -> None:
        """Remove rows in use, given by position, or those of a mask that are still in use."""
        code = len(self._rules) + 1
        if rows.dtype == bool:
            fresh = rows & (self._code == 0)
            self._code += fresh.view(np.uint8) * np.uint8(code)
            self._rules.append((rule, int(np.count_nonzero(fresh)), why))
        else:
            self._code[rows] = code
            self._rules.append((rule, len(rows), why))
        if sum(n for _, n, _ in self._rules) == len(self._code):
            counts = "; ".join(f"{why}: {n:,}" for _, n, why in self._rules if n)
            raise InputError(f"No rows are left to fit. Removed were: {counts}.")

    def _adjust(self, rule: str, why: str, count: SupportsInt) -> None:
        if int(count):
            self._adjustments.append((rule, int(count), why))


@dataclass(frozen=True)
class Selection:
    """The rows to fit, with the columns that the model reads in that order."""

    cells: Cells
    values: dict[Hashable, Floats]  # by column name
    investment: History
    equipment: VintageSums
    structures: Floats | None  # if built from investment
    report: SampleReport


def select(panel: Panel, spec: Specification) -> Selection:
    account = SampleReport(panel.table.index)
    roles = [role for role in ("investment", "structures_investment") if role in spec.names]
    histories = [panel.history(role, spec.policy) for role in roles]
    older = _apply_sample_rule(panel, spec, histories[0], account)
    _apply_gap_policy(panel, spec, dict(zip(roles, histories, strict=True)), older, account)
    cells, values = _usable_values(panel, spec, panel.cells(account._code == 0), account)

    def build(cells: Cells) -> list[VintageSums]:
        decays = [spec.decay, spec.stock.structures_decay]
        return [
            VintageSums(panel, history.values, cells, decay, spec.stock)
            for history, decay in zip(histories, decays, strict=False)
            if decay is not None
        ]

    sums, rows = build(cells), cells.rows
    empty = np.zeros(len(rows), bool)
    for history, own in zip(histories, sums, strict=True):
        if own.any_empty:
            empty |= own.compute()[0] == 0
        if spec.policy.zero_stock == "error" and empty.any():
            shown = panel.table.describe(rows[empty], [spec.names["plant"], spec.names["year"]])
            raise InputError(f"The stock built from column {history.name!r} is zero in {shown}.")
    account._remove("zero_stock", "zero stock", rows[empty])
    if empty.any():
        sums = build(cells.without(empty))
        values = {name: column[~empty] for name, column in values.items()}
    structures = sums[1].compute()[0] if len(sums) > 1 else None
    return Selection(sums[0].cells, values, histories[0], sums[0], structures, account)


def _apply_sample_rule(
    panel: Panel, spec: Specification, investment: History, account: SampleReport
) -> Mask:
    """Apply the rules on years, birth and age, and mark the plants born before the window."""
    sample, plant = spec.sample, panel.plant
    if sample.years is not None:
        if absent := sorted(set(sample.years) - set(np.unique(panel.year).tolist())):
            raise InputError(f"The data have no rows for the year {absent[0]}.")
        account._remove("years", "not a chosen year", ~np.isin(panel.year, list(sample.years)))
    opens = panel.first_year if sample.born_after is None else sample.born_after + 1
    older = panel.birth < opens
    if sample.rule == "balanced":
        partial = np.bincount(plant) < panel.span
        account._remove("balanced", "plant not seen in every year", partial[plant])
    elif sample.rule == "entrants":
        rows = older[plant] if older.any() else np.empty(0, np.intp)
        account._remove("birth", f"born before {opens}", rows)
    else:
        if "birth" not in spec.names and sample.born_after is None:
            raise InputError(
                "The screened sample must know which plants are older than the data: "
                "give a birth column, or Sample(born_after=...)."
            )
        book = panel.table.numbers(spec.names["book_value"])
        unknown = older[plant] & ~(book >= 0)
        account._remove("book_value", "older plant, book value missing or negative", unknown)
        short = older[plant] & (_cumulative(panel, investment) < sample.coverage * book)
        why = f"older plant, observed investment under {100 * sample.coverage:g}% of book value"
        account._remove("coverage", why, short)

    # An older plant's history starts with its first row, and its age is counted from there.
    years_lived = panel.length
    if "birth" in spec.names:
        years_lived = years_lived + np.where(older, 0, panel.first - panel.birth)[plant]
    account._remove("min_age", f"age under {spec.min_age}", years_lived <= spec.min_age)
    if sample.born_after is None and "birth" not in spec.names:
        why = f"Plants taken as born in {panel.first_year}, the first year of the data"
        account._adjust("birth", why, np.count_nonzero(panel.first == panel.first_year))
    elif "birth" in spec.names:
        dated = plant[~np.isnan(panel.table.optional_years(spec.names["birth"]))]
        undated = panel.n_plants - np.count_nonzero(np.bincount(dated))
        account._adjust("birth", "Plants without a birth year, taken as their first row's", undated)
    return older


def _cumulative(panel: Panel, history: History) -> Floats:
    """Each row's investment up to and including its year."""
    order = np.argsort(-panel.slot)
    sums = pd.Series(history.values[panel.slot[order]]).groupby(panel.plant[order]).cumsum()
    result = np.empty(len(order))
    result[order] = sums
    return result


def _apply_gap_policy(
    panel: Panel,
    spec: Specification,
    histories: dict[str, History],
    older: Mask,
    account: SampleReport,
) -> None:
    policy = spec.policy
    broken = np.zeros(len(panel.year), bool)
    for role, history in histories.items():
        fate = "0" if policy.negative_investment == "zero" else "unobserved"
        why = f"Negative values of {history.name!r} taken as {fate}"
        account._adjust(f"negative_{role}", why, history.negative)
        if policy.gaps == "zero":
            unseen = history.unobserved + (panel.first - panel.birth)[~older].sum()
            account._adjust(f"gaps_in_{role}", f"Gap years of {history.name!r} taken as 0", unseen)
            continue
        since = unobserved_since(panel, history, ~older)
        if since.min() <= panel.last_year:
            spikes = role == "investment" and bool(spec.equation.spikes)
            this_year_counts = spikes or spec.stock.time_to_build < 1
            broken |= since[panel.plant] < panel.year + this_year_counts
            if policy.gaps == "error":
                refuse_gaps(panel, history, np.flatnonzero(broken & (account._code == 0)), since)
    account._remove("gap", "gap in the investment history", broken)


def columns_used(spec: Specification) -> tuple[list[Hashable], list[Hashable]]:
    """The numeric columns read row by row: those that must be positive, and the others."""
    equation = spec.equation
    positive = [spec.names[role] for role in ("output", *INPUTS) if role in spec.names]
    positive += [] if equation.weights is None else [equation.weights]
    others = [*equation.controls, *(s for s in spec.shares.values() if isinstance(s, str))]
    others += equation.instruments.columns if equation.instruments else []
    return positive, others


def _usable_values(
    panel: Panel, spec: Specification, cells: Cells, account: SampleReport
) -> tuple[Cells, dict[Hashable, Floats]]:
    """Read the columns, and apply the policies on missing and non-positive values."""
    table, rows = panel.table, cells.rows
    positive, others = columns_used(spec)
    values = {name: gather(table.numbers(name), rows) for name in positive}
    values |= {name: gather(table.regressor(name), rows) for name in others}
    lowest = {name: column.min() for name, column in values.items()}

    def refuse(wrong: Mask, name: Hashable, fault: str) -> None:
        if wrong.any():
            raise InputError(f"Column {name!r} {fault} in {table.describe(rows[wrong], [name])}.")

    if spec.equation.weights is not None:
        refuse(values[spec.equation.weights] < 0, spec.equation.weights, "is a negative weight")
    for share in spec.shares.values():
        if isinstance(share, str):
            refuse((values[share] < 0) | (values[share] > 1), share, "is not a share from 0 to 1")
    missing = {name: np.isnan(values[name]) for name in values if np.isnan(lowest[name])}
    if panel.industries is not None and panel.industry[rows[-1]] == len(panel.industries) - 1:
        missing[spec.names["industry"]] = panel.industry[rows] == len(panel.industries) - 1
    nonpositive = {name: values[name] <= 0 for name in positive if not lowest[name] > 0}

    gone = np.zeros(len(rows), bool)
    for rule, fault, faults in (
        ("missing", "missing", missing),
        ("nonpositive", "not positive", nonpositive),
    ):
        before, counts = gone.copy(), []
        for name, wrong in faults.items():
            if getattr(spec.policy, rule) == "error":
                refuse(wrong & ~gone, name, f"is {fault}")
            if count := np.count_nonzero(wrong & ~gone):
                counts.append(f"{name}: {count:,}")
            gone |= wrong
        detail = f" ({', '.join(counts)})" if counts else ""
        account._remove(rule, f"value {fault}{detail}", rows[gone & ~before])
    if gone.any():
        return cells.without(gone), {name: column[~gone] for name, column in values.items()}
    return cells, values
