"""The vintage-capital part of `fastkf demo`."""

import time

from fastkf import decay
from fastkf.models.vintage import VintageModel, simulate_plants

_GAMMA = 0.116


def run() -> None:
    """Fit 100,000 simulated plant-years, and print the result."""
    schedule = decay.geometric(0.08)
    plants = simulate_plants(100_000, params={"gamma": _GAMMA}, decay=schedule, rng=0)
    start = time.perf_counter()
    fit = VintageModel(plants, decay=schedule, utilization=True).fit()
    seconds = time.perf_counter() - start
    print(f"Embodied technical change in {fit.nobs:,} simulated plant-years")
    print(f"The true gamma is {_GAMMA}. From DataFrame to standard errors: {seconds:.2f} s.\n")
    print(fit.summary())
