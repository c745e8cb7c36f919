"""DynamicFactorMQ's `update` and M-step, for all series at once (Bańbura and Modugno 2014)."""

from functools import partial, wraps
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tsa.statespace._quarterly_ar1 import QuarterlyAR1
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

from fastkf._arrays import Array
from fastkf.compat.statsmodels._dispatch import Dispatcher
from fastkf.compat.statsmodels._record import Unsupported

_QUARTER = np.array([1, 2, 3, 2, 1])  # a quarter's growth, in that of its last five months
_PARTS = "_em_maximization_obs_missing", "_em_maximization_obs_nonmissing"


class FastFactor(DynamicFactorMQ):  # type: ignore[misc]
    @property
    def start_params(self) -> Any:
        """statsmodels' own function, but the models that it fits run on the kernels."""
        if not isinstance(self.ssm, Dispatcher):
            return super().start_params
        usual = DynamicFactorMQ.start_params.fget
        names = usual.__globals__ | {"QuarterlyAR1": partial(_quarterly_error, self.ssm)}
        return FunctionType(usual.__code__, names)(self)

    @wraps(DynamicFactorMQ.update)
    def update(self, params: Any, **options: Any) -> None:
        if _overrides(self, "__setitem__") or self.ssm._design.shape[2] > 1:
            super().update(params, **options)
        else:
            _fill(self, super(DynamicFactorMQ, self).update(params, **options))

    @wraps(DynamicFactorMQ._em_maximization_step)
    def _em_maximization_step(self, res: Any, params0: Any, mstep_method: Any = None) -> Any:
        if isinstance(self.ssm, Dispatcher):
            try:
                return self.ssm._attempt(
                    "M-step", lambda _: _maximise(self, res, params0, mstep_method), {}
                )
            except Unsupported:
                pass
        return super()._em_maximization_step(res, params0, mstep_method=mstep_method)


def _quarterly_error(ssm: Any, y: Array) -> Any:
    """Its search is cut short, so it must take statsmodels' own path, even inside a block."""
    model = QuarterlyAR1(y)
    model.ssm.__class__ = type(ssm)
    model.ssm._notes.record = ssm._notes.record
    model.fit = partial(model.fit, approx_grad=True, maxiter=50)
    return model


def _overrides(model: Any, name: str) -> bool:
    return getattr(getattr(model, name), "__func__", None) is not getattr(DynamicFactorMQ, name)


def _loading_places(model: Any) -> tuple[Any, Any]:
    """The series and the factor of each loading, in the order of the parameters."""
    factors = model._s.endog_factor_iloc
    return np.arange(len(factors)).repeat([len(own) for own in factors]), np.concatenate(factors)


