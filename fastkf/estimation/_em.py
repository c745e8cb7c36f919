"""The EM algorithm, for any of a model's matrices.

Both equations and the start have the form u = B x + noise, with noise e ~ N(0, S). By Fisher's
identity the gradient G holds the expectations of the M-step, with every gap accounted for:

    Σ E[e x'] = S G_B,        Σ E[e e'] = n S + 2 S G_S S.

So B moves by S G_B (Σ E[x x'])⁻¹. No covariance is inverted, and none is found as a difference
of the states' second moments, which on a chain of integrators cancel.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arguments import real_number, whole_number
from fastkf._arrays import Array, read_only
from fastkf._errors import FastKFWarning, InputError
from fastkf._kernels.kalman import Run, covariance_roots
from fastkf.estimation._em_plan import Plan, make_plan
from fastkf.estimation._repeat import stop_if_cancelled
from fastkf.estimation._trial import Trials, is_bad_point
from fastkf.statespace import Initial, StateSpace
from fastkf.statespace._gradient import Gradient
from fastkf.statespace._sample import read_sample

_MOST_HALVINGS = 20
_MOST_SHRINKAGE = 1e-6  # of a variance in one step; beyond it, n S + 2 S G S cancels
_PROBE_GAIN = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class EMResult:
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
    gradient = trials.gradient(model)
    loglikes = [gradient.loglike]
    while len(loglikes) <= max_iter:
        stop_if_cancelled()
        changes = _maximisation(plan, trials, model, gradient)
        # The whole step is sure to rise, unless it also moves a stationary start.
        halved = ({k: v / 2**j for k, v in changes.items()} for j in range(_MOST_HALVINGS))
        step = _first_above(gradient.loglike, trials, model, halved)
        if step is None:
            promised = sum(np.vdot(getattr(gradient, k), v) for k, v in changes.items())
            if not abs(promised) < 1e-9 + 1e-12 * abs(gradient.loglike):
                return model, loglikes, "no step raises the likelihood, which may have no maximum"
        if step is None or _remaining([*loglikes[-3:], step[1].loglike]) < tol:
            model, gradient = step or (model, gradient)
            loglikes += [gradient.loglike] * (step is not None)
            floor = gradient.loglike + max(_PROBE_GAIN / 2, tol)
            step = _first_above(floor, trials, model, _larger_variances(plan, model, gradient))
            if step is None:
                return model, loglikes, None
            if len(loglikes) > max_iter:
                break
        model, gradient = step
        loglikes.append(gradient.loglike)
    rise = loglikes[-1] - loglikes[-2]
    return model, loglikes, f"at max_iter={max_iter} the log-likelihood still rose by {rise:.2g}"


def _has_unseen_states(model: StateSpace, y: Array) -> bool:
    """Whether the part of the smoothed states that comes from y lacks a dimension."""
    given, blank = (Run(model._system, own).smooth()["smoothed_mean"] for own in (y, 0 * y))
    sizes = np.linalg.norm(given - blank, axis=0)
    return not sizes.all() or np.linalg.matrix_rank((given - blank) / sizes, 1e-10) < len(sizes)


def _remaining(last: list[float]) -> float:
    """The last two gains and all later ones, if they shrink geometrically (Aitken)."""
    gains = np.diff(last)
    rate = (gains[1:] / gains[:-1]).max() if len(gains) == 3 else 1
    return float(gains[-2] / (1 - rate)) if rate < 1 else np.inf


def _larger_variances(
    plan: Plan, model: StateSpace, gradient: Gradient
) -> Iterator[dict[str, Array]]:
    """EM barely moves a variance that is far too small, which then looks like convergence."""
    for name in plan.estimated:
        if name.endswith("_cov") and name not in plan.singular:
            slopes = getattr(gradient, name).diagonal()
            for j in np.flatnonzero(slopes > 0):
                yield {name: np.diag(np.eye(len(slopes))[j] * _PROBE_GAIN / slopes[j])}


def _first_above(
    floor: float, trials: Trials, model: StateSpace, candidates: Iterator[dict[str, Array]]
) -> tuple[StateSpace, Gradient] | None:
    for changes in candidates:
        try:
            trial = _changed(model, changes)
            gradient = trials.gradient(trial)
        except Exception as error:
            if not is_bad_point(error):
                raise
            continue
        if gradient.loglike > floor:
            return trial, gradient
    return None


def _changed(model: StateSpace, changes: dict[str, Array]) -> StateSpace:
    new: dict[str, Any] = {
        name: getattr(model, name) + change
        for name, change in changes.items()
        if not name.startswith("initial")
    }
    if len(new) < len(changes):
        mean = model._start.mean + changes.get("initial_mean", 0)
        new["initial"] = Initial.known(mean, model._start.cov + changes.get("initial_cov", 0))
    return model.replace(**new)


class _Equation(NamedTuple):
    """The names of its parts, and the periods that count for each row of its noise."""

    slope: str
    intercept: str
    cov: str
    periods: Array  # (n, 1), or (n, rows) where rows are independent and have their own gaps


def _maximisation(
    plan: Plan, trials: Trials, model: StateSpace, gradient: Gradient
) -> dict[str, Array]:
    """The M-step, as the change of each estimated matrix."""
    states = None
    if plan.needs_states:
        arrays = Run(model._system, trials.sample.values).smooth()
        states = arrays["smoothed_mean"], arrays["smoothed_cov"]
    changes: dict[str, Array] = {}
    shocks = _Equation("transition", "state_intercept", "state_cov", plan.moves)
    errors = _Equation("design", "obs_intercept", "obs_cov", plan.seen)
    start = _Equation("", "initial_mean", "initial_cov", np.ones((1, 1)))
    for equation, cov in (
        (shocks, model.state_cov),
        (errors, model.obs_cov),
        (start, model._start.cov),
    ):
        explained = None
        if equation.slope in plan.estimated or equation.intercept in plan.estimated:
            selection = model.selection if equation is shocks else np.eye(len(cov))
            moved, explained = _regression(equation, plan, gradient, states, selection, cov)
            changes |= moved
        if equation.cov in plan.estimated:
            excess = 2 * getattr(gradient, equation.cov) - (0 if explained is None else explained)
            counts = equation.periods.sum(axis=0)
            changes[equation.cov] = _cov_change(cov, excess, counts, equation.cov in plan.diagonal)
    return changes


def _regression(
    equation: _Equation,
    plan: Plan,
    gradient: Gradient,
    states: tuple[Array, Array] | None,
    selection: Array,
    cov: Array,
) -> tuple[dict[str, Array], Array]:
    """The changes of B, and G_B (Σ E[x x'])⁻¹ G_B', by which they reduce the noise."""
    periods, spread = equation.periods, selection @ cov
    counts = periods.sum(axis=0)
    changes, explained = {}, np.zeros_like(cov)
    centred = equation.intercept in plan.estimated
    pull = getattr(gradient, equation.intercept) @ selection
    if centred:
        changes[equation.intercept] = spread @ (pull / counts)
        explained += np.outer(pull / counts, pull)
    if equation.slope in plan.estimated:
        assert states is not None
        mean, variance = states
        n, m = mean.shape
        origin = mean.mean(axis=0) * centred  # so that a large level does not cancel
        shifted = mean - origin
        offset = centred * periods.T @ shifted / counts[:, None]
        squares = variance + shifted[:, :, None] * shifted[:, None, :]
        moments = (periods.T @ squares.reshape(n, -1)).reshape(-1, m, m)
        moments -= counts[:, None, None] * offset[:, :, None] * offset[:, None, :]
        cross = selection.T @ getattr(gradient, equation.slope) - pull[:, None] * (origin + offset)
        solved = (cross[:, None, :] @ _inverse(moments))[:, 0]
        changes[equation.slope] = spread @ solved
        explained += solved @ cross.T
        if centred:
            changes[equation.intercept] -= spread @ (solved * (origin + offset)).sum(axis=1)
    return changes, explained


def _inverse(moments: Array) -> Array:
    """A generalised inverse that ignores units: collinear states leave a direction unmoved."""
    sizes = np.sqrt(np.maximum(moments.diagonal(axis1=1, axis2=2), 0))
    scale = np.where(sizes > 0, 1 / sizes, 0)
    both = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(moments * both)
    weighted = vectors * np.where(values > 1e-14, 1 / values, 0)[:, None, :]
    return np.asarray(weighted @ vectors.swapaxes(1, 2) * both)


def _cov_change(cov: Array, excess: Array, counts: Array, diagonal: bool) -> Array:
    """S excess S / n, formed so that S stays semidefinite and keeps its null space."""
    if diagonal:
        variances = cov.diagonal()
        growth = variances * excess.diagonal() / counts
        return np.diag(variances * np.maximum(growth, _MOST_SHRINKAGE - 1))
    root = covariance_roots(np.ascontiguousarray(cov[None]))[0]
    growth, axes = np.linalg.eigh(root @ excess @ root.T / counts[0])
    factor = root.T @ axes * np.sqrt(np.maximum(1 + growth, _MOST_SHRINKAGE))
    return np.asarray(factor @ factor.T - cov)
