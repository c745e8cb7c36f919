"""pykalman's passes over the data.

The engine takes any proper model. Others, which pykalman runs all the same, go step by step: a
covariance that is indefinite, values that are not finite, or data that the model rules out.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from fastkf._arrays import Array
from fastkf._errors import InputError, NumericalError
from fastkf._kernels import kalman, step
from fastkf.compat import _moments
from fastkf.compat._peers import warn_once
from fastkf.compat._pykalman_model import Parameters
from fastkf.statespace import Sample, report

_JITTER = 1e-7  # that pykalman's likelihood adds to a singular innovation covariance
_EPSILON = float(np.finfo(float).eps)


def check_units(owner: object, parameters: Parameters, y: Array, smoothing: bool) -> None:
    """Warn if pykalman's pseudo-inverse would lose a series, or a state when it smooths."""
    design, noise, errors = parameters[1:4]
    if not len(y) or max(y.shape[1], smoothing * design.shape[-1]) == 1:
        return
    covs = noise, errors, parameters.initial_state_covariance
    sizes = np.concatenate([cov.diagonal(0, -2, -1).ravel() for cov in covs])
    if _span(sizes) * _span(abs(design.ravel())) ** 2 < 1e10:  # spares most models a second pass
        return
    run, stacks = parameters.run(y), parameters.stacks(len(y))
    cov = run.filter()["predicted_cov"]
    if run.status != kalman.Status.FINE:
        return
    design, noise, errors = stacks[1:4]
    spread = (design @ cov * design).sum(axis=-1) + errors.diagonal(0, 1, 2)
    check_variances(owner, spread, errors.diagonal(0, 1, 2) * (y == y))
    if smoothing:
        check_variances(owner, cov[1:].diagonal(0, 1, 2), noise[: len(y) - 1].diagonal(0, 1, 2))


def _span(sizes: Array) -> float:
    """The ratio of the largest to the least that is not zero, up to 1e100."""
    sizes = np.sort(sizes[sizes > 0])
    return min(sizes.item(-1) / sizes.item(0), 1e100) if len(sizes) else 1.0


def check_variances(owner: object, variances: Array, noise: Array) -> None:
    """Without `noise` of its own, a tiny variance may be the round-off of a zero."""
    cutoff = variances.shape[-1] * _EPSILON * variances.max(axis=-1, keepdims=True)
    if ((variances < cutoff) & (noise > 0)).any():
        warn_once(
            owner,
            "Variances are so far apart that pykalman takes the least for zero, and learns nothing "
            "from it. All of them count here. Rescale the series or states to make the two agree.",
        )


def estimate(
    owner: object, parameters: Parameters, regular: bool, y: Array, method: str, *options: Any
) -> dict[str, Array]:
    """The arrays of the engine's `filter` or `smooth`."""
    if not len(y):
        if method == "smooth":
            raise InputError("X has no time steps, so there is nothing to smooth or estimate.")
        m = len(parameters.initial_state_mean)
        return {"filtered_mean": np.empty((0, m)), "filtered_cov": np.empty((0, m, m))}
    if regular:
        run = parameters.run(y)
        arrays: dict[str, Array] = getattr(run, method)(*options)
        if _succeeded(owner, run, y):
            return arrays
    stacks = parameters.stacks(len(y))
    arrays = _filter_by_steps(stacks, y)[0]
    return arrays if method == "filter" else _smooth_by_steps(stacks.transition_matrices, arrays)


def loglikelihood(owner: object, parameters: Parameters, regular: bool, y: Array) -> float:
    if not len(y):
        return 0.0
    if regular:
        run = parameters.run(y)
        run.likelihood()
        if _succeeded(owner, run, y):
            if run.sums[0] < np.count_nonzero(y == y):
                warn_once(
                    owner,
                    "An observation with zero innovation variance is left out of the likelihood, "
                    f"whereas pykalman gives it the variance {_JITTER}.",
                )
            return run.loglike
    total = 0.0
    for error, cov in _filter_by_steps(parameters.stacks(len(y)), y)[1]:
        value, bound = step.log_density(error, cov)
        if np.isnan(bound):
            value, bound = step.log_density(error, cov + _JITTER * np.eye(len(cov)))
        if np.isnan(bound) and np.isfinite(cov).all():
            raise NumericalError("An innovation has a negative variance, and so no likelihood.")
        total += value
    return total


def _succeeded(owner: object, run: kalman.Run, y: Array) -> bool:
    if run.status == kalman.Status.FINE:
        if not run.untroubled:
            report(run, Sample(y), depth=5)
        return True
    if run.status != kalman.Status.OVERFLOW and not np.isinf(y).any():
        warn_once(
            owner,
            "An observation has no variance, to round-off, yet differs from its forecast. As in "
            "pykalman, the difference is ignored. Give it noise in observation_covariance.",
        )
    return False


