"""Several fits side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from fastkf._arguments import as_list, whole_number
from fastkf._errors import InputError
from fastkf.estimation._report import Grid, Summarised, Summary, number, report
from fastkf.estimation._results import Results, in_family
from fastkf.plot import draw_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(Summarised):
    """A table with one column per fit, made by `compare`."""

    def __init__(self, fits: Mapping[str, Results], terms: Sequence[str], digits: int) -> None:
        self._fits, self._terms, self._digits = dict(fits), list(terms), digits

    @property
    def params(self) -> pd.DataFrame:
        """The estimates; NaN where a fit lacks a parameter."""
        columns = {label: fit.params for label, fit in self._fits.items()}
        return pd.DataFrame(columns, index=self._terms)

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors, laid out as `params`."""
        columns = {label: fit.std_errors for label, fit in self._fits.items()}
        return pd.DataFrame(columns, index=self._terms)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """The fits' tidy tables in one, indexed by model and term."""
        tables = {label: fit.tidy(level=level) for label, fit in self._fits.items()}
        table = pd.concat(tables, names=["model"])
        return table[table.index.get_level_values("term").isin(self._terms)]

    def summary(self) -> Summary:
        """Estimates over their standard errors, in text and HTML."""
        fits = [(fit.params, fit.std_errors) for fit in self._fits.values()]
        rows = []
        for term in self._terms:
            found = [(b[term], se[term]) if term in b.index else None for b, se in fits]
            rows.append([term, *(f"{self._number(x[0])} " if x else "" for x in found)])
            rows.append(["", *(f"({self._number(x[1])})" if x else "" for x in found)])
        facts = [fit.statistics for fit in self._fits.values()]
        for label in dict.fromkeys(label for own in facts for label in own):
            values = [own.get(label) for own in facts]
            if not any(isinstance(value, str) for value in values):
                rows.append([label, *("" if x is None else f"{self._number(x)} " for x in values)])

        holders: dict[str, list[str]] = {}
        for label, fit in self._fits.items():
            described = [f"{k}: {v}." for k, v in fit.statistics.items() if isinstance(v, str)]
            for note in [*described, *fit.notes]:
                holders.setdefault(note, []).append(label)
        notes = ["Standard errors are in parentheses."]
        for note, labels in holders.items():
            notes.append(note if len(labels) == len(fits) else f"[{', '.join(labels)}] {note}")
        header = ["", *(f"{label} " for label in self._fits)]
        return report("Comparison of fits", [Grid(rows, header)], notes)

    def plot(
        self, *, ax: Axes | None = None, param: str | None = None, level: float = 0.95
    ) -> Axes:
        """Draw one parameter, by default the first, with its interval in each fit."""
        param = self._terms[0] if param is None else param
        if param not in self._terms:
            raise InputError(f"The comparison has no parameter named {param!r}.")
        table = self.tidy(level=level)
        table = table[table.index.get_level_values("term") == param].droplevel("term")
        return draw_intervals(table, ax=ax, label=param, level=level)

    def _number(self, value: Any) -> str:
        return number(value, self._digits)


def compare(
    *fits: Results | Sequence[Results] | Mapping[Any, Results],
    params: str | Sequence[str] | None = None,
    digits: int = 4,
) -> Comparison:
    """Put fitted models side by side.

    Parameters
    ----------
    *fits : Results
        The fits one by one, in a list, or in a mapping whose keys head the columns.
    params : str or sequence of str, optional
        The parameters or families to show, in order. By default, all.
    digits : int
        Decimal places in the printed table.
    """
    given: Any = fits[0] if len(fits) == 1 and not isinstance(fits[0], Results) else fits
    if isinstance(given, Mapping):
        pairs = [(str(label), fit) for label, fit in given.items()]
    else:
        pairs = [(f"({j})", fit) for j, fit in enumerate(as_list(given), start=1)]
    if not pairs:
        raise InputError("compare needs at least one fitted model.")
    for label, fit in pairs:
        if not isinstance(fit, Results):
            raise InputError(
                f"compare takes fitted models, but {label} is a {type(fit).__name__}. "
                "Pass what fit() returns."
            )
    label, count = Counter(label for label, _ in pairs).most_common(1)[0]
    if count > 1:
        raise InputError(f"Two fits are both labelled {label!r}.")
    terms = list(dict.fromkeys(term for _, fit in pairs for term in fit.params.index))
    if params is not None:
        chosen = []
        for name in as_list(params):
            if not (family := [term for term in terms if in_family(term, name)]):
                raise InputError(f"No fit has a parameter named {name!r}.")
            chosen += family
        terms = list(dict.fromkeys(chosen))
    if not terms:
        raise InputError("compare needs at least one parameter to show.")
    return Comparison(dict(pairs), terms, whole_number("digits", digits, 2, 12))
