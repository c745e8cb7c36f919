"""The 39 structural parameters: their names, their ranges and the paper's values."""

import difflib
from collections.abc import Mapping
from math import inf, sqrt
from types import MappingProxyType
from typing import Any, TypeAlias

from fastkf._arguments import real_number
from fastkf._errors import BadValueError, InputError, NumericalError
from fastkf.models.capital_technology._variables import EXOGENOUS, FLOWS, SYMBOLS, VARIABLES

Values: TypeAlias = dict[str, float]

LAGS = {name: (f"phi_{SYMBOLS[name]}1", f"phi_{SYMBOLS[name]}2") for name in EXOGENOUS}
THETA = {name: f"theta_{SYMBOLS[name]}" for name in FLOWS}
SIGMA = {name: f"sigma_{SYMBOLS[name]}" for name in VARIABLES}
WEIGHTS = (("alpha_k", "alpha_l"), ("gamma_q", "gamma_i"))

# The paper's stand-in for zero: a variance of 1e-10.
NEGLIGIBLE = 1e-5
# A root must be this share of 1/√discount or less, so that the firm's value is finite in float64.
_INSIDE_LIMIT = 1 - 1e-9

PAPER_ESTIMATES: Mapping[str, float] = MappingProxyType(
    {
        "discount": 0.935,
        **dict.fromkeys([*WEIGHTS[0], *WEIGHTS[1]], 1 / 3),
        # Table 2.
        "beta": -5.48,
        "rho": 275.0,
        "eta": 0.932,
        "phi_k": 0.610,
        "phi_tau": 0.043,
        "phi_d1": 1.18,
        "phi_d2": -0.367,
        **dict(zip(THETA.values(), [0.999, 0.675, 0.999, 0.999, 0.848, 0.942], strict=True)),
        "sigma_pq": NEGLIGIBLE,
        "sigma_q": 0.144,
        "sigma_l": NEGLIGIBLE,
        "sigma_m": NEGLIGIBLE,
        "sigma_i": 0.246,
        "sigma_r": 0.106,
        "sigma_k": 0.995,
        "sigma_tau": 0.001,
        "sigma_d": 0.207,
        # Table 1. It prints no variances, but the prices are standardised, so σ² is about 1 − R².
        "phi_pi1": 1.37,
        "phi_pi2": -0.356,
        "sigma_pi": sqrt(1 - 0.988),
        "phi_pr1": 1.90,
        "phi_pr2": -0.900,
        "sigma_pr": sqrt(1 - 0.999),
        # The printed 1.88 breaks the growth condition. This rounds to it and has the printed root.
        "phi_pl1": 1.03 + 0.874 / 1.03,
        "phi_pl2": -0.874,
        "sigma_pl": sqrt(1 - 0.999),
        "phi_pm1": 1.16,
        "phi_pm2": -0.319,
        "sigma_pm": sqrt(1 - 0.812),
    }
)
NAMES = tuple(PAPER_ESTIMATES)

# The paper's identifying restrictions. They all but remove three disturbances, whose
# autocorrelations then have no bearing on the likelihood.
RESTRICTIONS = {
    name: PAPER_ESTIMATES[name]
    for name in ("discount", *WEIGHTS[0], *WEIGHTS[1], "sigma_pq", "sigma_l", "sigma_m")
} | dict.fromkeys(["theta_pq", "theta_l", "theta_m"], 0.0)

# Open intervals, but a standard deviation may be zero.
RANGES = {
    **dict.fromkeys(NAMES, (-inf, inf)),
    **dict.fromkeys(["discount", *WEIGHTS[0], *WEIGHTS[1], "phi_k", "phi_tau"], (0.0, 1.0)),
    **dict.fromkeys(THETA.values(), (-1.0, 1.0)),
    **dict.fromkeys(SIGMA.values(), (0.0, 1e100)),  # so that a variance cannot overflow
    "eta": (0.0, inf),
    "beta": (-inf, 1.0),
    "rho": (1.0, inf),
}


