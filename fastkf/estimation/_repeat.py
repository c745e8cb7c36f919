"""The one way to repeat work: here, on threads or on an executor, with the same results."""

import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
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
    shorter one. Ctrl-C cancels the work that has not begun. An error cancels the later
    replicates, and is raised once the earlier ones have ended without one.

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
    try:
        return task(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,))))
    except Exception as error:
        error.add_note(f"This was in replicate {number}, counting from 0.")
        raise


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


def _gather(
    executor: Executor, task: Callable[[Any], T], items: Sequence[Any], bar: "_Bar"
) -> list[T]:
    size = max(1, -(-len(items) // _MOST_BATCHES))
    task, call = partial(_call_with, _float_errors(), task), uuid.uuid4().hex
    futures: list[Future[list[T]]] = []
    try:
        for first in range(0, len(items), size):
            batch = items[first : first + size]
            futures.append(executor.submit(partial(_run_batch, task, batch, call)))
        _await_in_order(futures, bar)
        return [result for future in futures for result in future.result()]
    except BrokenExecutor:
        raise  # the pool is failing every future, and before Python 3.12 a cancelled one stops it
    except BaseException:
        _cancel(futures)
        raise


def _await_in_order(futures: Sequence[Future[list[T]]], bar: "_Bar") -> None:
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
        bar.show(done)


def _cancel(futures: Sequence[Future[Any]]) -> None:
    for future in reversed(futures):
        future.cancel()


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
        yield lambda task, items: pool.map(partial(_call_with, _float_errors(), task), items)
    finally:
        pool.shutdown(cancel_futures=True)  # on an error or Ctrl-C, drop what has not started
