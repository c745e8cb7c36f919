"""Carrying a block to joblib's worker processes, and their records back."""

import os
from collections.abc import Callable, Sized
from contextlib import AbstractContextManager
from functools import wraps
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

from fastkf.compat.statsmodels._record import OPEN_RECORDS, Record

Block = Callable[[bool], AbstractContextManager[Record]]


def find_parallel() -> Any:
    """joblib's class, if it is installed. A library may import it only inside the block."""
    return import_module("joblib").Parallel if find_spec("joblib") else None


def carrying(call: Any, block: Block) -> Any:
    """`Parallel.__call__`, with each task inside a `block` of its own."""

    @wraps(call)
    def carry(self: Any, iterable: Any) -> Any:
        exact, home = any(record.exact_diffuse for record in OPEN_RECORDS), os.getpid()
        tasks = ((_Task(function, block, exact, home), *rest) for function, *rest in iterable)
        return call(self, list(tasks) if isinstance(iterable, Sized) else tasks)

    return carry


class _Task(NamedTuple):
    function: Callable[..., Any]
    block: Block
    exact_diffuse: bool
    home: int  # the process whose block is open

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        if os.getpid() == self.home:
            return self.function(*arguments, **options)
        with self.block(self.exact_diffuse) as record:
            value = self.function(*arguments, **options)
        return _Returning(value, dict(record), record.unheard, self.home)


class _Returning:
    """Unpickles as the task's value. Only at home does it also leave the record."""

    def __init__(self, *parts: Any) -> None:
        self.parts = parts

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, self.parts


def _arrive(value: Any, counts: dict[tuple[str, str], int], unheard: list[str], home: int) -> Any:
    for record in OPEN_RECORDS if os.getpid() == home else ():
        record.update(counts)
        record.unheard += unheard
    return value
