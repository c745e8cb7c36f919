"""Schedules of physical decay: the share of a vintage that is still productive at each age.

Age 0 is the year of purchase. Obsolescence is not part of a schedule: it is what γ measures.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from fastkf._arguments import as_list, calendar_year, one_of, real_number, whole_number
from fastkf._errors import InputError
from fastkf._memory import require_memory
from fastkf.plot import draw_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike, NDArray

    _Floats = NDArray[np.float64]
    _Years = NDArray[np.intp]

__all__ = ["Schedule", "buckets", "geometric", "hyperbolic", "none", "table"]

_OLDEST = 1000


class Schedule(ABC):
    """A decay schedule, as made by the functions of this module."""

    def profile(
        self, max_age: int, *, industry: Hashable = None, vintage: int | None = None
    ) -> pd.Series:
        """The share of one vintage that is left at ages 0 to `max_age`.

        `industry` and `vintage` are needed only if the schedule varies with them.
        """
        ages = np.arange(whole_number("max_age", max_age, 0, _OLDEST) + 1)
        if vintage is None and self._varies_by & {"year", "vintage"}:
            raise InputError("This schedule varies over time, so give the vintage.")
        years = ages + (0 if vintage is None else calendar_year("vintage", vintage))
        industries = None if industry is None else pd.Index([industry] * len(ages))
        shares = self._checked(industries, years, ages, ages)
        values = np.broadcast_to(shares, (len(ages), len(ages))).diagonal().copy()
        return pd.Series(values, index=pd.Index(ages, name="age"), name="share")

    def plot(
        self,
        *,
        ax: Axes | None = None,
        max_age: int = 25,
        industry: Hashable = None,
        vintage: int | None = None,
    ) -> Axes:
        """Draw `profile`."""
        shares = self.profile(max_age, industry=industry, vintage=vintage)
        return draw_line(shares, ax=ax, label="Share still productive", name=repr(self))

    @property
    def _varies_by(self) -> frozenset[str]:
        return frozenset()

    @abstractmethod
    def _shares(self, industry: pd.Index | None, year: _Years, ages: _Years) -> _Floats:
        """D[year, year - age] as (cells, ages), or (ages,) if cells agree; NaN if unknown."""

    def _rate(self, industry: pd.Index | None, year: _Years) -> _Floats:
        """The yearly rate of decay in each cell; NaN unless the schedule is geometric."""
        return np.full(len(year), np.nan)

    def _checked(
        self, industry: pd.Index | None, year: _Years, youngest: Any, oldest: _Years
    ) -> _Floats:
        """The shares as (cells, ages) or (1, ages), known from each youngest to each oldest age."""
        if industry is None and "industry" in self._varies_by:
            raise InputError("The decay schedule varies by industry, but no industry is given.")
        ages = np.arange(oldest.max() + 1)
        if self._varies_by:
            require_memory(4 * len(year) * len(ages), "The decay table", "Use fewer industries.")
        shares = np.atleast_2d(self._shares(industry, year, ages))
        unknown = np.isnan(shares)
        if unknown.any():
            needed = (ages >= np.reshape(youngest, (-1, 1))) & (ages <= oldest[:, None])
            for cell, age in np.argwhere(unknown & needed)[:1]:
                place = f"age {age}"
                if self._varies_by & {"year", "vintage"}:
                    place += f" of vintage {year[cell] - age}"
                if industry is not None and "industry" in self._varies_by:
                    place += f" in industry {industry.tolist()[cell]!r}"
                hint = " End a table with 0 if nothing is left later." * isinstance(self, _Table)
                raise InputError(f"The decay schedule ({self}) does not cover {place}.{hint}")
        return np.ascontiguousarray(np.where(unknown, 0.0, shares))


class _Lookup:
    """Values by any of industry, year, vintage and age, read from what the user gave."""

    def __init__(self, source: Any, value: str, keys: Sequence[str], default: str) -> None:
        series = self._as_series(source, value, keys, default)
        self.keys = [key for key in keys if key in series.index.names]
        labels = " and ".join(map(str, series.index.names))
        if series.empty:
            raise InputError(f"The table of {value}s is empty.")
        if series.index.has_duplicates:
            twice = series.index[series.index.duplicated()].tolist()[0]
            raise InputError(f"The table of {value}s lists {labels} {twice} twice.")
        numbers = pd.to_numeric(series, errors="coerce").to_numpy(complex, na_value=np.nan)
        wrong = series[~((numbers.real >= 0) & (numbers.real <= 1) & (numbers.imag == 0))]
        if not wrong.empty:
            raise InputError(
                f"Each {value} must be a number from 0 to 1, but {labels} "
                f"{wrong.index.tolist()[0]!r} has {wrong.tolist()[0]!r}."
            )
        self.levels: dict[str, pd.Index] = {}
        codes = []
        for key in self.keys:
            code, level = pd.factorize(series.index.get_level_values(key))
            if isinstance(level, pd.CategoricalIndex):
                level = level.astype(level.categories.dtype)
            whole = level.dtype.kind in "iuf" and bool(np.all(level.to_numpy() % 1 == 0))
            if code.min() < 0 or not (whole or key == "industry"):
                raise InputError(f"In the table of {value}s, some {key} is missing or not whole.")
            self.levels[key] = pd.Index(level)
            codes.append(code)
        # One more place on each axis holds NaN, for the -1 of a label that is not found.
        shape = [len(level) + 1 for level in self.levels.values()]
        require_memory(np.prod(shape, dtype=float), f"The table of {value}s", "Use fewer labels.")
        self.values = np.full(shape, np.nan)
        self.values[tuple(codes)] = numbers.real

    def at(self, industry: pd.Index | None, **times: _Years) -> _Floats:
        """The values where the given arrays, broadcast as (cells, ages), point."""
        found: _Floats = self.values[tuple(self.places(industry, **times))]
        return found

    def places(self, industry: pd.Index | None, **times: _Years) -> list[_Years]:
        places = []
        for key, level in self.levels.items():
            if key == "industry":
                assert industry is not None
                places.append(level.get_indexer(industry)[:, None])
            else:
                wanted = times[key]
                places.append(level.get_indexer(pd.Index(wanted.ravel())).reshape(wanted.shape))
        return places

    @staticmethod
    def _as_series(source: Any, value: str, keys: Sequence[str], default: str) -> pd.Series:
        expected = f"a long DataFrame with the column {value!r} and any of {', '.join(keys)}"
        if isinstance(source, pd.DataFrame):
            levels = [name for name in source.index.names if name and name not in source.columns]
            frame = source.reset_index(levels) if levels else source
            frame = frame.rename(columns=lambda name: str(name).strip().casefold())
            present = [key for key in keys if key in frame.columns]
            if value not in frame.columns or not present or frame.columns.has_duplicates:
                raise InputError(f"Expected {expected}; got the columns {list(source.columns)}.")
            return frame.set_index(present)[value]
        series = pd.Series(source, dtype=object)
        names = [str(name).casefold() for name in series.index.names]
        if len(set(names) & set(keys)) < len(names):
            # Row numbers would pass for industry codes, so only a mapping or ages go unnamed.
            unnamed = set(names) == {"none"} and (isinstance(source, Mapping) or default == "age")
            if not unnamed or len(names) not in (1, len(keys)):
                raise InputError(
                    f"Cannot tell what the {value}s vary by. Name each index level, from "
                    f"{', '.join(keys)}, with rename_axis; or give {expected}."
                )
            names = [default] if len(names) == 1 else list(keys)
        return series.rename_axis(names)


@dataclass(frozen=True, repr=False)
class _Geometric(Schedule):
    rate: float | _Lookup
    fraction: float
    by_vintage: bool

    def __repr__(self) -> str:
        if isinstance(self.rate, float):
            text = f"geometric at {self.rate:g}" if self.rate else "none"
        else:
            keys = " and ".join(self.rate.keys)
            text = "geometric by " + (keys.replace("year", "vintage") if self.by_vintage else keys)
        return text if self.fraction == 1 else f"{text}, times {self.fraction:g}"

    @property
    def _varies_by(self) -> frozenset[str]:
        return frozenset(() if isinstance(self.rate, float) else self.rate.keys)

    def _shares(self, industry: pd.Index | None, year: _Years, ages: _Years) -> _Floats:
        if isinstance(self.rate, float):
            return np.asarray((1 - self.fraction * self.rate) ** ages)
        kept = 1 - self.fraction * self.rate.at(industry, year=year[:, None] - ages)
        kept = np.broadcast_to(kept, (len(year), len(ages)))
        if self.by_vintage:
            return np.asarray(kept**ages)
        # D[t, t-s] is the product of 1 - δ over the years t-s+1 to t.
        return np.column_stack([np.ones(len(year)), np.cumprod(kept[:, :-1], axis=1)])

    def _rate(self, industry: pd.Index | None, year: _Years) -> _Floats:
        if isinstance(self.rate, float):
            return np.full(len(year), self.fraction * self.rate)
        return self.fraction * self.rate.at(industry, year=year[:, None])[:, 0]


@dataclass(frozen=True, repr=False)
class _Hyperbolic(Schedule):
    life: float
    curvature: float
    spread: float

    def __repr__(self) -> str:
        return (
            f"hyperbolic, life {self.life:g}, curvature {self.curvature:g}, spread {self.spread:g}"
        )

    def _shares(self, industry: pd.Index | None, year: _Years, ages: _Years) -> _Floats:
        age = ages[:, None].astype(float)
        if self.spread == 0:
            return self._efficiency(np.array([self.life]), age)[:, 0]
        # Integrate over lives, in standard deviations, from where the machine is still in service.
        # With a curvature near 1 the integrand rises steeply there, so the nodes crowd toward it.
        nodes, weights = np.polynomial.legendre.leggauss(96)
        along = (nodes + 1) / 2
        deviation = self.spread * self.life
        start = np.clip((age - self.life) / deviation, -2, 2)
        z = start + (2 - start) * along**3
        density = np.exp(-(z**2) / 2) * (2 - start) * along**2 * weights
        shares = (self._efficiency(self.life + deviation * z, age) * density).sum(axis=1)
        return np.asarray(shares / shares[0])

    def _efficiency(self, life: _Floats, age: _Floats) -> _Floats:
        left = np.maximum(life - age, 0)
        return np.divide(left, life - self.curvature * age, out=np.zeros_like(left), where=left > 0)


@dataclass(frozen=True, repr=False)
class _Buckets(Schedule):
    outflows: tuple[float, ...]
    transfers: tuple[float, ...]
    initial: float

    def __repr__(self) -> str:
        outflows = " ".join(f"{rate:g}" for rate in self.outflows)
        transfers = " ".join(f"{rate:g}" for rate in self.transfers) or "none"
        start = f", initial {self.initial:g}" * (self.initial != 1)
        return f"buckets, outflows {outflows}, transfers {transfers}{start}"

    def _shares(self, industry: pd.Index | None, year: _Years, ages: _Years) -> _Floats:
        kept = 1 - np.array(self.outflows)
        levels = np.zeros((len(ages), len(kept)))
        levels[0, 0] = self.initial
        for age in ages[1:]:
            levels[age] = kept * levels[age - 1]
            levels[age, 1:] += self.transfers * levels[age - 1, :-1]
        return np.asarray(levels.sum(axis=1))


@dataclass(frozen=True, repr=False)
class _Table(Schedule):
    lookup: _Lookup

    def __repr__(self) -> str:
        return "table by " + ", ".join(self.lookup.keys)

    @property
    def _varies_by(self) -> frozenset[str]:
        return frozenset(self.lookup.keys) - {"age"}

    def _shares(self, industry: pd.Index | None, year: _Years, ages: _Years) -> _Floats:
        *which, age = self.lookup.places(industry, vintage=year[:, None] - ages, age=ages[None, :])
        shares = self.lookup.values[(*which, age)]
        # What has reached zero stays there, so a table may end at its first zero.
        listed = np.append(self.lookup.levels["age"].to_numpy(dtype=float), np.inf)
        first_zero = np.asarray(np.where(self.lookup.values == 0, listed, np.inf).min(axis=-1))
        return np.where(np.isnan(shares) & (ages > first_zero[tuple(which)]), 0.0, shares)


def none() -> Schedule:
    """No physical decay: every vintage stays fully productive."""
    return geometric(0.0)


def geometric(
    rate: float | pd.Series | pd.DataFrame | Mapping[Any, float],
    *,
    fraction: float = 1.0,
    applies_to: Literal["year", "vintage"] = "year",
) -> Schedule:
    """A constant share of what is left wears out each year: D = (1 - fraction × rate)^age.

    Parameters
    ----------
    rate : float, mapping, Series or DataFrame
        One rate; a mapping by industry, or by (industry, year); a Series whose index is named
        ``industry``, ``year`` or both; or a long DataFrame with those columns and ``rate``.
    fraction : float
        The part of the rate that is physical decay. Published rates include obsolescence.
    applies_to : {"year", "vintage"}
        Whether a year's rate wears all vintages in that year, as in a perpetual inventory, or
        stays for life with the equipment bought in that year.
    """
    one_of("applies_to", applies_to, ("year", "vintage"))
    fraction = real_number("fraction", fraction, 0)
    rates: float | _Lookup
    if isinstance(rate, pd.Series | pd.DataFrame | Mapping):
        rates = _Lookup(rate, "rate", ("industry", "year"), default="industry")
        highest = float(np.nanmax(rates.values))
    else:
        rates = highest = real_number("rate", rate, 0, 1)
    if fraction * highest > 1:
        raise InputError(f"A fraction {fraction:g} of the rate {highest:g} is above 1.")
    return _Geometric(rates, fraction, applies_to == "vintage")


def hyperbolic(life: float, *, curvature: float = 0.5, spread: float = 0.25) -> Schedule:
    """Hyperbolic wear with random retirement, which gives a reverse-S profile.

    A machine with service life L has the efficiency (L - age) / (L - curvature × age) until it
    retires. L is normal, cut off two standard deviations from its mean.

    Parameters
    ----------
    life : float
        The mean service life in years.
    curvature : float
        0 is straight-line wear, and 1 is no wear before retirement.
    spread : float
        The standard deviation of L over its mean, from 0 to 0.5.
    """
    life = real_number("life", life, 1 / _OLDEST, _OLDEST)
    curvature = real_number("curvature", curvature, high=1)
    return _Hyperbolic(life, curvature, real_number("spread", spread, 0, 0.5))


def buckets(
    outflows: Sequence[float] = (0.14, 0.3, 0.3),
    transfers: Sequence[float] = (0.129, 0.14),
    *,
    initial: float = 1.0,
) -> Schedule:
    """Cascading buckets: b[j, t] = (1 - outflows[j]) b[j, t-1] + transfers[j-1] b[j-1, t-1].

    Investment enters the first bucket, and the share left is the sum of the buckets. The defaults
    are Wilson's fit to the average profile of equipment in US manufacturing.

    Parameters
    ----------
    outflows : sequence of float
        The share that leaves each bucket in a year.
    transfers : sequence of float
        The share of each bucket but the last that reaches the next; at most its outflow.
    initial : float
        The share that is productive at age 0.
    """
    outflows, transfers = as_list(outflows), as_list(transfers)
    if len(transfers) != len(outflows) - 1:
        raise InputError("Give a sequence of outflows, and a sequence of one transfer fewer.")
    leaving = tuple(real_number("Each outflow", rate, 0, 1) for rate in outflows)
    passed = tuple(
        real_number(f"The transfer from bucket {j + 1}", rate, 0, leaving[j])
        for j, rate in enumerate(transfers)
    )
    return _Buckets(leaving, passed, real_number("initial", initial, 0, 1))


def table(shares: ArrayLike | pd.Series | pd.DataFrame | Mapping[Any, float]) -> Schedule:
    """Your own shares, by age or by industry, vintage and age.

    A table must cover every age that the data reach, unless it has fallen to 0 before.

    Parameters
    ----------
    shares : sequence, mapping, Series or DataFrame
        A sequence that starts at age 0; a mapping or Series by age, or by industry, vintage and
        age; or a long DataFrame with the columns ``share``, ``age`` and optionally ``industry``
        and ``vintage``.
    """
    if not isinstance(shares, pd.DataFrame | Mapping | pd.Series):
        shares = np.array(shares, dtype=object)
        if shares.ndim != 1:
            raise InputError("shares must be a sequence by age, a Series or a long DataFrame.")
    lookup = _Lookup(shares, "share", ("industry", "vintage", "age"), default="age")
    if "age" not in lookup.keys or lookup.levels["age"].min() < 0:
        raise InputError("A decay table needs an 'age' for each share, from 0 up.")
    return _Table(lookup)
