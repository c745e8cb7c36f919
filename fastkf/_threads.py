"""The one pool of threads. It lives for a call, so that a fork cannot inherit it."""

import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fastkf._arguments import whole_number

T = TypeVar("T")
Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

MOST_WORKERS = 1024
_MOST_BATCHES = 128  # an executor receives a copy of the task with each
_GRACE_SECONDS = 0.5  # for running tasks to end, after an error or Ctrl-C
_POLL_SECONDS = 0.1  # on Windows, Ctrl-C cannot interrupt a wait

_this_thread = threading.local()


@contextmanager
def thread_pool(workers: int, cancel: Callable[[], object] = lambda: None) -> Iterator[Executor]:
    """An error or Ctrl-C calls `cancel`, and does not wait long for the running tasks."""
    cancelled = threading.Event()
    started: list[threading.Thread] = []

    def enlist() -> None:
        _this_thread.cancelled = cancelled
        started.append(threading.current_thread())

    pool = ThreadPoolExecutor(workers, initializer=enlist)
    try:
        yield pool
    except BaseException:
        cancelled.set()
        cancel()
        pool.shutdown(wait=False)
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in started:
            thread.join(max(deadline - time.monotonic(), 0))
        raise
    pool.shutdown()


@contextmanager
def threads(workers: int) -> Iterator[Map]:
    """An ordered `map` for many short passes within one fit."""
    if whole_number("workers", workers, 1, MOST_WORKERS) == 1:
        yield map
        return
    with thread_pool(workers) as pool:
        yield lambda task, items: iter(gather(pool, task, list(items)))


def share(
    task: Callable[[Any], object],
    items: Sequence[Any],
    workers: int,
    cancel: Callable[[], object] = lambda: None,
) -> None:
    """Call `task` on every item, for its effect."""
    if min(workers, len(items)) > 1:
        with thread_pool(workers, cancel) as pool:
            gather(pool, task, items)
    else:
        for item in items:
            task(item)


def stop_if_cancelled() -> None:
    """For long tasks to call often: Ctrl-C reaches only the main thread."""
    cancelled = getattr(_this_thread, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


def _float_errors() -> dict[str, Any]:
    """This thread's `np.errstate`, which no other thread or process inherits."""
    modes = np.geterr()
    return {**modes, "call": np.geterrcall() if {"call", "log"} & set(modes.values()) else None}


def _call_with(float_errors: dict[str, Any], task: Callable[[Any], T], item: Any) -> T:
    with np.errstate(**float_errors):
        return task(item)


def _run_batch(task: Callable[[Any], T], items: Sequence[Any], call: str) -> list[T]:
    """`call` is unique, or Dask would answer with what it remembers of an equal batch."""
    results = []
    for item in items:
        stop_if_cancelled()
        results.append(task(item))
    return results


def gather(
    executor: Executor,
    task: Callable[[Any], T],
    items: Sequence[Any],
    show: Callable[[int], None] = lambda done: None,
) -> list[T]:
    """``[task(item) for item in items]``, in batches. `show` is told how many are done."""
    size = max(1, -(-len(items) // _MOST_BATCHES))
    task, call = partial(_call_with, _float_errors(), task), uuid.uuid4().hex
    futures: list[Future[list[T]]] = []
    try:
        for first in range(0, len(items), size):
            batch = items[first : first + size]
            futures.append(executor.submit(partial(_run_batch, task, batch, call)))
        _await_in_order(futures, show)
        return [result for future in futures for result in future.result()]
    except BrokenExecutor:
        raise  # the pool is failing every future, and before Python 3.12 a cancelled one stops it
    except BaseException:
        _cancel(futures)
        raise


def _await_in_order(futures: Sequence[Future[list[T]]], show: Callable[[int], None]) -> None:
    """Return once all have ended, or all up to a failure: a serial run would raise that one."""
    ended: SimpleQueue[Future[list[T]]] = SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    pending, done = {future: j for j, future in enumerate(futures)}, 0
    while pending:
        stop_if_cancelled()
        with suppress(Empty):
            future = ended.get(timeout=_POLL_SECONDS)
            if (place := pending.pop(future, None)) is None:
                continue
            if not future.cancelled() and future.exception() is None:
                done += len(future.result())
            else:
                pending = {earlier: j for earlier, j in pending.items() if j < place}
                if future.cancelled() or not isinstance(future.exception(), BrokenExecutor):
                    _cancel(futures[place:])
        show(done)


def _cancel(futures: Sequence[Future[Any]]) -> None:
    for future in reversed(futures):
        future.cancel()
