"""Read one industry's prices, shares and instruments, with errors that name column and year."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import as_list, calendar_year, one_of
from fastkf._errors import InputError
from fastkf.models import Floats, Indices, Mask, Table

_RESERVED = ("output", "technology", "growth", "induced", "autonomous")
_ROUNDING = 0.002 + 1e-12  # four shares, each rounded to three decimals
_COLLINEAR = 1e-6  # of a column's size; data files seldom hold more digits
_YEARS_SHOWN = 5


@dataclass(frozen=True)
class Specification:
    """The arguments of a model, checked as far as they can be without data."""

    inputs: tuple[str, ...]
    output_price: Hashable
    prices: tuple[Hashable, ...]
    amounts: tuple[Hashable, ...]  # values or shares
    as_shares: bool
    output_value: Hashable | None
    instruments: tuple[Hashable, ...]
    latent: bool
    base_year: int | None
    year: Hashable

    @property
    def columns(self) -> list[Hashable]:
        total = [] if self.output_value is None else [self.output_value]
        return [self.output_price, *self.prices, *self.amounts, *total, *self.instruments]

    @property
    def n_price_terms(self) -> int:
        """The relative prices, their squares and their products."""
        k = len(self.inputs) - 1
        return k + k * (k + 1) // 2


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows are consecutive years. Prices are logs, relative to the last input and the base year."""

    spec: Specification
    years: Indices
    base_year: int
    shares: Floats  # (years, n)
    prices: Floats  # (years, n - 1)
    output_price: Floats
    instruments: Floats

    def row(self, name: str, year: Any) -> int:
        return _row(self.years, name, year)


def specify(
    *,
    output_price: Hashable,
    prices: Mapping[str, Hashable],
    values: Mapping[str, Hashable] | None,
    shares: Mapping[str, Hashable] | None,
    output_value: Hashable | None,
    instruments: Any,
    technology: str,
    base_year: int | None,
    year: Hashable,
) -> Specification:
    one_of("technology", technology, ("latent", "trend"))
    if (values is None) == (shares is None):
        raise InputError("Give either values or shares, such as values={'K': 'v_k', 'L': 'v_l'}.")
    if shares is not None and output_value is not None:
        raise InputError("output_value checks values. With shares, leave it out.")
    kind, amounts = ("values", values) if shares is None else ("shares", shares)
    for name, columns in [("prices", prices), (kind, amounts)]:
        if not isinstance(columns, Mapping) or len(columns) < 2:
            raise InputError(
                f"{name} must map two or more inputs to their columns, such as "
                f"{{'K': ..., 'L': ...}}; got {columns!r:.60}."
            )
    assert amounts is not None
    if set(prices) != set(amounts):
        raise InputError(
            f"prices and {kind} must name the same inputs; got {list(prices)} and {list(amounts)}."
        )
    for label in prices:
        if not isinstance(label, str) or label in _RESERVED or "," in label:
            raise InputError(
                f"An input's label must be text without a comma, and none of "
                f"{', '.join(_RESERVED)}; got {label!r}."
            )
    spec = Specification(
        inputs=tuple(prices),
        output_price=output_price,
        prices=tuple(prices.values()),
        amounts=tuple(amounts[label] for label in prices),
        as_shares=shares is not None,
        output_value=output_value,
        instruments=() if instruments is None else tuple(as_list(instruments)),
        latent=technology == "latent",
        base_year=None if base_year is None else calendar_year("base_year", base_year),
        year=year,
    )
    for column in [year, *spec.columns]:
        if not isinstance(column, Hashable):
            raise InputError(f"Columns are given by name; got a {type(column).__name__}.")
    named = [output_price, *spec.prices, *spec.amounts]
    for column in named:
        if named.count(column) > 1:
            raise InputError(f"Column {column!r} is given twice among the prices and {kind}.")
    if instruments is not None and len(spec.instruments) < spec.n_price_terms:
        raise InputError(
            f"Too few instruments: {len(spec.inputs)} inputs need {spec.n_price_terms}, one for "
            f"each relative price, square and product; got {list(spec.instruments)}."
        )
    return spec


def read_sample(table: Table, spec: Specification) -> Sample:
    unsorted = table.years(spec.year).astype(np.intp)
    order = np.argsort(unsorted, kind="stable")
    years = unsorted[order]
    _check_years(years, spec)

    def read(name: Hashable, positive: bool = True) -> Floats:
        values = _numbers(table, name, unsorted)[order]
        _refuse(np.isnan(values), years, f"Column {name!r} is missing", None)
        if positive:
            _refuse(values <= 0, years, f"Column {name!r} is not positive", values)
        return values

    logs = np.log(np.column_stack([read(name) for name in (spec.output_price, *spec.prices)]))
    amounts = np.column_stack([read(name) for name in spec.amounts])
    total, listed = amounts.sum(axis=1), ", ".join(map(repr, spec.amounts))
    if spec.as_shares:
        _refuse(abs(total - 1) > _ROUNDING, years, f"The shares {listed} do not add to 1", total)
    elif spec.output_value is not None:
        ratio = total / read(spec.output_value)
        fault = f"The shares of {listed} in {spec.output_value!r} do not add to 1"
        _refuse(abs(ratio - 1) > _ROUNDING, years, fault, ratio)
    shares = amounts / total[:, None]

    base = 0 if spec.base_year is None else _row(years, "base_year", spec.base_year)
    relative = logs[:, :-1] - logs[:, -1:]
    relative -= relative[base]
    instruments = np.array([read(name, False) for name in spec.instruments]).reshape(-1, len(years))
    prices = np.ascontiguousarray(relative[:, 1:])
    sample = Sample(spec, years, int(years[base]), shares, prices, relative[:, 0], instruments.T)
    _check_variation(sample)
    return sample


