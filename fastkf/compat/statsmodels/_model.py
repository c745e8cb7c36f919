"""Giving a model, and the models that it makes, to the kernels."""

import copyreg
from functools import cache, wraps
from typing import Any
from weakref import WeakSet

from statsmodels.tsa.statespace import tools
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from fastkf.compat.statsmodels._factor import FastFactor
from fastkf.compat.statsmodels._fit import FastFit
from fastkf.compat.statsmodels._simulation import FastSimulate
from fastkf.compat.statsmodels._smoother import FastSmoother
from fastkf.compat.statsmodels._states import FastWrap

BORROWED: WeakSet[Any] = WeakSet()  # models and their ssm, accelerated until a block ends

# Each overrides methods of its one base, and comes just before that base among a model's classes,
# so that a subclass's own methods run first. It adds no name that the base lacks.
_LAYERS: tuple[Any, ...] = (FastFactor, FastFit, FastSimulate, FastWrap)

_set_class = object.__dict__["__class__"].__set__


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

    layers = [layer for layer in _LAYERS if issubclass(plain, layer.__base__)]
    own = [] if any(layer.__base__ is plain for layer in layers) else [plain]
    bases = _Unannounced, *own, *layers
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
