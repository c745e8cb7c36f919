"""The gains and other workings that statsmodels' results hold, and that few callers read."""

from typing import NamedTuple

import numpy as np

from fastkf._arrays import Array, generalised_inverse
from fastkf._kernels import kalman
from fastkf.compat import times, turned
from fastkf.compat.statsmodels._stretch import Stretch, after, diagonals

_NULL_SHARE = 1e-12  # of an error's variance, as in the kernels' factorisation


class Joint(NamedTuple):
    """The update by all series at once. It is zero for missing ones, and in sequential periods."""

    weighted: Array  # F⁻¹ v
    precision: Array  # F⁻¹
    covariances: Array  # Z P
    gain: Array  # K' = F⁻¹ Z P T'


def joint_update(stretch: Stretch) -> Joint:
    model, cov = stretch.model, stretch.forecast_cov
    used = stretch.seen & ~stretch.sequential[:, None]
    roots = kalman.inverse_roots(cov, np.ascontiguousarray(np.where(used, 0.0, np.nan)))
    if roots is None:  # a vague start can swamp the errors
        precision = generalised_inverse(cov * (used[:, :, None] & used[:, None, :]))
    else:
        precision = np.ascontiguousarray(turned(roots)) @ roots
    covariances = turned(after(stretch.arrays["predicted_cov"][:-1], turned(model.design)))
    covariances = np.ascontiguousarray(covariances * used[:, :, None])
    weighted = times(precision, np.where(used, stretch.forecasts()[1], 0.0))
    gain = after(precision @ covariances, turned(model.transition))
    return Joint(weighted, precision, covariances, gain)


class Sequence(NamedTuple):
    """Koopman's update in the sequential periods, with a row for each series."""

    design: Array  # z, decorrelated
    error_variances: Array
    covariances: Array  # M = P_star z
    diffuse_covariances: Array  # M_inf = P_inf z
    gain: Array  # K0
    correction: Array  # K1
    effects: Array  # w, for which the product of the I − K0 z' is I − Σ K0 w'


def _sequential_rows(stretch: Stretch, stack: Array) -> Array:
    whole = np.broadcast_to(stack, (len(stretch.y), *stack.shape[1:]))
    return whole.compress(stretch.sequential, axis=0)


def _outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None, :]


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where `bottom`, which lacks the last axis, is zero."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.inf)[..., None])


def _decorrelated(stretch: Stretch) -> tuple[Array, Array]:
    """C⁻¹ Z and D, where C D C' is the covariance of the observed errors."""
    seen = stretch.seen[stretch.sequential]
    design = _sequential_rows(stretch, stretch.model.design) * seen[:, :, None]
    own = _sequential_rows(stretch, diagonals(stretch.model.obs_cov)) * seen
    if not stretch.correlated:
        return design, own
    cov = _sequential_rows(stretch, stretch.model.obs_cov) * _outer(seen, seen)
    for i in range(seen.shape[1]):
        cov[:, i, i] *= cov[:, i, i] > _NULL_SHARE * own[:, i]
        slopes = _ratio(cov[:, i + 1 :, i], cov[:, i, i])
        design[:, i + 1 :] -= _outer(slopes, design[:, i])
        cov[:, i + 1 :] -= _outer(slopes, cov[:, i])
    return design, diagonals(cov)


def sequential_update(stretch: Stretch) -> Sequence:
    rows = stretch.sequential
    design, errors = _decorrelated(stretch)
    finite = design @ stretch.arrays["predicted_cov"][:-1][rows]
    diffuse = design @ stretch.diffuse_cov[:-1][rows] if stretch.diffuse else np.zeros_like(finite)
    gain, correction, effects = np.zeros_like(finite), np.zeros_like(finite), design.copy()
    variances, spreads = stretch.variances[rows], stretch.diffuse_variances[rows]
    precisions = stretch.precisions[rows]
    for i in range(design.shape[1]):
        gain[:, i] = _ratio(diffuse[:, i], spreads[:, i]) + finite[:, i] * precisions[:, i, None]
        correction[:, i] = _ratio(finite[:, i] - variances[:, i, None] * gain[:, i], spreads[:, i])
        later = design[:, i + 1 :]
        overlaps = np.einsum("tjk,tk->tj", later, diffuse[:, i]) * (spreads[:, i, None] > 0)
        finite[:, i + 1 :] -= _outer(np.einsum("tjk,tk->tj", later, finite[:, i]), gain[:, i])
        finite[:, i + 1 :] -= _outer(overlaps, correction[:, i])
        diffuse[:, i + 1 :] -= _outer(overlaps, gain[:, i])
        effects[:, i + 1 :] -= _outer(np.einsum("tjk,tk->tj", later, gain[:, i]), effects[:, i])
    return Sequence(design, errors, finite, diffuse, gain, correction, effects)


