"""Each period's derivative of the log-likelihood, along given changes of a model."""

from collections.abc import Sequence
from math import log, pi

import numpy as np

from fastkf._arrays import Array, Indices
from fastkf._errors import warn_caller
from fastkf._kernels.kalman import Run, System, Workspace, split_numbers
from fastkf.statespace._gradient import new_workspace
from fastkf.statespace._initial import Start, stationary_block
from fastkf.statespace._matrices import Matrices
from fastkf.statespace._stationary import stationary_change

_SAME_TERMS, _SAME_TOTAL, _ROUGH = 1e-9, 1e-8, 1e-3
_STEP = 1e-4


def find_scores(matrices: Matrices, start: Start, y: Array, places: Indices, rows: Array) -> Array:
    """(periods, rows), for changes of about a standard error in these of a workspace's numbers.

    They are exact, from the derivative of the filter's recursions, if those reproduce the filter's
    terms and add up to the gradient. Otherwise they are central differences; NaN if those fail.
    """
    workspace = new_workspace(matrices, start, y, checks=False)
    like, centre = [*matrices[:7], start.mean, start.cov], workspace.numbers.copy()
    for part in set(
        np.searchsorted(np.cumsum([own.size for own in like]), places, "right").tolist()
    ):
        workspace.want(part)
    found = workspace.evaluate(True)
    totals = rows @ workspace.gradient[places] if found else np.full(len(rows), np.nan)
    terms = workspace.likelihood_terms()
    assert terms is not None
    constants = log(2 * pi) * (y == y).reshape(len(y), -1).sum(axis=1)
    scores = np.zeros((len(rows), len(y)))
    for own, row, total in zip(scores, rows, totals, strict=True):
        change = np.zeros(len(centre))
        change[places] = row
        sums = _tangent(matrices, start, y, split_numbers(change.copy(), like))
        if sums is not None:
            own[:] = -(sums[:, 1] + sums[:, 3]) / 2
            miss = terms + (constants + sums[:, 0] + sums[:, 2]) / 2
            same_terms = (abs(miss) <= _SAME_TERMS * (1 + abs(terms))).all()
            if same_terms and abs(own.sum() - total) <= _SAME_TOTAL * abs(own).sum():
                continue
        own[:], longer = (_differences(workspace, centre, change, h) for h in (_STEP, 3 * _STEP))
        if abs(own - longer).sum() > _ROUGH * (1 + abs(own).sum()):
            warn_caller(
                "The scores are lost in the round-off of the likelihood's terms, and so are any "
                "standard errors from them. Rescale the model, or use cov='hessian'."
            )
    return scores.T


def _differences(workspace: Workspace, centre: Array, change: Array, step: float) -> Array | float:
    workspace.numbers[:] = centre + step * change
    up = workspace.likelihood_terms()
    workspace.numbers[:] = centre - step * change
    down = workspace.likelihood_terms()
    return np.nan if up is None or down is None else (up - down) / (2 * step)


def _tangent(matrices: Matrices, start: Start, y: Array, change: list[Array]) -> Array | None:
    transition, design, selection, state_cov, obs_cov, *intercepts, mean, cov = change
    loadings = matrices.selection.swapaxes(1, 2)
    half = (selection @ matrices.state_cov + matrices.selection @ state_cov / 2) @ loadings
    noise = half + half.swapaxes(1, 2)
    if start.stationary_states:
        states, square = stationary_block(start)
        mean[states], cov[square] = stationary_change(
            (matrices.transition[0][square], start.mean[states], start.cov[square]),
            (transition[0][square], intercepts[0][0, states], noise[0][square]),
        )
    model = [*matrices[:2], matrices.noise, *matrices[4:7], start.mean, start.cov]
    moves = [transition, design, noise, obs_cov, *intercepts, mean, cov]
    return tangent_sums(model, moves, start.diffuse_states, y)


def tangent_sums(
    model: Sequence[Array],
    moves: Sequence[Array],
    diffuse_states: list[int],
    y: Array,
    vague: Array | None = None,
) -> Array | None:
    """Run.tangent for the arrays of a System and their changes, whatever the errors.

    `vague` is a part of the start's diagonal, to be carried apart from the rest.
    """
    if has_covariances(model[3]) or has_covariances(moves[3]):
        model, moves = _errors_as_states(model, 1), _errors_as_states(moves, 0)
        vague = None if vague is None else np.pad(vague, (0, len(model[6]) - len(vague)))
    cov = model[7] if vague is None else model[7] - np.diag(vague)
    system = System(*model[:7], cov, diffuse_states)  # type: ignore[call-arg, arg-type]
    return Run(system, y).tangent(tuple(moves), cov, vague)


def has_covariances(stack: Array) -> bool:
    return bool(np.count_nonzero(stack) > np.count_nonzero(stack.diagonal(0, 1, 2)))


def _errors_as_states(arrays: Sequence[Array], loading: float) -> list[Array]:
    """The same model with no errors, since the recursions take one series at a time."""
    transition, design, noise, obs_cov, state_intercept, obs_intercept, mean, cov = arrays
    p, m = design.shape[1:]

    def joined(own: Array, errors: Array) -> Array:
        result = np.zeros((max(len(own), len(errors)), m + p, m + p))
        result[:, :m, :m], result[:, m:, m:] = own, errors
        return result

    none = np.zeros((1, p, p))
    return [
        joined(transition, none),
        np.concatenate([design, np.broadcast_to(loading * np.eye(p), (len(design), p, p))], axis=2),
        joined(noise, np.roll(obs_cov, -1, axis=0)),
        none,
        np.pad(state_intercept, [(0, 0), (0, p)]),
        obs_intercept,
        np.pad(mean, (0, p)),
        joined(cov[None], obs_cov[:1])[0],
    ]
