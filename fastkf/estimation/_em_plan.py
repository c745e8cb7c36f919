"""What EM is asked to estimate, checked against what has a maximum."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastkf._arguments import as_list
from fastkf._arrays import Array, Mask
from fastkf._errors import InputError
from fastkf.estimation._trial import Trials
from fastkf.statespace import StateSpace

Changes = dict[str, Array]  # to add to the matrices of these names

# The coefficients of each equation, under the covariance of its noise.
_COEFFICIENTS = {
    "state_cov": ("transition", "state_intercept"),
    "obs_cov": ("design", "obs_intercept"),
    "initial_cov": ("initial_mean",),
}
_NAMES = tuple(name for cov, names in _COEFFICIENTS.items() for name in (*names, cov))
_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix


class Equation(NamedTuple):
    """u = intercept + slope a + noise. A part that is not estimated has no name."""

    slope: str
    intercept: str
    cov: str
    periods: Array  # 1 where it counts: (n, 1), or (n, rows) if rows have their own gaps
    axes: Array  # the coefficients change along these columns
    regressors: Mask  # (axes, states): the slopes that may change
    cov_axes: Array  # the covariance may grow along these columns
    weighted: bool  # the noise varies, or the axes differ in their regressors
    noiseless: Mask  # the axes along which the M-step cannot move

    def directions(self, axis: int) -> Iterator[tuple[str, Array]]:
        """The change that each free coefficient of one axis makes."""
        if self.intercept:
            yield self.intercept, self.axes[:, axis]
        if self.slope:
            for state in np.eye(self.regressors.shape[1])[self.regressors[axis]]:
                yield self.slope, np.outer(self.axes[:, axis], state)


class Plan(NamedTuple):
    equations: tuple[Equation, ...]
    estimated: tuple[str, ...]
    diagonal: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def needs_states(self) -> bool:
        return any(equation.slope for equation in self.equations)


def make_plan(model: StateSpace, trials: Trials, estimate: Any, diagonal: Any) -> Plan:
    estimated, diagonals = _read_names(estimate, diagonal)
    _check_start(model, trials, estimated)
    for name in (name for name in estimated if name in model._matrices.varying):
        raise InputError(
            f"EM cannot estimate {name}, which varies over time and so has one observation per "
            "value. Make it constant, or a function of parameters in a CustomModel."
        )
    seen = ~np.isnan(trials.sample.table())
    equations, notes = [], []
    for name, coefficients in _COEFFICIENTS.items():
        if name in estimated:
            notes += _check_cov(model, name, name in diagonals)
        slope, intercept, cov = (k * (k in estimated) for k in ("", *coefficients, name)[-3:])
        if not (slope or intercept or cov):
            continue
        if name == "state_cov":
            equations.append(own := _state_equation(model, seen, slope, intercept, cov))
            if (slope or intercept) and own.axes.shape[1] < model.n_states:
                notes.append(
                    "The state equation was changed only along the columns of selection, and "
                    "where state_cov gives it noise."
                )
            if slope and not own.regressors.all():
                notes.append("The stationary states were kept from depending on the others.")
        elif name == "obs_cov":
            equations.append(_obs_equation(model, seen, slope, intercept, cov, name in diagonals))
        else:
            equations.append(_start_equation(model, intercept, cov))
    if trials.nobs < seen.sum() and any(equation.noiseless.any() for equation in equations):
        raise InputError(
            "Part of y has zero innovation variance, so a change of the coefficients where there "
            "is no noise would make y impossible. Remove the redundant observations."
        )
    return Plan(tuple(equations), estimated, diagonals, tuple(notes))


def known_blocks(model: StateSpace) -> list[slice]:
    """The states of each `Initial.known` in the start."""
    return [span for own, span in model.initial._spans(model.n_states) if own.kind == "known"]


def _state_equation(
    model: StateSpace, seen: Mask, slope: str, intercept: str, cov: str
) -> Equation:
    """Where it never has noise it is an identity, as in a companion matrix, and is kept."""
    moves = np.arange(len(seen)) < np.flatnonzero(seen.any(axis=1))[-1]
    if not moves.any():
        raise InputError("The state equation cannot be estimated from one period.")
    m, noise = model.n_states, model._matrices.noise[: moves.sum()]
    units, axes = _range(noise.sum(axis=0)) if noise.any() else (np.ones(m), np.eye(m))
    regressors = np.ones((axes.shape[1], m), bool)
    stationary = np.isin(np.arange(m), model._start.stationary_states)
    if slope and 0 < stationary.sum() < m:
        # Turn the axes so that as few as possible reach the states that must depend on no others.
        _, sizes, turn = np.linalg.svd(axes[stationary])
        axes, tied = axes @ turn.T, np.count_nonzero(sizes > 1e-8)
        axes[stationary, tied:] = 0
        regressors[:tied] = stationary
    axes = units[:, None] * axes
    weighted = len(model._matrices.noise) > 1 or not regressors.all()
    stuck = bool(slope or intercept) and _is_singular(in_axes(noise, axes))
    noiseless = np.full(axes.shape[1], stuck)
    growth = _growth_axes(model._matrices.state_cov[0])
    periods = 1.0 * moves[:, None]
    return Equation(slope, intercept, cov, periods, axes, regressors, growth, weighted, noiseless)


def _obs_equation(
    model: StateSpace, seen: Mask, slope: str, intercept: str, cov: str, diagonal: bool
) -> Equation:
    for series in np.flatnonzero(~seen.any(axis=0)):
        raise InputError(f"Series {series} of y is never observed. Remove it.")
    p, noise = model.n_series, model._matrices.obs_cov
    if weighted := len(noise) > 1:
        noiseless = np.full(p, _is_singular(where_seen(noise, seen)))
    else:
        noiseless = _lacks_noise(noise[0])
        if not (diagonal or (not cov and _is_diagonal(noise[0]))):
            seen = seen.max(axis=1, keepdims=True)
    noiseless &= bool(slope or intercept)
    regressors, growth = np.ones((p, model.n_states), bool), _growth_axes(noise[0])
    return Equation(
        slope,
        intercept,
        cov,
        seen.astype(float),
        np.eye(p),
        regressors,
        growth,
        weighted,
        noiseless,
    )


def _start_equation(model: StateSpace, intercept: str, cov: str) -> Equation:
    spread, states = model._start.cov, np.eye(model.n_states)
    blocks = known_blocks(model)
    axes = np.hstack([states[:, own] for own in blocks])
    growth = np.hstack([states[:, own] @ _growth_axes(spread[own, own]) for own in blocks])
    noiseless = _lacks_noise(axes.T @ spread @ axes) & bool(intercept)
    regressors = np.zeros(axes.T.shape, bool)
    return Equation("", intercept, cov, np.ones((1, 1)), axes, regressors, growth, False, noiseless)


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
    for name in estimated:
        if name.startswith("initial") and not known_blocks(model):
            raise InputError(
                f"A diffuse or stationary start has no {name} of its own. To estimate it, start "
                "some states with Initial.known(mean, cov)."
            )
    diffuse = len(model._start.diffuse_states)
    if diffuse and "design" in estimated:
        raise no_maximum("design")
    if diffuse > trials.diffuse_nobs and "transition" in estimated:
        raise InputError(
            f"y never identifies {diffuse - trials.diffuse_nobs} direction(s) of the diffuse "
            "start, so the regression on the states that estimates transition does not exist. "
            "Remove those states, or give them a known start."
        )


def no_maximum(name: str) -> InputError:
    """The diffuse likelihood has the term -log |effect of the diffuse states on y|."""
    return InputError(
        f"With this diffuse start the likelihood has no maximum in {name}: it grows without limit "
        "as y loses sight of a diffuse state. Use Initial.known or Initial.stationary."
    )


def _check_cov(model: StateSpace, name: str, diagonal: bool) -> list[str]:
    """Return the notes."""
    if name == "initial_cov":
        known = np.r_[tuple(known_blocks(model))]
        cov = model._start.cov[np.ix_(known, known)]
    else:
        cov = getattr(model, name)
    if not cov.any():
        raise InputError(
            f"{name} is zero, and EM cannot move it. Start it at a positive value, or leave it "
            "out of estimate."
        )
    if diagonal and not _is_diagonal(cov):
        raise InputError(f"{name} is to stay diagonal, so it must start diagonal.")
    return [f"{name} starts singular, and EM keeps its null space."] * _is_singular(cov[None])


def in_axes(noise: Array, axes: Array) -> Array:
    """The stack C for which noise = axes C axes'."""
    units = abs(axes).max(axis=1, keepdims=True)
    units[units == 0] = 1
    into = np.linalg.pinv(axes / units) / units.T
    return np.asarray(into @ noise @ into.T)


