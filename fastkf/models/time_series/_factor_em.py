"""Maximum likelihood for a dynamic factor model, on standardised data.

The E-step is the engine's smoother, on collapsed observations. By Fisher's identity its moments
give the exact gradient g, and to first order the M-step is C g, where C inverts the information of
the complete data. So C serves as the initial inverse Hessian of L-BFGS: the first step is EM's, and
later ones correct it where it is slow (quasi-Newton acceleration; Jamshidian and Jennrich 1997).

The factors' scale, rotation and mean are left free until the end, which is parameter expansion.
`fk.em` is not used, since each of its sweeps works on matrices of series by series.
"""

from collections import deque
from contextlib import suppress
from math import sqrt
from typing import NamedTuple

import numpy as np

from fastkf._arrays import Array, Mask
from fastkf._errors import InputError, NumericalError
from fastkf._kernels.kalman import Run, Status, System
from fastkf._threads import stop_if_cancelled
from fastkf.models.time_series._factor_data import split_gaps
from fastkf.statespace import solve_stationary

LEAST_VARIANCE = 1e-6  # of an idiosyncratic error, as a share of its series' variance
_FLOOR = sqrt(LEAST_VARIANCE)
_MEMORY = 20  # BFGS updates
_HALVINGS = 3  # of an accelerated step, before EM's own is tried
_EM_HALVINGS = 30
_ROUND_OFF = 1e-11  # of the log-likelihood, per observation


class Estimates(NamedTuple):
    """Of p series and r factors."""

    means: Array  # (p)
    loadings: Array  # (p, r)
    variances: Array  # (p)
    ar: Array  # (r, r × lags), with the lags side by side
    shock_cov: Array  # (r, r)


class Search(NamedTuple):
    estimates: Estimates
    loglike: float
    at_floor: Mask  # the series whose variance is LEAST_VARIANCE
    iterations: int
    failure: str  # empty if it converged


def companion(ar: Array, size: int) -> Array:
    transition = np.eye(size, k=-len(ar))
    transition[: len(ar), : ar.shape[1]] = ar
    return transition


def state_moments(ar: Array, shock_cov: Array, size: int) -> tuple[Array, Array, Array]:
    """For a state of the factors and their lags: its transition, noise and covariance."""
    transition, noise = companion(ar, size), np.zeros((size, size))
    noise[: len(ar), : len(ar)] = shock_cov
    return transition, noise, solve_stationary(transition, np.zeros(size), noise)[1]


class Panel:
    """The data, and the layout of a point.

    A point holds each series' intercept and loadings, the errors' standard deviations, and the
    VAR's mean, coefficients, and a square root of its shocks' covariance.
    """

    def __init__(self, y: Array, factors: int, lags: int) -> None:
        self.y, (self.zeroed, self.seen) = y, split_gaps(y)
        self.counts = self.seen.sum(axis=0) * np.ones(y.shape[1])
        self.nobs = self.counts.sum()
        self.factors, self.lags = factors, lags
        p = y.shape[1]
        self.deviations = slice(p * (factors + 1), p * (factors + 2))
        self.obs_cov = np.zeros((1, p, p))  # each evaluation writes its diagonal

    def split(self, x: Array) -> tuple[Array, Array, Array, Array, Array]:
        r, middle = self.factors, self.deviations
        return (
            x[: middle.start].reshape(-1, r + 1),
            x[middle],
            x[middle.stop : middle.stop + r],
            x[middle.stop + r : -r * r].reshape(r, -1),
            x[-r * r :].reshape(r, r),
        )

    def sums(self, stack: Array) -> Array:
        """For each series, the sum of a matrix per period over the periods that observe it."""
        return (self.seen.T @ stack.reshape(len(stack), -1)).reshape(-1, *stack.shape[1:])

    def moments(self, regressors: Array) -> Array:
        if self.nobs == self.y.size:
            return (regressors.T @ regressors)[None]
        return self.sums(np.einsum("ti,tj->tij", regressors, regressors))

    def errors(self, regressors: Array, coefficients: Array) -> Array:
        """Zero in the gaps."""
        errors: Array = regressors @ coefficients.T
        if self.nobs < errors.size:
            errors *= self.seen
        return np.subtract(self.zeroed, errors, out=errors)


def _join(*parts: Array) -> Array:
    return np.concatenate([part.ravel() for part in parts])


