"""The choice of ARIMA orders by AICc."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastkf._arguments import whole_number
from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf._kernels.arma import Fact, Status
from fastkf.models.time_series._arima_form import ARIMAForm, read_form, read_orders
from fastkf.models.time_series._data import Batch, Regressors
from fastkf.models.time_series._fitting import Search, estimate
from fastkf.models.time_series._results import R
from fastkf.statespace import Sample

_MOST_CANDIDATES = 10_000
_NEAR_CIRCLE = 1.01  # the modulus of a root, as in Hyndman and Khandakar (2008)
_ON_CIRCLE = "a moving-average root at the unit circle"


class Candidate(NamedTuple):
    aicc: float
    orders: tuple[int, int, int, int]
    loglike: float
    passed_over: str


def candidate_forms(
    d: Any, big_d: Any, period: Any, mean: Any, drift: Any, plain: Any, seasonal: Any, terms: Any
) -> list[ARIMAForm]:
    """The smallest is first."""
    period = 1 if period is None else whole_number("period", period, 1)
    if whole_number("D", big_d, 0) and period == 1:
        raise InputError("A seasonal difference needs its period, such as period=12.")
    limits = (
        *read_orders("max_order", plain, "p, q"),
        *read_orders("max_seasonal", seasonal, "P, Q"),
    )
    terms = whole_number("max_terms", terms, 0)
    first = read_form((0, d, 0), (0, big_d, 0, period), mean, drift)
    return _forms(first, period, limits, terms)


@lru_cache(maxsize=16)
def _forms(first: ARIMAForm, period: int, limits: tuple[int, ...], terms: int) -> list[ARIMAForm]:
    d, big_d, constant = first.d, first.big_d, first.has_constant
    mean, drift = constant and not d + big_d, constant and d + big_d > 0
    ranges = [range(min(most, terms) + 1) for most in limits[: 4 if period > 1 else 2]]
    if np.prod([len(own) for own in ranges]) > _MOST_CANDIDATES:
        raise InputError(f"These limits allow over {_MOST_CANDIDATES:,} orders. Lower them.")
    return [
        read_form((p, d, q), (big_p, big_d, big_q, period), mean, drift)
        for p, q, big_p, big_q, *_ in ((*own, 0, 0) for own in product(*ranges))
        if p + q + big_p + big_q <= terms and max(p * (big_p > 0), q * (big_q > 0)) < period
    ]


def choose(
    results: type[R], forms: list[ARIMAForm], sample: Sample, regressors: Regressors
) -> tuple[R, tuple[Candidate, ...]]:
    """Rank rough fits, and finish them in that order until one is sound."""
    batch, search, ranked = Batch.single(sample.values, regressors.values), Search(), []
    for form in forms:
        found = estimate(form, search, batch, rough=True)
        k, n, loglike = found.values.size, int(found.facts[0, Fact.COUNT]), float(found.loglike[0])
        if found.facts[0, Fact.STATUS] != Status.FINE or n <= k + 1:
            own = Candidate(inf, form.orders, nan, "too few observations")
        else:
            own = Candidate(2 * k * n / (n - k - 1) - 2 * loglike, form.orders, loglike, "")
        ranked.append((own, form, found.values[0]))
    ranked.sort(key=lambda row: row[0].aicc)
    table = [own for own, _, _ in ranked]
    for j, (own, form, values) in enumerate(ranked):
        if own.passed_over:
            break
        if _chases_a_peak(form, values):
            table[j] = own._replace(passed_over=_ON_CIRCLE)
            continue
        found = estimate(form, search, batch)
        fit = results(form, sample, regressors, found, search.max_iter)
        reason = _ON_CIRCLE * _chases_a_peak(form, found.values[0])
        reason = "not identified" if "unidentified" in fit.flags else reason
        reason = reason if fit.converged else "not converged"
        table[j] = Candidate(fit.aicc, form.orders, fit.loglike, reason)
        if not reason:
            return fit, tuple(table)
    raise InputError("y is too short for AICc: it needs two observations more than parameters.")


def _chases_a_peak(form: ARIMAForm, values: Array) -> bool:
    for coefficients in form.split(values)[1::2]:
        inverse = np.roots([1, *coefficients]) if len(coefficients) > 1 else -coefficients
        if np.any((abs(inverse) * _NEAR_CIRCLE > 1) & (abs(inverse - 1) > 2 * (_NEAR_CIRCLE - 1))):
            return True
    return False


def tabulate(candidates: Sequence[Candidate]) -> pd.DataFrame:
    rows = [(*own.orders, own.loglike, own.aicc, own.passed_over) for own in candidates]
    table = pd.DataFrame(rows, columns=[*"pqPQ", "loglike", "aicc", "passed_over"])
    return table.set_index([*"pqPQ"]).sort_values("aicc", kind="stable")
