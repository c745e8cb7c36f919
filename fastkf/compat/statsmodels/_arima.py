"""A SARIMAX model's maximum, from the O(r) recursion on its differences.

That likelihood is statsmodels' own, up to a constant, if the start is exact diffuse, and nearly so
if a variance of 1e6 is vague enough. So its maximum and curvature are only a proposal: Newton steps
on the model's own likelihood test it, and correct it.
"""

from typing import Any, NamedTuple

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX

from fastkf._arrays import Array
from fastkf._kernels.arma import Fact, Fitter, Status
from fastkf._kernels.fit import Constraints, Ending, Kind
from fastkf.compat.statsmodels._coordinates import Transform
from fastkf.compat.statsmodels._reading import read_data
from fastkf.estimation import new_optimiser
from fastkf.models.time_series import arima_starts

_STEP = 3e-3  # of a difference, in standard errors
# Squared Newton steps, in standard errors.
_CONVERGED, _CONVERGED_ON_BOUND, _NEAR = 1e-6, 1e-3, 2.0
_MOST_STEPS = 5
_MOST_ROUND_OFF = 1e-6


class Proposal(NamedTuple):
    params: Array
    slope: Array | None  # of the log-likelihood in the parameters; None unless they are a maximum
    effort: tuple[int, int]


def is_arima(model: Any) -> bool:
    """Whether its parameters are just those of the recursion."""
    if not isinstance(model, SARIMAX) or type(model).update is not SARIMAX.update:
        return False
    orders = *model.order[::2], *model.seasonal_order[:3:2]
    return bool(
        type(model).transform_params is SARIMAX.transform_params
        and model.enforce_stationarity
        and not (model._has_fixed_params or model.measurement_error or model.state_regression)
        and all(isinstance(order, int | np.integer) for order in orders)
        and not model.polynomial_trend[1:].any()
    )


class _Recursion:
    """Its values are the lag coefficients, the variance, any constant, and the regressors'."""

    def __init__(self, transform: Transform) -> None:
        self.transform, self.model = transform, (model := transform.model)
        p, q, big_p, big_q = map(int, (*model.order[::2], *model.seasonal_order[:3:2]))
        self.orders = p, q, big_p, big_q
        self.exog = np.zeros((0, 0))
        if model.mle_regression:
            self.exog = np.ascontiguousarray(model.exog, float)
        self.lags, self.constant = sum(self.orders), bool(model._k_trend)
        period = max(int(model.seasonal_periods), 1)
        differences = model._k_diff, model._k_seasonal_diff, period
        self.shift = period if model._k_seasonal_diff else 1
        self.fitter = Fitter(
            differences, self.orders, None, None, self.constant, self.exog.shape[1], 1
        )
        kinds = zip([Kind.AUTOREGRESSION, Kind.FREE] * 2, self.orders, strict=True)
        constraints = Constraints([(kind, count, 1, 0, 1) for kind, count in kinds if count])
        self.optimiser = new_optimiser(self.fitter, constraints)

    def fit(self, start: Array, max_iter: int, explore: bool) -> tuple[Array, Array] | None:
        """The values and their covariance, which is NaN for a polynomial with a unit root."""
        y = np.ascontiguousarray(read_data(self.model.ssm)[:, 0])
        series = y, np.array([0, len(y)], np.intp), self.exog, np.zeros(1, np.intp)
        lags = start[self.constant + self.exog.shape[1] :][: self.lags]
        entries, ends = np.append(lags, 1.0)[None], np.array([0, 1], np.intp)
        if explore and any(self.orders[1::2]):  # a moving average often has several maxima
            others, groups = arima_starts(self.orders, self.shift > 1, None)
            entries, ends = np.vstack([entries, others]), np.append(0, 1 + groups)
        values, cov, _, _, round_off, facts = (
            own[0] for own in self.fitter.fit(self.optimiser, *series, (entries, ends), max_iter)
        )
        evaluations, iterations = self.optimiser.effort
        self.effort = evaluations, -(-iterations // (len(ends) - 1))  # the limit is per start
        found = facts[Fact.STATUS] == Status.FINE and facts[Fact.ENDING] == Ending.CONVERGED
        if not (found and round_off < _MOST_ROUND_OFF):
            return None
        # statsmodels' coordinates cannot reach the circle, where the likelihood is level.
        radius, bound = 1 - min(1e-6, 1e-3 / len(y)), np.isnan(cov.diagonal())
        for own, on_bound in zip(self.split(values)[1::2], self.split(bound)[1::2], strict=True):
            own *= radius ** (np.arange(1, len(own) + 1) * on_bound.any())
        return values, cov

    def split(self, values: Any) -> list[Any]:
        p, q, big_p, _ = self.orders
        return [
            values[:p],
            values[p : p + q],
            values[p + q :][:big_p],
            values[p + q + big_p : self.lags],
        ]

    def params(self, values: Array) -> Array:
        """statsmodels' intercept is the mean of the differences times φ(1) Φ(1)."""
        ar, _, seasonal_ar, _ = self.split(values)
        slopes = values[self.lags + 1 :].copy()
        slopes[: self.constant] *= self.shift * (1 - ar.sum()) * (1 - seasonal_ar.sum())
        return np.concatenate([slopes, values[: self.lags + (not self.model.concentrate_scale)]])

    def loglike(self, values: Array) -> float:
        self.transform.update(self.params(values))
        return float(self.model.ssm._fast_loglike({}))


def propose(transform: Transform, start: Array, max_iter: int, explore: bool) -> Proposal | None:
    """None if the model's own maximum is not near. Raises Unsupported as its likelihood does."""
    recursion = _Recursion(transform)
    if (found := recursion.fit(start, max_iter, explore)) is None:
        return None
    values, cov = found
    moving = np.ones(len(values), bool)
    moving[recursion.lags] = not transform.model.concentrate_scale
    free = moving & (cov.diagonal() > 0)
    try:
        root = np.linalg.cholesky(cov[np.ix_(free, free)])
    except np.linalg.LinAlgError:
        return None
    axes = np.zeros((len(root), len(values)))  # each a standard error long, with a curvature of one
    axes[:, free] = root.T
    evaluations, iterations = recursion.effort
    first, last = 0.0, _NEAR
    for _ in range(_MOST_STEPS):
        value = recursion.loglike(values)
        rises = np.array([recursion.loglike(values + _STEP * axis) for axis in axes]) - value
        slope, evaluations = rises / _STEP + _STEP / 2, evaluations + 1 + len(axes)
        distance, params = slope @ slope, recursion.params(values)
        first = first or distance
        if not distance < last:
            break
        if distance < _CONVERGED:
            held = recursion.split(~free)
            if held[0].any() or held[2].any():
                break  # the recursion keeps further from a unit root than statsmodels does
            if max(own.sum() for own in held) > 1 and first > _CONVERGED_ON_BOUND:
                break  # a root stays on the circle by symmetry, but the others would move too
            moves = np.array([recursion.params(values + _STEP * axis) - params for axis in axes])
            units = abs(moves).max(axis=0, initial=1e-300)
            slope = np.linalg.pinv(moves.reshape(-1, len(params)) / units) @ (_STEP * slope) / units
            return Proposal(params, slope, (evaluations, iterations))
        values, last, iterations = values + slope @ axes, distance / 4, iterations + 1
    return Proposal(params, None, (evaluations, iterations)) if first < _NEAR else None
