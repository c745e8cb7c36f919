"""Fit a batch of series on the O(r) recursion, and on the engine where that would lose digits."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastkf._arguments import real_number, whole_number
from fastkf._arrays import Array, Indices
from fastkf._errors import FastKFError, InputError
from fastkf._kernels.arma import Fact, Mark, Status
from fastkf._kernels.fit import Constraints, Ending
from fastkf.estimation import CustomModel, Parameter, Trials, new_optimiser
from fastkf.models.time_series._data import Batch, Regressors
from fastkf.models.time_series._form import Form, stack_groups
from fastkf.models.time_series._remarks import describe
from fastkf.statespace import Sample, StateSpace

MOST_ROUND_OFF = 1e-6  # in the log-likelihood
_MOST_STARTS = 10_000


class Search(NamedTuple):
    start: Array | None = None  # the entries
    starts: int | None = None
    max_iter: int = 1000


def read_search(form: Form, names: Collection[str], start: Any, starts: Any, limit: Any) -> Search:
    """`names` are those of the regressors, which need no start."""
    max_iter = whole_number("max_iter", limit, 1, 10**9)
    if start is None:
        count = None if starts is None else whole_number("starts", starts, 1, _MOST_STARTS)
        return Search(None, count, max_iter)
    if starts is not None:
        raise InputError("Pass start or starts, not both: a given start is the only one.")
    if not isinstance(start, Mapping | pd.Series):
        raise InputError(f"start must map parameter names to numbers; got {start!r:.60}.")
    known = [*form.entries, *form.constant, *names]
    if unknown := [name for name, _ in start.items() if name not in known]:
        raise InputError(f"No parameter is named {unknown[0]!r}. There are: {', '.join(known)}.")
    given = {str(k): real_number(f"The start of {k}", v) for k, v in start.items()}
    return Search(form.check_start(given), None, max_iter)


class Estimates(NamedTuple):
    """A row per series. The values are a form's entries, its constant, and the regressors'."""

    values: Array
    cov: Array
    marks: NDArray[np.uint8]
    loglike: Array  # of the differences
    round_off: Array  # of the recursion; infinite where the engine took its place
    facts: Indices

    def row(self, j: int) -> "Estimates":
        return Estimates._make(array[j : j + 1] for array in self)


def check(form: Form, sample: Sample, regressors: Regressors) -> None:
    """Raise what a fit would."""
    own, exog = form.simpler or form, _with_waves(form, regressors.values)
    facts = np.array(own.fitter(exog.shape[1]).check(sample.values, exog))
    if facts[Fact.STATUS] != Status.FINE:
        raise describe(form, _without_waves(form, facts), sample, regressors.names)


def estimate(form: Form, search: Search, batch: Batch, *, rough: bool = False) -> Estimates:
    """With `rough`, there is only the likelihood near the maximum, and the values there."""
    if form.simpler:
        series = range(len(batch.exog_rows))
        return join([_estimate_with_waves(form, search, *batch.one(j)) for j in series])
    fitter = form.fitter(batch.exog.shape[1])
    optimiser = new_optimiser(fitter, Constraints(form.blocks()))
    starts = form.starts(search.starts) if search.start is None else stack_groups([[search.start]])
    found = Estimates(*fitter.fit(optimiser, *batch, starts, search.max_iter, rough))
    for j in () if rough else (found.round_off > MOST_ROUND_OFF).nonzero()[0].tolist():
        if found.facts[j, Fact.STATUS] == Status.FINE:
            _refit(form, [found.values[j].copy()], search.max_iter, *batch.one(j), found.row(j))
    return found


def join(parts: Sequence[Estimates]) -> Estimates:
    return Estimates._make(map(np.concatenate, zip(*parts, strict=True)))


def _with_waves(form: Form, exog: Array) -> Array:
    return np.hstack([form.waves(len(exog)), exog]) if form.simpler else exog


def _without_waves(form: Form, facts: Indices) -> Indices:
    waves = form.diffuse_states - (form.simpler or form).diffuse_states
    facts[Fact.COUNT] -= waves
    if facts[Fact.STATUS] == Status.COLLINEAR:
        facts[Fact.CULPRIT] -= waves
        facts[Fact.STATUS] = Status.COLLINEAR if facts[Fact.CULPRIT] >= 0 else Status.UNSEEN_SEASON
    return facts


def _estimate_with_waves(form: Form, search: Search, y: Array, exog: Array) -> Estimates:
    assert form.simpler
    batch = Batch.single(y, _with_waves(form, exog))
    first = estimate(form.simpler, search._replace(start=None), batch, rough=True)
    size = len(form.entries) + exog.shape[1]
    found = first._replace(
        values=np.full((1, size), np.nan),
        cov=np.full((1, size, size), np.nan),
        marks=np.zeros((1, size), np.uint8),
    )
    if _without_waves(form, found.facts[0])[Fact.STATUS] == Status.FINE:
        entries, slopes = first.values[0, : len(form.entries) - 1], first.values[0, ::-1]
        starts = form.from_simpler(entries) if search.start is None else [search.start]
        points = [np.append(own, slopes[: exog.shape[1]][::-1]) for own in starts]
        _refit(form, points, search.max_iter, y, exog, found)
    return found


def state_space(form: Form, values: Array, exog: Array) -> dict[str, Any]:
    """The arguments of `StateSpace`."""
    matrices = form.matrices(values[: len(form.entries)], shift_of(form, values))
    return matrices | {"obs_intercept": intercept(form, values, exog)}


def shift_of(form: Form, values: Array) -> Any:
    """The mean of the differences, for values on the last axis."""
    first = len(form.entries)
    return form.shift * values[..., first : first + len(form.constant)].sum(axis=-1)


def intercept(form: Form, values: Array, exog: Array) -> Any:
    k = exog.shape[1]
    return shift_of(form, values) + (exog @ values[-k:, None] if k else 0)


def _build(form: Form, signs: Array, exog: Array, **parts: Array) -> dict[str, Any]:
    ordered = [parts[f"part{j}"] for j in range(len(parts))]
    return state_space(form, signs * np.concatenate(ordered), exog)


def _refit(
    form: Form, points: list[Array], max_iter: int, y: Array, exog: Array, out: Estimates
) -> None:
    """On the engine, from each of these values."""
    count, given, facts = len(form.entries), [], out.facts[0]
    if not np.isfinite(points).all():
        facts[Fact.STATUS] = Status.NO_LIKELIHOOD
        return
    try:
        for values in points:
            parts, signs = form.parameters(values[:count])
            parts += [Parameter.free(values[count:])] if len(values) > count else []
            given.append({f"part{j}": part for j, part in enumerate(parts)})
        signs = np.append(signs, np.ones(len(values) - count))
        starts = [{name: part._start for name, part in own.items()} for own in given]
        model = CustomModel(y, partial(_build, form, signs, exog), given[0])
        fit = model._fit_quietly(starts, max_iter)
    except FastKFError:  # the data have been checked, so this is round-off
        facts[Fact.STATUS] = Status.NO_LIKELIHOOD
        return
    inference, values, marks = fit._inference, signs * fit._values, out.marks[0]
    marks[:] = Mark.ON_BOUND * inference.at_bound + Mark.UNIDENTIFIED * inference.unidentified
    marks[:count][form.unit_roots(values[:count], facts[Fact.COUNT])] = Mark.ON_BOUND
    rising = _rises_past_bound(form, values, y, exog, fit.loglike)
    facts[Fact.ENDING] = Ending.STILL_RISING if rising else inference._found.ending
    signs[(marks > 0) | rising] = np.nan
    out.values[0], out.cov[0] = values, np.outer(signs, signs) * fit._cov
    out.loglike[0], out.round_off[0] = fit.loglike - form.diffuse_term, np.inf


def _rises_past_bound(form: Form, values: Array, y: Array, exog: Array, loglike: float) -> bool:
    count = len(form.entries)
    nearer = np.append(form.nearer_circle(values[:count]), values[count:])
    if abs(nearer - values).max() < 1e-12:
        return False
    try:
        model = StateSpace(**state_space(form, nearer, exog))
        return Trials(model, Sample(y)).loglike(model) > loglike + 0.01
    except FastKFError:
        return True
