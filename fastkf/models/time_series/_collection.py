"""Many series and their regressors, laid end to end. One that cannot be read is left empty."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastkf._arrays import Array, Indices, as_floats
from fastkf._errors import InputError
from fastkf.models.time_series import _data
from fastkf.models.time_series._data import Batch, Regressors
from fastkf.statespace import Sample

_NO_REGRESSORS = Regressors(np.zeros((0, 0)), (), False)


class Collection(NamedTuple):
    keys: "pd.Index[Any]"
    batch: Batch
    periods: Any  # the index of a DataFrame's rows, or a list with each series' own or None
    regressors: Regressors  # for their names
    errors: dict[int, str]
    doubts: dict[int, str]

    def labels(self, j: int) -> Any:
        return self.periods[j] if isinstance(self.periods, list) else self.periods

    def one(self, j: int) -> tuple[Sample, Regressors]:
        y, exog = self.batch.one(j)
        sample = Sample(y.copy(), self.labels(j), [self.keys[j]])
        return sample, self.regressors._replace(values=exog.copy())


def read_collection(series: Any, exog: Any) -> Collection:
    errors: dict[int, str] = {}
    doubts: dict[int, str] = {}
    periods: Any
    if isinstance(series, pd.DataFrame):
        keys, periods = series.columns, series.index
        if doubt := _data.check_periods(periods, "y"):
            doubts = dict.fromkeys(range(len(keys)), doubt)
        y, lengths = _read_columns(series, errors), np.full(len(keys), len(periods))
    else:
        keys, items = _keys_and_items(series)
        periods = [None] * len(items)
        for j, item in enumerate(items):
            if not (type(item) is np.ndarray and item.ndim == 1 and item.dtype.char == "d"):
                items[j], periods[j] = _read_item(item, j, errors, doubts)
        y, lengths = np.concatenate([np.zeros(0), *items]), np.fromiter(map(len, items), np.intp)
    if not len(keys):
        raise InputError("series is empty.")
    if not keys.is_unique:
        raise InputError(f"Two series are both named {keys[keys.duplicated()][0]!r}.")
    offsets = np.concatenate([[0], lengths.cumsum()]).astype(np.intp)
    batch = Batch(y, offsets, _NO_REGRESSORS.values, np.zeros(len(keys), np.intp))
    collection = Collection(keys, batch, periods, _NO_REGRESSORS, errors, doubts)
    return collection if exog is None else _with_regressors(collection, exog)


def _keys_and_items(series: Any) -> tuple["pd.Index[Any]", list[Any]]:
    if isinstance(series, Mapping):
        return pd.Index(list(series), tupleize_cols=False), list(series.values())
    if not isinstance(series, list | tuple):
        hint = {
            "ndarray": " Pass list(array) if its rows are the series, or else list(array.T).",
            "SeriesGroupBy": " For groups, pass dict(iter(groups)).",
        }.get(type(series).__name__, "")
        raise InputError(
            "series must be a list, a mapping, or a DataFrame with a column for each; got a "
            f"{type(series).__name__}.{hint}"
        )
    return pd.RangeIndex(len(series)), list(series)


def _read_item(
    item: Any, j: int, errors: dict[int, str], doubts: dict[int, str]
) -> tuple[Array, Any]:
    try:
        sample, doubt = _data.read_y(item)
    except InputError as error:
        errors[j] = str(error)
        return np.zeros(0), None
    if doubt:
        doubts[j] = doubt
    return sample.values, sample.periods


def _read_columns(table: pd.DataFrame, errors: dict[int, str]) -> Array:
    if all(isinstance(own, np.dtype) and own.kind in "fiub" for own in set(table.dtypes)):
        return as_floats(table, "series").flatten("F")
    columns = np.full(table.shape[::-1], np.nan)
    for j, (_, column) in enumerate(table.items()):
        try:
            columns[j] = as_floats(column, "y")
        except InputError as error:
            errors[j] = str(error)
    return columns.ravel()


def is_each(exog: Any) -> bool:
    """Whether there are regressors for each series, and not one table for all."""
    return isinstance(exog, Mapping | list | tuple)


def items_by_key(exog: Any, keys: "pd.Index[Any]") -> list[Any]:
    if not isinstance(exog, Mapping):
        if len(exog) != len(keys):
            raise InputError(
                f"A list as exog needs a table for each of the {len(keys)} series, but has "
                f"{len(exog)}. For regressors that all share, pass one array or DataFrame."
            )
        return list(exog)
    if strays := [key for key in exog if key not in keys]:
        raise InputError(f"exog has regressors for {strays[0]!r}, but there is no such series.")
    return [exog.get(key) for key in keys]


def _with_regressors(collection: Collection, exog: Any) -> Collection:
    """A series whose regressors do not fit it loses its data, and so has no fit."""
    lengths, errors = np.diff(collection.batch.offsets), collection.errors
    shared = None if is_each(exog) else _data.read_regressors(exog)
    items = [] if shared else items_by_key(exog, collection.keys)
    given: dict[int, Regressors] = {}
    for j, length in enumerate(lengths.tolist()):
        try:
            if not shared and items[j] is None:
                raise InputError("exog has no regressors for this series.")
            own = shared or _data.read_regressors(items[j])
            _data.check_rows(own, length, collection.labels(j), "y")
            if collection.labels(j) is None and own.index is not None:
                if doubt := _data.check_periods(own.index, "exog"):
                    collection.doubts[j] = doubt
                collection.periods[j] = own.index
            given[j] = own
        except InputError as error:
            errors.setdefault(j, str(error))
    if not (given or shared):
        raise InputError(f"No series has usable regressors. The first: {errors[0]}")
    first, tables = shared or _usual(list(given.values())), {}
    for j, own in given.items():
        try:
            tables[j] = own.values if shared else _data.match_columns(own, first).values
        except InputError as error:
            errors.setdefault(j, str(error))
    kept = np.isin(np.arange(len(lengths)), list(tables))
    offsets: Indices = np.concatenate([[0], (lengths * kept).cumsum()]).astype(np.intp)
    y = collection.batch.y[np.repeat(kept, lengths)]
    if shared:
        batch = Batch(y, offsets, shared.values, collection.batch.exog_rows)
    else:
        batch = Batch(y, offsets, np.vstack([first.values[:0], *tables.values()]), offsets[:-1])
    return collection._replace(batch=batch, regressors=first._replace(index=None))


def _usual(tables: list[Regressors]) -> Regressors:
    """The first with the commonest number of columns, and with their commonest names if any."""
    width = Counter(len(own.names) for own in tables).most_common(1)[0][0]
    tables = [own for own in tables if len(own.names) == width]
    tables = [own for own in tables if own.named] or tables
    names = Counter(frozenset(own.names) for own in tables).most_common(1)[0][0]
    return next(own for own in tables if frozenset(own.names) == names)
