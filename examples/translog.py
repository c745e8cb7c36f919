"""Substitution and technical change in US industries, 1960 to 2005, after Jin and Jorgenson.

Reads World KLEMS (Jorgenson, Ho and Samuels) from the folder FASTKF_REFERENCE_DATA, or else
simulates three industries. Fits all industries from two seeds and compares the maxima, then fits
constant trends and the two-step model. Give a folder as an argument to save the charts there.
"""

import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import fastkf as fk

COLUMNS = {
    "output_price": "p_y",
    "prices": {"K": "p_k", "L": "p_l", "E": "p_e", "M": "p_m"},
    "values": {"K": "v_k", "L": "v_l", "E": "v_e", "M": "v_m"},
    "output_value": "v_y",
}
INSTRUMENTS = [f"z{number}" for number in range(1, 12)]


def read_klems(folder):
    """The file has no instruments, so use last year's price terms and two older prices."""
    data = pd.read_csv(Path(folder) / "us_klems_1947_2010.csv", dtype={"code": str})
    data = data[data["is_aggregate"] == 0].sort_values(["code", "year"])
    relative = np.log(data[["p_k", "p_l", "p_e"]].div(data["p_m"], axis="index"))
    last, older = (relative.groupby(data["code"]).shift(lag).to_numpy() for lag in (1, 2))
    i, j = np.tril_indices(3)
    data[INSTRUMENTS] = np.column_stack([last, last[:, i] * last[:, j], older[:, 1:]])
    data["industry"] = data["code"] + " " + data["name"].str.extract(r"^([\w&-]+)")[0]
    return data[data["year"].between(1960, 2005)]


def timed_fit(label, model, **options):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.FastKFWarning)  # the summaries repeat them
        fits = model.fit(**options)
    count, seconds = fits.status["converged"].sum(), time.perf_counter() - start
    print(f"\n{label}: {count} of {len(fits.status)} converged, in {seconds:.1f} s")
    return fits


def largest_eigenvalue(data, fits):
    """Of B + v v' - diag(v) over industries and years. One is always zero, by homogeneity."""
    largest = -np.inf
    for label, rows in data.groupby("industry"):
        values = rows[list(COLUMNS["values"].values())].to_numpy()
        beta = fits.fits[label].share_elasticities.to_numpy()
        for v in values / values.sum(axis=1, keepdims=True):
            largest = max(largest, np.linalg.eigvalsh(beta + np.outer(v, v) - np.diag(v))[-1])
    return largest


def compare_seeds(first, second):
    a, b = first.status, second.status
    differ = (a["loglike"] - b["loglike"]).abs() > 1e-4
    lower_is_flagged = a["fragile"].where(a["loglike"] < b["loglike"], b["fragile"])
    print(f"The same maximum from both seeds: {(~differ).sum()} of {len(a)}")
    print(f"Different, and neither is fragile: {(differ & ~a['fragile'] & ~b['fragile']).sum()}")
    print(f"Different, and the lower is not fragile: {(differ & ~lower_is_flagged).sum()}")
    if differ.any():
        shown = ["loglike", "fragile"]
        print(pd.concat({"seed 0": a[shown], "seed 1": b[shown]}, axis="columns")[differ].round(2))


def save_charts(fits, folder):
    from matplotlib import pyplot

    charts = {
        "autonomous": lambda: fits.plot("autonomous"),
        "induced": lambda: fits.plot("induced"),
        "energy_bias_to_1980": lambda: fits.plot("bias", share="E", end=1980),
        "energy_bias_projected": lambda: fits.plot("bias", share="E", end=2030),
        "biases": lambda: next(iter(fits.fits.values())).plot(steps=25),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, draw in charts.items():
        draw().figure.savefig(Path(folder) / f"{name}.png")
        pyplot.close()


def main(data, executor=None, starts=None, charts=None):
    model = fk.TranslogIndustries(data, **COLUMNS)
    fits = timed_fit("Seed 0", model, starts=starts, rng=0, executor=executor)
    print(fits)
    print(f"Largest eigenvalue of the concavity matrix: {largest_eigenvalue(data, fits):.1e}")
    compare_seeds(fits, timed_fit("Seed 1", model, starts=starts, rng=1, executor=executor))

    model = fk.TranslogIndustries(data, **COLUMNS, technology="trend")
    trends = timed_fit("Constant trends", model, executor=executor)
    wins = sum(fit.bic < trends.fits[label].bic for label, fit in fits.fits.items())
    print(f"BIC prefers latent technical change in {wins}")

    model = fk.TranslogIndustries(data, **COLUMNS, instruments=INSTRUMENTS)
    two_step = timed_fit("Two-step", model, starts=starts, executor=executor)
    print(two_step.test_overidentification().drop(columns="note").round(3))
    print(
        f"Largest adjusted p-value of relevance: {two_step.test_relevance().p_adjusted.max():.0e}"
    )
    if charts:
        save_charts(fits, charts)


if __name__ == "__main__":
    if folder := os.environ.get("FASTKF_REFERENCE_DATA"):
        print("World KLEMS, 30 US industries")
        table = read_klems(folder)
    else:
        print("Simulated industries. Set FASTKF_REFERENCE_DATA for the US data.")
        table = fk.simulate_translog(industries=3, rng=0)
    with ProcessPoolExecutor() as pool:
        main(table, pool, charts=sys.argv[1] if len(sys.argv) > 1 else None)
