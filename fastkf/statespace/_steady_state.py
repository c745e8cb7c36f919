"""The limit of the filter's covariances, from the Riccati equation of the dual regulator."""

from dataclasses import dataclass

import numpy as np

from fastkf._arrays import Array, ReadOnlyArrays, read_only, tidy_covariances
from fastkf._errors import InputError
from fastkf.statespace._matrices import Matrices


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(ReadOnlyArrays):
    """What `StateSpace.steady_state` returns.

    Attributes
    ----------
    predicted_cov, filtered_cov : ndarray, (m, m)
    innovation_cov : ndarray, (p, p)
    gain : ndarray, (m, p)
        The filtered mean is the predicted mean plus gain times the innovation. The next
        prediction moves by transition @ gain.
    """

    predicted_cov: Array
    filtered_cov: Array
    innovation_cov: Array
    gain: Array

    def __repr__(self) -> str:
        return "<SteadyState: {} states, {} series>".format(*self.gain.shape)


def find_steady_state(matrices: Matrices) -> SteadyState:
    from fastkf.regulator import Problem, Wording, solve_problem

    if varying := [name for name in matrices.varying if not name.endswith("intercept")]:
        raise InputError(f"There is no steady state, since {varying[0]} varies over time.")
    wording = Wording(
        "The filter has no stable steady state",
        "transition has the root {root}, which no series shows, so its variance does not settle",
        "its errors would keep the root {root}. That is so for a state with no shocks, whose "
        "variance only creeps to zero",
        "a combination of the series has zero innovation variance, so the gain is not determined",
        "obs_cov",
    )
    design, errors = matrices.design[0], matrices.obs_cov[0]
    dual = Problem(
        matrices.transition[0].T.copy(), design.T.copy(), matrices.noise[0], errors, None
    )
    predicted = tidy_covariances(solve_problem(dual, "auto", wording, depth=5).x)
    innovation = tidy_covariances(design @ predicted @ design.T + errors)
    gain = np.linalg.solve(innovation, design @ predicted).T
    kept = np.eye(len(predicted)) - gain @ design
    filtered = tidy_covariances(kept @ predicted @ kept.T + gain @ errors @ gain.T)
    return SteadyState(predicted, filtered, innovation, read_only(gain))
