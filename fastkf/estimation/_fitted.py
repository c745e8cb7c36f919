"""What every fitted state-space model offers."""

from math import inf, log

import numpy as np
import pandas as pd

from fastkf._arguments import whole_number
from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf.estimation import _diagnostics
from fastkf.estimation._results import Results
from fastkf.statespace import Sample, StateSpace, backtest


class StateSpaceResults(Results):
    """`Results` with a likelihood, a state-space form and its data. Each kind has `forecast`."""

    # A model's results set these.
    _state_space: StateSpace
    _sample: Sample
    _loglike: float
    _size: int  # the parameters that information criteria count
    _periods: int  # and their n
    _ljung_box = 10, 0  # its usual lags, and the parameters that take a degree of freedom

    @property
    def state_space(self) -> StateSpace:
        """The fitted model, to smooth, forecast or simulate with."""
        return self._state_space

    @property
    def loglike(self) -> float:
        """The log-likelihood at the estimates."""
        return self._loglike

    @property
    def aic(self) -> float:
        """2 k - 2 loglike, where k counts estimates, and diffuse states in a diffuse likelihood."""
        return 2 * self._size - 2 * self._loglike

    @property
    def aicc(self) -> float:
        """AIC + 2 k (k + 1) / (n - k - 1), its correction for short samples; n is as in `bic`."""
        k, spare = self._size, self._periods - self._size - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else inf

    @property
    def bic(self) -> float:
        """k log n - 2 loglike, where n counts the periods that the likelihood covers."""
        return self._size * log(self._periods) - 2 * self._loglike

    @property
    def residuals(self) -> pd.DataFrame:
        """One-step forecast errors over their standard deviations; NaN if missing or diffuse."""
        sample = self._sample
        mean, std = self._one_step()
        standard = (sample.table() - mean) / np.where(np.isfinite(std) & (std > 0), std, np.nan)
        return pd.DataFrame(standard, index=sample.periods, columns=sample.series)

    def _one_step(self) -> tuple[Array, Array]:
        """Each observation's mean and standard deviation, given the periods before it."""
        bands = self.state_space.filter(self._sample.values).bands("predicted_obs").to_numpy()
        return bands[:, 0::4], bands[:, 1::4]

    def diagnostics(self, *, lags: int | None = None) -> pd.DataFrame:
        """Tests of each series' `residuals`: Ljung-Box, Jarque-Bera and heteroskedasticity.

        Parameters
        ----------
        lags : int, optional
            For Ljung-Box. By default 10 or two seasonal periods, but at most a fifth of the
            residuals. ARIMA and structural fits allow for their parameters in its distribution.

        Returns
        -------
        DataFrame
            A row per series and test, with its statistic, distribution and p_value.
        """
        lags = None if lags is None else whole_number("lags", lags, 1)
        rows, (usual, fitted) = [], self._ljung_box
        for series, column in self.residuals.items():
            values, default = column.to_numpy(), max(fitted + 1, min(usual, column.count() // 5))
            try:
                tests = [
                    _diagnostics.ljung_box(values, lags or default, fitted),
                    _diagnostics.jarque_bera(values),
                    _diagnostics.variance_break(values),
                ]
            except InputError as error:
                raise InputError(f"Series {series!r}: {error}") from None
            rows += [(series, t.name, t.statistic, t.distribution, t.p_value) for t in tests]
        columns = ["series", "test", "statistic", "distribution", "p_value"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    def backtest(self, steps: int, *, level: float = 0.95) -> pd.DataFrame:
        """Forecast from every origin within the data, with the estimates held fixed.

        The estimates have seen all of these data. For a test out of sample, fit the early periods
        only, and `apply` that fit to the whole. Regressors take their actual values.

        Parameters
        ----------
        steps : int
            The longest horizon.
        level : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            A row per origin, which is the last period seen, and step. Under each series are the
            columns mean, std, lower, upper and actual. Origins begin where a diffuse start ends.
        """
        steps = whole_number("steps", steps, 1)
        return backtest(self.state_space._filter(self._sample), steps, level)
