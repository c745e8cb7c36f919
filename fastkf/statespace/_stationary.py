"""The stationary mean and covariance of a state equation."""

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import NumericalError
from fastkf._kernels import kalman

# Doubling is quick and blind to units, but squaring a matrix that is far from normal, such as
# the companion of clustered roots, loses digits. Up to this figure it keeps about eleven.
_SAFE_CANCELLATION = 1e3


def solve_stationary(transition: Array, intercept: Array, noise: Array) -> tuple[Array, Array]:
    """The solutions of a = c + T a and P = T P T' + Q, for any symmetric Q."""
    moments = kalman.stationary_moments(*map(np.ascontiguousarray, (transition, intercept, noise)))
    if moments is not None and moments[2] < _SAFE_CANCELLATION:
        return moments[:2]

    # Squaring the Schur form cancels nothing on its diagonal.
    from scipy.linalg import matrix_balance, schur

    units = matrix_balance(transition, permute=False)[1].diagonal()
    if moments is not None:
        deviations = np.sqrt(abs(moments[1].diagonal()))
        units = np.where((deviations > 0) & np.isfinite(deviations), deviations, units)
    triangle, basis = schur(transition * units / units[:, None])[:2]
    into, back = basis.T / units, units[:, None] * basis
    moments = kalman.stationary_moments(
        np.ascontiguousarray(triangle), into @ intercept, into @ noise @ into.T
    )
    if moments is None:
        roots = np.linalg.eigvals(triangle)
        root = roots[np.argmax(abs(roots))]
        raise NumericalError(
            "A stationary start needs every root of transition safely inside the unit circle, "
            f"but it has the root {root.real if root.imag == 0 else root:.10g} (modulus "
            f"{abs(root):.10g}). Use Initial.diffuse() for the states that are not stationary; "
            "Initial.blocks combines starts."
        )
    half = 0.5 * back @ moments[1] @ back.T
    return back @ moments[0], half + half.T
