"""The covariance of both steps' estimates (Murphy and Topel).

The second step's ψ moves with the first step's φ by D = −(∂²ℓ/∂ψ∂ψ')⁻¹ ∂²ℓ/∂ψ∂φ'. The prices are
exogenous, so the two steps' scores are uncorrelated, and

    Var ψ = V2 + D V1 D',        Cov(ψ, φ) = D V1
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from fastkf._arrays import Array
from fastkf.estimation import CustomResults
from fastkf.models.capital_technology._likelihood import SecondStep
from fastkf.models.capital_technology._prices import PriceProcess

# In standard errors. An estimate this near its bound has been put on it, and does not move.
_STEP = 2e-4


def joint_covariance(
    step: SecondStep, fit: CustomResults, prices: Sequence[PriceProcess]
) -> pd.DataFrame:
    """NaN for an estimate without a standard error, which the others take as known."""
    first_names = [name for own in prices for name in own.values]
    first = np.zeros((len(first_names),) * 2)
    for j, own in enumerate(prices):
        first[3 * j : 3 * j + 3, 3 * j : 3 * j + 3] = own.cov
    point = {name: float(fit.params[name]) for name in step.coordinates.names}
    second = fit.cov.to_numpy()
    lacking = np.isnan(np.append(second.diagonal(), first.diagonal()))
    for name, partner in step.coordinates.pairs:  # φ1 depends on r2 too
        lacking[step.coordinates.names.index(name)] |= partner in fit.unidentified

    # With V = A A' for each step, D A1 = A2 (A2' ∂²ℓ/∂ψ∂φ' A1).
    own_axes, price_axes = _root(fit.covariance("hessian").to_numpy()), _root(first)
    bends = np.zeros((own_axes.shape[1], price_axes.shape[1]))
    for i, j, up, right in product(*map(range, bends.shape), (1, -1), (1, -1)):
        values = step.values(_moved(point, list(point), up * own_axes[:, i]))
        values = _moved(values, first_names, right * price_axes[:, j])
        bends[i, j] += up * right * step.likelihood(values) / (2 * _STEP) ** 2

    jacobian, k = step.coordinates.jacobian(point), len(point)
    shared = np.vstack([jacobian @ own_axes @ bends, price_axes])
    cov = shared @ shared.T
    cov[:k, :k] += jacobian @ np.nan_to_num(second) @ jacobian.T
    cov[lacking | lacking[:, None]] = np.nan
    names = [*point, *first_names]
    return pd.DataFrame((cov + cov.T) / 2, index=names, columns=names)


def _moved(values: dict[str, float], names: list[str], axis: Array) -> dict[str, float]:
    moves = zip(names, axis.tolist(), strict=True)
    return values | {name: values[name] + _STEP * move for name, move in moves}


def _root(cov: Array) -> Array:
    """A with A A' = cov, and a column for each positive variance."""
    inside = cov.diagonal() > 0
    scale = np.sqrt(cov.diagonal()[inside])
    sizes, axes = np.linalg.eigh(cov[np.ix_(inside, inside)] / np.outer(scale, scale))
    root = np.zeros((len(cov), len(scale)))
    root[inside] = scale[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
    return root