def _pseudo_inverse(matrices: Array) -> Array:
    if matrices.shape[-1] == 1:
        return np.divide(1, matrices, out=np.zeros_like(matrices), where=matrices != 0)
    finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    cutoff = matrices.shape[-1] * _EPSILON
    return np.where(finite, np.linalg.pinv(np.where(finite, matrices, 0), cutoff), np.nan)


def update(mean: Array, cov: Array, net: Array, seen: Any, design: Array, errors: Array) -> Any:
    """step.update by the `seen` entries of the data less their offsets. S may be singular."""
    if not seen.all():
        net, design, errors = net[seen], design[seen], errors[np.ix_(seen, seen)]
    outcome = None
    if errors.diagonal().all():
        try:
            outcome = step.update(mean, cov, net, design, errors)
        except NumericalError:
            outcome = None
    # Round-off may have hidden that S is singular.
    if outcome is None or (len(net) > 1 and np.vdot(abs(outcome[4]), abs(outcome[5])) > 1e14):
        outcome = step.update(mean, cov, net, design, errors, _pseudo_inverse)
    return outcome


def _filter_by_steps(stacks: Parameters, y: Array) -> tuple[dict[str, Array], list[Any]]:
    """The states' moments, and each innovation with its covariance."""
    n, (mean, cov) = len(y), stacks[6:]
    rows = zip(*(np.broadcast_to(x, (n, *x.shape[1:])) for x in stacks[:6]), y, y == y, strict=True)
    moments, innovations = [], []
    for transition, design, noise, errors, push, offset, values, seen in rows:
        prior = mean, cov
        if seen.any():
            mean, cov, _, *innovation = update(*prior, values - offset, seen, design, errors)[:5]
            innovations.append(innovation)
        moments.append((*prior, mean, cov))
        mean, cov = step.predict(mean, cov, transition, noise, push)
    names = "predicted_mean", "predicted_cov", "filtered_mean", "filtered_cov"
    return dict(zip(names, map(np.array, zip(*moments, strict=True)), strict=True)), innovations


@np.errstate(all="ignore")
def _smooth_by_steps(transitions: Array, arrays: dict[str, Array]) -> dict[str, Array]:
    mean, cov = arrays["filtered_mean"], arrays["filtered_cov"]
    ahead, spread = arrays["predicted_mean"][1:], arrays["predicted_cov"][1:]
    gains = (cov @ _moments.turned(transitions))[:-1] @ _pseudo_inverse(spread)
    for t in reversed(range(len(gains))):
        mean[t] += gains[t] @ (mean[t + 1] - ahead[t])
        cov[t] += gains[t] @ (cov[t + 1] - spread[t]) @ gains[t].T
    lag = np.zeros_like(cov)
    lag[:-1] = cov[1:] @ _moments.turned(gains)
    return {"smoothed_mean": mean, "smoothed_cov": cov, "lag_cov": lag}


def maximise(
    old: Parameters, y: Array, arrays: dict[str, Array], names: Collection[str]
) -> Parameters:
    """One parameter after another, each at its best given the rest, in pykalman's order."""
    mean, cov, lag = arrays["smoothed_mean"], arrays["smoothed_cov"], arrays["lag_cov"][:-1]
    (n, _), new = y.shape, {}
    transition, design, _, _, push, offset, start, _ = old.stacks(n)
    transition, push = transition[: max(n - 1, 1)], push[: max(n - 1, 1)]
    seen, net = y[:, 0] == y[:, 0], y - offset
    if "observation_matrices" in names:
        squares = cov[seen].sum(axis=0) + mean[seen].T @ mean[seen]
        new["observation_matrices"] = _moments.regression(net[seen].T @ mean[seen], squares)
        design = new["observation_matrices"][None]
    if "observation_covariance" in names:
        new["observation_covariance"] = _moments.error_moments(design, net, mean, cov)
    if "transition_matrices" in names:
        cross = lag.sum(axis=0) + (mean[1:] - push).T @ mean[:-1]
        squares = cov[:-1].sum(axis=0) + mean[:-1].T @ mean[:-1]
        new["transition_matrices"] = _moments.regression(cross, squares)
        transition = new["transition_matrices"][None]
    if "transition_covariance" in names:
        new["transition_covariance"] = _moments.shock_moments(transition, push, mean, cov, lag)
    if "initial_state_mean" in names:
        new["initial_state_mean"] = start = mean[0].copy()
    if "initial_state_covariance" in names:
        miss = mean[0] - start
        new["initial_state_covariance"] = _moments.as_covariance(cov[0] + miss[:, None] * miss)
    if "transition_offsets" in names:
        moves = mean[1:] - _moments.times(transition, mean[:-1])
        new["transition_offsets"] = moves.sum(axis=0) / max(n - 1, 1)
    if "observation_offsets" in names:
        errors = (y - _moments.times(design, mean))[seen]
        new["observation_offsets"] = errors.sum(axis=0) / max(len(errors), 1)
    return old._replace(**{name: np.ascontiguousarray(value) for name, value in new.items()})
