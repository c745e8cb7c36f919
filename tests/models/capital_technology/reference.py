"""The paper's equations, one by one and in its own order, sharing no code with the package."""

from decimal import Decimal, localcontext
from functools import cache
from itertools import product

import numpy as np

from fastkf.models.capital_technology import PAPER_ESTIMATES

SYMBOLS = ["pq", "q", "l", "m", "i", "r", "k", "tau", "pi", "pr", "pl", "pm", "d"]
PQ, Q, L, M, INV, R, K, TAU, PI, PR, PL, PM, D = range(13)
# The paper's state has lags of the stocks too, on which nothing depends.
USED = [0, 1, 2, 3, 4, 5, 6, 9, 10, 11, 12, 13]

PAPER = dict(PAPER_ESTIMATES)
# No two weights or autocorrelations alike, and every disturbance in play.
UNEVEN = PAPER | {
    **{"alpha_k": 0.25, "alpha_l": 0.45, "gamma_q": 0.6, "gamma_i": 0.25, "discount": 0.9},
    **{"beta": -2.0, "rho": 30.0, "eta": 1.5, "phi_k": 0.8, "phi_tau": 0.3},
    **{"theta_pq": 0.5, "theta_l": -0.4, "theta_m": 0.7, "theta_i": 0.6, "theta_r": 0.3},
    **{"sigma_pq": 0.1, "sigma_l": 0.2, "sigma_m": 0.15, "sigma_tau": 0.12, "sigma_k": 0.3},
    **{"phi_pi1": 1.1, "phi_pr1": 0.7, "phi_pr2": -0.2, "phi_pl1": 1.2, "phi_pl2": -0.5},
}
TECHNOLOGY = ["beta", "rho", "alpha_k", "alpha_l", "gamma_q", "gamma_i"]


def variable_cost(w, beta, rho, a1, a2, g1, g2):
    q, i, r, k, tau, pl, pm = w
    h = (g1 * q**rho + g2 * i**rho + (1 - g1 - g2) * r**rho) ** (1 / rho)
    power = beta / (beta - 1)
    index = a2 ** (1 - power) * pl**power + (1 - a1 - a2) ** (1 - power) * pm**power
    return ((h / tau) ** beta - a1 * k**beta) ** (1 / beta) * index ** (1 / power)


def hessian(p):
    return _hessian(*(p[name] for name in TECHNOLOGY))


@cache
def _hessian(*technology):
    """Central differences in 45-digit decimals."""
    with localcontext(prec=45):
        numbers, h = [Decimal(x) for x in technology], Decimal("1e-12")
        w0 = [Decimal(1)] * 5 + [numbers[3], 1 - numbers[2] - numbers[3]]
        result = np.zeros((7, 7))
        for i, j in zip(*np.triu_indices(7), strict=True):
            total = 0
            for a, b in product((1, -1), repeat=2):
                w = list(w0)
                w[i] += a * h
                w[j] += b * h
                total += a * b * variable_cost(w, *numbers)
            result[i, j] = result[j, i] = total / (4 * h * h)
    return result


def laws(p):
    """F and G of (2.13)."""
    f, g = np.eye(14, k=-7), np.zeros((14, 2))
    for j, name in enumerate(["phi_k", "phi_tau"]):
        f[j, j], g[j, j] = p[name], (p[name] - 1) / np.log(p[name])
    for j, symbol in enumerate(SYMBOLS[PI:], 2):
        f[j, j], f[j, j + 7] = p[f"phi_{symbol}1"], p[f"phi_{symbol}2"]
    return f, g


def profit(p, x, u):
    """(2.6), with output from (2.10)."""
    c, (k, tau, pi, pr, pl, pm, d) = hessian(p), x[:7]
    rest = np.array([*u, k, tau, pl, pm])
    q = -(c[0, 1:] @ rest - d) / (c[0, 0] + p["eta"])
    w = np.append(q, rest)
    return -p["eta"] * q * q / 2 + q * d - w @ c @ w / 2 - pi * u[0] - pr * u[1]


def profit_form(p, timing):
    """The matrix of (2.14) in (x[t-1], u[t]), by polarisation."""
    f, g = laws(p)

    def at(z):
        x, u = z[:14], z[14:]
        return profit(p, f @ x + g @ u if timing == "current" else x, u)

    return np.array([[at(a + b) - at(a - b) for a in np.eye(16)] for b in np.eye(16)]) / 4


def iterate_value(p, timing):
    """K of (2.15), by value-function iteration from a horizon of one year."""
    form, step, value = profit_form(p, timing), np.hstack(laws(p)), np.zeros((14, 14))
    for _ in range(1500):
        total = form + p["discount"] * step.T @ value @ step
        rule = -np.linalg.solve(total[14:, 14:], total[14:, :14])
        value = total[:14, :14] + total[:14, 14:] @ rule
        value = (value + value.T) / 2
    assert np.linalg.eigvalsh(total[14:, 14:]).max() < 0
    return rule


def this_year(p, rule, last, before, z):
    """The 13 variables, from two years' lags and this year's disturbances."""
    c, (f, g), y = hessian(p), laws(p), np.zeros(13)
    x = np.append(last[K:], before[K:])
    y[[INV, R]] = rule @ x + z[[INV, R]]
    y[K:] = (f @ x + g @ y[[INV, R]])[:7] + z[K:]
    y[Q] = -(c[0, 1:] @ y[[INV, R, K, TAU, PL, PM]] - y[D]) / (c[0, 0] + p["eta"]) + z[Q]
    y[[L, M]] = c[5:] @ y[[Q, INV, R, K, TAU, PL, PM]] + z[[L, M]]
    y[PQ] = -p["eta"] * y[Q] + y[D] + z[PQ]
    return y


def thetas(p):
    return np.array([p.get(f"theta_{symbol}", 0) for symbol in SYMBOLS])


def sigmas(p):
    return np.array([p[f"sigma_{symbol}"] for symbol in SYMBOLS])


def follow(p, rule, shocks):
    """The path from rest under these innovations."""
    path, z = [np.zeros(13)] * 2, np.zeros(13)
    for shock in shocks:
        z = thetas(p) * z + shock
        path.append(this_year(p, rule, path[-1], path[-2], z))
    return np.array(path[2:])


def responses(p, rule, horizon):
    """(horizon, variable, shock)"""
    impulses = [np.outer(np.arange(horizon) == 0, unit) for unit in np.eye(13)]
    return np.stack([follow(p, rule, shocks) for shocks in impulses], axis=2)
