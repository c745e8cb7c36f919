"""The first step: each input price's AR(2) process, by least squares.

Both roots are within L if (φ1, φ2) lies in the triangle with the corners (0, L²) and (±2L, −L²).
"""

from collections.abc import Mapping, Sequence
from math import nan, sqrt
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf.estimation import least_squares
from fastkf.models.capital_technology._goodness import goodness
from fastkf.models.capital_technology._parameters import (
    LAGS,
    SIGMA,
    Values,
    lag_interval,
    largest_estimate,
    largest_root,
)

_FEWEST = 5


class PriceProcess(NamedTuple):
    name: str
    values: Values  # φ1, φ2 and σ, whether fixed or not
    estimated: list[str]
    cov: Array  # (3, 3): zero where fixed, and NaN on the limit
    constrained: bool
    levels: Array
    residuals: Array  # NaN in a year that lacks the price or a lag


def fit_price(
    name: str, levels: Array, fixed: Mapping[str, float], constrain: bool
) -> PriceProcess:
    names = (*LAGS[name], SIGMA[name])
    estimated = [own for own in names if own not in fixed]
    padded = np.append([nan, nan], levels)
    lags = np.column_stack([padded[1:-1], padded[:-2]])
    used = ~np.isnan(levels + lags.sum(axis=1))
    x, y = lags[used], levels[used]
    if estimated and len(y) < _FEWEST:
        raise InputError(
            f"{name} has {len(y)} year(s) that follow two observed years, but its process needs "
            f"{_FEWEST}. Give {', '.join(estimated)} in fixed."
        )

    phi = np.array([fixed.get(own, 0.0) for own in LAGS[name]])
    free = [j for j, own in enumerate(LAGS[name]) if own not in fixed]
    cov, constrained = np.zeros((3, 3)), False

    def check(left: Array, lengths: Array) -> None:
        if (left[:-1] <= 1e-10 * lengths[:-1].max()).any():
            raise InputError(
                f"The lags of {name} are collinear, so they do not identify its process."
            )

    if free:
        ols = least_squares(y - x @ phi, x[:, free], check)
        phi[free] = ols.coefficients
        limit = largest_estimate(fixed["discount"])
        if constrained := constrain and largest_root(*phi) > limit:
            if len(free) == 2:
                phi = _best_on_edge(x, y, limit)
            else:
                phi[free] = np.clip(phi[free], *lag_interval(name, fixed))
    residuals = levels - lags @ phi
    sigma = fixed.get(SIGMA[name], nan)
    if SIGMA[name] in estimated:
        df = len(y) - len(free)
        sigma = sqrt(residuals[used] @ residuals[used] / df)
        if not sigma > 1e-7 * abs(y).max():
            raise InputError(
                f"{name} follows its AR(2) process without error, as a pure trend does, so it has "
                "no likelihood."
            )
        cov[2, 2] = sigma**2 / (2 * df)
    if free:
        cov[np.ix_(free, free)] = nan if constrained else sigma**2 * ols.inverse
    values = dict(zip(names, [*phi.tolist(), sigma], strict=True))
    return PriceProcess(name, values, estimated, cov, bool(constrained), levels, residuals)


def _best_on_edge(x: Array, y: Array, limit: float) -> Array:
    """The sum of squares is convex, so with its minimum outside, the best point is on a side."""
    corners = np.array([[0, limit**2], [2 * limit, -(limit**2)], [-2 * limit, -(limit**2)]])
    points = []
    for start, side in zip(corners, np.roll(corners, 1, axis=0) - corners, strict=True):
        along = x @ side
        points.append(start + np.clip(along @ (y - x @ start) / (along @ along), 0, 1) * side)
    best: Array = min(points, key=lambda phi: float(np.sum((y - x @ phi) ** 2)))
    return best


def price_table(processes: Sequence[PriceProcess], discount: float, lags: int) -> pd.DataFrame:
    rows = {}
    for own in processes:
        first, second, sigma = own.values.values()
        errors = np.sqrt(np.where(own.cov.diagonal() > 0, own.cov.diagonal(), nan))
        root = largest_root(first, second)
        fitted = len(set(own.estimated) & set(LAGS[own.name]))
        rows[own.name] = {
            "phi1": first,
            "phi2": second,
            "std_error1": errors[0],
            "std_error2": errors[1],
            "sigma": sigma,
            "root": root,
            "growth_condition": root < 1 / sqrt(discount),
            "constrained": own.constrained,
            **goodness(own.levels, own.residuals, own.residuals, lags, fitted),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("price")
