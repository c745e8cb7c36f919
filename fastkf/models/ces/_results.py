"""A fitted CES equation with a smooth trend, and what can be asked of it."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastkf._arguments import flag, one_of, whole_number
from fastkf._errors import InputError, NumericalError
from fastkf.estimation import Grid, Results, Seed, repeat
from fastkf.models import Floats
from fastkf.models.ces import _paths
from fastkf.models.ces._bootstrap import BLOCK, CESBootstrap, Resampler, lag_weights
from fastkf.models.ces._data import frozen_shares, spans
from fastkf.models.ces._diagnostics import as_grid, as_table, specification_tests
from fastkf.models.ces._search import (
    LEAST_SMOOTHING,
    Candidate,
    Rules,
    Search,
    check_range,
    check_smoothing,
    tabulate,
)
from fastkf.plot import draw_bands, draw_innovations, draw_smoothing
from fastkf.statespace import StateSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAPERS_TABLE = (1, 10, 50, 100, 500, 1000, 10_000, 100_000)
_MOST_STEPS = 10_000
_MOST_REPLICATES = 1_000_000
_SLOW_ADJUSTMENT = (
    "If shares adjust slowly, the trend hides it: alpha is then too far below 0, sigma is pulled "
    "toward the short-run elasticity 1 - kappa[0], and intervals are too short."
)
_WEAK_ALPHA = (
    "sigma divides by alpha, which is within two standard errors of 0. So sigma is far less "
    "certain than its error suggests."
)


class CESResults(Results):
    """The estimates of a `CESModel`.

    The parameters are ``sigma``, the speed of adjustment ``alpha``, and the short-run
    coefficients ``kappa[i]`` of Δp and ``omega[i]`` of Δs. Standard errors take λ and the lags
    as known.
    """

    def __init__(self, chosen: Candidate, tried: list[Candidate], rules: Rules, label: str) -> None:
        self._chosen, self._tried, self._rules, self._label = chosen, tried, rules, label
        equation = chosen.equation
        values, cov = chosen.estimates()
        self._flags = self._find_flags()
        names = ["sigma", "alpha", *equation.short_run_names]
        trend = "linear" if self.smoothing == np.inf else "smooth"
        super().__init__(
            dict(zip(names, values, strict=True)),
            cov,
            nobs=equation.nobs,
            converged="smoothing" not in self._flags,
            title=f"CES substitution between {label}, with a {trend} trend",
            statistics={
                "Years": spans(equation.years),
                "Smoothing": self.smoothing,
                "Lags": self.lags,
                "Log-likelihood": self.loglike,
                "Well specified": self.well_specified,
            },
            notes=[
                *self._remarks(values, cov),
                *(f"Warning: {text}" for text in self._flags.values()),
            ],
            df_resid=equation.nobs - equation.size if rules.prior is None else None,
        )

    @property
    def smoothing(self) -> float:
        """λ, the variance of ε over that of the trend's second difference."""
        return self._chosen.smoothing

    @property
    def lags(self) -> int:
        """The number of lagged changes."""
        return self._chosen.equation.lags

    @property
    def loglike(self) -> float:
        """The log-likelihood, with its 2π term. Compare it only across λ."""
        return float(self._chosen.fits.loglike[self._chosen.row])

    @property
    def error_variance(self) -> float:
        """The estimate of var(ε)."""
        return float(self._chosen.fits.variance[self._chosen.row])

    @property
    def well_specified(self) -> bool:
        """Whether the NIS and Breusch-Godfrey tests both pass."""
        return self._chosen.passes(self._rules.significance)

    @property
    def at_bound(self) -> tuple[str, ...]:
        """``("sigma",)`` if σ is held at one of its bounds, and else empty."""
        return () if self._chosen.equation.sigma is None else ("sigma",)

    @property
    def residuals(self) -> pd.Series:
        """The smoothed ε by year; NaN where a missing year leaves no equation."""
        years = pd.Index(self._chosen.equation.years, name="year")
        return pd.Series(
            self._chosen.fits.residuals[self._chosen.row].copy(), years, name="residual"
        )

    @property
    def innovations(self) -> pd.Series:
        """One-step forecast errors over their standard deviations; NaN if missing or diffuse."""
        return _paths.innovations(self._chosen)

    @property
    def state_space(self) -> StateSpace:
        """The fitted model of Δs, over the years of `residuals`."""
        return _paths.state_space(self._chosen)[0]

    @property
    def candidates(self) -> pd.DataFrame:
        """The models that the fit chose from, laid out as `smoothing_table`."""
        return tabulate(self._tried, self._rules.significance)

    def diagnostics(self) -> pd.DataFrame:
        """The NIS, Breusch-Godfrey, Breusch-Pagan and Jarque-Bera tests of `residuals`."""
        return as_table(specification_tests(self._chosen))

    def smoothing_table(self, smoothing: Sequence[float] = _PAPERS_TABLE) -> pd.DataFrame:
        """σ and the tests at each λ, under this fit's other options. `nis` is per observation."""
        search = Search(self._chosen.equation.ratios, self._rules)
        return tabulate(search.at(check_smoothing(smoothing)), self._rules.significance)

    def bands(self, kind: str = "technology", *, level: float = 0.95) -> pd.DataFrame:
        """A smoothed path by year: estimate, std_error, lower and upper.

        Parameters
        ----------
        kind : {"technology", "mu", "trend"}
            log(Γ1/Γ2); its effect μ = (σ-1) log(Γ1/Γ2) on the long-run s; or the equation's
            trend. The first two are changes since their first year.
        level : float
            The first two are ratios, with Fieller's bands. Those of technology are infinite if
            b = α (σ-1) does not differ from 0 at this level, and those of μ if α does not.
        """
        return self._path(kind, level, 0)

    def forecast(
        self, steps: int, kind: str = "technology", *, level: float = 0.95
    ) -> pd.DataFrame:
        """Continue `bands` for `steps` years."""
        steps = whole_number("steps", steps, 1, _MOST_STEPS)
        return self._path(kind, level, steps).iloc[-steps:]

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        design: str = "fixed",
        accept: tuple[float, float] | None = None,
        well_specified: bool = False,
        rng: Seed = None,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> CESBootstrap:
        """Resample the residuals around the smoothed trend, and fit again at the same λ and lags.

        σ is free in the draws, unless equal `bounds` fixed it.

        Parameters
        ----------
        replicates : int
            The number of draws, before any are rejected.
        design : {"fixed", "recursive"}
            Keep the regressors, as the paper does, or rebuild s, as the authors' package does.
        accept : (float, float), optional
            Keep only draws with σ in this range. The paper's is (-0.75, 1.75).
        well_specified : bool
            Keep only draws that pass both tests, as the authors' package does.
        rng, workers, executor, progress
            As in `fastkf.repeat`.
        """
        replicates = whole_number("replicates", replicates, 2, _MOST_REPLICATES)
        one_of("design", design, ("fixed", "recursive"))
        refitted, (lowest, highest) = self._chosen.equation, self._rules.bounds
        if self.at_bound and lowest < highest:
            refitted = refitted.ratios.equation(self.lags, None)
        limits = check_range("accept", accept)
        significance = self._rules.significance if flag("well_specified", well_specified) else None
        blocks = repeat(
            Resampler(self._chosen, refitted, design == "recursive", limits, significance),
            -(-replicates // BLOCK),
            rng=rng,
            workers=workers,
            executor=executor,
            progress=progress,
            label=f"blocks of {BLOCK} draws",
        )
        draws, accepted = (np.concatenate(part)[:replicates] for part in zip(*blocks, strict=True))
        notes = [f"A draw needs sigma from {limits[0]:g} to {limits[1]:g}."] * (accept is not None)
        notes += ["A draw must be well specified."] * (significance is not None)
        notes.append("The draws hold the trend fixed, so intervals are too short if it is rough.")
        if refitted is not self._chosen.equation:
            notes.append("Samples come from the model at the bound, and their sigma may cross it.")
        if accept is None and refitted.sigma is None:
            notes.append("sigma is a ratio, so a few draws can dominate its standard error.")
        estimates = dict(zip(self._names, self._values.tolist(), strict=True))
        return CESBootstrap(estimates, draws, accepted, f"Bootstrap, {design} design", notes)

    def plot(
        self,
        kind: str = "technology",
        *,
        ax: Axes | None = None,
        params: str | Sequence[str] | None = None,
        level: float = 0.95,
        steps: int = 0,
    ) -> Axes:
        """Draw a path, or the intervals of `params`.

        Parameters
        ----------
        kind : {"technology", "mu", "trend", "innovations", "smoothing"}
            One of `bands`, the `innovations`, or σ over λ.
        ax, params, level
            As in `Results.plot`.
        steps : int
            Years of forecast to add to one of `bands`.
        """
        one_of("kind", kind, (*_paths.KINDS, "innovations", "smoothing"))
        steps = whole_number("steps", steps, 0, _MOST_STEPS)
        if steps and (params is not None or kind not in _paths.KINDS):
            raise InputError(f"steps applies only to the paths {', '.join(_paths.KINDS)}.")
        if params is not None:
            return super().plot(ax=ax, params=params, level=level)
        critical = self._critical_value(level)
        if kind == "innovations":
            return draw_innovations(self.innovations, ax=ax, level=level)
        if kind == "smoothing":
            table = self.smoothing_table(np.geomspace(1, 1e5, 41).tolist())
            return draw_smoothing(table, self.smoothing, critical, ax=ax, level=level)
        table = self._path(kind, level, steps)
        return draw_bands(table, kind, steps, critical, ax=ax, level=level, title=self._label)

    def _path(self, kind: str, level: float, steps: int) -> pd.DataFrame:
        one_of("kind", kind, _paths.KINDS)
        if kind == "technology" and self._values[0] == 1:
            raise NumericalError(
                "At sigma = 1 technology does not move the shares, so it has no estimate. "
                'Use kind="mu".'
            )
        return _paths.path(self._chosen, kind, self._critical_value(level), steps)

    def _appendix(self) -> list[Grid]:
        return [as_grid(specification_tests(self._chosen))]

    def _failures(self) -> str:
        fits, row, significance = self._chosen.fits, self._chosen.row, self._rules.significance
        tests = {"NIS": fits.nis_p_value[row], "Breusch-Godfrey": fits.autocorrelation_p_value[row]}
        failed = [f"{name} (p = {p:.3f})" for name, p in tests.items() if p <= significance]
        parts = [f"fails {' and '.join(failed)} at {100 * significance:g}%"] * bool(failed)
        if np.isnan(tests["Breusch-Godfrey"]):
            parts.append("has no equations in adjacent years, which Breusch-Godfrey needs")
        return ", and ".join(parts)

    def _find_flags(self) -> dict[str, str]:
        chosen, flags = self._chosen, {}
        searched = chosen.estimated or len(self._tried) > 1 or len(self._rules.lags) > 1
        if searched and not self.well_specified:
            flags["specification"] = (
                f"The search found no well-specified model. The one reported {self._failures()}."
            )
        if chosen.estimated and self.smoothing <= LEAST_SMOOTHING:
            flags["smoothing"] = (
                "The likelihood still rises as smoothing falls to zero, where the trend takes up "
                "every error. Fix smoothing, or add lags."
            )
        weights = lag_weights(chosen)
        if np.abs(np.roots(np.append(1, -weights)) if self.lags else weights).max(initial=0) >= 1:
            flags["alpha"] = (
                f"With alpha = {chosen.fits.alpha[chosen.row]:.3g}, the shares do not return to a "
                "long-run relation, so sigma has no meaning."
            )
        ratios = chosen.equation.ratios
        if frozen := frozen_shares(ratios.calendar, ratios.shares):
            flags["data"] = frozen
        return flags

    def _bound_remark(self) -> str:
        """λ and the lags are chosen again at the bound, and may be ones where it does not bind."""
        chosen = self._chosen
        remark = f"sigma is held at its bound; left free, it is {chosen.free_sigma:.4f}."
        search = Search(chosen.equation.ratios, self._rules)
        here = search.free_sigma(self.lags, self.smoothing)
        if f"{here:.4f}" == f"{chosen.free_sigma:.4f}":
            return remark
        return f"{remark} With the smoothing and lags then chosen at the bound, it is {here:.4f}."

    def _remarks(self, values: Floats, cov: Floats) -> list[str]:
        chosen, equation, rules = self._chosen, self._chosen.equation, self._rules
        remarks = []
        if chosen.estimated:
            remarks.append("Smoothing is by maximum likelihood.")
        elif len(self._tried) > 1:
            remarks.append("Smoothing is the best on a grid.")
        if rules.prior is not None:
            remarks.append("With a prior, the estimates depend on the units of the data.")
        if rules.bounds[0] == rules.bounds[1]:
            remarks.append("sigma is fixed.")
        elif self.at_bound:
            remarks.append(self._bound_remark())
        else:
            remarks.append(_SLOW_ADJUSTMENT)
            if abs(values[1]) < 2 * np.sqrt(cov[1, 1]):
                remarks.append(_WEAK_ALPHA)
        if not self.well_specified and "specification" not in self._flags:
            remarks.append(f"The model {self._failures()}.")
        if equation.ratios.missing:
            lost = equation.ratios.calendar[self.lags + 1 :][~equation.usable[self.lags + 1 :]]
            without = f" There is no equation for {spans(lost)}." if len(lost) else ""
            remarks.append(equation.ratios.missing + without)
        return remarks
