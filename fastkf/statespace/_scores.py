"""Each period's derivative of the log-likelihood, along given changes of a model."""

from collections.abc import Iterable, Sequence
from math import log, pi

import numpy as np

from fastkf._arrays import Array
from fastkf._kernels.kalman import Run, System
from fastkf.statespace._gradient import new_workspace, split_numbers
from fastkf.statespace._initial import Start, stationary_block
from fastkf.statespace._matrices import Matrices
from fastkf.statespace._stationary import stationary_change

_SAME_TERMS = 1e-9
_STEP = 1e-4


def find_scores(matrices: Matrices, start: Start, y: Array, changes: Iterable[Array]) -> Array:
    """(periods, changes), for changes of a workspace's numbers of about a standard error.

    They are exact, from the derivative of the filter's recursions. Where those recursions do not
    reproduce the filter's own terms, they are central differences; NaN if those fail too.
    """
    workspace = new_workspace(matrices, start, y, checks=False)
    centre, terms = workspace.numbers.copy(), workspace.likelihood_terms()
    assert terms is not None
    constants = log(2 * pi) * (y == y).reshape(len(y), -1).sum(axis=1)
    like = [*matrices[:7], start.mean, start.cov]
    columns = []
    for change in changes:
        sums = _tangent(matrices, start, y, split_numbers(change, like))
        if sums is not None:
            miss = terms + (constants + sums[:, 0] + sums[:, 2]) / 2
            if (abs(miss) <= _SAME_TERMS * (1 + abs(terms))).all():
                columns.append(-(sums[:, 1] + sums[:, 3]) / 2)
                continue
        sides = []
        for step in _STEP, -_STEP:
            workspace.numbers[:] = centre + step * change
            side = workspace.likelihood_terms()
            sides.append(np.full(len(y), np.nan) if side is None else side)
        columns.append((sides[0] - sides[1]) / (2 * _STEP))
    return np.reshape(columns, (-1, len(y))).T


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
    if any(np.count_nonzero(own) > np.count_nonzero(own.diagonal(0, 1, 2)) for own in (
        matrices.obs_cov, obs_cov
    )):  # fmt: skip
        model, moves = _errors_as_states(model, 1), _errors_as_states(moves, 0)
    system = System(*model, start.diffuse_states)  # type: ignore[call-arg, arg-type]
    return Run(system, y).tangent(tuple(moves), model[-1])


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
