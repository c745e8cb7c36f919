"""Run work on threads, and repeat random work, with results that ignore the worker count."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fastkf.estimation._arguments import flag, generator, whole_number

T = TypeVar("T")
Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
Seed: TypeAlias = np.random.Generator | np.random.SeedSequence | int | None

_MOST_WORKERS = 1024
_MOST_REPLICATES = 1_000_000


@contextmanager
def threads(workers: int) -> Iterator[Map]:
    """An ordered `map` on a pool that lives for this block, so that a fork cannot inherit it."""
    if whole_number("workers", workers, 1, _MOST_WORKERS) == 1:
        yield map
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)  # on an error or Ctrl-C, drop what has not started


def repeat(
    task: Callable[[np.random.Generator], T],
    replicates: int,
    *,
    rng: Seed,
    workers: int,
    progress: bool,
    label: str,
) -> list[T]:
    """Call `task` once per replicate, each time with that replicate's own generator."""
    replicates = whole_number("replicates", replicates, 1, _MOST_REPLICATES)
    entropy = generator(rng).integers(2**63, size=2).tolist()

    def run(replicate: int) -> T:
        return task(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(replicate,))))

    with threads(workers) as each:
        if not flag("progress", progress):
            return list(each(run, range(replicates)))
        from tqdm.auto import tqdm

        return list(tqdm(each(run, range(replicates)), total=replicates, desc=label))
