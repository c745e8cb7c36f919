"""The seasonal ARIMA model, φ(B) Φ(B^s) (w - c) = θ(B) Θ(B^s) e, for the differences w."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import log, pi
from typing import Any

import numpy as np

from fastkf._arguments import flag, whole_number
from fastkf._arrays import Array, Mask
from fastkf._errors import InputError
from fastkf._kernels.arma import UNIT_ROOT, Fitter
from fastkf._kernels.fit import Kind
from fastkf.estimation import Parameter
from fastkf.models.time_series._arima_starts import arima_starts
from fastkf.models.time_series._form import Block, Form, Starts
from fastkf.models.time_series._partials import from_partials, to_partials
from fastkf.statespace import Initial

_FAMILIES = ("ar", "ma", "seasonal_ar", "seasonal_ma")
_MOST_LAGS, _MOST_DIFFERENCES, _LONGEST_LAG = 100, 4, 10_000
_ENGINE_MARGIN = 2e-7  # Parameter.stationary comes no nearer than half of this
_UNIT_ROOTS = {
    "ar": "The series does not look stationary: difference it once more, or drop lags whose "
    "roots cancel those of the moving average.",
    "ma": "Either the series is differenced once too often, so that a fixed mean, trend or "
    "seasonal pattern would do, or the model has more lags than it needs.",
}


def read_form(
    order: Any = (0, 0, 0), seasonal: Any = None, mean: Any = None, drift: Any = False
) -> "ARIMAForm":
    p, d, q = read_orders("order", order, "p, d, q")
    given = (0, 0, 0, 0) if seasonal is None else seasonal
    big_p, big_d, big_q, period = read_orders("seasonal", given, "P, D, Q, period")
    if not (big_p or big_d or big_q):
        period = 1
    elif period < 2:
        raise InputError(f"seasonal is {seasonal!r}, but its period must be at least 2.")
    if max(p + period * big_p, q + period * big_q, period * big_d) > _LONGEST_LAG:
        raise InputError(f"seasonal is {seasonal!r}, which reaches over {_LONGEST_LAG:,} lags.")
    for name, plain, big in ("autoregression", p, big_p), ("moving average", q, big_q):
        if big and plain >= period:
            raise InputError(
                f"Lag {period} is in both the {name} and its seasonal part. Lower one of them."
            )
    if mean is not None and flag("mean", mean) and d + big_d:
        raise InputError("Differencing removes a mean. For a trend, pass drift=True instead.")
    if flag("drift", drift) and d + big_d != 1:
        raise InputError(
            f"A drift needs exactly one difference, plain or seasonal, but there are {d + big_d}. "
            + ("Two remove it." if d + big_d else "For a trend, put the time in exog.")
        )
    constant = bool(drift or (not d + big_d and (mean is None or mean)))
    return _cached_form((p, q, big_p, big_q), d, big_d, period, constant)


def read_orders(name: str, value: Any, letters: str) -> list[int]:
    parts = letters.split(", ")
    listed = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(listed, tuple | list) or len(listed) != len(parts):
        raise InputError(f"{name} must be ({letters}); got {value!r:.60}.")
    limits = {"d": _MOST_DIFFERENCES, "D": _MOST_DIFFERENCES, "period": _LONGEST_LAG}
    return [
        whole_number(f"{part} in {name}", number, 0, limits.get(part, _MOST_LAGS))
        for part, number in zip(parts, value, strict=True)
    ]


@dataclass(frozen=True)
class ARIMAForm(Form):
    orders: tuple[int, int, int, int]  # of the families
    d: int
    big_d: int
    period: int
    has_constant: bool

    is_diffuse = False

    @property
    def order(self) -> tuple[int, int, int]:
        return self.orders[0], self.d, self.orders[1]

    @property
    def seasonal(self) -> tuple[int, int, int, int]:
        return self.orders[2], self.big_d, self.orders[3], self.period * (self.period > 1)

    @cached_property
    def title(self) -> str:
        title = "ARIMA({},{},{})".format(*self.order)
        return title + "({},{},{})[{}]".format(*self.seasonal) * (self.period > 1)

    @cached_property
    def entries(self) -> tuple[str, ...]:
        pairs = zip(_FAMILIES, self.orders, strict=True)
        return *(f"{name}[{j + 1}]" for name, count in pairs for j in range(count)), "variance"

    @property
    def constant(self) -> tuple[str, ...]:
        return ("drift" if self.diffuse_states else "mean",) * self.has_constant

    @property
    def diffuse_states(self) -> int:
        return self.d + self.big_d * self.period

    @property
    def shortest(self) -> int:
        return self.period * max(self.orders[2:]) + 1

    @property
    def shift(self) -> int:
        return self.period if self.big_d else 1

    @property
    def diffuse_term(self) -> float:
        return -0.5 * log(2 * pi) * self.diffuse_states

    @property
    def variances(self) -> slice:
        return slice(sum(self.orders), None)

    def reported(self, size: int) -> list[int]:
        lags = sum(self.orders)
        return [*range(lags), *range(lags + 1, size), lags]

    def ranges(self) -> dict[str, tuple[float, float]]:
        pairs = zip(_FAMILIES, self.orders, strict=True)
        last = {f"{name}[{count}]": (-1.0, 1.0) for name, count in pairs if count}
        return last | super().ranges()

    def fitter(self, regressors: int) -> Fitter:
        differences = self.d, self.big_d, self.period
        return Fitter(
            differences, self.orders, None, None, self.has_constant, regressors, self.shortest
        )

    def blocks(self) -> list[Block]:
        kinds = [Kind.AUTOREGRESSION, Kind.FREE] * 2
        pairs = zip(kinds, self.orders, strict=True)
        return [(kind, count, 1, 0, 1) for kind, count in pairs if count]

    def starts(self, count: int | None) -> Starts:
        return arima_starts(self.orders, self.big_d > 0, count)

    def split(self, entries: Array) -> list[Array]:
        """The coefficients of each family."""
        return np.split(entries, np.cumsum(self.orders))[:4]

    def check_start(self, given: dict[str, float]) -> Array:
        entries = np.array([*(given.get(name, 0.0) for name in self.entries[:-1]), 1.0])
        for name, own in zip(_FAMILIES[::2], self.split(entries)[::2], strict=True):
            if abs(to_partials(own)).max(initial=0) >= 1:
                raise InputError(f"The start of {name} is {own.tolist()}, which is not stationary.")
        return entries

    def matrices(self, entries: Array, shift: float) -> dict[str, Any]:
        """The states are the latest values of y, and then Harvey's form of the ARMA process."""
        ar, ma, seasonal_ar, seasonal_ma = self.split(entries)
        ar, ma = -self._product(-ar, -seasonal_ar)[1:], self._product(ma, seasonal_ma)
        lags, r = self.diffuse_states, max(len(ar), len(ma))
        transition, design, selection = np.zeros((lags + r,) * 2), *np.zeros((2, lags + r))
        design[:lags], design[lags] = -self._differencing[1:], 1
        transition[lags:, lags:] = np.eye(r, k=1)
        transition[lags : lags + len(ar), lags] = ar
        selection[lags : lags + len(ma)] = ma
        starts, intercept = [Initial.stationary(r)], np.zeros(lags + r)
        if lags:
            transition[:lags, :lags], transition[0] = np.eye(lags, k=-1), design
            starts, intercept[0] = [Initial.diffuse(lags), *starts], shift
        return {
            "transition": transition,
            "design": design,
            "selection": selection[:, None],
            "state_cov": entries[-1],
            "obs_cov": 0.0,
            "state_intercept": intercept,
            "initial": Initial.blocks(*starts),
            "state_names": [
                *(f"lag[{j + 1}]" for j in range(lags)),
                *(f"arma[{j + 1}]" for j in range(r)),
            ],
        }

    def _product(self, plain: Array, seasonal: Array) -> Array:
        spread = np.zeros(len(seasonal) * self.period + 1)
        spread[:: self.period] = [1, *seasonal]
        return np.convolve([1.0, *plain], spread)

    @cached_property
    def _differencing(self) -> Array:
        plain, seasonal = (np.atleast_1d(np.poly(np.ones(d)))[1:] for d in (self.d, self.big_d))
        return self._product(plain, seasonal)

    def parameters(self, entries: Array) -> tuple[list[Parameter], Array]:
        signs = np.repeat([1.0, -1, 1, -1, 1], [*self.orders, 1])
        parameters = []
        for own in self.split(entries * signs):
            if len(own):  # start with every root inside the circle
                shrink = min(0.999 / abs(np.roots([1, *-own])).max(initial=1e-3), 1)
                parameters.append(Parameter.stationary(own * shrink ** np.arange(1, len(own) + 1)))
        return [*parameters, Parameter.positive(entries[-1:])], signs

    def unit_roots(self, entries: Array, count: int) -> Mask:
        families = zip((1, -1, 1, -1), self.split(entries), strict=True)
        largest = [abs(to_partials(sign * own)).max(initial=0) for sign, own in families]
        near = (
            1 - np.array(largest) < UNIT_ROOT * np.array([1, 1, self.period, self.period]) / count
        )
        return np.repeat([*near, False], [*self.orders, 1])

    def nearer_circle(self, entries: Array) -> Array:
        parts = self.split(entries)
        for j in 0, 2:
            partials = to_partials(parts[j])
            at_bound = 1 - abs(partials) < _ENGINE_MARGIN
            parts[j] = from_partials(
                np.where(at_bound, (partials + np.sign(partials)) / 2, partials)
            )
        return np.concatenate([*parts, entries[-1:]])

    def doubtful_bounds(self, entries: Array) -> Mask:
        return np.ones(entries.shape, bool)

    def bound_flags(self, on_bound: dict[str, float]) -> dict[str, str]:
        return {
            name: f"The {name} polynomial has a root on the unit circle, so its coefficients have "
            f"no standard errors. {_UNIT_ROOTS[name[-2:]]}"
            for name in _FAMILIES
            if f"{name}[1]" in on_bound
        }


_cached_form = lru_cache(maxsize=256)(ARIMAForm)
