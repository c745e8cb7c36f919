"""Least squares on named regressors."""

from collections.abc import Mapping

import numpy as np

from fastkf._errors import InputError
from fastkf.estimation import LeastSquares, least_squares
from fastkf.models import Floats

FLAT = 5e-7  # a share of a column's length that round-off can leave, in data that were float32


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

    def check(left: Floats, lengths: Floats) -> None:
        for j in np.flatnonzero((left <= FLAT * lengths)[:-1]):
            names = list(regressors)
            cause = f"is an exact function of {', '.join(names[:j])}" if j else "does not vary"
            raise InputError(f"In {source}, {names[j]} {cause}, so its effect cannot be estimated.")

    return least_squares(y, design, check)._replace(df=df)


def r_squared(y: Floats, residuals: Floats, source: str) -> float:
    if np.ptp(y) <= FLAT * np.abs(y).max():
        raise InputError(f"In {source}, the dependent variable does not vary.")
    return float(1 - np.mean(residuals**2) / y.var())