def polynomial(periods: int, degree: int) -> Floats:
    """Orthonormal columns that span the powers of time."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, periods), degree + 1))[0]


def first_dependent(known: Floats, columns: Floats, floor: float = 0.0) -> int | None:
    """The first column that the known ones and the earlier ones explain, if any."""
    centred = columns - columns.mean(axis=0)
    left = abs(np.linalg.qr(np.column_stack([known, centred]))[1].diagonal())
    least = _COLLINEAR * np.maximum(np.linalg.norm(centred, axis=0), floor)
    least += 1e-13 * np.linalg.norm(columns, axis=0)
    dependent = np.flatnonzero(left[known.shape[1] :] <= least)
    return int(dependent[0]) if len(dependent) else None


def _numbers(table: Table, name: Hashable, years: Indices) -> Floats:
    """The table's own errors point to rows by its index, which for this purpose is the year."""
    column = table.column(name).set_axis(pd.Index(years))
    try:
        return Table(pd.DataFrame({name: column})).numbers(name, "")
    except InputError as error:
        raise InputError(str(error).replace(", at index ", ", for year ", 1)) from None


def _check_years(years: Indices, spec: Specification) -> None:
    steps = np.diff(years)
    for year in years[1:][steps == 0][:1]:
        raise InputError(
            f"Column {spec.year!r} has {year} more than once. Give one industry's rows, or use "
            "fastkf.TranslogIndustries for several."
        )
    for year in years[:-1][steps > 1][:1]:
        raise InputError(f"Column {spec.year!r} skips {year + 1}. The years must be consecutive.")
    # Enough that the price equation's terms and the other series cannot fit it exactly.
    n, terms = len(spec.inputs), spec.n_price_terms
    needed = terms + 3 * n + 1
    if spec.instruments:
        needed = max(needed, len(spec.instruments) + terms + (2 if spec.latent else 4))
    if len(years) < needed:
        extra = f" and {len(spec.instruments)} instruments" * bool(spec.instruments)
        raise InputError(
            f"Too few years: column {spec.year!r} has {len(years)}, from {years[0]} to "
            f"{years[-1]}, but {n} inputs{extra} need {needed}."
        )


def _check_variation(sample: Sample) -> None:
    spec, periods = sample.spec, len(sample.years)
    span = f"from {sample.years[0]} to {sample.years[-1]}"
    known = polynomial(periods, 0 if spec.latent else 1)
    steady = "constant" if spec.latent else "a trend"
    if (j := first_dependent(known, sample.prices, floor=1)) is not None:
        raise InputError(
            f"The log ratio of {spec.prices[j]!r} to {spec.prices[-1]!r} is {steady}, or collinear "
            f"with the other relative prices, {span}. Its effect cannot be estimated: combine "
            "inputs whose prices move together."
        )
    known = np.column_stack([polynomial(periods, 1), sample.prices])
    if (j := first_dependent(known, sample.shares[:, :-1], floor=0.1)) is not None:
        raise InputError(
            f"The share of {spec.amounts[j]!r} is constant, or an exact function of time, prices "
            f"and other shares, {span}. The likelihood then has no maximum."
        )
    known = polynomial(periods, 0 if spec.latent else 2)
    if (j := first_dependent(known, sample.instruments)) is not None:
        raise InputError(
            f"Instrument {spec.instruments[j]!r} is {steady}, or collinear with the earlier "
            f"instruments, {span}. Leave it out."
        )


def _row(years: Indices, name: str, year: Any) -> int:
    year = calendar_year(name, year)
    if not years[0] <= year <= years[-1]:
        raise InputError(f"{name} must be a year from {years[0]} to {years[-1]}; got {year}.")
    return int(year - years[0])


def _refuse(wrong: Mask, years: Indices, fault: str, values: Floats | None) -> None:
    if len(rows := np.flatnonzero(wrong)):
        shown = [
            f"{years[row]}" if values is None else f"{years[row]} ({values[row]:.6g})"
            for row in rows[:_YEARS_SHOWN]
        ]
        more = f" and {len(rows) - _YEARS_SHOWN} more years" * (len(rows) > _YEARS_SHOWN)
        raise InputError(f"{fault} in {', '.join(shown)}{more}.")
