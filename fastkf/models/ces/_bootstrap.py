"""The residual bootstrap of the error-correction equation."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastkf._arguments import confidence_level, one_of
from fastkf._errors import FastKFWarning, NumericalError
from fastkf._kernels import ces
from fastkf.estimation import Bootstrap
from fastkf.estimation._report import Summarised, Summary
from fastkf.models._table import Floats, Mask
from fastkf.models.ces._equation import Equation
from fastkf.models.ces._fits import Fits, elasticity
from fastkf.models.ces._search import Candidate
from fastkf.plot._charts import draw_histogram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLOCK = 500  # draws that share a generator: seeding one takes longer than several fits
_LOW_ACCEPTANCE = 0.5


class CESBootstrap(Summarised):
    """The accepted draws of a `CESResults.bootstrap`, with the interface of `fastkf.Bootstrap`."""

    def __init__(
        self,
        params: Mapping[str, float],
        draws: Floats,
        accepted: Mask,
        title: str,
        notes: Sequence[str],
    ) -> None:
        self._rows, self._count = np.flatnonzero(accepted), len(draws)
        note = f"Accepted {len(self._rows):,} of {len(draws):,} draws ({self.acceptance:.1%})."
        if len(self._rows) < 2:
            raise NumericalError(f"{note} Intervals need more: relax the rules for acceptance.")
        if self.acceptance < _LOW_ACCEPTANCE:
            warnings.warn(f"{note} Intervals describe only those.", FastKFWarning, stacklevel=3)
        self._params, self._title, self._notes = dict(params), title, [note, *notes]
        self._values = draws.take(self._rows, axis=0)
        self._failed = np.flatnonzero(~np.isfinite(draws[:, 0]))

    @property
    def acceptance(self) -> float:
        """The share of the draws that were kept."""
        return len(self._rows) / self._count

    @property
    def draws(self) -> pd.DataFrame:
        """One row of estimates per accepted draw."""
        index = pd.Index(self._rows, name="replicate", copy=True)
        return pd.DataFrame(self._values, index, list(self._params), copy=True)

    @property
    def failures(self) -> dict[int, str]:
        """The draws that have no estimate, and why. They are never accepted."""
        return dict.fromkeys(self._failed.tolist(), "sigma is not finite.")

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviations of the draws."""
        return self._general.std_errors

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, in the columns ``lower`` and ``upper``."""
        tail, ranks = (1 - confidence_level(level)) / 2, np.arange(len(self._rows), dtype=float)
        places = ranks[-1] * np.array([tail, 1 - tail])
        ends = np.array([np.interp(places, ranks, own) for own in np.sort(self._values.T)])
        return pd.DataFrame(ends, _labels(*self._params).view(), _labels("lower", "upper").view())

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per parameter: estimate, std_error, lower and upper."""
        return self._general.tidy(level=level)

    def summary(self, *, level: float = 0.95) -> Summary:
        """A report in text and HTML."""
        return self._general.summary(level=level)

    def plot(
        self, *, ax: Axes | None = None, param: str | None = None, level: float = 0.95
    ) -> Axes:
        """Draw the histogram of one parameter, by default σ, around its interval."""
        param = "sigma" if param is None else param
        one_of("param", param, list(self._params))
        lower, upper = self.conf_int(level=level).loc[param].to_numpy()
        draws, estimate = self.draws[param], self._params[param]
        shown = draws[draws.between(2 * lower - upper, 2 * upper - lower)]
        if len(shown) < len(draws):
            shown = shown.rename(f"{param} ({len(draws) - len(shown)} draws lie beyond the axis)")
        return draw_histogram(shown, estimate, (lower, upper), ax=ax, level=level)

    @cached_property
    def _general(self) -> Bootstrap:
        """Made on demand: it checks the draws one by one, which costs more than fitting them."""
        params = pd.Series(self._params)
        return Bootstrap(params, list(self._values), title=self._title, notes=self._notes)


@cache
def _labels(*names: str) -> pd.Index:
    """An index of text takes pandas as long to build as a hundred draws take to fit."""
    return pd.Index(names)


class Resampler:
    """Makes a block of draws: their estimates, and whether each is accepted."""

    def __init__(
        self,
        chosen: Candidate,
        refitted: Equation,  # with σ free, unless the user fixed it
        recursive: bool,
        accept: tuple[float, float],
        significance: float | None,  # of the tests that a draw must pass
    ) -> None:
        self._equation, self._accept, self._significance = refitted, accept, significance
        self._smoothing, self._prior = chosen.smoothing, chosen.fits.prior
        self._weights = lag_weights(chosen) if recursive else None
        observed = refitted.observed
        self._residuals = np.where(observed, chosen.fits.residuals[chosen.row], 0)
        # The trend absorbs part of ε, so the residuals are scaled back up to var(ε).
        pool = self._residuals[observed] - self._residuals[observed].mean()
        self._pool = pool * np.sqrt(chosen.fits.variance[chosen.row] * len(pool) / (pool @ pool))
        self._responses = None
        if not recursive and significance is None and self._prior is None and len(pool) < BLOCK:
            # Estimates are then linear in the errors: fit no errors, and each unit error, once.
            units = np.eye(len(observed) + 1, len(observed))
            estimates = self._refit(units - self._residuals).coefficients
            self._responses = estimates[-1], estimates[:-1] - estimates[-1]

    def __call__(self, rng: np.random.Generator) -> tuple[Floats, Mask]:
        equation, accepted = self._equation, np.ones(BLOCK, bool)
        picks = rng.integers(len(self._pool), size=(BLOCK, len(equation.years)))
        errors = self._pool.take(picks)
        if self._responses is not None:
            coefficients = self._responses[0] + errors @ self._responses[1]
        else:
            errors -= self._residuals
            fits = self._refit(errors)
            coefficients = fits.coefficients
            if self._significance is not None:
                accepted = fits.least_p_value > self._significance
        sigma = elasticity(coefficients, equation.sigma)
        short_run = coefficients[:, -len(equation.short_run_names) :]
        accepted &= np.isfinite(sigma) & (self._accept[0] <= sigma) & (sigma <= self._accept[1])
        return np.column_stack([sigma, coefficients[:, 2], short_run]), accepted

    def _refit(self, shifts: Floats) -> Fits:
        """Fit the samples whose errors differ from the residuals by these rows."""
        equation = self._equation
        if self._weights is None:
            data = np.repeat(equation.data, len(shifts), axis=0)
            data[:, -1] += shifts
        else:
            data = ces.rebuild(equation.data, equation.observed, shifts, self._weights)
        smoothing = np.full(len(shifts), self._smoothing)
        return Fits(data, equation.observed, smoothing, equation.sigma, self._prior)


def lag_weights(chosen: Candidate) -> Floats:
    """The coefficients of s[t-1], s[t-2], ... in the equation for s[t]."""
    lags, coefficients = chosen.equation.lags, chosen.fits.coefficients[chosen.row]
    omega = coefficients[len(coefficients) - 2 * lags + 1 :: 2]
    return np.asarray(np.append(1 + coefficients[2], -omega) + np.append(omega, 0))
