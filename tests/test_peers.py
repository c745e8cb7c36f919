"""A peer that cannot be compared with skips its tests, and says why."""

import sys
from importlib import import_module

import pytest

from . import peers


@pytest.mark.parametrize(
    ("name", "reason"),
    [("tqdm", r"tqdm is 4\.\d+.*, older than 4.1000"), ("no_such_peer", "is not installed")],
)
def test_importing_it_skips(monkeypatch, name, reason):
    monkeypatch.setitem(peers.OLDEST, name, (4, 1000))
    monkeypatch.delitem(sys.modules, name, raising=False)
    with pytest.raises(pytest.skip.Exception, match=reason):
        import_module(name)


def test_a_peer_that_is_new_enough_is_used(monkeypatch):
    monkeypatch.setitem(peers.OLDEST, "tqdm", (4, 9))
    assert peers.objection("tqdm") is None
