"""Simulated plant panels with lumpy investment, entry and exit."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fastkf._arguments import generator, one_of, real_number, whole_number
from fastkf._errors import InputError
from fastkf._memory import require_memory
from fastkf.decay import Schedule, geometric
from fastkf.estimation import Seed
from fastkf.models import Floats, Indices
from fastkf.models.vintage._settings import LONGEST_SPAN, check_schedule
from fastkf.models.vintage._stock import vintage_stock

# Wilson's Table 2-1, column C. The noise gives about his R² of 0.927.
_TRUTH = {
    "gamma": 0.116,
    "beta": 0.319,
    "theta": 0.529,
    "alpha": 0.114,
    "eta": 0.018,
    "tau": 2.219,
    "multi": 0.080,
    "noise": 0.385,
}
_FIRST_USED_AGE = 3
_EXIT_RATE = 0.205  # about four rows in the sample for each plant that reaches it, as in the paper
_EARLY_EXIT_RATE = 0.09


def simulate_plants(
    nobs: int = 96_846,
    *,
    params: Mapping[str, Any] | None = None,
    decay: Schedule | None = None,
    industries: int = 24,
    years: int | range = range(1972, 1997),
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate a panel from the vintage model, by default at Wilson's size and estimates.

    Plants enter in every year and exit at random. They invest heavily at birth, and later in
    occasional spikes among years of little or nothing. Inputs are exogenous. The error has a
    permanent and an autoregressive part, and a variance that differs between plants.

    Parameters
    ----------
    nobs : int
        The number of rows of age 3 or more, which is what a default fit uses. The younger rows
        are there too, so the table is about twice as long.
    params : mapping, optional
        Replaces any of gamma (0.116), beta (0.319), theta (0.529), alpha (0.114), eta (0.018),
        tau (2.219; may be infinite), multi (0.08) and noise (0.385, the error's standard
        deviation). gamma may vary as in `vintage_stock`.
    decay : decay.Schedule, optional
        By default, geometric at 0.08.
    industries : int
        The number of industries, which are labelled 1, 2, ...
    years : int or range
        Four or more consecutive years, or their number from 1972 on.
    rng : Generator or int, optional

    Returns
    -------
    DataFrame
        With the columns plant, year, industry, output, labor, materials, energy, structures,
        investment, and multi, the indicator of a firm with several plants.
    """
    nobs, rng = whole_number("nobs", nobs, 1), generator(rng)
    require_memory(80 * nobs, "This simulated panel", "Ask for fewer rows.")
    industries = whole_number("industries", industries, 1, 100_000)
    if isinstance(years, Integral):
        count = whole_number("years", years, _FIRST_USED_AGE + 1, LONGEST_SPAN)
        years = range(1972, 1972 + count)
    if not isinstance(years, range) or years.step != 1:
        raise InputError(f"years must be consecutive, such as range(1972, 1997); got {years!r}.")
    first = whole_number("The first year", years.start, -9999, 9999)
    last = whole_number(
        "The last year", years.stop - 1, first + _FIRST_USED_AGE, first + LONGEST_SPAN - 1
    )
    truth = _truth(params)
    decay = geometric(0.08) if decay is None else check_schedule("decay", decay)

    birth, lives = _lives(nobs, first, last, rng)
    plant = np.repeat(np.arange(len(lives)), lives)
    age = np.arange(len(plant)) - np.repeat(np.cumsum(lives) - lives, lives)
    year, n = birth[plant] + age, len(plant)

    def per_plant(deviation: float) -> Floats:
        return rng.normal(0, deviation, len(lives))[plant]

    def persistent(deviation: float, persistence: float) -> Floats:
        values = rng.normal(0, deviation, n)
        for rows in np.split(np.argsort(age), np.cumsum(np.bincount(age)))[1:]:
            values[rows] = (
                persistence * values[rows - 1] + (1 - persistence**2) ** 0.5 * values[rows]
            )
        return values

    industry = rng.integers(industries, size=len(lives))[plant]
    size = per_plant(1.2) + rng.normal(0, 0.4, industries)[industry] + 0.02 * (year - first)
    kind = rng.random(n)
    rate = np.where(kind < 0.18, 0.55, 0.07 * (kind < 0.8)) * rng.lognormal(0, 0.6, n)
    investment = np.exp(7 + size + per_plant(0.5)) * np.where(age == 0, 1, rate)
    labels = np.array([f"P{j:07d}" for j in range(1, len(lives) + 1)], dtype=object)
    data = pd.DataFrame({"plant": labels[plant], "year": year, "industry": industry + 1})
    stock = vintage_stock(data.assign(investment=investment), decay=decay, gamma=truth["gamma"])
    # A plant without a stock, as in its first year, produces with a nominal one.
    equipment = np.log(np.where(stock > 0, stock, np.exp(6 + size)))

    demand = size + persistent(0.35, 0.7)
    labor = 5 + demand + per_plant(0.35) + persistent(0.2, 0.6)
    materials = 8 + 1.05 * demand + per_plant(0.5) + persistent(0.25, 0.6)
    energy = 4 + 0.8 * demand + 0.2 * equipment + per_plant(0.6) + persistent(0.3, 0.6)
    structures = 6.5 + size + per_plant(0.7) + persistent(0.2, 0.9)
    multi = (rng.random(len(lives)) < 0.55)[plant]
    effects = 2.369 + 0.0057 * (year - first) + rng.normal(0, 0.02, last - first + 1)[year - first]
    effects += rng.normal(0, 0.15, industries)[industry]
    effects += rng.normal(0, 0.007, industries)[industry] * (year - first)
    error = (per_plant(0.6) + persistent(0.8, 0.5)) * np.exp(per_plant(0.25) - 0.25**2)

    alpha, eta, use = truth["alpha"], truth["eta"], 1 / truth["tau"]
    output = truth["beta"] * labor + truth["theta"] * materials + truth["multi"] * multi
    output += (1 - use) * (alpha * equipment + eta * structures) + use * (alpha + eta) * energy
    output += effects + truth["noise"] * error
    logs = {"output": output, "labor": labor, "materials": materials, "energy": energy}
    levels = {name: np.exp(log) for name, log in {**logs, "structures": structures}.items()}
    return data.assign(**levels, investment=investment, multi=multi.astype(int))


