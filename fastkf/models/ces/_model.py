"""The elasticity of substitution, with technical change as a smooth trend."""

import warnings
from collections.abc import Hashable, Sequence
from math import inf

import pandas as pd

from fastkf._errors import FastKFWarning
from fastkf.models.ces._data import Annual, Inputs, column_names, spans
from fastkf.models.ces._equation import Ratios
from fastkf.models.ces._prior import Prior
from fastkf.models.ces._results import CESResults
from fastkf.models.ces._search import GRID, Rules, Search, check_rules, check_smoothing


class CESModel:
    """Estimate the elasticity of substitution σ between two inputs, and their relative technology.

    With s the log ratio of expenditures and p the log ratio of prices, input 1 over input 2::

        Δs[t] = trend[t] + α s[t-1] + b p[t-1] + Σ κi Δp[t-i] + Σ ωi Δs[t-i] + ε[t]
        Δ²trend ~ N(0, var(ε)/λ),    σ = 1 + b/α

    Parameters
    ----------
    data : DataFrame
        One row per year, in order, in levels. The trend bridges absent years and NaN.
    prices : (name, name)
        The columns of the two inputs' prices.
    quantities, values : (name, name)
        The columns of either their quantities or the expenditures on them.
    short_run_prices : (name, name), optional
        Other prices for the terms in Δp, such as a user cost with installation costs.
    year : name
        A column or index level of whole numbers, dates or periods.

    References
    ----------
    Kronborg and others, on estimating CES production functions with the Kalman filter, and their
    R package CESKalman.

    Examples
    --------
    >>> import fastkf as fk
    >>> usa = fk.datasets.penn_world_table("USA")
    >>> fit = fk.CESModel(usa, prices=("r", "w"), quantities=("K", "L")).fit(smoothing=100, lags=0)
    >>> fit.nobs
    69
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        prices: Sequence[Hashable],
        quantities: Sequence[Hashable] | None = None,
        values: Sequence[Hashable] | None = None,
        short_run_prices: Sequence[Hashable] | None = None,
        year: Hashable = "year",
    ) -> None:
        table = Annual(data, year)
        inputs = Inputs(table, prices, quantities, values)
        short_run = inputs.prices
        if short_run_prices is not None:
            short_run = table.logs(column_names("short_run_prices", short_run_prices, 2))
        self._label = " and ".join(map(str, inputs.amount_names))
        self._ratios = Ratios(
            calendar=table.calendar,
            shares=inputs.values[0] - inputs.values[1],
            prices=inputs.prices[0] - inputs.prices[1],
            short_run_prices=short_run[0] - short_run[1],
            source=f"columns {', '.join(map(repr, inputs.names))}",
            missing=table.missing(),
        )
        self._ratios.equation(0, None)  # refuses data that no fit could use

    def __repr__(self) -> str:
        return f"<CESModel: {self._label}, {spans(self._ratios.calendar)}>"

    def fit(
        self,
        *,
        smoothing: float | Sequence[float] | str = "auto",
        lags: int | str = "auto",
        max_lags: int = 2,
        bounds: tuple[float, float] | None = (0.0, inf),
        significance: float = 0.1,
        prior: Prior | None = None,
    ) -> CESResults:
        """Estimate the equation.

        Parameters
        ----------
        smoothing : float, sequence of float, "ml" or "auto"
            λ. A number fixes it, and infinity gives a linear trend. A sequence is a grid, from
            which the best well-specified model is taken. ``"ml"`` maximises the likelihood.
            ``"auto"`` takes that model if it is well specified, and else tries a grid from 10 to
            1,000.
        lags : int or "auto"
            ``"auto"`` adds lags, up to `max_lags`, until the test of autocorrelation passes.
        max_lags : int
        bounds : (float, float) or None
            If σ falls outside, the model is fitted again with σ at the bound. Equal ends fix σ.
        significance : float
            The level of the NIS and Breusch-Godfrey tests, which a well-specified model passes.
        prior : Prior, optional
            The authors' prior. By default the start is exactly diffuse.

        Warns
        -----
        FastKFWarning
            If the result has `flags`, as when a search finds no well-specified model.
        """
        fit = self._fit(smoothing, check_rules(lags, max_lags, bounds, significance, prior))
        if fit.flags:
            warnings.warn(" ".join(fit.flags.values()), FastKFWarning, stacklevel=2)
        return fit

    def _fit(self, smoothing: float | Sequence[float] | str, rules: Rules) -> CESResults:
        search = Search(self._ratios, rules)
        if isinstance(smoothing, str) and smoothing in ("auto", "ml"):
            tried = [chosen := search.most_likely()]
            if smoothing == "auto" and not chosen.passes(rules.significance):
                tried += (grid := search.at(GRID))
                if (best := search.best(grid)).passes(rules.significance):
                    chosen = best
        else:
            tried = search.at(check_smoothing(smoothing, '"auto", "ml", or '))
            chosen = search.best(tried) if len(tried) > 1 else tried[0]
        return CESResults(chosen, tried, rules, self._label)