class Point:
    """The likelihood at x, and after `differentiate`, the rest of the E-step."""

    def __init__(self, panel: Panel, x: Array) -> None:
        self.panel, self.x = panel, x
        coefficients, deviations, self._level, ar, self._root = panel.split(x)
        loadings, shock_cov = coefficients[:, 1:], self._root @ self._root.T
        means = coefficients[:, 0] + loadings @ self._level
        self.estimates = own = Estimates(means, loadings, deviations**2, ar, shock_cov)
        # One more lag in the state puts Cov(f[t], f[t - lags]) in the smoothed covariance.
        size = panel.factors * (panel.lags + 1)
        self._transition, noise, self._start_cov = state_moments(ar, shock_cov, size)
        design, zeros = np.zeros((1, len(means), size)), np.zeros((1, size))
        design[0, :, : panel.factors] = loadings
        np.fill_diagonal(panel.obs_cov[0], own.variances)
        matrices = self._transition[None], design, noise[None], panel.obs_cov, zeros, means[None]
        run = Run(System(*matrices, zeros[0], self._start_cov, []), panel.y)
        self._mean, self._cov = run.smoothed_moments()
        if run.status != Status.FINE or run.sums[0] != panel.nobs:
            raise NumericalError("The likelihood of the factor model is lost in round-off.")
        self.loglike = run.loglike

    def differentiate(self) -> None:
        self.gradient = _join(*self._series_gradient(), *self._var_gradient())
        span = self.panel.deviations
        self.held = (self.x[span] <= _FLOOR) & (self.gradient[span] < 0)

    def _series_gradient(self) -> tuple[Array, Array]:
        panel, own, r = self.panel, self.estimates, self.panel.factors
        regressors = np.column_stack([np.ones(len(self._mean)), self._mean[:, :r] + self._level])
        coefficients, deviations = panel.split(self.x)[:2]
        errors = panel.errors(regressors, coefficients)
        cov = panel.sums(self._cov[:, :r, :r])
        moments = panel.moments(regressors)
        moments[:, 1:, 1:] += cov
        self._regression = np.linalg.inv(moments) * own.variances[:, None, None]
        spread = np.einsum("ijk,ik->ij", cov, own.loadings)
        cross = errors.T @ regressors
        cross[:, 1:] -= spread
        # With the leverage h = λ'V λ / ψ, log ψ has information n (1 - h)² / 2. EM takes it for
        # n / 2, and so never reaches ψ = 0, where h = 1. There the curvature in √ψ is the slope's.
        free = panel.counts - np.einsum("ij,ij->i", spread, own.loadings) / own.variances
        excess = np.einsum("ti,ti->i", errors, errors) / own.variances - free
        self._deviation_cov = own.variances / (2 * free**2 / panel.counts + abs(excess))
        return cross / own.variances[:, None], excess / deviations

    def _var_gradient(self) -> tuple[Array, Array, Array]:
        own, mean, steps = self.estimates, self._mean, len(self._mean) - 1
        r, m = own.ar.shape
        moments = mean[1:].T @ mean[1:] + self._cov[1:].sum(axis=0)
        shocks = np.hstack([np.eye(r), -own.ar])  # as a function of the state
        cross, precision = shocks @ moments, np.linalg.inv(own.shock_cov)
        to_ar = precision @ cross[:, r:]
        to_cov = precision @ (cross @ shocks.T - steps * own.shock_cov) @ precision / 2
        # The first state's covariance solves P = T P T' + Q, whose adjoint is X = T'X T + G.
        transition, start_cov = self._transition[:m, :m], self._start_cov[:m, :m]
        first = np.outer(mean[0, :m], mean[0, :m]) + self._cov[0, :m, :m]
        start_precision = np.linalg.inv(start_cov)
        to_start = start_precision @ (first - start_cov) @ start_precision
        adjoint = solve_stationary(transition.T, np.zeros(m), (to_start + to_start.T) / 4)[1]
        to_ar += 2 * adjoint[:r] @ transition @ start_cov
        to_cov += adjoint[:r, :r]

        self._lags_inverse = np.linalg.inv(moments[r:, r:])
        repeated = np.tile(np.eye(r), m // r + 1)  # the mean enters every lag
        total, start_weights = shocks @ repeated.T, repeated[:, :m] @ start_precision
        to_level = start_weights @ mean[0, :m] + total.T @ precision @ shocks @ mean[1:].sum(axis=0)
        information = start_weights @ repeated[:, :m].T + steps * total.T @ precision @ total
        self._level_cov = np.linalg.inv(information)
        return to_level, to_ar, 2 * to_cov @ self._root

    def m_step(self, gradient: Array) -> Array:
        """C g."""
        to_coefficients, to_deviations, to_level, to_ar, to_root = self.panel.split(gradient)
        shock_cov = self.estimates.shock_cov
        return _join(
            np.einsum("ijk,ik->ij", self._regression, to_coefficients),
            self._deviation_cov * to_deviations,
            self._level_cov @ to_level,
            shock_cov @ to_ar @ self._lags_inverse,
            shock_cov @ to_root / (2 * len(self._mean)),
        )


def principal_components(panel: Panel) -> tuple[Array, Array]:
    """The leading ones, with gaps at the mean: their sums of squares, and their paths."""
    y, r = panel.zeroed, panel.factors
    wide = y.shape[1] > len(y)
    values, vectors = np.linalg.eigh(y @ y.T if wide else y.T @ y)
    if (rank := int(np.count_nonzero(values > 1e-12 * values[-1]))) < r:
        raise InputError(
            f"The series are collinear: they span {rank} dimension(s), too few for {r} factors."
        )
    kept = min(rank, 2 * r + 2)
    values, vectors = values[::-1][:kept], vectors[:, ::-1][:, :kept]
    paths = vectors * np.sqrt(values) if wide else y @ vectors
    # Signs that round-off cannot change, so that random starts do not depend on units.
    return values, paths * np.where(np.cos(np.arange(len(y))) @ paths < 0, -1, 1)


def first_point(panel: Panel, paths: Array) -> Array:
    """Regressions on a guess at the factors."""
    y, (n, r), m = panel.zeroed, paths.shape, panel.factors * panel.lags
    f = np.sqrt(n) * np.linalg.qr(paths)[0]
    regressors = np.column_stack([np.ones(n), f])
    moments = panel.moments(regressors)
    moments[:, 1:, 1:] += np.eye(r)  # a series may be seen in only a few periods
    coefficients = np.einsum("ijk,ik->ij", np.linalg.inv(moments), y.T @ regressors)
    errors = panel.errors(regressors, coefficients)
    variances = np.maximum(np.einsum("ti,ti->i", errors, errors) / panel.counts, 0.01)
    # Padding with zeros gives the Yule-Walker estimates, which are stationary.
    stacked = np.zeros((n + panel.lags, r + m))
    for lag in range(panel.lags + 1):
        stacked[lag : lag + n, lag * r : (lag + 1) * r] = f
    products = stacked.T @ stacked / n
    ar = np.linalg.solve(products[r:, r:], products[r:, :r]).T
    root = np.linalg.cholesky(products[:r, :r] - ar @ products[r:, :r])
    return _join(coefficients, np.sqrt(variances), np.zeros(r), ar, root)


def maximise(panel: Panel, x: Array, max_iter: int, tol: float) -> Search:
    point = Point(panel, x)
    point.differentiate()
    updates: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    iterations, failure = 0, ""
    while True:
        direction = _direction(point, updates)
        promise = point.gradient @ direction / 2
        if promise < tol:
            break
        if iterations == max_iter:
            failure = f"at max_iter={max_iter} the next step still promised a gain of {promise:.2g}"
            break
        if (
            reached := _line_search(point, direction, _HALVINGS if updates else _EM_HALVINGS)
        ) is None:
            if updates:
                updates.clear()
                continue
            if not promise < _ROUND_OFF * panel.nobs:
                failure = "no step raises the likelihood, which may have no maximum"
            break
        step, change = reached.x - point.x, point.gradient - reached.gradient
        if (curvature := float(step @ change)) > 0:
            updates.append((step, change, curvature))
        point, iterations = reached, iterations + 1
    at_floor = point.x[panel.deviations] < 1.1 * _FLOOR  # the last of the way gains less than tol
    return Search(point.estimates, point.loglike, at_floor, iterations, failure)


def _direction(point: Point, updates: deque[tuple[Array, Array, float]]) -> Array:
    """The two-loop recursion (Nocedal and Wright, algorithm 7.4), less the variances held."""
    span, vector, weights = point.panel.deviations, point.gradient.copy(), []
    vector[span][point.held] = 0
    for step, change, curvature in reversed(updates):
        weights.append(step @ vector / curvature)
        vector -= weights[-1] * change
    vector[span][point.held] = 0
    vector = point.m_step(vector)
    for step, change, curvature in updates:
        vector += (weights.pop() - change @ vector / curvature) * step
    vector[span][point.held] = 0
    return vector


def _line_search(point: Point, direction: Array, halvings: int) -> Point | None:
    span = point.panel.deviations
    # A variance that falls too soon would tie a factor to its series.
    lowest = np.maximum(point.x[span] / 4, _FLOOR)
    for halving in range(halvings):
        stop_if_cancelled()
        x = point.x + direction / 2**halving
        x[span] = np.maximum(x[span], lowest)
        with suppress(np.linalg.LinAlgError):  # as for a VAR that is not stationary
            reached = Point(point.panel, x)
            if reached.loglike > point.loglike:
                reached.differentiate()
                return reached
    return None
