"""`fit` of an accelerated model."""

from functools import wraps
from typing import Any

from statsmodels.tsa.statespace.mlemodel import MLEModel

from fastkf.compat.statsmodels._search import Objective
from fastkf.compat.statsmodels._smoother import FastSmoother

# Round-off alone moves the point that a search has reached after statsmodels' 50 iterations.
_ITERATIONS = 100
# The usual tolerance stops early on data in large units, and an exact gradient can meet a tighter.
_EXACT_SEARCH = {"pgtol": 1e-7, "m": 30}
_GRADIENT_OPTIONS = (
    "optim_score",
    "approx_grad",
    "epsilon",
    "loglike_and_score",
    "bounds",
    "flags",
)


class FastFit(MLEModel):  # type: ignore[misc]
    @wraps(MLEModel.fit)
    def fit(self, *arguments: Any, **options: Any) -> Any:
        if type(self.ssm) is not FastSmoother or self.ssm._notes.searching:
            return super().fit(*arguments, **options)
        if len(arguments) <= 1 and options.get("method", "lbfgs") == "lbfgs":
            options = self._search_options(options)
        notes = self.ssm._notes
        notes.searching, notes.start_loglike = True, None
        try:
            results = super().fit(*arguments, **options)
        finally:
            notes.searching = False
        if isinstance(options.get("loglike_and_score"), Objective):
            settings = getattr(results, "mle_settings", None) or {}
            for name in "loglike_and_score", "approx_grad", "epsilon":
                settings.pop(name, None)  # so that they pickle, and can go back into `fit`
        return results

    def _search_options(self, options: dict[str, Any]) -> dict[str, Any]:
        usual = getattr(self.loglike, "__func__", None) is MLEModel.loglike
        usual = usual and "loglike" not in vars(self.ssm)
        if usual and all(options.get(name) is None for name in _GRADIENT_OPTIONS):
            gradient = {"loglike_and_score": Objective(self), "approx_grad": False, "epsilon": 0}
            options = _EXACT_SEARCH | options | gradient
        return {"maxiter": _ITERATIONS} | options