def check_name(name: Any, argument: str) -> str:
    if isinstance(name, str) and name in RANGES:
        return name
    near = difflib.get_close_matches(str(name), NAMES)
    hint = f"Did you mean {' or '.join(near)}?" if near else f"They are: {', '.join(NAMES)}."
    raise InputError(f"{argument} names {name!r}, which is not a parameter. {hint}")


def read_values(given: Any, argument: str) -> Values:
    """Some parameters, each within its range."""
    if not hasattr(given, "items"):
        raise InputError(f"{argument} must map parameter names to numbers; got {given!r:.60}.")
    values = dict(given.items())
    if len(values) != len(given):
        raise InputError(f"{argument} names a parameter twice.")
    for name, value in values.items():
        low, high = RANGES.get(name) or RANGES[check_name(name, argument)]
        if type(value) is float and low < value < high:
            continue
        value = values[name] = real_number(name, value)
        deviation = name in SIGMA.values()
        if not (low < value < high or (deviation and value == 0)):
            ends = [f"above {low:g}"] * (low > -inf) + [f"below {high:g}"] * (high < inf)
            wanted = f"zero or more, and {ends[-1]}" if deviation else " and ".join(ends)
            raise InputError(f"{name} must be {wanted}; got {value!r}.")
    return values


def read_restrictions(fixed: Any) -> Values:
    """The paper's restrictions with the user's changes, where None frees a parameter."""
    if fixed is None:
        return dict(RESTRICTIONS)
    freed = []
    if isinstance(fixed, Mapping):
        freed = [check_name(name, "fixed") for name, value in fixed.items() if value is None]
        fixed = {name: value for name, value in fixed.items() if value is not None}
    if "discount" in freed:
        raise InputError("discount must stay fixed, since it limits the roots of the first step.")
    values = RESTRICTIONS | read_values(fixed, "fixed")
    return {name: values[name] for name in NAMES if name in values and name not in freed}


def require_all(values: Values, remedy: str) -> None:
    if len(values) < len(NAMES):
        lacking = ", ".join(name for name in NAMES if name not in values)
        raise InputError(f"params lacks {lacking}. {remedy}")


def require_weights(values: Mapping[str, float]) -> None:
    for first, second in WEIGHTS:
        if not (total := values[first] + values[second]) < 1:
            raise BadValueError(
                f"{first} + {second} is {total:g}, but it must be below 1, since the third weight "
                "is the rest."
            )


def largest_root(first: float, second: float) -> float:
    """The largest modulus of a solution of λ² − first λ − second = 0."""
    discriminant = first * first + 4 * second
    return (abs(first) + sqrt(discriminant)) / 2 if discriminant >= 0 else sqrt(-second)


def largest_estimate(discount: float) -> float:
    """The largest root that an estimate may have. Round-off moves a double root by 1e-8."""
    return (1 - 1e-6) / sqrt(discount)


def require_slow_growth(
    name: str, first: float, second: float, discount: float, remedy: str = ""
) -> None:
    root, limit = largest_root(first, second), 1 / sqrt(discount)
    if not root <= _INSIDE_LIMIT * limit:
        raise NumericalError(
            f"The process of {name} breaks the growth condition: {LAGS[name][0]} = {first:.6g} and "
            f"{LAGS[name][1]} = {second:.6g} give it a root of modulus {root:.6g}, which is not "
            f"below 1/√discount = {limit:.6g}. The firm's value is then infinite.{remedy}"
        )


def lag_interval(name: str, fixed: Mapping[str, float]) -> tuple[float, float]:
    """The range that the growth condition leaves one coefficient, when the other is fixed."""
    (first, second), limit = LAGS[name], largest_estimate(fixed["discount"])
    if first in fixed:
        held, low, high = first, -(limit**2), limit * (limit - abs(fixed[first]))
    else:
        held, high = second, limit - fixed[second] / limit
        low = -high if fixed[second] > -(limit**2) else inf
    if not low < high:
        raise InputError(
            f"With {held} fixed at {fixed[held]:g}, {name} cannot meet the growth condition."
        )
    return low, high
