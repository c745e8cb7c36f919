"""Maximum likelihood and EM, and what all fitted models share: results, tests and repetition."""

from fastkf.estimation._bootstrap import Bootstrap
from fastkf.estimation._compare import Comparison, compare
from fastkf.estimation._custom import CustomModel
from fastkf.estimation._custom_results import CustomResults
from fastkf.estimation._em import EMResult, em
from fastkf.estimation._hypothesis import HypothesisTest
from fastkf.estimation._parameter import Parameter
from fastkf.estimation._precision import Precision
from fastkf.estimation._search import Maximum, free_constraints, new_optimiser
from fastkf.estimation._repeat import repeat
from fastkf.estimation._report import Summary
from fastkf.estimation._results import Results

__all__ = [
    "Bootstrap",
    "Comparison",
    "CustomModel",
    "CustomResults",
    "EMResult",
    "HypothesisTest",
    "Parameter",
    "Results",
    "Summary",
    "compare",
    "em",
    "repeat",
]
