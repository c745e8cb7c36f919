"""The EM algorithm, for any of a model's matrices."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arguments import real_number, whole_number
from fastkf._arrays import Array, ReadOnlyArrays, read_only
from fastkf._errors import FastKFWarning, InputError
from fastkf._kernels.kalman import Run
from fastkf.estimation._diffuse import scale_gap
from fastkf.estimation._em_ascent import Ascent, Point
from fastkf.estimation._em_plan import Plan, make_plan, no_maximum
from fastkf.estimation._em_step import maximisation
from fastkf.estimation._trial import Trials
from fastkf.statespace import StateSpace, read_sample

_MOST_HALVINGS = 20
_PATIENCE = 50  # after so many steps, look for a single one that gains as much as they would
_SAME_SCALE = 1e-8  # in the log-likelihood


@dataclass(frozen=True, eq=False, repr=False)
class EMResult(ReadOnlyArrays):
    """What `em` returns.

    Attributes
    ----------
    state_space : StateSpace
        The fitted model.
    loglikes : ndarray
        The log-likelihood of the starting model, and after each iteration. It never falls.
    converged : bool
    notes : tuple of str
        What a reader of the estimates should know.
    """

    state_space: StateSpace
    loglikes: Array
    converged: bool
    notes: tuple[str, ...]

    @property
    def loglike(self) -> float:
        return float(self.loglikes[-1])

    @property
    def iterations(self) -> int:
        return len(self.loglikes) - 1

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        head = f"<EMResult: loglike {self.loglike:.10g}, {state} in {self.iterations} iterations>"
        return "\n".join([head, *self.notes])


def em(
    model: StateSpace,
    y: ArrayLike,
    *,
    estimate: str | Sequence[str] = ("state_cov", "obs_cov"),
    diagonal: str | Sequence[str] = (),
    max_iter: int = 1000,
    tol: float = 1e-6,
) -> EMResult:
    """Estimate whole matrices by expectation-maximisation, starting from those of `model`.

    Parameters
    ----------
    model : StateSpace
    y : array_like, (n,) or (n, p)
        Any entry may be missing.
    estimate : sequence of str
        Any of transition, design, state_cov, obs_cov, state_intercept, obs_intercept,
        initial_mean and initial_cov.
    diagonal : sequence of str
        The estimated covariances to keep diagonal.
    max_iter : int
    tol : float
        Stop when the log-likelihood still to be gained, judged by its rate of rise, is less.

    References
    ----------
    Shumway and Stoffer (1982), An approach to time series smoothing and forecasting using the
    EM algorithm.
    """
    if not isinstance(model, StateSpace):
        raise InputError(f"model must be a StateSpace, and y comes second; got {model!r:.60}.")
    max_iter, tol = whole_number("max_iter", max_iter, 1), real_number("tol", tol, 0)
    trials = Trials(model, read_sample(y, model._matrices))
    plan = make_plan(model, trials, estimate, diagonal)
    with np.errstate(all="ignore"):
        model, loglikes, failure = _iterate(plan, trials, model, max_iter, tol)
    model.loglike(y)  # for the warnings that trials keep back
    if not failure and plan.needs_states and _has_unseen_states(model, trials.sample.values):
        failure = (
            "y says nothing about some combination of the states, so this may be a saddle point. "
            "EM cannot leave a start with zero or identical loadings: give each state its own"
        )
    notes = list(plan.notes)
    if failure:
        notes.insert(0, f"EM has not converged: {failure}.")
        warnings.warn(notes[0], FastKFWarning, stacklevel=2)
    return EMResult(model, read_only(np.array(loglikes)), not failure, tuple(notes))


def _iterate(
    plan: Plan, trials: Trials, model: StateSpace, max_iter: int, tol: float
) -> tuple[StateSpace, list[float], str | None]:
    ascent = Ascent(plan, trials)
    point = ascent.visit(model)
    loglikes = [point.loglike]

    def accept(step: Point) -> Point:
        watched = trials.diffuse_periods > 1 and plan.needs_states
        if watched and scale_gap(model, step.model, trials) > _SAME_SCALE:
            raise no_maximum("transition")
        loglikes.append(step.loglike)
        return step

    while len(loglikes) <= max_iter:
        changes = maximisation(plan, trials.sample.values, *point)
        # The whole step is sure to rise, unless it moves a stationary start or its own weights.
        halved = ({k: v / 2**j for k, v in changes.items()} for j in range(_MOST_HALVINGS))
        step = ascent.first_above(point.loglike, point, halved if changes else ())
        if step := ascent.maximise(step or point) or step:
            point = accept(step)
            if not _remaining(loglikes[-4:]) < tol:
                if len(loglikes) % _PATIENCE == 0 and len(loglikes) <= max_iter:
                    step = ascent.escape(point, _PATIENCE * (loglikes[-1] - loglikes[-2]))
                    point = accept(step) if step else point
                continue
        elif not abs(point.promise(changes)) < 1e-9 + 1e-12 * abs(point.loglike):
            return point.model, loglikes, "no step raises the likelihood, which may have no maximum"
        if (step := ascent.escape(point, tol)) is None:
            return point.model, loglikes, None
        if len(loglikes) <= max_iter:
            point = accept(step)
    failure = f"at max_iter={max_iter} the log-likelihood still rose by {np.diff(loglikes)[-1]:.2g}"
    return point.model, loglikes, failure


def _has_unseen_states(model: StateSpace, y: Array) -> bool:
    """Whether some combination of the states is random, yet its smoothed value ignores y."""
    given, blank = (Run(model._system, own).smooth() for own in (y, 0 * y))
    effect, cov = given["smoothed_mean"] - blank["smoothed_mean"], given["smoothed_cov"].sum(axis=0)
    sizes = np.sqrt(np.sum(effect**2, axis=0) + cov.diagonal())
    sizes[sizes == 0] = 1
    _, seen, axes = np.linalg.svd(np.linalg.qr(effect / sizes, mode="r"))
    unseen = axes[np.count_nonzero(seen > 1e-10) :] / sizes
    return bool(np.trace(unseen @ cov @ unseen.T) > 1e-10)


def _remaining(last: list[float]) -> float:
    """The last two gains and all later ones, if they shrink geometrically (Aitken)."""
    gains = np.diff(last)
    rate = (gains[1:] / gains[:-1]).max() if len(gains) == 3 else 1
    return float(gains[-2] / (1 - rate)) if rate < 1 else np.inf
