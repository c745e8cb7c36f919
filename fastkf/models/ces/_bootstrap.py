"""The residual bootstrap of the error-correction equation."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fastkf._errors import FastKFWarning, NumericalError
from fastkf._kernels import ces
from fastkf.estimation import Bootstrap, cached_index
from fastkf.models import Floats, Mask
from fastkf.models.ces._equation import Equation
from fastkf.models.ces._fits import Fits, elasticity
from fastkf.models.ces._search import Candidate

BLOCK = 500  # draws that share a generator: seeding one takes longer than several fits
_LOW_ACCEPTANCE = 0.5


class CESBootstrap(Bootstrap):
    """The accepted draws of a `CESResults.bootstrap`. Its plot is of σ by default."""

    def __init__(
        self,
        params: Mapping[str, float],
        draws: Floats,
        accepted: Mask,
        title: str,
        notes: Sequence[str],
    ) -> None:
        rows = np.flatnonzero(accepted)
        self._acceptance = len(rows) / len(draws)
        note = f"Accepted {len(rows):,} of {len(draws):,} draws ({self.acceptance:.1%})."
        if len(rows) < 2:
            raise NumericalError(f"{note} Intervals need more: relax the rules for acceptance.")
        if self.acceptance < _LOW_ACCEPTANCE:
            warnings.warn(f"{note} Intervals describe only those.", FastKFWarning, stacklevel=3)
        failed = np.flatnonzero(~np.isfinite(draws[:, 0]))
        self._failures = dict.fromkeys(failed.tolist(), "sigma is not finite.")
        names, estimates = cached_index(*params), np.array(list(params.values()))
        self._keep(names, estimates, draws.take(rows, axis=0), rows, title, [note, *notes])

    @property
    def acceptance(self) -> float:
        """The share of the draws that were kept."""
        return self._acceptance

    def _shown(self, draws: pd.Series, lower: float, upper: float) -> pd.Series:
        """σ is a ratio, so its tails would squeeze the rest into one bar."""
        shown = draws[draws.between(2 * lower - upper, 2 * upper - lower)]
        if beyond := len(draws) - len(shown):
            return shown.rename(f"{draws.name} ({beyond} draws lie beyond the axis)")
        return shown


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
