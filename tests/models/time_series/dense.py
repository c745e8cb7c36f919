"""Each model as one multivariate normal, with no recursion over time."""

import numpy as np
from scipy import linalg


def lag_polynomial(plain, seasonal, period):
    spread = np.zeros(len(seasonal) * max(period, 1) + 1)
    spread[:: max(period, 1)] = [1, *seasonal]
    return np.convolve([1, *plain], spread)


def arma_autocovariances(ar, ma, n):
    """From the Yule-Walker equations, for polynomials with their leading ones."""
    size = max(len(ar), len(ma), n)
    psi = linalg.solve_triangular(
        linalg.toeplitz(np.pad(ar, (0, len(ma)))[: len(ma)], np.zeros(len(ma))), ma, lower=True
    )
    right = np.pad(np.correlate(ma, psi, "full")[len(ma) - 1 :], (0, size - len(ma)))
    equations = np.zeros((size, size))
    for j, coefficient in enumerate(ar):
        np.add.at(equations, (np.arange(size), abs(np.arange(size) - j)), coefficient)
    return np.linalg.solve(equations, right)[:n]


def arima(n, order, seasonal, lags, variance=1.0):
    """y = diffuse @ (the first values) + u, and the covariance of u."""
    (p, d, q), (big_p, big_d, _, period) = order, seasonal
    ar, ma, big_ar, big_ma = np.split(np.asarray(lags, float), np.cumsum([p, q, big_p]))
    delta = lag_polynomial(*(np.atleast_1d(np.poly(np.ones(k)))[1:] for k in (d, big_d)), period)
    spent = len(delta) - 1
    differencing = linalg.toeplitz(np.pad(delta, (0, n))[:n], np.zeros(n))
    differencing[:spent] = np.eye(n)[:spent]
    summing = np.linalg.inv(differencing)
    polynomials = lag_polynomial(-ar, -big_ar, period), lag_polynomial(ma, big_ma, period)
    cov = variance * linalg.toeplitz(arma_autocovariances(*polynomials, n - spent))
    span = np.linalg.qr(summing[:, :spent])[0]  # the flat prior absorbs this part, which is large
    rest = summing[:, spent:] - span @ (span.T @ summing[:, spent:])
    return summing[:, :spent], rest @ cov @ rest.T


def components(n, values, trend="linear", period=None, harmonics=None):
    """For each component, its loadings on the diffuse start and the covariance of the rest."""
    t = np.arange(n)
    since = t[:, None] - t - 1  # periods since a shock first showed
    after, earlier = since >= 0, np.minimum.outer(t, t)
    ramp = since * after
    parts = {
        "trend": (
            np.column_stack([t**k for k in range(1 + (trend != "level"))]),
            values.get("level", 0) * earlier + values.get("slope", 0) * ramp @ ramp.T,
        )
    }
    if harmonics:
        angles = np.outer(t, 2 * np.pi * np.arange(1, harmonics + 1) / period)
        waves = np.hstack([np.cos(angles), np.sin(angles)])
        waves = waves[:, : waves.shape[1] - (2 * harmonics == period)]
        parts["season"] = waves, values["season"] * earlier * (waves @ waves.T)
    elif period:
        effect = after * ((since % period == 0) * 1.0 - (since % period == 1))
        start = (t[:, None] + np.arange(period - 1)) % period == 0
        start = start * 1.0 - (t % period == 1)[:, None]
        parts["season"] = start, values["season"] * effect @ effect.T
    if "cycle" in values:
        damping, apart = values["damping"], abs(t[:, None] - t)
        cov = damping**apart * np.cos(values["frequency"] * apart) / (1 - damping**2)
        parts["cycle"] = np.zeros((n, 0)), values["cycle"] * cov
    return parts | {"noise": (np.zeros((n, 0)), values["noise"] * np.eye(n))}


def structural(n, values, **options):
    starts, covs = zip(*components(n, values, **options).values(), strict=True)
    return np.hstack(starts), sum(covs)


def loglike(y, diffuse, cov, concentrate=False):
    """The density of the observations, integrated over a flat prior on the diffuse start."""
    seen = ~np.isnan(y)
    q, r = np.linalg.qr(diffuse[seen], "complete")
    contrasts = q[:, diffuse.shape[1] :]
    root = np.linalg.cholesky(contrasts.T @ cov[np.ix_(seen, seen)] @ contrasts)
    white = linalg.solve_triangular(root, contrasts.T @ y[seen], lower=True)
    count, logs = len(white), np.log(root.diagonal()).sum() + np.log(abs(r.diagonal())).sum()
    misfit = count * (np.log(white @ white / count) + 1) if concentrate else white @ white
    return -0.5 * (count * np.log(2 * np.pi) + misfit) - logs


def conditional(y, diffuse, cov, loadings, cross, own):
    """The mean and deviation, given y, of a variable with those loadings and covariances."""
    seen, k = ~np.isnan(y), diffuse.shape[1]
    system = np.block(
        [[cov[np.ix_(seen, seen)], diffuse[seen]], [diffuse[seen].T, np.zeros((k, k))]]
    )
    right = np.vstack([cross[seen], loadings.T])
    weights = np.linalg.solve(system, right)
    variance = own.diagonal() - np.sum(weights * right, axis=0)
    return weights[: seen.sum()].T @ y[seen], np.sqrt(variance.clip(0))


def predict(y, diffuse, cov):
    """Of every period of y itself, which matters where it is missing."""
    return conditional(y, diffuse, cov, diffuse, cov, cov)
