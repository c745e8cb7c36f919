"""Industries' capital stocks, on the vintage kernel."""

import warnings
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from fastkf._arguments import real_number, whole_number
from fastkf._errors import FastKFWarning, InputError
from fastkf.decay import Schedule
from fastkf.models import Floats, Indices
from fastkf.models.industry._inputs import (
    ByIndustry,
    Columns,
    Panel,
    labelled,
    listing,
    read_year,
    vector,
)
from fastkf.models.vintage import Stock, check_schedule, vintage_stock

_MOST_PRIOR_YEARS = 500


class Capital:
    """How investment builds a stock: J[t] = Σs I[t-s] D[t,t-s] (1+γ)^(t-s-t0), from s = 0.

    One object serves both the history and a forecast, so that the two agree.

    Parameters
    ----------
    decay : decay.Schedule
        The shares D. Wilson's for equipment is ``fk.decay.buckets(initial=0.989)``.
    gamma : float, Series or mapping
        The rate of embodied technical change, for all industries or for each.
    numeraire : int, optional
        The vintage t0, whose quality is 1. It is needed unless γ is 0.
    prior_years : int
        The years of investment to assume before the data begin. With none, early stocks are too
        small and grow too fast.
    prior_growth : float
        The yearly growth of that investment, up to its value in the first year of the data.
    """

    def __init__(
        self,
        *,
        decay: Schedule,
        gamma: float | ByIndustry = 0.0,
        numeraire: int | None = None,
        prior_years: int = 0,
        prior_growth: float = 0.0,
    ) -> None:
        self._decay = check_schedule("decay", decay)
        self._gamma: float | pd.Series
        if isinstance(gamma, pd.Series | Mapping):
            self._gamma = rates = labelled(gamma, "gamma")
            if (rates <= -1).any():
                labels = listing(rates.index[rates <= -1])
                raise InputError(f"gamma must be above -1, but is not for industry {labels}.")
        else:
            self._gamma = real_number("gamma", gamma)
            if self._gamma <= -1:
                raise InputError(f"gamma must be above -1; got {gamma!r}.")
        if (highest := np.max(self._gamma)) > 1:
            warnings.warn(
                f"A gamma of {highest:g} means {100 * highest:g}% a year. Give 5% as 0.05.",
                FastKFWarning,
                stacklevel=2,
            )
        if numeraire is None and np.any(self._gamma != 0):
            raise InputError("With gamma, give numeraire: the year whose equipment has quality 1.")
        self._numeraire = None if numeraire is None else read_year("numeraire", numeraire)
        self._prior_years = whole_number("prior_years", prior_years, 0, _MOST_PRIOR_YEARS)
        self._prior_growth = real_number("prior_growth", prior_growth, -0.5, 1)
        if self._prior_growth and not self._prior_years:
            raise InputError("prior_growth has no effect without prior_years.")

    def __repr__(self) -> str:
        gamma = f"{self._gamma:g}" if isinstance(self._gamma, float) else "by industry"
        return (
            f"Capital(decay {self._decay}; gamma {gamma}; numeraire {self._numeraire}; "
            f"{self._prior_years} prior years, growing at {self._prior_growth:g})"
        )

    def stock(
        self, data: pd.DataFrame, *, investment: Hashable = "investment", columns: Columns = None
    ) -> pd.Series:
        """The stock, with the index of `data`.

        Parameters
        ----------
        data : DataFrame
            One row per ``industry`` and ``year``, in any order.
        investment : column name
            Real investment. With γ, deflate it by a price that is not adjusted for the quality of
            equipment, such as that of consumption, or quality counts twice.
        columns : mapping, optional
            Your names for ``industry`` and ``year``.
        """
        panel = Panel(data, columns)
        values = self._build(panel.column(investment, "nonnegative"), panel.labels, panel.years)
        return panel.like_data(values, "stock")

    def _build(self, investment: Floats, industries: pd.Index, years: Indices) -> Floats:
        """From investment by industry and year."""
        if self._prior_years and not investment[:, 0].all():
            raise InputError(
                f"prior_years extends the investment of {years[0]} backwards, but that is 0 in "
                f"industry {listing(industries[investment[:, 0] == 0])}. Begin in a later year."
            )
        back = np.arange(-self._prior_years, 0)
        prior = investment[:, :1] * (1 + self._prior_growth) ** back
        flows, years = np.hstack([prior, investment]), np.append(years[0] + back, years)
        gamma: float | dict[Hashable, float]
        if isinstance(self._gamma, pd.Series):
            rates = vector(self._gamma, industries, "gamma", "the data")
            gamma = dict(zip(industries, rates, strict=True))
        else:
            gamma = self._gamma
        # To the kernel, each industry is one plant.
        plant = np.repeat(np.arange(len(industries)), len(years))
        plants = {
            "plant": plant,
            "industry": industries[plant],
            "year": np.tile(years, len(industries)),
            "investment": flows.ravel(),
        }
        timing = Stock(time_to_build=0, numeraire=self._numeraire)
        stock = vintage_stock(pd.DataFrame(plants), decay=self._decay, gamma=gamma, stock=timing)
        return np.asarray(stock.to_numpy().reshape(flows.shape)[:, len(back) :])
