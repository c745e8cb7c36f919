"""Split a simulated series into a trend and an AR(2) cycle, by maximum likelihood."""

import numpy as np

import fastkf as fk
from fastkf import Initial, Parameter


def trend_and_cycle(drift, ar, trend_var, cycle_var):
    return {
        "transition": [[1, 0, 0], [0, ar[0], ar[1]], [0, 1, 0]],
        "state_intercept": [drift, 0, 0],
        "state_cov": np.diag([trend_var, cycle_var, 0]),
        "design": [1, 1, 0],
        "obs_cov": 0,
        "initial": Initial.blocks(Initial.diffuse(1), Initial.stationary()),
        "state_names": ["trend", "cycle", "last cycle"],
    }


truth = {"drift": 0.8, "ar": [1.5, -0.7], "trend_var": 0.3, "cycle_var": 0.4}
path = fk.StateSpace(**trend_and_cycle(**truth)).simulate(400, rng=1)
y = path.observations

params = {
    "drift": Parameter.free(),
    "ar": Parameter.stationary([1, -0.5]),
    "trend_var": Parameter.positive(),
    "cycle_var": Parameter.positive(),
}
model = fk.CustomModel(y, trend_and_cycle, params, title="Trend and cycle, simulated")
fit = model.fit(starts=8)  # there is also a local maximum with no cycle
print(f"True values: {truth}\n")
print(fit.summary())
print(fit.diagnostics().round(3), end="\n\n")

# Is the drift the true one? Fit again with it fixed.
fixed = fk.CustomModel(y, trend_and_cycle, params | {"drift": Parameter.fixed(0.8)}).fit()
print(fit.lr_test(fixed))

cycle = fit.state_space.smooth(y).bands()["cycle"]
inside = (cycle["lower"] <= path.states[:, 1]) & (path.states[:, 1] <= cycle["upper"])
print(f"\nThe 95% band holds the true cycle in {inside.mean():.0%} of periods.")
