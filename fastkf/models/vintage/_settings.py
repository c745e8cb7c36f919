"""The frozen settings of the vintage model, each checked when it is made."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Literal, TypeVar

from fastkf._arguments import (
    as_list,
    calendar_year,
    flag,
    one_of,
    real_number,
    whole_number,
)
from fastkf._errors import InputError
from fastkf.decay import Schedule
from fastkf.models import Table

T = TypeVar("T")

LONGEST_SPAN = 1000
FACTORS = ("labor", "materials", "equipment", "structures")
_EFFECTS = ("year", "industry", "trend")
_ALWAYS = ("plant", "year", "output", "investment")
_WHERE_PRESENT = ("industry", "structures", "birth")
_ROLES = (
    *_ALWAYS,
    *("labor", "materials", "energy"),
    *_WHERE_PRESENT,
    *("structures_investment", "book_value"),
)


@dataclass(frozen=True, kw_only=True)
class Stock:
    """How stocks are built from investment.

    Parameters
    ----------
    time_to_build : {1, 0.5, 0}
        This year's investment counts from next year, by half this year, or in full this year.
    numeraire : int, optional
        The vintage whose quality is 1. By default, the last year of the data.
    structures_decay : decay.Schedule, optional
        Build structures from the column ``structures_investment``, instead of reading the stock.
    average_vintage : bool
        Use Nelson's approximation, log J = log K + γ × (average vintage of K), with K the
        unadjusted stock.
    """

    time_to_build: float = 1
    numeraire: int | None = None
    structures_decay: Schedule | None = None
    average_vintage: bool = False

    def __post_init__(self) -> None:
        one_of("time_to_build", self.time_to_build, (1, 0.5, 0))
        flag("average_vintage", self.average_vintage)
        if self.numeraire is not None:
            object.__setattr__(self, "numeraire", calendar_year("numeraire", self.numeraire))
        if self.structures_decay is not None:
            check_schedule("structures_decay", self.structures_decay)


@dataclass(frozen=True, kw_only=True)
class Sample:
    """Which plant-years are used, beyond the model's `min_age`.

    Parameters
    ----------
    rule : {"entrants", "screened", "balanced"}
        Plants born inside the window; those, and older plants in the years when their observed
        investment reaches `coverage` times the column ``book_value``; or plants seen every year.
    born_after : int, optional
        Plants born in or before this year count as older. By default, only those whose ``birth``
        precedes the data do.
    coverage : float
    years : collection of int, optional
        Fit only these years, such as ``range(1980, 1990)``. Investment of all years still counts.
    """

    rule: Literal["entrants", "screened", "balanced"] = "entrants"
    born_after: int | None = None
    coverage: float = 0.8
    years: Collection[int] | None = None

    def __post_init__(self) -> None:
        one_of("rule", self.rule, ("entrants", "screened", "balanced"))
        real_number("coverage", self.coverage, 0)
        if self.born_after is not None:
            object.__setattr__(self, "born_after", calendar_year("born_after", self.born_after))
            if self.rule == "balanced":
                raise InputError("born_after does not apply to the balanced sample.")
        if self.years is not None:
            years = {calendar_year("Each of years", year) for year in as_list(self.years)}
            object.__setattr__(self, "years", tuple(sorted(years)))


@dataclass(frozen=True, kw_only=True)
class Policy:
    """What to do with imperfect data. Each action is counted in the sample report.

    Parameters
    ----------
    gaps : {"drop", "zero", "error"}
        When a year's investment is unobserved, drop the plant's later rows, or take it as 0.
    negative_investment : {"zero", "gap", "keep", "error"}
        Take it as 0, or as unobserved. Only `vintage_stock` can keep it.
    zero_stock : {"drop", "error"}
        For rows where nothing is left of past investment.
    nonpositive : {"drop", "error"}
        For rows where output, an input or the weight is not positive.
    missing : {"drop", "error"}
        For rows with a missing value in any other column that is used.
    """

    gaps: Literal["drop", "zero", "error"] = "drop"
    negative_investment: Literal["zero", "gap", "keep", "error"] = "zero"
    zero_stock: Literal["drop", "error"] = "drop"
    nonpositive: Literal["drop", "error"] = "drop"
    missing: Literal["drop", "error"] = "drop"

    def __post_init__(self) -> None:
        one_of("gaps", self.gaps, ("drop", "zero", "error"))
        one_of("negative_investment", self.negative_investment, ("zero", "gap", "keep", "error"))
        for name in ("zero_stock", "nonpositive", "missing"):
            one_of(name, getattr(self, name), ("drop", "error"))


@dataclass(frozen=True, kw_only=True)
class Spikes:
    """Indicators of investment above `threshold` times the unadjusted stock, with `lags` lags."""

    threshold: float = 0.2
    lags: int = 7

    def __post_init__(self) -> None:
        real_number("threshold", self.threshold, 0)
        whole_number("lags", self.lags, 0, LONGEST_SPAN)


@dataclass(frozen=True, kw_only=True)
class CostShares:
    """Elasticities that are not estimated but set to cost shares.

    Parameters
    ----------
    labor, materials, equipment, structures : float or str, optional
        A share, or the name of a column of shares.
    scale : bool
        Estimate one factor, the returns to scale, that multiplies all the given shares.
    """

    labor: float | str | None = None
    materials: float | str | None = None
    equipment: float | str | None = None
    structures: float | str | None = None
    scale: bool = False

    def __post_init__(self) -> None:
        flag("scale", self.scale)
        if not self._given:
            raise InputError(f"CostShares needs a share for at least one of {', '.join(FACTORS)}.")
        for factor, share in self._given.items():
            if not isinstance(share, str):
                real_number(f"The share of {factor}", share, 0, 1)

    @property
    def _given(self) -> dict[str, float | str]:
        shares = {factor: getattr(self, factor) for factor in FACTORS}
        return {factor: share for factor, share in shares.items() if share is not None}


@dataclass(frozen=True)
class Instruments:
    """Instruments for nonlinear two-stage least squares.

    The effects, controls, spikes and age dummies are always instruments for themselves.

    Parameters
    ----------
    columns : sequence of str
        Columns of the data, used as they are.
    investment_lags : collection of int
        Lags of investment, in levels, and 0 before the plant's first row.
    exogenous : collection of str
        Inputs that are instruments too: any of labor, materials, energy, structures and
        equipment. The last adds the log of the unadjusted stock and its average vintage.
    """

    columns: Sequence[Hashable] = ()
    _: KW_ONLY
    investment_lags: Collection[int] = ()
    exogenous: Collection[str] = ()

    def __post_init__(self) -> None:
        if isinstance(self.investment_lags, Integral):  # lag 5, or lags 1 to 5?
            raise InputError("investment_lags must list each lag, such as range(3, 10) or [5].")
        for name in ("columns", "investment_lags", "exogenous"):
            object.__setattr__(self, name, _distinct(name, getattr(self, name)))
        for lag in self.investment_lags:
            whole_number("Each of investment_lags", lag, 1, LONGEST_SPAN)
        for name in self.exogenous:
            one_of("Each of exogenous", name, (*FACTORS, "energy"))


@dataclass(frozen=True, kw_only=True)
class Equation:
    """The terms of the production function, and how it is estimated.

    Parameters
    ----------
    effects : collection of {"year", "industry", "trend"}
        Year effects, industry effects and industry trends. A constant is always there.
    controls : sequence of str
        Further regressors, used as they are.
    spikes : bool or Spikes
        Control for learning after investment spikes.
    age_dummies : int
        Add indicators for the ages from 1 to this one, for samples with young plants.
    gamma_by : {None, "industry", "year"}
    tau_by : {None, "year"}
    weights : str, optional
        The column of weights for the squared residuals.
    cost_shares : CostShares, optional
    instruments : Instruments, optional
    """

    effects: Collection[str] = _EFFECTS
    controls: Sequence[Hashable] = ()
    spikes: bool | Spikes = False
    age_dummies: int = 0
    gamma_by: Literal["industry", "year"] | None = None
    tau_by: Literal["year"] | None = None
    weights: Hashable = None
    cost_shares: CostShares | None = None
    instruments: Instruments | None = None

    def __post_init__(self) -> None:
        for name in ("effects", "controls"):
            object.__setattr__(self, name, _distinct(name, getattr(self, name)))
        for effect in self.effects:
            one_of("Each of effects", effect, _EFFECTS)
        if "trend" in self.effects and "industry" not in self.effects:
            raise InputError("Industry trends need industry effects: add 'industry' to effects.")
        if not isinstance(self.spikes, Spikes) and flag("spikes", self.spikes):
            object.__setattr__(self, "spikes", Spikes())
        whole_number("age_dummies", self.age_dummies, 0, LONGEST_SPAN)
        one_of("gamma_by", self.gamma_by, (None, "industry", "year"))
        one_of("tau_by", self.tau_by, (None, "year"))
        _check_name("weights", self.weights)
        for name, kind in (("cost_shares", CostShares), ("instruments", Instruments)):
            if getattr(self, name) is not None:
                settings(name, getattr(self, name), kind)

    @property
    def _is_plain(self) -> bool:
        return self == Equation(effects=self.effects)


@dataclass(frozen=True)
class Specification:
    """All settings of one model. `names` holds the column of each role that is used."""

    names: Mapping[str, Hashable]
    decay: Schedule
    min_age: int
    equation: Equation
    stock: Stock
    sample: Sample
    policy: Policy

    @property
    def shares(self) -> dict[str, float | str]:
        return self.equation.cost_shares._given if self.equation.cost_shares else {}


def settings(name: str, value: Any, kind: type[T]) -> T:
    """The given settings, or the default ones for None."""
    if value is None:
        return kind()
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must be a fastkf.models.vintage.{kind.__name__}; got {type(value).__name__}."
        )
    return value


def check_schedule(name: str, value: Any) -> Schedule:
    if not isinstance(value, Schedule):
        raise InputError(
            f"{name} must be a decay schedule, such as fk.decay.geometric(0.08); got {value!r}."
        )
    return value


def find_columns(table: Table, columns: Any, roles: Collection[str]) -> dict[str, Hashable]:
    """The column of each wanted role, leaving out optional roles that are absent or set to None."""
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping):
        raise InputError("columns must map roles to your column names, such as {'plant': 'id'}.")
    for role, name in columns.items():
        one_of("Each key of columns", role, _ROLES)
        _check_name(f"columns[{role!r}]", name)
    names = {}
    for role in roles:
        name = columns.get(role, role)
        if name is None:
            if role not in (*_WHERE_PRESENT, "labor", "materials"):
                raise InputError(f"The {role} column is needed here, so it cannot be None.")
        elif role in columns or table.has(name):
            table.column(name)
            names[role] = name
        elif role not in _WHERE_PRESENT:
            raise InputError(
                f"data has no column {role!r}. Name yours with columns={{{role!r}: ...}}. "
                f"Its columns are: {table.listing()}."
            )
    roles_by_column: dict[Hashable, str] = {}
    for role, name in names.items():
        other = roles_by_column.setdefault(name, role)
        if other != role and (other, role) != ("plant", "industry"):
            raise InputError(f"Column {name!r} cannot be both {other} and {role}.")
    return names


def _check_name(argument: str, name: Any) -> None:
    try:
        hash(name)
    except TypeError:
        raise InputError(f"{argument} must name a column; got a {type(name).__name__}.") from None


def _distinct(name: str, given: Any) -> tuple[Any, ...]:
    items = () if given is None else tuple(as_list(given))
    seen = set()
    for item in items:
        _check_name(f"Each of {name}", item)
        if item in seen:
            raise InputError(f"{name} lists {item!r} twice.")
        seen.add(item)
    return items
