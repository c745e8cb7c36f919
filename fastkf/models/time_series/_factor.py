"""The dynamic factor model."""

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arguments import generator, real_number, whole_number
from fastkf._arrays import Array, Mask
from fastkf._errors import warn_caller
from fastkf._memory import require_memory
from fastkf.estimation import Seed
from fastkf.models.time_series._factor_data import (
    collinear_series,
    labels_of,
    listed,
    read_panel,
    standardise,
    unlinked_series,
)
from fastkf.models.time_series._factor_em import (
    LEAST_VARIANCE,
    Estimates,
    Panel,
    Search,
    companion,
    state_moments,
)
from fastkf.models.time_series._factor_results import FactorResults, Fit, Smoothed
from fastkf.models.time_series._factor_search import SAME_HEIGHT, principal_components, search

_NEAR_UNIT_ROOT = 14  # n (1 - root); the 5% critical value of the Dickey-Fuller test with a mean
_TRENDING = 0.95  # the share of a factor's variance that a straight line explains
_WANDERING = 0.7  # the series' first autocorrelation, pooled
_PERSISTENT = 0.9  # a lower root is not suspect, however short the data
_CLOSE = 0.2  # the variance of the first component left out, over that of the last one used


class FactorModel:
    """A dynamic factor model: many series that move with a few autoregressive factors::

        y[t] = mean + loadings f[t] + e[t],                       e[t] ~ N(0, diag(variance))
        f[t] = ar[1] f[t-1] + ... + ar[lags] f[t-lags] + n[t],    n[t] ~ N(0, shock_cov)

    The factors are stationary, so transform series that trend. Units do not matter.

    Parameters
    ----------
    Y : array_like or DataFrame, (periods, series)
        NaN marks a gap, in any pattern.
    factors : int
        Fewer than the series.
    lags : int
        The order of the factors' vector autoregression.

    Raises
    ------
    InputError
        If a series is constant, too short, infinite or all missing.

    References
    ----------
    Bańbura and Modugno (2014), Maximum likelihood estimation of factor models on datasets with
    arbitrary pattern of missing data.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> Y = rng.normal(size=(100, 1)) + rng.normal(size=(100, 8))
    >>> FactorModel(Y, factors=1).fit().factors.shape
    (100, 1)
    """

    def __init__(self, Y: ArrayLike, *, factors: int = 1, lags: int = 1) -> None:
        self._factors = whole_number("factors", factors, 1)
        self._lags = whole_number("lags", lags, 1)
        self._sample = read_panel(Y)
        self._standard, self._means, self._scales = standardise(self._sample, factors, lags)

    def __repr__(self) -> str:
        n, p = self._standard.shape
        return f"<FactorModel: {p} series, {n} periods, factors={self._factors}, lags={self._lags}>"

    def fit(
        self, *, starts: int = 1, rng: Seed = 0, max_iter: int = 1000, tol: float = 1e-6
    ) -> FactorResults:
        """Maximise the exact likelihood by accelerated EM, from principal components.

        If the next component is not much smaller than the last one used, the likelihood may have
        several maxima, and the search goes on to try other choices of factors.

        Parameters
        ----------
        starts : int
            The number of searches, of which the highest is kept. Those after the first start from
            random mixtures of the leading components.
        rng : int or numpy.random.Generator
            For those starts.
        max_iter : int
            For each maximum.
        tol : float
            Stop when the next step promises to raise the log-likelihood by less.

        Returns
        -------
        FactorResults

        Warns
        -----
        FastKFWarning
            For each entry of the results' `flags`: "search", "unit_root", "heywood", "collinear",
            "shocks", "spacing" and "overlap".
        """
        max_iter, tol = whole_number("max_iter", max_iter, 1), real_number("tol", tol, 0)
        starts, draws, r = whole_number("starts", starts, 1), generator(rng), self._factors
        (n, p), states = self._standard.shape, r * (self._lags + 1)
        size = 8 * p * p + n * (p * (states + 12) + 4 * states**2)
        require_memory(size, "This factor model", "Use fewer series, factors or lags.")
        panel = Panel(self._standard, r, self._lags)
        sizes, paths = principal_components(panel)
        guesses = [paths[:, :r]]
        guesses += [paths @ draws.normal(size=(len(sizes), r)) for _ in range(starts - 1)]
        close = bool(len(sizes) > r and sizes[r] > _CLOSE * sizes[r - 1])
        collinear = collinear_series(panel.zeroed, panel.seen)
        exchange = close and not collinear.any()  # it would only find the duplicates
        with np.errstate(all="ignore"):
            searches = [search(panel, f, max_iter, tol, exchange=exchange) for f in guesses]
        highest = max(end.point.loglike for end in searches)
        reached = [end for end in searches if end.point.loglike > highest - SAME_HEIGHT]
        found = min(reached, key=lambda end: bool(end.failure))
        own, inverse = _normalised(found.point.estimates)
        root = _largest_root(own.ar)
        flags, notes = self._cautions(panel, found, collinear, root)
        if starts > 1:
            notes.append(f"{len(reached)} of {starts} starts reached this maximum.")
        elif close:
            notes.append(
                f"Principal component {r + 1} is not much smaller than component {r}, so there may "
                "be a higher maximum with other factors. To search further, use fit(starts=10)."
            )
        estimates = own._replace(
            means=self._means + self._scales * own.means,
            loadings=self._scales[:, None] * own.loadings,
            variances=self._scales**2 * own.variances,
        )
        fit = Fit(estimates, self._sample.series, root, found.iterations, flags, notes)
        mean, cov = found.point.factors()
        smoothed = Smoothed(
            mean @ inverse.T,
            np.einsum("tij,ij->ti", inverse @ cov, inverse),
            float(found.point.loglike - panel.counts @ np.log(self._scales)),
        )
        # A second pass says where digits were lost.
        results = FactorResults(fit, self._sample, smoothed if found.point.precise else None)
        for message in flags.values():
            warn_caller(message)
        return results

    def _cautions(
        self, panel: Panel, found: Search, collinear: Mask, root: float
    ) -> tuple[dict[str, str], list[str]]:
        """The flags, and notes that need no warning."""
        labels, flags, notes = labels_of(self._sample), {}, []
        if found.failure:
            flags["search"] = f"EM has not converged: {found.failure}."
        first, last = panel.periods[[0, -1]]
        near = root > _PERSISTENT and (last + 1 - first) * (1 - root) < _NEAR_UNIT_ROOT
        paths = found.point.factors()[0][first : last + 1]
        sign = _nonstationary(paths, self._lags) if root > _PERSISTENT else ""
        y = panel.zeroed
        if near and not sign and np.vdot(y[1:], y[:-1]) > _WANDERING * _paired_squares(y):
            sign = f"their root of {root:.4f} cannot be told from one, and it drives most series"
        if sign:
            flags["unit_root"] = (
                f"The factors do not look stationary: {sign}. The model takes them as stationary, "
                "so its means, shares of variance and long forecasts are doubtful. Difference any "
                "series that trend."
            )
        elif near:
            notes.append(
                f"The factors' largest root, {root:.4f}, is too near the unit circle for these "
                "data to rule out a unit root, which would make means and long forecasts doubtful."
            )
        if found.at_floor.any():
            flags["heywood"] = (
                f"The idiosyncratic variance has collapsed to its floor, {LEAST_VARIANCE:g} of the "
                f"series' variance, for {listed(labels, found.at_floor)} (a Heywood case). The "
                "factors then copy these series, and the likelihood may depend on the floor. "
                "Remove series that nearly repeat others, or use fewer factors."
            )
        if collinear.any():
            flags["collinear"] = (
                f"These series are duplicated or collinear: {listed(labels, collinear)}. Their "
                "errors cannot be independent, so they count more than once, and the likelihood "
                "may have no maximum. Remove the redundant ones."
            )
        if found.point.singular() and not near:
            flags["shocks"] = (
                "The covariance of the factors' shocks is singular, or nearly: the past fixes some "
                "combination of the factors. Use fewer factors or lags."
            )
        if (step := np.gcd.reduce(np.diff(panel.periods))) > 1:
            flags["spacing"] = (
                f"Y has data only every {step} periods. Several VARs may then fit equally well, "
                "and differ in the periods between. Drop the empty rows."
            )
        if (unlinked := unlinked_series(panel.seen)).any():
            flags["overlap"] = (
                f"These series share no period with the rest: {listed(labels, unlinked)}. Only the "
                "factors' persistence links the two sets, so even the sign of their correlation, "
                "and of what fills their gaps, is doubtful. Add a series that overlaps both."
            )
        p, r = len(labels), self._factors
        if (p - r) ** 2 < p + r:  # Ledermann's bound
            notes.append(
                f"The covariances of {p} series cannot identify {r} factor(s), so the estimates "
                "rest on the autocovariances, and are not unique if those are weak."
            )
        return flags, notes


