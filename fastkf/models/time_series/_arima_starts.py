"""Where the searches of an ARIMA fit begin.

Further maxima come mostly from a factor that both polynomials nearly share, which fits one peak or
trough of the periodogram. So the starts are white noise, and such factors at several frequencies.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import cos, pi

import numpy as np

from fastkf.models.time_series._form import Starts, stack_groups
from fastkf.models.time_series._partials import from_partials

_FREQUENCIES = np.arange(1, 25) * pi / 24
Polynomials = Sequence[Sequence[float]]  # of each family, after its leading one


@lru_cache(maxsize=256)
def arima_starts(orders: tuple[int, int, int, int], seasonal: bool, count: int | None) -> Starts:
    """`seasonal` says that there is a seasonal difference, which a moving average often undoes."""
    p, q, big_p, big_q = orders
    usual = [-0.5] * seasonal

    def plain(ar: Sequence[float], ma: Sequence[float]) -> Polynomials:
        return ar, ma, [], usual

    def pairs(ar: float, ma: float, frequencies: Sequence[float]) -> list[Polynomials]:
        return [plain(_pair(ar, own), _pair(ma, own)) for own in frequencies]

    groups = [[plain([], [])]]
    if q or big_q:  # a root at one is often a maximum of its own
        groups.append([([-0.85] * (q > 0), [-0.95], [], [-0.5 if p and q else -0.9] * seasonal)])
    if p and q:
        groups.append([plain([0.85], [0.7])])
    if big_p and big_q:
        groups += [[([], [], [-0.95], [-0.7])], [([], [], [0.7], [0.7])]]
    if min(p, q) >= 2:
        grid = _FREQUENCIES.tolist()
        groups += [pairs(0.65, 0.92, grid[:8]), pairs(0.98, 0.9, grid), pairs(0.65, 0.92, grid[8:])]
    rng = np.random.default_rng(0)
    while len(groups) < (count or 0):
        ar, ma = (_draw(rng, own) for own in (p, q))
        shared = _draw(rng, min(p, q))
        if len(groups) % 2:
            ar, ma = shared, [own * 0.95 ** (j + 1) for j, own in enumerate(shared)]
        groups.append([(ar, ma, _draw(rng, big_p), _draw(rng, big_q))])
    return stack_groups([[_entries(orders, own) for own in group] for group in groups[:count]])


def _pair(modulus: float, frequency: float) -> list[float]:
    return [-2 * modulus * cos(frequency), modulus**2]


def _draw(rng: np.random.Generator, order: int) -> list[float]:
    """From random partial autocorrelations."""
    partials = 0.98 * np.sin(rng.uniform(-pi / 2, pi / 2, min(order, 4)))
    return [-own for own in from_partials(-partials)]


def _entries(orders: Sequence[int], polynomials: Polynomials) -> list[float]:
    entries = []
    for order, sign, own in zip(orders, (-1, 1, -1, 1), polynomials, strict=True):
        entries += [sign * value for value in [*own, *[0.0] * order][:order]]
    return [*entries, 1.0]
