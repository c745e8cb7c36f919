"""Scores, Hessians and information matrices, in any units.

statsmodels' differences have a least step, whatever the size of a parameter. Here a step is
relative to the parameter or to its standard error. Where the kernels cannot serve, statsmodels'
code keeps the steps that it was made for.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from operator import itemgetter
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

from fastkf._arrays import Array
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.compat.statsmodels._smoother import FastSmoother

_COMPLEX_STEP = 2.0**-26  # of the parameter
# The least, best and greatest real step, in conditional standard errors.
_SHARES, _SECOND_SHARES = (1e-6, 1e-4, 3e-3), (1e-3, 4e-3, 1.5e-2)
_MOST_STEPS = 10
_MANY_STATES = 40  # from which a gradient, which is cubic in them, may cost more than differences
_USUAL: dict[str, list[Any]] = {
    "method": ["approx"],
    "transformed": [True],
    "approx_complex_step": [None, True],
}


def _on_kernels(compute: Callable[..., Any]) -> Callable[..., Any]:
    """A method that tries `compute(model, params, includes_fixed)` in place of complex steps."""
    name = compute.__name__

    @wraps(getattr(MLEModel, name))
    def method(self: Any, params: Any, *arguments: Any, **options: Any) -> Any:
        point = np.array(params, ndmin=1)
        if (
            type(self.ssm) is FastSmoother
            and not arguments
            and all(_is_usual(*option) for option in options.items())
            and point.dtype == np.float64
            and point.size
            and np.isfinite(point).all()
        ):
            with suppress(Unsupported), self.ssm._without_fallback():
                return compute(self, point, options.get("includes_fixed", False))
        return getattr(super(FastDerivatives, self), name)(params, *arguments, **options)

    return method


def _is_usual(name: str, value: Any) -> bool:
    return name in ("includes_fixed", "approx_centered") or value in _USUAL.get(name, ())


class FastDerivatives(MLEModel):  # type: ignore[misc]
    @_on_kernels
    def score_obs(self, params: Array, includes_fixed: bool) -> Any:
        whole = self.handle_params(params, includes_fixed=includes_fixed)
        return _complex_steps(self.loglikeobs, True, len(whole), whole).T

    @_on_kernels
    def _score_complex_step(self, params: Array, includes_fixed: bool) -> Any:
        return _complex_steps(self.loglike, includes_fixed, len(params), params)

    @_on_kernels
    def _hessian_complex_step(self, params: Array, includes_fixed: bool) -> Any:
        hessian, moves = np.empty((len(params),) * 2), list[Array]()
        loglike = partial(self.loglike, transformed=True, includes_fixed=includes_fixed)
        differenced = self.k_states >= max(_MANY_STATES, 8 * len(params))

        def scores(move: Array, point: Array) -> Array:
            if differenced:
                return np.array([_difference(loglike, point, own) for own in (*moves, move)])
            return _complex_steps(self.loglike, includes_fixed, len(moves) + 1, point)

        def column(move: Array) -> Array:
            return _difference(partial(scores, move), params, move)

        for j in range(len(params)):
            shares = _SECOND_SHARES if differenced else _SHARES
            found, move = _settle(column, itemgetter(j), params, j, shares)
            hessian[j, : j + 1] = hessian[: j + 1, j] = found
            moves.append(move)
        return hessian / (self.nobs - self.ssm.loglikelihood_burn)

    @_on_kernels
    def observed_information_matrix(self, params: Array, includes_fixed: bool) -> Any:
        """The sum of tr(F⁻¹ dF F⁻¹ dF) / 2 + dv' F⁻¹ dv (Harvey 1989, section 3.4.6)."""

        def filtered(point: Array) -> Any:
            self.update(point, transformed=True, includes_fixed=True, complex_step=False)
            return self.ssm.filter()

        def innovations(point: Array) -> Array:
            own = filtered(point)
            errors = np.nan_to_num(own.forecasts_error)[None]
            return np.concatenate([own.forecasts_error_cov, errors]).T[first:]

        if self.ssm.conserve_memory:
            raise Unsupported
        whole = self.handle_params(params, includes_fixed=includes_fixed)
        centre = filtered(whole)
        first = max(self.ssm.loglikelihood_burn, centre.nobs_diffuse)
        precision = np.linalg.inv(centre.forecasts_error_cov.T[first:])

        def products(changes: Array) -> Array:
            weighted, flat = precision @ changes, (len(changes), -1)
            squares, errors = weighted[..., :-1], weighted[..., -1].reshape(flat)
            traces = squares.reshape(flat) @ squares.swapaxes(2, 3).reshape(flat).T
            return np.asarray(traces / 2 + changes[..., -1].reshape(flat) @ errors.T)

        change = partial(_difference, innovations, whole)
        along = partial(_settle, change, lambda own: products(own[None])[0, 0], whole)
        information = products(np.array([along(j, _SHARES)[0] for j in range(len(whole))]))
        return information / (self.nobs - self.ssm.loglikelihood_burn)


def _complex_steps(function: Any, includes_fixed: bool, count: int, params: Array) -> Array:
    """The derivatives in the first `count` parameters."""
    steps = _COMPLEX_STEP * np.where(params == 0, 1e-30, np.maximum(abs(params), 1e-150))
    options = {"transformed": True, "includes_fixed": includes_fixed, "complex_step": True}
    moves = 1j * np.diag(steps)
    return np.array([function(params + moves[j], **options).imag / steps[j] for j in range(count)])


def _settle(
    difference: Callable[[Array], Array],
    bend: Callable[[Array], float],
    params: Array,
    j: int,
    shares: tuple[float, float, float],
) -> tuple[Array, Array]:
    """A difference in parameter j and its move, which is the right share of a standard error.

    `bend` gives the log-likelihood's curvature from a difference. A step that is lost in round-off
    overstates it, but not by so much that the step passes.
    """
    (least, aim, most), unit, found = shares, np.eye(len(params))[j], None
    step = 0.1 * aim * (abs(params[j]) or 1)
    for _ in range(_MOST_STEPS):
        step = (params[j] + max(step, 1e-13 * abs(params[j]))) - params[j]
        try:
            found = difference(step * unit), step * unit
        except Unsupported:
            if found is None:
                raise
            break
        share = step * np.sqrt(abs(bend(found[0])))
        if least < share < most or np.isnan(share):
            break
        step *= min(aim / (share + 1e-300), 1e8)
    assert found is not None
    return found


def _difference(function: Callable[[Array], Array], params: Array, move: Array) -> Array:
    """Central; or beside a bound, of the same order from one side."""
    sides, step = {}, move.sum()
    for side in 1, -1:
        with suppress(Unsupported):
            sides[side] = function(params + side * move)
    if not sides:
        raise Unsupported
    if len(sides) == 2:
        return np.asarray((sides[1] - sides[-1]) / (2 * step))
    ((side, near),) = sides.items()
    rise = 4 * near - 3 * function(params) - function(params + 2 * side * move)
    return np.asarray(rise / (2 * side * step))
