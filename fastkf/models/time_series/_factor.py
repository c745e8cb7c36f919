"""The dynamic factor model."""

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arguments import generator, real_number, whole_number
from fastkf._arrays import Array
from fastkf._errors import warn_caller
from fastkf._memory import require_memory
from fastkf.estimation import Seed
from fastkf.models.time_series._factor_data import (
    collinear_series,
    labels_of,
    listed,
    read_panel,
    standardise,
)
from fastkf.models.time_series._factor_em import (
    LEAST_VARIANCE,
    Estimates,
    Panel,
    Search,
    first_point,
    maximise,
    principal_components,
    state_moments,
)
from fastkf.models.time_series._factor_results import FactorResults, Fit

# Bounds on n (1 - largest root). Most random walks fall under the first, and the second is the
# 5% critical value of the Dickey-Fuller test with a mean.
_UNIT_ROOT, _NEAR_UNIT_ROOT = 8, 14
_PERSISTENT = 0.9  # a lower root is not suspect, however short the data
_SINGULAR = 1e-4  # a shock's variance over that of its factor
_CLOSE = 0.5  # the variance of the first component left out, over that of the last one used
_SAME_HEIGHT = 0.01  # in the log-likelihood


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

        Parameters
        ----------
        starts : int
            The number of searches, of which the highest is kept. Those after the first start from
            random mixtures of the leading components.
        rng : int or numpy.random.Generator
            For those starts.
        max_iter : int
            In each search.
        tol : float
            Stop when the next step promises to raise the log-likelihood by less.

        Returns
        -------
        FactorResults

        Warns
        -----
        FastKFWarning
            For each entry of the results' `flags`: "search", "unit_root", "heywood", "collinear"
            and "shocks".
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
        with np.errstate(all="ignore"):
            searches = [maximise(panel, first_point(panel, f), max_iter, tol) for f in guesses]
        highest = max(search.loglike for search in searches)
        reached = [search for search in searches if search.loglike > highest - _SAME_HEIGHT]
        found = min(reached, key=lambda search: bool(search.failure))
        own = _normalised(found.estimates)
        transition = state_moments(own.ar, own.shock_cov, own.ar.shape[1])[0]
        root = float(abs(np.linalg.eigvals(transition)).max())
        flags, notes = self._cautions(found, own.shock_cov, root)
        if starts > 1:
            notes.append(f"{len(reached)} of {starts} starts reached this maximum.")
        elif len(sizes) > r and sizes[r] > _CLOSE * sizes[r - 1]:
            notes.append(
                f"Principal component {r + 1} is nearly as large as component {r}, so there may "
                "be a higher maximum with other factors. To look for one, use fit(starts=10)."
            )
        estimates = own._replace(
            means=self._means + self._scales * own.means,
            loadings=self._scales[:, None] * own.loadings,
            variances=self._scales**2 * own.variances,
        )
        fit = Fit(estimates, self._sample.series, root, found.iterations, flags, notes)
        results = FactorResults(fit, self._sample)
        for message in flags.values():
            warn_caller(message)
        return results

    def _cautions(
        self, found: Search, shock_cov: Array, root: float
    ) -> tuple[dict[str, str], list[str]]:
        """The flags, and notes that need no warning."""
        labels, flags, notes = labels_of(self._sample), {}, []
        if found.failure:
            flags["search"] = f"EM has not converged: {found.failure}."
        span = np.ptp(np.flatnonzero(~np.isnan(self._standard).all(axis=1))) + 1
        distance = span * (1 - root) if root > _PERSISTENT else np.inf
        if distance < _UNIT_ROOT:
            flags["unit_root"] = (
                f"The factors have a root of modulus {root:.6g}, which {span} periods cannot tell "
                "from one on or outside the unit circle. The model takes them as stationary, so "
                "its means, shares of variance and long forecasts are doubtful. Difference any "
                "series that trend."
            )
        elif distance < _NEAR_UNIT_ROOT:
            notes.append(f"The factors' largest root, {root:.4f}, is near the unit circle.")
        if found.at_floor.any():
            flags["heywood"] = (
                f"The idiosyncratic variance has collapsed to its floor, {LEAST_VARIANCE:g} of the "
                f"series' variance, for {listed(labels, found.at_floor)} (a Heywood case). The "
                "factors then copy these series, and the likelihood may depend on the floor. "
                "Remove series that nearly repeat others, or use fewer factors."
            )
        if (collinear := collinear_series(self._standard)).any():
            flags["collinear"] = (
                f"These series are duplicated or collinear: {listed(labels, collinear)}. Their "
                "errors cannot be independent, so they count more than once, and the likelihood "
                "may have no maximum. Remove the redundant ones."
            )
        if np.linalg.eigvalsh(shock_cov)[0] < _SINGULAR and "unit_root" not in flags:
            flags["shocks"] = (
                "The covariance of the factors' shocks is singular, or nearly: the past fixes some "
                "combination of the factors. Use fewer factors or lags."
            )
        p, r = len(labels), self._factors
        if (p - r) ** 2 < p + r:  # Ledermann's bound
            notes.append(
                f"The covariances of {p} series cannot identify {r} factor(s), so the estimates "
                "rest on the autocovariances, and are not unique if those are weak."
            )
        return flags, notes


def _normalised(own: Estimates) -> Estimates:
    """The same model with uncorrelated factors of unit variance, in a unique rotation."""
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
    return own._replace(
        loadings=own.loadings @ basis,
        ar=inverse @ own.ar @ np.kron(np.eye(m // r), basis),
        shock_cov=(shocks + shocks.T) / 2,
    )
