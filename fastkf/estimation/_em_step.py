"""The M-step.

Both equations and the start have the form u = B x + noise, with noise e ~ N(0, S). By Fisher's
identity the gradient G holds the expectations of the M-step, with every gap accounted for:

    Σ E[e x'] = S G_B,        Σ E[e e'] = n S + 2 S G_S S.

So B moves by S G_B (Σ E[x x'])⁻¹. No covariance is inverted, and none is found as a difference
of the states' second moments, which on a chain of integrators cancel. If S varies, or some of B is
held, vec B moves by (Σ S⁻¹ ⊗ E[x x'])⁻¹ vec G_B within its free entries.
"""

from typing import NamedTuple

import numpy as np

from fastkf._arrays import Array, generalised_inverse
from fastkf._kernels.kalman import Run, covariance_roots
from fastkf.estimation._em_plan import Changes, Equation, Plan, in_axes, known_blocks, where_seen
from fastkf.statespace import Gradient, StateSpace

_MOST_SHRINKAGE = 1e-6  # of a variance in one step; beyond it, n S + 2 S G S cancels


class _States(NamedTuple):
    mean: Array
    cov: Array


def smoothed_states(plan: Plan, y: Array, model: StateSpace) -> _States:
    """The regressors; none if no slope is estimated."""
    if not plan.needs_states:
        return _States(np.zeros((len(y), 0)), np.zeros((len(y), 0, 0)))
    return _States(*Run(model._system, y).smoothed_moments())


def maximisation(plan: Plan, y: Array, model: StateSpace, gradient: Gradient) -> Changes:
    states = smoothed_states(plan, y, model)
    changes: Changes = {}
    for equation in plan.equations:
        names = equation.slope + equation.intercept + equation.cov
        if names.startswith("initial"):
            changes |= _start_changes(equation, model, gradient, equation.cov in plan.diagonal)
            continue
        shocks = names.startswith(("transition", "state"))
        cov = model.state_cov if shocks else model.obs_cov
        explained: Array | float = 0.0
        if (equation.slope or equation.intercept) and not equation.noiseless.all():
            if equation.weighted:
                weights = _weights(equation, model, shocks)
                changes |= _weighted_regression(equation, gradient, states, weights)
            else:
                selection = model.selection if shocks else np.eye(len(cov))
                moved, explained = _regression(equation, gradient, states, selection, cov)
                changes |= moved
        if equation.cov:
            excess = 2 * getattr(gradient, equation.cov) - explained
            counts = equation.periods.sum(axis=0)
            changes[equation.cov] = _cov_change(cov, excess, counts, equation.cov in plan.diagonal)
    return changes


def _start_changes(
    equation: Equation, model: StateSpace, gradient: Gradient, diagonal: bool
) -> Changes:
    """Each known block takes its smoothed mean and covariance."""
    cov, score = model._start.cov, gradient.initial_mean
    changes = {equation.intercept: cov @ score} if equation.intercept else {}
    if equation.cov:
        excess = 2 * gradient.initial_cov - np.outer(score, score) * bool(equation.intercept)
        changes[equation.cov] = change = np.zeros_like(cov)
        for own in known_blocks(model):
            change[own, own] = _cov_change(cov[own, own], excess[own, own], np.ones(1), diagonal)
    return changes


def _regression(
    equation: Equation, gradient: Gradient, states: _States, selection: Array, cov: Array
) -> tuple[Changes, Array]:
    """The changes of B, and G_B (Σ E[x x'])⁻¹ G_B', by which they reduce the noise."""
    periods, spread = equation.periods, selection @ cov
    counts = periods.sum(axis=0)
    changes, explained, score = {}, np.zeros_like(cov), np.zeros(len(cov))
    if centred := bool(equation.intercept):
        score = getattr(gradient, equation.intercept) @ selection
        changes[equation.intercept] = spread @ (score / counts)
        explained += np.outer(score / counts, score)
    if equation.slope:
        n, m = states.mean.shape
        origin = states.mean.mean(axis=0) * centred  # so that a large level does not cancel
        shifted = states.mean - origin
        offset = centred * periods.T @ shifted / counts[:, None]
        squares = states.cov + shifted[:, :, None] * shifted[:, None, :]
        moments = (periods.T @ squares.reshape(n, -1)).reshape(-1, m, m)
        moments -= counts[:, None, None] * offset[:, :, None] * offset[:, None, :]
        cross = selection.T @ getattr(gradient, equation.slope) - score[:, None] * (origin + offset)
        solved = (cross[:, None, :] @ generalised_inverse(moments))[:, 0]
        changes[equation.slope] = spread @ solved
        explained += solved @ cross.T
        if centred:
            changes[equation.intercept] -= spread @ (solved * (origin + offset)).sum(axis=1)
    return changes, explained


def _weights(equation: Equation, model: StateSpace, shocks: bool) -> Array:
    """Each period's S⁻¹ in the equation's axes, and zero where it does not count."""
    counted = equation.periods
    if shocks:
        return (
            generalised_inverse(in_axes(model._matrices.noise, equation.axes)) * counted[:, :, None]
        )
    weights = np.linalg.inv(where_seen(model._matrices.obs_cov, counted > 0))
    return np.asarray(weights * counted[:, :, None] * counted[:, None, :])


def _weighted_regression(
    equation: Equation, gradient: Gradient, states: _States, weights: Array
) -> Changes:
    """Generalised least squares on x = (1, a - origin)."""
    n, size = weights.shape[:2]
    m = states.mean.shape[1] * bool(equation.slope)
    origin = states.mean[:, :m].mean(axis=0) * bool(equation.intercept)
    x = np.column_stack([np.ones(n), states.mean[:, :m] - origin])
    squares = x[:, :, None] * x[:, None, :]
    squares[:, 1:, 1:] += states.cov[:, :m, :m]
    information = np.tensordot(weights, squares, (0, 0)).swapaxes(1, 2)
    score = np.zeros((size, 1 + m))
    if equation.intercept:
        score[:, 0] = getattr(gradient, equation.intercept) @ equation.axes
    if equation.slope:
        score[:, 1:] = equation.axes.T @ getattr(gradient, equation.slope) - score[:, :1] * origin
    free = np.column_stack([np.full(size, bool(equation.intercept)), equation.regressors[:, :m]])
    solved = np.zeros_like(score)
    solved[free] = generalised_inverse(information[free][None, :, free])[0] @ score[free]
    moved = equation.axes @ solved
    changes = (
        {equation.intercept: moved[:, 0] - moved[:, 1:] @ origin} if equation.intercept else {}
    )
    return changes | ({equation.slope: moved[:, 1:]} if equation.slope else {})


def _cov_change(cov: Array, excess: Array, counts: Array, diagonal: bool) -> Array:
    """S excess S / n, formed so that S stays semidefinite and keeps its null space."""
    if diagonal:
        variances = cov.diagonal()
        growth = variances * excess.diagonal() / counts
        return np.diag(variances * np.maximum(growth, _MOST_SHRINKAGE - 1))
    root = covariance_roots(np.ascontiguousarray(cov[None]))[0]
    growth, axes = np.linalg.eigh(root @ excess @ root.T / counts[0])
    factor = root.T @ axes * np.sqrt(np.maximum(1 + growth, _MOST_SHRINKAGE))
    return np.asarray(factor @ factor.T - cov)
