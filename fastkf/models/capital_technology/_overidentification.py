"""The likelihood ratio of the model against an unrestricted vector autoregression.

Both describe the flows given this year's prices and the past, so the exogeneity of the prices
is not under test. The alternative is a regression with a full error covariance, which least
squares maximises exactly.
"""

from math import log, pi
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import as_list, calendar_year
from fastkf._errors import InputError, NumericalError
from fastkf.estimation import HypothesisTest, chi_square_test
from fastkf.models.capital_technology._data import span
from fastkf.models.capital_technology._variables import FLOWS
from fastkf.statespace import StateSpace


def likelihood_ratio(
    model: StateSpace,
    data: pd.DataFrame,
    estimated: int,
    *,
    years: Any,
    lags: int,
    small_sample: bool,
) -> HypothesisTest:
    y, flows = data.to_numpy(), data.columns.isin(FLOWS)
    regressors = np.hstack([y[:, ~flows], *(data.shift(j).to_numpy() for j in range(1, lags + 1))])
    used = _choose_years(data, ~np.isnan(y.sum(axis=1) + regressors.sum(axis=1)), years, lags)
    x, outcomes = regressors[used], y[used][:, flows]
    (n, k), p = x.shape, outcomes.shape[1]
    if n < k + p:
        raise InputError(
            f"The test has {n} years in which every series and its {lags} lag(s) are observed, but "
            f"{p} equations with {k} regressors need {k + p}. Use fewer lags or more years."
        )
    if (df := p * k + p * (p + 1) // 2 - estimated) < 1:
        raise InputError(f"With {lags} lag(s) the alternative has too few parameters. Use more.")
    both = np.hstack([x, outcomes])
    if np.linalg.matrix_rank(both) < k + p:
        raise NumericalError("The series and their lags are collinear in the years of the test.")

    # The last block of the QR factor is the root of the residuals' sums of squares.
    log_det = 2 * np.log(abs(np.linalg.qr(both)[1].diagonal()[k:])).sum() - p * log(n)
    unrestricted = -n / 2 * (p * log(2 * pi) + log_det + p)
    terms = model.loglike_obs(y) - model.loglike_obs(np.where(flows, np.nan, y))
    statistic = 2 * (unrestricted - terms[used].sum())
    if statistic < 0:
        raise NumericalError(
            f"The model fits better than an autoregression with {lags} lag(s), which therefore "
            "does not approximate it. Use more lags."
        )
    if small_sample:  # Sims (1980)
        statistic *= (n - k) / n
    null = f"the model fits as well as a VAR({lags}) in {n} years of {span(data.index[used])}"
    return chi_square_test("Likelihood-ratio test of over-identification", null, statistic, df)


def _choose_years(data: pd.DataFrame, complete: Any, years: Any, lags: int) -> Any:
    if years is None:
        return complete
    chosen = [calendar_year("Each of years", year) for year in as_list(years)]
    for year in sorted(set(chosen) - set(data.index[complete])):
        window = data.reindex(range(year, year - lags - 1, -1))
        t, j = np.argwhere(window.isna().to_numpy())[0]
        raise InputError(f"The test cannot use {year}: {data.columns[j]} is missing in {year - t}.")
    return data.index.isin(chosen)
