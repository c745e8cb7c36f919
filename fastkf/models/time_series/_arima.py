"""Seasonal ARIMA models with regressors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastkf._arguments import whole_number
from fastkf._errors import InputError, warn_caller
from fastkf.models.time_series._arima_form import ARIMAForm, read_form
from fastkf.models.time_series._results import UnivariateModel, UnivariateResults
from fastkf.models.time_series._select import Candidate, candidate_forms, choose, tabulate
from fastkf.plot import draw_forecast

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ARIMAResults(UnivariateResults):
    """What `ARIMAModel.fit` and `ARIMAModel.select` return.

    `loglike` is the exact likelihood of the differences, and `nobs` is their number.
    """

    _form: ARIMAForm
    _candidates: tuple[Candidate, ...] = ()

    @property
    def order(self) -> tuple[int, int, int]:
        """(p, d, q)"""
        return self._form.order

    @property
    def seasonal(self) -> tuple[int, int, int, int]:
        """(P, D, Q, period); all zero if there is no seasonal part."""
        return self._form.seasonal

    @property
    def candidates(self) -> pd.DataFrame:
        """The orders that `select` tried, by AICc, with its reason for passing over any."""
        if not self._candidates:
            raise InputError("Only a fit from ARIMAModel.select has candidates.")
        return tabulate(self._candidates)

    def plot(  # type: ignore[override]
        self,
        *,
        steps: int = 0,
        exog: ArrayLike | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the data with their one-step predictions, and a forecast in its band.

        Parameters
        ----------
        steps : int
        exog, level
            As for `forecast`.
        ax : matplotlib Axes, optional

        Returns
        -------
        Axes
        """
        sample, (mean, std) = self._sample, self._one_step()
        past = {"data": sample.values, "predicted": np.where(np.isfinite(std), mean, np.nan)[:, 0]}
        ahead = None
        if whole_number("steps", steps, 0):
            ahead = self.forecast(steps, exog=exog, level=level).bands().droplevel(0, axis=1)
        label = "y" if sample.series is None else str(sample.series[0])
        table = pd.DataFrame(past, index=sample.periods)
        return draw_forecast(table, ahead, ax=ax, label=label, level=level, title=self._title)


class ARIMAModel(UnivariateModel[ARIMAResults]):
    """A regression with seasonal ARIMA errors::

        y[t] = mean + drift t + exog[t] β + u[t]
        φ(B) Φ(B^s) (1 - B)^d (1 - B^s)^D u[t] = θ(B) Θ(B^s) e[t],    e[t] ~ N(0, variance)

    The signs are φ(B) = 1 - ar[1] B - ... and θ(B) = 1 + ma[1] B + ..., as in statsmodels and R.

    Parameters
    ----------
    y : array_like, (n,)
        NaN marks a gap.
    order : (p, d, q)
    seasonal : (P, D, Q, s), optional
    exog : array_like, (n, regressors), optional
        Its column names become those of the coefficients.
    mean : bool, optional
        By default there is a mean if nothing is differenced.
    drift : bool
        Whether to add a slope per period. It needs d + D = 1.

    Examples
    --------
    >>> import fastkf as fk
    >>> fk.ARIMAModel(fk.datasets.nile(), order=(0, 1, 1)).fit().params.round(2).tolist()
    [-0.73, 20599.87]
    """

    _results = ARIMAResults
    _read_form = staticmethod(read_form)

    def __init__(
        self,
        y: ArrayLike,
        order: tuple[int, int, int] = (0, 0, 0),
        *,
        seasonal: tuple[int, int, int, int] | None = None,
        exog: ArrayLike | None = None,
        mean: bool | None = None,
        drift: bool = False,
    ) -> None:
        super().__init__(read_form(order, seasonal, mean, drift), y, exog)

    @classmethod
    def select(
        cls,
        y: ArrayLike,
        *,
        d: int = 0,
        D: int = 0,
        period: int | None = None,
        exog: ArrayLike | None = None,
        mean: bool | None = None,
        drift: bool = False,
        max_order: tuple[int, int] = (3, 3),
        max_seasonal: tuple[int, int] = (1, 1),
        max_terms: int = 5,
    ) -> ARIMAResults:
        """Fit every order within the limits, and return the fit with the lowest AICc.

        A fit is passed over if it has not converged, is not identified, or has a moving-average
        root at the unit circle other than at one. Such roots chase single peaks of the periodogram.

        Parameters
        ----------
        y, exog, mean, drift
            As for the model.
        d, D : int
            The plain and seasonal differences. Likelihoods cannot choose them.
        period : int, optional
            That of the seasons. Without it there is no seasonal part.
        max_order : (p, q)
        max_seasonal : (P, Q)
        max_terms : int
            The most that p + q + P + Q may be.

        Returns
        -------
        ARIMAResults
            Its `candidates` lists every order tried.
        """
        forms = candidate_forms(d, D, period, mean, drift, max_order, max_seasonal, max_terms)
        first = forms[0]
        model = cls(y, first.order, seasonal=first.seasonal, exog=exog, mean=mean, drift=drift)
        fit, candidates = choose(ARIMAResults, forms, model._sample, model._regressors)
        fit._candidates = candidates
        for doubt in fit.flags.values():
            warn_caller(doubt)
        return fit
