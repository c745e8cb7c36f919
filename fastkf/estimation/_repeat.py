"""The one way to repeat work: here, on threads or on an executor, with the same results."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fastkf._arguments import flag, generator, whole_number
from fastkf._errors import InputError
from fastkf._threads import MOST_WORKERS, gather, stop_if_cancelled, thread_pool

T = TypeVar("T")
Seed: TypeAlias = np.random.Generator | np.random.SeedSequence | int | None

_MOST_REPLICATES = 1_000_000
_LONG_RUN_SECONDS = 2.0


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
    total: int | None = None,
) -> list[T]:
    """``[task(item) for item in items]``, with the options of `repeat`.

    The bar counts to `total`, if each item is a share of that many.
    """
    workers = whole_number("workers", workers, 1, MOST_WORKERS)
    if executor is not None and not isinstance(executor, Executor):
        hint = " For Dask, pass client.get_executor()." * hasattr(executor, "get_executor")
        raise InputError(
            f"executor must be a concurrent.futures.Executor; got {executor!r:.60}.{hint}"
        )
    if executor is not None and workers > 1:
        raise InputError("Pass workers or executor, not both: an executor has its own workers.")
    with closing(_Bar(len(items), total or len(items), label, progress)) as bar:
        if executor is not None:
            return gather(executor, task, items, bar.show)
        if workers == 1:
            results = []
            for item in items:
                stop_if_cancelled()
                results.append(task(item))
                bar.show(len(results))
            return results
        with thread_pool(workers) as pool:
            return gather(pool, task, items, bar.show)


class _Bar:
    """A tqdm bar that is made only once it is wanted."""

    def __init__(self, items: int, total: int, label: str, progress: bool | None) -> None:
        self._items, self._total = items, total
        self._options = {"total": total, "desc": label, "disable": False if progress else None}
        self._bar: Any = None
        self._due = time.monotonic() + _LONG_RUN_SECONDS if items > 1 else np.inf
        if progress is not None:
            self._due = -np.inf if flag("progress", progress) else np.inf
        self.show(0)

    def show(self, done: int) -> None:
        done = done * self._total // max(self._items, 1)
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
