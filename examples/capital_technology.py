"""Capital and technology in US manufacturing, after Chen and Zadrozny.

If FASTKF_REFERENCE_DATA names a folder with us_manuf_total_1947_2016.csv (BEA and BLS), that is
fitted. Otherwise the data are simulated at the paper's estimates. Either way research is missing
before 1969. Give a folder as the argument to save charts like the paper's figures 2 and 3 there.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import fastkf as fk
from fastkf.models.capital_technology import PAPER_ESTIMATES, Equilibrium


def manufacturing(folder):
    """Real prices and quantities, and the usual estimates of the two stocks."""
    raw = pd.read_csv(Path(folder) / "us_manuf_total_1947_2016.csv", index_col="year")
    prices = {
        "output_price": "p_y",
        "investment_price": "p_inv",
        "research_price": "p_rd_manuf",
        "labor_price": "p_l",
        "materials_price": "p_ii",
    }
    data = pd.DataFrame({name: raw[own] / raw["gdp_deflator"] for name, own in prices.items()})
    data["output"], data["labor"], data["investment"] = raw["q_y"], raw["hours"], raw["q_inv"]
    data["research"] = raw["v_rd_manuf"] / raw["p_rd_manuf"]

    # The Törnqvist index of total factor productivity.
    growth = np.log(raw["q_y"]).diff()
    for name in ("k", "l", "ii"):
        share = (raw[f"v_{name}"] / raw["v_y"]).rolling(2).mean()
        growth -= share * np.log(raw[f"q_{name}"]).diff()
    productivity = np.exp(growth.fillna(0).cumsum())
    return data, {
        "capital": raw["q_stock"].rename("published stock"),
        "technology": productivity.rename("Solow residual"),
    }


def simulated():
    data = Equilibrium(PAPER_ESTIMATES).simulate(70, first_year=1947, rng=0)
    data.loc[:1968, ["research", "research_price"]] = np.nan
    return data, {name: data.pop(name).rename("truth") for name in ("capital", "technology")}


def save_charts(fit, benchmarks, folder):
    from matplotlib import pyplot

    for shock in ("demand", "technology"):
        axes = fit.equilibrium.plot_impulse_response(shock)
        axes[0].figure.savefig(folder / f"response_to_{shock}.png")
    figure, axes = pyplot.subplots(2, figsize=(7, 7), layout="constrained")
    for ax, (name, benchmark) in zip(axes, benchmarks.items(), strict=True):
        fit.plot(name, benchmark=benchmark, ax=ax)
    figure.savefig(folder / "stocks.png")


def main(charts=None, starts=4):
    if folder := os.environ.get("FASTKF_REFERENCE_DATA"):
        print("US manufacturing, 1947-2016, from BEA and BLS.\n")
        data, benchmarks = manufacturing(folder)
    else:
        print("Simulated data, at the paper's estimates.\n")
        data, benchmarks = simulated()
    model = fk.CapitalTechnologyModel(data, standardize=bool(folder))
    fit = model.fit(starts=starts, constrain_prices=True)
    print(fit, fit.test_overidentification(), sep="\n\n", end="\n\n")

    shares = 100 * fit.equilibrium.variance_decomposition().loc["total"]
    print("Percent of the endogenous variables' variance 10 years ahead, by shock:")
    print(shares.round(1).to_string(header=False), end="\n\n")
    stocks = fit.stocks()
    print("Filtered stocks:")
    print(stocks.iloc[9::10].drop(columns=["lower", "upper"], level=1).round(3), end="\n\n")
    for name, benchmark in benchmarks.items():
        correlation = stocks[name, "mean"].loc[1969:].corr(benchmark)
        print(f"From 1969, {name} and the {benchmark.name} have correlation {correlation:.2f}.")
    if charts:
        save_charts(fit, benchmarks, Path(charts))
    return fit


if __name__ == "__main__":
    main(*sys.argv[1:2])