def _truth(params: Any) -> dict[str, Any]:
    if not isinstance(params, Mapping | None):
        raise InputError("params must map names to values, such as {'gamma': 0.05}.")
    for name, value in (params or {}).items():
        one_of("Each key of params", name, _TRUTH)
        if name == "tau":
            if not (isinstance(value, float) and value == np.inf):
                real_number("tau", value, 0.1)
        elif name != "gamma":
            real_number(name, value, 0 if name == "noise" else -5, 5)
    return {**_TRUTH, **(params or {})}


def _lives(nobs: int, first: int, last: int, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """Birth years and numbers of rows, for just enough plants to give `nobs` rows that are used."""
    birth, lives = np.empty(0, np.intp), np.empty(0, np.intp)
    while (used := np.maximum(lives - _FIRST_USED_AGE, 0)).sum() < nobs:
        born = rng.integers(first, last + 1, nobs + 10)
        early = rng.geometric(_EARLY_EXIT_RATE, len(born))
        later = _FIRST_USED_AGE + rng.geometric(_EXIT_RATE, len(born))
        span = np.minimum(np.where(early <= _FIRST_USED_AGE, early, later), last + 1 - born)
        birth, lives = np.append(birth, born), np.append(lives, span)
    count = int(np.searchsorted(np.cumsum(used), nobs)) + 1
    lives[count - 1] -= used[:count].sum() - nobs
    return birth[:count], lives[:count]
