"""The fit of one equation, as in the paper's tables 1 and 2."""

from math import nan

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf.estimation import ljung_box


def goodness(
    actual: Array, errors: Array, standardized: Array, lags: int, fitted: int = 0
) -> dict[str, float]:
    """`errors` is NaN in the years left out. Ljung-Box loses `fitted` degrees of freedom."""
    from scipy.special import chdtrc

    used = ~np.isnan(errors)
    count = int(used.sum())
    total = count * float(actual[used].var()) if count else 0.0
    try:
        test = ljung_box(standardized, lags)
        statistic, df = test.statistic, test.df - fitted
    except InputError:  # too few years for so many lags
        statistic, df = nan, 0
    return {
        "nobs": count,
        "r_squared": 1 - float(errors[used] @ errors[used]) / total if total > 0 else nan,
        "ljung_box": statistic,
        "p_value": float(chdtrc(df, statistic)) if df > 0 else nan,
    }
