"""A fitted translog price function, and what can be asked of it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastkf._arguments import as_list, flag, one_of, whole_number
from fastkf._errors import InputError, NumericalError
from fastkf.estimation import Grid, HypothesisTest, Maximum, Results, number
from fastkf.models import Floats
from fastkf.models.translog import _parameters, _paths
from fastkf.models.translog._inference import differences, find_bounds, find_estimate
from fastkf.models.translog._instruments import FirstStep
from fastkf.models.translog._problem import Problem
from fastkf.models.translog._remarks import flags, notes, on_bounds, reached_best
from fastkf.models.translog._search import distinct
from fastkf.plot import draw_projections

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fastkf.statespace import StateSpace

_LONGEST_PROJECTION = 1000


class TranslogResults(Results):
    """The estimates of a `TranslogModel`.

    The parameters are the share elasticities ``beta[K,L]``, the intercepts ``alpha[K]``, the mean
    yearly change of technology ``drift``, the VAR's ``phi`` and ``state_cov``, and the errors'
    ``obs_cov``. The trend model has ``acceleration`` and ``bias[K]`` in place of the VAR.
    """

    def __init__(
        self,
        problem: Problem,
        first_step: FirstStep | None,
        maxima: Sequence[Maximum],
        max_iter: int,
    ) -> None:
        self._problem, self._first_step, self._max_iter = problem, first_step, max_iter
        self._maxima, self._maximum = tuple(maxima), distinct(maxima)[0]
        self._sample, point = problem.sample, self._maximum.x
        self._bounds = find_bounds(problem, point)
        scores = first_step.scores if first_step else None
        self._estimate = find_estimate(problem, self._maximum, scores)
        self._levels = _paths.smooth(problem, point)[0]

        names = np.array(_parameters.parameter_names(problem))
        values = partial(_parameters.parameter_values, problem)
        jacobian = differences(values, point, self._estimate.steps)
        root = self._estimate.spread(jacobian)
        self._ranges = dict.fromkeys(_parameters.variance_names(problem), (0.0, np.inf))
        at_bound = on_bounds(names, self._bounds, self._estimate.pinned(jacobian))
        unidentified = np.isnan(root).any(axis=1) & ~at_bound & self._maximum.converged
        root[at_bound] = np.nan
        self._at_bound, self._unidentified = names[at_bound].tolist(), names[unidentified].tolist()
        self._flags = flags(problem, maxima, self._unidentified)
        form = "latent technical change" if problem.latent else "constant trends"
        method = "two-step maximum likelihood" if first_step else "maximum likelihood"
        super().__init__(
            dict(zip(names.tolist(), values(point), strict=True)),
            root @ root.T,
            nobs=problem.periods,
            converged=self._maximum.converged,
            title=f"Translog price function with {form}, {method}",
            statistics=self._facts(),
            notes=[
                *notes(problem, self._bounds),
                *(f"Warning: {text}" for text in self._flags.values()),
            ],
        )

    @property
    def loglike(self) -> float:
        """The log-likelihood, with a diffuse constant in the price equation."""
        return self._maximum.loglike

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the free parameters and the diffuse constant."""
        return 2 * (len(self._maximum.x) + 1 - self.loglike)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the years as the size of the sample."""
        return float((len(self._maximum.x) + 1) * np.log(self._problem.periods) - 2 * self.loglike)

    @property
    def fragile(self) -> bool:
        """Whether so few starts found this maximum that another seed may give another."""
        return "fragile" in self._flags

    @property
    def searches(self) -> pd.DataFrame:
        """Each start's ``loglike``, ``converged``, ``iterations`` and share elasticities."""
        rows = [(own.loglike, own.converged, own.iterations) for own in self._maxima]
        table = pd.DataFrame(rows, columns=["loglike", "converged", "iterations"])
        upper = np.triu_indices(self._problem.n)
        betas = np.array([self._problem.beta(found.x)[upper] for found in self._maxima])
        names = list(self._names[: betas.shape[1]])
        return table.join(pd.DataFrame(betas, columns=names)).rename_axis("start")

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The parameters without a standard error because of a bound."""
        return tuple(self._at_bound)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters without a standard error because the likelihood is flat."""
        return tuple(self._unidentified)

    @property
    def concavity(self) -> pd.DataFrame:
        """Each year's ``slack``, which is 1 for Cobb-Douglas and 0 where it is ``binding``."""
        columns = {"slack": self._bounds.slack, "binding": self._bounds.binding}
        return pd.DataFrame(columns, index=self._years, copy=True)

    @property
    def zero_variances(self) -> dict[str, pd.DataFrame]:
        """For ``obs_cov`` and ``state_cov``, a row of weights per combination with no variance."""
        series, states = _parameters.series_labels, _parameters.state_labels
        found = {"obs_cov": (self._bounds.silent_errors, series)}
        if self._problem.latent:
            found["state_cov"] = (self._bounds.silent_shocks, states)
        return {
            name: pd.DataFrame(rows, columns=labels(self._problem), copy=True)
            for name, (rows, labels) in found.items()
        }

    @property
    def state_space(self) -> StateSpace:
        """The fitted model of `observations`, for the engine's other tools."""
        return _parameters.state_space(self._problem, self._maximum.x)

    @property
    def observations(self) -> pd.DataFrame:
        """The shares but the numeraire's, and the log relative output price."""
        labels = _parameters.series_labels(self._problem)
        return pd.DataFrame(self._problem.y, index=self._years, columns=labels, copy=True)

    @property
    def share_elasticities(self) -> pd.DataFrame:
        """B: the change in the row's share per unit of the column's log price."""
        return self._square(self._problem.beta(self._maximum.x))

    def price_elasticities(self, year: int | None = None) -> pd.DataFrame:
        """Of the row's quantity in the column's price, at a year's shares or the mean ones."""
        shares = self._shares(year)
        beta = self._problem.beta(self._maximum.x)
        return self._square(beta / shares[:, None] + shares - np.eye(len(shares)))

    def substitution_elasticities(
        self, year: int | None = None, *, kind: str = "allen"
    ) -> pd.DataFrame:
        """Allen's, or for ``"morishima"`` that of row over column in the column's price."""
        one_of("kind", kind, ("allen", "morishima"))
        price = self.price_elasticities(year).to_numpy()
        return self._square(
            price / self._shares(year) if kind == "allen" else price - price.diagonal()
        )

    @property
    def biases(self) -> pd.DataFrame:
        """The change in each share since the first year that is due to technology, smoothed."""
        changes = self._problem.complete(self._levels[:, :-1] - self._levels[0, :-1])
        return pd.DataFrame(changes, index=self._years, columns=self._inputs)

    @property
    def technology(self) -> pd.Series:
        """The change in the level of technology since the first year. Progress lowers it."""
        return pd.Series(self._levels[:, -1] - self._levels[0, -1], self._years, name="technology")

    def bands(self, *, since: int | None = None, level: float = 0.95) -> pd.DataFrame:
        """The changes of the biases and of technology since a year, by default the first.

        Each has the columns ``mean``, ``std``, ``lower`` and ``upper``. The bands allow for the
        error in the parameters.
        """
        anchor = 0 if since is None else self._sample.row("since", since)
        return self._bands(anchor, 0, level).iloc[:, :-8]

    def project(self, steps: int, *, level: float = 0.95) -> pd.DataFrame:
        """As `bands`, for the changes from the last year to each of the next `steps`.

        ``induced`` and ``autonomous`` are technical change at the last year's prices.
        """
        steps = whole_number("steps", steps, 1, _LONGEST_PROJECTION)
        return self._bands(self._problem.periods - 1, steps, level).iloc[1:]

    def decompose_shares(self, start: int | None = None, end: int | None = None) -> pd.DataFrame:
        """Each share's ``change`` as the sum of ``price_effect``, ``bias`` and ``residual``."""
        rows = self._span(start, end)
        parts = _paths.yearly_shares(self._problem, self._maximum.x, self._levels)
        return pd.DataFrame({k: v[rows].sum(axis=0) for k, v in parts.items()}, self._inputs)

    def decompose_price(self, start: int | None = None, end: int | None = None) -> pd.Series:
        """The ``reduction`` in the log output price, relative to the numeraire's, and its parts.

        They are ``price_effect``, ``induced`` and ``autonomous`` technical change, and
        ``residual``. Progress is positive.
        """
        rows = self._span(start, end)
        parts = _paths.yearly_price(self._problem, self._maximum.x, self._levels)
        return pd.Series({name: values[rows].sum() for name, values in parts.items()})

    @property
    def technical_change(self) -> pd.DataFrame:
        """Each year's ``induced``, ``autonomous`` and ``total`` rate. Progress is positive."""
        parts = _paths.yearly_price(self._problem, self._maximum.x, self._levels)
        table = pd.DataFrame(parts, self._years[1:])[["induced", "autonomous"]]
        return table.assign(total=table.sum(axis="columns"))

    def test_overidentification(self, *, method: str = "score") -> HypothesisTest:
        """Test that the instruments have no effect but through the prices.

        Parameters
        ----------
        method : {"score", "lr"}
            The score test allows for the first step. The paper's likelihood ratio does not.
        """
        one_of("method", method, ("score", "lr"))
        first_step = self._instrumented()
        if not self._converged:
            raise NumericalError("The test needs a fit that has converged.")
        if method == "lr":
            return first_step.ratio_test(self._problem, self._maximum, self._max_iter)
        return first_step.score_test(self._problem, self._maximum)

    def test_relevance(self, *, small_sample: bool = True) -> HypothesisTest:
        """The likelihood-ratio test that the instruments explain none of the price terms.

        Parameters
        ----------
        small_sample : bool
            Whether the p-value is from Rao's F approximation, or else from the paper's χ².
        """
        return self._instrumented().relevance(flag("small_sample", small_sample))

    def plot(
        self,
        *,
        ax: Axes | None = None,
        params: str | Sequence[str] | None = None,
        level: float = 0.95,
        variables: str | Sequence[str] | None = None,
        steps: int = 0,
    ) -> Axes:
        """Draw the biases with their bands, or the intervals of `params`.

        Parameters
        ----------
        variables : str or sequence of str, optional
            Inputs, or ``"technology"``. By default, all inputs.
        steps : int
            Years of projection to add.
        """
        steps = whole_number("steps", steps, 0, _LONGEST_PROJECTION)
        if params is not None:
            if variables is not None or steps:
                raise InputError("params draws estimates, so it takes no variables or steps.")
            return super().plot(ax=ax, params=params, level=level)
        chosen = list(self._inputs) if variables is None else as_list(variables)
        for name in chosen or [None]:
            one_of("variables", name, [*self._inputs, "technology"])
        table = self._bands(0, steps, level)
        what = "Change" if "technology" in chosen else "Bias: change in share"
        return draw_projections(
            {name: table[name] for name in chosen},
            ax=ax,
            label=f"{what} since {self._years[0]}",
            level=level,
            last=self._years[-1],
        )

    @property
    def _years(self) -> pd.Index[int]:
        return pd.Index(self._sample.years.copy(), name="year")

    @property
    def _inputs(self) -> pd.Index[str]:
        return pd.Index(self._sample.spec.inputs, name="input")

    def _facts(self) -> dict[str, Any]:
        years, instruments = self._sample.years, len(self._sample.spec.instruments)
        return {
            "Years": f"{years[0]} to {years[-1]}",
            "Log-likelihood": self.loglike,
            "AIC": self.aic,
            "BIC": self.bic,
            **({"Instruments": instruments} if instruments else {}),
            "Years where concavity binds": int(self._bounds.binding.sum()),
            "Starts": len(self._maxima),
            "Starts at this maximum": int(reached_best(self._maxima).sum()),
        }

    def _appendix(self) -> list[Grid]:
        parts = self.decompose_shares()
        rows = [[str(label), *map(number, row)] for label, row in parts.astype(object).iterrows()]
        price = [[str(name), number(float(x))] for name, x in self.decompose_price().items()]
        return [
            Grid(rows, ["Share", "change", "price effect", "bias", "residual"]),
            Grid([[name.replace("_", " "), x] for name, x in price], ["Log output price", ""]),
        ]

    def _bands(self, anchor: int, horizon: int, level: float) -> pd.DataFrame:
        reach = self._critical_value(level)
        return _paths.bands(self._problem, self._estimate, anchor, horizon, reach)

    def _square(self, values: Floats) -> pd.DataFrame:
        labels = self._inputs.rename(None)
        return pd.DataFrame(values, index=labels, columns=labels)

    def _shares(self, year: int | None) -> Floats:
        shares = self._sample.shares
        if year is None:
            return np.asarray(shares.mean(axis=0))
        return np.asarray(shares[self._sample.row("year", year)])

    def _span(self, start: int | None, end: int | None) -> slice:
        first = 0 if start is None else self._sample.row("start", start)
        last = self._problem.periods - 1 if end is None else self._sample.row("end", end)
        if first >= last:
            years = self._sample.years
            raise InputError(f"start must come before end; got {years[first]} and {years[last]}.")
        return slice(first, last)

    def _instrumented(self) -> FirstStep:
        if self._first_step is None:
            raise InputError("This fit has no instruments.")
        return self._first_step
