"""The productivity block of an input-output model (Wilson, chapter 5, sections 3 and 4)."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from fastkf._arguments import as_list, flag, one_of, real_number
from fastkf._errors import FastKFWarning, InputError, NumericalError
from fastkf.models import Floats, plain_repr
from fastkf.models.industry._capital import Capital
from fastkf.models.industry._hours import LabourDemand
from fastkf.models.industry._inputs import (
    SHARE_TOLERANCE,
    ByIndustry,
    Columns,
    Panel,
    listing,
    match,
    square,
    vector,
)
from fastkf.models.industry._leontief import Requirements
from fastkf.models.industry._productivity import ROLES
from fastkf.models.industry._response import ShockResponse
from fastkf.models.industry._results import ProductivityResults
from fastkf.models.industry._specification import STOCKS
from fastkf.models.industry._tables import EquationChoice

Demand: TypeAlias = Callable[[int, pd.DataFrame], ByIndustry]

_INVESTMENT = {name: f"{name}_investment" for name in STOCKS}
_ROLES = (*ROLES, *_INVESTMENT.values(), "final_demand", "hours_per_job")
_SAME = 1e-6  # in logs, between the history and the data that were fitted
_LEAP = 10  # a factor of change in one year that suggests other units


class ProductivityBlock:
    """From final demand and investment to output, capital, productivity, hours and employment.

    It has no equations for demand or prices: final demand is yours to supply.

    Parameters
    ----------
    history : DataFrame
        One row per ``industry`` and ``year``, up to the last year that was fitted: ``output``,
        ``hours``, ``equipment_investment`` and ``structures_investment``.
    equations : EquationChoice, or mapping from industry to ProductivityResults
        Their only inputs must be hours, equipment and structures.
    requirements : DataFrame, or mapping from year to DataFrame
        A: what the column's industry buys from the row's, per unit of its output.
    equipment, structures : Capital
        The rules that built the stocks in the fitted data. They are checked against those stocks.
    bridge : DataFrame, optional
        The share of the column's equipment investment that the row's industry supplies; the rest
        comes from outside. With it, equipment investment is added to the final demand you give.
    autocorrelation : bool
        Carry each equation's last residual forward, fading at its rate ρ.
    columns : mapping, optional
        Your name for each column, here and in the paths.
    """

    def __init__(
        self,
        history: pd.DataFrame,
        *,
        equations: EquationChoice | Mapping[Any, ProductivityResults],
        requirements: pd.DataFrame | Mapping[int, pd.DataFrame],
        equipment: Capital,
        structures: Capital,
        bridge: pd.DataFrame | None = None,
        autocorrelation: bool = True,
        columns: Columns = None,
    ) -> None:
        self._history = panel = Panel(history, columns, _ROLES, what="history")
        self._columns, self._industries = dict(columns or {}), panel.labels
        fits = _in_order(equations, panel)
        self._labour = LabourDemand(fits, flag("autocorrelation", autocorrelation))
        self._requirements = Requirements(requirements, panel.labels)
        self._rules = {"equipment": equipment, "structures": structures}
        self._past = {role: panel.read(role, "nonnegative") for role in _INVESTMENT.values()}
        self._last = {x: panel.read(x, "positive", np.s_[:, -1]) for x in ("output", "hours")}
        for name, rule in self._rules.items():
            if not isinstance(rule, Capital):
                raise InputError(f"{name} must be an fk.industry.Capital; got {rule!r:.60}.")
            stock = rule._build(self._past[_INVESTMENT[name]], panel.labels, panel.years)
            self._last[name] = stock[:, -1]
        self._check_history(fits)
        self._bridge = np.zeros((len(fits), len(fits)))
        if bridge is not None:
            self._bridge = square(bridge, panel.labels, "bridge", "the equations")
            if (over := self._bridge.sum(axis=0) > 1 + SHARE_TOLERANCE).any():
                raise InputError(
                    "The shares in bridge add to more than 1 in the column of industry "
                    f"{listing(panel.labels[over])}."
                )

    def __repr__(self) -> str:
        year = self._history.years[-1] + 1
        return f"ProductivityBlock({len(self._industries)} industries, from {year})"

    def run(self, paths: pd.DataFrame, *, final_demand: Demand | None = None) -> pd.DataFrame:
        """Solve the block year by year.

        Parameters
        ----------
        paths : DataFrame
            One row per ``industry`` and ``year``, from the year after the history:
            ``equipment_investment``, ``structures_investment``, ``final_demand`` and, for
            employment, ``hours_per_job``.
        final_demand : callable, optional
            In place of that column, ``final_demand(year, last)`` returns a Series by industry.
            `last` is the previous year's results, by industry. At first it is the end of the
            history, with the final demand that its output implies.

        Returns
        -------
        DataFrame
            By industry and year: ``final_demand``, both investments, ``output``, ``equipment``,
            ``structures``, ``productivity``, ``hours`` and, with hours per job, ``employment``.
        """
        run = self._solve(self._paths(paths, final_demand), final_demand, {})
        self._check_units(run)
        return run

    def shock(
        self,
        paths: pd.DataFrame,
        *,
        size: float = 0.02,
        start: int | None = None,
        permanent: bool = True,
        asset: Literal["equipment", "structures"] = "equipment",
        industries: Hashable | Iterable[Hashable] = None,
        final_demand: Demand | None = None,
    ) -> ShockResponse:
        """Run the block twice, the second time with investment times 1 + `size`.

        Parameters
        ----------
        paths, final_demand
            As in `run`. A function serves both runs, so it must keep no state of its own.
        size : float
            The change in investment, as a fraction.
        start : int, optional
            The year of the shock. By default, the first of `paths`.
        permanent : bool
            Whether investment stays changed, or is changed in `start` only.
        asset : {"equipment", "structures"}
        industries : industry or list of them, optional
            Whose investment changes. By default, everyone's.
        """
        one_of("asset", asset, STOCKS)
        panel, size = self._paths(paths, final_demand), real_number("size", size, -1)
        first = 0 if start is None else panel.position("start", start)
        everyone = self._industries.tolist()
        hit = everyone if industries is None else as_list(industries)
        if unknown := [label for label in hit if label not in everyone]:
            raise InputError(f"industries has {listing(unknown)}, not found in the history.")
        if not hit:
            raise InputError("industries is empty. Leave it out to shock them all.")
        factor = np.ones((len(everyone), len(panel.years)))
        end = None if flag("permanent", permanent) else first + 1
        factor[self._industries.isin(hit), first:end] += size
        base = self._solve(panel, final_demand, {})
        self._check_units(base)
        shocked = self._solve(panel, final_demand, {asset: factor})
        when = f"from {panel.years[first]}" if permanent else f"in {panel.years[first]} only"
        where = "" if industries is None else f", in industry {listing(hit)}"
        title = f"{asset.capitalize()} investment {100 * size:+g}% {when}{where}"
        return ShockResponse(base, shocked, title)

    def _check_history(self, fits: list[ProductivityResults]) -> None:
        """Coefficients mean nothing on series with another base, numeraire or γ."""
        for i, fit in enumerate(fits):
            for name, values in self._last.items():
                logs = fit._sample.logs.get(name)
                if logs is not None and not abs(values[i] / np.exp(logs[-1]) - 1) <= _SAME:
                    built = " Pass the Capital and the investment that built it." * (name in STOCKS)
                    raise InputError(
                        f"In industry {plain_repr(fit.industry)}, year {self._history.years[-1]}, "
                        f"the history gives {values[i]:.8g} for {name}, but the equation was "
                        f"fitted to {np.exp(logs[-1]):.8g}.{built}"
                    )

    def _check_units(self, run: pd.DataFrame) -> None:
        """Compare the first year with the history. Investment is lumpy, so only its sum counts."""
        year = self._history.years[-1] + 1
        first, leaps = run.xs(year, level="year"), []
        ratios = first["output"].to_numpy() / self._last["output"]
        if (far := np.abs(np.log(ratios)) > np.log(_LEAP)).any():
            leaps.append(f"output in industry {listing(self._industries[far])}")
        for role, past in self._past.items():
            low, high = sorted([first[role].sum(), past[:, -1].sum()])
            if 0 < _LEAP * low < high:
                leaps.append(f"total {role}")
        if leaps:
            warnings.warn(
                f"From {year - 1} to {year} there is a change of over {_LEAP} times in "
                f"{' and '.join(leaps)}. The paths must be in the units of the history.",
                FastKFWarning,
                stacklevel=3,
            )

    def _paths(self, paths: pd.DataFrame, demand: Demand | None) -> Panel:
        panel = Panel(paths, self._columns, _ROLES, what="paths")
        match(panel.labels, self._industries, "paths", "the history")
        if panel.years[0] != (first := self._history.years[-1] + 1):
            raise InputError(
                f"paths must begin in {first}, after the history, not {panel.years[0]}."
            )
        if demand is not None and not callable(demand):
            raise InputError(
                "final_demand must be a function of (year, last). Give a path as a column of paths."
            )
        if demand is not None and panel.table.has(
            self._columns.get("final_demand", "final_demand")
        ):
            raise InputError("Give final demand as a column of paths or as a function, not both.")
        return panel

    def _solve(
        self, panel: Panel, demand: Demand | None, factors: Mapping[str, Floats]
    ) -> pd.DataFrame:
        given = {} if demand else {"final_demand": panel.read("final_demand")}
        years = np.append(self._history.years, panel.years)
        for name, role in _INVESTMENT.items():
            given[role] = panel.read(role, "nonnegative") * factors.get(name, 1)
            flows = np.hstack([self._past[role], given[role]])
            stock = self._rules[name]._build(flows, self._industries, years)
            given[name] = stock[:, -len(panel.years) :]
        if panel.has("hours_per_job"):
            given["hours_per_job"] = panel.read("hours_per_job", "positive")
        last = self._opening("hours_per_job" in given) if demand else self._last
        peak, rows = self._labour.last_peak, []
        for t, year in enumerate(panel.years.tolist()):
            now = {name: values[:, t] for name, values in given.items()}
            if demand:
                answer = demand(year, pd.DataFrame(last, self._industries, copy=True))
                what = f"final_demand({year}, last)"
                now["final_demand"] = vector(answer, self._industries, what, "the history")
            total = now["final_demand"] + self._bridge @ now["equipment_investment"]
            now["output"] = np.linalg.solve(self._requirements.net(year), total).astype(float)
            q = self._log("output", now, year)
            stocks = {x: (self._log(x, last, year - 1), self._log(x, now, year)) for x in STOCKS}
            with np.errstate(over="ignore"):
                now["hours"] = np.exp(self._labour.log_hours(year, q, peak, stocks))
            self._log("hours", now, year)
            last, peak = _complete(now), self._labour.next_peak(q, peak)
            rows.append(last)
        return panel.frame({name: np.column_stack([row[name] for row in rows]) for name in last})

    def _opening(self, with_jobs: bool) -> dict[str, Floats]:
        """The last year of the history, laid out as a year of results."""
        now = self._last | {role: values[:, -1] for role, values in self._past.items()}
        net = self._requirements.net(int(self._history.years[-1]))
        now["final_demand"] = net @ now["output"] - self._bridge @ now["equipment_investment"]
        if with_jobs:
            now["hours_per_job"] = self._history.read("hours_per_job", "positive", np.s_[:, -1])
        return _complete(now)

    def _log(self, name: str, values: Mapping[str, Floats], year: int) -> Floats:
        x = values[name]
        for i in np.flatnonzero(~(np.isfinite(x) & (x > 0)))[:1]:
            raise NumericalError(
                f"In industry {plain_repr(self._industries[i])}, year {year}, {name} comes to "
                f"{x[i]:.6g}, but must be positive and finite. Check the paths and the equation."
            )
        return np.log(x)


def _complete(now: Mapping[str, Floats]) -> dict[str, Floats]:
    found = {name: now[name] for name in ("final_demand", *_INVESTMENT.values(), "output", *STOCKS)}
    found |= {"productivity": now["output"] / now["hours"], "hours": now["hours"]}
    if "hours_per_job" in now:
        found["employment"] = now["hours"] / now["hours_per_job"]
    return found


def _in_order(equations: Any, history: Panel) -> list[ProductivityResults]:
    fits = equations.fits if isinstance(equations, EquationChoice) else equations
    if not (
        isinstance(fits, Mapping) and all(isinstance(x, ProductivityResults) for x in fits.values())
    ):
        raise InputError(
            "equations must come from ProductivityModel.choose, or map each industry to its fit."
        )
    match(fits, history.labels, "equations", "the history")
    for label, fit in fits.items():
        if fit.industry != label:
            raise InputError(f"equations gives industry {plain_repr(label)} {fit._sample.source}.")
        if fit._sample.years[-1] != history.years[-1]:
            raise InputError(
                f"The history ends in {history.years[-1]}, so it does not go with "
                f"{fit._sample.source}."
            )
    return [fits[label] for label in history.labels]
