"""The elasticity of substitution from the six first-order conditions."""

import warnings
from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import as_list, calendar_year, flag, one_of, whole_number
from fastkf._errors import FastKFWarning, InputError, NumericalError
from fastkf.models import Floats, Indices
from fastkf.models.ces import _unit_roots
from fastkf.models.ces._data import Annual, Inputs, SampleError, column_names, frozen_shares, spans
from fastkf.models.ces._estimators import METHODS, Options, Problem
from fastkf.models.ces._indexes import chain, tornqvist, total
from fastkf.models.ces._regression_results import CESRegressionResults, CESTable, Setting

_MOST_LAGS = 50


class CESRegression:
    """Estimate σ between capital and labour from the conditions for maximum profit.

    ::

        (1)  log(Y/K) = σ log(R/P) + (1-σ) λK t + constant + error
        (2)  log(Y/L) = σ log(W/P) + (1-σ) λL t + constant + error
        (3)  log(K/L) = σ log(W/R) + (1-σ) (λL-λK) t + constant + error

    Equations 4 to 6 are these with the two sides exchanged.

    Parameters
    ----------
    data, prices, quantities, values, year
        As in `CESModel`, with capital first and labour second.
    technology : {"biased", "neutral"}
        With Hicks-neutral technology there is no trend, and Y and P are the Törnqvist indexes of
        the two inputs.
    output, output_price : name, optional
        Y and P for biased technology. Without Y, there are only equations 3 and 6. By default, P
        is the cost of the two inputs per unit of Y.
    instruments : sequence of names, optional
        For the generalised IV. They are in levels, like all columns, and enter in logs.

    References
    ----------
    Antràs (2004), "Is the U.S. aggregate production function Cobb-Douglas? New estimates of the
    elasticity of substitution", Contributions to Macroeconomics 4(1).

    Examples
    --------
    >>> import fastkf as fk
    >>> usa = fk.datasets.penn_world_table("USA")
    >>> model = fk.CESRegression(usa, prices=("r", "w"), quantities=("K", "L"), output="Y")
    >>> model.table().sigma.shape
    (6, 4)
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        prices: Sequence[Hashable],
        quantities: Sequence[Hashable] | None = None,
        values: Sequence[Hashable] | None = None,
        technology: str = "biased",
        output: Hashable | None = None,
        output_price: Hashable | None = None,
        instruments: Sequence[Hashable] | None = None,
        year: Hashable = "year",
    ) -> None:
        one_of("technology", technology, ("biased", "neutral"))
        self._biased = technology == "biased"
        if output is None and output_price is not None:
            raise InputError("output_price needs output.")
        self._table = table = Annual(data, year)
        self._inputs = Inputs(table, prices, quantities, values)
        self._output_names, self._output = self._read("output", [output, output_price])
        self._instrument_names, self._instruments = self._read("instruments", as_list(instruments))
        table.distinct(self._inputs.names + self._output_names, "the inputs and output")
        table.release()

    def __repr__(self) -> str:
        inputs = " and ".join(map(str, self._inputs.amount_names))
        technology = "biased" if self._biased else "neutral"
        return f"<CESRegression: {inputs}, {spans(self._table.calendar)}, {technology} technology>"

    def fit(
        self,
        *,
        equation: int = 3,
        method: str = "ols",
        breaks: Sequence[int] = (),
        lags: int | None = None,
        ar_order: int | None = None,
        iterate: bool = False,
    ) -> CESRegressionResults:
        """Estimate one equation.

        Parameters
        ----------
        equation : int
            From 1 to 6.
        method : {"ols", "fgls", "giv", "saikkonen", "lags"}
            Least squares; Prais-Winsten; Fair's generalised IV; Saikkonen's leads and lags of
            Δx; or least squares with lags of both variables. Only the first bridges a gap.
        breaks : sequence of int
            Years in which technology begins to grow at a new rate.
        lags : int, optional
            For ``"saikkonen"`` and ``"lags"``. By default 1.
        ar_order : int, optional
            The order of the autoregression behind Saikkonen's standard errors. By default 1.
        iterate : bool
            For ``"fgls"`` and ``"giv"``: estimate the errors' autocorrelation until it settles.
            By default it is estimated once, as in the paper.

        Warns
        -----
        FastKFWarning
            If the result has `flags`.
        """
        fit = self._fit(equation, method, breaks, _options([method], lags, ar_order, iterate))
        if fit.flags:
            warnings.warn(" ".join(fit.flags.values()), FastKFWarning, stacklevel=2)
        return fit

    def table(
        self,
        *,
        methods: Sequence[str] | None = None,
        breaks: Sequence[int] = (),
        lags: int | None = None,
        ar_order: int | None = None,
        iterate: bool = False,
    ) -> CESTable:
        """Every equation by every method, like the paper's Table 5. The options are `fit`'s.

        By default `methods` are all five, less ``"giv"`` if there are no instruments. A cell
        that has no estimate, as when its method cannot bridge a gap, is left empty with a warning.
        """
        if methods is None:
            methods = [name for name in METHODS if name != "giv" or self._instrument_names]
        if not (methods := as_list(methods)):
            raise InputError("methods must name at least one method.")
        options, breaks = _options(methods, lags, ar_order, iterate), as_list(breaks)
        cells: dict[tuple[int, str], CESRegressionResults | str] = {}
        refusals: list[SampleError] = []
        for equation, method in product(self._equations, methods):
            try:
                cells[equation, method] = self._fit(equation, method, breaks, options)
            except NumericalError as error:
                cells[equation, method] = str(error)
            except SampleError as error:
                cells[equation, method] = f"{METHODS[method][0]}: {error}"
                refusals.append(error)
        if len(refusals) == len(self._equations) * len(methods):
            raise refusals[0]
        table = CESTable(cells, self._biased)
        if table._cautions:
            warnings.warn(" ".join(table._cautions), FastKFWarning, stacklevel=2)
        return table

    def unit_roots(
        self, *, adf_lags: Sequence[int] = (0, 1, 2), pp_lags: Sequence[int] = (2, 3, 4)
    ) -> pd.DataFrame:
        """Augmented Dickey-Fuller and Phillips-Perron tests of each variable and its change.

        All include a trend. The columns are statistic, p_value and the 5% critical_value.
        """
        tests = [("ADF", lags) for lags in _lag_list("adf_lags", adf_lags)]
        tests += [("PP", lags) for lags in _lag_list("pp_lags", pp_lags)]
        rows = {}
        for equation in self._equations[: len(self._equations) // 2]:
            problem = self._problem(equation, needs="A unit-root test")
            for name, levels in zip(self._labels(equation), (problem.y, problem.x), strict=True):
                for label, series in [(name, levels), (f"Δ{name}", np.diff(levels))]:
                    for test, lags in tests:
                        rows[label, test, lags] = _unit_roots.unit_root(problem, series, test, lags)
        return _frame(rows, ["series", "test", "lags"], _unit_roots.COLUMNS)

    def engle_granger(self, *, lags: Sequence[int] = (0, 1, 2)) -> pd.DataFrame:
        """Test each equation's OLS residuals for a unit root, which means no cointegration.

        The columns are statistic, p_value and the 5% critical_value for two variables.
        """
        rows = {
            (equation, own): _unit_roots.engle_granger(
                self._problem(equation, needs="The Engle-Granger test"), self._biased, own
            )
            for equation, own in product(self._equations, _lag_list("lags", lags))
        }
        return _frame(rows, ["equation", "lags"], _unit_roots.COLUMNS)

    def johansen(self, *, lags: Sequence[int] = (1, 2)) -> pd.DataFrame:
        """Test the number of cointegrating relations between the variables of equations 1 to 3.

        `lags` counts lagged changes. The columns are statistic and the 5% critical_value.
        """
        rows = {}
        direct = self._equations[: len(self._equations) // 2]
        for equation, own in product(direct, _lag_list("lags", lags)):
            problem = self._problem(equation, needs="The Johansen test")
            for test, rank, *values in _unit_roots.johansen(problem, self._biased, own):
                rows[equation, own, test, rank] = values
        return _frame(rows, ["equation", "lags", "test", "rank"], ["statistic", "critical_value"])

    @property
    def _equations(self) -> tuple[int, ...]:
        return (3, 6) if self._biased and not self._output_names else (1, 2, 3, 4, 5, 6)

    def _read(self, argument: str, given: list[Any]) -> tuple[list[Hashable], Floats]:
        if not (named := [name for name in given if name is not None]):
            return [], np.empty((0, len(self._table.calendar)))
        names = column_names(argument, named, None)
        return names, self._table.logs(names)

    def _fit(
        self, equation: int, method: str, breaks: Any, options: Options
    ) -> CESRegressionResults:
        equation = whole_number("equation", equation, 1, 6)
        if method == "giv" and not self._instrument_names:
            raise InputError('method="giv" needs instruments: name them in CESRegression.')
        whole_number("lags", options.lags, int(method == "lags"), _MOST_LAGS)
        breaks = [calendar_year("breaks", year) for year in as_list(breaks)]
        if breaks and not self._biased:
            raise InputError("With neutral technology there is no trend to break.")
        name, estimator = METHODS[method]
        needs = "" if method == "ols" else f'method="{method}"'
        problem = self._problem(equation, needs, breaks, method == "giv")
        missing = self._table.missing(self._columns(equation, method == "giv"))
        shares = self._inputs.values[0] - self._inputs.values[1]
        setting = Setting(
            equation=equation,
            method=method,
            title="Equation {}, {} on {}: {}".format(equation, *self._labels(equation), name),
            periods=[int(problem.years[0]), *breaks] if self._biased else [],
            iterated=options.iterate,
            missing=missing and f"{missing} Those years are left out.",
            frozen=frozen_shares(self._table.calendar, shares),
            unused_output=bool(self._output_names) and not self._biased,
        )
        return CESRegressionResults(estimator(problem, options), setting)

    def _labels(self, equation: int) -> tuple[str, str]:
        y = "Y" if self._biased else "F"
        pairs = [(f"{y}/K", "R/P"), (f"{y}/L", "W/P"), ("K/L", "W/R")]
        left, right = pairs[(equation - 1) % 3][:: 1 if equation <= 3 else -1]
        return f"log({left})", f"log({right})"

    def _columns(self, equation: int, instrumented: bool) -> list[Hashable]:
        names, j = self._inputs.names, (equation - 1) % 3
        if j < 2 and self._biased:
            names = (names[j::2] if len(self._output_names) == 2 else names) + self._output_names
        return names + self._instrument_names * instrumented

    def _variables(self, equation: int) -> tuple[Floats, Floats]:
        """The log ratios of quantities and of prices."""
        inputs, j = self._inputs, (equation - 1) % 3
        prices, quantities = inputs.prices, inputs.quantities
        if j == 2:
            return quantities[0] - quantities[1], prices[1] - prices[0]
        if not self._biased:
            span = self._table.unbroken(inputs.names, "The Törnqvist index of the inputs")
            price, output = chain(tornqvist, prices, quantities, span)
        elif not self._output_names:
            raise InputError(f"Equation {equation} needs output: name it in CESRegression.")
        elif len(self._output_names) == 2:
            output, price = self._output
        else:
            output, price = self._output[0], total(inputs.values) - self._output[0]
        return output - quantities[j], prices[j] - price

    def _problem(
        self, equation: int, needs: str, breaks: Sequence[int] = (), instrumented: bool = False
    ) -> Problem:
        """`needs` names what cannot bridge a gap, and is empty otherwise."""
        y, x = self._variables(equation)[:: 1 if equation <= 3 else -1]
        names = self._columns(equation, instrumented)
        rows: Any = self._table.unbroken(names, needs) if needs else ~np.isnan(y + x)
        years = self._table.calendar[rows]
        if not len(years):
            raise SampleError(f"No year has all the columns. {self._table.missing(names)}")
        trends = _trends(years, breaks) if self._biased else []
        return Problem(
            years=years,
            y=y[rows],
            x=x[rows],
            fixed=np.column_stack([*trends, np.ones(len(years))]),
            instruments=self._instruments.T[rows],
            source=f"equation {equation} (columns {', '.join(map(repr, names))})",
        )


def _trends(years: Indices, breaks: Sequence[int]) -> list[Floats]:
    """The years of growth so far within each sub-period, so that technology never jumps."""
    starts = np.array([years[0], *breaks, years[-1] + 1])
    if breaks and (np.diff(starts) < 2).any():
        raise InputError(
            f"breaks must be in order, and leave at least two years in each part of "
            f"{years[0]}-{years[-1]}; got {list(breaks)}."
        )
    return [np.clip(years + 1.0 - starts[j], 0, length) for j, length in enumerate(np.diff(starts))]


def _options(methods: Sequence[str], lags: Any, ar_order: Any, iterate: Any) -> Options:
    for method in methods:
        one_of("method", method, METHODS)
    options = Options(
        whole_number("lags", 1 if lags is None else lags, 0, _MOST_LAGS),
        whole_number("ar_order", 1 if ar_order is None else ar_order, 1, _MOST_LAGS),
        flag("iterate", iterate),
    )
    for name, is_given, takers in [
        ("lags", lags is not None, ("saikkonen", "lags")),
        ("ar_order", ar_order is not None, ("saikkonen",)),
        ("iterate", options.iterate, ("fgls", "giv")),
    ]:
        if is_given and set(takers).isdisjoint(methods):
            raise InputError(
                f"{name} is an option of the method {' or '.join(map(repr, takers))}, so it would "
                f"have no effect on {' or '.join(map(repr, methods))}."
            )
    return options


def _lag_list(name: str, lags: Any) -> list[int]:
    return [whole_number(name, own, 0, _MOST_LAGS) for own in as_list(lags)]


def _frame(rows: dict[Any, Any], levels: list[str], columns: list[str]) -> pd.DataFrame:
    if not rows:
        raise InputError("Give at least one number of lags.")
    index = pd.MultiIndex.from_tuples(list(rows), names=levels)
    return pd.DataFrame(list(rows.values()), index, columns)
