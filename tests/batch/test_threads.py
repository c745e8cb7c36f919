"""Workers change nothing but the time, and a call can be stopped."""

import _thread
import multiprocessing
import threading

import numpy as np
import pytest

import fastkf as fk
from fastkf._threads import share
from fastkf.batch import _compute

from .compare import COUNT, FORECAST, SMOOTHED, trend, walks

pytestmark = pytest.mark.kernel


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(_compute, "_LEAST_PERIODS_PER_TASK", 1)


def outputs(each, data, workers=1):
    result = fk.batch.smooth(each, data, workers=workers)
    ahead = fk.batch.forecast(each, data, 3, workers=workers)
    return [
        fk.batch.loglike(each, data, workers=workers),
        *(getattr(result, name) for name in ("loglike", "nobs", *SMOOTHED)),
        *(getattr(ahead, name) for name in FORECAST),
    ]


def mixed_batch(count):
    rng = np.random.default_rng(0)
    starts = [None, fk.Initial.known([0, 0], np.eye(2)), fk.Initial.known([0, 0], 1e9 * np.eye(2))]
    each = [trend(*rng.random(3), initial=starts[i % 3]) for i in range(count)]
    return each, [walks(rng, 1, n, share=0.4)[0] for n in rng.integers(20, 90, count)]


@pytest.mark.parametrize("workers", [2, 3, 50])
def test_any_number_of_workers_gives_the_same_bits(workers, by_engine):
    each, data = mixed_batch(70)
    for one, many in zip(outputs(each, data), outputs(each, data, workers), strict=True):
        assert one.tobytes() == many.tobytes()
    assert 0 < len(by_engine) < 35
    means = fk.batch.smooth(each, data, workers=workers).smoothed_mean
    assert np.isnan(means[:, ::-1, 0]).argmin(axis=1).tolist() == [
        means.shape[1] - len(y) for y in data
    ]


def test_a_series_has_the_same_bits_alone_as_among_others():
    each, data = mixed_batch(COUNT)
    together = outputs(each, data)
    for i in range(COUNT):
        for alone, among in zip(outputs(each[i], [data[i]]), together, strict=True):
            assert (alone[0] == (among[i, : alone.shape[1]] if among.ndim > 1 else among[i])).all()


def test_tasks_really_run_side_by_side():
    meeting = threading.Barrier(3, timeout=30)
    share(lambda _: meeting.wait(), range(3), 3)


def test_an_error_in_another_thread_is_raised():
    raised = threading.Event()

    def work(item):
        if item == 0:
            raise MemoryError("in a helper")
        assert raised.wait(30)

    with pytest.raises(MemoryError, match="in a helper"):
        share(work, range(2), 2, raised.set)
    assert raised.is_set()


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_every_thread_within_a_series(workers):
    endless = np.broadcast_to(1.0, (16, 10**13))
    before = set(threading.enumerate())
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        fk.batch.loglike(trend(), endless, workers=workers)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()
    assert np.float64(1e-300) * 1e-10 > 0  # subnormal numbers are back


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_work_after_a_fork():
    data = walks(np.random.default_rng(1), 40, 30)
    expected = fk.batch.loglike(trend(), data, workers=2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pending = pool.apply_async(fk.batch.loglike, (trend(), data), {"workers": 2})
        assert (pending.get(60) == expected).all()
