"""The firm's problem, and its decision rule.

With x the firm's 12 states and u = (investment, research), output is maximised out, and then

    (x[t], u[t]) = law (x[t-1], u[t]),        profit[t] = −½ (x[t-1], u[t])' loss (x[t-1], u[t])

Only the two stocks are controlled, so the rule takes a Riccati equation of order 2 and a
Sylvester equation. A likelihood needs no more; `Regulator` also values the exogenous states.
"""

from math import log, sqrt
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._arrays import Array
from fastkf._errors import NumericalError
from fastkf.models.capital_technology._cost import ARGUMENTS, cost_hessian
from fastkf.models.capital_technology._parameters import (
    LAGS,
    Values,
    require_slow_growth,
    require_weights,
)
from fastkf.models.capital_technology._variables import (
    CONTROLS,
    EXOGENOUS,
    FIRM_STATES,
    PLACE,
    STOCKS,
)
from fastkf.regulator import CONTROL, Problem, Regulator, solve_discrete_sylvester, solve_problem

TIMINGS = ("current", "lagged")
N = len(FIRM_STATES)
OUTPUT = N + len(CONTROLS)  # its place, after (x, u)
_PLACE = PLACE | {"output": OUTPUT}


def _cells(pairs: list[tuple[str, str]], width: int) -> NDArray[np.intp]:
    return np.array([_PLACE[row] * width + _PLACE[column] for row, column in pairs])


_COST_CELLS = _cells([(row, column) for row in ARGUMENTS for column in ARGUMENTS], OUTPUT + 1)
_TRADE = np.zeros((OUTPUT + 1, OUTPUT + 1))  # pi i + pr r − q d
_TRADE.put(_cells([(name, f"{name}_price") for name in CONTROLS], OUTPUT + 1), 1)
_TRADE[OUTPUT, PLACE["demand"]] = -1
_TRADE += _TRADE.T

_LAW = np.zeros((OUTPUT, OUTPUT))
_LAW.put(_cells([(f"{name}_lag", name) for name in EXOGENOUS], OUTPUT), 1)
_LAW[N:, N:] = np.eye(2)
_LAW_CELLS = _cells(
    [
        *zip(STOCKS * 2, STOCKS + CONTROLS, strict=True),
        *((name, name + suffix) for name in EXOGENOUS for suffix in ("", "_lag")),
    ],
    OUTPUT,
)
_lags = itemgetter(*(name for pair in LAGS.values() for name in pair))
technology = itemgetter("beta", "rho", "alpha_k", "alpha_l", "gamma_q", "gamma_i")


class Firm(NamedTuple):
    cost: Array  # (15, 15): the Hessian in (x[t], u[t], q[t]) of all costs less revenue
    supply: Array  # (14,): q[t] = supply (x[t], u[t])
    law: Array  # (14, 14)
    loss: Array  # (14, 14)
    rule: Array  # (2, 12): u[t] = rule x[t-1]


def solve_firm(values: Values, timing: str) -> Firm:
    cost, supply, law, loss = state_problem(values, timing)
    return Firm(cost, supply, law, loss, _decision_rule(law, loss, values["discount"]))


def state_problem(values: Values, timing: str) -> tuple[Array, Array, Array, Array]:
    """All of `Firm` but the rule."""
    require_weights(values)
    for name, (first, second) in LAGS.items():
        require_slow_growth(name, values[first], values[second], values["discount"])
    cost = _TRADE.copy()
    cost.put(_COST_CELLS, cost_hessian(*technology(values)))
    cost[OUTPUT, OUTPUT] += values["eta"]
    if not cost[OUTPUT, OUTPUT] < 1e9:
        raise NumericalError("beta, rho or eta is so large that round-off would swamp the rule.")
    supply = cost[OUTPUT, :OUTPUT] / -cost[OUTPUT, OUTPUT]
    loss = cost[:OUTPUT, :OUTPUT] + cost[:OUTPUT, OUTPUT:].dot(supply[None])

    # A flow spread evenly over the year has, at its end, the surviving share (φ − 1) / log φ.
    k, tau = values["phi_k"], values["phi_tau"]
    law = _LAW.copy()
    law.put(_LAW_CELLS, (k, tau, (k - 1) / log(k), (tau - 1) / log(tau), *_lags(values)))
    if timing == "current":
        loss = law.T.dot(loss).dot(law)
    return cost, supply, law, 0.5 * (loss + loss.T)


def as_regulator(firm: Firm, discount: float) -> Regulator:
    half = firm.loss / 2
    return Regulator(
        transition=firm.law[:N, :N],
        control=firm.law[:N, N:],
        state_cost=half[:N, :N],
        control_cost=half[N:, N:],
        cross_cost=half[:N, N:],
        discount=discount,
    )


def _decision_rule(law: Array, loss: Array, discount: float) -> Array:
    """Block 1 is the stocks and block 2 the exogenous states; A and B include √discount."""
    root, s2 = sqrt(discount), loss[N:, 2:N]
    a11, a22, b = root * law[:2, :2], root * law[2:N, 2:N], root * law[:2, N:]
    r = loss[N:, N:].copy()
    stocks = Problem(a11, b, loss[:2, :2].copy(), r, loss[:2, N:].copy())
    try:
        own = solve_problem(stocks, "auto", CONTROL)
    except NumericalError as error:
        raise _unbounded() from error
    # M = R + B'X11 B, where B is diagonal.
    (bi, _), (_, br) = b.tolist()
    (kk, kt), (_, tt) = own.x.tolist()
    (ii, ir), (_, rr) = r.tolist()
    ii, ir, rr = ii + bi * kk * bi, ir + bi * kt * br, rr + br * tt * br
    determinant = ii * rr - ir * ir
    if not (ii > 0 and determinant > 0):
        raise _unbounded()
    # X12 = (A11 − B K1)'X12 A22 + Q12 − K1'S2',    K2 = M⁻¹ (B'X12 A22 + S2')
    x12 = solve_discrete_sylvester(own.closed_loop.T, a22, loss[:2, 2:N] - own.gain.T.dot(s2))
    ii, ir, rr = ii / determinant, ir / determinant, rr / determinant
    exogenous = np.array(((-rr, ir), (ir, -ii))).dot(b.dot(x12).dot(a22) + s2)
    return np.concatenate((-own.gain, exogenous), axis=1)


def _unbounded() -> NumericalError:
    return NumericalError(
        "The firm has no best plan at these parameters: profit is not concave in investment and "
        "research. Raise rho or eta, or lower beta or phi_tau."
    )