def where_seen(noise: Array, seen: Mask) -> Array:
    """Each period's covariance, with the identity for its gaps."""
    return np.where(seen[:, :, None] & seen[:, None, :], noise, np.eye(seen.shape[1]))


def _range(cov: Array) -> tuple[Array, Array]:
    """The standard deviations, and in those units an orthonormal basis of the range."""
    units = np.sqrt(np.maximum(cov.diagonal(), 0))
    live = units > 0
    values, vectors = np.linalg.eigh(cov[np.ix_(live, live)] / np.outer(units[live], units[live]))
    return units, np.eye(len(cov))[:, live] @ vectors[:, values >= _SINGULAR]


def _lacks_noise(cov: Array) -> Mask:
    """The rows that have a part in the null space."""
    return np.asarray(np.sum(_range(cov)[1] ** 2, axis=1) < 1 - _SINGULAR)


def _growth_axes(cov: Array) -> Array:
    """The single variances and the principal axes, within the range."""
    units, axes = _range(cov)
    if not _is_diagonal(cov):
        axes = np.hstack([np.eye(len(cov))[:, ~_lacks_noise(cov)], axes])
    return units[:, None] * axes


def _is_diagonal(cov: Array) -> bool:
    return np.array_equal(cov, np.diag(cov.diagonal()))


def _is_singular(stack: Array) -> bool:
    """Whether any of these covariances is."""
    units = np.sqrt(np.maximum(stack.diagonal(axis1=1, axis2=2), 0))
    if not units.all():
        return True
    correlations = stack / units[:, :, None] / units[:, None, :]
    return bool(np.linalg.eigvalsh(correlations).min() < _SINGULAR)
