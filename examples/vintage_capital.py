"""Wilson's Table 2-1 and what follows from it, on simulated plants.

His Census data are confidential, so the panel is simulated at his size and estimates. If
FASTKF_REFERENCE_DATA names a folder with the Chilean manufacturing survey, that is fitted too.
"""

import os
from pathlib import Path

import pandas as pd

import fastkf as fk
from fastkf.models.vintage import Equation, Sample, Stock

DECAY = fk.decay.geometric(0.08)


def simulated():
    plants = fk.simulate_plants(decay=DECAY, rng=0)
    base, learning = Equation(controls=["multi"]), Equation(controls=["multi"], spikes=True)
    full = {"utilization": True, "equation": learning}
    models = {
        "A": fk.VintageModel(plants, decay=DECAY, equation=base),
        "B": fk.VintageModel(plants, decay=DECAY, equation=base, utilization=True),
        "C": fk.VintageModel(plants, decay=DECAY, **full),
        "D": fk.VintageModel(plants, decay=DECAY, stock=Stock(average_vintage=True), **full),
    }
    fits = {label: model.fit() for label, model in models.items()}

    print("Simulated plants. The truth is gamma 0.116, multi 0.080, beta 0.319,")
    print("theta 0.529, alpha 0.114, eta 0.018 and tau 2.219.")
    print("A: base. B: with utilisation. C: and spikes. D: C by the average vintage.\n")
    shown = ["gamma", "multi", "beta", "theta", "alpha", "eta", "tau"]
    print(fk.compare(fits, params=shown, digits=3), end="\n\n")
    print(fits["C"].profile(), end="\n\n")
    fractions = {f: fk.decay.geometric(0.12, fraction=f) for f in (0, 0.25, 0.5, 0.75, 1)}
    print("Physical decay as a fraction of 12% a year:")
    print(models["C"].decay_sweep(fractions), end="\n\n")
    print("Yearly growth in column C:")
    print(fits["C"].growth_accounting().round(4).to_string())


def chile(folder):
    plants = pd.read_csv(folder / "chile_enia_plants_1986_1994.csv")
    prices = pd.read_csv(folder / "chile_enia_deflators.csv")
    plants = plants.assign(isic3=plants["isic"] // 10).merge(prices, how="left")
    for name in ("output", "materials", "energy"):
        plants[name] = plants[name] / plants[f"p_{name}"]
    plants["investment"] = plants["inv_mach"] / plants["p_mach"]
    fits = {
        label: fk.VintageModel(
            plants,
            decay=DECAY,
            utilization=True,
            columns={"labor": "workers", "industry": "isic3"},
            equation=Equation(effects=["year", "industry"]),
            sample=Sample(born_after=born_after),
        ).fit()
        for label, born_after in [("Entrants", 1986), ("All plants", None)]
    }
    print("\nReal plants: INE Chile, annual manufacturing survey, 1986-1994.\n")
    print(fk.compare(fits), fits["Entrants"].sample, fits["Entrants"].profile(), sep="\n\n")


if __name__ == "__main__":
    simulated()
    if folder := os.environ.get("FASTKF_REFERENCE_DATA"):
        chile(Path(folder))
