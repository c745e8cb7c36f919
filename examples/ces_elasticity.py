"""The elasticity of substitution in the United States, by both estimators."""

import os
from pathlib import Path

import pandas as pd

import fastkf as fk

folder = os.environ.get("FASTKF_REFERENCE_DATA")
if folder:
    print("US private sector, 1948-1998: Antràs's configuration C, rebuilt from BEA data\n")
    data = pd.read_csv(Path(folder, "us_antras_rebuild_1948_1998.csv"))
    inputs = {"prices": ("R", "W"), "quantities": ("K", "L")}
    instruments = ["population", "gov_wage", "gov_capital"]
    others = {"output": "Y", "output_price": "PY", "instruments": instruments}
else:
    print("United States, 1950-2019: Penn World Table 10.0; the instrument is population\n")
    data = fk.datasets.penn_world_table("USA")
    inputs = {"prices": ("r", "w"), "quantities": ("K", "L")}
    others = {"output": "Y", "instruments": ["pop"]}

smooth = fk.CESModel(data, **inputs).fit()
print(smooth, smooth.bootstrap(rng=0).summary(level=0.9), sep="\n\n")
print("\nsigma at other values of smoothing")
print(smooth.smoothing_table().drop(columns=["alpha", "loglike"]).round(3), end="\n\n")

biased = fk.CESRegression(data, **inputs, **others)
neutral = fk.CESRegression(data, **inputs, technology="neutral")
print(biased.table(), end="\n\n")
fits = {
    "Neutral": neutral.fit(),
    "Linear trend": biased.fit(),
    "Saikkonen": biased.fit(method="saikkonen"),
    "Smooth trend": smooth,
}
print(fk.compare(fits, params=["sigma", "bias"], digits=3))
