"""The discrete Lyapunov and Sylvester equations."""

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arrays import Array
from fastkf._errors import NumericalError
from fastkf._kernels import riccati
from fastkf.regulator._diagnosis import name_root, warn_if_inaccurate
from fastkf.regulator._inputs import read_matrix, read_square

_LARGEST_ERROR = 1e-3


def solve_discrete_lyapunov(A: ArrayLike, Q: ArrayLike) -> Array:
    """The solution of X = A X A' + Q, for shapes (n, n).

    A need not be stable, though X is a covariance only if it is. X is symmetric if Q is.

    Raises
    ------
    NumericalError
        If two roots of A multiply to one, so that there is no single solution.

    Examples
    --------
    >>> solve_discrete_lyapunov(0.5, 3)
    array([[4.]])
    """
    a = read_square(A, "A")
    return _solve(a, None, read_matrix(Q, "Q", len(a), len(a), "like A"))


def solve_discrete_sylvester(A: ArrayLike, B: ArrayLike, C: ArrayLike) -> Array:
    """The solution of X = A X B + C, for A (n, n), B (k, k) and C (n, k).

    Raises
    ------
    NumericalError
        If a root of A times one of B is one, so that there is no single solution.
    """
    a, b = read_square(A, "A"), read_square(B, "B")
    return _solve(a, b, read_matrix(C, "C", len(a), len(b), "to fit A and B"))


def _solve(a: Array, b: Array | None, c: Array) -> Array:
    """B is A' if None."""
    x, error = riccati.solve_sylvester(a, b, c)
    if not error < _LARGEST_ERROR:
        raise _explain(a, b)
    warn_if_inaccurate(error, depth=4)
    return x


def _explain(a: Array, b: Array | None) -> NumericalError:
    left = np.linalg.eigvals(a)
    right = left if b is None else np.linalg.eigvals(b)
    with np.errstate(all="ignore"):
        gaps = abs(np.outer(left, right) - 1)
    i, j = np.unravel_index(np.argsort(gaps, axis=None)[0], gaps.shape)
    if not gaps[i, j] < 0.02:
        return NumericalError(
            "The solution overflows float64, or round-off changes its leading digits."
        )
    product = "one" if gaps[i, j] < 1e-7 else "too near one for float64"
    first, second = name_root(complex(left[i])), name_root(complex(right[j]))
    return NumericalError(
        f"The equation has no single solution: the root {first} of A times the root "
        f"{second} of {'A' if b is None else 'B'} is {product}."
    )
