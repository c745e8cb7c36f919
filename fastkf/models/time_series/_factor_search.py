"""Where a factor model's searches start, and the choice among their maxima.

If the series form more groups than there are factors, the likelihood has a maximum for each choice
of groups. Principal components choose the largest, but the likelihood may prefer a small group that
a factor fits closely. So a search goes on to exchange one factor at a time for a group left out.
Exchanges are ranked by static factor analysis, which is cheap, and only the best few are maximised.
"""

from contextlib import suppress

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf._threads import stop_if_cancelled
from fastkf.models.time_series._factor_em import Panel, Point, Search, first_point, maximise

SAME_HEIGHT = 0.01  # in the log-likelihood
_GROUPS = 4  # offered in place of each factor, and as many single series
_FILLS = 3
_STATIC_STEPS = 12
_LEAST_STATIC_VARIANCE = 1e-4
_TRIALS = 3  # exchanges that are maximised before a maximum is accepted
_ROUGH_TOL, _ROUGH_STEPS = 0.01, 40  # for those trials
_MARGIN = 1.0  # of log-likelihood per period, by which the static ranking may err
_SAME_SPACE = 0.03  # the squared sines of the angles between two sets of factors, summed


def _components(y: Array, count: int, steps: int) -> tuple[Array, Array]:
    """Roughly, by subspace iteration from a start that ignores the order of the series."""
    paths = np.random.default_rng(0).random((len(y), min(count, *y.shape))) - 0.5
    for _ in range(steps):
        paths = y @ np.linalg.qr(y.T @ paths)[0]
    values, vectors = np.linalg.eigh(paths.T @ paths)
    return values[::-1], paths @ vectors[:, ::-1]


def principal_components(panel: Panel) -> tuple[Array, Array]:
    """The leading ones, with gaps at the mean: their sums of squares, and their paths."""
    y, r = panel.zeroed, panel.factors
    values, paths = _components(y, 2 * r + 4, 2)
    if (rank := int(np.count_nonzero(values > 1e-12 * values[0]))) < r:
        raise InputError(
            f"The series are collinear: they span {rank} dimension(s), too few for {r} factors."
        )
    paths = paths[:, :rank]
    # Signs that round-off cannot change, so that random starts do not depend on units.
    return values[:rank], paths * np.where(np.cos(np.arange(len(y))) @ paths < 0, -1, 1)


def search(panel: Panel, paths: Array, max_iter: int, tol: float, *, exchange: bool) -> Search:
    """Maximise from a guess at the factors, and then from other choices while they lead higher."""

    def improve(best: Search, guesses: list[Array]) -> Search:
        height = best.point.loglike + SAME_HEIGHT
        for guess in guesses:
            trial = maximise(panel, first_point(panel, guess), _ROUGH_STEPS, _ROUGH_TOL, height)
            # An identity among series and their lags would let the likelihood rise without bound.
            if trial.point.loglike > height and trial.point.singular() <= best.point.singular():
                end = maximise(panel, trial.point.x, max_iter, tol)
                return end._replace(iterations=trial.iterations + end.iterations)
        return best

    best = maximise(panel, first_point(panel, paths), max_iter, tol)
    if exchange and best.iterations < max_iter:
        with suppress(np.linalg.LinAlgError):  # as when the factors leave nothing to explain
            best = improve(best, [_rescaled_components(panel)])
            while (higher := improve(best, _exchanges(panel, best))) is not best:
                best = higher
    return best


def _rescaled_components(panel: Panel) -> Array:
    """Each is the first of what the earlier ones leave, standardised anew.

    That favours series that are partly explained already, and so the groups that fit closely.
    """
    y, paths = panel.zeroed, []
    for _ in range(panel.factors):
        sizes = np.maximum(np.einsum("ti,ti->i", y, y), _LEAST_STATIC_VARIANCE)
        paths.append(path := _components(y / np.sqrt(sizes), 8, 6)[1][:, 0])
        y = y - np.outer(path, path @ y / (path @ path))
    return np.column_stack(paths)


def _exchanges(panel: Panel, best: Search) -> list[Array]:
    """Paths of the most promising sets of factors that differ from these, and from each other."""
    own, r = best.point.estimates, panel.factors
    y, cov = _completed(panel, best.point)
    heights, weights = _static_fits(cov, _neighbours(cov, own.loadings / own.variances[:, None]))
    paths = np.linalg.qr(y @ weights)[0]
    ar = paths[:, 1:].swapaxes(1, 2) @ paths[:, :-1]
    heights -= np.linalg.slogdet(np.eye(r) - ar @ ar.swapaxes(1, 2))[1] / 2  # a VAR(1)'s gain
    chosen = [paths[0]]
    for k in np.argsort(-heights):
        if len(chosen) > _TRIALS or not heights[k] > heights[0] - _MARGIN:
            break
        if all(r - np.sum((paths[k].T @ other) ** 2) > _SAME_SPACE for other in chosen):
            chosen.append(paths[k])
    return chosen[1:]