def gain_stacks(stretch: Stretch) -> dict[str, Array]:
    model, joint, rows = stretch.model, joint_update(stretch), stretch.sequential
    stacks = {
        "_kalman_gain": joint.gain,
        "tmp1": joint.covariances,
        "tmp2": joint.weighted,
        "tmp3": turned(after(joint.precision, model.design)),
        "tmp4": turned(after(joint.precision, model.obs_cov) * stretch.seen[:, None, :]),
        "M": np.zeros(joint.gain.shape),
        "M_diffuse": np.zeros(joint.gain.shape),
    }
    if rows.any():
        steps, variances = sequential_update(stretch), stretch.variances[rows]
        stacks["_kalman_gain"][rows] = steps.gain
        stacks["M"][rows], stacks["M_diffuse"][rows] = steps.covariances, steps.diffuse_covariances
        stacks["tmp2"][rows] = _ratio(stretch.innovations[rows, :, None], variances)[..., 0]
        stacks["tmp3"][rows] = turned(_ratio(steps.design, variances))
        diagonals(stacks["tmp4"])[rows] = _ratio(steps.error_variances[..., None], variances)[
            ..., 0
        ]
    return stacks


def observed_first(stretch: Stretch) -> dict[str, Array]:
    """The forecasts of the observed series, moved to the front and followed by zeros."""
    order = np.argsort(~stretch.seen, axis=1, kind="stable")
    periods, rows = np.arange(len(order))[:, None], stretch.sequential
    seen = stretch.seen[periods, order]
    errors = np.where(rows[:, None], stretch.innovations, stretch.forecasts()[1])
    cov = stretch.forecast_cov[periods[:, :, None], order[:, :, None], order[:, None, :]]
    cov[rows] = 0
    diagonals(cov)[rows] = stretch.variances[periods, order][rows]
    return {
        "missing_forecasts": np.where(seen, (stretch.y - errors)[periods, order], 0.0),
        "missing_forecasts_error": np.where(seen, errors[periods, order], 0.0),
        "missing_forecasts_error_cov": cov * _outer(seen, seen),
    }


def closed_loop(stretch: Stretch) -> dict[str, Array]:
    """L = T − K Z"""
    model, rows = stretch.model, stretch.sequential
    closed = after(np.ascontiguousarray(turned(joint_update(stretch).gain)), -model.design)
    if rows.any():
        steps = sequential_update(stretch)
        moved = _sequential_rows(stretch, model.transition) @ turned(steps.gain)
        closed[rows] = -moved @ steps.effects
    closed += model.transition
    return {"innovations_transition": turned(closed)}


def diffuse_estimators(stretch: Stretch) -> dict[str, Array]:
    """r1, N1 and N2 at the start of each period, from Koopman and Durbin's (2000) recursions."""
    arrays, steps, (n, p) = stretch.arrays, sequential_update(stretch), stretch.y.shape
    m = len(stretch.model.mean)
    r1s, n1s, n2s = np.zeros((n + 1, m)), np.zeros((n + 1, m, m)), np.zeros((n + 1, m, m))
    for t in reversed(range(stretch.diffuse)):
        move = stretch.model.transition[t % len(stretch.model.transition)]
        information = arrays["information"][t]
        r0, r1 = arrays["scores"][t] @ move, r1s[t + 1] @ move
        n0, n1, n2 = (move.T @ cov @ move for cov in (information, n1s[t + 1], n2s[t + 1]))
        for i in reversed(range(p)):
            z, error, precision = (
                steps.design[t, i],
                stretch.innovations[t, i],
                stretch.precisions[t, i],
            )
            l0, square = np.eye(m) - np.outer(steps.gain[t, i], z), np.outer(z, z)
            if (spread := stretch.diffuse_variances[t, i]) > 0:
                l1 = -np.outer(steps.correction[t, i], z)
                r1 = z * (error / spread) + r1 @ l0 + r0 @ l1
                crossed = l0.T @ n1 @ l1
                n2 = l0.T @ n2 @ l0 + crossed + crossed.T + l1.T @ n0 @ l1
                n2 -= square * (stretch.variances[t, i] / spread**2)
                n1 = (l0.T @ n1 + l1.T @ n0) @ l0 + square / spread
            else:
                n1 = n1 @ l0
            r0, n0 = z * (error * precision) + r0 @ l0, square * precision + l0.T @ n0 @ l0
        r1s[t], n1s[t], n2s[t] = r1, n1, n2
    return {
        "scaled_smoothed_diffuse_estimator": r1s,
        "scaled_smoothed_diffuse1_estimator_cov": turned(n1s),
        "scaled_smoothed_diffuse2_estimator_cov": n2s,
    }
