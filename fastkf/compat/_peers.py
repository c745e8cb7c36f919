"""How an adapter stands in for its peer: borrowed names, overridden methods, and differences."""

import sys
import warnings
import weakref
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from opcode import opmap
from typing import Any

from fastkf._errors import BuildError, warn_caller

# The messages given so far, by the id of a living object.
_BY_OBJECT: dict[int, set[str]] = {}
# For a line of the user's and a message, the list of warning filters that was then in force.
_BY_LINE: dict[tuple[str, int, str], object] = {}


def warn_once(owner: object, message: str) -> None:
    """Once for this object or, if it is None, for the user's line. The object is not touched."""
    if owner is None:
        frame = sys._getframe(1)
        while frame.f_back and frame.f_globals.get("__name__", "").startswith("fastkf."):
            frame = frame.f_back
        line = frame.f_code.co_filename, frame.f_lineno, message
        if _BY_LINE.get(line) is not warnings.filters:  # like Python, start afresh with new ones
            warn_caller(message)
            _BY_LINE[line] = warnings.filters
    elif message not in _BY_OBJECT.get(id(owner), ()):
        warn_caller(message)
        if id(owner) not in _BY_OBJECT:
            weakref.finalize(owner, _BY_OBJECT.pop, id(owner), None)
        _BY_OBJECT.setdefault(id(owner), set()).add(message)


def override_test(kind: type, *names: str) -> Callable[[object], bool]:
    """A test of whether an object has replaced any of these members, as `kind` has them now.

    A shortcut that skips calls which the peer makes is safe only if it has not. The name of an
    instance's attribute counts as replaced if the class makes it a property.
    """
    members = [(name, getattr(kind, name, None)) for name in names]
    methods = {name for name, member in members if member is not None}
    members += [(name, getattr(kind, name)) for name in ("__getattribute__", "__setattr__")]

    def is_overridden(subject: object) -> bool:
        own = type(subject)
        for name, member in members:
            if getattr(own, name, None) is not member:
                return True
        return not vars(subject).keys().isdisjoint(methods)

    return is_overridden


def borrowed_names(adapter: str, *sources: str) -> Callable[[str], Any]:
    """A module's __getattr__, which takes any other public name from the peer's modules."""
    peer = sources[0].partition(".")[0]

    def borrow(name: str) -> Any:
        lacking = f"module {adapter!r} has no attribute {name!r}"
        if name.startswith("_") or not name.isidentifier():
            raise AttributeError(lacking)
        try:
            for source in sources:
                module = import_module(source)
                if hasattr(module, name):
                    value = getattr(module, name)
                elif hasattr(module, "__path__") and find_spec(f"{source}.{name}"):
                    value = import_module(f"{source}.{name}")
                else:
                    continue
                setattr(sys.modules[adapter], name, value)
                return value
        except ImportError as error:
            message = (
                f"{adapter} takes {name!r} from {peer}, which cannot be imported ({error}). "
                f"Install it: pip install {peer}"
            )
            # `from ... import` drops an AttributeError's text, and hasattr takes nothing else.
            caller = sys._getframe(1)
            importing = caller.f_code.co_code[caller.f_lasti] == opmap["IMPORT_FROM"]
            raise (BuildError if importing else AttributeError)(message) from error
        raise AttributeError(f"{lacking}, and nor has {peer}")

    return borrow
