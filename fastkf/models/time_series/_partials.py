"""Partial autocorrelations of 1 - c[0] B - c[1] B² - ..., by Durbin and Levinson."""

from collections.abc import Iterable

import numpy as np

from fastkf._arrays import Array


def from_partials(partials: Iterable[float]) -> Array:
    coefficients = np.zeros(0)
    for partial in partials:
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
    return coefficients


def to_partials(coefficients: Array) -> Array:
    """Those before one of magnitude one or more mean nothing."""
    result = coefficients.copy()
    for k in range(len(result) - 1, 0, -1):
        if abs(partial := result[k]) >= 1:
            break
        result[:k] = (result[:k] + partial * result[:k][::-1]) / ((1 - partial) * (1 + partial))
    return result
