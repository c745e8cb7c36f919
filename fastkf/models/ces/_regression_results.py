"""One fitted first-order condition, and the table of them all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastkf._arguments import whole_number
from fastkf._errors import InputError, NumericalError
from fastkf.estimation import (
    Grid,
    HypothesisTest,
    Results,
    Summarised,
    Summary,
    ljung_box,
    number,
    report,
)
from fastkf.models import Floats
from fastkf.models.ces._data import spans
from fastkf.models.ces._diagnostics import as_grid, as_table
from fastkf.models.ces._estimators import METHODS, Estimate
from fastkf.models.ces._regression_tests import durbin_watson, hausman
from fastkf.plot import draw_equations

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATES = ("lambda_k", "lambda_l", "bias")
_LJUNG_BOX_LAGS = 5
_WEAK_RATES = (
    "Rates of growth divide by 1 - sigma. As sigma is within two standard errors of 1, they are "
    "far less certain than their errors suggest."
)


@dataclass(frozen=True)
class Setting:
    """What was asked for, and what to say of the data."""

    equation: int
    method: str
    title: str
    periods: Sequence[int]  # the first year of each trend
    iterated: bool
    missing: str
    frozen: str
    unused_output: bool


class CESRegressionResults(Results):
    """The estimates of one equation of a `CESRegression`, with errors by the delta method.

    The parameters are ``sigma`` and, with biased technology, one yearly rate of growth:
    ``lambda_k`` of capital's efficiency, ``lambda_l`` of labour's, or their difference ``bias``,
    λL − λK. With breaks, each part has a rate, such as ``bias[1973]``.
    """

    def __init__(self, estimate: Estimate, setting: Setting) -> None:
        self._estimate, self._setting = estimate, setting
        # Beside lagged variables, a trend's coefficient is not (1-σ) times a rate of growth.
        periods = [] if setting.method == "lags" else setting.periods
        rate, size = _RATES[(setting.equation - 1) % 3], 1 + len(periods)
        names = [rate] if len(periods) == 1 else [f"{rate}[{year}]" for year in periods]
        values, derivatives = _structural(estimate.coefficients[:size], setting.equation > 3)
        cov = derivatives @ estimate.cov[:size, :size] @ derivatives.T
        self._flags = {"data": setting.frozen} if setting.frozen else {}
        if not estimate.converged:
            self._flags["rho"] = "The autocorrelation of the errors did not settle."
        elif estimate.rho is not None and abs(estimate.rho) >= 1:
            self._flags["rho"] = (
                f"The errors of equation {setting.equation} have an autocorrelation of "
                f"{estimate.rho:.3f}, so they are not stationary."
            )
        if estimate.instruments is not None and np.isnan(hausman(estimate).statistic):
            self._flags["instruments"] = (
                f"The instruments reproduce the regressor of equation {setting.equation}, so its "
                "generalised IV is only least squares."
            )
        remarks = self._remarks()
        if periods and abs(values[0] - 1) < 2 * np.sqrt(cov[0, 0]):
            remarks.append(_WEAK_RATES)
        statistics = {"Years": spans(estimate.years), "R-squared": self.r_squared}
        if estimate.rho is not None:
            statistics["Autocorrelation"] = estimate.rho
        super().__init__(
            dict(zip(["sigma", *names], values, strict=True)),
            (cov + cov.T) / 2,
            nobs=len(estimate.years),
            converged=estimate.converged,
            title=setting.title,
            statistics=statistics,
            notes=[*remarks, *(f"Warning: {text}" for text in self._flags.values())],
            df_resid=estimate.df_resid,
        )

    @property
    def rho(self) -> float | None:
        """The autocorrelation that ``"fgls"`` or ``"giv"`` removed."""
        return self._estimate.rho

    @property
    def r_squared(self) -> float:
        """R² of the last regression, which for ``"fgls"`` and ``"giv"`` is quasi-differenced."""
        fit = self._estimate
        return float(1 - np.mean(fit.residuals**2) / fit.y.var())

    @property
    def residuals(self) -> pd.Series:
        """The residuals of that regression, by year."""
        years = pd.Index(self._estimate.years, name="year")
        return pd.Series(self._estimate.residuals.copy(), years, name="residual")

    def test_cobb_douglas(self) -> HypothesisTest:
        """The two-sided test of σ = 1. Its statistic is (σ − 1) over the standard error."""
        df = self._estimate.df_resid
        return replace(
            self.wald({"sigma": 1}, value=1),
            name="Test of sigma = 1",
            statistic=float((self._values[0] - 1) / np.sqrt(self._cov[0, 0])),
            distribution="N(0, 1)" if df is None else f"t({df})",
        )

    def diagnostics(self, *, lags: int = _LJUNG_BOX_LAGS) -> pd.DataFrame:
        """The Durbin-Watson and Ljung-Box tests of `residuals`, and Hausman's for ``"giv"``.

        `lags` is for Ljung-Box. Durbin-Watson has a p-value only for ``"ols"``.
        """
        return as_table(self._tests(whole_number("lags", lags, 1)))

    def _tests(self, lags: int) -> list[HypothesisTest]:
        fit = self._estimate
        residuals = np.full(fit.years[-1] - fit.years[0] + 1, np.nan)
        residuals[fit.years - fit.years[0]] = fit.residuals
        tests = [durbin_watson(fit, exact=self._setting.method == "ols")]
        if np.diff(fit.years).min() <= lags:
            tests.append(ljung_box(residuals, lags))
        return tests if fit.instruments is None else [*tests, hausman(fit)]

    def _appendix(self) -> list[Grid]:
        return [as_grid([self.test_cobb_douglas(), *self._tests(_LJUNG_BOX_LAGS)])]

    def _remarks(self) -> list[str]:
        setting = self._setting
        remarks = [setting.missing] if setting.missing else []
        if not setting.periods:
            remarks.append("If technical change is biased, these estimates are pulled toward 1.")
        if setting.unused_output:
            remarks.append("output is not used: F and P are Törnqvist indexes of the inputs.")
        slope, error = self._estimate.coefficients[0], np.sqrt(self._estimate.cov[0, 0])
        if setting.equation > 3 and abs(slope) < 2 * error:
            remarks.append(
                f"In equation {setting.equation} ({METHODS[setting.method][0]}), the slope 1/sigma "
                "is within two standard errors of 0, so the data put no upper limit on sigma."
            )
        if setting.method == "ols":
            remarks.append("OLS standard errors do not allow for autocorrelation.")
        if setting.method == "giv" and not setting.iterated:
            remarks.append(
                "The generalised IV takes one step, as in the paper. With autocorrelated errors "
                "that keeps part of the bias of OLS, which iterate=True removes."
            )
        return remarks


def _structural(coefficients: Floats, reverse: bool) -> tuple[Floats, Floats]:
    """σ and the rates, with their derivatives in the slope b and the trends' coefficients c.

    Directly, σ = b and a rate is c / (1 - b). In reverse, σ = 1/b and a rate is also c / (1 - b).
    """
    slope = coefficients[0]
    if slope == 1 and len(coefficients) > 1:
        raise NumericalError("sigma is exactly 1, where technology has no effect to measure.")
    rates = coefficients[1:] / (1 - slope)
    derivatives = np.zeros((len(coefficients),) * 2)
    derivatives[0, 0] = -1 / slope**2 if reverse else 1
    derivatives[1:] = np.column_stack([rates, np.eye(len(rates))]) / (1 - slope)
    return np.append(1 / slope if reverse else slope, rates), derivatives


class CESTable(Summarised):
    """σ by equation and method, made by `CESRegression.table`."""

    def __init__(
        self, cells: Mapping[tuple[int, str], CESRegressionResults | str], biased: bool
    ) -> None:
        self._cells, self._biased = dict(cells), biased
        self._equations = list(dict.fromkeys(equation for equation, _ in cells))
        self._methods = list(dict.fromkeys(method for _, method in cells))
        flags = [text for fit in self.fits.values() for text in fit.flags.values()]
        self._cautions = list(dict.fromkeys([*self.failures.values(), *flags]))

    @property
    def fits(self) -> dict[tuple[int, str], CESRegressionResults]:
        """Each cell's results, by (equation, method)."""
        return {key: fit for key, fit in self._cells.items() if not isinstance(fit, str)}

    @property
    def failures(self) -> dict[tuple[int, str], str]:
        """Why each empty cell has no estimate."""
        return {key: why for key, why in self._cells.items() if isinstance(why, str)}

    @property
    def sigma(self) -> pd.DataFrame:
        """The estimates, with a row per equation and a column per method."""
        values = self.tidy()["sigma"].to_numpy().reshape(len(self._equations), -1)
        equations = pd.Index(self._equations, name="equation")
        return pd.DataFrame(values, equations, pd.Index(self._methods, name="method"))

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per cell. `statistic` and `p_value` test σ = 1."""
        columns = ["sigma", "std_error", "statistic", "p_value", "lower", "upper"]
        columns += ["r_squared", "durbin_watson", "nobs"]
        rows = np.full((len(self._cells), len(columns)), np.nan)
        for row, fit in zip(rows, self._cells.values(), strict=True):
            if not isinstance(fit, str):
                sigma, error, test = fit._values[0], fit._cov[0, 0] ** 0.5, fit.test_cobb_douglas()
                reach = fit._critical_value(level) * error
                row[:6] = sigma, error, test.statistic, test.p_value, sigma - reach, sigma + reach
                row[6:] = fit.r_squared, durbin_watson(fit._estimate, False).statistic, fit.nobs
        index = pd.MultiIndex.from_tuples(list(self._cells), names=["equation", "method"])
        return pd.DataFrame(rows, index, columns)

    def summary(self) -> Summary:
        """The table in text and HTML."""
        table = self.tidy()
        lines = {
            "sigma": ("({}) sigma", 3),
            "statistic": ("    t for sigma = 1", 2),
            "r_squared": ("    R-squared", 3),
            "durbin_watson": ("    Durbin-Watson", 2),
        }
        rows = [
            [label.format(equation), *(f"{x:.{digits}f}".replace("nan", "n/a") for x in values)]
            for j, equation in enumerate(self._equations)
            for name, (label, digits) in lines.items()
            for values in [table[name].to_numpy().reshape(len(self._equations), -1)[j]]
        ]
        counts = [{f.nobs for key, f in self.fits.items() if key[1] == m} for m in self._methods]
        spread = ["-".join(map(number, sorted({min(n), max(n)}))) if n else "n/a" for n in counts]
        rows.append(["Observations", *spread])
        header = [
            "",
            *(METHODS[method][0].replace("Generalised ", "G") for method in self._methods),
        ]
        notes = [note for fit in self.fits.values() for note in fit.notes]
        notes = [note for note in dict.fromkeys(notes) if note != _WEAK_RATES]
        notes += [f"Warning: {why}" for why in dict.fromkeys(self.failures.values())]
        kind = "biased" if self._biased else "Hicks-neutral"
        title = f"The elasticity of substitution, with {kind} technical change"
        return report(title, [Grid(rows, header)], notes)

    def plot(self, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
        """Draw σ with its interval in every cell."""
        if not self.fits:
            raise InputError("No cell has an estimate to draw.")
        return draw_equations(self.tidy(level=level), ax=ax, level=level)
