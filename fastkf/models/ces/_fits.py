"""Solve one equation for many values of λ, or for many samples."""

from functools import cached_property

import numpy as np
from scipy.special import chdtr, chdtrc

from fastkf._kernels import ces
from fastkf.models import Floats, Mask
from fastkf.models.ces._prior import Prior, posterior, prior_root

_LOG_2PI = float(np.log(2 * np.pi))


class Fits:
    """Regressions on a smooth trend. Each array has one row per regression.

    `data` is (1 or regressions, columns, periods), and `sigma` is its fixed value or None.
    The coefficients are the trend's level and slope at time 0, α, b unless σ is fixed, and the
    short-run terms.
    """

    def __init__(
        self,
        data: Floats,
        observed: Mask,
        smoothing: Floats,
        sigma: float | None = None,
        prior: Prior | None = None,
    ) -> None:
        self.smoothing, self.prior = smoothing, prior
        self._inputs = data, observed, 1 / smoothing
        self._fixed_sigma = sigma
        self.nobs = int(np.count_nonzero(observed))
        self.coefficients, self._triangles, self._log_det = ces.solve(*self._inputs)
        if prior is not None:
            self.coefficients, self._variance, self._deviance, self.prior_mean = posterior(
                prior, self._triangles, data[:, :, 0], self.nobs, sigma is None
            )

    @property
    def alpha(self) -> Floats:
        return self.coefficients[:, 2]

    @cached_property
    def sigma(self) -> Floats:
        return elasticity(self.coefficients, self._fixed_sigma)

    @cached_property
    def variance(self) -> Floats:
        """The estimate of var(ε)."""
        if self.prior is not None:
            return self._variance
        return np.asarray(
            self._triangles[:, -1, -1] ** 2 / (self.nobs - self.coefficients.shape[1])
        )

    @cached_property
    def loglike(self) -> Floats:
        """Without a prior, Durbin and Koopman's diffuse likelihood at that estimate."""
        if self.prior is not None:
            deviance = self._deviance
        else:
            volume = np.log(self._triangles.diagonal(axis1=1, axis2=2)[:, :-1]).sum(axis=1)
            df = self.nobs - self.coefficients.shape[1]
            deviance = df * (np.log(self.variance) + 1) + 2 * volume
        return np.asarray(-0.5 * (self.nobs * _LOG_2PI + self._log_det + deviance))

    @property
    def residuals(self) -> Floats:
        """The smoothed ε, with NaN in gaps."""
        return self._smoothed[0]

    @cached_property
    def nis(self) -> Floats:
        """The sum of squared residuals over var(ε), to compare with χ²(n)."""
        return np.asarray((self.residuals**2).sum(axis=1, where=self._inputs[1]) / self.variance)

    @cached_property
    def nis_p_value(self) -> Floats:
        below = chdtr(self.nobs, self.nis)
        return np.asarray(2 * np.minimum(below, 1 - below))

    @property
    def autocorrelation(self) -> Floats:
        """Breusch and Godfrey's statistic of order 1."""
        return self.nobs * self._smoothed[1]

    @cached_property
    def autocorrelation_p_value(self) -> Floats:
        return np.asarray(chdtrc(1, self.autocorrelation))

    @cached_property
    def least_p_value(self) -> Floats:
        """A model is well specified if this exceeds the significance level."""
        return np.asarray(np.minimum(self.nis_p_value, self.autocorrelation_p_value))

    def cov(self, row: int) -> Floats:
        """The covariance of one regression's coefficients, given λ and var(ε)."""
        upper = self._triangles[row, :-1, :-1] / np.sqrt(self.variance[row])
        if self.prior is not None:
            precision = np.linalg.inv(prior_root(self.prior, len(upper)))
            upper = np.linalg.qr(np.vstack([upper, precision]), mode="r")
        inverse = np.linalg.inv(upper)
        return np.asarray(inverse @ inverse.T)

    @cached_property
    def _smoothed(self) -> tuple[Floats, Floats]:
        return ces.smooth(*self._inputs, np.ascontiguousarray(self.coefficients))


def elasticity(coefficients: Floats, fixed: float | None) -> Floats:
    """σ = 1 + b/α"""
    if fixed is not None:
        return np.full(len(coefficients), fixed)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(1 + coefficients[:, 3] / coefficients[:, 2])
