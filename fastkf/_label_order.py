"""Matrices are matched by position, so pandas labels must not tell another story."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import is_pandas
from fastkf._errors import InputError


class Order(NamedTuple):
    """The labels that one argument gives to the states, the series or the like."""

    axis: str
    argument: str
    labels: tuple[Hashable, ...]


def read_orders(given: Mapping[str, Any], axes: Mapping[str, Sequence[str]]) -> list[Order]:
    """The labels of the pandas arguments, whose last axes run over their entry in `axes`."""
    orders = []
    for name, value in given.items():
        if type(value) is not np.ndarray and value is not None and is_pandas(value):
            for axis, index in zip(axes[name][::-1], value.axes[::-1], strict=False):
                if type(index).__name__ != "RangeIndex":  # pandas' default is no label
                    orders.append(Order(axis, name, tuple(index)))
    return orders


def check_orders(orders: Iterable[Order]) -> None:
    """Refuse labels that come in one order here and in another there."""
    for one, other in combinations(orders, 2):
        if one.axis != other.axis or one.labels == other.labels:
            continue
        part, whole = sorted((one.labels, other.labels), key=len)
        named = set(part)
        shared = tuple(label for label in whole if label in named)
        if shared != part and len(shared) == len(part) and set(shared) == named:
            raise InputError(
                f"The {one.axis} are {list(one.labels)!r:.200} in {one.argument}, but "
                f"{list(other.labels)!r:.200} in {other.argument}. They are matched by position, "
                "so put them in one order."
            )
