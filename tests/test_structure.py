"""The source keeps its boundaries."""

import ast
import re
from graphlib import TopologicalSorter

import pytest

from .processes import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "fastkf").rglob("*.py")
}
DEFINITION = re.compile(
    r"^(?:cp?def (?:struct|class|enum|union) (\w+)|c?def [^=\n]*?(\w+)\(|cdef \w+ ([A-Z_]+) ="
    r"|ctypedef \w+ (\w+)$|    ([A-Z_]{3,})(?: =|$|  #))",
    re.MULTILINE,
)


def imports(module):
    """Those inside functions and those for type checkers count too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def test_packages_use_each_other_through_their_init():
    crossings = [
        (module, target)
        for module, path in MODULES.items()
        for target in imports(module)
        if target.rpartition(".")[2].startswith("_")
        and MODULES[target].parent not in (path.parent, ROOT / "fastkf")
        and target != "fastkf._kernels"
    ]
    assert crossings == []


def test_imports_form_no_cycle():
    graph = {module: set(imports(module)) - {module} for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def code_of(path):
    return re.sub(r'""".*?"""|#[^\n]*', "", path.read_text("utf-8"), flags=re.DOTALL)


def needs(source):
    """For each file that a module includes, the others whose names it uses."""
    paths = [source.parent / name for name in re.findall(r'include "(.*)"', code_of(source))]
    defined = {path: {*map("".join, DEFINITION.findall(code_of(path)))} for path in paths}
    for path in paths:
        code = code_of(path)
        used = {*re.findall(r"(?<![\w.])(?:\w+(?=\()|[A-Z]\w+|idx)", code)} - defined[path]
        used -= {*re.findall(r"def [^=\n]*?(\w+)\(", code)}  # its own methods
        yield path, [other.name for other in paths if used & defined[other]]


@pytest.mark.parametrize("source", sorted((ROOT / "pyx").glob("*.pyx")), ids=lambda path: path.name)
def test_each_included_file_says_what_it_needs(source):
    for path, names in needs(source):
        header = path.read_text("utf-8").partition("\n\n")[0]
        assert "# Needs " in header, path.name
        said = re.findall(r"\w+", header.rpartition("# Needs ")[2])
        assert [name for name in names if name.removesuffix(".pxi") not in said] == [], path.name
