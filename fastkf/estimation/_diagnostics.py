"""Tests that standardised residuals are independent, normal and of constant variance.

Each takes one series in time order, with NaN for gaps.
"""

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf.estimation._hypothesis import HypothesisTest, chi_square_test

_FEWEST = 6


def ljung_box(residuals: Array, lags: int, fitted: int = 0) -> HypothesisTest:
    """n (n + 2) Σ r[k]² / n[k], where n[k] pairs of residuals lie k periods apart.

    Each parameter `fitted` to the autocorrelations takes a degree of freedom.
    """
    present, seen = _present(residuals), ~np.isnan(residuals)
    n, centred = len(present), np.where(seen, residuals - present.mean(), 0.0)
    if lags >= n:
        raise InputError(f"lags is {lags}, but there are only {n} residuals.")
    terms = [
        (centred[k:] @ centred[:-k] / (centred @ centred)) ** 2 / pairs
        for k in range(1, lags + 1)
        if (pairs := np.count_nonzero(seen[k:] & seen[:-k]))
    ]
    if not terms:
        raise InputError(f"No two residuals lie within lags={lags} periods of each other.")
    if len(terms) <= fitted:
        raise InputError(f"lags={lags} leaves no degree of freedom after {fitted} parameter(s).")
    null = f"no autocorrelation up to lag {lags}"
    return chi_square_test("Ljung-Box", null, n * (n + 2) * sum(terms), len(terms) - fitted)


def jarque_bera(residuals: Array) -> HypothesisTest:
    """n (skewness² / 6 + excess kurtosis² / 24)"""
    present = _present(residuals)
    z = (present - present.mean()) / present.std()
    statistic = len(z) * (np.mean(z**3) ** 2 / 6 + (np.mean(z**4) - 3) ** 2 / 24)
    return chi_square_test("Jarque-Bera", "the residuals are normal", statistic, 2)


def variance_break(residuals: Array) -> HypothesisTest:
    """The sum of squares of the last third over that of the first; two-sided."""
    from scipy.special import fdtr, fdtrc

    present = _present(residuals)
    h = round(len(present) / 3)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = float(present[-h:] @ present[-h:] / (present[:h] @ present[:h]))
    p_value = 2 * float(min(fdtr(h, h, ratio), fdtrc(h, h, ratio)))
    null = "the first and last thirds have the same variance"
    return HypothesisTest("Heteroskedasticity", null, ratio, p_value, h, f"F({h}, {h})")


def _present(residuals: Array) -> Array:
    present = residuals[~np.isnan(residuals)]
    if len(present) < _FEWEST or np.ptp(present) == 0:
        raise InputError(
            f"A test needs at least {_FEWEST} residuals, not all equal; there are {len(present)}."
        )
    return present
