"""The model of one industry's data, and its estimation in two steps."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from fastkf._arguments import flag, one_of, whole_number
from fastkf._errors import FastKFWarning, InputError
from fastkf.estimation import CustomModel, Seed
from fastkf.models.capital_technology._coordinates import Coordinates
from fastkf.models.capital_technology._data import read_data
from fastkf.models.capital_technology._firm import TIMINGS
from fastkf.models.capital_technology._likelihood import Likelihood, SecondStep
from fastkf.models.capital_technology._parameters import (
    LAGS,
    NAMES,
    NEGLIGIBLE,
    read_restrictions,
    read_values,
    require_all,
    require_slow_growth,
)
from fastkf.models.capital_technology._prices import PriceProcess, fit_price, price_table
from fastkf.models.capital_technology._results import CapitalTechnologyResults
from fastkf.models.capital_technology._start import screen
from fastkf.models.capital_technology._system import PRIOR_STD, read_prior
from fastkf.models.capital_technology._variables import PRICES, VARIABLES


class CapitalTechnologyModel:
    """Estimate unobserved capital and technology from an industry's prices and quantities.

    A competitive firm with a CES-CET technology chooses investment and research. Its optimal
    rule restricts a state-space model, whose states include the two stocks.

    Parameters
    ----------
    data : DataFrame
        One row per year, in real levels, with NaN where a value is missing. The columns are
        year, output_price, output, labor, materials, investment, research, investment_price,
        research_price, labor_price and materials_price.
    columns : mapping, optional
        Your own names for these, as in ``{"labor": "hours"}``.
    unobserved : sequence of str
        The variables that have no data, or whose data are not to be used.
    fixed : mapping, optional
        Changes to the paper's identifying restrictions. A number fixes a parameter, and None
        frees it.
    timing : {"current", "lagged"}
        Whether a year's profit depends on that year's stocks and prices, or on the last year's.
    standardize : bool
        Give each series mean 0 and standard deviation 1 over its own years. Without it the data
        must be deviations, in the model's units, as simulated data are.
    prior_std : float
        The standard deviation, around zero, of the first year's states other than disturbances.

    References
    ----------
    Chen and Zadrozny (2009), Further Model-Based Estimates of U.S. Total Manufacturing Production
    Capital and Technology, 1949-2005, BLS Working Paper 430.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        columns: Mapping[str, Hashable] | None = None,
        unobserved: Sequence[str] = ("materials",),
        fixed: Mapping[str, float | None] | pd.Series | None = None,
        timing: str = "current",
        standardize: bool = True,
        prior_std: float = PRIOR_STD,
    ) -> None:
        one_of("timing", timing, TIMINGS)
        self._fixed, prior_std = read_restrictions(fixed), read_prior(prior_std)
        standardize = flag("standardize", standardize)
        self._data, self._notes, doubts = read_data(data, columns, unobserved, standardize)
        if standardize:
            self._notes.insert(0, "Each series is standardised over its own years.")
        y = np.ascontiguousarray(self._data.to_numpy())
        rows = [VARIABLES.index(name) for name in self._data.columns]
        self._likelihood = Likelihood(y, rows, timing, prior_std)
        for j in np.flatnonzero(abs(y[0]) > 4 * prior_std)[:1]:
            doubts.append(
                f"{self._data.columns[j]} is {y[0, j]:.4g} in {self._data.index[0]}, far outside "
                f"prior_std={prior_std:g}, so the prior distorts the estimates. Standardise the "
                "data, or raise prior_std."
            )
        self._flags = {"data": " ".join(doubts)} if doubts else {}
        if doubts:
            warnings.warn(self._flags["data"], FastKFWarning, stacklevel=2)

    def __repr__(self) -> str:
        years, series = self._data.shape
        free = len(NAMES) - len(self._fixed)
        return f"<CapitalTechnologyModel: {series} series, {years} years, {free} free parameters>"

    @property
    def data(self) -> pd.DataFrame:
        """The observed series as the filter sees them."""
        return self._data.copy()

    @property
    def fixed(self) -> pd.Series:
        """The parameters that are not estimated."""
        return pd.Series(self._fixed, name="value")

    def loglike(self, params: Mapping[str, float] | pd.Series) -> float:
        """The log-likelihood of all observed series. A fixed parameter may be left out."""
        values = self._fixed | read_values(params, "params")
        require_all(values, "Only fixed parameters may be left out.")
        return self._likelihood(values)

    def price_processes(self, *, constrain_prices: bool = False, lags: int = 10) -> pd.DataFrame:
        """The first step alone, as in the paper's table 1. `lags` is for Ljung-Box."""
        lags = whole_number("lags", lags, 3)
        return price_table(self._first_step(constrain_prices), self._fixed["discount"], lags)

    def fit(
        self,
        *,
        start: Mapping[str, float] | pd.Series | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        constrain_prices: bool = False,
        cov: str = "hessian",
        starts: int = 4,
        max_iter: int = 1000,
        rng: Seed = 0,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> CapitalTechnologyResults:
        """Fit the observed prices' processes by least squares, and the rest by maximum likelihood.

        Parameters
        ----------
        start : mapping or Series, optional
            Starting values, in place of the best point of a coarse grid. Only those of the second
            step's free parameters have an effect.
        bounds : mapping, optional
            (lower, upper) for parameters of the second step. None keeps the usual end.
        constrain_prices : bool
            If least squares gives a price a root beyond the growth limit, take the best fit on
            the limit instead of raising an error.
        cov, starts, max_iter, rng, workers, executor, progress
            As for `CustomModel.fit`. The likelihood often has several maxima.
        """
        starts = whole_number("starts", starts, 1)
        prices, known = self._first_step(constrain_prices), dict(self._fixed)
        for own in prices:
            known |= own.values
            if set(own.estimated) & set(LAGS[own.name]):
                first, second, _ = own.values.values()
                remedy = " To estimate it on the limit, use fit(constrain_prices=True)."
                require_slow_growth(own.name, first, second, known["discount"], remedy)
        self._require_separate_inputs()
        free = [name for name in NAMES if name not in known]
        coordinates = Coordinates(free, self._fixed, bounds)
        first_point = {} if start is None else read_values(start, "start")
        first_point |= screen(self._likelihood, coordinates, known, first_point)
        step = SecondStep(self._likelihood, coordinates, known)
        second_step = CustomModel(self._data, step, coordinates.parameters(first_point)).fit(
            cov=cov,
            starts=starts if free else 1,
            max_iter=max_iter,
            rng=rng,
            workers=workers,
            executor=executor,
            progress=progress,
        )
        fit = CapitalTechnologyResults(
            self._data, step, second_step, prices, self._notes, self._flags
        )
        warned = [*self._flags.values(), *second_step.flags.values()]
        for doubt in fit.flags.values():
            if doubt not in warned:
                warnings.warn(doubt, FastKFWarning, stacklevel=2)
        return fit

    def _first_step(self, constrain: bool) -> list[PriceProcess]:
        constrain = flag("constrain_prices", constrain)
        return [
            fit_price(name, self._data[name].to_numpy(), self._fixed, constrain)
            for name in PRICES
            if name in self._data
        ]

    def _require_separate_inputs(self) -> None:
        """Labour less materials is a function of their two prices and disturbances alone."""
        tied = ["labor", "materials", "labor_price", "materials_price"]
        exact = all(self._fixed.get(name, 1) <= NEGLIGIBLE for name in ("sigma_l", "sigma_m"))
        free = len(self._fixed) < len(NAMES)
        if free and exact and all(name in self._data for name in tied):
            raise InputError(
                "With sigma_l and sigma_m both near zero, labor and materials differ only by their "
                "prices, which no data will bear out. List materials in unobserved, or free its "
                "disturbance with fixed={'sigma_m': None, 'theta_m': None}."
            )
