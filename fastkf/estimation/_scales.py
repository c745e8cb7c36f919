"""Find the size of each coordinate from the likelihood alone, so that units never matter."""

from collections.abc import Callable
from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._arrays import Array

Loglike = Callable[[Array], float]  # -inf at a rejected point

_MOST_PROBES = 24
_MOST_SWEEPS = 50
_FACTOR = 4.0


class Scales(NamedTuple):
    steps: Array  # each bends the log-likelihood by about one: a conditional standard error
    idle: NDArray[np.bool_]  # the coordinate has no effect, and its step is arbitrary


def find_scales(
    loglike: Loglike, x: Array, value: float, reach: Array, previous: Scales | None = None
) -> Scales:
    guess = np.minimum(np.where(x == 0, 0.1, 0.1 * abs(x)), reach)
    if previous is not None:
        guess = np.where(previous.idle, guess, previous.steps)
    target = max(1.0, 1e-6 * abs(value))  # far from the maximum, round-off hides a unit
    found = np.empty(len(x))
    for j, direction in enumerate(np.eye(len(x))):

        def bend(h: float, direction: Array = direction) -> float:
            up, down = loglike(x + h * direction), loglike(x - h * direction)
            if min(up, down) == -inf < max(up, down):  # beside rejected points, use the other side
                further = loglike(x + (2 * h if up > down else -2 * h) * direction)
                return abs(further - 2 * max(up, down) + value) / target
            return abs(up + down - 2 * value) / target

        found[j] = _probe(bend, float(guess[j]), float(reach[j]))
    idle = np.isnan(found)
    steps = np.where(idle, np.minimum(np.maximum(abs(x), 1), reach), found / sqrt(target))
    return Scales(np.maximum(steps, 1e-13 * abs(x)), idle)


def _probe(bend: Callable[[float], float], guess: float, reach: float) -> float:
    """The step whose second difference is about one; NaN if no step has any effect."""
    h, short, long, short_bend = guess, 0.0, inf, 0.0
    for _ in range(_MOST_PROBES):
        size = bend(h)
        if 0.1 <= size <= 10:
            # A huge step can move the likelihood by round-off alone, which is not quadratic.
            if not 1e-4 < h / guess < 1e4:
                small, smaller = bend(h / 1e3), bend(h / 3e3)
                if max(small, smaller) > 3e-5 * size:
                    quadratic = abs(9 * smaller - small) < 1e-3 * small
                    return min(h / 1e3 / sqrt(small), h) if quadratic else np.nan
            return min(h / sqrt(size), reach, long)
        if size < 0.1:
            short, short_bend = h, size
        else:
            long = h
        if short == reach or long < 2 * short:
            break
        h *= min(max(1 / sqrt(size + 1e-300), 1e-3), 1e3) if isfinite(size) else 0.03
        h = min(h if short < h < long else sqrt(short * long), reach)
    if short < guess:
        return short or h
    # Cut short by the reach or by rejected points: a small effect is still an effect.
    return short if short_bend > 1e-10 and bend(short / 10) < 0.05 * short_bend else np.nan


def fit_magnitudes(
    loglike: Loglike, x: Array, value: float, groups: list[NDArray[np.intp]]
) -> tuple[Array, float]:
    """Move standard deviations by whole factors, together and then singly, while that pays.

    A gradient search crosses orders of magnitude slowly. A start of the right order is kept.
    """
    if len(groups) > 1:
        groups = [np.concatenate(groups), *groups]
    for _ in range(_MOST_SWEEPS):
        before = value
        for group in groups:
            for factor in (_FACTOR, 1 / _FACTOR):
                moved = False
                while True:
                    trial = x.copy()
                    trial[group] *= factor
                    if not (reached := loglike(trial)) > value + max(2, 1e-6 * abs(value)):
                        break
                    x, value, moved = trial, reached, True
                if moved:
                    break
        if value == before:
            break
    return x, value
