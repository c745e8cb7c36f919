"""Evaluate a model at a point that a search only tries, where a doubt is not worth a warning."""

from numpy.linalg import LinAlgError

from fastkf._arrays import Array
from fastkf._errors import BadValueError, InputError, NumericalError
from fastkf._kernels.kalman import Run, Status
from fastkf.statespace import StateSpace
from fastkf.statespace._gradient import Gradient
from fastkf.statespace._report import report
from fastkf.statespace._sample import Sample


def is_bad_point(error: Exception) -> bool:
    """Whether other values of the parameters could avoid this error."""
    return isinstance(error, BadValueError | LinAlgError | OverflowError | FloatingPointError)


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
        return model._gradient(self.sample, self._check)

    def _check(self, run: Run) -> None:
        if run.status != Status.FINE:
            report(run, self.sample)
        # A density over fewer observations is neither higher nor lower.
        if run.sums[:2] != (self.nobs, self.diffuse_nobs):
            raise NumericalError(
                "The model foresees exactly, or spends on its diffuse start, a different number "
                "of observations than at the starting values."
            )
