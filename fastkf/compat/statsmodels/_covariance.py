"""The parameters' covariance, in any units.

statsmodels' pseudo-inverse drops each direction with under 1e-15 of the largest information, as a
variance of 1e9 has beside a lag coefficient. Here matrices get a unit diagonal first.
"""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEResults

from fastkf._arrays import Array


def _method(kind: str, *, robust: bool = False) -> Any:
    def covariance(
        self: Any, approx_complex_step: bool = True, approx_centered: bool = False
    ) -> Any:
        options = {"approx_complex_step": approx_complex_step, "approx_centered": approx_centered}
        free = self._free_params_index if self.fixed_params else range(len(self.params))
        square, cov = np.ix_(free, free), np.full((len(self.params),) * 2, np.nan)
        information = _information(self, kind, options)[square]
        inverse, rank = _invert(information)
        if robust:
            inverse = inverse @ _information(self, "opg", options)[square] @ inverse
        self.model.update(self.params, transformed=True, includes_fixed=True)
        cov[square], self._rank = inverse, rank if self._rank is None else self._rank
        return cov

    return covariance


class FastCovariance(MLEResults):  # type: ignore[misc]
    _cov_params_opg = _method("opg")
    _cov_params_oim = _method("oim")
    _cov_params_approx = _method("approx")
    _cov_params_robust_oim = _method("oim", robust=True)
    _cov_params_robust_approx = _method("approx", robust=True)


def _information(results: Any, kind: str, options: dict[str, bool]) -> Array:
    """Through the methods that statsmodels calls, which a subclass may have overridden."""
    model, options = results.model, {"transformed": True, "includes_fixed": True, **options}
    if kind == "opg":
        hessian = model._hessian_opg(results.params, **options)
    else:
        choice = {"hessian_method": "oim"} if kind == "oim" else {"method": "approx"}
        hessian = model.hessian(results.params, **choice, **options)
    return np.asarray(-results.nobs_effective * hessian)


def _invert(matrix: Array) -> tuple[Array, int]:
    """The pseudo-inverse, and the rank."""
    units = np.sqrt(abs(matrix.diagonal()))
    units[units == 0] = 1
    left, values, right = np.linalg.svd(matrix / units / units[:, None])
    kept = values > 1e-15 * values.max(initial=0)
    inverse = (right[kept].T / values[kept]) @ left[:, kept].T / units / units[:, None]
    if not kept.all():  # Moore and Penrose's is at right angles to the null space in these units
        null = np.linalg.qr((right[~kept] * (abs(right[~kept]) > 1e-8) / units).T)[0]
        across = np.eye(len(units)) - null @ null.T
        inverse = across @ inverse @ across
    return inverse, int(np.sum(values > len(values) * np.finfo(float).eps * values.max(initial=0)))
