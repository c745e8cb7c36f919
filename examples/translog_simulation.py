"""How well the translog model's intervals and tests hold their levels, on simulated data.

Arguments: the number of replicates (default 200) and of starts in each fit (default 8).
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import fastkf as fk

COLUMNS = {
    "output_price": "p_y",
    "prices": {"K": "p_k", "L": "p_l", "E": "p_e", "M": "p_m"},
    "values": {"K": "v_k", "L": "v_l", "E": "v_e", "M": "v_m"},
}
INSTRUMENTS = [f"z{number}" for number in range(1, 12)]
TRUTH = pd.Series(
    {"K,K": 0.05, "K,L": -0.03, "K,E": -0.005, "L,L": 0.06, "L,E": -0.01, "E,E": 0.02}
).rename("beta[{}]".format)
CASES = [
    (technology, years, two_step)
    for technology, years in [("latent", 46), ("latent", 150), ("trend", 46)]
    for two_step in (False, True)
]


def rejects(test, **options):
    try:
        return test(**options).p_value < 0.05
    except fk.NumericalError:
        return np.nan


def ignore_doubts():
    """Fragile fits count like the others. Filters belong to a process, so no task sets one."""
    warnings.simplefilter("ignore", fk.FastKFWarning)


def replicate(technology, years, two_step, starts, rng):
    data = fk.simulate_translog(
        years=years, technology=technology, endogeneity=0.5 * two_step, rng=rng
    )
    options = {**COLUMNS, "technology": technology}
    model = fk.TranslogModel(data, **options, instruments=INSTRUMENTS if two_step else None)
    fit = model.fit(starts=starts, rng=rng)
    ratios = ((fit.params - TRUTH) / fit.std_errors)[TRUTH.index]
    row = {"converged": fit.converged, "covered": (ratios.abs() < 1.96).mean()}
    row["z²"] = (ratios**2).mean()
    if two_step:
        row["score"] = rejects(fit.test_overidentification)
        row["lr"] = rejects(fit.test_overidentification, method="lr")
    return row


def main(replicates=200, starts=8, executor=None, cases=CASES):
    ignore_doubts()
    print("Simulated. Coverage of 95% intervals for B, and rejections by 5% tests of true nulls.")
    for case in cases:
        rows = fk.repeat(partial(replicate, *case, starts), replicates, rng=0, executor=executor)
        table = pd.DataFrame(rows, dtype=float)
        means = "  ".join(f"{name} {value:.3f}" for name, value in table.mean().items())
        print(f"{case[0]}, {case[1]} years, {'two steps' if case[2] else 'one step'}")
        print(f"  {means}  incomplete {table.isna().any(axis='columns').sum()}", flush=True)


if __name__ == "__main__":
    with ProcessPoolExecutor(initializer=ignore_doubts) as pool:
        main(*map(int, sys.argv[1:3]), executor=pool)
