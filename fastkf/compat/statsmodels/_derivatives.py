"""Scores, Hessians and information matrices, in any units.

statsmodels' differences have a least step, whatever the size of a parameter. Here a step is
relative to the parameter or to its standard error. Where the kernels cannot serve, statsmodels'
code keeps the steps that it was made for.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

from fastkf._arrays import Array
from fastkf.compat.statsmodels._problem import called_optimiser
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.compat.statsmodels._smoother import FastSmoother
from fastkf.estimation import Layout, Parameter

_COMPLEX_STEP = 2.0**-26  # of the parameter
_REAL_STEP = 1e-4  # of its conditional standard error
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
        hessian = np.empty((len(params), len(params)))
        for j, move in enumerate(_real_steps(self, params, includes_fixed)):
            score = partial(_complex_steps, self.loglike, includes_fixed, j + 1)
            hessian[j, : j + 1] = hessian[: j + 1, j] = _difference(score, params, move)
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
        moves = _real_steps(self, whole, True)
        changes = np.array([_difference(innovations, whole, move) for move in moves])
        weighted, flat = precision @ changes, (len(whole), -1)
        squares = weighted[..., :-1]
        information = 0.5 * squares.reshape(flat) @ squares.swapaxes(2, 3).reshape(flat).T
        information += changes[..., -1].reshape(flat) @ weighted[..., -1].reshape(flat).T
        return information / (self.nobs - self.ssm.loglikelihood_burn)


def _complex_steps(function: Any, includes_fixed: bool, count: int, params: Array) -> Array:
    """The derivatives in the first `count` parameters."""
    steps = _COMPLEX_STEP * np.where(params == 0, 1e-30, np.maximum(abs(params), 1e-150))
    options = {"transformed": True, "includes_fixed": includes_fixed, "complex_step": True}
    moves = 1j * np.diag(steps)
    return np.array([function(params + moves[j], **options).imag / steps[j] for j in range(count)])


def _real_steps(model: Any, params: Array, includes_fixed: bool) -> Array:
    def loglike(values: dict[str, Any]) -> Any:
        try:
            return model.loglike(values["x"], includes_fixed=includes_fixed).real
        except Unsupported:
            return -np.inf

    with np.errstate(all="ignore"):
        if loglike({"x": params}) == -np.inf:
            raise Unsupported
        scales = called_optimiser(loglike, Layout({"x": Parameter.free(params)})).scales(params)[1]
    return np.diag((params + np.maximum(_REAL_STEP * scales, 1e-13 * abs(params))) - params)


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
