"""Many fitted equations: specifications compared across industries, and one chosen for each."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from fastkf._arguments import one_of
from fastkf.estimation import Grid, Summarised, Summary, number, report
from fastkf.models.industry._inputs import label_index, span
from fastkf.models.industry._results import ProductivityResults
from fastkf.plot import draw_intervals, draw_spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = ("beta", "theta", "alpha", "eta", "sigma", "tau", "qup", "qdown")
_FIT = "adjusted_r_squared"


class SpecificationComparison(Summarised):
    """Several specifications for every industry, made by `ProductivityModel.compare`."""

    def __init__(self, fits: Mapping[tuple[str, Hashable], ProductivityResults]) -> None:
        self._fits = dict(fits)

    @property
    def fits(self) -> dict[tuple[str, Hashable], ProductivityResults]:
        """The results, by the name of the specification and the industry."""
        return dict(self._fits)

    @property
    def table(self) -> pd.DataFrame:
        """The adjusted R² and the main parameters of each fit; NaN where it lacks one."""
        index = pd.MultiIndex.from_tuples(list(self._fits), names=["specification", "industry"])
        return _estimates(self._fits, index)

    @property
    def means(self) -> pd.DataFrame:
        """`table`, averaged over industries."""
        return _by_specification(self.table)

    @property
    def share_positive(self) -> pd.DataFrame:
        """The share of industries in which each parameter is positive."""
        table = self.table.drop(columns=_FIT)
        return _by_specification((table > 0).astype(float).where(table.notna()))

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """The fits' tidy tables in one, indexed by specification, industry and term."""
        tables = {key: fit.tidy(level=level) for key, fit in self._fits.items()}
        return pd.concat(tables, names=["specification", "industry"])

    def summary(self) -> Summary:
        """`means` and `share_positive`, in text and HTML."""
        means = self.means
        grids = [_grid(means, "Mean", 3), _grid(100 * self.share_positive, "Percent > 0", 0)]
        years = span(next(iter(self._fits.values()))._sample.years)
        title = f"Labour productivity in {len(self._fits) // len(means)} industries, {years}"
        return report(title, grids, _notes(self._fits))

    def plot(self, *, ax: Axes | None = None, param: str = _FIT) -> Axes:
        """Draw a column of `table` for every industry, by specification."""
        table = self.table
        one_of("param", param, list(table.columns))
        values = table[param].unstack("specification")[self.means.index].dropna(axis=1, how="all")
        return draw_spread(values, ax=ax, label="Adjusted R²" if param == _FIT else param)


class EquationChoice(Summarised):
    """One equation for each industry, made by `ProductivityModel.choose`."""

    def __init__(self, fits: Mapping[Hashable, ProductivityResults]) -> None:
        self._fits = dict(fits)

    @property
    def fits(self) -> dict[Hashable, ProductivityResults]:
        """The results, by industry."""
        return dict(self._fits)

    @property
    def table(self) -> pd.DataFrame:
        """By industry: the specification, its fit and main parameters, and what was constrained."""
        fits = self._fits.values()
        table = _estimates(self._fits, label_index(self._fits))
        table.insert(0, "specification", [str(fit.specification) for fit in fits])
        constrained = [", ".join(fit.constraints.index) for fit in fits]
        return table.assign(rho=[fit.rho for fit in fits], constrained=constrained)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """The fits' tidy tables in one, indexed by industry and term."""
        tables = {label: fit.tidy(level=level) for label, fit in self._fits.items()}
        return pd.concat(tables, names=["industry"])

    def summary(self) -> Summary:
        """`table` and the count of each specification, in text and HTML."""
        table = self.table
        main = table.drop(columns=["constrained", "beta", "rho"], errors="ignore")
        counts = [
            [str(name), str(len(own)), str((own != "").sum())]
            for name, own in table["constrained"].groupby(table["specification"])
        ]
        grids = [_grid(main, "", 3), Grid(counts, ["Specification", "industries", "constrained"])]
        return report("Labour productivity equations", grids, _notes(self._fits))

    def plot(self, *, ax: Axes | None = None, param: str = "alpha", level: float = 0.95) -> Axes:
        """Draw one parameter with its interval, in each industry whose equation has it."""
        table = self.tidy(level=level)
        one_of("param", param, list(table.index.unique("term")))
        own = table[table.index.get_level_values("term") == param].droplevel("term")
        return draw_intervals(own, ax=ax, label=param, level=level)


def _estimates(fits: Mapping[Any, ProductivityResults], index: pd.Index) -> pd.DataFrame:
    rows = [{_FIT: fit.adjusted_r_squared, **fit.params.to_dict()} for fit in fits.values()]
    table = pd.DataFrame(rows, index)
    return table[[name for name in (_FIT, *_SHOWN) if name in table]]


def _by_specification(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby(level="specification", sort=False).mean()


def _grid(table: pd.DataFrame, corner: str, digits: int) -> Grid:
    def text(value: Any) -> str:
        if pd.isna(value):
            return ""
        small = isinstance(value, float) and abs(value) < 1
        return f"{value:.{digits}f}" if small else number(value, digits)

    short = {_FIT: "adj. R2", "specification": "spec."}
    rows = [[str(label), *map(text, row)] for label, *row in table.itertuples()]
    return Grid(rows, [corner, *(short.get(name, name) for name in table.columns)])


def _notes(fits: Mapping[Any, ProductivityResults]) -> list[str]:
    notes = pd.Series([note for fit in fits.values() for note in fit.notes], dtype=object)
    counts = notes.value_counts(sort=False)
    return [f"[{count} of {len(fits)} fits] {note}" for note, count in counts.items()]
