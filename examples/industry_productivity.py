"""From embodied R&D to the productivity that an investment boom buys, industry by industry."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import fastkf as fk

rng = np.random.default_rng(0)
BASE_YEAR, START = 2009, 1963

# Wilson's plant-level estimates (table 3-1), for the nearest of today's industries. He has no
# usable one for computers and electronics, so that is imputed.
WILSONS_GAMMA = {
    "Wood": 0.007,
    "Nonmetallic": 0.006,
    "Primary": 0.080,
    "Fabricated": -0.005,
    "Machinery": 0.031,
    "Electrical": 0.049,
    "Motor": -0.064,
    "Other": 0.098,
    "Furniture": -0.056,
    "Miscellaneous": 0.029,
    "Food": -0.056,
    "Textile": 0.098,
    "Apparel": 0.004,
    "Paper": -0.064,
    "Printing": -0.053,
    "Petroleum": 0.017,
    "Chemical": -0.004,
    "Plastics": 0.084,
}


def real_industries(folder):
    """Hours, and output and investment in millions of 2009 dollars."""
    raw = pd.read_csv(Path(folder, "us_manuf_industries_1947_2016.csv"))
    prices = pd.read_csv(Path(folder, "us_manuf_total_1947_2016.csv"), index_col="year")
    deflator = raw["year"].map(prices["gdp_deflator"] / prices["gdp_deflator"][BASE_YEAR])
    base = raw[raw["year"] == BASE_YEAR].set_index("name")

    def real(name):
        return raw[f"q_{name}"] * raw["name"].map(base[f"v_{name}"] / base[f"q_{name}"])

    data = raw[["year", "hours", "q_k", "q_l", "q_ii"]].assign(
        industry=raw["name"].str.split().str[0],
        output=real("y"),
        materials=real("ii"),
        # A general deflator, since gamma supplies the change in quality. The source rounds to
        # hundreds, so a 0 is taken as 25.
        equipment_investment=raw["v_inv_equip"].clip(lower=25) / deflator,
        structures_investment=real("inv_struct"),
    )
    costs = raw[["v_k", "v_l", "v_ii"]]
    data[["s_k", "s_l", "s_ii"]] = costs.div(costs.sum(axis=1), axis=0)
    return data


def simulated_rd(names, years):
    """Investment shares of three product fields, and the R&D on each."""
    fields = ["computers", "machines", "vehicles"]
    t = years - years[0]
    mix = rng.dirichlet([2, 8, 3], len(names))[..., None] * np.exp(np.outer([0.03, 0, 0], t))
    index = pd.MultiIndex.from_product([names, fields, years], names=["industry", "field", "year"])
    shares = pd.DataFrame({"share": (mix / mix.sum(axis=1, keepdims=True)).ravel()}, index)
    index = pd.MultiIndex.from_product([fields, years], names=["field", "year"])
    rd = pd.DataFrame({"rd": 0.01 * np.exp(np.outer([0.07, 0.02, 0.03], t)).ravel()}, index)
    return shares, rd


folder = os.environ.get("FASTKF_REFERENCE_DATA")
if folder:
    print("19 US manufacturing industries, 1947-2016 (BEA and BLS), with Wilson's gamma.")
    print("Simulated: R&D and investment by product field, and the input-output matrix.")
    print("Assumed: 3% decay of structures, 2,000 hours a job, and growth after 2016.\n")
    data, estimated, hours_per_job = real_industries(folder), pd.Series(WILSONS_GAMMA), 0.002
else:
    print("Simulated industries: every input is simulated. Set FASTKF_REFERENCE_DATA to")
    print("the folder of us_manuf_industries_1947_2016.csv to use real ones.\n")
    data, hours_per_job = fk.industry.simulate_industries(industries=8, rng=rng), 2.0
    estimated = pd.Series(rng.normal(0.05, 0.01, 7), pd.Index(range(1, 8), name="industry"))
names, years = sorted(data["industry"].unique()), np.unique(data["year"])

# Chapter 3: embodied R&D, and a gamma for every industry.
shares, rd = simulated_rd(names, years)
embodied = fk.industry.embodied_rd(shares, rd, base_year=BASE_YEAR)
data = data.join(embodied, on=["industry", "year"])
mean_rd = embodied["phi2"].groupby("industry").mean()
print("The R&D is simulated, so any relation to it below is chance.")
print(fk.industry.correlations(estimated, mean_rd.loc[estimated.index]).round(3), end="\n\n")
imputation = fk.industry.impute_gamma(estimated, mean_rd)
print(imputation, end="\n\n")
if folder:
    inputs = {"q_k": "s_k", "q_l": "s_l", "q_ii": "s_ii"}
    data["solow"] = fk.industry.solow_residual(data, shares=inputs)
    options = {"dependent": "solow", "regressors": "phi2", "cluster": True, "missing": "drop"}
    methods = ("between", "within", "difference")
    fits = {name: fk.industry.panel_regression(data, method=name, **options) for name in methods}
    print(fk.compare(fits), end="\n\n")

# Chapter 4: stocks, and the productivity equations side by side.
buckets = fk.decay.buckets(initial=0.989)
prior = {"prior_years": 60, "prior_growth": 0.02} if folder else {}
equipment = fk.industry.Capital(decay=buckets, gamma=imputation.gamma, numeraire=BASE_YEAR, **prior)
structures = fk.industry.Capital(decay=fk.decay.geometric(0.03), **prior)
unadjusted = fk.industry.Capital(decay=buckets, **prior)
data["equipment"] = equipment.stock(data, investment="equipment_investment")
data["unadjusted_equipment"] = unadjusted.stock(data, investment="equipment_investment")
data["structures"] = structures.stock(data, investment="structures_investment")
model = fk.industry.ProductivityModel(data, start=START)
forms = [1, 3, 6, 8] if folder else []
forms += [fk.industry.Specification(number, materials=False) for number in (3, 8)]
print(model.compare([*forms, "3'", '4"', 12, 5]), end="\n\n")

# Chapter 5: an equation for each industry, and 2% more equipment investment for 15 years.
choice = model.choose(["3'", '4"', 12])
print(choice, end="\n\n")
label = "Printing" if folder else names[0]
print(f'Simulated errors of 0.5% in output, in specification 4" for industry {label}')
print(model.fit(label, '4"').measurement_bias(200, rng=rng).round(4), end="\n\n")

last = data[data["year"] == years[-1]].set_index("industry").loc[names]
purchases = rng.dirichlet(np.ones(len(names)), len(names)).T * 0.3
sales = np.minimum(0.6 * last["output"] / (purchases @ last["output"]), 1)  # leave some demand
requirements = pd.DataFrame(purchases, names, names).mul(sales, axis=0)
last["final_demand"] = last["output"] - requirements @ last["output"]
flows = last[["final_demand", "equipment_investment", "structures_investment"]]
paths = pd.concat({years[-1] + h: flows * 1.02**h for h in range(1, 16)}, names=["year"])
paths["hours_per_job"] = hours_per_job
block = fk.industry.ProductivityBlock(
    data, equations=choice, requirements=requirements, equipment=equipment, structures=structures
)
print(block.shock(paths, size=0.02))
print("Final demand is the same in both runs, so output is too, and hours fall.")
