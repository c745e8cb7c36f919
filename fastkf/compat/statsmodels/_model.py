"""Giving a model, and the models that it makes, to the kernels."""

import copyreg
from functools import cache, wraps
from typing import Any
from weakref import WeakSet

from statsmodels.tsa.statespace import tools
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from fastkf.compat.statsmodels._search import Objective
from fastkf.compat.statsmodels._smoother import FastSmoother

BORROWED: WeakSet[Any] = WeakSet()  # models and their ssm, accelerated until a block ends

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

_set_class = object.__dict__["__class__"].__set__


class _FastFit(MLEModel):  # type: ignore[misc]
    """Comes just before MLEModel among a model's classes, so a subclass's own fit runs first."""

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


class _Unannounced(MLEModel):  # type: ignore[misc]
    """Comes first among a model's classes, so that their hooks hear of no new subclass."""

    def __init_subclass__(cls) -> None:
        pass


def obstacle(model: Any) -> str:
    """Why no call of this model can go to the kernels; empty if some can."""
    ssm = model.ssm
    if type(ssm) not in (SimulationSmoother, FastSmoother):
        return "ssm is of the model's own class"
    if (
        ssm.prefix_statespace_map != tools.prefix_statespace_map
        or ssm.prefix_kalman_filter_map != tools.prefix_kalman_filter_map
        or ssm.prefix_kalman_smoother_map != tools.prefix_kalman_smoother_map
    ):
        return "ssm has compiled classes of its own"
    return ""


def attach(model: Any, borrow: bool = False) -> None:
    for part in model, model.ssm:  # either may outlive the other
        (BORROWED.add if borrow else BORROWED.discard)(part)
    if not obstacle(model):
        model.ssm.__class__ = FastSmoother
        _set_class(model, fast_class(model.__class__))


def detach(part: Any) -> None:
    if isinstance(part, FastSmoother):
        part.__dict__.pop("_notes", None)
        _set_class(part, SimulationSmoother)
    else:
        _set_class(part, part.__class__)


@cache
def fast_class(plain: Any) -> Any:
    """A subclass that passes for `plain`, and keeps its clones and pickles accelerated."""

    @wraps(plain.clone)
    def clone(self: Any, *arguments: Any, **options: Any) -> Any:
        model = plain.clone(self, *arguments, **options)
        if self not in BORROWED:
            attach(model)
        return model

    @wraps(plain.initialize_statespace)
    def initialize_statespace(self: Any, **options: Any) -> None:
        plain.initialize_statespace(self, **options)
        attach(self, borrow=self in BORROWED)

    def reduce(self: Any, protocol: int) -> Any:
        recipe = plain.__reduce_ex__(self, max(protocol, 2))
        return (_blank, (plain,), *recipe[2:]) if recipe[0] is copyreg.__newobj__ else recipe  # type: ignore[attr-defined]

    bases = (_FastFit,) if plain is MLEModel else (_Unannounced, plain, _FastFit)
    members = {
        "__class__": property(lambda _: plain),  # so that super(self.__class__, self) ends
        "__doc__": plain.__doc__,
        "__module__": plain.__module__,
        "__qualname__": plain.__qualname__,
        "__reduce_ex__": reduce,
        "clone": clone,
        "initialize_statespace": initialize_statespace,
    }
    return type(plain)(plain.__name__, bases, members)


def _blank(plain: Any) -> Any:
    """An accelerated object with no state yet."""
    return object.__new__(FastSmoother if plain is SimulationSmoother else fast_class(plain))


def _reduce_smoother(smoother: FastSmoother) -> tuple[Any, ...]:
    state = {name: value for name, value in vars(smoother).items() if name != "_notes"}
    return _blank, (SimulationSmoother,), state


_blank.__module__ = "fastkf.compat.statsmodels"  # stored pickles call it there, for ever
copyreg.pickle(FastSmoother, _reduce_smoother)
