"""Substitution in every nest of a production function, from one call."""

import os
from pathlib import Path

import pandas as pd

import fastkf as fk
from fastkf.models.ces import paasche_index

folder = os.environ.get("FASTKF_REFERENCE_DATA")
if folder:
    print("All US industries, 1947-2010: World KLEMS (Jorgenson, Ho and Samuels 2012).")
    print("The inputs are capital, energy, labour, services and materials.\n")
    data = pd.read_csv(Path(folder, "us_klems_1947_2010.csv")).query("code == 'TOT'")
    columns = {"K": "k", "E": "e", "L": "l", "S": "serv", "M": "mat"}
    model = fk.NestedCESModel(
        data,
        nests=(((("K", "E"), "L"), "S"), "M"),
        prices={label: f"p_{name}" for label, name in columns.items()},
        values={label: f"v_{name}" for label, name in columns.items()},
    )
else:
    print("Simulated data: sigma is 0.3 between K and E, and 0.7 between their sum and L.\n")
    inner = fk.simulate_ces(sigma=0.3, rng=1)
    outer = fk.simulate_ces(sigma=0.7, rng=2)
    data = pd.DataFrame({"year": inner["year"], "p_k": inner["r"], "p_e": inner["w"]})
    data[["v_k", "v_e"]] = inner[["K", "L"]].to_numpy() * inner[["r", "w"]].to_numpy()
    # Labour's price and cost stand to the inner nest's as they do in the outer economy.
    index = paasche_index(data, prices=["p_k", "p_e"], values=["v_k", "v_e"])
    data["p_l"] = index["price"] * outer["w"] / outer["r"]
    data["v_l"] = (data["v_k"] + data["v_e"]) * outer.eval("w * L / (r * K)")
    model = fk.NestedCESModel(
        data,
        nests=(("K", "E"), "L"),
        prices={"K": "p_k", "E": "p_e", "L": "p_l"},
        values={"K": "v_k", "E": "v_e", "L": "v_l"},
    )

fit = model.fit()
print(fit)
print("\n90% bootstrap intervals of sigma")
for nest, own in fit.fits.items():
    lower, upper = own.bootstrap(rng=0).conf_int(level=0.9).loc["sigma"]
    print(f"{nest:12}{lower:6.2f} to {upper:.2f}")
