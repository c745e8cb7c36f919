"""The quadratic model of a likelihood at a point, in units of the scales.

The Hessian comes from short steps along each coordinate, so its error can exceed the curvature
along a narrow ridge, such as that of a constant, a year and its square. Those axes are measured
again, with steps as long as the ridge.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fastkf._arrays import Array
from fastkf.estimation._parameter import Layout
from fastkf.estimation._scales import Scales

Mask = NDArray[np.bool_]

# Curvatures are in units of `Scales.steps`, in which the Hessian's diagonal is about one.
FLAT = 1e-6
_WEAK = 1e-3
_ROUND_OFF = 1e-3  # in a derivative along an idle coordinate, whose scale is unknown
_LONGEST = 1e8  # beyond this, round-off bends even a flat direction
# Of a ridge's length: the step of its differences, and the part of its bend that is quadratic.
_SHARE, _QUADRATIC = 0.01, 0.03
_MOST_PASSES = 4


class Objective(Protocol):
    """A log-likelihood of the layout's coordinates, which is -inf at a rejected point."""

    layout: Layout

    def loglike(self, x: Array) -> float: ...

    def gradient(self, x: Array, steps: Array, *, precise: bool) -> tuple[float, Array]:
        """The value and its gradient; `steps` gives the scale of each coordinate."""

    def hessian(self, x: Array, steps: Array) -> Array:
        """In units of `steps`; NaN if a point beside x is rejected."""


class Shape(NamedTuple):
    information: Array  # minus the Hessian, as first measured
    axes: Array  # columns of length one, between which there is no curvature
    curvatures: Array
    slopes: Array
    curved: Mask  # the other axes are flat

    @property
    def newton(self) -> Array:
        curved = self.curved
        return self.axes[:, curved] @ (self.slopes[curved] / abs(self.curvatures[curved]))

    @property
    def basis(self) -> Array:
        """The axes, at the lengths that bend the likelihood by one."""
        return self.axes / np.sqrt(np.where(self.curved, abs(self.curvatures), FLAT))

    def distance(self, floor: float) -> float:
        """The squared Newton step, with flat axes given the curvature `floor`."""
        return float(np.sum(self.slopes**2 / np.where(self.curved, abs(self.curvatures), floor)))


def measure(objective: Objective, x: Array, scales: Scales) -> Shape | None:
    """None beside a rejected point."""
    steps, idle = scales
    information = -objective.hessian(x, steps)
    value, gradient = objective.gradient(x, steps, precise=True)
    if value == -inf or not np.isfinite(information).all():
        return None
    # Two idle coordinates may still matter together, as a and b do in a b at zero.
    information[(idle | idle[:, None]) & (abs(information) < _ROUND_OFF)] = 0
    slope = np.where(idle & (abs(gradient * steps) < _ROUND_OFF), 0, gradient * steps)
    return resolve(objective, x, scales, information, slope, np.ones(len(x), bool))


def resolve(
    objective: Objective, x: Array, scales: Scales, information: Array, slope: Array, free: Mask
) -> Shape:
    """The shape within the `free` coordinates."""
    curvatures, within = np.linalg.eigh(information[np.ix_(free, free)])
    axes = np.eye(len(x))[:, free] @ within
    shape = Shape(information, axes, curvatures, slope @ axes, abs(curvatures) > FLAT)
    # The round-off of the coordinates themselves, over the square of the Hessian's step.
    noise = min(1e-10 * np.max(abs(x) / scales.steps, initial=0), 1e-2)
    active = np.sum(axes[scales.idle] ** 2, axis=0) < 0.5
    weak = active & (abs(curvatures) < max(_WEAK, 1e3 * noise))
    shape.curved[weak] &= abs(curvatures[weak]) > 10 * noise
    for _ in range(_MOST_PASSES):
        if not weak.any() or not _measure_again(objective, x, scales.steps, shape, weak):
            break
    return shape


def _measure_again(objective: Objective, x: Array, steps: Array, shape: Shape, weak: Mask) -> bool:
    """Correct the weak axes in place, and unmark the sure ones. Return whether to go on."""
    value, sure = objective.loglike(x), shape.curved & ~weak

    def rise(move: Array) -> float:
        return objective.loglike(x + steps * move) - value

    reach = objective.layout.reach / steps
    share = min(max(_SHARE, 1e-6 * np.sqrt(np.max(abs(x) / steps))), 0.25)  # above round-off
    lengths = np.array([_length(rise, axis, reach) for axis in shape.axes[:, weak].T])
    long, others = shape.axes[:, weak] * lengths, shape.axes[:, sure]
    slopes, bends, error = _differences(rise, long, share)
    cross = np.empty((others.shape[1], len(lengths)))
    for column, move in zip(cross.T, share * long.T * steps, strict=True):
        up, down = (objective.gradient(x + h, steps, precise=True) for h in (move, -move))
        if min(up[0], down[0]) == -inf:
            return False
        column[:] = (down[1] - up[1]) * steps @ others / (2 * share)
    if not np.isfinite(error):
        return False

    # Take out the part of each long axis that lies along the sure ones.
    overlap = cross / shape.curvatures[sure, None]
    sizes, turn = np.linalg.eigh(bends - cross.T @ overlap)
    long = (long - others @ overlap) @ turn
    norms = np.linalg.norm(long, axis=0)
    shape.axes[:, weak], shape.curvatures[weak] = long / norms, sizes / norms**2
    shape.slopes[weak] = (slopes - shape.slopes[sure] @ overlap) @ turn / norms
    # A ridge that is level but not straight bends at the fourth power of a step along it.
    measured = abs(sizes) > 30 * error
    quadratic = measured & (abs(sizes) > _QUADRATIC)
    shape.curved[weak] = quadratic | (measured & (abs(sizes) > FLAT * norms**2))
    weak[weak] = ~quadratic
    return bool(quadratic.any() or abs(bends).max() > max(_QUADRATIC, 30 * error))


def _length(rise: Callable[[Array], float], axis: Array, reach: Array) -> float:
    """The step along the axis that bends the likelihood by a quarter or more, if any does."""
    length, longest = 1.0, min(_LONGEST, np.min(reach / np.maximum(abs(axis), 1e-100)))
    while 2 * length <= longest and abs(rise(length * axis) + rise(-length * axis)) < 0.25:
        length *= 2
    return length


def _differences(
    rise: Callable[[Array], float], moves: Array, share: float
) -> tuple[Array, Array, float]:
    """The slopes and minus the Hessian along the columns, and the largest error of the latter."""
    count, shares = moves.shape[1], share * np.array([1, 2, 4])
    slopes, bends = np.empty((3, count)), np.empty((3, count, count))
    for i in range(count):
        for j in range(i, -1, -1):
            move = moves[:, i] if i == j else moves[:, i] + moves[:, j]
            up, down = np.array([[rise(h * move), rise(-h * move)] for h in shares]).T
            bend = -(up + down) / shares**2
            if i == j:
                slopes[:, i] = (up - down) / (2 * shares)
            else:
                bend = (bend - bends[:, i, i] - bends[:, j, j]) / 2
            bends[:, i, j] = bends[:, j, i] = bend
    fine, coarse = (4 * bends[:2] - bends[1:]) / 3  # Richardson's extrapolation
    return (4 * slopes[0] - slopes[1]) / 3, fine, float(abs(fine - coarse).max()) + 1e-9
