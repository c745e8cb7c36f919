"""Solve one equation for many values of λ, or for many samples."""

from functools import cached_property

import numpy as np
from scipy.special import chdtr, chdtrc

from fastkf._kernels import ces
from fastkf.models._table import Floats, Mask
from fastkf.models.ces._prior import Prior, posterior, prior_root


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
        self.nobs = nobs = int(observed.sum())
        self._triangles, log_det = ces.factor(*self._inputs)
        triangles, size = self._triangles, data.shape[1] + 1
        with np.errstate(divide="ignore", invalid="ignore"):
            if prior is None:
                # Durbin and Koopman's diffuse likelihood, with var(ε) concentrated out.
                self.coefficients = _back_substitute(triangles)
                self.variance = triangles[:, size, size] ** 2 / (nobs - size)
                volume = np.log(triangles.diagonal(axis1=1, axis2=2)[:, :size]).sum(axis=1)
                deviance = (nobs - size) * (np.log(self.variance) + 1) + 2 * volume
            else:
                self.coefficients, self.variance, deviance, self.prior_mean = posterior(
                    prior, triangles, data[:, :, 0], nobs, sigma is None
                )
            self.loglike: Floats = -0.5 * (nobs * np.log(2 * np.pi) + log_det + deviance)
            self.alpha = self.coefficients[:, 2]
            self.sigma: Floats = (
                1 + self.coefficients[:, 3] / self.alpha
                if sigma is None
                else np.full(len(smoothing), sigma)
            )

    @property
    def residuals(self) -> Floats:
        """The smoothed ε, with NaN in gaps."""
        return self._smoothed[0]

    @cached_property
    def nis(self) -> Floats:
        """The sum of squared residuals over var(ε), to compare with χ²(n)."""
        return np.asarray(np.nansum(self.residuals**2, axis=1) / self.variance)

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

    def well_specified(self, significance: float) -> Mask:
        return (self.nis_p_value > significance) & (self.autocorrelation_p_value > significance)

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


def _back_substitute(triangles: Floats) -> Floats:
    size = triangles.shape[1] - 1
    solution = triangles[:, :size, size].copy()
    for j in reversed(range(size)):
        solution[:, j] /= triangles[:, j, j]
        solution[:, :j] -= triangles[:, :j, j] * solution[:, j, None]
    return solution
