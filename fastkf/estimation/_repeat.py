"""The one way to repeat work: here, on threads or on an executor, with the same results."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fastkf._arguments import flag, generator, whole_number
from fastkf._errors import InputError

T = TypeVar("T")
Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
Seed: TypeAlias = np.random.Generator | np.random.SeedSequence | int | None

_MOST_WORKERS = 1024
_MOST_REPLICATES = 1_000_000
_MOST_BATCHES = 128  # an executor receives a copy of the task with each
_LONG_RUN_SECONDS = 2.0
_GRACE_SECONDS = 0.5  # for running tasks to end, after an error or Ctrl-C
_POLL_SECONDS = 0.1  # on Windows, Ctrl-C cannot interrupt a wait

_this_thread = threading.local()


def repeat(
    task: Callable[[np.random.Generator], T],
    replicates: int,
    *,
    rng: Seed = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    label: str = "replicates",
) -> list[T]:
    """Call ``task(rng)`` once per replicate, each with its own generator, and list the results.

    They do not depend on `workers` or `executor`, and a longer run begins with the results of a
    shorter one. An error or Ctrl-C cancels the work that has not begun.

    Parameters
    ----------
    task : callable
    replicates : int
    rng : Generator or int, optional
    workers : int
        The number of threads.
    executor : concurrent.futures.Executor, optional
        Where to run instead, such as a Dask client's ``get_executor()``. It is left open. The
        task and its results must pickle if it has other processes.
    progress : bool, optional
        Whether to show a bar. By default, long runs in a terminal or notebook have one.
    label : str
        The bar's caption.
    """
    if not callable(task):
        raise InputError(f"task must be a function of a random generator; got {task!r:.60}.")
    replicates = whole_number("replicates", replicates, 1, _MOST_REPLICATES)
    seeded = partial(_replicate, task, generator(rng).integers(2**63, size=2).tolist())
    return run_each(
        seeded,
        range(replicates),
        workers=workers,
        executor=executor,
        progress=progress,
        label=label,
    )


def _replicate(task: Callable[[np.random.Generator], T], entropy: list[int], number: int) -> T:
    return task(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,))))


def run_each(
    task: Callable[[Any], T],
    items: Sequence[Any],
    *,
    workers: int,
    executor: Executor | None,
    progress: bool | None,
    label: str,
) -> list[T]:
    """``[task(item) for item in items]``, with the options of `repeat`."""
    workers = whole_number("workers", workers, 1, _MOST_WORKERS)
    if executor is not None and not isinstance(executor, Executor):
        hint = " For Dask, pass client.get_executor()." * hasattr(executor, "get_executor")
        raise InputError(
            f"executor must be a concurrent.futures.Executor; got {executor!r:.60}.{hint}"
        )
    if executor is not None and workers > 1:
        raise InputError("Pass workers or executor, not both: an executor has its own workers.")
    with closing(_Bar(len(items), label, progress)) as bar:
        if executor is not None:
            return _gather(executor, task, items, bar)
        if workers == 1:
            results = []
            for item in items:
                stop_if_cancelled()
                results.append(task(item))
                bar.show(len(results))
            return results
        return _on_threads(workers, task, items, bar)


def _on_threads(
    workers: int, task: Callable[[Any], T], items: Sequence[Any], bar: "_Bar"
) -> list[T]:
    """The pool lives for this call, so that a fork cannot inherit it."""
    cancelled = threading.Event()
    started: list[threading.Thread] = []

    def enlist() -> None:
        _this_thread.cancelled = cancelled
        started.append(threading.current_thread())

    pool = ThreadPoolExecutor(workers, initializer=enlist)
    try:
        results = _gather(pool, task, items, bar)
    except BaseException:
        cancelled.set()
        pool.shutdown(wait=False)
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in started:
            thread.join(max(deadline - time.monotonic(), 0))
        raise
    pool.shutdown()
    return results


def stop_if_cancelled() -> None:
    """For long tasks to call often: Ctrl-C reaches only the main thread."""
    cancelled = getattr(_this_thread, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


def _run_batch(task: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    results = []
    for item in items:
        stop_if_cancelled()
        results.append(task(item))
    return results


def _gather(
    executor: Executor, task: Callable[[Any], T], items: Sequence[Any], bar: "_Bar"
) -> list[T]:
    size = max(1, -(-len(items) // _MOST_BATCHES))
    futures: list[Future[list[T]]] = []
    results: list[T] = []
    try:
        for first in range(0, len(items), size):
            futures.append(executor.submit(partial(_run_batch, task, items[first : first + size])))
        for future in futures:  # in order, so that the error is the one a serial run would raise
            while not future.done():
                wait([future], _POLL_SECONDS)
                stop_if_cancelled()
                bar.show(len(results))
            results += future.result()
            bar.show(len(results))
    finally:
        for future in reversed(futures):
            future.cancel()
    return results


class _Bar:
    """A tqdm bar that is made only once it is wanted."""

    def __init__(self, total: int, label: str, progress: bool | None) -> None:
        self._options = {"total": total, "desc": label, "disable": False if progress else None}
        self._bar: Any = None
        self._due = time.monotonic() + _LONG_RUN_SECONDS if total > 1 else np.inf
        if progress is not None:
            self._due = -np.inf if flag("progress", progress) else np.inf
        self.show(0)

    def show(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif time.monotonic() >= self._due:
            from tqdm.auto import tqdm

            # No monitor thread and no shared lock, which a fork could inherit while it is held.
            own = {"monitor_interval": 0, "_lock": threading.RLock()}
            self._bar = type("Bar", (tqdm,), own)(initial=done, miniters=1, **self._options)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def threads(workers: int) -> Iterator[Map]:
    """An ordered `map` for many short passes within one fit, on a pool that lives for the block."""
    if whole_number("workers", workers, 1, _MOST_WORKERS) == 1:
        yield map
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)  # on an error or Ctrl-C, drop what has not started
