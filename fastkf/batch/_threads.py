"""Share a batch's tasks among threads that live for one call, so that a fork inherits none."""

import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")


def share(
    work: Callable[[T], object],
    tasks: Iterable[T],
    workers: int,
    cancel: Callable[[], object] = lambda: None,
) -> None:
    """Call `work` on every task, in this thread and up to `workers` - 1 others.

    An error or Ctrl-C drops the tasks not yet begun, calls `cancel`, and is raised without
    waiting for the other threads, one of which may be deep in a long series.
    """
    queue = list(tasks)[::-1]
    errors: list[BaseException] = []

    def drain() -> None:
        while not errors:
            try:
                task = queue.pop()
            except IndexError:
                return
            work(task)

    def assist() -> None:
        try:
            drain()
        except BaseException as error:
            errors.append(error)
            cancel()

    helpers = [threading.Thread(target=assist) for _ in range(min(workers, len(queue)) - 1)]
    try:
        for helper in helpers:
            helper.start()
        drain()
        for helper in helpers:
            helper.join()
    except BaseException:
        queue.clear()
        cancel()
        raise
    if errors:
        raise errors[0]
