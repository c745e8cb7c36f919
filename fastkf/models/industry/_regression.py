"""Least squares on named regressors."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fastkf._errors import InputError
from fastkf.models._table import Floats

FLAT = 5e-7  # a share of a column's length that round-off can leave, in data that were float32


@dataclass(frozen=True)
class LeastSquares:
    design: Floats
    coefficients: Floats
    inverse: Floats  # of design' design
    residuals: Floats
    df: int

    @property
    def variance(self) -> float:
        return float(self.residuals @ self.residuals / self.df)


def regress(
    y: Floats, regressors: Mapping[str, Floats], source: str, absorbed: int = 0
) -> LeastSquares:
    """`source` words the place for an error, and `absorbed` counts means already taken out."""
    design = np.column_stack(list(regressors.values()))
    df = len(y) - len(regressors) - absorbed
    if df < 1:
        raise InputError(
            f"In {source}, {len(y)} observations are too few for "
            f"{len(regressors) + absorbed} coefficients."
        )
    basis, triangle = np.linalg.qr(design)
    for j in np.flatnonzero(np.abs(triangle.diagonal()) <= FLAT * np.linalg.norm(design, axis=0)):
        names = list(regressors)
        cause = f"is an exact function of {', '.join(names[:j])}" if j else "does not vary"
        raise InputError(f"In {source}, {names[j]} {cause}, so its effect cannot be estimated.")
    root = np.linalg.inv(triangle)
    coefficients = root @ (basis.T @ y)
    return LeastSquares(design, coefficients, root @ root.T, y - design @ coefficients, df)


def r_squared(y: Floats, residuals: Floats, source: str) -> float:
    if np.ptp(y) <= FLAT * np.abs(y).max():
        raise InputError(f"In {source}, the dependent variable does not vary.")
    return float(1 - np.mean(residuals**2) / y.var())
