"""Giving a model, and the models that it makes, to the kernels."""

import copyreg
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any
from weakref import WeakSet

from statsmodels.tsa.statespace import tools
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from fastkf._errors import user_warnings, warn_caller
from fastkf.compat.statsmodels._covariance import FastCovariance
from fastkf.compat.statsmodels._derivatives import FastDerivatives
from fastkf.compat.statsmodels._factor import FastFactor
from fastkf.compat.statsmodels._fit import FastFit
from fastkf.compat.statsmodels._internals import leave_pending, make_loadable
from fastkf.compat.statsmodels._late import LateResults
from fastkf.compat.statsmodels._simulation import FastSimulate
from fastkf.compat.statsmodels._smoother import FastSmoother
from fastkf.compat.statsmodels._start import ask_for_exact_start, check_start

BORROWED: WeakSet[Any] = WeakSet()  # models and their ssm, accelerated until a block ends


class _WithResults(MLEModel):  # type: ignore[misc]
    def _wrap_results(
        self,
        params: Any,
        result: Any,
        return_raw: bool,
        cov_type: Any = None,
        cov_kwds: Any = None,
        results_class: Any = None,
        wrapper_class: Any = None,
    ) -> Any:
        kind = results_class
        quiet: AbstractContextManager[None] = nullcontext()
        if not return_raw and type(self.ssm) is FastSmoother:
            check_start(self.ssm)
            kind = kind or self._res_classes["fit"][0]
            if isinstance(kind, type) and issubclass(kind, MLEResults):
                kind = _results_class(kind)
            if self.ssm._exact_diffuse:  # any burn is kept on purpose
                quiet = user_warnings("ignore", message="Care should be used when applying a logl")
        with quiet:
            return super()._wrap_results(
                params, result, return_raw, cov_type, cov_kwds, kind, wrapper_class
            )


# Each overrides methods of its one base, and comes just before that base among a model's classes,
# so that a subclass's own methods run first. It adds no name that the base lacks.
_LAYERS: tuple[Any, ...] = (
    FastFactor,
    FastFit,
    FastDerivatives,
    FastSimulate,
    _WithResults,
    FastCovariance,
    LateResults,
)

_set_class = object.__dict__["__class__"].__set__


@cache
def _unannounced(root: type) -> type:
    """Comes first among a stand-in's classes, so that their hooks hear of no new subclass."""
    return type("Unannounced", (root,), {"__init_subclass__": classmethod(lambda _: None)})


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


def attach(model: Any, borrow: bool = False, exact_diffuse: bool = False) -> None:
    borrow &= not exact_diffuse  # statsmodels' own clones would lose that start
    for part in model, model.ssm:  # either may outlive the other
        (BORROWED.add if borrow else BORROWED.discard)(part)
    if not obstacle(model):
        model.ssm.__class__ = FastSmoother
        _set_class(model, fast_class(model.__class__))
        if exact_diffuse:
            ask_for_exact_start(model)
    elif exact_diffuse:
        warn_caller(f"exact_diffuse=True has no effect on this model, since its {obstacle(model)}.")


def detach(part: Any) -> None:
    if isinstance(part, FastSmoother):
        make_loadable(part)
        leave_pending(part)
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
            attach(model, exact_diffuse=_is_exact(self))
        return model

    @wraps(plain.initialize_statespace)
    def initialize_statespace(self: Any, **options: Any) -> None:
        exact = _is_exact(self)
        plain.initialize_statespace(self, **options)
        attach(self, borrow=self in BORROWED, exact_diffuse=exact)

    return _stand_in(plain, clone=clone, initialize_statespace=initialize_statespace)


def _is_exact(model: Any) -> bool:
    return getattr(getattr(model, "ssm", None), "_exact_diffuse", False)


@cache
def _results_class(plain: Any) -> Any:
    return plain if issubclass(plain, FastCovariance) else _stand_in(plain)


def _stand_in(plain: Any, **members: Any) -> Any:
    def reduce(self: Any, protocol: int) -> Any:
        recipe = plain.__reduce_ex__(self, max(protocol, 2))
        if recipe[0] is not copyreg.__newobj__:  # type: ignore[attr-defined]
            return recipe
        model = self.model if isinstance(self, MLEResults) else self
        # Results outlive the block that lent their model.
        return _blank if issubclass(type(model), FastFit) else recipe[0], (plain,), *recipe[2:]

    layers = [layer for layer in _LAYERS if issubclass(plain, layer.__base__)]
    own = [] if any(layer.__base__ is plain for layer in layers) else [plain]
    members |= {
        "__class__": property(lambda _: plain),  # so that super(self.__class__, self) ends
        "__doc__": plain.__doc__,
        "__module__": plain.__module__,
        "__qualname__": plain.__qualname__,
        "__reduce_ex__": reduce,
    }
    first = _unannounced(MLEResults if issubclass(plain, MLEResults) else MLEModel)
    return type(plain)(plain.__name__, (first, *own, *layers), members)


def _blank(plain: Any) -> Any:
    """An accelerated object with no state yet."""
    if plain is SimulationSmoother:
        return object.__new__(FastSmoother)
    return object.__new__((_results_class if issubclass(plain, MLEResults) else fast_class)(plain))


def _reduce_smoother(smoother: FastSmoother) -> tuple[Any, ...]:
    state = {name: value for name, value in vars(smoother).items() if name != "_notes"}
    make_loadable(smoother)
    return _blank, (SimulationSmoother,), state


_blank.__module__ = "fastkf.compat.statsmodels"  # stored pickles call it there, for ever
copyreg.pickle(FastSmoother, _reduce_smoother)
