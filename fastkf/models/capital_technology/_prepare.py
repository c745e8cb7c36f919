"""Put yearly series on one scale, and join the pieces of one series."""

from collections import Counter
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fastkf._errors import InputError
from fastkf.models import Table
from fastkf.models.capital_technology._data import folded, read_annual, scale_to_unit

Yearly = TypeVar("Yearly", pd.Series, pd.DataFrame)

_EARLIEST = 1000  # an index without a name that begins below this holds row numbers


def standardize(data: Yearly) -> Yearly:
    """Subtract each series' mean and divide by its standard deviation, over its own years.

    Parameters
    ----------
    data : Series or DataFrame
        A Series indexed by year, or a DataFrame with a column or index named ``year``.

    Returns
    -------
    Series or DataFrame
        Indexed by year. Missing values stay missing.
    """
    return _like(data, scale_to_unit(read_yearly(data, "data")))


def splice(*pieces: Yearly) -> Yearly:
    """Join overlapping measurements of a series by averaging their growth rates.

    Each year's growth rate is the mean over the pieces that have both that year and the one
    before. The result equals the last piece in that piece's last year.

    Parameters
    ----------
    *pieces : Series or DataFrame
        Positive levels in any units, laid out as for `standardize`. DataFrames are joined column
        by column, regardless of letter case.

    Examples
    --------
    >>> old = pd.Series({2000: 100.0, 2001: 110.0, 2002: 121.0})
    >>> new = pd.Series({2001: 10.0, 2002: 13.0})
    >>> splice(old, new).round(3).tolist()
    [9.848, 10.833, 13.0]
    """
    if len(pieces) < 2 or len({isinstance(piece, pd.Series) for piece in pieces}) > 1:
        raise InputError("splice takes two or more Series, or DataFrames, as separate arguments.")
    frames = [read_yearly(piece, f"Piece {j}") for j, piece in enumerate(pieces, 1)]
    if isinstance(pieces[-1], pd.Series):
        frames = [frame.set_axis(frames[-1].columns, axis=1) for frame in frames]
    frames = _spell_alike(frames)
    years = pd.concat(frames).index.unique().sort_values()
    joined = {
        name: _chain(name, {j: own[name] for j, own in enumerate(frames, 1) if name in own})
        for name in dict.fromkeys(name for frame in frames for name in frame)
    }
    return _like(pieces[-1], pd.DataFrame(joined, index=years))


def read_yearly(data: Any, argument: str) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        index = data.index
        if index.nlevels > 1:
            raise InputError(f"{argument} must be indexed by year alone.")
        if index.name is None and index.dtype.kind in "iu" and (index < _EARLIEST).any():
            raise InputError(
                f"{argument} must be indexed by year, but seems to hold row numbers. If they are "
                "years, say so with rename_axis('year')."
            )
        name = "values" if data.name is None or str(data.name).lower() == "year" else data.name
        data = data.rename_axis("year").to_frame(name)
    elif not isinstance(data, pd.DataFrame):
        raise InputError(f"{argument} must be a Series or DataFrame; got a {type(data).__name__}.")
    table = Table(data)
    year = table.column("year").name
    return read_annual(table, "year", [name for name in data if name != year]).sort_index()


def _spell_alike(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Each column as the last piece writes it, unless a piece tells two apart by letter case."""
    spelling = {folded(name): name for frame in frames for name in frame}
    for frame in frames:
        for key, count in Counter(map(folded, frame)).items():
            if count > 1:
                spelling.pop(key, None)
    return [frame.rename(columns=lambda x: spelling.get(folded(x), x)) for frame in frames]


def _like(original: Yearly, frame: pd.DataFrame) -> Yearly:
    if isinstance(original, pd.Series):
        return pd.Series(frame.iloc[:, 0].to_numpy(), index=frame.index, name=original.name)
    return frame


def _chain(name: Hashable, pieces: dict[int, pd.Series]) -> pd.Series:
    """Years that every piece lacks are stepped over."""
    levels = pd.DataFrame(pieces).sort_index().dropna(how="all").dropna(how="all", axis=1)
    if levels.empty:
        raise InputError(f"Column {name!r} has no value in any piece.")
    years, values = levels.index.to_numpy(), levels.to_numpy()
    for t, j in np.argwhere(values <= 0):
        raise InputError(
            f"Column {name!r} of piece {levels.columns[j]} is {values[t, j]:g} in {years[t]}, but "
            "growth rates need positive levels."
        )
    ratios = values[1:] / values[:-1]
    for t in np.flatnonzero(np.isnan(ratios).all(axis=1)):
        raise InputError(
            f"No piece of column {name!r} has both {years[t]} and {years[t + 1]}, so the growth "
            "between them is unknown."
        )
    chained = np.cumprod(np.append(1.0, np.nanmean(ratios, axis=1)))
    anchor = np.flatnonzero(~np.isnan(values[:, -1]))[-1]
    return pd.Series(chained / chained[anchor] * values[anchor, -1], index=years)