def _largest_root(ar: Array) -> float:
    return float(abs(np.linalg.eigvals(companion(ar, ar.shape[1]))).max())


def _paired_squares(y: Array) -> float:
    """Of the values whose next period is seen too; gaps hold zeros."""
    return float(np.sum(y[:-1] ** 2, where=y[1:] != 0))


def _nonstationary(paths: Array, lags: int) -> str:
    """Plain evidence of that, or nothing. The estimates' own roots are always inside the circle."""
    n = len(paths)
    paths, time = paths - paths.mean(axis=0), np.arange(n) - (n - 1) / 2
    share = time @ paths @ np.linalg.lstsq(paths, time, rcond=None)[0] / (time @ time)
    if share > _TRENDING:
        return f"a straight line explains {share:.0%} of the variance of a combination of them"
    past = np.hstack(
        [*(paths[lags - k : n - k] for k in range(1, lags + 1)), np.ones((n - lags, 1))]
    )
    root = _largest_root(np.linalg.lstsq(past, paths[lags:], rcond=None)[0][:-1].T)
    return f"by least squares their VAR has a root of modulus {root:.4f}" if root >= 1 else ""


def _normalised(own: Estimates) -> tuple[Estimates, Array]:
    """The same model with uncorrelated factors of unit variance, in a unique rotation.

    And the matrix that takes the old factors to the new.
    """
    r, m = own.ar.shape
    root = np.linalg.cholesky(state_moments(own.ar, own.shock_cov, m)[2][:r, :r])
    loadings = own.loadings @ root
    correlations = loadings / np.sqrt(np.sum(loadings**2, axis=1) + own.variances)[:, None]
    axes = np.linalg.svd(correlations, full_matrices=False)[2].T
    correlations = correlations @ axes
    # Of series that tie, as a series and its negative do, the first decides.
    leaders = np.argmax(abs(correlations) >= (1 - 1e-6) * abs(correlations).max(axis=0), axis=0)
    basis = root @ axes * np.where(correlations[leaders, np.arange(r)] < 0, -1, 1)
    inverse = np.linalg.inv(basis)
    shocks = inverse @ own.shock_cov @ inverse.T
    own = own._replace(
        loadings=own.loadings @ basis,
        ar=inverse @ own.ar @ np.kron(np.eye(m // r), basis),
        shock_cov=(shocks + shocks.T) / 2,
    )
    return own, inverse
