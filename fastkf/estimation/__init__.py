"""Maximum likelihood and EM, and what all fitted models share: results, tests and repetition."""

from fastkf.estimation._bootstrap import Bootstrap
from fastkf.estimation._compare import Comparison, compare
from fastkf.estimation._custom import CustomModel
from fastkf.estimation._custom_results import CustomResults
from fastkf.estimation._diagnostics import jarque_bera, ljung_box
from fastkf.estimation._em import EMResult, em
from fastkf.estimation._fitted import StateSpaceResults
from fastkf.estimation._hypothesis import HypothesisTest, chi_square_test, quadratic_test
from fastkf.estimation._layout import Layout
from fastkf.estimation._least_squares import LeastSquares, least_squares
from fastkf.estimation._likelihood import NotPolynomialError, Objective
from fastkf.estimation._parameter import Parameter
from fastkf.estimation._polynomial import Polynomial
from fastkf.estimation._precision import Precision
from fastkf.estimation._repeat import Seed, repeat, run_each
from fastkf.estimation._report import Grid, Summarised, Summary, number, report, small_number
from fastkf.estimation._results import Results, cached_index
from fastkf.estimation._search import (
    FAILURES,
    Maximum,
    free_constraints,
    maximise,
    new_optimiser,
)
from fastkf.estimation._trial import Trials

__all__ = [
    "Bootstrap",
    "Comparison",
    "CustomModel",
    "CustomResults",
    "EMResult",
    "HypothesisTest",
    "Parameter",
    "Results",
    "StateSpaceResults",
    "Summary",
    "compare",
    "em",
    "repeat",
]
