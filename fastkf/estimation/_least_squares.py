"""Ordinary least squares, by the QR factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastkf._arrays import Array


class LeastSquares(NamedTuple):
    design: Array
    coefficients: Array
    inverse: Array  # of design' design
    residuals: Array
    df: int

    @property
    def variance(self) -> float:
        return float(self.residuals @ self.residuals / self.df)


def least_squares(y: Array, design: Array, check: Callable[[Array, Array], None]) -> LeastSquares:
    """`check` refuses collinear data, in the caller's words.

    For each regressor and then y, it gets the length that the earlier ones leave, and the whole.
    """
    rows, k = design.shape
    triangle = np.asarray(np.linalg.qr(np.column_stack([design, y]), mode="r"))
    left = np.zeros(k + 1)
    left[: len(triangle)] = abs(triangle.diagonal())
    check(left, np.linalg.norm(triangle, axis=0))
    root = np.linalg.inv(triangle[:k, :k])
    coefficients = root @ triangle[:k, k]
    return LeastSquares(design, coefficients, root @ root.T, y - design @ coefficients, rows - k)
