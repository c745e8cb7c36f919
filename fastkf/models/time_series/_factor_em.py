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
from functools import cached_property
from math import log, pi, sqrt
from typing import NamedTuple

import numpy as np

from fastkf._arrays import Array, Mask
from fastkf._errors import NumericalError
from fastkf._kernels.kalman import Run, Status, System
from fastkf._threads import stop_if_cancelled
from fastkf.models.time_series._factor_data import split_gaps
from fastkf.statespace import solve_stationary

LEAST_VARIANCE = 1e-6  # of an idiosyncratic error, as a share of its series' variance
_FLOOR = sqrt(LEAST_VARIANCE)
_MEMORY = 20  # BFGS updates
_HALVINGS = 3  # of an accelerated step, before EM's own is tried
_EM_HALVINGS = 30
_HOPELESS = 0.005  # the next gain, over the gain needed
_SINGULAR = 1e-4  # a shock's variance over that of its factor
_FAINT = 1e-4  # a lower variance would lose digits in a sum of squares found by subtraction
_ROUND_OFF = 1e-11  # of the log-likelihood, per observation


class Estimates(NamedTuple):
    """Of p series and r factors."""

    means: Array  # (p)
    loadings: Array  # (p, r)
    variances: Array  # (p)
    ar: Array  # (r, r × lags), with the lags side by side
    shock_cov: Array  # (r, r)


class Search(NamedTuple):
    point: "Point"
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
    """The data, with mean zero, and the layout of a point.

    A point holds each series' intercept and loadings, the errors' standard deviations, and the
    VAR's mean, coefficients, and a square root of its shocks' covariance.
    """

    def __init__(self, y: Array, factors: int, lags: int) -> None:
        self.y, (self.zeroed, self.seen) = y, split_gaps(y)
        self.counts = self.seen.sum(axis=0) * np.ones(y.shape[1])
        self.nobs, self.squares = self.counts.sum(), np.einsum("ti,ti->i", self.zeroed, self.zeroed)
        self.periods = np.flatnonzero(self.seen.any(axis=1))  # those with data
        self.factors, self.lags = factors, lags
        p = y.shape[1]
        self.deviations = slice(p * (factors + 1), p * (factors + 2))

    @cached_property
    def obs_cov(self) -> Array:
        """Each evaluation that needs it writes its diagonal."""
        return np.zeros((len(self.counts),) * 2)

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

    def errors(self, regressors: Array, coefficients: Array, moments: Array) -> tuple[Array, Array]:
        """For each series, its errors' products with the regressors, and their sum of squares."""
        products = self.zeroed.T @ regressors
        cross = products - np.einsum("ijk,ik->ij", moments, coefficients)
        squares = self.squares - np.einsum("ij,ij->i", coefficients, products + cross)
        if (faint := squares < _FAINT * self.squares).any():
            errors = np.nan_to_num(self.y[:, faint] - regressors @ coefficients[faint].T)
            cross[faint], squares[faint] = errors.T @ regressors, np.sum(errors**2, axis=0)
        return cross, squares

    def collapsed(self, own: Estimates) -> tuple[Array, Array, Array, Array, float]:
        """Equivalent data, with means, loadings and error covariance, and the likelihood's rest.

        Without gaps, one product reduces all periods to a series per factor (Jungbacker and Koopman
        2015). With gaps the engine does so, a period at a time.
        """
        if self.nobs == self.y.size and own.variances.min() > _FAINT:
            (n, p), r, deviations = self.y.shape, self.factors, np.sqrt(own.variances)
            basis, loadings = np.linalg.qr(own.loadings / deviations[:, None])
            weights = basis / deviations[:, None]
            y = self.y @ weights - own.means @ weights
            squares = np.sum((self.squares + n * own.means**2) / own.variances) - np.vdot(y, y)
            rest = squares + n * ((p - r) * log(2 * pi) + np.log(own.variances).sum())
            return y, np.zeros(r), loadings, np.eye(r), -rest / 2
        np.fill_diagonal(self.obs_cov, own.variances)
        return self.y, own.means, own.loadings, self.obs_cov, 0.0


def _join(*parts: Array) -> Array:
    return np.concatenate([part.ravel() for part in parts])


