"""The discrete algebraic Riccati equation."""

from collections.abc import Callable
from dataclasses import dataclass
from math import nan

from numpy.typing import ArrayLike

from fastkf._arguments import one_of
from fastkf._arrays import Array
from fastkf._errors import NumericalError
from fastkf._kernels.riccati import Riccati
from fastkf.regulator._diagnosis import CONTROL, Wording, explain, warn_if_inaccurate, warn_of_limit
from fastkf.regulator._inputs import Problem, read_problem
from fastkf.regulator._limit import find_limit

_METHODS = ("auto", "schur", "doubling")


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class RiccatiSolution:
    """What `solve_dare` returns.

    Attributes
    ----------
    x : ndarray, (n, n)
        The stabilising solution, exactly symmetric.
    gain : ndarray, (m, n)
        K = (R + B'X B)⁻¹ (B'X A + S'). The control is u = −K x.
    closed_loop : ndarray, (n, n)
        A − B K, whose roots are inside the unit circle.
    residual : float
        The largest entry of the equation's residual, over the largest of X and Q.
    method : {"doubling", "schur"}
        The method that found it.
    """

    x: Array
    gain: Array
    closed_loop: Array
    residual: float
    method: str

    def __repr__(self) -> str:
        size = f"{len(self.x)} states"
        return f"<RiccatiSolution: {size}, by {self.method}, residual {self.residual:.1e}>"


def solve_dare(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    s: ArrayLike | None = None,
    method: str = "auto",
) -> RiccatiSolution:
    """The stabilising solution of X = A'X A − (A'X B + S)(R + B'X B)⁻¹(B'X A + S') + Q.

    A and R may be singular, Q and R indefinite, and states and controls in any units. If a
    singular R leaves a root of the closed loop on the unit circle, the result is the limit of the
    stabilising solutions for R + εI, with a warning.

    Parameters
    ----------
    A, B : array_like, (n, n) and (n, m)
    Q, R : array_like, (n, n) and (m, m)
        Symmetric.
    s : array_like, (n, m), optional
        The cross term S.
    method : {"auto", "schur", "doubling"}
        "auto" takes doubling, which is faster, when its answer is accurate and stabilising, and
        otherwise the ordered Schur (QZ) method.

    Raises
    ------
    NumericalError
        If there is no stabilising solution, with the reason.

    Examples
    --------
    >>> solve_dare(1, 1, 1, 1).x.round(6)
    array([[1.618034]])
    """
    if method is not _METHODS[0]:
        one_of("method", method, _METHODS)
    return solve_problem(read_problem(("A", "B", "Q", "R", "s"), A, B, Q, R, s), method, CONTROL)


def solve_problem(
    problem: Problem,
    method: str,
    wording: Wording,
    depth: int = 4,
    last_resort: Callable[[Problem], tuple[Array, Array] | None] | None = None,
) -> RiccatiSolution:
    """`depth` counts the calls from a warning up to the user's.

    `last_resort` may give X and K for a problem that has no stabilising solution.
    """
    solver = Riccati(*problem)
    if method != "schur" and not solver.doubling():
        method = "doubling"
    elif outcome := solver.schur():
        if (limit := find_limit(problem)) is None:
            if last_resort and (found := last_resort(problem)):
                return RiccatiSolution(*found, problem.a - problem.b @ found[1], nan, "doubling")
            raise explain(problem, outcome, wording)
        warn_of_limit(limit[2], wording, depth)
        return RiccatiSolution(*limit, "schur")
    elif method == "doubling":
        raise NumericalError(
            "Doubling does not reach an accurate stabilising solution, though there is one. Use "
            "method='auto' or 'schur'."
        )
    else:
        method = "schur"
    if (solution := solver.solution()) is None:
        raise NumericalError("The solution is too large for float64. Use larger units.")
    warn_if_inaccurate(solver.error, depth)
    return RiccatiSolution(*solution, method)
