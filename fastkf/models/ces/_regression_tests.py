"""Tests of one regression: Durbin-Watson and Hausman."""

import numpy as np

from fastkf.estimation import HypothesisTest, chi_square_test
from fastkf.models import Floats
from fastkf.models.ces._estimators import Estimate, basis

_MOST_EXACT = 2000  # years; the exact test takes a dense eigenvalue problem


def durbin_watson(fit: Estimate, exact: bool) -> HypothesisTest:
    """Over adjacent years. The p-value is against positive autocorrelation, for fixed x."""
    errors, adjacent = fit.residuals, np.diff(fit.years) == 1
    statistic = p_value = np.nan
    if adjacent.any():
        scale = (len(errors) - 1) / adjacent.sum()  # 1 without gaps
        statistic = scale * np.sum(np.diff(errors)[adjacent] ** 2) / (errors @ errors)
        if exact and len(errors) <= _MOST_EXACT:
            rest = np.linalg.qr(fit.design, mode="complete")[0][:, fit.design.shape[1] :]
            changes = np.diff(rest, axis=0)[adjacent]
            p_value = _below_zero(scale * np.linalg.eigvalsh(changes.T @ changes) - statistic)
    distribution = "" if np.isnan(p_value) else "exact"
    return HypothesisTest(
        "Durbin-Watson", "no autocorrelation", float(statistic), p_value, 1, distribution
    )


def _below_zero(weights: Floats) -> float:
    """P(Σ weights z² < 0) for standard normal z, by Imhof's integral in log u."""
    logs, step = np.linspace(-30, 12, 1681, retstep=True)
    scaled = np.exp(logs)[:, None] * (weights / np.linalg.norm(weights))
    integrand = np.sin(np.arctan(scaled).sum(1) / 2) * np.exp(-np.log1p(scaled**2).sum(1) / 4)
    return float(np.clip(0.5 - integrand.sum() * step / np.pi, 0, 1))


def hausman(fit: Estimate) -> HypothesisTest:
    """Compare the IV slope with least squares on the same quasi-differenced data.

    Both variances use the least-squares errors, so their difference cannot be negative.
    """
    assert fit.instruments is not None
    fixed = basis(fit.design[:, 1:])
    y, x = (z - fixed @ (fixed.T @ z) for z in (fit.y, fit.design[:, 0]))
    projected = fit.instruments.T @ x
    slope = x @ y / (x @ x)
    excess = float(1 / (projected @ projected) - 1 / (x @ x))
    if excess * (x @ x) < 1e-12:
        excess = np.nan  # the instruments span the regressor, so the two estimates are one
    statistic = (fit.coefficients[0] - slope) ** 2 / (np.mean((y - slope * x) ** 2) * excess)
    return chi_square_test("Hausman", "the regressor is exogenous", statistic, 1)
