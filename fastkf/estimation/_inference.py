"""What a maximum says of its own precision: bounds, flat directions and covariances."""

from typing import NamedTuple

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import NumericalError
from fastkf.estimation._parameter import Layout
from fastkf.estimation._search import SAME_HEIGHT, Peak, climb
from fastkf.estimation._shape import FLAT, Mask, Objective, resolve

COVARIANCES = {"hessian": "Hessian", "opg": "outer product", "sandwich": "sandwich"}

# In standard errors: near enough to try the bound itself, and too near to tell from it.
_NEAR_EDGE, _AT_EDGE = 0.03, 1e-3
_FLAT_SHARE = 1e-3


class Inference(NamedTuple):
    """Each array runs over the layout's labels."""

    covariances: dict[str, Array]
    scores: Array
    at_bound: Mask
    unidentified: Mask
    pulled: Mask  # by the scale of the diffuse states


def leave_loose_bounds(objective: Objective, peak: Peak, max_iter: int) -> Peak:
    """Search again from inside each bound that the likelihood does not press on.

    Such a point may be the end of a level ridge, which shows as flat only away from its ends.
    """
    if peak.information is None:
        return peak
    steps, idle = peak.scales
    near = abs(peak.x - objective.layout.nearest_edge(peak.x)) < _NEAR_EDGE * steps
    loose = near & ~idle & (abs(peak.information.diagonal()) < _NEAR_EDGE)
    inside = peak.x + 0.3 * steps * loose
    if not loose.any() or objective.loglike(inside) == -np.inf:
        return peak
    other = climb(objective, inside, max_iter)
    return other if not other.failure and other.loglike > peak.loglike - SAME_HEIGHT else peak


def move_to_bounds(objective: Objective, peak: Peak) -> tuple[Peak, Mask]:
    """Put exactly on its edge each coordinate that has converged to it."""
    edges = objective.layout.nearest_edge(peak.x)
    distance = np.where(peak.scales.idle, np.nan, abs(peak.x - edges) / peak.scales.steps)
    at_edge = distance < _AT_EDGE
    for j in np.flatnonzero(distance < _NEAR_EDGE):
        trial = peak.x.copy()
        trial[j] = edges[j]
        if (value := objective.loglike(trial)) > peak.loglike - 1e-9:
            peak, at_edge[j] = peak._replace(x=trial, loglike=value), True
    return peak, at_edge


def mark_plateaus(objective: Objective, peak: Peak) -> Peak:
    """Count as idle a coordinate that has run off to where it no longer matters.

    The logarithm of a variance that should be zero does so. Its tiny curvature means nothing.
    """
    if peak.information is None:
        return peak
    steps, idle = peak.scales.steps, peak.scales.idle.copy()
    for j in np.flatnonzero(~idle & (peak.information.diagonal() < 0.1)):
        step = np.eye(len(steps))[j] * steps[j]
        drops = [
            [peak.loglike - objective.loglike(peak.x + s * h * step) for h in (1, 3)]
            for s in (1, -1)
        ]
        idle[j] = np.abs(drops).max(axis=1).min() < 1e-4
    return peak._replace(scales=peak.scales._replace(idle=idle))


def in_parameters(layout: Layout, jacobian: Array, slopes: Array, at_bound: Mask) -> Array:
    """Derivatives in x (the last axis) as derivatives in the entries; NaN on the boundary."""
    result = np.full(slopes.shape, np.nan)
    for _, _, span in layout.blocks:
        own = span.start + np.flatnonzero(~at_bound[span])
        block = jacobian[np.ix_(own, own)]
        if np.array_equal(block, np.diag(block.diagonal())):
            result[..., own] = slopes[..., own] / block.diagonal()
        else:
            units = abs(block).max(axis=1)
            result[..., own] = slopes[..., own] @ np.linalg.inv(block / units[:, None]) / units
    return result


def infer(
    objective: Objective, peak: Peak, at_edge: Mask, scores: Array, pulled: Mask
) -> Inference:
    """The delta method, within the directions where the likelihood is curved."""
    layout, k, steps = objective.layout, len(peak.x), peak.scales.steps
    at_bound = layout.on_boundary(at_edge)
    jacobian = layout.jacobian(peak.x, steps)
    singular = layout.on_boundary(at_edge | (peak.x == layout.nearest_edge(peak.x)))
    natural_scores = in_parameters(layout, jacobian, scores, singular)
    covariances = {kind: np.full((k, k), np.nan) for kind in COVARIANCES}
    if peak.information is None:
        return Inference(covariances, natural_scores, at_bound, np.zeros(k, bool), pulled)

    shape = resolve(objective, peak.x, peak.scales, peak.information, np.zeros(k), ~at_edge)
    curved = shape.curved & (shape.curvatures > 0)
    response = jacobian * steps * ~at_edge
    largest = abs(response).max(axis=1, initial=0, keepdims=True)
    relative = response / np.where(largest > 0, largest, 1)
    flat_part = np.linalg.norm(relative @ shape.axes[:, ~curved], axis=1)
    unidentified = flat_part > _FLAT_SHARE * np.linalg.norm(relative, axis=1)
    unidentified = (unidentified | peak.scales.idle) & ~at_bound

    # In these coordinates the Hessian is minus the identity.
    whiten = shape.basis[:, curved]
    response = response @ whiten
    response[at_bound | unidentified] = np.nan
    largest = abs(response).max(axis=1, initial=0)
    for j in np.flatnonzero((largest > 1e150) | ((largest > 0) & (largest < 1e-150))):
        raise NumericalError(
            f"The standard error of {layout.labels[j]} is about {largest[j]:.0e}, so its square is "
            "beyond float64. Rescale the data."
        )
    covariances["hessian"] = response @ response.T
    white_scores = (scores * steps)[:, ~at_edge] @ whiten[~at_edge]
    if np.isfinite(white_scores).all():
        sizes, directions = np.linalg.eigh(white_scores.T @ white_scores)
        # Scores sum to zero, so with too few periods their outer product is singular.
        if sizes.min(initial=1) > FLAT:
            for kind, power in [("opg", -0.5), ("sandwich", 0.5)]:
                root = response @ (directions * sizes**power)
                covariances[kind] = root @ root.T
    lacking = at_bound | unidentified
    for cov in covariances.values():
        cov[lacking | lacking[:, None]] = np.nan
    return Inference(covariances, natural_scores, at_bound, unidentified, pulled)