def _require_finished(run: Run, nobs: float) -> None:
    if run.status != Status.FINE or run.sums[0] != nobs:
        raise NumericalError("The likelihood of the factor model is lost in round-off.")


class Point:
    """The likelihood at x, and after `differentiate`, the rest of the E-step."""

    def __init__(self, panel: Panel, x: Array) -> None:
        self.panel, self.x = panel, x
        coefficients, deviations, self._level, ar, self._root = panel.split(x)
        loadings, shock_cov = coefficients[:, 1:], self._root @ self._root.T
        means = coefficients[:, 0] + loadings @ self._level
        self.estimates = own = Estimates(means, loadings, deviations**2, ar, shock_cov)
        y, means, loadings, obs_cov, rest = panel.collapsed(own)
        # The engine collapses series only if it need not find covariances across periods, and
        # one more lag in the state supplies those.
        r, m = ar.shape
        size = m + r * (y is panel.y)
        self._transition, noise, self._start_cov = state_moments(ar, shock_cov, size)
        design, zeros = np.zeros((1, len(means), size)), np.zeros((1, size))
        design[0, :, :r] = loadings
        matrices = self._transition[None], design, noise[None], obs_cov[None], zeros, means[None]
        run = Run(System(*matrices, zeros[0], self._start_cov, []), y)
        if size > m:
            mean, cov = run.smoothed_moments()
            _require_finished(run, panel.nobs)
            self._lag_cov = cov[1:, :r, r:]  # of f[t], with the state before
        else:
            outputs = run.smooth(True)
            _require_finished(run, y.size)
            mean, cov = outputs["smoothed_mean"], outputs["smoothed_cov"]
            self._lag_cov = outputs["lag_cov"][:-1, :r]
        self._mean, self._cov = mean[:, :m], cov[:, :m, :m]
        self.loglike, self.precise = run.loglike + rest, run.imprecise_period < 0

    def factors(self) -> tuple[Array, Array]:
        """Their smoothed means, about zero, and covariances."""
        r = self.panel.factors
        return self._mean[:, :r], self._cov[:, :r, :r]

    def singular(self) -> bool:
        """Whether the past all but fixes some combination of the factors."""
        r = self.panel.factors
        excess = self.estimates.shock_cov - _SINGULAR * self._start_cov[:r, :r]
        return bool(np.linalg.eigvalsh(excess)[0] < 0)

    def differentiate(self) -> None:
        self.gradient = _join(*self._series_gradient(), *self._var_gradient())
        span = self.panel.deviations
        self.held = (self.x[span] <= _FLOOR) & (self.gradient[span] < 0)

    def _series_gradient(self) -> tuple[Array, Array]:
        panel, own, r = self.panel, self.estimates, self.panel.factors
        regressors = np.column_stack([np.ones(len(self._mean)), self._mean[:, :r] + self._level])
        coefficients, deviations = panel.split(self.x)[:2]
        cov = panel.sums(self._cov[:, :r, :r])
        moments = panel.moments(regressors)
        cross, squares = panel.errors(regressors, coefficients, moments)
        moments[:, 1:, 1:] += cov
        self._regression = np.linalg.inv(moments)
        spread = np.einsum("ijk,ik->ij", cov, own.loadings)
        cross[:, 1:] -= spread
        # With the leverage h = λ'V λ / ψ, log ψ has information n (1 - h)² / 2. EM takes it for
        # n / 2, and so never reaches ψ = 0, where h = 1. There the curvature in √ψ is the slope's.
        free = panel.counts - np.einsum("ij,ij->i", spread, own.loadings) / own.variances
        excess = squares / own.variances - free
        self._deviation_cov = own.variances / (2 * free**2 / panel.counts + abs(excess))
        return cross / own.variances[:, None], excess / deviations

    def _var_gradient(self) -> tuple[Array, Array, Array]:
        own, mean, steps = self.estimates, self._mean, len(self._mean) - 1
        r, m = own.ar.shape
        pairs = np.concatenate([mean[1:, :r], mean[:-1]], axis=1)  # f[t], and the state before
        moments, total = pairs.T @ pairs, np.einsum("tij->ij", self._cov)
        moments[:r, :r] += (total - self._cov[0])[:r, :r]
        moments[r:, r:] += total - self._cov[-1]
        moments[:r, r:] += np.einsum("tij->ij", self._lag_cov)
        moments[r:, :r] = moments[:r, r:].T
        shocks = np.concatenate([np.eye(r), -own.ar], axis=1)  # as a function of a pair
        cross, precision = shocks @ moments, np.linalg.inv(own.shock_cov)
        to_ar = precision @ cross[:, r:]
        to_cov = precision @ (cross @ shocks.T - steps * own.shock_cov) @ precision / 2
        # The first state's covariance solves P = T P T' + Q, whose adjoint is X = T'X T + G.
        transition, start_cov = self._transition[:m, :m], self._start_cov[:m, :m]
        first = mean[0, :, None] * mean[0] + self._cov[0]
        start_precision = np.linalg.inv(start_cov)
        to_start = start_precision @ (first - start_cov) @ start_precision
        adjoint = solve_stationary(transition.T, np.zeros(m), (to_start + to_start.T) / 4)[1]
        to_ar += 2 * adjoint[:r] @ transition @ start_cov
        to_cov += adjoint[:r, :r]

        self._lags_inverse = np.linalg.inv(moments[r:, r:])
        repeated = np.concatenate([np.eye(r)] * (m // r + 1), axis=1)  # the mean enters every lag
        total, start_weights = shocks @ repeated.T, repeated[:, :m] @ start_precision
        to_level = start_weights @ mean[0] + total.T @ precision @ shocks @ pairs.sum(axis=0)
        information = start_weights @ repeated[:, :m].T + steps * total.T @ precision @ total
        self._level_cov = np.linalg.inv(information)
        return to_level, to_ar, 2 * to_cov @ self._root

    def m_step(self, gradient: Array) -> Array:
        """C g."""
        to_coefficients, to_deviations, to_level, to_ar, to_root = self.panel.split(gradient)
        shock_cov, variances = self.estimates.shock_cov, self.estimates.variances
        return _join(
            np.einsum("ijk,ik->ij", self._regression, to_coefficients) * variances[:, None],
            self._deviation_cov * to_deviations,
            self._level_cov @ to_level,
            shock_cov @ to_ar @ self._lags_inverse,
            shock_cov @ to_root / (2 * len(self._mean)),
        )


def first_point(panel: Panel, paths: Array) -> Array:
    """Regressions on a guess at the factors."""
    y, (n, r), m = panel.zeroed, paths.shape, panel.factors * panel.lags
    f = np.sqrt(n) * np.linalg.qr(paths)[0]
    regressors = np.column_stack([np.ones(n), f])
    moments = panel.moments(regressors)
    ridged = moments + np.diag([0, *[1] * r])  # a series may be seen in only a few periods
    coefficients = np.einsum("ijk,ik->ij", np.linalg.inv(ridged), y.T @ regressors)
    variances = np.maximum(panel.errors(regressors, coefficients, moments)[1] / panel.counts, 0.01)
    # Zeros in empty periods would hide the dynamics, and could start the search on a saddle point.
    if len(filled := panel.periods) < n:
        inside = np.arange(filled[0], filled[-1])
        f[inside] = np.column_stack([np.interp(inside, filled, path[filled]) for path in f.T])
    # Padding with zeros gives the Yule-Walker estimates, which are stationary.
    stacked = np.zeros((n + panel.lags, r + m))
    for lag in range(panel.lags + 1):
        stacked[lag : lag + n, lag * r : (lag + 1) * r] = f
    products = stacked.T @ stacked / n
    ar = np.linalg.solve(products[r:, r:], products[r:, :r]).T
    root = np.linalg.cholesky(products[:r, :r] - ar @ products[r:, :r])
    return _join(coefficients, np.sqrt(variances), np.zeros(r), ar, root)


def maximise(panel: Panel, x: Array, max_iter: int, tol: float, rival: float = -np.inf) -> Search:
    """It gives up once the log-likelihood `rival` is out of sight."""
    point = Point(panel, x)
    point.differentiate()
    updates: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    iterations, failure = 0, ""
    while True:
        direction = _direction(point, updates)
        promise = point.gradient @ direction / 2
        if promise < max(tol, _HOPELESS * (rival - point.loglike)):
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
    return Search(point, at_floor, iterations, failure)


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
