"""Checks of simple arguments, with errors that name the argument."""

from collections.abc import Collection, Iterable
from math import inf, isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np

from fastkf._errors import InputError

LARGEST_YEAR = 10**6


def whole_number(name: str, value: Any, low: float = -inf, high: float = inf) -> int:
    if type(value) is int and low <= value <= high:  # asking Integral is slow
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number{_range(low, high)}; got {value!r}.")
    return int(value)


def calendar_year(name: str, value: Any) -> int:
    """A whole number, or a float such as 1990.0, which is how many tables hold their years."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return whole_number(name, value, -LARGEST_YEAR, LARGEST_YEAR)


def real_number(name: str, value: Any, low: float = -inf, high: float = inf) -> float:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_real and isfinite(value) and low <= value <= high):
        raise InputError(f"{name} must be a finite number{_range(low, high)}; got {value!r}.")
    return float(value)


def confidence_level(level: Any) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if not (value is None or isinstance(value, str | Real)) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def as_list(items: Any) -> list[Any]:
    """One item or several, as a list."""
    if isinstance(items, np.ndarray) and items.ndim == 0:
        return [items.item()]
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a numpy Generator, a non-negative integer seed or None; got {rng!r}."
        ) from error


def _range(low: float, high: float) -> str:
    if high == inf:
        return "" if low == -inf else f" of at least {low:g}"
    if low == -inf:
        return f" of at most {high:g}"
    return f" from {low:.12g} to {high:.12g}"
