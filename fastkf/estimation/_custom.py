"""Maximum likelihood for a state-space model that the user defines."""

import inspect
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from copy import copy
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
from fastkf.estimation._diffuse import pulled_by_scale
from fastkf.estimation._inference import (
    COVARIANCES,
    in_parameters,
    infer,
    leave_loose_bounds,
    mark_plateaus,
    move_to_bounds,
)
from fastkf.estimation._likelihood import Build, Likelihood
from fastkf.estimation._parameter import Layout, Parameter
from fastkf.estimation._repeat import Seed, repeat, run_each
from fastkf.estimation._scales import find_scales
from fastkf.estimation._search import Peak, best_peak, climb, draw_start, leave_plateau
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
        self._likelihood = Likelihood(y, build, self._layout)
        self._title = str(title)

    def __repr__(self) -> str:
        periods = len(self._likelihood.trials.sample.values)
        return f"<CustomModel: {len(self._layout.labels)} parameters, {periods} periods>"

    def state_space(self, values: Mapping[str, ArrayLike] | None = None) -> StateSpace:
        """The model at these values of the parameters. Those left out take their starts."""
        return self._likelihood.state_space(self._layout.complete(values))

    def loglike(self, values: Mapping[str, ArrayLike] | None = None) -> float:
        """The log-likelihood at these values."""
        return self.state_space(values).loglike(self._likelihood.trials.sample.values)

    def gradient(self, values: Mapping[str, ArrayLike] | None = None) -> pd.Series:
        """Its derivative in each estimated entry; NaN for one on a bound."""
        slopes = self._derivatives(values, by_period=False)
        return pd.Series(slopes, index=self._layout.labels, name="gradient")

    def scores(self, values: Mapping[str, ArrayLike] | None = None) -> pd.DataFrame:
        """Each period's part of the gradient."""
        slopes = self._derivatives(values, by_period=True)
        return label_scores(slopes, self._likelihood.trials.sample, self._layout.labels)

    def _derivatives(self, values: Mapping[str, ArrayLike] | None, *, by_period: bool) -> Array:
        layout, likelihood = self._layout, copy(self._likelihood)
        x, value = layout.coordinates(layout.complete(values)), self.loglike(values)
        with np.errstate(all="ignore"):
            steps = find_scales(likelihood.loglike, x, value, layout.reach).steps
            reached, slopes = likelihood.gradient(x, steps, precise=True)
            if reached == -inf:
                raise NumericalError(f"There is no gradient here. {likelihood.rejection}")
            if by_period:
                slopes = likelihood.scores(x, steps)
            at_bound = layout.on_boundary(abs(x - layout.nearest_edge(x)) < 1e-7 * steps)
            return in_parameters(layout, layout.jacobian(x, steps), slopes, at_bound)

    def fit(
        self,
        *,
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
        """
        one_of("cov", cov, COVARIANCES)
        starts = whole_number("starts", starts, 1, _MOST_STARTS)
        max_iter, rng = whole_number("max_iter", max_iter, 1), generator(rng)
        layout, likelihood = self._layout, copy(self._likelihood)
        points = [layout.coordinates(layout.starts)]
        with np.errstate(all="ignore"):
            if starts > 1:
                draw = draw_start(likelihood, points[0])
                points += repeat(draw, starts - 1, rng=rng, progress=False)
            peaks = run_each(
                partial(_search_from, likelihood, max_iter),
                points,
                workers=workers,
                executor=executor,
                progress=progress,
                label="starts",
            )
            peak = leave_loose_bounds(likelihood, best_peak(peaks), max_iter)
            peak, at_edge = move_to_bounds(likelihood, peak)
            peak = mark_plateaus(likelihood, peak)
            scores = likelihood.scores(peak.x, peak.scales.steps)
            model = likelihood.state_space(layout.values(peak.x))
            pulled = pulled_by_scale(likelihood, peak, model)
            inference = infer(likelihood, peak, at_edge, scores, pulled)
        # This also gives the warnings that trials keep back.
        peak = peak._replace(loglike=model.loglike(likelihood.trials.sample.values))
        fit = CustomResults(
            layout,
            model,
            likelihood.trials,
            peak,
            peaks,
            inference,
            cov=cov,
            title=self._title,
            coarse=likelihood.coarse,
        )
        for doubt in fit.flags.values():
            warnings.warn(doubt, FastKFWarning, stacklevel=2)
        return fit


def _search_from(likelihood: Likelihood, max_iter: int, x: Array) -> Peak:
    own = copy(likelihood)
    own.rejection = None
    with np.errstate(all="ignore"):
        peak = leave_plateau(own, climb(own, x, max_iter), x, max_iter)
    if peak.failure and own.rejection:
        why = f"{peak.failure}. The last point that it rejected: {own.rejection.rstrip('.')}"
        return peak._replace(failure=why)
    return peak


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
