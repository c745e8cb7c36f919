"""Structural time-series models: a trend, seasons, a cycle and noise."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastkf.models.time_series._results import UnivariateModel, UnivariateResults
from fastkf.models.time_series._structural_form import StructuralForm, read_form
from fastkf.plot import draw_components
from fastkf.statespace import bands, normal_quantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StructuralResults(UnivariateResults):
    """What `StructuralModel.fit` returns.

    `loglike` is Durbin and Koopman's diffuse likelihood, as in `state_space.loglike`.
    """

    _form: StructuralForm

    def _remarks(self) -> list[str]:
        zero = [name for name in self._form.entries[self._form.variances] if name in self.at_bound]
        notes = []
        if zero:
            notes.append(
                f"Estimated as zero, so without a standard error: {', '.join(zero)}. The other "
                "standard errors take that as known."
            )
        if "noise" in zero:
            notes.append(
                "The noise is estimated as zero, so nothing was smoothed: the components add up "
                "to the data."
                + " A smooth trend may leave some noise."
                * (self._form.trend != "smooth")
            )
        return notes

    def components(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each component given all the data, in gaps too, taking the estimates as known.

        Parameters
        ----------
        level : float
            The probability that each band covers.

        Returns
        -------
        DataFrame
            A row per period, with the columns mean, std, lower and upper under each of trend,
            slope, season, cycle, regression and noise that the model has. All but the slope add up
            to y. Under signal is their sum without the noise, which fills the gaps.
        """
        normal_quantile(level)
        y, exog, rows = self._sample.values, self._regressors.values, self._form.loadings()
        smoothed, regression = self.state_space.smooth(y), self._regression(exog)
        rows |= {"regression": 0 * rows["trend"]} if exog.shape[1] else {}
        rows["signal"] = self.state_space.design[0]
        loadings = np.array(list(rows.values()))
        mean = smoothed.smoothed_mean @ loadings.T
        mean[:, -1 - bool(exog.shape[1]) :] += regression[:, None]
        variance = np.sum(loadings @ smoothed.smoothed_cov * loadings, axis=2).clip(0)
        gaps, noise = np.isnan(y), self._estimates[0]
        variance[~gaps, -1] = variance[~gaps, -1].clip(0, noise)
        mean = np.column_stack([mean, np.where(gaps, 0, y - mean[:, -1])])
        variance = np.column_stack([variance, np.where(gaps, noise, variance[:, -1])])
        return bands(mean, np.sqrt(variance), level, self._sample.periods, [*rows, "noise"])

    def plot(self, *, ax: Any = None, level: float = 0.95) -> list[Axes]:  # type: ignore[override]
        """Draw each component in its band, with the data beside the trend.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, optional
            One for each component but the signal.
        level : float

        Returns
        -------
        list of Axes
        """
        table = self.components(level=level).drop(columns="signal", level=0)
        data = self._sample.values - self._regression(self._regressors.values)
        label = "data less regression" if self._regressors.names else "data"
        return draw_components(table, pd.Series(data, name=label), ax, level, self._title)


class StructuralModel(UnivariateModel[StructuralResults]):
    """A series as the sum of unobserved components::

        y[t]       = level[t] + season[t] + cycle[t] + exog[t] β + noise
        level[t+1] = level[t] + slope[t] + shock
        slope[t+1] = slope[t] + shock

    The parameters noise, level, slope, season and cycle are the variances of those shocks. A cycle
    also has a damping, and a frequency of 2π over its length. The start is exact diffuse.

    Parameters
    ----------
    y : array_like, (n,)
        NaN marks a gap.
    trend : {"linear", "level", "smooth"}
        "level" has no slope. "smooth" has no shock to the level, like a Hodrick-Prescott trend.
    period : number, optional
        That of the seasons. Without it there are none.
    seasonal : {"dummy", "trigonometric"}, optional
        A year's seasons sum to a shock, or each harmonic has shocks of one variance. By default
        dummy, unless `harmonics` is given.
    harmonics : int, optional
        By default all. With fewer, the period need not be whole.
    cycle : bool or (shortest, longest)
        Whether to add a damped cycle, or the lengths in periods that it may have.
    exog : array_like, (n, regressors), optional

    References
    ----------
    Harvey (1989), Forecasting, Structural Time Series Models and the Kalman Filter.

    Examples
    --------
    >>> import fastkf as fk
    >>> fk.StructuralModel(fk.datasets.nile(), trend="level").fit().params.round().tolist()
    [15099.0, 1469.0]
    """

    _results = StructuralResults
    _read_form = staticmethod(read_form)

    def __init__(
        self,
        y: ArrayLike,
        *,
        trend: str = "linear",
        period: float | None = None,
        seasonal: str | None = None,
        harmonics: int | None = None,
        cycle: bool | tuple[float, float] = False,
        exog: ArrayLike | None = None,
    ) -> None:
        super().__init__(read_form(trend, period, seasonal, harmonics, cycle), y, exog)
