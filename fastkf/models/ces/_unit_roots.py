"""Tests for unit roots and cointegration, from statsmodels and arch where they have them."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np

from fastkf._errors import BuildError
from fastkf.models import Floats
from fastkf.models.ces._estimators import Problem, basis, regress, require

COLUMNS = ["statistic", "p_value", "critical_value"]

# 5% points for two variables (Osterwald-Lenum 1992), as in Antràs's Tables 4 and 6. The keys are
# whether there is a trend, the test, and the rank under the null.
_JOHANSEN = {
    (False, "max-lambda"): (15.67, 9.24),
    (False, "trace"): (19.96, 9.24),
    (True, "max-lambda"): (18.96, 12.25),
    (True, "trace"): (25.32, 12.25),
}


def unit_root(problem: Problem, series: Floats, test: str, lags: int) -> tuple[float, float, float]:
    """Against a stationary series around a linear trend."""
    require(problem, len(series) - lags - 1, lags + 3)
    time = np.linspace(0, 1, len(series))
    regress(problem, series, np.column_stack([time, 1 - time]))  # refuses an exact line
    module = _optional("arch.unitroot")
    result = (module.ADF if test == "ADF" else module.PhillipsPerron)(series, lags=lags, trend="ct")
    return result.stat, result.pvalue, result.critical_values["5%"]


def engle_granger(problem: Problem, trend: bool, lags: int) -> tuple[float, float, float]:
    require(problem, len(problem.y) - lags - 1, lags + 3)
    regress(problem, problem.y, problem.design)  # refuses an exact fit
    statistic, p_value, critical = _optional("statsmodels.tsa.stattools").coint(
        problem.y, problem.x, trend="ct" if trend else "c", maxlag=lags, autolag=None
    )
    return statistic, p_value, critical[1]


def johansen(problem: Problem, trend: bool, lags: int) -> Iterator[tuple[str, int, float, float]]:
    """(test, rank, statistic, 5% point), with the constant or the trend inside the relation.

    statsmodels' test leaves those terms unrestricted.
    """
    levels = np.column_stack([problem.y, problem.x])
    n = len(levels) - lags - 1
    require(problem, n, 2 * lags + 5)
    changes = np.diff(levels, axis=0)
    now = changes[lags:]
    before = np.column_stack([levels[lags:-1], np.arange(n) if trend else np.ones(n)])
    others = [changes[lags - i : -i] for i in range(1, lags + 1)] + [np.ones((n, 1))] * trend
    regress(problem, now[:, 0], np.column_stack([now[:, 1], before, *others]))  # full rank
    short_run = basis(np.hstack(others)) if others else np.zeros((n, 1))

    def rest(columns: Any) -> Floats:
        return basis(columns - short_run @ (short_run.T @ columns))

    correlations = np.linalg.svd(rest(now).T @ rest(before))[1]
    each = -n * np.log1p(-(correlations**2))
    for test, statistics in {"max-lambda": each, "trace": each[::-1].cumsum()[::-1]}.items():
        for rank in range(2):
            yield test, rank, statistics[rank], _JOHANSEN[trend, test][rank]


def _optional(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise BuildError(
            "This test needs arch and statsmodels. Install them with: pip install arch statsmodels"
        ) from error
