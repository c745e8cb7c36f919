"""The latent variables: smoothed, projected, and in the decompositions."""

from functools import partial

import numpy as np
import pandas as pd

from fastkf.models import Floats
from fastkf.models.translog._inference import Estimate
from fastkf.models.translog._problem import Problem
from fastkf.statespace import Initial, StateSpace


def smooth(
    problem: Problem, point: Floats, anchor: int = 0, horizon: int = 0
) -> tuple[Floats, Floats, Floats]:
    """The biases but the last, and technology, given the data, for `horizon` years beyond it.

    Returns their levels, and the means and covariances of their changes from row `anchor` on.
    The state is (z, level, w), where w keeps the anchor year's values once that year is past.
    """
    parts, n, years = problem.split(point), problem.n, problem.periods + horizon
    m = len(parts.free)
    values = np.column_stack([parts.loadings, np.eye(n)[-1], np.zeros((n, n))])
    memory = np.eye(m + 1 + n)[m + 1 :]
    transition = np.tile(np.eye(m + 1 + n), (years, 1, 1))
    transition[:, :m, :m], transition[:, m, :m] = parts.dynamics, parts.loadings[-1]
    transition[anchor, m + 1 :] = values
    noise = np.zeros((m + 1 + n, m + 1 + n))
    noise[:m, :m] = parts.shock_root @ parts.shock_root.T
    design, y = np.zeros((years, n, m + 1 + n)), np.full((years, n), np.nan)
    design[: problem.periods] = problem.signal() @ values
    y[: problem.periods] = problem.y - np.tensordot(parts.coefficients, problem.regressors, 1)
    start = [Initial.known(np.zeros(m), np.eye(m))] if m else []
    start += [Initial.diffuse(1), Initial.known(np.zeros(n), np.zeros((n, n)))]
    result = StateSpace(
        transition=transition,
        design=design,
        state_cov=noise,
        obs_cov=problem.obs_cov(parts),
        initial=Initial.blocks(*start),
    ).smooth(y)

    slopes, acceleration = problem.trend(point)
    time = np.arange(years)
    levels = result.smoothed_mean @ values.T + np.outer(time, slopes)
    levels[:, -1] += acceleration * time**2 / 2
    cov = (values - memory) @ result.smoothed_cov[anchor:] @ (values - memory).T
    cov[0] = 0
    return levels, levels[anchor:] - levels[anchor], cov


def bands(
    problem: Problem, estimate: Estimate, anchor: int, horizon: int, reach: float
) -> pd.DataFrame:
    """Changes since the anchor, with the smoother's variance plus that due to the estimates.

    ``induced`` holds prices at those of the last year, so it means something only from there.
    """
    n, sample = problem.n, problem.sample
    weights = np.column_stack(
        [
            np.vstack([problem.complete(np.eye(n - 1)), np.zeros(n)]),
            np.eye(n)[-1],
            np.append(-sample.prices[-1], 0),
            -np.eye(n)[-1],
        ]
    )
    _, changes, cov = smooth(problem, estimate.point, anchor, horizon)
    root = estimate.propagate(partial(_weighted, problem, anchor, horizon, weights))
    variance = np.einsum("ia,tij,ja->ta", weights, cov, weights).clip(0) + (root**2).sum(axis=-1)
    mean, std = changes @ weights + 0.0, np.sqrt(variance)
    table = np.stack([mean, std, mean - reach * std, mean + reach * std], axis=-1)
    variables = [*sample.spec.inputs, "technology", "induced", "autonomous"]
    return pd.DataFrame(
        table.reshape(len(mean), -1),
        index=pd.Index(sample.years[anchor] + np.arange(len(mean)), name="year"),
        columns=pd.MultiIndex.from_product([variables, ["mean", "std", "lower", "upper"]]),
    )


def yearly_shares(problem: Problem, point: Floats, levels: Floats) -> dict[str, Floats]:
    """Each year's Δv = B Δx + Δf + residual, at the actual prices."""
    sample = problem.sample
    change = np.diff(sample.shares, axis=0)
    price = np.diff(sample.prices, axis=0) @ problem.beta(point)[:-1]
    bias = problem.complete(np.diff(levels[:, :-1], axis=0))
    residual = change - price - bias
    return {"change": change, "price_effect": price, "bias": bias, "residual": residual}


def yearly_price(problem: Problem, point: Floats, levels: Floats) -> dict[str, Floats]:
    """Each year's fall in the log relative output price, by Δ(x'f) = x[t]'Δf + f[t-1]'Δx."""
    x, biases = problem.sample.prices, levels[:, :-1]
    beta, alpha = problem.beta(point)[:-1, :-1], problem.alpha(point)[:-1]
    weights = alpha + (x[1:] + x[:-1]) / 2 @ beta + biases[:-1]
    parts = {
        "price_effect": -(weights * np.diff(x, axis=0)).sum(axis=1),
        "induced": -(x[1:] * np.diff(biases, axis=0)).sum(axis=1),
        "autonomous": -np.diff(levels[:, -1]),
    }
    reduction = -np.diff(problem.sample.output_price)
    return {"reduction": reduction, **parts, "residual": reduction - sum(parts.values())}


def _weighted(problem: Problem, anchor: int, horizon: int, weights: Floats, at: Floats) -> Floats:
    return smooth(problem, at, anchor, horizon)[1] @ weights
