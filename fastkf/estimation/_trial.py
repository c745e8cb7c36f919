"""Evaluate a model at a point that a search only tries, where a doubt is not worth a warning."""

from collections.abc import Collection

from numpy.linalg import LinAlgError

from fastkf._errors import BadValueError, InputError, NumericalError
from fastkf._kernels.kalman import Pass, Run, Status
from fastkf.statespace import PARTS, Gradient, Sample, StateSpace, find_gradient, report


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

    @property
    def counts(self) -> tuple[int, int]:
        return self.nobs, self.diffuse_nobs

    def loglike(self, model: StateSpace) -> float:
        run = Run(model._system, self.sample.values)
        run.likelihood()
        self._check(run)
        return run.loglike

    def gradient(
        self, model: StateSpace, wanted: Collection[str] = PARTS, diagonal: Collection[str] = ()
    ) -> Gradient:
        y = self.sample.values
        return find_gradient(model._matrices, model._start, y, self._check, wanted, diagonal)

    def _check(self, run: Pass) -> None:
        if run.status != Status.FINE:
            report(run, self.sample)
        # A density over fewer observations is neither higher nor lower.
        if run.sums[:2] != self.counts:
            raise NumericalError(
                "The number of observations that have zero innovation variance, or that the "
                "diffuse start takes, differs from that at the starting values."
            )
