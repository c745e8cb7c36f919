"""From the structural parameters to the likelihood of one sample."""

from dataclasses import dataclass
from typing import Any

from fastkf._arrays import Array
from fastkf._kernels import kalman
from fastkf.models.capital_technology._compiled import compile_system
from fastkf.models.capital_technology._coordinates import Coordinates
from fastkf.models.capital_technology._firm import solve_firm
from fastkf.models.capital_technology._parameters import Values
from fastkf.models.capital_technology._system import build_system, state_space_arguments
from fastkf.statespace import StateSpace


@dataclass(frozen=True, eq=False)
class Likelihood:
    y: Array
    rows: list[int]  # each column's place among the 13 variables
    timing: str
    prior_std: float

    def arguments(self, values: Values) -> dict[str, Any]:
        system = build_system(values, solve_firm(values, self.timing))
        return state_space_arguments(system, self.rows, self.prior_std)

    def __call__(self, values: Values) -> float:
        """Straight through the kernel, since the matrices are valid by construction."""
        firm = solve_firm(values, self.timing)
        system = compile_system(firm, build_system(values, firm), self.rows, self.prior_std)
        run = kalman.Run(system, self.y)
        run.likelihood()
        if run.untroubled:
            return run.loglike
        return StateSpace(**self.arguments(values)).loglike(self.y)  # which explains the trouble

    def stocks(self, values: Values, kind: str) -> tuple[Array, Array]:
        """The means and variances, (years, 2), of the first two states."""
        model = StateSpace(**self.arguments(values))
        run = model.filter(self.y) if kind == "filtered" else model.smooth(self.y)
        return getattr(run, f"{kind}_mean")[:, :2], getattr(run, f"{kind}_cov")[:, [0, 1], [0, 1]]


@dataclass(frozen=True, eq=False)
class SecondStep:
    """The function that `CustomModel` needs. Unlike a closure, it can go to another process."""

    likelihood: Likelihood
    coordinates: Coordinates
    known: Values  # fixed, or from the first step

    def values(self, point: dict[str, Any]) -> Values:
        return self.known | self.coordinates.values({k: float(x) for k, x in point.items()})

    def __call__(self, **point: Any) -> dict[str, Any]:
        return self.likelihood.arguments(self.values(point))
