"""Why a matrix equation has no answer, in the words of the problem that it came from."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._arrays import Array
from fastkf._errors import FastKFWarning, NumericalError
from fastkf._kernels.riccati import Outcome, Riccati
from fastkf.regulator._inputs import Problem

_WORTH_A_WARNING = 1e-7  # relative error
_RANK_TOLERANCE = 1e-11


class Wording(NamedTuple):
    """Each reason may name a {root}, which is multiplied by `radius` first."""

    lead: str
    unreachable: str
    on_circle: str
    singular: str
    weight: str  # the name of R
    radius: float = 1.0


CONTROL = Wording(
    "The Riccati equation has no stabilising solution",
    "(A, B) is not stabilisable. A has the root {root}, which no control can move",
    "the closed loop would keep the root {root} on the unit circle. Either Q puts no cost on that "
    "root of A, or the costs are indefinite and have no optimum",
    "R + B'X B is singular, so the gain is not determined. To within round-off, some combination "
    "of the controls has neither a cost nor an effect on later costs",
    "R",
)


def name_root(root: complex) -> str:
    if abs(root.imag) <= 1e-7 * abs(root):
        return f"{root.real:.7g}"
    return f"{root.real:.7g} ± {abs(root.imag):.7g}i (modulus {abs(root):.7g})"


def warn_if_inaccurate(error: float, depth: int) -> None:
    if error > _WORTH_A_WARNING:
        warnings.warn(
            f"The equation is ill-conditioned, and its solution has a relative error of about "
            f"{error:.0e}.",
            FastKFWarning,
            stacklevel=depth,
        )


def warn_of_limit(closed_loop: Array, wording: Wording, depth: int) -> None:
    roots = np.linalg.eigvals(closed_loop)
    root = name_root(roots[abs(roots).argmax()] * wording.radius)
    warnings.warn(
        f"{wording.lead}, since the root {root} remains. The result is the limit of the stable "
        f"ones as {wording.weight} approaches this singular matrix.",
        FastKFWarning,
        stacklevel=depth,
    )


def explain(problem: Problem, outcome: int, wording: Wording) -> NumericalError:
    a, b, q, r, s = balanced = Riccati(*problem).balanced()
    if not all(np.isfinite(matrix).all() for matrix in balanced):
        return NumericalError("The matrices span too many orders of magnitude for float64.")
    with np.errstate(all="ignore"):
        reason, root = wording.unreachable, unreachable_root(a, b)
        if root is None:
            left, right = _pencil(a, b, q, r, s)
            # A singular pencil is so at every point, and a regular one not at an arbitrary one.
            if outcome == Outcome.SINGULAR_WEIGHT or _lacks_rank(left - np.exp(1j) * right, 1e-15):
                reason, root = wording.singular, 0
            else:
                reason, root = wording.on_circle, _root_on_circle(left, right, outcome)
    if root is None:
        return NumericalError(
            f"{wording.lead} that float64 can hold: round-off changes its leading digits. The "
            "problem is very near one without a solution, such as by having many unstable roots "
            "for few controls or series."
        )
    return NumericalError(
        f"{wording.lead}: {reason.format(root=name_root(root * wording.radius))}."
    )


def _lacks_rank(matrix: NDArray[np.inexact], tolerance: float) -> bool:
    sizes = np.linalg.svd(matrix, compute_uv=False)
    return bool(sizes[-1] <= tolerance * sizes[0])


def unreachable_root(a: Array, b: Array) -> complex | None:
    """Hautus's test: [A - root I, B] loses rank."""
    sizes = abs(b).max(axis=0)
    b = b / np.where(sizes > 0, sizes, 1)
    roots = np.linalg.eigvals(a)
    roots = roots[(abs(roots) > 1 - 1e-9) & (roots.imag >= 0)]
    for root in roots[np.argsort(-abs(roots))]:
        # Round-off scatters a repeated root, but leaves the mean of its copies.
        for trial in (roots[abs(roots - root) < 1e-4].mean(), root):
            if _lacks_rank(np.hstack([a - trial * np.eye(len(a)), b]), _RANK_TOLERANCE):
                return complex(trial)
    return None


def _pencil(a: Array, b: Array, q: Array, r: Array, s: Array) -> tuple[Array, Array]:
    identity, zero = np.eye(len(a)), np.zeros_like
    left = np.block([[a, zero(a), b], [-q, identity, -s], [s.T, zero(s.T), r]])
    right = np.block(
        [[identity, zero(a), zero(b)], [zero(a), a.T, zero(b)], [zero(b.T), -b.T, zero(r)]]
    )
    return left, right


def _root_on_circle(left: Array, right: Array, outcome: int) -> complex | None:
    from scipy.linalg import eigvals

    roots = eigvals(left, right)
    roots = roots[np.isfinite(roots) & (roots != 0)]
    for root in roots[np.argsort(abs(abs(roots) - 1))][:1]:
        centre = roots[abs(roots - root) < max(10 * abs(abs(root) - 1), 1e-6)].mean()
        nearest = centre / abs(centre)
        near = abs(abs(root) - 1) < 0.02 and _lacks_rank(left - nearest * right, 1e-13)
        if near or outcome == Outcome.MARGINAL:
            return complex(nearest)
    return None
