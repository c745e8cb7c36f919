"""List the public interface, and find where it breaks a promise of an earlier one.

After a release, `python -m tests.public_api` records the interface in released_api.json.
"""

import argparse
import dis
import inspect
import json
import pkgutil
import re
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

import fastkf
from fastkf.cli._options import build_parser

RECORD = Path(__file__).with_name("released_api.json")
MODULES = ["fastkf"] + [
    found.name
    for found in pkgutil.walk_packages(fastkf.__path__, "fastkf.")
    if "._" not in found.name
]
PROTOCOLS = {"__call__", "__contains__", "__enter__", "__getitem__", "__iter__", "__len__"}


def _literal(value):
    """Text for a default or a constant that is the same in every Python."""
    if inspect.isroutine(value) or inspect.isclass(value):
        return value.__name__
    if isinstance(value, Mapping):
        return repr(dict(value))
    return re.sub(r"<.* object at .*>", "object", repr(value))


def _parameters(function):
    """Each as in a `def`, without annotations."""
    signature = inspect.signature(function)
    bare = [
        own.replace(annotation=own.empty, default=own.empty)
        for own in signature.parameters.values()
        if own.name not in ("self", "cls") and not own.name.startswith("_")
    ]
    listed = []
    for text in str(inspect.Signature(bare))[1:-1].split(", ") if bare else []:
        default = getattr(signature.parameters.get(text), "default", inspect.Parameter.empty)
        listed.append(text if default is inspect.Parameter.empty else f"{text}={_literal(default)}")
    return listed


def _attributes(kind):
    """The names that a class defines, annotates, or assigns to `self`."""
    yield from vars(kind)
    yield from inspect.get_annotations(kind)
    for method in filter(inspect.isfunction, vars(kind).values()):
        subject = None
        for step in dis.get_instructions(method):
            if step.opname == "STORE_ATTR" and subject == "self":
                yield step.argval
            if step.opname != "EXTENDED_ARG":  # newer Pythons load two names in one step
                subject = step.argval[-1] if step.opname.count("FAST") == 2 else step.argval


def _describe_class(name, kind):
    yield name, "error" if issubclass(kind, BaseException) else _parameters(kind)
    for base in kind.__mro__:
        if base is not object and not base.__name__.startswith("_"):
            ours = base.__module__.startswith("fastkf")
            if base is not kind and (not ours or _is_exported(base)):
                yield f"{name} is a {base.__name__}", True
        if not base.__module__.startswith("fastkf"):
            continue
        for member in _attributes(base):
            if not member.startswith("_") or member in PROTOCOLS:
                value = getattr(kind, member, None)
                is_method = callable(value) and inspect.isroutine(value)
                plain = member in PROTOCOLS or not is_method
                yield f"{name}.{member}", "attribute" if plain else _parameters(value)
                static = inspect.getattr_static(kind, member, None)
                if isinstance(static, classmethod | staticmethod):
                    yield f"{name}.{member} on the class", True
                if _can_be_set(kind, static):
                    yield f"{name}.{member} as a setting", True
    for position, field in enumerate(getattr(kind, "_fields", ())):
        yield f"{name}[{position}]", field
    if hasattr(kind, "_fields"):
        yield f"len({name})", len(kind._fields)


def _can_be_set(kind, member):
    """Only the adapters are meant to be changed."""
    read_only = isinstance(member, property) and member.fset is None
    return ".compat." in kind.__module__ and not (read_only or inspect.isfunction(member))


def _is_exported(kind):
    modules = map(import_module, MODULES)
    return any(kind.__name__ in getattr(module, "__all__", ()) for module in modules)


def _describe_command(name, parser):
    """What a flag accepts is a set, in which "anything" stands for every value."""
    required = ["*"]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, own in action.choices.items():
                yield from _describe_command(f"{name} {command}", own)
            continue
        flags = action.option_strings or [action.dest]
        required += flags[:1] * action.required
        kind = type(action).__name__.strip("_").removesuffix("Action")
        default = None if action.default == argparse.SUPPRESS else action.default
        reads = action.type.__name__ if action.type in (int, float) else "text"
        for flag in flags:
            yield f"{name} {flag}", f"{kind} {reads}, nargs={action.nargs}, default={default!r}"
            yield f"{name} {flag} accepts", {"values": [*(action.choices or ["anything"])]}
    for group in parser._mutually_exclusive_groups:
        required += [f"{group._group_actions[0].option_strings[0]} or its kin"] * group.required
    yield name, required


def describe():
    """Every public name, member and flag, with its parameters or else a word for what it is."""
    entries = dict(_describe_command("$ fastkf", build_parser()))
    for module in map(import_module, MODULES):
        entries[module.__name__] = "module"
        for short in getattr(module, "__all__", ()):
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            if inspect.isclass(value):
                entries.update(_describe_class(name, value))
            elif callable(value):
                entries[name] = _parameters(value)
            elif inspect.ismodule(value):
                entries[f"{name} as an attribute"] = True
            else:
                entries[name] = "text" if short == "__version__" else _literal(value)
    return entries


def _ways_to_pass(parameters):
    """The default, or None, of each position and each keyword."""
    ways, positional = {}, True
    named_from = parameters.index("/") if "/" in parameters else 0
    for position, text in enumerate(own for own in parameters if own != "/"):
        name, _, default = text.partition("=")
        if name.startswith("*"):
            positional = False
            if stars := name.count("*") * (name != "*"):
                ways["*" * stars] = ("", "()")
            continue
        if positional:
            ways[f"position {position}"] = (name, default or None)
        if position >= named_from:
            ways[name] = (name, default or None)
    return ways


def _changed_parameters(released, current):
    old, new = _ways_to_pass(released), _ways_to_pass(current)
    for way, (name, default) in old.items():
        if way not in new:
            if not way.startswith("--"):  # a flag may stop being required
                yield f"no longer takes {way}"
        elif name in old and new[way][0] != name:
            yield f"takes {new[way][0]} in {way}, not {name}"
        elif default is not None and new[way][1] != default:
            yield f"has the default {new[way][1]} for {name}, not {default}"
    known = {new[way][0] for way in old if way in new}
    for name, default in dict(new.values()).items():
        if default is None and name not in known:
            yield f"now requires {name}"


def broken_promises(released, current):
    """What a program written for `released` could notice. Additions are free."""
    for name, promised in released.items():
        if name not in current:
            yield f"{name} is gone"
        elif isinstance(promised, list) and isinstance(current[name], list):
            for change in dict.fromkeys(_changed_parameters(promised, current[name])):
                yield f"{name} {change}"
        elif isinstance(promised, dict):
            accepted = current[name]["values"]
            if "anything" not in accepted and not set(promised["values"]) <= set(accepted):
                yield f"{name} only {accepted}"
        elif promised not in ("result", current[name]):
            yield f"{name} is {current[name]}, not {promised}"


def record():
    """The manual says not to construct the classes in its "Returns" columns."""
    page = (RECORD.parents[1] / "docs/api.md").read_text("utf-8")
    tables = "".join(re.findall(r"\| Returns \|\n((?:\|.*\n)+)", page))
    results = re.findall(r"([A-Z]\w+)`", " ".join(re.findall(r"\|([^|\n]*)\|\n", tables)))
    lines = []
    for name, value in sorted(describe().items()):
        # The vintage model's Policy is a setting, and only the regulator's is a result.
        returned = name.rpartition(".")[2] in results and name != "fastkf.models.vintage.Policy"
        lines.append(f"{json.dumps(name)}: {json.dumps('result' if returned else value)}")
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    record()
