"""Simulated industries that follow the model."""

import numpy as np
import pandas as pd

from fastkf._arguments import generator, one_of, real_number, whole_number
from fastkf.estimation import Seed
from fastkf.models import Floats

_FIRST_YEAR = 1960
_BURN_IN = 60
_ALPHA = np.array([0.22, 0.3, 0.12])
_BETA = np.array([[0.05, -0.03, -0.005], [-0.03, 0.06, -0.01], [-0.005, -0.01, 0.02]])
_DRIFT = -0.01
_PHI = np.array([[0.8, 0.1, 0, 0], [0, 0.8, 0, 0], [0, 0, 0.7, 0], [0.1, 0, 0, 0.5]])
_SHOCKS = np.array([0.006, 0.006, 0.003, 0.01])
_ERRORS = np.array([0.004, 0.004, 0.002, 0.006])
_TRENDS = np.array([0.03, -0.04, 0.005])  # over the whole sample
_PERSISTENCE, _DRIVER, _PRICE_ERROR = 0.7, 0.15, 0.04


def simulate_translog(
    years: int = 46,
    *,
    industries: int = 1,
    technology: str = "latent",
    endogeneity: float = 0.0,
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate industries that use capital, labour, energy and materials, from 1960 on.

    Parameters
    ----------
    years, industries : int
    technology : {"latent", "trend"}
    endogeneity : float
        The correlation between the error of each share and the surprise in that input's price.
    rng : Generator or int, optional

    Returns
    -------
    DataFrame
        ``industry``, ``year``, the prices ``p_y``, ``p_k``, ``p_l``, ``p_e``, ``p_m``, the values
        ``v_y`` to ``v_m``, eleven valid instruments ``z1`` to ``z11``, and the true latent
        variables ``f_k``, ``f_l``, ``f_e``, ``f_m`` and ``f_p``. The share elasticities are
        KK 0.05, KL -0.03, KE -0.005, LL 0.06, LE -0.01 and EE 0.02, and the drift is -0.01.
    """
    years = whole_number("years", years, 2, 10_000)
    count = whole_number("industries", industries, 1, 1000)
    one_of("technology", technology, ("latent", "trend"))
    endogeneity, source = real_number("endogeneity", endogeneity, -1, 1), generator(rng)
    tables = [
        _industry(number, years, technology == "latent", endogeneity, source)
        for number in range(1, count + 1)
    ]
    return pd.concat(tables, ignore_index=True)


def _industry(
    number: int, years: int, latent: bool, endogeneity: float, rng: np.random.Generator
) -> pd.DataFrame:
    innovation = np.full(5, np.sqrt(1 - _PERSISTENCE**2))
    drivers = _autoregression(_PERSISTENCE * np.eye(5), innovation, years, rng)
    surprises, errors = rng.normal(size=(years, 3)), rng.normal(size=(years, 4))
    errors[:, :3] = endogeneity * surprises + np.sqrt(1 - endogeneity**2) * errors[:, :3]
    errors *= _ERRORS
    x = _DRIVER * drivers[:, :3] + _PRICE_ERROR * surprises
    x -= x[0]
    time = np.arange(years)
    if latent:
        states = _autoregression(_PHI, _SHOCKS, years, rng)
        biases, level = states[:, :3], _DRIFT * time + states[:, 3].cumsum()
    else:
        biases, level = np.outer(time / years, _TRENDS), _DRIFT * time
    shares = _ALPHA + x @ _BETA + biases + errors[:, :3]
    price = ((_ALPHA + x @ _BETA / 2 + biases) * x).sum(axis=1) + level + errors[:, 3]

    materials = 0.03 * time
    prices = np.exp(np.column_stack([price, x, np.zeros(years)]) + materials[:, None])
    values = 1000 * prices[:, :1] * np.column_stack([np.ones(years), shares, 1 - shares.sum(1)])
    i, j = np.tril_indices(3)
    instruments = np.column_stack([drivers, drivers[:, i] * drivers[:, j]])
    truth = np.column_stack([biases, -biases.sum(axis=1), level])
    names = [f"{kind}_{item}" for kind in "pv" for item in "yklem"]
    names += [*(f"z{k}" for k in range(1, 12)), *(f"f_{item}" for item in "klemp")]
    table = pd.DataFrame(np.column_stack([prices, values, instruments, truth]), columns=names)
    table.insert(0, "year", _FIRST_YEAR + time)
    table.insert(0, "industry", number)
    return table


def _autoregression(phi: Floats, sizes: Floats, years: int, rng: np.random.Generator) -> Floats:
    path = sizes * rng.normal(size=(_BURN_IN + years, len(sizes)))
    for t in range(1, len(path)):
        path[t] += phi @ path[t - 1]
    return path[_BURN_IN:]
