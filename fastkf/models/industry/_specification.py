"""The labour-productivity equations (Wilson, chapter 4, section 5), and their parameters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from fastkf._arguments import flag, whole_number
from fastkf._errors import InputError
from fastkf.models import Floats

STOCKS = ("equipment", "structures")
ELASTICITIES = {"materials": "theta", "equipment": "alpha", "structures": "eta", "rd": "sigma"}
_TRENDS_ONLY = 5
_FREE_RETURNS = (1, 2, 6, 7)
_ENERGY = (2, 4, 7, 9, 11)
_RD = (10, 11)


@dataclass(frozen=True)
class Specification:
    """One of Wilson's equations for log output per hour, with its variations.

    Wherever a specification is taken, its number will do. So will the names of the three final
    equations, which have a trend and no materials: ``"3'"``; ``'4"'`` or ``"4''"``, which adds
    qup and qdown; and ``12``, which is 3' with lagged stocks.

    Parameters
    ----------
    number : int
        1 is Cobb-Douglas, and 3 has constant returns. 2 and 4 add energy, for utilisation. 6 to 9
        are 1 to 4 with unadjusted equipment. 10 and 11 are 8 and 9 with embodied R&D. 5 has only
        two trends, qup and qdown, and takes none of the variations.
    materials : bool
        Whether materials are an input.
    peaks : bool
        Add qup and qdown, as `output_peaks` defines them.
    trend : bool
        Add a linear trend.
    lagged : bool
        Use last year's equipment and structures.
    """

    number: int
    _: KW_ONLY
    materials: bool = True
    peaks: bool = False
    trend: bool = False
    lagged: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "number", whole_number("number", self.number, 1, 11))
        for name in ("materials", "peaks", "trend", "lagged"):
            flag(name, getattr(self, name))
        if self.number == _TRENDS_ONLY and self._variations:
            raise InputError("Specification 5 has its own trends and peaks, and takes no options.")

    def __str__(self) -> str:
        names = (name for name, known in _NAMED.items() if known == self)
        return next(names, " ".join([str(self.number), *self._variations]))

    @property
    def _variations(self) -> list[str]:
        added = [f"+{name}" for name in ("peaks", "trend", "lagged") if getattr(self, name)]
        return ["-materials"] * (not self.materials) + added

    @property
    def _inputs(self) -> dict[str, str]:
        """The role of the column behind each input other than hours."""
        if self.number == _TRENDS_ONLY:
            return {}
        wanted = {"materials": self.materials, "equipment": True, "structures": True}
        wanted |= {"energy": self.number in _ENERGY, "rd": self.number in _RD}
        roles = {name: name for name, used in wanted.items() if used}
        return roles | ({"equipment": "unadjusted_equipment"} if self.number > 5 else {})

    @property
    def _constant_returns(self) -> bool:
        return self.number not in _FREE_RETURNS

    @property
    def _terms(self) -> list[str]:
        if self.number == _TRENDS_ONLY:
            return ["constant", "trend", "second_trend", "qup", "qdown"]
        first = ["constant", *["trend"] * self.trend, *["hours"] * (not self._constant_returns)]
        return [*first, *self._inputs, *["qup", "qdown"] * self.peaks]

    @property
    def _looks_back(self) -> bool:
        return self.lagged or "qup" in self._terms


SpecificationLike: TypeAlias = Specification | int | str

_NAMED = {
    "3'": Specification(3, materials=False, trend=True),
    '4"': Specification(3, materials=False, trend=True, peaks=True),
    "12": Specification(3, materials=False, trend=True, lagged=True),
}


def as_specification(given: Any) -> Specification:
    if isinstance(given, Specification):
        return given
    text = str(given).replace("''", '"') if isinstance(given, str | Integral) else ""
    if text in _NAMED:
        return _NAMED[text]
    if text in map(str, range(1, 12)):
        return Specification(int(text))
    raise InputError(
        f"There is no specification {given!r}. Give a number from 1 to 12, 3' or 4\", or for "
        "another form, say, Specification(4, materials=False)."
    )


def structural(terms: Sequence[str], b: Floats) -> tuple[list[str], Floats, Floats]:
    """The parameters' names and values, and their derivatives in the coefficients b."""
    unit = dict(zip(terms, np.eye(len(terms)), strict=True))
    found = {ELASTICITIES.get(term, term): (row @ b, row) for term, row in unit.items()}
    if "equipment" in unit:
        # β is 1 plus the coefficient of hours, or with constant returns 1 less those of the rest.
        others = [unit[term] for term in [*ELASTICITIES, "energy"] if term in unit]
        row = unit["hours"] if "hours" in unit else -np.sum(others, axis=0)
        found["beta"] = (1 + row @ b, row)
    if "energy" in unit:
        # With k the sum of the stocks' coefficients and e that of energy, τ = 1 + k/e, and a
        # stock's elasticity is its coefficient times 1 + e/k.
        dk, de = unit["equipment"] + unit["structures"], unit["energy"]
        k, e = dk @ b, de @ b
        found["tau"] = (1 + k / e, (dk - k / e * de) / e)
        for name in ("alpha", "eta"):
            own, row = found[name]
            found[name] = (own * (1 + e / k), (1 + e / k) * row + own * (de - e / k * dk) / k)
    order = ["constant", "trend", "second_trend", "beta", *ELASTICITIES.values(), "tau"]
    names = [name for name in [*order, "qup", "qdown"] if name in found]
    return names, np.array([found[n][0] for n in names]), np.array([found[n][1] for n in names])
