"""Chained price and quantity indexes of several inputs."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastkf.models import Floats
from fastkf.models.ces._data import Annual, Inputs


def tornqvist_index(
    data: pd.DataFrame,
    *,
    prices: Sequence[Hashable],
    quantities: Sequence[Hashable] | None = None,
    values: Sequence[Hashable] | None = None,
    year: Hashable = "year",
) -> pd.DataFrame:
    """The chained Törnqvist price index: Δlog P = Σ (two years' mean share) Δlog p.

    Parameters
    ----------
    data, prices, quantities, values, year
        As in `CESModel`, for any number of inputs. A gap between years is refused.

    Returns
    -------
    DataFrame
        With the index of `data`: ``price``, which is 1 in the first complete year, and
        ``quantity``, which is total expenditure over that price.
    """
    return _index(tornqvist, "A Törnqvist index", Annual(data, year), prices, quantities, values)


def paasche_index(
    data: pd.DataFrame,
    *,
    prices: Sequence[Hashable],
    quantities: Sequence[Hashable] | None = None,
    values: Sequence[Hashable] | None = None,
    year: Hashable = "year",
) -> pd.DataFrame:
    """The chained Paasche price index: P[t] / P[t-1] = Σ p[t] q[t] / Σ p[t-1] q[t].

    The arguments and the result are those of `tornqvist_index`.
    """
    return _index(paasche, "A Paasche index", Annual(data, year), prices, quantities, values)


def tornqvist(prices: Floats, quantities: Floats) -> Floats:
    """The log index, from logs of shape (inputs, years)."""
    shares = np.exp(prices + quantities - total(prices + quantities))
    growth = ((shares[:, 1:] + shares[:, :-1]) / 2 * np.diff(prices)).sum(axis=0)
    return np.append(0, growth.cumsum())


def paasche(prices: Floats, quantities: Floats) -> Floats:
    """The log index, from logs of shape (inputs, years)."""
    growth = total(prices[:, 1:] + quantities[:, 1:]) - total(prices[:, :-1] + quantities[:, 1:])
    return np.append(0, growth.cumsum())


def total(logs: Floats) -> Floats:
    """The log of the sum over inputs."""
    with np.errstate(invalid="ignore"):  # NaN marks a missing year
        return np.asarray(np.logaddexp.reduce(logs, axis=0))


def chain(
    formula: Callable[[Floats, Floats], Floats], prices: Floats, quantities: Floats, span: slice
) -> tuple[Floats, Floats]:
    """The log price and log quantity of the aggregate; NaN outside the span."""
    price = np.full(prices.shape[1], np.nan)
    price[span] = formula(prices[:, span], quantities[:, span])
    return price, total(prices + quantities) - price


def _index(
    formula: Callable[[Floats, Floats], Floats],
    name: str,
    table: Annual,
    prices: Any,
    quantities: Any,
    values: Any,
) -> pd.DataFrame:
    inputs = Inputs(table, prices, quantities, values, count=None)
    logs = chain(formula, inputs.prices, inputs.quantities, table.unbroken(inputs.names, name))
    return pd.DataFrame(np.exp(logs).T[table.rows], table.index, ["price", "quantity"])
