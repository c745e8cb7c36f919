"""What a maximum says of its own precision, and which of its bounds it is on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastkf.estimation import Maximum, Precision
from fastkf.models import Floats, Mask
from fastkf.models.translog._problem import STEP, Problem

# The barrier leaves a slack of its weight over the multiplier, so near 1e-8 where it binds.
_BINDING = 1e-5
_VANISHED = 1e-3  # a standard deviation, in units of the series' yearly changes
_UNIT_ROOT = 1e-6
_FLAT = 1e-5  # a curvature, in units of the scales, near the round-off of its differences
_FLAT_SHARE = 1e-2
_PINNED = 1e-3  # of a coordinate's scale: only the barrier makes a standard error so small


class Estimate(NamedTuple):
    point: Floats
    steps: Floats
    precision: Precision

    def propagate(self, function: Callable[[Floats], Floats]) -> Floats:
        """The delta method: a root of the covariance, NaN for a value that is not identified."""
        return self.spread(differences(function, self.point, self.steps))

    def spread(self, jacobian: Floats) -> Floats:
        root = jacobian @ self.precision.root
        root[self.precision.unidentified(jacobian, _FLAT_SHARE)] = np.nan
        return root

    def pinned(self, jacobian: Floats) -> Mask:
        """The values that the binding constraints alone determine."""
        spread = np.linalg.norm(jacobian @ self.precision.root, axis=-1)
        return np.asarray(spread < _PINNED * np.linalg.norm(jacobian, axis=-1))


class Bounds(NamedTuple):
    """`slack` is the least eigenvalue of C⁻¹(C - B) in each year; directions are unit rows."""

    slack: Floats
    silent_errors: Floats
    silent_shocks: Floats
    largest_root: float

    @property
    def binding(self) -> Mask:
        return self.slack < _BINDING

    @property
    def unit_root(self) -> bool:
        return self.largest_root > 1 - _UNIT_ROOT


def differences(function: Callable[[Floats], Floats], point: Floats, steps: Floats) -> Floats:
    """Derivatives along a new last axis, in units of `steps`."""
    rows = [function(point + move) - function(point - move) for move in np.diag(STEP * steps)]
    return np.stack(rows, axis=-1) / (2 * STEP)


def invert(information: Floats) -> Precision:
    curvatures, axes = np.linalg.eigh(information)
    return Precision.from_axes(axes.T, curvatures, curvatures > _FLAT)


def find_estimate(
    problem: Problem, found: Maximum, scores: Callable[[Problem, Floats, Floats], Floats] | None
) -> Estimate:
    """With the inverse Hessian, or given `scores` for each year, the sandwich around them."""
    if found.information is None:
        return Estimate(found.x, found.scales, Precision.unknown(len(found.x)))
    precision = invert(found.information)
    if scores is not None:
        yearly = scores(problem, found.x, found.scales)
        precision = precision.with_scores("sandwich", yearly, full_rank=False)
    return Estimate(found.x, found.scales, precision)


def find_bounds(problem: Problem, point: Floats) -> Bounds:
    parts, k = problem.split(point), problem.n - 1
    whiten = np.linalg.inv(np.linalg.cholesky(problem.limits))
    relative = whiten @ problem.beta(point)[:k, :k] @ whiten.transpose(0, 2, 1)
    shocks = parts.loadings @ parts.shock_root / problem.units[:, None]
    return Bounds(
        1 - np.linalg.eigvalsh(relative)[:, -1],
        _silent(parts.root, problem.units),
        _silent(shocks, problem.units) if problem.latent else np.zeros((0, problem.n)),
        float(abs(np.linalg.eigvals(parts.dynamics)).max(initial=0)),
    )


def _silent(root: Floats, units: Floats) -> Floats:
    """Orthonormal weights of the combinations that have no variance."""
    axes, deviations, _ = np.linalg.svd(root)
    weights = np.linalg.qr(axes[:, deviations < _VANISHED] / units[:, None])[0].T
    largest = weights[np.arange(len(weights)), abs(weights).argmax(axis=1)]
    return np.asarray(weights * np.sign(largest)[:, None])
