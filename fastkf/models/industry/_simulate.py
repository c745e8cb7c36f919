"""Simulated industries whose productivity follows specification 3'."""

import numpy as np
import pandas as pd

from fastkf import decay
from fastkf._arguments import generator, real_number, whole_number
from fastkf.estimation import Seed
from fastkf.models import Floats
from fastkf.models.industry._capital import Capital
from fastkf.models.industry._inputs import label_index

_FIRST_YEAR = 1960


def simulate_industries(
    years: int = 50,
    *,
    industries: int = 6,
    alpha: float = 0.18,
    eta: float = 0.17,
    gamma: float = 0.05,
    trend: float = 0.01,
    noise: float = 0.01,
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate q - l = trend × t + α (j - l) + η (s - l) + noise, for industries 1, 2, ...

    Years start in 1960. Hours and investment are exogenous. Equipment is built with
    ``buckets(initial=0.989)``, γ and the numeraire 1960, and structures with ``geometric(0.03)``,
    both with no prior years. `noise` is the standard deviation of independent normal errors.

    Returns
    -------
    DataFrame
        ``industry``, ``year``, ``output``, ``hours``, ``equipment``, ``unadjusted_equipment``,
        ``structures``, ``equipment_investment`` and ``structures_investment``.
    """
    shape = whole_number("industries", industries, 1, 10_000), whole_number("years", years, 2, 300)
    alpha, eta = real_number("alpha", alpha, -1, 1), real_number("eta", eta, -1, 1)
    trend, noise = real_number("trend", trend, -1, 1), real_number("noise", noise, 0, 1)
    gamma, draw = real_number("gamma", gamma, -0.5, 1), generator(rng)
    labels, t = label_index(range(1, shape[0] + 1)), np.arange(shape[1])

    def walk(level: float, drift: float, spread: float) -> Floats:
        return np.asarray(level * np.exp(draw.normal(drift, spread, shape).cumsum(axis=1)))

    def stock(flow: Floats, schedule: decay.Schedule, rate: float = 0.0) -> Floats:
        rule = Capital(decay=schedule, gamma=rate, numeraire=_FIRST_YEAR)
        return rule._build(flow, labels, _FIRST_YEAR + t)

    hours, machines, buildings = walk(100, 0, 0.04), walk(5, 0.02, 0.12), walk(3, 0.01, 0.2)
    buckets = decay.buckets(initial=0.989)
    j, s = stock(machines, buckets, gamma), stock(buildings, decay.geometric(0.03))
    shift = trend * t + noise * draw.standard_normal(shape)
    columns = {
        "output": hours * (j / hours) ** alpha * (s / hours) ** eta * np.exp(shift),
        "hours": hours,
        "equipment": j,
        "unadjusted_equipment": stock(machines, buckets),
        "structures": s,
        "equipment_investment": machines,
        "structures_investment": buildings,
    }
    index = pd.MultiIndex.from_product([labels, _FIRST_YEAR + t], names=["industry", "year"])
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index).reset_index()
