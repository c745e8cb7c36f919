"""What all fitted models share: results, comparisons, tests and the bootstrap."""

from fastkf.estimation._bootstrap import Bootstrap
from fastkf.estimation._compare import Comparison, compare
from fastkf.estimation._hypothesis import HypothesisTest
from fastkf.estimation._report import Summary
from fastkf.estimation._results import Results

__all__ = ["Bootstrap", "Comparison", "HypothesisTest", "Results", "Summary", "compare"]
