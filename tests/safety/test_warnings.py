"""Work on one thread must not silence warnings on another, at the time or afterwards."""

import copy
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pytest

import fastkf as fk
from fastkf import cli
from fastkf.cli import _commands


def overlap(monkeypatch, owner, name, call):
    """Pause two calls inside owner.name, warn meanwhile, and let the first finish first."""
    original, own = getattr(owner, name), threading.local()

    def paused(*arguments, **options):
        own.inside.set()
        own.resume.wait(30)
        return original(*arguments, **options)

    def work(inside, resume):
        own.inside, own.resume = inside, resume
        return call()

    monkeypatch.setattr(owner, name, paused)
    before, runs = (list(warnings.filters), warnings.showwarning), []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(2):
            inside, resume = threading.Event(), threading.Event()
            runs.append((pool.submit(work, inside, resume), resume))
            assert inside.wait(30)
        try:
            with pytest.raises(fk.FastKFWarning):  # warnings are errors in these tests
                warnings.warn("a doubt on another thread", fk.FastKFWarning, stacklevel=1)
        finally:
            results = [resume.set() or future.result() for future, resume in runs]
    assert (warnings.filters, warnings.showwarning) == before
    return results


def test_copying_an_online_filter(monkeypatch):
    """The third state stays diffuse, so a copy replays the data, with their loss of digits."""
    noise = [np.diag([size, size, 0]) for size in (1, 1e15, 1, 1)]
    start = fk.Initial.blocks(fk.Initial.known([0, 0], np.eye(2)), fk.Initial.diffuse(1))
    online = fk.OnlineFilter(
        fk.StateSpace(
            transition=np.eye(3), design=[1, 2, 0], state_cov=noise, obs_cov=1, initial=start
        )
    )
    for value in 1, 2:
        online.update(value)
        online.predict()
    with pytest.warns(fk.FastKFWarning, match="few digits"):
        online.update(3)
    for twin in overlap(monkeypatch, fk.OnlineFilter, "update", lambda: copy.copy(online)):
        assert twin.loglike == online.loglike


def test_reading_a_workbook_that_openpyxl_warns_of(monkeypatch, tmp_path):
    book = openpyxl.Workbook()
    for row in ["x"], [1], [2]:
        book.active.append(row)
    book.save(tmp_path / "styled.xlsx")
    path = tmp_path / "bare.xlsx"
    with zipfile.ZipFile(tmp_path / "styled.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, "<styleSheet/>" if name == "xl/styles.xml" else old.read(name))
    with pytest.warns(UserWarning, match="no stylesheet"):
        openpyxl.load_workbook(path)
    read = fk.read_table
    for table in overlap(monkeypatch, openpyxl, "load_workbook", lambda: read(path)):
        assert table.x.tolist() == [1, 2]


def test_the_command(monkeypatch):
    monkeypatch.setattr(_commands, "run", lambda options: True)
    assert overlap(monkeypatch, _commands, "run", lambda: cli.main(["demo"])) == [0, 0]


def test_the_command_keeps_a_filter_that_is_added_while_it_runs(monkeypatch):
    before = list(warnings.filters)
    monkeypatch.setattr(_commands, "run", lambda options: warnings.simplefilter("once") or True)
    assert cli.main(["demo"]) == 0
    assert warnings.filters == [("once", None, Warning, None, 0), *before]
