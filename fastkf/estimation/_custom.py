"""Maximum likelihood for a state-space model that the user defines."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastkf._arguments import generator, one_of, whole_number
from fastkf._arrays import Array
from fastkf._errors import FastKFWarning, InputError, NumericalError
from fastkf.estimation._custom_results import CustomResults, label_scores
from fastkf.estimation._form import describe
from fastkf.estimation._inference import Inference
from fastkf.estimation._layout import Layout
from fastkf.estimation._likelihood import Build, NotPolynomialError, Objective, Problem
from fastkf.estimation._parameter import Parameter
from fastkf.estimation._polynomial import Polynomial
from fastkf.estimation._precision import COVARIANCES
from fastkf.estimation._repeat import Seed, repeat, run_each
from fastkf.estimation._search import Maximum, draw_start, highest, maximise, settle
from fastkf.statespace import StateSpace

_MOST_STARTS = 100_000


class CustomModel:
    """A state-space model whose matrices are a function of named parameters.

    Parameters
    ----------
    y : array_like, (n,) or (n, p)
    build : callable
        Takes the parameters by name and returns a dict of the arguments of `StateSpace`, or,
        more slowly, a `StateSpace`. It must be smooth and depend on nothing that changes.
        If it is a polynomial in the parameters, a fit calls it only a few times.
    params : mapping
        A `Parameter` for each name.
    title : str
        The heading of the summary.

    Examples
    --------
    >>> import fastkf as fk
    >>> def local_level(level, noise):
    ...     return dict(transition=1, design=1, state_cov=level, obs_cov=noise)
    >>> params = {"level": fk.Parameter.positive(), "noise": fk.Parameter.positive()}
    >>> fit = fk.CustomModel(fk.datasets.nile(), local_level, params).fit()
    >>> fit.params.round().tolist()
    [1469.0, 15099.0]
    """

    def __init__(
        self,
        y: ArrayLike,
        build: Build,
        params: Mapping[str, Parameter],
        *,
        title: str = "State-space model by maximum likelihood",
    ) -> None:
        self._layout = Layout(params)
        _check_signature(build, params)
        self._problem = Problem(y, build, self._layout)
        self._title = str(title)

    def __repr__(self) -> str:
        periods = len(self._problem.trials.sample.values)
        return f"<CustomModel: {len(self._layout.labels)} parameters, {periods} periods>"

    def state_space(self, values: Mapping[str, ArrayLike] | None = None) -> StateSpace:
        """The model at these values of the parameters. Those left out take their starts."""
        return self._problem.state_space(self._layout.complete(values))

    def loglike(self, values: Mapping[str, ArrayLike] | None = None) -> float:
        """The log-likelihood at these values."""
        return self.state_space(values).loglike(self._problem.trials.sample.values)

    def gradient(self, values: Mapping[str, ArrayLike] | None = None) -> pd.Series:
        """Its derivative in each estimated entry; NaN for one on a bound."""
        slopes = self._derivatives(values, by_period=False)
        return pd.Series(slopes, index=self._layout.labels, name="gradient")

    def scores(self, values: Mapping[str, ArrayLike] | None = None) -> pd.DataFrame:
        """Each period's part of the gradient."""
        slopes = self._derivatives(values, by_period=True)
        return label_scores(slopes, self._problem.trials.sample, self._layout.labels)

    def _derivatives(self, values: Mapping[str, ArrayLike] | None, *, by_period: bool) -> Array:
        given = self._layout.complete(values)
        self.loglike(given)  # for its errors and warnings
        problem, x = self._problem.holding(given), self._layout.coordinates(given)
        with np.errstate(all="ignore"):
            objective = Objective(problem, exact=True)
            scales = objective.optimiser.scales(x)[1]
            reached, slopes = objective.optimiser.gradient(x, scales)
            derivatives = objective.derivatives(x, scales)
            if reached == -inf or derivatives is None:
                why = objective.rejection() or "It is not finite, or is lost in round-off."
                raise NumericalError(f"There is no gradient here. {why}")
            if by_period:
                slopes = derivatives.scores(problem.state_space(given), problem.trials.sample)
            at_bound = abs(x - objective.constraints.nearest_bounds(x)) < 1e-7 * scales
            return self._layout.in_entries(x, slopes / scales, at_bound)

    def fit(
        self,
        *,
        start: Mapping[str, ArrayLike] | pd.Series | None = None,
        cov: str = "hessian",
        starts: int = 1,
        max_iter: int = 5000,
        rng: Seed = 0,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> CustomResults:
        """Maximise the likelihood.

        Parameters
        ----------
        start : mapping or Series, optional
            Starting values in place of the parameters' own, by parameter or by entry. An earlier
            fit's `values` or `params` will do.
        cov : {"hessian", "opg", "sandwich"}
            The source of standard errors: the observed information, the outer product of the
            scores, or both, which allows for errors that are not normal.
        starts : int
            The number of searches. The first is from the given start, the others from random
            points around it.
        max_iter : int
            The most iterations of each search.
        rng, workers, executor, progress
            As for `repeat`, over the starts.

        Returns
        -------
        CustomResults
        """
        one_of("cov", cov, COVARIANCES)
        starts = whole_number("starts", starts, 1, _MOST_STARTS)
        max_iter = whole_number("max_iter", max_iter, 1)
        if starts > 1 or not (type(rng) is int and rng >= 0):
            rng = generator(rng)
        each = partial(
            run_each, workers=workers, executor=executor, progress=progress, label="starts"
        )
        with np.errstate(all="ignore"):
            objective, points = Objective(self._problem), [self._first_point(start)]
            if starts > 1:
                draw = draw_start(objective.optimiser, self._layout, points[0])
                points += repeat(draw, starts - 1, rng=rng, progress=False)
            fit = self._fit(objective, each, points, max_iter, cov)
        for doubt in fit.flags.values():
            warnings.warn(doubt, FastKFWarning, stacklevel=2)
        return fit

    def _fit_quietly(self, starts: Iterable[Mapping[str, Any]], max_iter: int) -> CustomResults:
        """For a model of ours, which words its own flags."""
        with np.errstate(all="ignore"):
            points = [self._first_point(start) for start in starts]
            return self._fit(Objective(self._problem), map, points, max_iter, "hessian")

    def _fit(
        self, objective: Objective[Problem], each: Any, points: list[Array], max_iter: int, cov: str
    ) -> CustomResults:
        if (polynomial := objective.find_polynomial()) is not None:
            with suppress(NotPolynomialError):
                return self._fit_by(polynomial, each, points, max_iter, cov)
        return self._fit_by(None, each, points, max_iter, cov)

    def _first_point(self, start: Any) -> Array:
        layout = self._layout
        if start is None:
            return layout.coordinates(layout.starts)
        values = layout.complete(start)
        for name, held in layout.fixed.items():
            if not np.array_equal(values[name], held):
                raise InputError(
                    f"start changes {name}, which is fixed at {held.tolist()!r:.60}. To hold it at "
                    "another value, change its Parameter.fixed."
                )
        x = layout.coordinates(values)
        if why := self._problem.explain(x):
            raise InputError(f"The search cannot start at {describe(values)}. {why}")
        return x

    def _fit_by(
        self, polynomial: Polynomial | None, each: Any, points: list[Array], max_iter: int, cov: str
    ) -> CustomResults:
        problem = self._problem
        maxima, rejections = zip(
            *each(partial(_search_from, problem, polynomial, max_iter), points), strict=True
        )
        objective, best = Objective(problem, polynomial), highest(maxima)
        found, at_bound = settle(objective.optimiser, objective.constraints, maxima[best], max_iter)
        model = problem.state_space(self._layout.values(found.x))
        if polynomial is not None and polynomial.degree > 1:
            # Multiplied out, as in (a - 1000)², its terms may cancel where the function's do not.
            gap = abs(problem.trials.loglike(model) - found.loglike)
            if not (found.converged and gap < 1e-9 + 1e-12 * abs(found.loglike)):
                raise NotPolynomialError
        inference = Inference(objective, found, at_bound, model)
        if found.x is not maxima[best].x:
            objective.confirm(found)
        failure = None
        if not found.converged:
            failure = found.failure(self._layout.labels, max_iter)
            if rejections[best]:
                failure += f". The last point that it rejected: {rejections[best].rstrip('.')}"
        # This also gives the warnings that trials keep back.
        found = found._replace(loglike=model.loglike(problem.trials.sample.values))
        return CustomResults(
            problem, model, found, maxima, inference, failure=failure, cov=cov, title=self._title
        )


def _search_from(
    problem: Problem, polynomial: Polynomial | None, max_iter: int, x: Array
) -> tuple[Maximum, str | None]:
    objective = Objective(problem, polynomial)
    found = maximise(objective.optimiser, x, max_iter)
    objective.confirm(found)
    return found, None if found.converged else objective.rejection()


def _check_signature(build: Any, params: Mapping[str, Parameter]) -> None:
    if not callable(build):
        raise InputError(f"build must be a function of the parameters; got {build!r:.60}.")
    try:
        signature = inspect.signature(build)
    except ValueError:  # a compiled function
        return
    try:
        signature.bind(**params)
    except TypeError as error:
        raise InputError(
            f"build must take the parameters by name, as in build({', '.join(params)}), but it is "
            f"build{signature}: {error}."
        ) from None
