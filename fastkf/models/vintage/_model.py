"""The vintage-capital production function."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import as_list, flag, real_number, whole_number
from fastkf._errors import FastKFError, FastKFWarning, InputError
from fastkf._threads import Map, threads
from fastkf.decay import Schedule
from fastkf.models import Table
from fastkf.models.vintage._design import Design
from fastkf.models.vintage._panel import Panel
from fastkf.models.vintage._results import VintageResults
from fastkf.models.vintage._sample import SampleReport, columns_used, select
from fastkf.models.vintage._search import search
from fastkf.models.vintage._settings import (
    LONGEST_SPAN,
    Equation,
    Policy,
    Sample,
    Specification,
    Stock,
    check_schedule,
    find_columns,
    settings,
)
from fastkf.models.vintage._sweep import Sweep

_BOUNDS = (-0.5, 2.0)


class VintageModel:
    """Estimate the rate γ of technical change that is embodied in equipment.

    ::

        J[t] = Σs I[t-s] D[t,t-s] (1+γ)^(t-s-t0)
        y = β l + θ m + α(τ-1)/τ log J + η(τ-1)/τ log S + (α+η)/τ e + effects + error

    Lower case is logs. Without utilisation τ is infinite and energy drops out.

    Parameters
    ----------
    data : DataFrame
        One row per plant and year, in any order, in real levels: ``plant``, ``year``, ``output``,
        ``labor``, ``materials``, ``investment`` and, where present, ``industry``, ``structures``
        and ``birth``.
    decay : decay.Schedule
        The shares D that are left of each vintage.
    utilization : bool
        Measure the use of capital by the column ``energy``.
    min_age : int
        Rows of younger plants are not fitted. The year of birth is age 0.
    columns : mapping, optional
        Your name for each column, such as ``{"plant": "id"}``. None leaves out an optional one.
    equation : Equation, optional
        Effects, controls, spikes, groups for γ and τ, weights, cost shares and instruments.
    stock : Stock, optional
        The time to build, the numeraire, structures from investment, or the average vintage.
    sample : Sample, optional
        The sample rule and the years.
    policy : Policy, optional
        What to do with gaps, negative investment, zero stocks and unusable values.

    References
    ----------
    Wilson's dissertation on embodied technological change, chapter 2, after Sakellaris and
    Wilson (2000).

    Examples
    --------
    >>> import fastkf as fk
    >>> plants = fk.simulate_plants(rng=1)
    >>> fit = fk.VintageModel(plants, decay=fk.decay.geometric(0.08), utilization=True).fit()
    >>> fit.nobs
    96846
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        decay: Schedule,
        utilization: bool = False,
        min_age: int = 3,
        columns: Mapping[str, Hashable] | None = None,
        equation: Equation | None = None,
        stock: Stock | None = None,
        sample: Sample | None = None,
        policy: Policy | None = None,
    ) -> None:
        table = Table(data)
        stock, sample = settings("stock", stock, Stock), settings("sample", sample, Sample)
        roles = ["plant", "year", "output", "labor", "materials", "investment", "industry", "birth"]
        roles.append("structures" if stock.structures_decay is None else "structures_investment")
        roles += ["energy"] * flag("utilization", utilization)
        roles += ["book_value"] * (sample.rule == "screened")
        spec = Specification(
            names=find_columns(table, columns, roles),
            decay=check_schedule("decay", decay),
            min_age=whole_number("min_age", min_age, 0, LONGEST_SPAN),
            equation=settings("equation", equation, Equation),
            stock=stock,
            sample=sample,
            policy=settings("policy", policy, Policy),
        )
        _check_combination(spec, columns or {})
        for names in columns_used(spec):
            for name in names:
                table.column(name)
        table.release()
        self._panel = Panel(table, spec.names)
        self._prepare(spec)

    def __repr__(self) -> str:
        size = f"{self._design.nobs:,} rows of {self._design.n_plants:,} plants"
        return f"<VintageModel: {size}; decay {self._spec.decay}>"

    @property
    def sample(self) -> SampleReport:
        """How many rows each rule removed, and why."""
        return self._report

    def fit(self, *, bounds: tuple[float, float] = _BOUNDS, workers: int = 1) -> VintageResults:
        """Scan the range of γ, and polish the best value by Newton's method.

        Parameters
        ----------
        bounds : (float, float)
            The range of γ. An estimate at either end is flagged.
        workers : int
            The number of threads. It does not affect the result.

        Warns
        -----
        FastKFWarning
            If the result has `flags`.
        """
        with threads(workers) as each:
            fit = self._fit(_check_bounds(bounds), each)
        if fit.flags:
            warnings.warn(" ".join(fit.flags.values()), FastKFWarning, stacklevel=2)
        return fit

    def cross_sections(
        self,
        years: Iterable[int] | None = None,
        *,
        bounds: tuple[float, float] = _BOUNDS,
        workers: int = 1,
    ) -> Sweep:
        """Fit each year by itself, with all of its plants' past investment.

        Parameters
        ----------
        years : iterable of int, optional
            By default, every year of the sample.
        bounds, workers
            As in `fit`.
        """
        available = np.unique(self._design.cells.year).tolist()
        chosen = Sample(years=available if years is None else as_list(years)).years or ()
        for year in sorted(set(chosen) - set(available)):
            raise InputError(f"The sample has no rows in {year}.")
        specs = {
            year: replace(self._spec, sample=replace(self._spec.sample, years=[year]))
            for year in chosen
        }
        return self._sweep(specs, bounds, workers, title="gamma by cross-section", key="year")

    def decay_sweep(
        self,
        schedules: Mapping[Any, Schedule] | Sequence[Schedule],
        *,
        bounds: tuple[float, float] = _BOUNDS,
        workers: int = 1,
    ) -> Sweep:
        """Fit the model again under each assumption on the decay of equipment.

        Parameters
        ----------
        schedules : mapping or sequence of decay.Schedule
            The keys of a mapping label the fits; numeric keys make the plot's axis.
        bounds, workers
            As in `fit`.
        """
        if not isinstance(schedules, Mapping):
            listed = as_list(schedules)
            schedules = {repr(own): own for own in listed}
            if len(schedules) < len(listed):
                raise InputError("Two schedules have the same description; pass a mapping.")
        specs = {
            label: replace(self._spec, decay=check_schedule("Each of schedules", schedule))
            for label, schedule in schedules.items()
        }
        return self._sweep(specs, bounds, workers, title="gamma by assumed decay", key="decay")

    def _prepare(self, spec: Specification) -> None:
        selection = select(self._panel, spec)
        self._spec, self._report = spec, selection.report
        self._design = Design(self._panel, spec, selection)

    def _fit(self, bounds: tuple[float, float], each: Map) -> VintageResults:
        solution = search(self._design, self._spec, bounds, each)
        solution.objective.each = map  # the pool ends with this call, and the result outlives it
        return VintageResults(self._panel, self._spec, self.sample, solution, bounds)

    def _sweep(
        self, specs: Mapping[Any, Specification], bounds: Any, workers: int, *, title: str, key: str
    ) -> Sweep:
        if not specs:
            raise InputError(f"Give at least one {key}.")
        if self._spec.equation.gamma_by is not None:
            raise InputError("A series of fits reports one gamma each, so gamma_by must be None.")
        bounds = _check_bounds(bounds)

        def attempt(spec: Specification) -> VintageResults | str:
            model = copy(self)
            try:
                model._prepare(spec)
                return model._fit(bounds, map)
            except FastKFError as error:
                return str(error).partition(" The first rows")[0]

        with threads(workers) as each:
            outcomes = dict(zip(specs, each(attempt, specs.values()), strict=True))
        if doubtful := [k for k, fit in outcomes.items() if isinstance(fit, str) or fit.flags]:
            warnings.warn(
                f"These fits failed or are flagged: {', '.join(map(str, doubtful))}. "
                "The summary says why.",
                FastKFWarning,
                stacklevel=3,
            )
        return Sweep(outcomes, title=title, key=key)


