"""One industry's fitted productivity equation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from fastkf._arguments import confidence_level, one_of, real_number, whole_number
from fastkf._errors import InputError
from fastkf.estimation import Grid, Results, Seed, number, repeat
from fastkf.models.industry._bias import Experiment
from fastkf.models.industry._constraints import SoftConstraint, mix
from fastkf.models.industry._inputs import span
from fastkf.models.industry._regression import FLAT, r_squared, regress
from fastkf.models.industry._sample import Sample
from fastkf.models.industry._specification import Specification, structural
from fastkf.plot import draw_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEVER = {"qup": "above", "qdown": "below"}


class ProductivityResults(Results):
    """The estimates of one specification for one industry, made by `ProductivityModel`.

    The parameters are the elasticities of output, ``beta`` (hours), ``theta`` (materials),
    ``alpha`` (equipment), ``eta`` (structures) and ``sigma`` (embodied R&D); ``tau``, that of
    energy in utilisation; and the coefficients ``constant``, ``trend``, ``second_trend``, ``qup``
    and ``qdown``. Each is there if the specification has it.
    """

    def __init__(self, sample: Sample, constraints: Mapping[str, SoftConstraint]) -> None:
        regressors, y = sample.regressors(), sample.y
        self._idle = [term for term in _NEVER if term in regressors and not regressors[term].any()]
        self._sample = sample
        self._regressors = {term: x for term, x in regressors.items() if term not in self._idle}
        terms = list(self._regressors)
        ols = regress(y, self._regressors, sample.source)
        r_squared(y, ols.residuals, sample.source)
        self._mixed = mixed = mix(ols, terms, constraints, sample.source)
        self._residuals = y - ols.design @ mixed.coefficients
        self._r_squared = r_squared(y, self._residuals, sample.source)
        self._adjusted = 1 - (1 - self._r_squared) * (len(y) - 1) / ols.df
        names, values, jacobian = structural(terms, mixed.coefficients)
        self._free = dict(zip(names, structural(terms, ols.coefficients)[1].tolist(), strict=True))
        cov = jacobian @ mixed.cov @ jacobian.T
        estimates = dict(zip(names, values, strict=True))
        self._flags = self._find_flags(estimates, ols.variance)
        super().__init__(
            estimates,
            (cov + cov.T) / 2,
            nobs=len(y),
            title=f"Productivity in industry {sample.industry}, specification {self.specification}",
            statistics={
                "Years": span(sample.years),
                "R-squared": self._r_squared,
                "Adjusted R-squared": self._adjusted,
                "Autocorrelation": self.rho,
            },
            notes=[*self._remarks(), *(f"Warning: {text}" for text in self._flags.values())],
            df_resid=ols.df,
        )

    @property
    def industry(self) -> Hashable:
        """The industry's label."""
        return self._sample.industry

    @property
    def specification(self) -> Specification:
        """The equation that was fitted."""
        return self._sample.specification

    @property
    def coefficients(self) -> pd.Series:
        """The linear coefficients behind `params`, by regressor."""
        values = self._mixed.coefficients.copy()
        return pd.Series(values, list(self._regressors), name="coefficient")

    @property
    def constraints(self) -> pd.DataFrame:
        """The soft constraints that were applied: ``unconstrained``, ``target`` and ``weight``."""
        applied = self._mixed.applied
        rows = [[self._free[name], rule.target, w] for name, (rule, w) in applied.items()]
        return pd.DataFrame(rows, list(applied), ["unconstrained", "target", "weight"], float)

    @property
    def r_squared(self) -> float:
        """R² over the real observations."""
        return self._r_squared

    @property
    def adjusted_r_squared(self) -> float:
        """R², adjusted for the number of coefficients."""
        return self._adjusted

    @property
    def rho(self) -> float:
        """The residuals' autocorrelation, Σ u[t] u[t-1] / Σ u[t]², which is inside (-1, 1)."""
        u = self._residuals
        return float(u[1:] @ u[:-1] / (u @ u)) if u.any() else 0.0

    @property
    def residuals(self) -> pd.Series:
        """Log output per hour less its fitted value, by year."""
        years = pd.Index(self._sample.years.copy(), name="year")
        return pd.Series(self._residuals.copy(), years, name="residual")

    def plot(
        self,
        *,
        ax: Axes | None = None,
        params: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> Axes:
        """Draw productivity and its fit, or the intervals of `params`."""
        if params is not None:
            return super().plot(ax=ax, params=params, level=level)
        confidence_level(level)
        y = self._sample.y
        table = pd.DataFrame({"actual": y, "fitted": y - self.residuals})
        return draw_fit(table, ax=ax, label="Log output per hour", title=self._title)

    def measurement_bias(
        self,
        replicates: int = 2000,
        *,
        output_error: float = 0.005,
        noise: float = 0.002,
        truth: Mapping[str, float] | None = None,
        design: Literal["shared", "paper"] = "shared",
        rng: Seed = None,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Simulate the bias of least squares when output, and so qup and qdown, has errors.

        Parameters
        ----------
        replicates : int
        output_error : float
            The standard deviation of the independent errors in log output.
        noise : float
            That of the shocks to true log productivity.
        truth : mapping, optional
            True values for any of `coefficients`. The others are the estimates.
        design : {"shared", "paper"}
            Whether the error is also in measured productivity, or only separates the true from
            the measured qup and qdown. The second leaves out the main source of bias.
        rng, workers, executor, progress
            As in `fk.repeat`.

        Returns
        -------
        DataFrame
            By coefficient: ``truth``; the estimates' ``mean`` and ``std_dev``; the ``bias``; and
            its Monte Carlo ``bias_std_error``. Soft constraints are not applied.
        """
        one_of("design", design, ("shared", "paper"))
        if "qup" not in self.specification._terms:
            raise InputError(f"Specification {self.specification} has no qup and qdown to bias.")
        if not isinstance(truth, Mapping | pd.Series | None):
            raise InputError("truth must map coefficients to numbers, such as {'qup': 0.1}.")
        true = self.coefficients
        for term, value in ({} if truth is None else truth).items():
            one_of("Each key of truth", term, list(true.index))
            true[term] = real_number(f"truth[{term!r}]", value)
        task = Experiment(
            self._sample,
            self._regressors,
            true.to_numpy(),
            real_number("output_error", output_error, 0, 1),
            real_number("noise", noise, 0, 1),
            design == "paper",
        )
        count = whole_number("replicates", replicates, 2)
        draws = repeat(task, count, rng=rng, workers=workers, executor=executor, progress=progress)
        mean, spread = np.mean(draws, axis=0), np.std(draws, axis=0, ddof=1)
        table = pd.DataFrame({"truth": true, "mean": mean, "std_dev": spread, "bias": mean - true})
        return table.assign(bias_std_error=spread / np.sqrt(count))

    def _appendix(self) -> list[Grid]:
        table = self.constraints
        rows = [
            [name, number(free), number(target), f"{weight:.3g}"]
            for name, (free, target, weight) in zip(table.index, table.values.tolist(), strict=True)
        ]
        return [Grid(rows, ["Soft constraint", *table.columns])]

    def _remarks(self) -> list[str]:
        remarks = [
            f"Output is never {_NEVER[term]} its peak, so {term} is left out."
            for term in self._idle
        ]
        if self._mixed.applied:
            remarks.append("Standard errors count the soft constraints as real information.")
        return remarks

    def _find_flags(self, estimates: Mapping[str, float], variance: float) -> dict[str, str]:
        flags = {
            name: f"At the weight given, {name} is still out of bounds."
            for name, (rule, _) in self._mixed.applied.items()
            if not rule._allows(estimates[name])
        }
        if variance < FLAT**2:
            flags["data"] = (
                "The equation holds exactly. If an input was imputed from output, the estimates "
                "only repeat that rule."
            )
        elif abs(self.rho) > 2 / np.sqrt(len(self._residuals)):
            flags["rho"] = (
                "The residuals are autocorrelated, and the standard errors do not allow for it."
            )
        if estimates.get("tau", np.inf) <= 1:
            flags["tau"] = "tau is not above 1, as the model of utilisation needs."
        return flags
