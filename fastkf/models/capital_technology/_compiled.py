"""The state-space form for a likelihood alone, handed straight to the kernel.

Each stock is carried net of the year's flow, n[t] = k[t] − φ0 i[t]. Its equation,

    n[t] = φ (n[t-1] + φ0 i[t-1]) + ε[t],

has two terms where that of k has thirteen, which lets the filter use the transition's zeros.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from fastkf._arrays import Array
from fastkf._kernels import kalman
from fastkf.models.capital_technology._firm import Firm
from fastkf.models.capital_technology._system import System, prior_cov
from fastkf.models.capital_technology._variables import CONTROLS, PLACE, STATES, STOCKS, VARIABLES

_IDENTITY = np.eye(len(STATES))
_PAIRS = [
    (PLACE[stock], PLACE[flow], VARIABLES.index(flow))
    for stock, flow in zip(STOCKS, CONTROLS, strict=True)
]


def compile_system(
    firm: Firm, system: System, rows: Sequence[int], prior_std: float
) -> kalman.System:
    gross, own = _IDENTITY.copy(), np.zeros((len(STOCKS), len(STATES)))
    root, prior = system.selection * system.sigmas, prior_cov(system, prior_std)
    for stock, flow, shock in _PAIRS:
        phi, share = firm.law.item(stock, stock), firm.law.item(stock, flow)
        gross[stock, flow], own[stock, stock], own[stock, flow] = share, phi, phi * share
        root[stock, shock] = 0
        prior[stock, stock] = (1 + share**2) * prior_std**2
        prior[stock, flow] = prior[flow, stock] = -share * prior_std**2
    transition = system.transition.dot(gross)
    transition[: len(STOCKS)] = own
    design = system.loadings.take(rows, axis=0).dot(gross)
    noise = root.dot(root.T)
    return kalman.System(transition[None], design[None], noise[None], *_zeros(len(rows)), prior, [])


@cache
def _zeros(series: int) -> tuple[Array, Array, Array, Array]:
    """The observations' covariance, the two intercepts, and the first mean."""
    m = len(STATES)
    return np.zeros((1, series, series)), np.zeros((1, m)), np.zeros((1, series)), np.zeros(m)
