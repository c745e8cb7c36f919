"""Linear-quadratic control, and the matrix equations behind it."""

from fastkf.regulator._diagnosis import CONTROL, Wording
from fastkf.regulator._horizons import recurse
from fastkf.regulator._inputs import Problem, read_matrix, read_problem
from fastkf.regulator._marginal import solve_marginal
from fastkf.regulator._policy import Paths, Policy
from fastkf.regulator._regulator import Regulator
from fastkf.regulator._riccati import RiccatiSolution, solve_dare, solve_problem
from fastkf.regulator._sylvester import solve_discrete_lyapunov, solve_discrete_sylvester

__all__ = [
    "Paths",
    "Policy",
    "Regulator",
    "RiccatiSolution",
    "solve_dare",
    "solve_discrete_lyapunov",
    "solve_discrete_sylvester",
]