def _fill(model: Any, params: Array) -> None:
    layout, places = model._s, model._p
    series, factors = _loading_places(model)
    loadings, split = params[places["loadings"]], np.searchsorted(series, model.k_endog_M)
    model["design", series[:split], layout["factors_L1"][factors[:split]]] = loadings[:split]
    if model.k_endog_Q:
        lags = layout["factors_L1_5_ix"][:, factors[split:]]
        model["design", series[split:], lags] = np.outer(_QUARTER, loadings[split:])
    coefficients, triangles, first = params[places["factor_ar"]], params[places["factor_cov"]], 0
    for block in layout.factor_blocks:
        k = block.k_factors
        own, coefficients = np.split(coefficients, [k * k * block.factor_order])
        model["transition", block["factors_L1"], block["factors_ar"]] = own.reshape(k, -1)
        root, shocks = np.zeros((k, k), params.dtype), slice(first, first + k)
        root[np.tri(k, dtype=bool)], triangles = np.split(triangles, [k * (k + 1) // 2])
        model["state_cov", shocks, shocks] = root @ root.T
        first += k
    variances, shocks = params[places["idiosyncratic_var"]], slice(model.k_factors, None)
    if model.idiosyncratic_ar1:
        errors = layout["idio_ar_L1"]
        model["transition", errors, errors] = np.diag(params[places["idiosyncratic_ar1"]])
    else:
        monthly = model._o["M"]
        model["obs_cov", monthly, monthly] = np.diag(variances[monthly])
        variances = variances[model._o["Q"]]
    model["state_cov", shocks, shocks] = np.diag(variances)


class Moments(NamedTuple):
    """Of the smoothed states, with time first. `lag_cov[t]` is Cov(a[t+1], a[t])."""

    mean: Array
    cov: Array
    lag_cov: Array

    def products(self, rows: Any, columns: Any) -> Array:
        """E a[rows] a[columns]' in each period, for arrays of states."""
        outer = self.mean[:, rows, None] * self.mean[:, None, columns]
        products: Array = self.cov[:, rows[:, None], columns] + outer
        return products

    def autoregression(self, now: slice, lags: slice) -> tuple[Array, Array]:
        """The coefficients of a[t+1, now] on a[t, lags], and the residuals' covariance."""
        x, y = self.mean[:-1, lags], self.mean[1:, now]
        xx = self.cov[:-1, lags, lags].sum(axis=0) + x.T @ x
        yx = self.lag_cov[:-1, now, lags].sum(axis=0) + y.T @ x
        yy = self.cov[1:, now, now].sum(axis=0) + y.T @ y
        coefficients = np.linalg.solve(xx, yx.T).T
        return coefficients, (yy - coefficients @ yx.T) / len(x)

    def squares(self, states: slice) -> Array:
        """E a[t, i]^2"""
        return self.cov.diagonal(0, 1, 2)[:, states] + self.mean[:, states] ** 2

    def own_lags(self, states: slice) -> tuple[Array, Array]:
        """autoregression() of each state on its own lag."""
        squares, mean = self.squares(states), self.mean[:, states]
        cross = (self.lag_cov.diagonal(0, 1, 2)[:-1, states] + mean[1:] * mean[:-1]).sum(axis=0)
        roots = cross / squares[:-1].sum(axis=0)
        return roots, (squares[1:].sum(axis=0) - roots * cross) / (len(mean) - 1)


def _check(model: Any, res: Any, params: Any, method: Any) -> None:
    if any(_overrides(model, name) for name in _PARTS):
        raise Unsupported("the model has its own M-step for the loadings")
    if method not in (None, "missing", "nonmissing") or (
        method == "nonmissing" and res.nmissing.any()
    ):
        raise Unsupported("mstep_method is unusual")
    if not res.smoothed_state.dtype == np.asarray(params).dtype == np.float64:
        raise Unsupported("the matrices are complex or in single precision")
    if not np.isfinite(res.smoothed_state).all():
        raise Unsupported("a matrix is complex or not finite")
    design, obs_cov = model["design"], model["obs_cov"]
    if not model.idiosyncratic_ar1 and (
        design.ndim + obs_cov.ndim > 4
        or design[: model.k_endog_M, model._s.k_states_factors :].any()
    ):
        raise Unsupported("the model has changed the form of design or obs_cov")


def _maximise(model: Any, res: Any, params: Any, method: Any) -> Array:
    _check(model, res, params, method)
    covariances = res.smoothed_state_cov, res.smoothed_state_autocov
    moments = Moments(res.smoothed_state.T, *[cov.transpose(2, 0, 1) for cov in covariances])
    layout, places, found = model._s, model._p, np.zeros(len(params))
    seen = res.missing.T == 0
    y, weights = np.where(seen, model.endog, 0.0), seen.astype(np.float64)

    # Without gaps, statsmodels regresses quarterly series as it does monthly ones.
    monthly = model.k_endog_M if method == "missing" or not seen.all() else model.k_endog
    series, factors = _loading_places(model)
    free = np.zeros((model.k_endog, model.k_factors), dtype=bool)
    free[series, factors] = True
    loadings = np.zeros(free.shape)
    loadings[:monthly], squares = _regress_monthly(
        model, moments, y[:, :monthly], weights[:, :monthly], free[:monthly]
    )
    for i in range(monthly, model.k_endog):
        own = layout.endog_factor_iloc[i]
        loadings[i, own] = _regress_quarterly(model, moments, i, seen[:, i])[: len(own)]
    found[places["loadings"]] = loadings[series, factors]

    blocks = [
        moments.autoregression(b["factors_L1"], b["factors_ar"]) for b in layout.factor_blocks
    ]
    found[places["factor_ar"]] = np.concatenate([slopes.ravel() for slopes, _ in blocks])
    found[places["factor_cov"]] = np.concatenate(
        [np.linalg.cholesky(cov)[np.tri(len(cov), dtype=bool)] for _, cov in blocks]
    )
    if model.idiosyncratic_ar1:
        found[places["idiosyncratic_ar1"]], variances = moments.own_lags(layout["idio_ar_L1"])
    else:  # a missing error keeps the variance that it had
        kept = (len(y) - weights.sum(axis=0)) * model["obs_cov"].diagonal()
        quarterly = moments.squares(layout["idio_ar_L1"]).sum(axis=0)
        variances = np.r_[(squares + kept[:monthly])[: model.k_endog_M], quarterly] / len(y)
    found[places["idiosyncratic_var"]] = variances
    return found


def _regress_monthly(
    model: Any, moments: Moments, y: Array, weights: Array, free: Any
) -> tuple[Array, Array]:
    """Each series on its `free` factors: the loadings, and the expected sum of squared errors."""
    states, (p, k) = model._s["factors_L1"], free.shape
    xx = (weights.T @ moments.products(states, states).reshape(len(y), k * k)).reshape(p, k, k)
    xy = y.T @ moments.mean[:, states]
    if model.idiosyncratic_ar1:
        errors = model._s.k_states_factors + np.arange(p)
        xy -= np.einsum("ti,tik->ik", weights, moments.products(errors, states))
    xx, xy = np.where(free[:, :, None] & free[:, None, :], xx, np.eye(k)), xy * free
    loadings = np.linalg.solve(xx, xy[..., None])[..., 0]
    return loadings, np.einsum("ti,ti->i", y, y) - np.einsum("ik,ik->i", loadings, xy)


def _regress_quarterly(model: Any, moments: Moments, i: int, seen: Any) -> Array:
    """Series i on five months of its factors, by least squares subject to R loadings = 0."""
    layout = model._s
    states = layout["factors_L1_5_ix"][:, layout.endog_factor_iloc[i]].ravel()
    constraints = model.loading_constraints(i)[0]
    xx = moments.products(states, states)[seen].sum(axis=0)
    xy = model.endog[seen, i] @ moments.mean[:, states][seen]
    if model.idiosyncratic_ar1:
        errors = layout["idio_ar_Q_ix"][i - model.k_endog_M]
        xy -= _QUARTER @ moments.products(errors, states)[seen].sum(axis=0)
    solved = np.linalg.solve(xx, np.column_stack([xy, constraints.T]))
    free, spread = solved[:, 0], solved[:, 1:]
    loadings: Array = free - spread @ np.linalg.solve(constraints @ spread, constraints @ free)
    return loadings
