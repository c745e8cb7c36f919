"""A fitted dynamic factor model, on the data that it was fitted or applied to."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastkf._arguments import as_list, confidence_level, one_of
from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf._kernels.kalman import Run
from fastkf.estimation import Grid, StateSpaceResults, Summary, number, report
from fastkf.models.time_series._factor_data import labels_of, listed, read_panel
from fastkf.models.time_series._factor_em import Estimates, companion
from fastkf.plot import draw_factors
from fastkf.statespace import Forecast, Initial, Sample, StateSpace, bands
from fastkf.statespace import report as report_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 20  # of series in a summary; beyond it, only the extremes
_EXTREMES = 5


class Fit(NamedTuple):
    """What stays the same when a fit is applied to other data."""

    estimates: Estimates
    series: Any  # the columns, if the data had any
    root: float  # the largest modulus
    iterations: int
    flags: dict[str, str]
    notes: list[str]


class Smoothed(NamedTuple):
    mean: Array  # (n, r)
    variances: Array  # (n, r)
    loglike: float


class FactorResults(StateSpaceResults):
    """What `FactorModel.fit` returns.

    The factors, f1, f2 and so on, are uncorrelated and have unit variance under the model. Each
    explains as much of the standardised series' variance as the earlier ones leave, and rises with
    the series that is most correlated with it.

    `params` holds ``mean[series]``, ``loading[series,factor]``, ``variance[series]``,
    ``ar[lag,equation,factor]`` and ``shock_cov[factor,factor]``, in the data's units. They have no
    standard errors: `std_errors` and `cov` are NaN.
    """

    def __init__(
        self, fit: Fit, sample: Sample, smoothed: Smoothed | None = None, *, applied: bool = False
    ) -> None:
        own = fit.estimates
        (p, r), m = own.loadings.shape, own.ar.shape[1]
        self._fit, self._sample, self._flags = fit, sample, fit.flags
        self._factor_names = [f"f{j + 1}" for j in range(r)]
        if smoothed is None:
            run = Run(self._state_space._system, sample.values)
            mean, cov = run.smoothed_moments()
            report_run(run, sample, smoothing=True, depth=4)
            smoothed = Smoothed(mean[:, :r].copy(), cov.diagonal(0, 1, 2)[:, :r], run.loglike)
        self._mean, self._std = smoothed.mean, np.sqrt(smoothed.variances)
        self._loglike, seen = smoothed.loglike, ~np.isnan(sample.values)
        self._size = p * (r + 2) + r * m + r * (r + 1) // 2 - r * r  # less the normalisation
        self._periods = int(np.count_nonzero(seen.any(axis=1)))
        notes = [*fit.flags.values(), *fit.notes]
        if applied:
            notes.insert(0, "The estimates come from other data, and were not fitted to these.")
        notes.append(
            "There are no standard errors. Bands and forecasts take the estimates as known."
        )
        self._statistics = {
            "Series": p,
            "Periods": len(seen),
            "Log-likelihood": self.loglike,
            "AIC": self.aic,
            "BIC": self.bic,
            "Share of variance explained": float(self._shares().sum() / p),
            "Largest root": fit.root,
            "Iterations": fit.iterations,
        }
        title = f"Dynamic factor model: {r} factor(s) in a VAR({m // r})"
        self._describe(int(np.count_nonzero(seen)), "search" not in fit.flags, title, notes)
        lags = own.ar.reshape(r, -1, r).swapaxes(0, 1)
        parts = own.means, own.loadings, own.variances, lags, own.shock_cov[np.tri(r, dtype=bool)]
        self._values = np.concatenate([part.ravel() for part in parts])
        self._cov = np.broadcast_to(np.nan, (len(self._values),) * 2)  # it takes no memory

    @cached_property
    def _names(self) -> tuple[str, ...]:  # type: ignore[override]
        own, known, factors = self._fit.estimates, self._fit.series, self._factor_names
        series = list(map(str, range(len(own.means)) if known is None else known))
        lags = range(1, own.ar.shape[1] // len(factors) + 1)
        return (
            *(f"mean[{i}]" for i in series),
            *(f"loading[{i},{j}]" for i in series for j in factors),
            *(f"variance[{i}]" for i in series),
            *(f"ar[{lag},{i},{j}]" for lag in lags for i in factors for j in factors),
            *(f"shock_cov[{i},{j}]" for k, i in enumerate(factors) for j in factors[: k + 1]),
        )

    @cached_property
    def _state_space(self) -> StateSpace:  # type: ignore[override]
        own, names = self._fit.estimates, self._factor_names
        (p, r), m = own.loadings.shape, own.ar.shape[1]
        return StateSpace(
            transition=companion(own.ar, m),
            design=np.hstack([own.loadings, np.zeros((p, m - r))]),
            selection=np.eye(m, r),
            state_cov=own.shock_cov,
            obs_cov=np.diag(own.variances),
            obs_intercept=own.means,
            initial=Initial.stationary(),
            state_names=names + [f"{name}(-{lag})" for lag in range(1, m // r) for name in names],
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cov": None}  # a pickle would write out every NaN

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _cov=np.broadcast_to(np.nan, (len(state["_values"]),) * 2))

    @property
    def cov(self) -> pd.DataFrame:
        """All NaN, and read-only: the estimates have no standard errors."""
        return pd.DataFrame(self._cov, list(self._names), list(self._names), copy=False)

    @property
    def factors(self) -> pd.DataFrame:
        """The factors given all the data: a row per period, and a column per factor."""
        return pd.DataFrame(self._mean, _own(self._sample.periods), self._factor_names, copy=True)

    @property
    def loadings(self) -> pd.DataFrame:
        """The effect on each series, in its own units, of one standard deviation of each factor."""
        return self._by_series(self._fit.estimates.loadings)

    @property
    def explained(self) -> pd.DataFrame:
        """The share of each series' variance, under the model, that is due to each factor.

        The rest of a row is idiosyncratic, and a column's mean is the factor's share of the whole.
        """
        return self._by_series(self._shares())

    @property
    def filled(self) -> pd.DataFrame:
        """The data, with each gap replaced by its mean given all of them."""
        own, sample = self._fit.estimates, self._sample
        signal = own.means + self._mean @ own.loadings.T
        values = np.where(np.isnan(sample.values), signal, sample.values)
        return pd.DataFrame(values, index=_own(sample.periods), columns=_own(sample.series))

    def bands(self, *, level: float = 0.95) -> pd.DataFrame:
        """The factors with their uncertainty, taking the estimates as known.

        Parameters
        ----------
        level : float
            The probability that each band covers.

        Returns
        -------
        DataFrame
            A row per period, with the columns mean, std, lower and upper under each factor.
        """
        return bands(self._mean, self._std, level, _own(self._sample.periods), self._factor_names)

    def forecast(
        self, steps: int, *, level: float = 0.95, index: Sequence[Hashable] | None = None
    ) -> Forecast:
        """Forecast the periods after the last row of the data, taking the estimates as known.

        Parameters
        ----------
        steps : int
        level : float
            The probability that each interval covers.
        index : sequence, optional
            Labels for those periods. By default the data's index is continued.

        Returns
        -------
        Forecast
            The first columns of its `state_mean` are the factors.
        """
        return self._state_space._forecast(self._sample, steps, level, None, index)

    def apply(self, Y: ArrayLike) -> FactorResults:
        """Use the same estimates on other data, such as a later release.

        Parameters
        ----------
        Y : array_like or DataFrame, (periods, series)
            The same series, over any periods; some may be all missing. They are matched by name if
            both tables have names, and otherwise by position. The factors start afresh, from their
            stationary distribution, so include the earlier periods to continue them.

        Returns
        -------
        FactorResults
            With this fit's `params` and `flags`, and the factors and likelihood of Y.
        """
        sample, known = read_panel(Y), self._fit.series
        p = len(self._fit.estimates.means)
        if known is None and sample.series is not None and set(sample.series) == set(range(p)):
            known = pd.RangeIndex(p)  # the labels that the results of an array have
        if known is not None and sample.series is not None:
            places = {label: place for place, label in enumerate(sample.series)}
            if lacking := [label for label in known if label not in places]:
                raise InputError(
                    f"Y lacks the series {listed(lacking)}. If they have no data, add them as "
                    "columns of NaN."
                )
            if extra := [label for label in places if label not in known]:
                raise InputError(f"The fit has no series {listed(extra)}. Remove them from Y.")
            sample = sample._replace(values=sample.values[:, [places[label] for label in known]])
        if (found := sample.values.shape[1]) != p:
            raise InputError(f"Y has {found} series in its columns, but the fit has {p}.")
        if np.isnan(sample.values).all():
            raise InputError("Y is all missing.")
        series = sample.series if known is None else known
        return FactorResults(self._fit, sample._replace(series=series), applied=True)

    def summary(self, *, level: float = 0.95) -> Summary:
        """A report on the factors, their VAR, and the series that they explain best and worst.

        Parameters
        ----------
        level : float
            It has no effect, since the estimates have no intervals.

        Returns
        -------
        Summary
        """
        confidence_level(level)
        own, names, shares = self._fit.estimates, self._factor_names, self._shares()
        labels, totals = [str(label) for label in labels_of(self._sample)], shares.sum(axis=1)
        factors = [
            [name, f"{column.mean():.4f}", labels[column.argmax()], f"{column.max():.4f}"]
            for name, column in zip(names, shares.T, strict=True)
        ]
        lags = range(1, own.ar.shape[1] // len(names) + 1)
        lagged = [f"{name}(-{lag})" for lag in lags for name in names]
        ar = [[name, *_decimals(row)] for name, row in zip(lagged, own.ar.T, strict=True)]
        correlations = np.sign(own.loadings) * np.sqrt(shares)
        shown = np.arange(len(labels))
        if abridged := len(shown) > _MOST_ROWS:
            shown = np.argsort(-totals, kind="stable")[np.r_[:_EXTREMES, -_EXTREMES:0]]
        series = [[labels[j], *_decimals(np.r_[correlations[j], totals[j]])] for j in shown]
        if abridged:
            series.insert(_EXTREMES, [f"({len(labels) - len(shown)} more)", *[""] * len(names), ""])
        grids = [
            Grid([(label, number(value)) for label, value in self.statistics.items()]),
            Grid(factors, ["Factor", "explained", "closest series", "its share"]),
            Grid(ar, ["VAR: effect on", *names]),
            Grid(series, ["Correlation with", *names, "explained"]),
        ]
        return report(self._title, grids, self._notes)

    def plot(  # type: ignore[override]
        self,
        *,
        ax: Axes | None = None,
        factors: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> Axes:
        """Draw the factors over time, in their bands.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        factors : str or sequence of str, optional
            Those to draw, such as ``"f1"``. By default, all.
        level : float
            The probability that each band covers.

        Returns
        -------
        Axes
        """
        chosen = self._factor_names if factors is None else as_list(factors)
        for name in chosen or [None]:
            one_of("factors", name, self._factor_names)
        return draw_factors(self.bands(level=level), chosen, ax=ax, level=level)

    def _one_step(self) -> tuple[Array, Array]:
        """Without a covariance of all the series for each period."""
        filtered, model = self._state_space._filter(self._sample), self._state_space
        signal = np.einsum("tij,ij->ti", model.design @ filtered.predicted_cov, model.design)
        return filtered.predicted_obs, np.sqrt(signal + self._fit.estimates.variances)

    def _shares(self) -> Array:
        own = self._fit.estimates
        return np.asarray(own.loadings**2 / (np.sum(own.loadings**2, 1) + own.variances)[:, None])

    def _by_series(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, _own(self._sample.series), self._factor_names, copy=True)


def _own(labels: Any) -> Any:
    """So that naming an axis of one table leaves the others alone."""
    return None if labels is None else labels.view()


def _decimals(values: Array) -> list[str]:
    return [f"{value:.4f}" for value in values]