def _check_bounds(bounds: Any) -> tuple[float, float]:
    ends = [real_number("Each of bounds", end) for end in as_list(bounds)]
    if len(ends) != 2 or not -1 < ends[0] < ends[1]:
        raise InputError(f"bounds must be (low, high) with -1 < low < high; got {bounds!r}.")
    return ends[0], ends[1]


def _check_combination(spec: Specification, columns: Mapping[str, Hashable]) -> None:
    """Refuse settings that contradict each other or that would be ignored."""
    equation, names = spec.equation, spec.names
    inputs = {*names, "equipment", *["structures"] * ("structures_investment" in names)}
    exogenous = equation.instruments.exogenous if equation.instruments else ()
    absent = ", ".join(name for name in (*spec.shares, *exogenous) if name not in inputs)
    faults = {
        "tau_by needs utilization=True.": equation.tau_by and "energy" not in names,
        "gamma_by='industry' needs an industry column.": (
            equation.gamma_by == "industry" and "industry" not in names
        ),
        f"A cost share or instrument names an input that the model lacks: {absent}.": absent,
        "Cost shares for equipment or structures need utilization=False.": (
            "energy" in names and {"equipment", "structures"} & set(spec.shares)
        ),
        "To build structures from their investment, give Stock(structures_decay=...).": (
            columns.get("structures_investment") is not None
            and "structures_investment" not in names
        ),
        "A fit cannot keep negative investment: the stock could turn negative as γ moves.": (
            spec.policy.negative_investment == "keep"
        ),
    }
    for message, found in faults.items():
        if found:
            raise InputError(message)
