"""Soft constraints: Theil's mixed estimation (Wilson, chapter 5, section 2)."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from math import inf
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from fastkf._arguments import as_list, real_number
from fastkf._errors import InputError, NumericalError
from fastkf.estimation import LeastSquares
from fastkf.models import Floats
from fastkf.models.industry._specification import structural

_FIRST_WEIGHT = 2.0**-20
_HEAVIEST = 1e15
_NONLINEAR = ("alpha", "eta", "tau")  # in the coefficients of an equation with energy


@dataclass(frozen=True)
class SoftConstraint:
    """Artificial observations in which a parameter equals `target`.

    Parameters
    ----------
    target : float
    bounds : (lower, upper), optional
        Apply the constraint only if the estimate leaves this range, which surrounds `target`.
    weight : float, optional
        The number of observations, which may be a fraction. For a prior with standard deviation
        v it is s²/v², with s² the variance of the errors. By default, it doubles from almost
        nothing until the estimate is within `bounds`.
    """

    target: float
    _: KW_ONLY
    bounds: tuple[float, float] | None = None
    weight: float | None = None

    def __post_init__(self) -> None:
        target = real_number("target", self.target)
        if self.bounds is None and self.weight is None:
            raise InputError("A soft constraint needs bounds, a weight, or both.")
        if self.weight is not None and real_number("weight", self.weight, 0, _HEAVIEST) == 0:
            raise InputError("weight must be positive.")
        if self.bounds is not None:
            ends = as_list(self.bounds)
            numeric = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
            if not (numeric and ends[0] < target < ends[1]):
                raise InputError(
                    f"bounds must be one number below the target {target:g} and one above it; "
                    f"got {self.bounds!r}."
                )
            object.__setattr__(self, "bounds", tuple(map(float, ends)))

    def _allows(self, value: float) -> bool:
        lower, upper = self.bounds or (-inf, inf)
        return bool(lower <= value <= upper)


Constraints: TypeAlias = bool | Mapping[str, SoftConstraint]

_WILSONS = {
    "alpha": SoftConstraint(0.18, bounds=(0, 0.4)),
    "eta": SoftConstraint(0.17, bounds=(0, 0.4)),
    "qup": SoftConstraint(0.5, bounds=(0, 1)),
    "qdown": SoftConstraint(-0.5, bounds=(-1, 0)),
}


@dataclass(frozen=True)
class Mixed:
    coefficients: Floats
    cov: Floats
    applied: dict[str, tuple[SoftConstraint, float]]  # each with its weight


def read_constraints(given: Any, equations: Sequence[Sequence[str]]) -> dict[str, SoftConstraint]:
    """Each of the user's must apply to one of the equations, given by their terms."""
    if isinstance(given, bool | np.bool_):
        return dict(_WILSONS) if given else {}
    if not (
        isinstance(given, Mapping) and all(isinstance(c, SoftConstraint) for c in given.values())
    ):
        raise InputError(
            "constraints must be True, False or a mapping such as "
            "{'alpha': SoftConstraint(0.18, weight=0.5)}."
        )
    known = [name for terms in equations for name in structural(terms, np.ones(len(terms)))[0]]
    for name in given:
        if name not in known:
            there = ", ".join(dict.fromkeys(known))
            raise InputError(f"There is no parameter {name!r} to constrain. There are: {there}.")
    return dict(given)


def mix(
    ols: LeastSquares, terms: Sequence[str], constraints: Mapping[str, SoftConstraint], source: str
) -> Mixed:
    """b = (X'X + R'WR)⁻¹ (X'y + R'Wr), with the covariance s² (X'X + R'WR)⁻¹ and s² from OLS."""
    names, free, jacobian = structural(terms, ols.coefficients)
    rules = {names.index(name): rule for name, rule in constraints.items() if name in names}
    for j in rules:
        if "energy" in terms and names[j] in _NONLINEAR:
            raise InputError(
                f"In {source}, {names[j]} is not linear in the coefficients, so it cannot have a "
                "soft constraint. Use a specification without energy."
            )
    weights = {j: rule.weight for j, rule in rules.items() if rule.weight and not rule.bounds}
    while True:
        # The artificial rows join the real ones, which here explain a step away from OLS.
        used, roots = list(weights), np.sqrt(list(weights.values()))
        basis, triangle = np.linalg.qr(np.vstack([roots[:, None] * jacobian[used], ols.design]))
        root = np.linalg.inv(triangle)
        step = root @ basis[: len(used)].T @ (roots * [rules[j].target - free[j] for j in used])
        values = free + jacobian @ step
        heavier = {
            j: rule.weight or 2 * weights.get(j, _FIRST_WEIGHT / 2)
            for j, rule in rules.items()
            if not rule._allows(values[j]) and not (rule.weight and j in weights)
        }
        if not heavier:
            applied = {names[j]: (rules[j], weights[j]) for j in sorted(weights)}
            return Mixed(ols.coefficients + step, ols.variance * root @ root.T, applied)
        weights |= heavier
        if max(heavier.values()) > _HEAVIEST:
            raise NumericalError(
                f"In {source}, no weights bring {', '.join(names[j] for j in sorted(weights))} "
                "within their bounds together."
            )
