"""Results whose rarely read attributes are computed when something first asks for them."""

from collections.abc import Callable, Iterable
from threading import RLock
from typing import Any, SupportsIndex

from statsmodels.tsa.statespace.kalman_smoother import SmootherResults

_set_class = object.__dict__["__class__"].__set__
_state_of = next(vars(c)["__dict__"] for c in SmootherResults.__mro__ if "__dict__" in vars(c))

Recipe = Callable[[], dict[str, Any]]


class _Recipes(dict[str, Recipe]):
    """They share arrays and work in place, so one thread at a time may run them."""

    def __init__(self, recipes: dict[str, Recipe]) -> None:
        super().__init__(recipes)
        self.lock = RLock()


class _Deferred(SmootherResults):  # type: ignore[misc]
    """Passes for its base, and becomes it once nothing is left to compute.

    A copy, a pickle and `vars` compute everything first, so they hold nothing of ours.
    """

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return SmootherResults

    @property
    def __dict__(self) -> Any:  # type: ignore[override]
        state = _state_of.__get__(self)
        for name in list(state.get("_fastkf_recipes", ())):
            getattr(self, name)
        _settle(self)
        return state

    def __getattr__(self, name: str) -> Any:
        state = _state_of.__get__(self)
        recipes = state.get("_fastkf_recipes", {})
        if name in recipes:
            with recipes.lock:
                found = recipes[name]() if name in recipes else {}
                for other in found.keys() & recipes.keys():
                    state.setdefault(other, found[other])
                    del recipes[other]
                if not recipes:
                    _settle(self)
        return object.__getattribute__(self, name)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        vars(self)
        return self.__reduce_ex__(protocol)


def _settle(results: Any) -> None:
    _set_class(results, SmootherResults)
    vars(results).pop("_fastkf_recipes", None)


def defer(results: Any, groups: Iterable[tuple[Iterable[str], Recipe]]) -> None:
    """Each recipe returns at least the attributes that are named with it."""
    state = vars(results)
    recipes = {name: make for names, make in groups for name in names}
    state["_fastkf_recipes"] = _Recipes(recipes)
    for name in recipes:
        state.pop(name, None)
    _set_class(results, _Deferred)
