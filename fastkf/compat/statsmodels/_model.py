"""Giving a model, and the models that it makes, to the kernels."""

import copyreg
from functools import cache, wraps
from typing import Any
from weakref import WeakSet

from statsmodels.tsa.statespace import tools
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from fastkf.compat.statsmodels._smoother import FastSmoother

BORROWED: WeakSet[Any] = WeakSet()  # models that are accelerated only until a block ends

_set_class = object.__dict__["__class__"].__set__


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


def attach(model: Any) -> None:
    if not obstacle(model):
        model.ssm.__class__ = FastSmoother
        _set_class(model, fast_class(model.__class__))


def detach(model: Any) -> None:
    _set_class(model, model.__class__)
    if type(model.ssm) is FastSmoother:
        vars(model.ssm).pop("_notes", None)
        model.ssm.__class__ = SimulationSmoother


@cache
def fast_class(plain: Any) -> Any:
    """A subclass that passes for `plain`, and keeps its clones and pickles accelerated."""

    @wraps(plain.fit)
    def fit(self: Any, *arguments: Any, **options: Any) -> Any:
        notes = getattr(self.ssm, "_notes", None)
        if notes is None or notes.searching:
            return plain.fit(self, *arguments, **options)
        notes.searching, notes.start_loglike = True, None
        try:
            return plain.fit(self, *arguments, **options)
        finally:
            notes.searching = False

    @wraps(plain.clone)
    def clone(self: Any, *arguments: Any, **options: Any) -> Any:
        model = plain.clone(self, *arguments, **options)
        if self not in BORROWED:
            BORROWED.discard(model)
            attach(model)
        return model

    @wraps(plain.initialize_statespace)
    def initialize_statespace(self: Any, **options: Any) -> None:
        plain.initialize_statespace(self, **options)
        attach(self)

    def reduce(self: Any, protocol: int) -> Any:
        from fastkf.compat.statsmodels import _blank

        recipe = plain.__reduce_ex__(self, max(protocol, 2))
        return (_blank, (plain,), *recipe[2:]) if recipe[0] is copyreg.__newobj__ else recipe  # type: ignore[attr-defined]

    members = {
        "__class__": property(lambda _: plain),  # so that super(self.__class__, self) ends
        "__doc__": plain.__doc__,
        "__module__": plain.__module__,
        "__qualname__": plain.__qualname__,
        "__reduce_ex__": reduce,
        "clone": clone,
        "fit": fit,
        "initialize_statespace": initialize_statespace,
    }
    return type(plain)(plain.__name__, (plain,), members)
