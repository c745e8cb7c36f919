"""The equilibrium in state-space form.

The state is (x[t], u[t], ζ[t]): the firm's states, its controls, and the six autoregressive
disturbances. Price, output, labour and materials are static functions of it.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from fastkf._arguments import real_number
from fastkf._arrays import Array
from fastkf.models.capital_technology._firm import OUTPUT, Firm, N
from fastkf.models.capital_technology._parameters import SIGMA, THETA, Values
from fastkf.models.capital_technology._variables import FLOWS, PLACE, STATES, VARIABLES
from fastkf.statespace import Initial

PRIOR_STD = 10.0  # vague beside standardised data
_M = len(STATES)
_SHOCKS = slice(VARIABLES.index("investment"), VARIABLES.index("research") + 1)
_ERRORS = slice(PLACE["investment_disturbance"], PLACE["research_disturbance"] + 1)
_WAGES = slice(PLACE["labor_price"], PLACE["materials_price"] + 1)

_SELECTION, _LOADINGS = np.zeros((_M, len(VARIABLES))), np.zeros((len(VARIABLES), _M))
for _j, _name in enumerate(VARIABLES):
    _SELECTION[PLACE[f"{_name}_disturbance" if _name in FLOWS else _name], _j] = 1
    _LOADINGS[_j, PLACE[_name if _name in PLACE else f"{_name}_disturbance"]] = 1
_LOADINGS[0, PLACE["demand"]] = 1

_thetas, _sigmas = itemgetter(*THETA.values()), itemgetter(*SIGMA.values())


class System(NamedTuple):
    """a[t] = transition a[t-1] + selection ε[t], and the 13 variables are loadings a[t]."""

    transition: Array
    selection: Array
    loadings: Array
    sigmas: Array
    thetas: Array


def build_system(values: Values, firm: Firm) -> System:
    thetas, effect = np.array(_thetas(values)), firm.law[:, N:]
    transition = np.zeros((_M, _M))
    transition.ravel()[OUTPUT * (_M + 1) :: _M + 1] = thetas
    # u[t] = rule x[t-1] + θ ζ[t-1] + ε[t], which the stocks take up in the same year.
    transition[:OUTPUT, :N] = firm.law[:, :N] + effect.dot(firm.rule)
    transition[:OUTPUT, _ERRORS] = effect * thetas[_SHOCKS]
    selection = _SELECTION.copy()
    selection[:OUTPUT, _SHOCKS] = effect

    # (2.10), then the demand curve (2.2), then Shephard's lemma (2.11) and (2.12).
    loadings = _LOADINGS.copy()
    output = loadings[1]
    output[:OUTPUT] = firm.supply
    loadings[0] -= values["eta"] * output
    inputs = firm.cost[_WAGES]
    loadings[2:4, :OUTPUT] = inputs[:, :OUTPUT]
    loadings[2:4] += inputs[:, OUTPUT:].dot(output[None])
    return System(transition, selection, loadings, np.array(_sigmas(values)), thetas)


def read_prior(prior_std: Any) -> float:
    return real_number("prior_std", prior_std, 1e-6, 1e6)


def prior_cov(system: System, prior_std: float) -> Array:
    """The disturbances start stationary, and the rest vague."""
    pairs = zip(system.sigmas.tolist(), system.thetas.tolist(), strict=False)
    cov = np.zeros((_M, _M))
    cov.ravel()[:: _M + 1] = [prior_std**2] * OUTPUT + [s * s / (1 - t * t) for s, t in pairs]
    return cov


def state_space_arguments(system: System, rows: Sequence[int], prior_std: float) -> dict[str, Any]:
    """For the variables in `rows`."""
    return {
        "transition": system.transition,
        "design": system.loadings.take(rows, axis=0),
        "selection": system.selection,
        "state_cov": np.diag(system.sigmas**2),
        "obs_cov": np.zeros((len(rows), len(rows))),
        "initial": Initial.known(np.zeros(_M), prior_cov(system, prior_std)),
    }
