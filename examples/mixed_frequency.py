"""Monthly output from a quarterly total and two monthly indicators, on simulated data.

One factor drives everything. The state also holds its two lags, so that a quarter is an exact
sum of three months. Unobserved months, and an indicator that starts late, are just gaps.
"""

import numpy as np
import pandas as pd

import fastkf as fk

model = fk.StateSpace(
    transition=[[0.8, 0, 0], [1, 0, 0], [0, 1, 0]],
    selection=[[1], [0], [0]],
    state_cov=1,
    design=[[1, 1, 1], [0.9, 0, 0], [0.5, 0, 0]],
    obs_cov=[[0, 0, 0], [0, 1.0, 0.3], [0, 0.3, 0.6]],
    initial=fk.Initial.stationary(),
    state_names=["output", "last month", "two months ago"],
)

months = pd.period_range("1990-01", "2019-11", freq="M")
truth = model.simulate(len(months), rng=0)
data = pd.DataFrame(truth.observations, months, ["quarterly output", "sales", "survey"], copy=True)
data.loc[months.month % 3 != 0, "quarterly output"] = np.nan
data.loc[:"1999-12", "survey"] = np.nan

monthly = model.smooth(data).bands()["output"].assign(truth=truth.states[:, 0])
print("Monthly output, simulated and estimated\n", monthly.tail(5).round(2), sep="")
covered = monthly["truth"].between(monthly["lower"], monthly["upper"]).mean()
print(f"\nThe 95% bands hold the truth in {covered:.0%} of {len(months)} months.")

nowcast = model.forecast(data, 1).bands()["quarterly output"]
print("\nThe quarter that ends next month\n", nowcast.round(2), sep="")
