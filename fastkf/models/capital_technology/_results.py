"""The estimates of the capital-and-technology model, and what follows from them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastkf._arguments import flag, one_of, whole_number
from fastkf._arrays import Array
from fastkf._errors import InputError, NumericalError
from fastkf.estimation import CustomResults, Grid, HypothesisTest, Results, number
from fastkf.models.capital_technology._data import scale_to_unit, span
from fastkf.models.capital_technology._equilibrium import Equilibrium
from fastkf.models.capital_technology._goodness import goodness
from fastkf.models.capital_technology._likelihood import SecondStep
from fastkf.models.capital_technology._overidentification import likelihood_ratio
from fastkf.models.capital_technology._parameters import LAGS, NAMES, SIGMA, largest_root
from fastkf.models.capital_technology._prepare import read_yearly
from fastkf.models.capital_technology._prices import PriceProcess, price_table
from fastkf.models.capital_technology._two_step import STEP, joint_uncertainty
from fastkf.models.capital_technology._variables import FLOWS, STOCKS
from fastkf.plot import draw_stock_bands
from fastkf.statespace import StateSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The first years of a series mostly correct the vague prior.
_SETTLING = 2


class CapitalTechnologyResults(Results):
    """What `CapitalTechnologyModel.fit` returns. `params` has the estimates of both steps."""

    def __init__(
        self,
        data: pd.DataFrame,
        step: SecondStep,
        fit: CustomResults,
        prices: Sequence[PriceProcess],
        notes: Sequence[str],
        flags: Mapping[str, str],
    ) -> None:
        self._data, self._second_step, self._prices = data, fit, list(prices)
        values, timing = step.values(fit.values), step.likelihood.timing
        self._equilibrium = Equilibrium(values, timing=timing)
        self._state_space = self._equilibrium.state_space(
            list(data.columns), prior_std=step.likelihood.prior_std
        )
        estimated = {*fit.params.index, *(name for own in prices for name in own.estimated)}
        names = [name for name in NAMES if name in estimated]

        self._likelihood, self._estimates, self._flags = step.likelihood, values, dict(flags)
        self._flags |= fit.flags
        self._ranges = step.coordinates.ranges
        self._widening: dict[str, Array] = {}
        try:
            joint, self._neighbours = joint_uncertainty(step, fit, prices)
            cov = joint.loc[names, names].to_numpy()
        except NumericalError as error:
            cov, self._neighbours = np.full((len(names), len(names)), np.nan), []
            self._flags["std_errors"] = (
                f"There are no standard errors, since the model fails beside the estimates. {error}"
            )
        known = self.reconstructible
        if lost := [name for name in STOCKS if not known[name]]:
            self._flags["stocks"] = (
                f"The observed series cannot reconstruct {' or '.join(lost)}, so the estimates "
                "rest in part on the prior."
            )
        for name in STOCKS:
            if SIGMA[name] in fit.at_bound and values[SIGMA[name]] == 0:
                self._flags[SIGMA[name]] = (
                    f"{SIGMA[name]} is estimated as 0, which makes {name} an exact sum of past "
                    "flows. The bands leave out the doubt about that, and may have no width."
                )
        statistics = {"Years": span(data.index), "Timing": timing, "Log-likelihood": fit.loglike}
        statistics |= {
            label: value
            for label, value in fit.statistics.items()
            if label in ("Standard errors", "Starts that reached it")
        }
        fixed = ", ".join(f"{name}={values[name]:.3g}" for name in NAMES if name not in estimated)
        super().__init__(
            {name: values[name] for name in names},
            cov,
            nobs=fit.nobs,
            converged=fit.converged,
            title="Capital and technology",
            statistics=statistics,
            notes=[
                *(f"Warning: {text}" for text in self._flags.values()),
                *(note for note in fit.notes if note not in fit.flags.values()),
                *self._cautions(),
                *notes,
                f"Fixed: {fixed}.",
            ],
        )

    def _cautions(self) -> list[str]:
        notes = []
        if held := [own.name for own in self._prices if own.constrained]:
            notes.append(
                f"Held on the growth limit, so without standard errors: {', '.join(held)}."
            )
        if persistent := [
            own.name
            for own in self._prices
            if own.estimated and largest_root(*map(own.values.__getitem__, LAGS[own.name])) > 0.97
        ]:
            notes.append(
                f"A root is near or above 1 in {', '.join(persistent)}, so tests and intervals "
                "are only a rough guide."
            )
        return notes

    @property
    def equilibrium(self) -> Equilibrium:
        """The model solved at the estimates, for responses, decompositions and simulation."""
        return self._equilibrium

    @property
    def data(self) -> pd.DataFrame:
        """The observed series as the filter sees them."""
        return self._data.copy()

    @property
    def state_space(self) -> StateSpace:
        """The fitted model of `data`, to smooth or forecast with."""
        return self._state_space

    @property
    def loglike(self) -> float:
        """The log-likelihood of all observed series, prices included."""
        return self._second_step.loglike

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The estimates on a bound, or held on the growth limit."""
        held = (name for own in self._prices if own.constrained for name in LAGS[own.name])
        return (*self._second_step.at_bound, *(name for name in held if name in self._names))

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The estimates that can change without changing the likelihood."""
        return self._second_step.unidentified

    @property
    def searches(self) -> pd.DataFrame:
        """Where each start led: loglike, converged and iterations."""
        return self._second_step.searches

    @property
    def reconstructible(self) -> pd.Series:
        """`Equilibrium.reconstructible` for the observed series."""
        return self._equilibrium.reconstructible(list(self._data.columns))

    @property
    def residuals(self) -> pd.DataFrame:
        """One-step forecast errors over their standard deviations."""
        return self._second_step.residuals

    def stocks(
        self, kind: str = "filtered", *, level: float = 0.95, known_params: bool = False
    ) -> pd.DataFrame:
        """Capital and technology by year, each with mean, std, lower and upper.

        Parameters
        ----------
        kind : {"filtered", "smoothed"}
            From the data up to each year, as in the paper, or from all of them.
        known_params : bool
            Give the filter's own standard errors, as the paper does. By default they also include
            the error of each estimate that has a standard error, by the delta method.
        """
        one_of("kind", kind, ("filtered", "smoothed"))
        reach = self._critical_value(level)
        mean, variance = self._likelihood.stocks(self._estimates, kind)
        if not flag("known_params", known_params):
            variance = variance + self._added_variance(kind)
        std = np.sqrt(variance)
        table = np.stack([mean, std, mean - reach * std, mean + reach * std], axis=2)
        columns = pd.MultiIndex.from_product([STOCKS, ["mean", "std", "lower", "upper"]])
        return pd.DataFrame(table.reshape(len(mean), -1), index=self._data.index, columns=columns)

    def price_processes(self, *, lags: int = 10) -> pd.DataFrame:
        """The first step, as in the paper's table 1. `lags` is for Ljung-Box."""
        discount = float(self._equilibrium.params["discount"])
        return price_table(self._prices, discount, whole_number("lags", lags, 3))

    def fit_statistics(self, *, lags: int = 10) -> pd.DataFrame:
        """R² and Ljung-Box for each observed flow's one-step forecasts, after its first two."""
        lags, rows, residuals = whole_number("lags", lags, 1), {}, self.residuals
        errors = self._data - self._state_space.filter(self._data).predicted_obs
        for name in (own for own in FLOWS if own in self._data):
            settled = self._data[name].notna().cumsum() > _SETTLING
            columns = (table[name].where(settled) for table in (self._data, errors, residuals))
            actual, error, standardized = (column.to_numpy() for column in columns)
            rows[name] = goodness(actual, error, standardized, lags)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("equation")

    def identification(self) -> pd.DataFrame:
        """What the likelihood's Hessian says of each parameter of the second step.

        ``status`` is "identified", "at bound" or "not identified". ``inflation`` is the standard
        error over what it would be if the other parameters were known: 1 without collinearity.
        """
        self._require_convergence()
        cov = self._second_step.covariance("hessian")
        table = pd.DataFrame({"status": "identified", "inflation": np.nan}, index=cov.index)
        table.loc[list(self._second_step.at_bound), "status"] = "at bound"
        table.loc[list(self.unidentified), "status"] = "not identified"
        inside = (table["status"] == "identified").to_numpy()
        block = cov.to_numpy()[np.ix_(inside, inside)]
        correlation = block / np.sqrt(np.outer(block.diagonal(), block.diagonal()))
        table.loc[inside, "inflation"] = np.sqrt(np.linalg.inv(correlation).diagonal())
        return table.rename_axis("term")

    def test_overidentification(
        self,
        *,
        years: Iterable[int] | None = None,
        lags: int = 2,
        small_sample: bool = True,
    ) -> HypothesisTest:
        """The likelihood-ratio test against a vector autoregression of the flows, given prices.

        Parameters
        ----------
        years : iterable of int, optional
            The years to compare, such as ``range(1960, 1991)``. By default, all in which every
            series and its lags are observed.
        lags : int
            The order of the autoregression.
        small_sample : bool
            Multiply by Sims's factor, the share of the years left after counting one equation's
            regressors. Without it, a true model is nearly always rejected in 50 years.
        """
        lags = whole_number("lags", lags, 1, len(self._data))
        small_sample = flag("small_sample", small_sample)
        self._require_convergence()
        if self.unidentified:
            raise NumericalError(
                f"The fit does not identify {', '.join(self.unidentified)}, so the degrees of "
                "freedom are unknown."
            )
        estimated = len(self._second_step.params)
        return likelihood_ratio(
            self._state_space,
            self._data,
            estimated,
            years=years,
            lags=lags,
            small_sample=small_sample,
        )

    def plot(
        self,
        stock: str | None = None,
        *,
        kind: str = "filtered",
        benchmark: pd.Series | None = None,
        known_params: bool = False,
        ax: Axes | None = None,
        params: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> Axes:
        """Draw the stocks in their bands, as in the paper's figure 3, or the intervals of `params`.

        Parameters
        ----------
        stock : {"capital", "technology"}, optional
            By default, both.
        kind, known_params
            As in `stocks`.
        benchmark : Series, optional
            Another estimate of `stock`, by year and in any units. It is drawn dashed, with the
            mean and standard deviation of the model's estimate over their shared years, less the
            model's first two.
        ax, params, level
            As in `Results.plot`.
        """
        one_of("stock", stock, (None, *STOCKS))
        if params is not None:
            if stock is not None or benchmark is not None:
                raise InputError("Draw either params or a stock, not both.")
            return super().plot(ax=ax, params=params, level=level)
        table, lines = self.stocks(kind, level=level, known_params=known_params), {}
        if benchmark is not None:
            if stock is None:
                raise InputError("Name the stock that benchmark measures, as in plot('capital').")
            lines = _rescaled(benchmark, table[stock, "mean"])
        bands = {name: table.loc[:, name] for name in STOCKS if stock in (None, name)}
        label = f"{kind.capitalize()} {stock or 'stock'}"
        return draw_stock_bands(bands, lines, ax=ax, label=label, level=level, skip=_SETTLING)

    def _added_variance(self, kind: str) -> Array:
        """What the error of the estimates adds. It takes two filters a parameter, so it is kept."""
        if kind not in self._widening:
            total = np.zeros((len(self._data), len(STOCKS)))
            for pair in self._neighbours:
                up, down = (self._likelihood.stocks(values, kind)[0] for values in pair)
                total += ((up - down) / (2 * STEP)) ** 2
            self._widening[kind] = total
        return self._widening[kind]

    def _require_convergence(self) -> None:
        if not self.converged:
            raise NumericalError("The fit has not converged.")

    def _appendix(self) -> list[Grid]:
        rows = []
        for table in (self.fit_statistics(), self.price_processes()):
            for name, row in table.iterrows():
                root = number(float(row["root"]), 3) if "root" in row else ""
                cells = [number(float(row[own]), 3) for own in ("r_squared", "ljung_box")]
                rows.append(
                    [str(name), str(int(row["nobs"])), root, *cells, f"{row['p_value']:.3f}"]
                )
        return [Grid(rows, ["Equation", "years", "root", "R²", "Q(10)", "p"])]


def _rescaled(benchmark: pd.Series, own: pd.Series) -> dict[str, pd.Series]:
    """The benchmark on the scale of the model's estimate, under its label."""
    if not isinstance(benchmark, pd.Series):
        raise InputError(f"benchmark must be a Series; got a {type(benchmark).__name__}.")
    other = read_yearly(benchmark, "benchmark").reindex(own.index).dropna()
    shared = other.index.intersection(own.index[_SETTLING:])
    if len(shared) < 2:
        raise InputError(
            f"benchmark needs two or more years in {span(own.index)}, after the first two."
        )
    unit = scale_to_unit(other).iloc[:, 0]
    unit = (unit - unit.loc[shared].mean()) / unit.loc[shared].std()
    name = "benchmark" if benchmark.name is None else benchmark.name
    return {f"{name}, rescaled": own.loc[shared].mean() + own.loc[shared].std() * unit}
