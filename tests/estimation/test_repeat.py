"""Repeated work gives the same results wherever it runs, and stops when asked."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import fastkf as fk
from fastkf._threads import threads
from fastkf.estimation import _repeat
from tests.estimation.custom_models import VARIANCES, local_level
from tests.statespace import models

ROOT = Path(__file__).parents[2]
PATIENCE = 60  # seconds; only a hang takes this long


def simulated_loglike(rng):
    model = models.local_level()
    return model.loglike(model.simulate(20, rng=rng).observations)


def die_once(marker, fatal, rng):
    value = simulated_loglike(rng)
    if value == fatal and not marker.exists():
        marker.touch()
        os._exit(1)
    return value


@pytest.fixture(scope="module")
def serial():
    return fk.repeat(simulated_loglike, 150, rng=0)


def test_each_replicate_has_its_own_seed(serial):
    assert len(set(serial)) == 150
    assert fk.repeat(simulated_loglike, 7, rng=0) == serial[:7]
    assert not set(fk.repeat(simulated_loglike, 7, rng=1)) & set(serial)


def test_threads_and_processes_match_a_serial_run(serial):
    assert fk.repeat(simulated_loglike, 150, rng=0, workers=3) == serial
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert fk.repeat(simulated_loglike, 150, rng=0, executor=pool) == serial
        assert pool.submit(abs, -1).result() == 1  # it is left open


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def test_dask_matches_a_serial_multi_start_and_vintage_bootstrap(client):
    model = fk.CustomModel(fk.datasets.nile(), local_level, VARIANCES)
    remote, local = model.fit(starts=4, executor=client.get_executor()), model.fit(starts=4)
    assert remote.searches.equals(local.searches)
    assert remote.tidy().equals(local.tidy())
    plants = fk.simulate_plants(3000, rng=0)
    fit = fk.VintageModel(plants, decay=fk.decay.geometric(0.08), utilization=True).fit()
    draws = fit.bootstrap(4, rng=0, executor=client.get_executor()).draws
    assert draws.equals(fit.bootstrap(4, rng=0).draws)
    with pytest.raises(fk.InputError, match=r"client\.get_executor"):
        model.fit(executor=client)


def test_dask_matches_a_serial_run_when_a_worker_is_lost(client, serial, tmp_path):
    task = partial(die_once, tmp_path / "died", serial[60])
    assert fk.repeat(task, 150, rng=0, executor=client.get_executor()) == serial
    assert (tmp_path / "died").exists()


def reciprocal(path, rng):
    return 1 / int(path.read_text())


def test_dask_does_not_answer_from_an_earlier_run_with_the_same_seed(client, tmp_path):
    path = tmp_path / "divisor"
    task = partial(reciprocal, path)
    path.write_text("0")
    with pytest.raises(ZeroDivisionError) as kept:  # as a notebook keeps its last traceback
        fk.repeat(task, 3, rng=0, executor=client.get_executor())
    assert "replicate 0" in kept.value.__notes__[0]
    path.write_text("4")
    assert fk.repeat(task, 3, rng=0, executor=client.get_executor()) == [0.25] * 3


@pytest.mark.parametrize("workers", [1, 3])
def test_the_first_error_is_raised(serial, workers):
    def task(rng):
        if (number := serial.index(simulated_loglike(rng))) >= 5:
            raise TimeoutError(number)

    with pytest.raises(TimeoutError, match=r"^5\nThis was in replicate 5,"):
        fk.repeat(task, 150, rng=0, workers=workers)


def test_an_error_cancels_later_work_while_earlier_work_goes_on():
    class ByHand(Executor):
        def submit(self, batch):
            futures.append(Future())
            if len(futures) == 2:
                futures[1].set_exception(KeyError("second"))
            if len(futures) == 3:
                futures[2].add_done_callback(lambda _: futures[0].set_exception(KeyError("first")))
            return futures[-1]

    futures = []
    rescue = threading.Timer(PATIENCE, lambda: futures[0].set_result([]))
    rescue.start()
    try:
        with pytest.raises(KeyError, match="first"):
            fk.repeat(simulated_loglike, 3, executor=ByHand())
    finally:
        rescue.cancel()


def test_a_broken_pool_is_left_to_fail_its_own_futures():
    class Broken(Executor):
        def submit(self, batch):
            futures.append(Future())
            if len(futures) == 1:
                futures[0].set_exception(BrokenExecutor())
            return futures[-1]

    futures = []
    with pytest.raises(BrokenExecutor):
        fk.repeat(simulated_loglike, 3, executor=Broken())
    assert not any(future.cancelled() for future in futures)


def overflow(_):
    return np.float64(1e308) * 10


def test_the_callers_errstate_holds_on_every_worker(client):
    with np.errstate(over="raise"):
        for options in ({}, {"workers": 2}, {"executor": client.get_executor()}):
            with pytest.raises(FloatingPointError):
                fk.repeat(overflow, 2, **options)
        with threads(2) as each, pytest.raises(FloatingPointError):
            list(each(overflow, [0]))


@pytest.mark.parametrize("own_executor", [False, True])
def test_ctrl_c_returns_without_waiting_and_cancels_the_rest(own_executor):
    first, release, begun, ended = threading.Lock(), threading.Event(), [], []

    def task(rng):
        begun.append(threading.current_thread())
        if first.acquire(blocking=False):
            release.wait(0.2)  # an interrupt inside Python's own Thread.start can corrupt its lock
            signal.raise_signal(signal.SIGINT)
        ended.append(release.wait(PATIENCE))

    pool = ThreadPoolExecutor(2)
    with pytest.raises(KeyboardInterrupt):
        fk.repeat(task, 100, **{"executor": pool} if own_executor else {"workers": 2})
    assert not ended
    release.set()
    pool.shutdown()
    for thread in list(begun):
        thread.join(PATIENCE)
    assert len(begun) <= 2


def test_a_fit_on_a_thread_stops_once_its_run_has_failed():
    begun, failed, stopped = threading.Event(), threading.Event(), threading.Event()
    model = fk.CustomModel(fk.datasets.nile(), local_level, VARIANCES)

    def task(number):
        if number == 0:
            begun.wait(PATIENCE)
            raise KeyboardInterrupt
        begun.set()
        failed.wait(PATIENCE)
        try:
            model.loglike(), model.gradient()
        except CancelledError:
            stopped.set()

    with pytest.raises(KeyboardInterrupt):
        _repeat.run_each(task, [0, 1], workers=2, executor=None, progress=False, label="")
    failed.set()
    assert stopped.wait(PATIENCE)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_use_the_library():
    script = f"""
import os, signal, threading, fastkf as fk
from tests.estimation.custom_models import VARIANCES, local_level
model = fk.CustomModel(fk.datasets.nile(), local_level, VARIANCES)
before = model.fit(starts=3, workers=2, progress=True).loglike
assert threading.active_count() == 1
if os.fork() == 0:
    signal.alarm({PATIENCE})
    os._exit(model.fit(starts=3, workers=2, progress=True).loglike != before)
assert os.wait()[1] == 0
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("progress", "long", "terminal", "shown"),
    [
        (True, False, False, True),
        (False, True, True, False),
        (None, True, True, True),
        (None, False, True, False),
        (None, True, False, False),
    ],
)
def test_the_bar(capsys, monkeypatch, progress, long, terminal, shown, workers):
    monkeypatch.setattr(_repeat, "_LONG_RUN_SECONDS", 0 if long else np.inf)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    fk.repeat(simulated_loglike, 5, progress=progress, workers=workers)
    assert ("5/5" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": 3}, "task must be"),
        ({"replicates": 0}, "replicates"),
        ({"progress": "yes"}, "progress"),
        ({"executor": ThreadPoolExecutor(1), "workers": 2}, "not both"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.repeat(**{"task": simulated_loglike, "replicates": 3} | options)
