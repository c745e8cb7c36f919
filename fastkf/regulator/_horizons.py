"""The value and gain of a regulator whose A and B include the discount."""

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arrays import Array
from fastkf._errors import NumericalError
from fastkf._kernels.riccati import Blocks, Outcome, Riccati
from fastkf._memory import require_memory
from fastkf.regulator._diagnosis import Wording, name_root, warn_if_inaccurate
from fastkf.regulator._inputs import Problem, read_symmetric
from fastkf.regulator._riccati import solve_problem

_LEAD = "The regulator has no best policy"
_REASONS = (
    "it is not stabilisable. transition has the root {root}, which is not below 1/√discount, and "
    "which no control can move",
    "it would keep the root {root}, of modulus 1/√discount. Either state_cost puts no cost on "
    "that root of transition, or the cost has no lower bound",
    "some combination of the controls has neither a cost nor an effect on later costs",
    "control_cost",
)
_NO_MINIMUM = (
    f"{_LEAD}: the cost has no single minimum, since it does not curve upward in every control. "
    "To maximise, change the signs of all the costs."
)


def solve_endless(problem: Problem, radius: float) -> tuple[Array, Array]:
    """For A and B that were divided by `radius`."""
    blocks = Blocks(*problem)
    if controlled := blocks.controlled():
        own = solve_problem(Problem(*controlled), "auto", Wording(_LEAD, *_REASONS, radius), 5)
        outcome, value, gain = blocks.complete(own.x, own.gain, own.closed_loop)
    else:
        outcome, value, gain = blocks.complete(None, None, None)
    if not outcome:
        warn_if_inaccurate(blocks.error, depth=4)
        return value, gain
    if outcome == Outcome.SINGULAR_WEIGHT:
        raise NumericalError(_NO_MINIMUM)
    if outcome == Outcome.INACCURATE:
        raise NumericalError(
            "The cost of the exogenous states overflows float64, or round-off changes its leading "
            "digits, as it does for repeated roots very near 1/√discount."
        )
    roots = radius * np.linalg.eigvals(problem.a[np.ix_(blocks.exogenous, blocks.exogenous)])
    raise NumericalError(
        f"{_LEAD}: it is not stabilisable. The exogenous states have the root "
        f"{name_root(roots[abs(roots).argmax()])}, which is not below 1/√discount = {radius:.7g}. "
        "Use a lower discount, or a horizon."
    )


def recurse(problem: Problem, horizon: int, last: ArrayLike | None) -> tuple[Array, Array]:
    """Each period's value and gain, whether or not they give a minimum."""
    n, m = problem.b.shape
    require_memory(3.0 * horizon * (n + m) ** 2, "A policy per period", "Use a shorter horizon.")
    value, gain = np.zeros((horizon + 1, n, n)), np.empty((horizon, m, n))
    if last is not None:
        value[-1] = read_symmetric(last, "terminal_cost", n, "like state_cost")
    outcome, period = Riccati(*problem).recursion(value, gain)
    if outcome == Outcome.SINGULAR_WEIGHT:
        raise NumericalError(
            f"The control of period {period} is not determined: some combination of the controls "
            "has neither a cost nor an effect on later costs. Add to control_cost or terminal_cost."
        )
    if outcome or not (np.isfinite(value).all() and np.isfinite(gain).all()):
        raise NumericalError("The cost overflows float64 over this horizon.")
    return value, gain


def work_backward(problem: Problem, horizon: int, last: ArrayLike | None) -> tuple[Array, Array]:
    value, gain = recurse(problem, horizon, last)
    try:
        np.linalg.cholesky(problem.r + problem.b.T @ value[1:] @ problem.b)
    except np.linalg.LinAlgError:
        raise NumericalError(_NO_MINIMUM) from None
    return value, gain
