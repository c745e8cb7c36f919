"""The result of a statistical test, and the Wald test."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastkf._errors import NumericalError
from fastkf.estimation._report import Grid, Summarised, Summary, number, report


@dataclass(frozen=True, repr=False)
class HypothesisTest(Summarised):
    """A test statistic with its reference distribution.

    Attributes
    ----------
    name, null : str
        The test, and the hypothesis that it tests.
    statistic, p_value : float
    df : int
        The number of restrictions.
    distribution : str
        Such as ``"chi2(3)"`` or ``"F(3, 120)"``.
    """

    name: str
    null: str
    statistic: float
    p_value: float
    df: int
    distribution: str

    def summary(self) -> Summary:
        """A report in text and HTML."""
        rows = [(self.distribution, number(self.statistic)), ("p-value", f"{self.p_value:.4f}")]
        return report(self.name, [Grid(rows)], [f"Null hypothesis: {self.null}."])


def chi_square_test(name: str, null: str, statistic: float, df: int) -> HypothesisTest:
    from scipy.special import chdtrc

    p_value = float(chdtrc(df, statistic))
    return HypothesisTest(name, null, float(statistic), p_value, df, f"chi2({df})")


def quadratic_test(
    name: str,
    null: str,
    distance: NDArray[np.float64],
    cov: NDArray[np.float64],
    df_resid: float | None = None,
) -> HypothesisTest:
    """Refer d' cov⁻¹ d to χ²(q), or divided by q to F(q, df_resid)."""
    from scipy.special import fdtrc

    q = len(distance)
    scale = np.sqrt(np.maximum(np.diag(cov), 0))
    if not np.all(scale > 0) or np.linalg.eigvalsh(cov / np.outer(scale, scale))[0] < 1e-12:
        raise NumericalError(
            f"{name}: the covariance of the {q} restriction(s) is singular. Some restrictions "
            "repeat others, or there are too few clusters to test so many."
        )
    standard = distance / scale
    statistic = float(standard @ np.linalg.solve(cov / np.outer(scale, scale), standard))
    if df_resid is None:
        return chi_square_test(name, null, statistic, q)
    p_value = float(fdtrc(q, df_resid, statistic / q))
    return HypothesisTest(name, null, statistic / q, p_value, q, f"F({q}, {df_resid:.0f})")