def _completed(panel: Panel, point: Point) -> tuple[Array, Array]:
    """The data with their gaps filled, and their covariance.

    The factors alone would blur the groups that they leave out, so the errors' components help.
    """
    own, missing = point.estimates, np.isnan(panel.y)
    common, deviations = own.means + point.factors()[0] @ own.loadings.T, np.sqrt(own.variances)
    errors, unknown = np.where(missing, 0, panel.y - common) / deviations, np.zeros(len(deviations))
    for _ in range(_FILLS * bool(missing.any())):
        basis = np.linalg.qr(_components(errors, 2 * _GROUPS, 3)[1][:, :_GROUPS])[0]
        np.copyto(errors, fitted := basis @ (basis.T @ errors), where=missing)
        unknown = np.sum((errors - fitted) ** 2, axis=0) * (len(errors) / panel.counts - 1)
    y = common + errors * deviations
    y -= y.mean(axis=0)
    return y, (y.T @ y + np.diag(unknown * own.variances)) / len(y)


def _neighbours(cov: Array, weights: Array) -> Array:
    """These factors, as weights on the series, and then each exchange of one of them.

    A factor gives way to a new group, or to a series of its own group, which may have several
    centres.
    """
    weights = weights @ np.linalg.inv(np.linalg.cholesky(weights.T @ cov @ weights)).T
    loadings, (p, r) = cov @ weights, weights.shape
    rest = cov - loadings @ loadings.T
    scales = np.sqrt(np.maximum(rest.diagonal(), _LEAST_STATIC_VARIANCE))
    groups = np.array(_groups(rest / np.outer(scales, scales))) / scales
    groups -= groups @ loadings @ weights.T
    # Turn the factors so that each is the common part of one well-fitted series.
    anchors = loadings[_pivots(loadings / scales[:, None])]
    weights, stack = weights @ anchors.T, []
    closest = np.argsort(-abs(loadings @ np.linalg.inv(anchors)) / scales[:, None], axis=0)
    for j in range(r):
        for new in *groups, *(np.arange(p) == closest[1 : _GROUPS + 1, j, None]):
            stack.append(np.where(np.arange(r) == j, new[:, None], weights))
    return np.array([weights, *stack])


def _pivots(rows: Array) -> list[int]:
    """The rows that Gram-Schmidt takes, if it always takes the longest."""
    pivots = []
    for _ in range(rows.shape[1]):
        pivots.append(int(np.argmax(np.sum(rows**2, axis=1))))
        row = rows[pivots[-1]]
        rows = rows - np.outer(rows @ row, row) / (row @ row)
    return pivots


def _groups(correlations: Array) -> list[Array]:
    """Weights for groups of correlated errors, each around the one that best predicts the rest."""
    squares = np.minimum(correlations**2, 1 - _LEAST_STATIC_VARIANCE)
    np.fill_diagonal(squares, 0)
    gains, groups = -np.log1p(-squares).sum(axis=1), []
    for _ in range(min(_GROUPS, len(gains))):
        centre = np.argmax(gains)
        groups.append(correlations[centre] ** 3)
        gains *= (1 - abs(correlations[centre])) ** 2
    return groups


def _static_fits(cov: Array, weights: Array) -> tuple[Array, Array]:
    """EM for factor analysis, from a stack of weights: log-likelihoods per period, and weights."""
    total, eye = cov.diagonal(), np.eye(weights.shape[2])
    cross = cov @ weights
    spread = 1e-3 * weights.swapaxes(1, 2) @ cross  # the factors' covariance, given the series
    for _ in range(_STATIC_STEPS):
        stop_if_cancelled()
        root = np.linalg.cholesky(weights.swapaxes(1, 2) @ cross + spread)
        loadings = cross @ np.linalg.inv(root).swapaxes(1, 2)
        variances = total - np.einsum("kij,kij->ki", loadings, loadings)
        variances = np.maximum(variances, _LEAST_STATIC_VARIANCE)
        scaled = loadings / variances[:, :, None]
        spread = np.linalg.inv(eye + loadings.swapaxes(1, 2) @ scaled)
        weights = scaled @ spread
        cross = cov @ weights
    misfit = np.sum(np.log(variances) + total / variances, axis=1) - np.linalg.slogdet(spread)[1]
    return (np.einsum("kij,kij->k", scaled, cross) - misfit) / 2, weights
