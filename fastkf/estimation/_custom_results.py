"""The maximum likelihood estimates of a user's model."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastkf._arguments import one_of
from fastkf._arrays import Array, Mask
from fastkf._errors import InputError, NumericalError
from fastkf.estimation._diffuse import scale_gap
from fastkf.estimation._fitted import StateSpaceResults
from fastkf.estimation._hypothesis import HypothesisTest, chi_square_test
from fastkf.estimation._inference import Inference
from fastkf.estimation._likelihood import Problem
from fastkf.estimation._precision import COVARIANCES
from fastkf.estimation._search import SAME_HEIGHT, Maximum
from fastkf.statespace import Forecast, Sample, StateSpace

_MOST_LISTED = 12
_SAME_SCALE = 1e-3  # in the log-likelihood


def label_scores(scores: Array, sample: Sample, labels: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(scores.copy(), index=sample.periods, columns=list(labels))


class CustomResults(StateSpaceResults):
    """What `CustomModel.fit` returns. It keeps the data, but not the model's function."""

    def __init__(
        self,
        problem: Problem,
        model: StateSpace,
        found: Maximum,
        maxima: Sequence[Maximum],
        inference: Inference,
        *,
        failure: str | None,
        cov: str,
        title: str,
    ) -> None:
        layout, trials = problem.layout, problem.trials
        self._state_space, self._trials, self._inference = model, trials, inference
        self._arguments, self._loglike = layout.values(found.x), found.loglike
        self._searches = [(own.loglike, own.converged, own.iterations) for own in maxima]
        self._size = len(layout.labels) + trials.diffuse_nobs
        self._sample = trials.sample
        self._periods = int(np.count_nonzero(~np.isnan(trials.sample.table()).all(axis=1)))
        self._names, self._ranges = tuple(layout.labels), layout.ranges()
        covariance = inference.covariance(cov)
        self._flags = self._find_flags(failure, cov, covariance)
        if (coarse := problem.form.coarse) and (failure or found.idle.any()) and self._flags:
            arrays = " and ".join(f"{name} as {kind}" for name, kind in coarse.items())
            self._flags[next(iter(self._flags))] += (
                f" build returns {arrays}, which rounds any parameter stored in it: use float64."
            )
        statistics = {
            "Log-likelihood": self.loglike,
            "AIC": self.aic,
            "BIC": self.bic,
            "Standard errors": COVARIANCES[cov],
        }
        notes = list(self._flags.values())
        if self.at_bound:
            notes.append(
                f"On a bound, so without a standard error: {_listed(self.at_bound)}. The other "
                "standard errors take the bound as known."
            )
        if len(maxima) > 1:
            reached = sum(own.loglike > found.loglike - SAME_HEIGHT for own in maxima)
            statistics["Starts that reached it"] = f"{reached} of {len(maxima)}"
            if reached == 1:
                notes.append("Only one start reached this maximum, so more may find a higher one.")
        super().__init__(
            dict(zip(layout.labels, layout.entries(found.x), strict=True)),
            covariance,
            nobs=trials.nobs,
            converged=found.converged,
            title=title,
            statistics=statistics,
            notes=notes,
        )

    def _find_flags(self, failure: str | None, cov: str, covariance: Array) -> dict[str, str]:
        flags = {}
        if failure:
            flags["search"] = (
                f"The search has not converged, so there are no standard errors: {failure}."
            )
        if scaling := self._marked(self._inference.scaling):
            # The coordinates of an array need not match its entries.
            names = list(dict.fromkeys(name.partition("[")[0] for name in scaling))
            flags["diffuse"] = (
                f"The effect of the diffuse start on y depends on {_listed(names)}, so the "
                "likelihood favours values that shrink it, whatever the data. Give the states "
                "concerned a stationary or known start with `initial`, or fix their scale."
            )
        if self.unidentified:
            flags["unidentified"] = (
                f"Not identified: {_listed(self.unidentified)}. Other values fit as well, or too "
                "nearly as well to measure. Fix or remove some of them; if a zero variance has cut "
                "them off, first try more starts."
            )
        if cov != "hessian" and (
            np.isnan(covariance).sum() > np.isnan(self._inference.covariance("hessian")).sum()
        ):
            flags["std_errors"] = (
                f"The scores do not vary in every direction, so cov={cov!r} gives no standard "
                "errors. Use more periods, or cov='hessian'."
            )
        return flags

    @property
    def values(self) -> dict[str, Any]:
        """Every parameter, fixed ones too, in the shape that the model's function takes."""
        return {name: value.copy() for name, value in self._arguments.items()}

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The estimates on the boundary of their constraint."""
        return self._marked(self._inference.at_bound)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The estimates that can change without changing the likelihood."""
        return self._marked(self._inference.unidentified)

    @property
    def searches(self) -> pd.DataFrame:
        """Where each start led: loglike, converged and iterations."""
        columns = ["loglike", "converged", "iterations"]
        return pd.DataFrame(self._searches, columns=columns).rename_axis("start")

    @property
    def scores(self) -> pd.DataFrame:
        """The derivative of each period's log-likelihood; NaN for an estimate on a bound."""
        return label_scores(self._inference.scores(), self._sample, self._names)

    def forecast(
        self,
        steps: int,
        *,
        level: float = 0.95,
        future: Mapping[str, ArrayLike] | None = None,
        index: Sequence[Hashable] | None = None,
    ) -> Forecast:
        """Forecast the periods after the data, taking the estimates as known.

        Parameters
        ----------
        steps : int
        level : float
            The probability that each interval covers.
        future : dict, optional
            Matrices for those periods, by name. Every time-varying matrix needs one.
        index : sequence, optional
            Labels for those periods. By default the data's index is continued.

        Returns
        -------
        Forecast
        """
        return self._state_space._forecast(self._sample, steps, level, future, index)

    def covariance(self, kind: str) -> pd.DataFrame:
        """The covariance of the estimates of any kind: "hessian", "opg" or "sandwich"."""
        one_of("kind", kind, COVARIANCES)
        names = list(self._names)
        return pd.DataFrame(self._inference.covariance(kind), index=names, columns=names)

    def lr_test(self, restricted: "CustomResults") -> HypothesisTest:
        """The likelihood-ratio test of a special case of this model, fitted to the same data.

        The χ² distribution does not hold if the restriction puts a parameter on its bound.
        """
        if not isinstance(restricted, CustomResults):
            raise InputError(
                f"restricted must come from CustomModel.fit; got a {type(restricted).__name__}."
            )
        own, other = self._trials, restricted._trials
        if not np.array_equal(own.sample.table(), other.sample.table(), equal_nan=True):
            raise InputError(
                "The two fits have different data, so their likelihoods differ anyway."
            )
        if own.counts != other.counts:
            raise InputError(
                "The two fits differ in their diffuse states, or in the observations with zero "
                "innovation variance, so their likelihoods cannot be compared."
            )
        df = len(self._names) - len(restricted._names)
        if df < 1:
            raise InputError(
                f"The restricted fit must have fewer parameters, but has {len(restricted._names)} "
                f"against {len(self._names)}. The call is full.lr_test(restricted)."
            )
        for role, fit in [("full", self), ("restricted", restricted)]:
            if not fit.converged:
                raise NumericalError(f"The {role} fit has not converged.")
            if fit.unidentified:
                raise NumericalError(
                    f"The {role} fit does not identify {_listed(fit.unidentified)}, so the "
                    "degrees of freedom are unknown."
                )
        # A fit whose own parameters move this term has warned of it.
        if not self._inference.scaling.any():
            gap = scale_gap(self._state_space, restricted._state_space, own)
            if gap > _SAME_SCALE:
                raise InputError(
                    "The two fits differ in the form or units of their diffuse states, which "
                    f"alone moves the log-likelihood by {gap:.4g}. Write the restricted model "
                    "with the same states, as by Parameter.fixed."
                )
        gain = self.loglike - restricted.loglike
        if gain < -SAME_HEIGHT:
            raise NumericalError(
                f"The restricted fit's log-likelihood is higher, by {-gain:.4g}. Either it is not "
                "a special case, or the full fit is at a local maximum: try more starts."
            )
        null = "the restricted model holds"
        return chi_square_test("Likelihood-ratio test", null, 2 * max(gain, 0), df)

    def _marked(self, mask: Mask) -> tuple[str, ...]:
        return tuple(name for name, marked in zip(self._names, mask, strict=True) if marked)


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
