"""A pytest plugin that runs quantecon's own tests with the adapter's names swapped in.

Its releases since 0.5.2 leave those tests out, so .ci/run takes them from that wheel, and runs
them on the installed quantecon. Two files were written for nose.
"""

import functools
import inspect
import sys
from types import SimpleNamespace

import pytest
import quantecon

from fastkf.compat import quantecon as adapter


def raises(kind):
    def decorate(test):
        @functools.wraps(test)
        def expect(*arguments):
            with pytest.raises(kind):
                test(*arguments)

        return expect

    return decorate


def pytest_configure():
    sys.modules["nose"] = sys.modules["nose.tools"] = SimpleNamespace(raises=raises)
    theirs = {name: getattr(quantecon, name) for name in adapter.__all__}
    for path, module in list(sys.modules.items()):
        for name, original in theirs.items():
            if path.partition(".")[0] == "quantecon" and vars(module).get(name) is original:
                setattr(module, name, getattr(adapter, name))
    assert quantecon._dle.LQ is adapter.LQ


def pytest_pycollect_makeitem(collector, name, obj):
    """A test that yields its cases becomes one that runs them."""
    if name.startswith("test_") and inspect.isgeneratorfunction(obj):

        def run():
            for case, *arguments in obj():
                case(*arguments)

        return pytest.Function.from_parent(collector, name=name, callobj=run)
    return None
