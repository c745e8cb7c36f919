"""The stationary mean and covariance of a state equation."""

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import NumericalError
from fastkf._kernels import kalman


def solve_stationary(transition: Array, intercept: Array, noise: Array) -> tuple[Array, Array]:
    """The solutions of a = c + T a and P = T P T' + Q, for any symmetric Q."""
    moments = kalman.stationary_moments(*map(np.ascontiguousarray, (transition, intercept, noise)))
    if moments is not None:
        return moments
    roots = np.linalg.eigvals(transition)
    root = roots[np.argmax(abs(roots))]
    raise NumericalError(
        "A stationary start needs every root of transition safely inside the unit circle, "
        f"but it has the root {root.real if root.imag == 0 else root:.10g} (modulus "
        f"{abs(root):.10g}). Use Initial.diffuse() for the states that are not stationary; "
        "Initial.blocks combines starts."
    )


def stationary_change(
    model: tuple[Array, Array, Array], change: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """For (T, a, P), the changes of a and P that go with those of (T, c, Q)."""
    (transition, mean, cov), (moved, intercept, noise) = model, change
    crossed = moved @ cov @ transition.T
    shift, spread = intercept + moved @ mean, noise + crossed + crossed.T
    if shift.any() or spread.any():
        return solve_stationary(transition, shift, spread)
    return shift, spread
