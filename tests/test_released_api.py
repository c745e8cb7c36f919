"""Programs written for the last release, commit 54af9fb, must keep working."""

import json

import pytest

import fastkf as fk
from fastkf.cli import _options

from .public_api import RECORD, broken_promises, describe

RELEASED = json.loads(RECORD.read_text("utf-8"))


def test_nothing_released_has_gone_or_changed():
    assert list(broken_promises(RELEASED, describe())) == []


def test_a_removed_method_is_noticed(monkeypatch):
    monkeypatch.delattr(fk.StateSpace, "smooth")
    assert "fastkf.StateSpace.smooth is gone" in broken_promises(RELEASED, describe())


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda add: add("more"), "smooth now requires more"),
        (lambda add: add("--steps", type=int, default=6), "default=6, not"),
        (lambda add: add("--steps", type=float, default=5), "--steps is Store float"),
        (lambda add: add("--column", choices=["a"]), "--column accepts only ['a']"),
        (lambda add: add("--trend", default="linear"), None),
    ],
)
def test_a_changed_flag_is_noticed(monkeypatch, change, complaint):
    def add_smooth(group, usual=_options._add_smooth):
        usual(group)
        group.conflict_handler = "resolve"
        change(group.add_argument)

    monkeypatch.setattr(_options, "_add_smooth", add_smooth)
    found = list(broken_promises(RELEASED, describe()))
    assert any(complaint in own for own in found) if complaint else found == []


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("y, level=0.95", "y, level=0.9", "has the default 0.9 for level"),
        ("y, level=0.95", "y, level", "has the default None for level"),
        ("y, level=0.95", "y, *, level=0.95", "no longer takes position 1"),
        ("y, level=0.95", "data, level=0.95", "no longer takes y"),
        ("y, level=0.95", "y, ax=None, level=0.95", "takes ax in position 1"),
        ("y, level=0.95", "y, level=0.95, *, rng", "now requires rng"),
        ("y, **options", "y", "no longer takes **"),
        ("y", "y, /", "no longer takes y"),
        ("*, --prices", "*, --prices, --year", "now requires --year"),
        ("y, level=0.95", "y, level=0.95, ax=None, *, rng=0", None),
        ("y, *, level", "y, level=0.95", None),
        ("y, /", "data", None),
        ("*, --prices", "*", None),
    ],
)
def test_what_counts_as_a_break(old, new, complaint):
    found = list(broken_promises({"f": old.split(", ")}, {"f": new.split(", ")}))
    assert any(complaint in own for own in found) if complaint else found == []
