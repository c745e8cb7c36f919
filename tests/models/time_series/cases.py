"""Simulated series, and the dense form of a fit to one."""

import warnings

import numpy as np
from scipy.signal import lfilter

import fastkf as fk

from . import dense

NO_SEASONS = (0, 0, 0, 0)
GAPS = {
    "complete": [],
    "scattered": [30, 31, 47, 60],
    "ends": [0, 1, -2, -1],
    "start": [1, 3, 40],
    "half": np.r_[14:70:2, 21:30],
}


def with_gaps(y, gaps):
    y = y.copy()
    y[GAPS[gaps]] = np.nan
    return y


def arima(n, order, seasonal, lags, seed=0):
    (p, d, q), (big_p, big_d, _, period) = order, seasonal
    ar, ma, big_ar, big_ma = np.split(np.asarray(lags, float), np.cumsum([p, q, big_p]))
    shocks = np.random.default_rng(seed).standard_normal(n + 100)
    polynomials = (
        dense.lag_polynomial(ma, big_ma, period),
        dense.lag_polynomial(-ar, -big_ar, period),
    )
    differences = (np.atleast_1d(np.poly(np.ones(k)))[1:] for k in (d, big_d))
    return lfilter(
        [1], dense.lag_polynomial(*differences, period), lfilter(*polynomials, shocks)[100:]
    )


def structural(n, values, seed=0, **options):
    rng, (start, cov) = np.random.default_rng(seed), dense.structural(n, values, **options)
    root = np.linalg.cholesky(cov + 1e-9 * np.eye(n))
    return start @ rng.standard_normal(start.shape[1]) + root @ rng.standard_normal(n)


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.FastKFWarning)
        return call(*arguments, **options)


def derivatives(function, x, steps):
    """The gradient and the Hessian, in units of the steps, from differences a hundredth as long."""
    moves = np.diag(steps) / 100
    gradient = [(function(x + h) - function(x - h)) * 50 for h in moves]
    hessian = [
        [sum(i * j * function(x + i * g + j * h) for i in (1, -1) for j in (1, -1)) for g in moves]
        for h in moves
    ]
    return np.array(gradient), 2500 * np.array(hessian)


def assert_is_maximum(fit, loglike, held=()):
    """Of `loglike`, a function of all the estimates, whose curvature gives the covariance."""
    values, free = fit.params.to_numpy(), ~fit.params.index.isin(held)
    assert fit.converged
    np.testing.assert_allclose(fit.loglike, loglike(values), rtol=0, atol=1e-7)

    def moved(x):
        point = values.copy()
        point[free] = x
        return loglike(point)

    cov = fit.cov.to_numpy()[np.ix_(free, free)]
    steps = 1 / np.sqrt(np.linalg.inv(cov).diagonal())
    gradient, hessian = derivatives(moved, values[free], steps)
    assert abs(gradient).max() < 1e-3
    information = np.linalg.inv(cov / np.outer(steps, steps))
    np.testing.assert_allclose(information, -hessian, atol=3e-3)
