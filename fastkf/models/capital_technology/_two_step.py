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
from fastkf.models.capital_technology._parameters import Values
from fastkf.models.capital_technology._prices import PriceProcess

# In standard errors. An estimate this near its bound has been put on it, and does not move.
STEP = 2e-4


def joint_uncertainty(
    step: SecondStep, fit: CustomResults, prices: Sequence[PriceProcess]
) -> tuple[pd.DataFrame, list[tuple[Values, Values]]]:
    """The covariance, and the parameters a STEP to either side along each of its independent axes.

    An estimate without a standard error has NaN, and the others take it as known.
    """
    first_names = [name for own in prices for name in own.values]
    first = np.zeros((len(first_names),) * 2)
    for j, own in enumerate(prices):
        first[3 * j : 3 * j + 3, 3 * j : 3 * j + 3] = own.cov
    point = {name: float(fit.params[name]) for name in step.coordinates.names}
    second = fit.cov.to_numpy()
    lacking = np.isnan(np.append(second.diagonal(), first.diagonal()))
    for name, partner in step.coordinates.pairs:  # φ1 depends on r2 too
        lacking[step.coordinates.names.index(name)] |= partner in fit.unidentified

    def near(own_move: Array, price_move: Array) -> Values:
        return _moved(step.values(_moved(point, list(point), own_move)), first_names, price_move)

    # With V = A A' for each step, D A1 = A2 (A2' ∂²ℓ/∂ψ∂φ' A1).
    own_axes, price_axes = _root(fit.covariance("hessian").to_numpy()), _root(first)
    bends = np.zeros((own_axes.shape[1], price_axes.shape[1]))
    for i, j, up, right in product(*map(range, bends.shape), (1, -1), (1, -1)):
        height = step.likelihood(near(up * own_axes[:, i], right * price_axes[:, j]))
        bends[i, j] += up * right * height / (2 * STEP) ** 2

    k, alone = len(point), _root(second)
    axes = np.block(
        [[own_axes @ bends, alone], [price_axes, np.zeros((len(first), alone.shape[1]))]]
    )
    neighbours = [(near(axis[:k], axis[k:]), near(-axis[:k], -axis[k:])) for axis in axes.T]
    axes[:k] = step.coordinates.jacobian(point) @ axes[:k]
    cov = axes @ axes.T
    cov[lacking | lacking[:, None]] = np.nan
    names = [*point, *first_names]
    return pd.DataFrame(cov, index=names, columns=names), neighbours


def _moved(values: Values, names: list[str], axis: Array) -> Values:
    moves = zip(names, axis.tolist(), strict=True)
    return values | {name: values[name] + STEP * move for name, move in moves}


def _root(cov: Array) -> Array:
    """A with A A' = cov, and a column for each positive variance."""
    inside = cov.diagonal() > 0
    scale = np.sqrt(cov.diagonal()[inside])
    sizes, axes = np.linalg.eigh(cov[np.ix_(inside, inside)] / np.outer(scale, scale))
    root = np.zeros((len(cov), len(scale)))
    root[inside] = scale[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
    return root
