"""The model solved at given parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastkf._arguments import calendar_year, generator, one_of, real_number, whole_number
from fastkf._arrays import Array
from fastkf._errors import InputError, NumericalError
from fastkf.estimation import Seed
from fastkf.models.capital_technology._cost import ARGUMENTS, cost_hessian
from fastkf.models.capital_technology._data import read_variables
from fastkf.models.capital_technology._firm import TIMINGS, as_regulator, solve_firm, technology
from fastkf.models.capital_technology._parameters import NAMES, read_values, require_all
from fastkf.models.capital_technology._reconstruction import reconstructible
from fastkf.models.capital_technology._system import (
    PRIOR_STD,
    build_system,
    read_prior,
    state_space_arguments,
)
from fastkf.models.capital_technology._variables import (
    CONTROLS,
    ENDOGENOUS,
    FIRM_STATES,
    OBSERVED,
    STATES,
    VARIABLES,
)
from fastkf.plot import draw_panels
from fastkf.regulator import Regulator
from fastkf.statespace import StateSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_HORIZON = 10_000


class Equilibrium:
    """The firm's decision rule at given parameters, and the industry's dynamics under it.

    Parameters
    ----------
    params : mapping or Series
        All 39 parameters, such as ``PAPER_ESTIMATES | {"rho": 100}``.
    timing : {"current", "lagged"}
        Whether a year's profit depends on that year's stocks and prices, or on the last year's.

    Raises
    ------
    NumericalError
        If a process grows too fast, or the firm has no best plan.

    Examples
    --------
    >>> from fastkf.models.capital_technology import PAPER_ESTIMATES
    >>> Equilibrium(PAPER_ESTIMATES).decision_rule["capital"].round(4).tolist()
    [-0.5884, -0.5785]
    """

    def __init__(self, params: Mapping[str, float] | pd.Series, *, timing: str = "current") -> None:
        one_of("timing", timing, TIMINGS)
        self._values, self._timing = read_values(params, "params"), timing
        require_all(self._values, "To start from the paper's, write PAPER_ESTIMATES | {...}.")
        self._firm = solve_firm(self._values, timing)
        self._system = build_system(self._values, self._firm)

    def __repr__(self) -> str:
        return f"<Equilibrium: {self._timing} timing, largest root {abs(self.roots[0]):.4f}>"

    @property
    def params(self) -> pd.Series:
        """All 39 parameters."""
        return pd.Series({name: self._values[name] for name in NAMES}, name="value")

    @property
    def timing(self) -> str:
        return self._timing

    @property
    def cost_hessian(self) -> pd.DataFrame:
        """The second derivatives of variable cost."""
        entries = np.reshape(cost_hessian(*technology(self._values)), (len(ARGUMENTS), -1))
        return pd.DataFrame(entries, index=list(ARGUMENTS), columns=list(ARGUMENTS))

    @property
    def regulator(self) -> Regulator:
        """The firm's problem without shocks, whose cost is minus profit.

        Its states and controls are the columns and rows of `decision_rule`.
        """
        return as_regulator(self._firm, self._values["discount"])

    @property
    def decision_rule(self) -> pd.DataFrame:
        """The response of investment and research to each of last year's states."""
        return pd.DataFrame(self._firm.rule.copy(), list(CONTROLS), list(FIRM_STATES))

    @property
    def roots(self) -> np.ndarray[Any, np.dtype[np.complex128]]:
        """The eigenvalues of the transition, from the largest modulus down."""
        roots = np.linalg.eigvals(self._system.transition).astype(complex)
        return roots[np.argsort(-abs(roots), kind="stable")]

    def state_space(
        self, observed: Sequence[str] = OBSERVED, *, prior_std: float = PRIOR_STD
    ) -> StateSpace:
        """The exact state-space form, with a series for each name in `observed`, in that order."""
        arguments = state_space_arguments(self._system, _rows(observed), read_prior(prior_std))
        return StateSpace(**arguments, state_names=STATES)

    def reconstructible(self, observed: Sequence[str] = OBSERVED) -> pd.Series:
        """Whether the observed variables would in time reveal each variable, absent shocks."""
        transition, _, loadings, *_ = self._system
        found = reconstructible(transition, loadings[_rows(observed)], loadings)
        return pd.Series(found, index=list(VARIABLES), name="reconstructible")

    def simulate(self, years: int, *, first_year: int = 1, rng: Seed = None) -> pd.DataFrame:
        """Simulate all 13 variables, after a year in which all are zero."""
        n, first_year = whole_number("years", years, 1), calendar_year("first_year", first_year)
        model = StateSpace(**state_space_arguments(self._system, range(len(VARIABLES)), 0.0))
        path = model.simulate(n + 1, start=np.zeros(len(STATES)), rng=generator(rng))
        index = pd.RangeIndex(first_year, first_year + n, name="year")
        return pd.DataFrame(path.observations[1:].copy(), index=index, columns=list(VARIABLES))

    def impulse_response(self, shock: str, *, horizon: int = 20, size: float = 1.0) -> pd.DataFrame:
        """The paths of all 13 variables after an impulse in year 1 to one variable's equation."""
        one_of("shock", shock, VARIABLES)
        paths = real_number("size", size) * self._responses(horizon)[:, :, VARIABLES.index(shock)]
        years = pd.RangeIndex(1, horizon + 1, name="year")
        return pd.DataFrame(paths, index=years, columns=list(VARIABLES))

    def variance_decomposition(self, *, horizon: int = 10) -> pd.DataFrame:
        """Each shock's share in the variance of forecast errors `horizon` years ahead.

        The rows are the eight endogenous variables, and ``total`` for the sum of their variances.
        A row without variance is NaN.
        """
        responses = self._responses(horizon)[:, : len(ENDOGENOUS)] * self._system.sigmas
        parts = ((responses / (abs(responses).max() or 1)) ** 2).sum(axis=0)
        table = pd.DataFrame(parts, index=list(ENDOGENOUS), columns=list(VARIABLES))
        table.loc["total"] = table.sum()
        return table.div(table.sum(axis=1), axis=0).rename_axis(index="variable", columns="shock")

    def plot_impulse_response(
        self, shock: str, *, horizon: int = 20, size: float = 1.0, ax: Any = None
    ) -> list[Axes]:
        """Draw the eight endogenous responses, as in the paper's figure 2. `ax` is eight axes."""
        paths = self.impulse_response(shock, horizon=horizon, size=size)[list(ENDOGENOUS)]
        title = f"Responses to an impulse of {size:g} to {shock.replace('_', ' ')} in year 1"
        return draw_panels(paths.rename(columns=lambda x: x.replace("_", " ")), ax, title)

    def _responses(self, horizon: int) -> Array:
        """(horizon, variable, shock): loadings transition^h selection."""
        transition, states, loadings, *_ = self._system
        horizon = whole_number("horizon", horizon, 1, _LONGEST_HORIZON)
        responses = np.empty((horizon, len(VARIABLES), len(VARIABLES)))
        with np.errstate(all="ignore"):
            for response in responses:
                response[:], states = loadings @ states, transition @ states
        if not np.isfinite(responses).all():
            raise NumericalError("The responses overflow float64. Use a shorter horizon.")
        return responses


def _rows(observed: Any) -> list[int]:
    if not (names := read_variables(observed, "observed")):
        raise InputError("observed must name at least one variable.")
    return [VARIABLES.index(name) for name in names]
