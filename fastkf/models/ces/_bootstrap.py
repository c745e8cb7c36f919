"""The residual bootstrap of the error-correction equation."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fastkf._errors import FastKFWarning, NumericalError
from fastkf._kernels import ces
from fastkf.estimation import Bootstrap
from fastkf.models._table import Floats, Mask
from fastkf.models.ces._equation import Equation
from fastkf.models.ces._fits import Fits
from fastkf.models.ces._search import Candidate

BLOCK = 250  # draws that share a generator: seeding one takes longer than several fits
_LOW_ACCEPTANCE = 0.5


class CESBootstrap(Bootstrap):
    """The accepted draws of a `CESResults.bootstrap`."""

    def __init__(
        self, params: pd.Series, draws: Floats, accepted: Mask, title: str, notes: Sequence[str]
    ) -> None:
        self._acceptance = float(accepted.mean())
        note = f"Accepted {accepted.sum():,} of {len(draws):,} draws ({self._acceptance:.1%})."
        if accepted.sum() < 2:
            raise NumericalError(f"{note} Intervals need more: relax the rules for acceptance.")
        if self._acceptance < _LOW_ACCEPTANCE:
            warnings.warn(f"{note} Intervals describe only those.", FastKFWarning, stacklevel=3)
        super().__init__(params, list(draws[accepted]), title=title, notes=[note, *notes])

    @property
    def acceptance(self) -> float:
        """The share of the draws that were kept."""
        return self._acceptance


@dataclass(frozen=True)
class Resampler:
    """Makes a block of draws: their estimates, and whether each is accepted."""

    chosen: Candidate
    refitted: Equation  # with σ free, unless the user fixed it
    recursive: bool
    accept: tuple[float, float]
    significance: float | None  # of the tests that a draw must pass

    def __call__(self, rng: np.random.Generator) -> tuple[Floats, Mask]:
        chosen, refitted = self.chosen, self.refitted
        observed = refitted.observed
        residuals = chosen.fits.residuals[chosen.row, observed]
        # The trend absorbs part of ε, so the residuals are scaled back up to var(ε).
        pool = residuals - residuals.mean()
        pool *= np.sqrt(chosen.fits.variance[chosen.row]) / pool.std()
        shifts = pool[rng.integers(len(pool), size=(BLOCK, len(pool)))] - residuals
        if self.recursive:
            data = refitted.with_shares(self._rebuild(shifts))
        else:
            data = np.repeat(refitted.data, BLOCK, axis=0)
            data[:, -1, observed] += shifts
        smoothing = np.full(BLOCK, chosen.smoothing)
        fits = Fits(data, observed, smoothing, refitted.sigma, chosen.fits.prior)
        short_run = fits.coefficients[:, -len(refitted.short_run_names) :]
        draws = np.column_stack([fits.sigma, fits.alpha, short_run])
        accepted = np.isfinite(draws).all(axis=1)
        accepted &= (self.accept[0] <= fits.sigma) & (fits.sigma <= self.accept[1])
        if self.significance is not None:
            accepted &= fits.well_specified(self.significance)
        return draws, accepted

    def _rebuild(self, shifts: Floats) -> Floats:
        """s with other errors. It is linear in them, and starts again from the data after a gap."""
        equation = self.chosen.equation
        departures = np.zeros((len(shifts), len(equation.usable)))
        departures[:, equation.usable] = shifts
        ces.autoregress(departures, equation.usable, lag_weights(self.chosen))
        return equation.ratios.shares + departures


def lag_weights(chosen: Candidate) -> Floats:
    """The coefficients of s[t-1], s[t-2], ... in the equation for s[t]."""
    lags, coefficients = chosen.equation.lags, chosen.fits.coefficients[chosen.row]
    omega = coefficients[len(coefficients) - 2 * lags + 1 :: 2]
    return np.asarray(np.append(1 + coefficients[2], -omega) + np.append(omega, 0))
