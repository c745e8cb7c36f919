"""statsmodels' approximate diffuse start: when it matters, and the exact one in its place."""

import warnings
from copy import copy
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from fastkf._errors import warn_caller
from fastkf.compat.statsmodels._likelihood import Task, at_best_scale, check
from fastkf.compat.statsmodels._reading import Model, start_blocks
from fastkf.compat.statsmodels._record import OPEN_RECORDS, Unsupported

_VAGUE = 1e6  # statsmodels' variance; a smaller one is a prior that someone chose
_MATTERS = 0.2  # standard errors


def start_matters(ssm: Any) -> float:
    """The start's variance if an exact start would change the present results; otherwise zero."""
    try:
        vague = [
            (states, block.approximate_diffuse_variance)
            for states, block in start_blocks(ssm)
            if block.initialization_type == "approximate_diffuse"
            and block.approximate_diffuse_variance >= _VAGUE
        ]
        if not vague or ssm.filter_timing:
            return 0.0
        task, blocks = ssm._read({}), [states for states, _ in vague]
        possible = _largest_influence(task, blocks) > _MATTERS / 4
        return vague[0][1] if possible and _influence(task, blocks) > _MATTERS else 0.0
    except Unsupported:
        return 0.0


def check_start(ssm: Any) -> None:
    if variance := start_matters(ssm):
        message = (
            f"statsmodels starts the states from zero with a variance of {variance:g}, which is "
            "not vague in the units of these data. It distorts the estimates, their standard "
            "errors and the forecasts. Pass exact_diffuse=True to fk.accelerate or fk.accelerated, "
            "or divide the data by a power of ten."
        )
        for record in OPEN_RECORDS:
            if record.in_worker or _all_ignored():
                record.unheard.append(message)
        warn_caller(message)


def _largest_influence(task: Task, blocks: list[slice]) -> float:
    """Roughly, for states as large as the data and known no better than that."""
    model, states = task.model, np.r_[tuple(blocks)]
    size = np.nan_to_num(abs(task.y)).max() + abs(model.obs_intercept).max()
    loadings = abs(model.design[:, :, states]).max(axis=(0, 1))
    size = size / loadings[loadings > 0].min(initial=1) + abs(model.mean[states]).max()
    scale = at_best_scale(task)[1]
    return float(size**2 * np.sqrt(len(states)) / (scale * model.cov.diagonal()[states].min()))


def _influence(task: Task, blocks: list[slice]) -> float:
    """About the length of the change that the start makes to the standardised forecast errors.

    A change δ in an error z moves its term of the log-likelihood by z δ.
    """
    model = at_best_scale(task)[0]
    exact = _with_diffuse(model, blocks)
    runs = model.run(task.y), exact.run(task.y)
    ours, limit = (run.likelihood_terms() for run in runs)
    for run in runs:
        check(run)
    count, diffuse_count, _, squares = runs[1].sums
    changes = np.sort(abs(ours - limit)[task.burn :])
    if runs[1].diffuse_periods > task.burn:  # each such term differs by log(variance) / 2
        head = exact.run(task.y[: task.burn])
        head.likelihood()
        changes = changes[: max(len(changes) - diffuse_count + head.sums[1], 0)]
    misfit = max(squares / max(count - diffuse_count, 1), 1)  # far from a maximum, z is large
    return float(np.linalg.norm(changes) / np.sqrt(misfit))


def _with_diffuse(model: Model, blocks: list[slice]) -> Model:
    mean, cov, diffuse = model.mean.copy(), model.cov.copy(), list(model.diffuse_states)
    for states in blocks:
        mean[states] = cov[states, states] = 0
        diffuse += range(states.start, states.stop)
    return model._replace(mean=mean, cov=cov, diffuse_states=sorted(diffuse))


def _all_ignored() -> bool:
    """Whether every warning is being ignored, as pmdarima does around its fits."""
    filters: Any = warnings.filters
    return bool(filters) and filters[0] == ("ignore", None, Warning, None, 0)


def ask_for_exact_start(model: Any) -> None:
    """The model may still be in its `__init__`.

    statsmodels' own option also drops the burn. That is sound only if no parameter moves the
    diffuse states: otherwise the first terms, -log(F∞) / 2, can rise without bound.
    """
    model.ssm._exact_diffuse = True
    integrated = isinstance(model, SARIMAX) and model.enforce_stationarity
    if integrated or (isinstance(model, UnobservedComponents) and not model.cycle):
        if not model.use_exact_diffuse and getattr(model, "_loglikelihood_burn", 0) is None:
            model.ssm.loglikelihood_burn = 0
        model.use_exact_diffuse = True
    make_start_exact(model.ssm)


def make_start_exact(ssm: Any) -> None:
    """The initialization may be shared with another model, so it is replaced, not changed."""
    if hasattr(ssm.initialization, "blocks"):
        ssm.initialization = _exact(ssm.initialization)


def _exact(start: Any) -> Any:
    blocks = {states: _exact(block) for states, block in start.blocks.items()}
    approximate = start.initialization_type == "approximate_diffuse"
    if not approximate and blocks == start.blocks:
        return start
    other = copy(start)
    other.blocks, other._representations, other._initializations = blocks, {}, {}
    if approximate:
        other.initialization_type, other.constant = "diffuse", np.zeros(start.k_states)
    return other
