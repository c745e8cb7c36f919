"""Fit labour-productivity equations to industries' time series (Wilson, chapters 4 and 5)."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import as_list
from fastkf._errors import InputError
from fastkf.models import plain_repr
from fastkf.models.industry._constraints import Constraints, read_constraints
from fastkf.models.industry._inputs import Columns, Panel, listing, read_year, span
from fastkf.models.industry._peaks import check_spill
from fastkf.models.industry._results import ProductivityResults
from fastkf.models.industry._sample import Sample
from fastkf.models.industry._specification import (
    STOCKS,
    Specification,
    SpecificationLike,
    as_specification,
)
from fastkf.models.industry._tables import EquationChoice, SpecificationComparison

ROLES = ("output", "hours", *STOCKS, "materials", "energy", "unadjusted_equipment", "rd")


class ProductivityModel:
    """Regressions of log output per hour on inputs, one industry at a time.

    Parameters
    ----------
    data : DataFrame
        One row per ``industry`` and ``year``, in real levels: ``output``, ``hours``, and whichever
        of ``equipment``, ``structures``, ``materials``, ``energy``, ``unadjusted_equipment`` and
        ``rd`` (an index of embodied R&D) the specifications need.
    start : int, optional
        The first year to fit; earlier rows supply peaks and lags. By default it is the first year
        of the data, or the second if an equation looks back.
    spill : float
        The share of capacity that is lost each year, for qup and qdown.
    break_year : int or None
        The year after which the second trend of specification 5 rises. None leaves it out.
    columns : mapping, optional
        Your name for each column, such as ``{"output": "q_y"}``.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        start: int | None = None,
        spill: float = 0.0,
        break_year: int | None = 1972,
        columns: Columns = None,
    ) -> None:
        self._panel = panel = Panel(data, columns, ROLES)
        for role in ("output", "hours", *filter(panel.has, ROLES)):
            panel.name(role)
        self._start = None if start is None else panel.position("start", start)
        self._spill = check_spill(spill)
        self._break_year = None if break_year is None else read_year("break_year", break_year)

    def __repr__(self) -> str:
        return f"ProductivityModel({len(self._panel.labels)} industries, {span(self._panel.years)})"

    def fit(
        self,
        industry: Hashable,
        specification: SpecificationLike = '4"',
        *,
        constraints: Constraints = False,
    ) -> ProductivityResults:
        """Fit one specification to one industry.

        Parameters
        ----------
        industry : label
        specification : Specification, int or str
        constraints : bool, or mapping from parameter to SoftConstraint
            True applies Wilson's: if ``alpha`` or ``eta`` leaves [0, 0.4], ``qup`` [0, 1] or
            ``qdown`` [-1, 0], it is drawn toward 0.18, 0.17, 0.5 or -0.5 until it is back inside.
        """
        form = as_specification(specification)
        rules = read_constraints(constraints, [form._terms])
        sample = self._sample(self._place(industry), form, self._first([form]))
        return ProductivityResults(sample, rules)

    def compare(
        self,
        specifications: Iterable[SpecificationLike] = tuple(range(1, 12)),
        *,
        constraints: Constraints = False,
    ) -> SpecificationComparison:
        """Fit each specification to every industry, all over the same years.

        `constraints` is as in `fit`; each applies to the specifications that have its parameter.
        """
        forms = _distinct(specifications)
        rules, first = read_constraints(constraints, [f._terms for f in forms]), self._first(forms)
        return SpecificationComparison(
            {
                (str(form), label): ProductivityResults(self._sample(i, form, first), rules)
                for form in forms
                for i, label in enumerate(self._panel.labels)
            }
        )

    def choose(
        self,
        specifications: Iterable[SpecificationLike] = ("3'", '4"', 5, 12),
        *,
        constraints: Constraints = True,
        overrides: Mapping[Any, SpecificationLike] | None = None,
    ) -> EquationChoice:
        """Give each industry the equation with the best adjusted R² after the soft constraints.

        Parameters
        ----------
        specifications : sequence
            The candidates, which are all fitted over the same years.
        constraints
            As in `compare`.
        overrides : mapping, optional
            Your own choice of specification for some industries.
        """
        if not isinstance(overrides, Mapping | None):
            raise InputError("overrides must map industries to specifications.")
        forms = _distinct(specifications)
        own = {self._place(label): as_specification(f) for label, f in (overrides or {}).items()}
        every = [*forms, *own.values()]
        rules, first = read_constraints(constraints, [f._terms for f in every]), self._first(every)
        chosen = {}
        for i, label in enumerate(self._panel.labels):
            candidates = [own[i]] if i in own else forms
            fits = [ProductivityResults(self._sample(i, f, first), rules) for f in candidates]
            chosen[label] = max(fits, key=lambda fit: fit.adjusted_r_squared)
        return EquationChoice(chosen)

    def _place(self, industry: Any) -> int:
        labels = self._panel.labels.tolist()
        if not isinstance(industry, Hashable) or industry not in labels:
            raise InputError(
                f"data has no industry {plain_repr(industry)}. It has {listing(labels)}."
            )
        return labels.index(industry)

    def _first(self, forms: Sequence[Specification]) -> int:
        """The position of the first year to fit."""
        years, back = self._panel.years, [form for form in forms if form._looks_back]
        if back and (self._start == 0 or len(years) == 1):
            raise InputError(
                f"Specification {back[0]} needs the year before, so it cannot start in {years[0]}."
            )
        return int(bool(back)) if self._start is None else self._start

    def _sample(self, place: int, form: Specification, first: int) -> Sample:
        panel, years = self._panel, self._panel.years
        bend = self._break_year if "second_trend" in form._terms else None
        if bend is not None and not years[first] < bend < years[-1]:
            raise InputError(
                f"The second trend of specification 5 needs a break_year inside "
                f"{span(years[first:])}, not {bend}. Give another, or None."
            )
        logs = {}
        for name, role in {"output": "output", "hours": "hours", **form._inputs}.items():
            since = first - (form.lagged and name in STOCKS)
            if name == "output" and "qup" in form._terms:
                since = 0
            logs[name] = np.full(len(years), np.nan)
            logs[name][since:] = np.log(panel.read(role, "positive", np.s_[place, since:]))
        return Sample(panel.labels.tolist()[place], form, years, first, logs, self._spill, bend)


def _distinct(specifications: Any) -> list[Specification]:
    forms = [as_specification(given) for given in as_list(specifications)]
    if not forms:
        raise InputError("Give at least one specification.")
    for j, form in enumerate(forms):
        if form in forms[:j]:
            raise InputError(f"Specification {form} is listed twice.")
    return forms
