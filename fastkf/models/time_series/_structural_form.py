"""The structural model y = trend + season + cycle + noise (Harvey 1989)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from math import comb, cos, inf, log, pi, sin
from numbers import Real
from typing import Any

import numpy as np

from fastkf._arguments import one_of, real_number, whole_number
from fastkf._arrays import Array, Mask, read_only
from fastkf._errors import InputError
from fastkf._kernels.arma import Fitter
from fastkf._kernels.fit import Kind
from fastkf.estimation import Parameter
from fastkf.models.time_series._form import Block, Form, Starts, stack_groups
from fastkf.statespace import Initial

_TRENDS = {"level": ("level",), "linear": ("level", "slope"), "smooth": ("slope",)}
_LARGEST_DAMPING = 1 - 1e-7  # as in the kernel
_LONGEST_PERIOD, _MOST_SEASONAL_STATES = 1e7, 2000


def read_form(
    trend: Any = "linear",
    period: Any = None,
    seasonal: Any = None,
    harmonics: Any = None,
    cycle: Any = False,
) -> "StructuralForm":
    one_of("trend", trend, _TRENDS)
    one_of("seasonal", seasonal, [None, "dummy", "trigonometric"])
    period = 1.0 if period is None else real_number("period", period, 1, _LONGEST_PERIOD)
    if period < 2 and (period > 1 or seasonal is not None or harmonics is not None):
        raise InputError("Seasons need a period of at least 2, such as period=12.")
    if seasonal == "dummy" and harmonics is not None:
        raise InputError("harmonics is for seasonal='trigonometric', and not for 'dummy'.")
    if harmonics is not None:
        harmonics = whole_number("harmonics", harmonics, 1, period // 2)
    elif not period.is_integer():
        raise InputError(
            f"period is {period:g}, which is not whole, so the seasons must be trigonometric. "
            "Pass the number of harmonics, such as harmonics=3."
        )
    elif seasonal == "trigonometric":
        harmonics = int(period // 2)
    form = _cached_form(trend, period, harmonics, _read_cycle(cycle))
    if form.seasonal_states > _MOST_SEASONAL_STATES:
        raise InputError(
            f"These seasons need {form.seasonal_states:,} states, and the limit is "
            f"{_MOST_SEASONAL_STATES:,}. Use a few harmonics, such as harmonics=5."
        )
    return form


def _read_cycle(cycle: Any) -> tuple[float, float] | None:
    """The least and greatest frequency."""
    if isinstance(cycle, bool | np.bool_):
        return (0.0, pi) if cycle else None
    pair = isinstance(cycle, tuple | list) and len(cycle) == 2
    if not (pair and all(isinstance(own, Real) for own in cycle) and 2 <= cycle[0] < cycle[1]):
        raise InputError(
            "cycle must be True, False, or the shortest and longest length that it may have, from "
            f"2 periods up, such as (6, 32); got {cycle!r:.60}."
        )
    return 2 * pi / float(cycle[1]), 2 * pi / float(cycle[0])


def _autocovariances(rows: Any, size: int) -> Array:
    """Of the sum of independent moving averages, with these coefficients."""
    result = np.zeros(size)
    for row in rows:
        result[: len(row)] += np.correlate(row, row, "full")[len(row) - 1 :]
    return result


def _rotation(frequency: float) -> Array:
    return np.array([[cos(frequency), sin(frequency)], [-sin(frequency), cos(frequency)]])


@dataclass(frozen=True)
class StructuralForm(Form):
    trend: str
    period: float
    harmonics: int | None  # None for dummy seasons
    cycle: tuple[float, float] | None

    is_diffuse = True

    @cached_property
    def title(self) -> str:
        parts = [{"level": "local level"}.get(self.trend, f"{self.trend} trend")]
        kind = "dummy" if self.harmonics is None else "trigonometric"
        parts += [f"{kind} seasons of period {self.period:g}"] * (self.period > 1)
        return "Structural model: " + ", ".join(parts + ["cycle"] * bool(self.cycle))

    @cached_property
    def entries(self) -> tuple[str, ...]:
        cycle = ("cycle", "damping", "frequency") * bool(self.cycle)
        return "noise", *_TRENDS[self.trend], *["season"] * (self.period > 1), *cycle

    @property
    def trend_states(self) -> int:
        return 1 if self.trend == "level" else 2

    @property
    def seasonal_states(self) -> int:
        if self.harmonics is None:
            return int(self.period) - 1
        return 2 * self.harmonics - (2 * self.harmonics == self.period)

    @property
    def diffuse_states(self) -> int:
        return self.trend_states + self.seasonal_states

    @property
    def simpler(self) -> "StructuralForm | None":
        """The unit roots of a few harmonics lie so close that their differences lose all digits."""
        if self.seasonal_states == self.period - 1:
            return None
        return _cached_form(self.trend, 1.0, None, self.cycle)

    def waves(self, periods: int) -> Array:
        angles = np.outer(np.arange(periods), self._frequencies)
        return np.hstack([np.cos(angles), np.sin(angles)])

    def from_simpler(self, entries: Array) -> list[Array]:
        """Seasons that are all but fixed, and two kinds that take over from the other shocks."""
        place = self.entries.index("season")
        size, starts = entries[:place].sum() + entries[place : place + 1].sum(), []
        for share, others in (1e-8, 1.0), (1e-4, 1.0), (1e-2, 0.1):
            starts.append(np.insert(entries, place, share * size))
            starts[-1][1:place] *= others
        return starts

    @cached_property
    def diffuse_term(self) -> float:
        """The first observations are a matrix times the diffuse states; its determinant counts."""
        if self.simpler:
            return 0.0
        s = self.period
        logs = self.trend_states * log(s)
        if self.harmonics is not None:  # its columns are orthogonal
            logs += (s - 1) // 2 * log(s / 2) - log(s) / 2 * (s % 2)
        return -0.5 * log(2 * pi) * self.diffuse_states - logs

    @property
    def variances(self) -> slice:
        return slice(0, len(self.entries) - 2 * bool(self.cycle))

    def ranges(self) -> dict[str, tuple[float, float]]:
        cycle = {"damping": (0.0, 1.0), "frequency": self.cycle} if self.cycle else {}
        return super().ranges() | cycle

    @cached_property
    def _frequencies(self) -> list[float]:
        return [2 * pi * (j + 1) / self.period for j in range(self.harmonics or 0)]

    @cached_property
    def _basis(self) -> Array:
        """What a unit of each variance adds to the autocovariances of the differences."""
        s, order = int(self.period), self.trend_states
        powers = [np.array([(-1.0) ** j * comb(k, j) for j in range(k + 1)]) for k in range(3)]
        filters = {
            name: [np.convolve(np.ones(s), powers[order - integrated])]
            for integrated, name in enumerate(["noise", "level", "slope"][: order + 1])
        }
        filters["season"] = [powers[order]]
        if self.harmonics is not None:
            # A harmonic's sum over a year keeps the partial sums of its shocks' effects.
            angles = np.outer(self._frequencies, np.arange(s - 1))
            sums = np.vstack([np.cos(angles), np.sin(angles)]).cumsum(axis=1)
            filters["season"] = [np.convolve(own, powers[order]) for own in sums]
        names = [name for name in self.entries if name in filters]
        return read_only(np.array([_autocovariances(filters[name], s + order) for name in names]))

    def fitter(self, regressors: int) -> Fitter:
        differences = self.trend_states - 1, 1, int(self.period)
        return Fitter(differences, (0, 0, 0, 0), self._basis, self.cycle, False, regressors, 1)

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [(Kind.HALF_LINE, self.variances.stop - 1, 1, 0, 1)]
        return blocks + [(Kind.INTERVAL, 2, 1, 0, 1)] * bool(self.cycle)

    def starts(self, count: int | None) -> Starts:
        return _starts(self, count)

    def check_start(self, given: dict[str, float]) -> Array:
        if lacking := [name for name in self.entries if name not in given]:
            raise InputError(f"start has no value for {', '.join(lacking)}.")
        for name, (low, high) in self.ranges().items():
            real_number(f"The start of {name}", given[name], low, high)
        entries = np.array([given[name] for name in self.entries])
        if not entries[self.variances].any():
            raise InputError("start needs at least one variance above zero.")
        if self.cycle:
            entries[-2] = min(entries[-2], _LARGEST_DAMPING)
        return entries

    def loadings(self) -> dict[str, Array]:
        """Each component as a row that multiplies the state."""
        first, last = self.trend_states, self.diffuse_states
        places: dict[str, Any] = {"trend": 0} | ({"slope": 1} if first > 1 else {})
        if last > first:
            places["season"] = first if self.harmonics is None else slice(first, last, 2)
        if self.cycle:
            places["cycle"] = last
        rows = {name: np.zeros(last + 2 * bool(self.cycle)) for name in places}
        for name, place in places.items():
            rows[name][place] = 1
        return rows

    def matrices(self, entries: Array, shift: float) -> dict[str, Any]:
        values = dict(zip(self.entries, entries, strict=True))
        first, last = self.trend_states, self.diffuse_states
        design = sum(row for name, row in self.loadings().items() if name != "slope")
        m, names = last + 2 * bool(self.cycle), ["level", "slope"][:first]
        transition, variances, start = np.zeros((m, m)), np.zeros(m), Initial.diffuse(last)
        transition[:first, :first] = np.tri(first).T
        variances[:first] = [values.get(name, 0.0) for name in names]
        seasons = transition[first:last, first:last]
        if self.harmonics is not None:
            variances[first:last] = values["season"]
            for j, frequency in enumerate(self._frequencies):
                block = seasons[2 * j : 2 * j + 2, 2 * j : 2 * j + 2]
                block[:] = _rotation(frequency)[: len(block), : len(block)]
        elif last > first:
            seasons[:] = np.eye(last - first, k=-1)
            seasons[0], variances[first] = -1, values["season"]
        names += [f"season[{j + 1}]" for j in range(last - first)]
        if self.cycle:
            transition[last:, last:] = values["damping"] * _rotation(values["frequency"])
            variances[last:], start = values["cycle"], Initial.blocks(start, Initial.stationary(2))
            names += ["cycle[1]", "cycle[2]"]
        return {
            "transition": transition,
            "design": design,
            "state_cov": np.diag(variances),
            "obs_cov": values["noise"],
            "initial": start,
            "state_names": names,
        }

    def parameters(self, entries: Array) -> tuple[list[Parameter], Array]:
        variances = entries[self.variances]
        parameters = [Parameter.positive(np.maximum(variances, 1e-20 * variances.max()))]
        if self.cycle:
            parameters.append(Parameter.bounded(entries[-2:-1], 0, _LARGEST_DAMPING))
            parameters.append(Parameter.bounded(entries[-1:].clip(*self.cycle), *self.cycle))
        return parameters, np.ones(len(entries))

    def doubtful_bounds(self, entries: Array) -> Mask:
        doubtful = np.zeros(entries.shape, bool)
        if self.cycle:
            doubtful[..., -2], doubtful[..., -1] = entries[..., -2] > 0.5, True
        return doubtful

    def bound_flags(self, on_bound: dict[str, float]) -> dict[str, str]:
        flags = {}
        if "damping" in on_bound:
            flags["damping"] = (
                "The cycle's roots are on the unit circle: it is a fixed wave that never dies out. "
                "If it is seasonal, pass its period instead."
            )
        if "frequency" in on_bound:
            length = 2 * pi / on_bound["frequency"] if on_bound["frequency"] > 1e-9 else inf
            flags["frequency"] = (
                f"The cycle's length is at the end of its range, {length:.4g} periods, so the data "
                "show no cycle within it."
            )
        return flags


_cached_form = lru_cache(maxsize=32)(StructuralForm)


@lru_cache(maxsize=32)
def _starts(form: StructuralForm, count: int | None) -> Starts:
    """Equal shares in the variance of the differences, and then each of them ahead in turn."""
    weights = form._basis[:, 0]
    size = len(weights)
    slope = np.array([name == "slope" for name in form.entries[:size]])
    shares = [np.where(slope, 0.1, 1.0), np.where(slope, 1e-4, 0.01) + np.eye(size)[0]]
    shares += [np.where(slope, 1e-3, 0.03) + own for own in np.eye(size)[1:]]
    groups = [[own / weights] for own in shares]
    if form.cycle:
        # Bands of frequency, each with a sharp cycle and a blunt one. Long cycles need a fine grid.
        grid = form.cycle[0] + np.ptp(form.cycle) * ((np.arange(48) + 0.5) / 48) ** 2
        groups = [
            [
                [*own / weights, gain * (1 - damping**2) / weights[0], damping, frequency]
                for frequency, own, gain in product(band, shares[:2], [0.3, 10])
            ]
            for band, damping in product(grid.reshape(4, -1), [0.8, 0.98])
        ]
    rng = np.random.default_rng(0)
    while len(groups) < (count or 0):
        cycle = [
            1e-3 ** rng.random() / weights[0],
            rng.random(),
            rng.uniform(*form.cycle or (0, 1)),
        ]
        groups.append([[*1e-6 ** rng.random(size) / weights, *cycle * bool(form.cycle)]])
    return stack_groups(groups[:count])
