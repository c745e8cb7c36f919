"""Where the first search begins: the best point of a coarse grid.

The likelihood's maxima differ mainly in the curvature of costs and the decay of the stocks, and
in much of their range the firm has no best plan.
"""

from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from math import inf

from fastkf._errors import NumericalError
from fastkf.models.capital_technology._coordinates import Coordinates
from fastkf.models.capital_technology._likelihood import Likelihood
from fastkf.models.capital_technology._parameters import Values
from fastkf.statespace import StateSpace

_GRID = {
    "beta": (-4.0, -30.0, -250.0),
    "rho": (5.0, 60.0, 700.0),
    "eta": (0.2, 1.0, 3.0),
    "phi_k": (0.1, 0.5, 0.85),
    "phi_tau": (0.1, 0.45, 0.8),
    "sigma_k": (0.2, 1.0),
}


def screen(
    likelihood: Likelihood, coordinates: Coordinates, known: Values, given: Mapping[str, float]
) -> Values:
    """Starts for the parameters of the grid that the user gave none for."""
    grid = {
        name: sorted({coordinates.inside(name, value) for value in values})
        for name, values in _GRID.items()
        if name in coordinates.names and name not in given
    }
    rest = known | coordinates.values(coordinates.point(given))
    best, highest = Values(), -inf
    for values in product(*grid.values()):
        trial = dict(zip(grid, values, strict=True))
        with suppress(NumericalError):
            model = StateSpace(**likelihood.arguments(rest | trial))
            # The standard deviations are only guesses, so their common scale is fitted.
            if (height := model.loglike_concentrated(likelihood.y).loglike) > highest:
                best, highest = trial, height
    likelihood(rest | best)  # if no point will do, this says why
    return best
