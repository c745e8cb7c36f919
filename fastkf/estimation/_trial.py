"""Evaluate a model at a point that a search only tries, where a doubt is not worth a warning."""

from numpy.linalg import LinAlgError

from fastkf._arrays import Array
from fastkf._errors import InputError, NumericalError
from fastkf._kernels.kalman import Run, Status
from fastkf.statespace import StateSpace
from fastkf.statespace._gradient import Gradient, build_gradient
from fastkf.statespace._model import _compile
from fastkf.statespace._report import report
from fastkf.statespace._sample import Sample

# The complaints of StateSpace that a number can cause. Any other means a mistake in the model.
_BAD_VALUES = ("must be finite", "cannot be negative", "not positive semidefinite")


def is_bad_point(error: Exception) -> bool:
    """Whether other values of the parameters could avoid this error."""
    if isinstance(error, InputError):
        return any(phrase in str(error) for phrase in _BAD_VALUES)
    return isinstance(error, LinAlgError | OverflowError | FloatingPointError)


class Trials:
    """Likelihoods of one sample that can be compared with that of a first model."""

    def __init__(self, model: StateSpace, sample: Sample) -> None:
        self.sample = sample
        run = Run(model._system, sample.values)
        run.likelihood()
        if run.status != Status.FINE:
            report(run, sample)
        self.nobs, self.diffuse_nobs = run.sums[:2]
        self.unidentified: int = run.unidentified
        self.diffuse_periods: int = run.diffuse_periods
        if self.nobs <= self.diffuse_nobs:
            raise InputError(
                f"y has {self.nobs} usable observation(s), of which a diffuse start takes "
                f"{self.diffuse_nobs}, so none is left to estimate from."
            )

    def loglike(self, model: StateSpace) -> float:
        run = Run(model._system, self.sample.values)
        run.likelihood()
        self._check(run)
        return run.loglike

    def loglike_obs(self, model: StateSpace) -> Array:
        run = Run(model._system, self.sample.values)
        terms = run.likelihood_terms()
        self._check(run)
        return terms

    def gradient(self, model: StateSpace) -> Gradient:
        run = Run(model._system, self.sample.values)
        arrays = run.gradient()
        if run.constrained:
            run = Run(_compile(model._matrices, model._start, seed_all=True), self.sample.values)
            arrays = run.gradient()
        self._check(run)
        if run.constrained:
            raise NumericalError("The gradient is lost, since y fixes part of the start exactly.")
        return build_gradient(model._matrices, model._start, run.loglike, arrays)

    def _check(self, run: Run) -> None:
        if run.status != Status.FINE:
            report(run, self.sample)
        # A density over fewer observations is neither higher nor lower.
        if run.sums[:2] != (self.nobs, self.diffuse_nobs):
            raise NumericalError(
                "The model foresees exactly, or spends on its diffuse start, a different number "
                "of observations than at the starting values."
            )
