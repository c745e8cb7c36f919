"""A fitted vintage model, and what can be asked of it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from fastkf._arguments import one_of, whole_number
from fastkf._errors import FastKFError, FastKFWarning, InputError, NumericalError
from fastkf.estimation import Bootstrap, Grid, HypothesisTest, Results, Seed, repeat
from fastkf.models import Floats, Mask
from fastkf.models.vintage._design import Design
from fastkf.models.vintage._growth import growth_accounting
from fastkf.models.vintage._inference import effective_plants, few_plants, flags, infer, parameters
from fastkf.models.vintage._objective import Objective
from fastkf.models.vintage._panel import Panel
from fastkf.models.vintage._profile import Profile, profile
from fastkf.models.vintage._sample import SampleReport, select
from fastkf.models.vintage._search import Solution, descend, search
from fastkf.models.vintage._settings import Specification
from fastkf.models.vintage._terms import Terms, family, industries_with_trend
from fastkf.plot import draw_intervals, draw_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In a plain equation all plants inform each estimate, so with this many none rests on a few.
_MANY_PLANTS = 1000


class VintageResults(Results):
    """The estimates of a `VintageModel`, with standard errors clustered by plant.

    The parameters are ``gamma``, the elasticities ``beta`` (labour), ``theta`` (materials),
    ``alpha`` (equipment) and ``eta`` (structures), ``tau``, and the controls by name.
    """

    def __init__(
        self,
        panel: Panel,
        spec: Specification,
        sample: SampleReport,
        solution: Solution,
        bounds: tuple[float, float],
    ) -> None:
        self._panel, self._spec, self._sample = panel, spec, sample
        self._solution, self._bounds = solution, bounds
        self._design, self._terms = solution.objective.design, solution.objective.terms
        self._inference = infer(solution)
        names, values, derivatives = parameters(solution)
        alone = np.zeros(len(names), bool)
        thin: dict[str, str] = {}
        if self._design.n_plants < _MANY_PLANTS or not spec.equation._is_plain:
            alone, thin = few_plants(
                names, effective_plants(solution, self._inference, derivatives)
            )
        self._flags, self._alone = flags(solution, self._inference, spec), alone
        for name, flag in thin.items():
            self._flags[name] = f"{self._flags.get(name, '')} {flag}".lstrip()
        cov = derivatives @ self._inference.cov @ derivatives.T
        n_rates, blank = self._terms.n_rates, alone.copy()
        blank[:n_rates] |= (solution.point.idle | solution.at_bound)[:n_rates]
        cov = _tidy_cov(cov, blank)
        method = "nonlinear IV" if self._terms.instruments else "nonlinear least squares"
        form = "Average-vintage" if spec.stock.average_vintage else "Vintage-capital"
        super().__init__(
            dict(zip(names, values, strict=True)),
            cov,
            nobs=self._design.nobs,
            converged=solution.converged,
            title=f"{form} production function, {method}",
            statistics=self._facts(),
            notes=[
                "Standard errors are clustered by plant.",
                *sample._notes(),
                *(f"Warning: {flag}" for flag in self._flags.values()),
            ],
            df_resid=self._design.n_plants - 1,
        )

    @property
    def sample(self) -> SampleReport:
        """How many rows each rule removed, and why."""
        return self._sample

    @property
    def n_plants(self) -> int:
        """The number of plants used."""
        return self._design.n_plants

    @property
    def ssr(self) -> float:
        """The sum of squared residuals, with any weights scaled to a mean of 1."""
        squares, weights = self._inference.residuals**2, self._design.weights
        return float(squares.sum() if weights is None else squares @ weights)

    @property
    def r_squared(self) -> float:
        """The share of the variance of log output that the model explains, effects included."""
        moments, mass = self._solution.point.moments, self._design.mass
        means = moments.means[:, 0] - np.average(moments.means[:, 0], weights=mass)
        total = float(moments.within[:, 0, 0].sum() + mass @ means**2)
        return 1 - self.ssr / total if total > 0 else np.nan

    @property
    def adjusted_r_squared(self) -> float:
        """R² corrected for the number of parameters and effects."""
        return 1 - (1 - self.r_squared) * (self._design.nobs - 1) / self._inference.df_resid

    @property
    def residuals(self) -> pd.Series:
        """The residuals of the rows used, in the order and with the index of the data."""
        order = np.argsort(self._design.cells.rows)
        index = self._design.table.index[self._design.cells.rows[order]]
        return pd.Series(self._inference.residuals[order], index=index, name="residual")

    @property
    def coefficients(self) -> pd.DataFrame:
        """The linear coefficients behind α, η and τ: an estimate and a std_error per regressor."""
        linear = self._solution.point.linear
        errors = np.sqrt(np.maximum(self._inference.cov.diagonal()[: len(linear)], 0))
        errors[np.isin(self._terms.names, np.array(self._names)[self._alone])] = np.nan
        return pd.DataFrame({"estimate": linear, "std_error": errors}, index=self._terms.names)

    @property
    def gamma(self) -> float | pd.Series:
        """γ, or a Series of γ by industry or year, in the form that `vintage_stock` takes."""
        terms = self._terms
        if terms.gamma_by is None:
            return float(self._values[0])
        index = pd.Index(terms.gamma_labels, name=terms.gamma_by)
        return pd.Series(self._values[: terms.n_rates].copy(), index=index, name="gamma")

    def first_stage(self) -> pd.Series:
        """Shea's partial R² of the instruments for each input and for γ."""
        if self._inference.first_stage is None:
            raise InputError("This fit has no instruments.")
        terms = self._terms
        names = [*terms.names, *terms.gamma_names]
        table = pd.Series(self._inference.first_stage[: len(names)], index=names, name="partial_r2")
        return table.drop(terms.names[terms.n_inputs :])

    def test_overidentification(self) -> HypothesisTest:
        """Hansen's test that the instruments are exogenous, robust to clustering by plant."""
        if self._inference.overidentification is None:
            reason = "The test needs more instruments than parameters."
            raise InputError(self._flags.get("overidentification", reason))
        return self._inference.overidentification

    def profile(self, param: str = "gamma", *, level: float = 0.95) -> Profile:
        """An interval for γ from the profile of the objective, scaled for clustering.

        It follows the shape of the sum of squares, which is often far from a parabola.

        Parameters
        ----------
        param : str
            ``"gamma"``, or one member such as ``"gamma[1990]"``.
        level : float
        """
        one_of("param", param, self._terms.gamma_names)
        group, critical = self._terms.gamma_names.index(param), self._critical_value(level) ** 2
        if self._alone[group]:
            raise NumericalError(f"{param} has no profile: it rests mostly on one plant.")
        return profile(self._solution, self._inference, group, level, critical)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        rng: Seed = None,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Draw whole plants with replacement, and repeat the search on each draw.

        Parameters
        ----------
        replicates : int
        rng, workers, executor, progress
            As for `fastkf.repeat`. Only `rng` affects the draws.
        """
        rank = np.argsort(self._panel.in_label_order())[self._design.plants]
        place = np.argsort(np.argsort(rank))
        replicate = partial(_refit, self._design, self._spec, self._bounds, place)
        count = whole_number("replicates", replicates, 2)
        runs = repeat(
            replicate,
            count,
            rng=rng,
            workers=workers,
            executor=executor,
            progress=progress,
            label="plants",
        )
        outcomes = [outcome for outcome, _ in runs]
        counts = {
            "is at a bound": sum(at_bound for _, at_bound in runs),
            "is not identified and is NaN": sum(
                not isinstance(own, str) and bool(np.isnan(own).any()) for own in outcomes
            ),
        }
        notes = [f"In {n} replicates, some gamma {state}." for state, n in counts.items() if n]
        return Bootstrap(self.params, outcomes, title="Bootstrap over plants", notes=notes)

    @overload
    def growth_accounting(self, *, by: None = None) -> pd.Series: ...
    @overload
    def growth_accounting(self, *, by: Literal["industry"]) -> pd.DataFrame: ...
    def growth_accounting(self, *, by: str | None = None) -> pd.Series | pd.DataFrame:
        """Split yearly productivity growth into embodied and disembodied parts.

        Growth is the slope of a log on time over the rows used. ``embodied`` is α times the gap
        between ``equipment_growth`` at γ and ``unadjusted_growth`` at 0; ``disembodied`` is the
        growth of output less the inputs' contributions.

        Parameters
        ----------
        by : {None, "industry"}
            One Series for the sample, or a DataFrame with one row per industry.
        """
        one_of("by", by, (None, "industry"))
        if by and "industry" not in self._spec.names:
            raise InputError("by='industry' needs an industry column.")
        fixed = "equipment" in self._spec.shares
        alpha = self.params.get("scale", 1.0) if fixed else self.params["alpha"]
        table = growth_accounting(self._solution, float(alpha), by)
        return table if by else table.iloc[0].rename("growth")

    def industry_trends(self) -> Results:
        """The industries' disembodied trends, which the fit absorbs, with standard errors.

        With year effects, these are deviations from their simple mean. Industries seen in one
        year have none. ``.test_equal("trend")`` on the result tests for a common trend.
        """
        panel, spec, solution = self._panel, self._spec, self._solution
        trending = industries_with_trend(self._design)
        if "trend" not in spec.equation.effects or len(trending) < 2:
            raise InputError("This fit does not have trends for two or more industries.")
        design = Design(panel, spec, select(panel, spec), trends=True)
        objective = Objective(design, Terms(design, spec))
        refit = descend(objective, solution.point.x, solution.low, solution.high)
        labels = family("trend", design.groups("industry")[1])
        names = [labels[j] for j in trending]
        pick = np.equal.outer(names, objective.terms.names).astype(float)
        relative = "year" in spec.equation.effects
        pick -= relative * pick.mean(axis=0)
        estimates, inference = pick @ refit.point.linear, infer(refit)
        pick = np.pad(pick, ((0, 0), (0, len(refit.point.x))))
        alone, thin = few_plants(names, effective_plants(refit, inference, pick))
        if thin:
            warnings.warn(" ".join(thin.values()), FastKFWarning, stacklevel=2)
        return Results(
            dict(zip(names, estimates, strict=True)),
            _tidy_cov(pick @ inference.cov @ pick.T, alone),
            nobs=self.nobs,
            converged=refit.converged,
            title="Industry trends" + ", less their mean" * relative,
            notes=[*self.notes, *(f"Warning: {flag}" for flag in thin.values())],
            df_resid=self._df_resid,
        )

    def plot(
        self,
        *,
        ax: Axes | None = None,
        params: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> Axes:
        """Draw the profile of γ, or γ by industry or year; `params` draws those instead."""
        terms = self._terms
        if params is not None or (np.isnan(self._values) | self._alone)[: terms.n_rates].all():
            return super().plot(ax=ax, params=params, level=level)
        if terms.gamma_by is None:
            return self.profile(level=level).plot(ax=ax)
        table = self.tidy(level=level).iloc[: terms.n_rates]
        table.index = pd.Index(terms.gamma_labels, name=terms.gamma_by)
        if terms.gamma_by == "year":
            return draw_path(table, ax=ax, label="gamma", level=level)
        table = table.sort_values("estimate", ascending=False)
        return draw_intervals(table, ax=ax, label="gamma", level=level)

    def _facts(self) -> dict[str, Any]:
        spec = self._spec
        labels = {"year": "years", "industry": "industries", "trend": "industry trends"}
        grouped = "industry" in spec.names
        if spec.names.get("industry") == spec.names["plant"]:
            labels |= {"industry": "plants", "trend": "plant trends"}
        effects = [labels[e] for e in spec.equation.effects if grouped or e == "year"]
        if not effects and "trend" in spec.equation.effects:
            effects = ["a trend"]
        lacking = " (no industry column)" * (not grouped and "industry" in spec.equation.effects)
        facts = {
            "Plants": self.n_plants,
            "Adjusted R²": self.adjusted_r_squared,
            "Decay": repr(spec.decay),
            "Effects": (", ".join(effects) or "a constant") + lacking,
        }
        if spec.stock.time_to_build != 1:
            facts["Time to build"] = f"{spec.stock.time_to_build:g} years"
        if spec.stock.structures_decay is not None:
            facts["Decay of structures"] = repr(spec.stock.structures_decay)
        if self._terms.instruments:
            facts["Instruments"] = len(self._terms.instruments) - self._terms.n_included
        if spec.shares:
            facts["Fixed at cost shares"] = ", ".join(spec.shares)
        if spec.equation.weights is not None:
            facts["Weights"] = str(spec.equation.weights)
        if self._inference.overidentification is not None:
            facts["Over-identification p"] = self._inference.overidentification.p_value
        return facts

    def _appendix(self) -> list[Grid]:
        return [self.sample._grid(every_rule=False)]

    def _comparable(self, used: list[int]) -> tuple[Floats, Floats]:
        """τ is a ratio that can pass through infinity, so compare energy's coefficients."""
        names = [self._names[j] for j in used]
        if not all(name.startswith("tau[") for name in names):
            return super()._comparable(used)
        energy = [self._terms.names.index(name.replace("tau", "energy")) for name in names]
        return self._solution.point.linear[energy], self._inference.cov[np.ix_(energy, energy)]


def _tidy_cov(cov: Floats, blank: Mask) -> Floats:
    """Without the faults of rounding, and with NaN for estimates that have no standard error."""
    cov = (cov + cov.T) / 2
    np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0))
    cov[blank] = cov[:, blank] = np.nan
    return cov


def _refit(
    design: Design,
    spec: Specification,
    bounds: tuple[float, float],
    place: Any,
    rng: np.random.Generator,
) -> tuple[Floats | str, bool]:
    """One bootstrap replicate: its estimates or why it failed, and whether one is at a bound."""
    draws = np.bincount(rng.integers(len(place), size=len(place)), minlength=len(place))[place]
    try:
        found = search(design.resampled(draws), spec, bounds, map)
    except FastKFError as error:
        return str(error).partition(" The first rows")[0], False
    if not found.converged:
        return "The search did not converge.", False
    return parameters(found)[1], bool(found.at_bound.any())
