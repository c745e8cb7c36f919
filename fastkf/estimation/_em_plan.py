"""What EM is asked to estimate, checked against what it can do."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arguments import as_list
from fastkf._arrays import Array
from fastkf._errors import InputError
from fastkf.estimation._trial import Trials
from fastkf.statespace import StateSpace

# The coefficients of each equation, under the covariance of its noise.
_COEFFICIENTS = {
    "state_cov": ("transition", "state_intercept"),
    "obs_cov": ("design", "obs_intercept"),
    "initial_cov": ("initial_mean",),
}
_NAMES = tuple(name for cov, names in _COEFFICIENTS.items() for name in (*names, cov))
_INSTEAD = "CustomModel can estimate it."


class Plan(NamedTuple):
    estimated: tuple[str, ...]
    diagonal: tuple[str, ...]
    singular: tuple[str, ...]  # estimated covariances that start, and so stay, singular
    seen: Array  # 1 where an observation counts: (n, p) if errors are independent, or (n, 1)
    moves: Array  # (n, 1): 1 where the step to the next state counts
    notes: tuple[str, ...]

    @property
    def needs_states(self) -> bool:
        return "transition" in self.estimated or "design" in self.estimated


def make_plan(model: StateSpace, trials: Trials, estimate: Any, diagonal: Any) -> Plan:
    estimated, diagonals = _read_names(estimate, diagonal)
    _check_start(model, trials, estimated)
    covariances = {
        "state_cov": model.state_cov,
        "obs_cov": model.obs_cov,
        "initial_cov": model._start.cov,
    }
    for name, cov in covariances.items():
        _check_equation(model, name, cov, estimated)
        if name in diagonals and not _is_diagonal(cov):
            raise InputError(f"{name} is to stay diagonal, so it must start diagonal.")
    singular = tuple(k for k, cov in covariances.items() if k in estimated and _is_singular(cov))
    notes = [f"{name} starts singular, and EM keeps its null space." for name in singular]
    shocks = model._matrices.noise[0]
    if not set(_COEFFICIENTS["state_cov"]).isdisjoint(estimated) and _is_singular(shocks):
        notes.append("The state equation was changed only along the columns of selection.")

    seen = ~np.isnan(trials.sample.table())
    if not {"obs_cov", *_COEFFICIENTS["obs_cov"]}.isdisjoint(estimated):
        for series in np.flatnonzero(~seen.any(axis=0)):
            raise InputError(f"Series {series} of y is never observed. Remove it.")
    moves = np.arange(len(seen)) < np.flatnonzero(seen.any(axis=1))[-1]
    if not moves.any() and not {"state_cov", *_COEFFICIENTS["state_cov"]}.isdisjoint(estimated):
        raise InputError("The state equation cannot be estimated from one period.")
    independent = "obs_cov" in diagonals or (
        "obs_cov" not in estimated and _is_diagonal(model._matrices.obs_cov[0])
    )
    if not independent:
        seen = seen.max(axis=1, keepdims=True)
    return Plan(estimated, diagonals, singular, 1.0 * seen, 1.0 * moves[:, None], tuple(notes))


def _read_names(estimate: Any, diagonal: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    asked, diagonals = as_list(estimate), as_list(diagonal)
    if not asked or not all(isinstance(name, str) and name in _NAMES for name in asked):
        raise InputError(
            f"estimate must list some of {', '.join(_NAMES)}; got {estimate!r:.80}. To estimate "
            "selection or single entries, use CustomModel."
        )
    if not all(isinstance(k, str) and k in asked and k in _COEFFICIENTS for k in diagonals):
        raise InputError(f"diagonal must list estimated covariances; got {diagonal!r:.80}.")
    return tuple(name for name in _NAMES if name in asked), tuple(diagonals)


def _check_start(model: StateSpace, trials: Trials, estimated: tuple[str, ...]) -> None:
    start = model._start
    for name in {"initial_mean", "initial_cov"}.intersection(estimated):
        if len(model.initial._blocks) > 1 or start.diffuse_states or start.stationary_states:
            raise InputError(f"To estimate {name}, the start must be one Initial.known(mean, cov).")
    if trials.unidentified:
        raise InputError(
            f"y never identifies {trials.unidentified} direction(s) of the diffuse start, so the "
            "expectations of EM do not exist. Remove those states, or give them a known start."
        )
    # The diffuse likelihood has the term -log |loading on the diffuse states|.
    for name, matters in [("design", True), ("transition", trials.diffuse_periods > 1)]:
        if start.diffuse_states and matters and name in estimated:
            raise InputError(
                f"With this diffuse start the likelihood has no maximum in {name}: it grows "
                "without limit as y loses sight of a diffuse state. Use Initial.known or "
                "Initial.stationary."
            )
    if "transition" in estimated and 0 < len(start.stationary_states) < model.n_states:
        raise InputError(
            "EM estimates all of transition, which would tie the stationary states to the "
            f"others. {_INSTEAD}"
        )


def _check_equation(model: StateSpace, name: str, cov: Array, estimated: tuple[str, ...]) -> None:
    varying = model._matrices.varying
    for own in (*_COEFFICIENTS[name], name):
        if own in estimated and own in varying:
            raise InputError(f"EM cannot estimate {own}, which varies over time. {_INSTEAD}")
    if name in estimated and not cov.any():
        raise InputError(f"{name} is zero, and EM cannot move it. Start it at a positive value.")
    for own in (own for own in _COEFFICIENTS[name] if own in estimated):
        for weight in (name, "selection") if name == "state_cov" else (name,):
            if weight in varying:
                raise InputError(f"EM cannot estimate {own} while {weight} varies. {_INSTEAD}")
        if _is_singular(cov):
            hint = "For fewer shocks than states, pass selection. " * (name == "state_cov")
            raise InputError(
                f"{name} is singular, and EM cannot move {own} where there is no noise. "
                f"{hint}{_INSTEAD}"
            )


def _is_diagonal(cov: Array) -> bool:
    return np.array_equal(cov, np.diag(cov.diagonal()))


def _is_singular(cov: Array) -> bool:
    deviations = np.sqrt(np.maximum(cov.diagonal(), 0))
    if not deviations.all():
        return True
    return bool(np.linalg.eigvalsh(cov / np.outer(deviations, deviations))[0] < 1e-12)
