"""The error-correction equation as a regression on a trend.

Δs[t] = trend[t] + α s[t-1] + b p[t-1] + Σ κi Δp[t-i] + Σ ωi Δs[t-i] + ε[t],   σ = 1 + b/α
"""

from dataclasses import dataclass, field

import numpy as np

from fastkf._errors import InputError
from fastkf._kernels import ces
from fastkf.models import Floats, Indices
from fastkf.models.ces._data import SampleError, spans

_SPARE = 5  # equations beyond the coefficients; with fewer, the tests mean nothing
_FLAT = 1e-9  # every column is in logs, so this is a relative change in the data


@dataclass(frozen=True)
class Ratios:
    """Input 1 over input 2, in logs, with NaN in missing years."""

    calendar: Indices
    shares: Floats  # s
    prices: Floats  # p
    short_run_prices: Floats
    source: str  # names the columns, for an error
    missing: str  # says which years they lack
    _equations: dict[tuple[int, float | None], "Equation"] = field(default_factory=dict)

    def equation(self, lags: int, sigma: float | None) -> "Equation":
        if (lags, sigma) not in self._equations:
            self._equations[lags, sigma] = Equation(self, lags, sigma)
        return self._equations[lags, sigma]


def regression_data(
    shares: Floats, prices: Floats, short_run_prices: Floats, lags: int, sigma: float | None
) -> Floats:
    """(samples, columns, years - lags - 1): the regressors, then Δs. Time is the last axis."""
    shares = np.atleast_2d(shares)
    n = shares.shape[1] - lags - 1

    def level(x: Floats, lag: int) -> Floats:
        return x[..., lags + 1 - lag : lags + 1 - lag + n]

    def change(x: Floats, lag: int) -> Floats:
        return level(x, lag) - level(x, lag + 1)

    columns = [level(shares, 1), level(prices, 1)]
    if sigma is not None:
        columns = [columns[0] - (1 - sigma) * columns[1]]
    columns.append(change(short_run_prices, 0))
    for lag in range(1, lags + 1):
        columns += [change(short_run_prices, lag), change(shares, lag)]
    columns.append(change(shares, 0))
    data = np.empty((len(shares), len(columns), n))
    for j, column in enumerate(columns):
        data[:, j] = column
    return data


class Equation:
    """One choice of lags, with σ free or fixed, from the first usable year to the last."""

    def __init__(self, ratios: Ratios, lags: int, sigma: float | None) -> None:
        self.ratios, self.lags, self.sigma = ratios, lags, sigma
        self.size = 5 + 2 * lags - (sigma is not None)  # with the trend's level and slope
        usable = np.zeros(0, bool)
        if len(ratios.calendar) > lags + 1:
            data = regression_data(
                ratios.shares, ratios.prices, ratios.short_run_prices, lags, sigma
            )
            usable = ~np.isnan(data[0]).any(axis=0)
        self.nobs = int(usable.sum())
        if self.nobs < self.size + _SPARE:
            raise SampleError(
                f"The sample is too short: {ratios.source} over {spans(ratios.calendar)} give "
                f"{self.nobs} equations with lags={lags}, and {self.size + _SPARE} are needed. "
                f"{ratios.missing}".rstrip()
            )
        first, last = np.flatnonzero(usable)[[0, -1]]
        span = slice(first, last + 1)
        self.usable = np.concatenate([np.zeros(lags + 1, bool), usable])  # over the calendar
        self.observed = usable[span]
        self.years = ratios.calendar[lags + 1 :][span]
        self.data = np.ascontiguousarray(data[..., span])
        self._check_rank()

    @property
    def short_run_names(self) -> list[str]:
        lagged = [f"{name}[{i}]" for i in range(1, self.lags + 1) for name in ("kappa", "omega")]
        return ["kappa[0]", *lagged]

    def _check_rank(self) -> None:
        triangle = ces.solve(self.data, self.observed, np.zeros(1))[1][0]
        flat = ~(triangle.diagonal()[2:] > _FLAT * np.sqrt(self.nobs))
        if not flat.any():
            return
        shares, prices = "the log ratio of expenditures", "the log ratio of prices"
        names = [shares, prices][: 1 + (self.sigma is None)]
        names += [f"the change in {prices}"]
        for lag in range(1, self.lags + 1):
            names += [f"lag {lag} of the change in {name}" for name in (prices, shares)]
        names += [f"the change in {shares}"]
        raise InputError(
            f"In {self.ratios.source} over {spans(self.years)}, {names[flat.argmax()]} is an "
            "exact function of a linear trend and the other terms, so nothing can be estimated."
        )
