"""`fit` of an accelerated model: the core's search in place of L-BFGS, and a test of any other."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, wraps
from inspect import signature
from typing import Any

import numpy as np
from statsmodels.base import optimizer
from statsmodels.tsa.statespace.mlemodel import MLEModel

from fastkf._arrays import Array
from fastkf._errors import warn_caller
from fastkf._kernels.fit import Ending
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.compat.statsmodels._search import (
    FAILURES,
    ITERATIONS,
    SHORTFALL,
    NoMaximumError,
    Outcome,
    improve,
    search,
)
from fastkf.compat.statsmodels._smoother import FastSmoother
from fastkf.compat.statsmodels._start import check_start

_METHODS = "lbfgs", "newton", "nm", "bfgs", "powell", "cg", "ncg", "basinhopping", "minimize"
# Any of these asks for statsmodels' own search. Its tolerances are looser than the core's.
_CHOICES = {"optim_score", "approx_grad", "epsilon", "loglike_and_score", "bounds", "flags"}
_CHOICES |= {"callback", "maxfun", "retall"}
_TOLERATED = _CHOICES | {"m", "pgtol", "factr", "iprint"}
_POSITIONAL = list(signature(MLEModel.fit).parameters)[1:]
_BESIDE_BOUND = 30.0  # for an infinite start, which is on a bound of exp or the logistic

Ended = tuple[Array, dict[str, Any]]


class FastFit(MLEModel):  # type: ignore[misc]
    @wraps(MLEModel.fit)
    def fit(self, *arguments: Any, **options: Any) -> Any:
        ssm = self.ssm
        if type(ssm) is not FastSmoother or ssm._notes.searching or "extra_fit_funcs" in options:
            return super().fit(*arguments, **options)
        given = dict(zip(_POSITIONAL, arguments, strict=False)) | options
        method = given.get("method", "lbfgs")
        if method == "lbfgs" and "maxiter" not in given:
            options["maxiter"] = ITERATIONS
        if method in _METHODS:
            options["extra_fit_funcs"] = {method: partial(_run, self, method, given)}
        results = super().fit(*arguments, **options)
        if given.get("return_params"):
            self.update(results, transformed=True, includes_fixed=True)
            check_start(ssm)
        elif results.mle_settings:
            results.mle_settings["extra_fit_funcs"] = {}  # so that it pickles
            if results.cov_type != "custom" and (results._rank or 0) < len(results.mlefit.params):
                warn_caller(
                    "The information matrix is singular, so some standard errors mean nothing. "
                    "Those parameters may not be identified: use a smaller model, fix them, or try "
                    "another cov_type."
                )
        return results


def _run(model: Any, method: str, given: dict[str, Any], *arguments: Any, **options: Any) -> Any:
    """Called as statsmodels calls one of its own optimisers."""
    objective, score, start, flags, settings = arguments
    del settings["extra_fit_funcs"]
    start = np.nan_to_num(start, nan=np.nan, posinf=_BESIDE_BOUND, neginf=-_BESIDE_BOUND)

    @cache
    def theirs() -> Any:
        run = getattr(optimizer, f"_fit_{method}")
        return run(objective, score, start, flags, settings, **options)

    def loglike(x: Array) -> float:
        return float(-len(model.endog) * objective(x, *flags).real)

    default = method == "lbfgs" and _TOLERATED.issuperset(settings)
    default = default and all(given.get(name) is None for name in _CHOICES)
    notes = model.ssm._notes
    notes.searching, notes.start_loglike = True, None
    try:
        if start.dtype != np.float64 or not start.size or not np.isfinite(start).all():
            return theirs()
        with suppress(NoMaximumError):
            if default:
                with suppress(Unsupported):
                    ended = _on_core(model, start, given)
                    del settings["approx_grad"], settings["epsilon"]
                    return ended
            return _test(model, loglike, theirs(), default, settings)
        x, facts = theirs()
        return x, facts | {"converged": False, "message": FAILURES[Ending.STILL_RISING]}
    finally:
        notes.searching = False


def _on_core(model: Any, start: Array, given: dict[str, Any]) -> Ended:
    max_iter = None if given.get("maxiter") is None else int(np.clip(given["maxiter"], 1, 1e9))
    try:
        with np.errstate(all="ignore"):
            outcome = search(model, start, max_iter, explore=given.get("start_params") is None)
    except Unsupported as fault:
        model.ssm._count("gradient", str(fault))
        raise
    model.ssm._count("gradient", "", max(outcome.effort[1], 1))
    return _describe(model, outcome)


def _test(
    model: Any,
    loglike: Callable[[Array], float],
    ended: Ended,
    default: bool,
    settings: dict[str, Any],
) -> Ended:
    """If statsmodels' search has stopped short, finish it; or for one that was chosen, say so."""
    x, facts = ended
    stuck = default and facts and facts["warnflag"] == 2
    if settings.get("constraints") or not (
        facts and (facts["converged"] or stuck) and np.isfinite(x).all()
    ):
        return ended
    with np.errstate(all="ignore"):
        outcome = improve(model, loglike, np.asarray(x, float))
        reached = loglike(x)
    if outcome is None or not (gain := outcome.loglike - reached) > SHORTFALL:
        return ended
    if default:
        return _describe(model, outcome)
    if _is_within(outcome.x, settings.get("bounds")):
        message = f"the log-likelihood can rise by {gain:.3g}; fit again from here, with no options"
        facts |= {"converged": False, "message": message}
    return x, facts


def _is_within(x: Array, bounds: Any) -> bool:
    if bounds is None:
        return True
    low, high = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else np.array(bounds, float).T
    return not ((x < low) | (x > high)).any()


def _describe(model: Any, outcome: Outcome) -> Ended:
    """With the facts that L-BFGS gives, which are of minus the log-likelihood per period."""
    n, converged = len(model.endog), outcome.ending == Ending.CONVERGED
    facts = {
        "fopt": -outcome.loglike / n,
        "gopt": -outcome.slope / n,
        "fcalls": outcome.effort[0],
        "warnflag": 0 if converged else 1 if outcome.ending == Ending.OUT_OF_ITERATIONS else 2,
        "converged": converged,
        "iterations": outcome.effort[1],
    }
    return outcome.x, facts if converged else facts | {"message": FAILURES[Ending(outcome.ending)]}
