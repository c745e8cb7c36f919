"""Fit the Nile, then smooth and forecast it with the gaps of Durbin and Koopman's section 2.7."""

from timeit import repeat
from typing import Any

import fastkf as fk
from fastkf._config import describe_build

_YEARS_SHOWN = [1871, 1880, 1890, 1895, 1900, 1910, 1911, 1930, 1940, 1951, 1970]


def _local_level(level: float, noise: float) -> dict[str, Any]:
    return {
        "transition": 1,
        "design": 1,
        "state_cov": level,
        "obs_cov": noise,
        "state_names": ["level"],
    }


def run() -> None:
    flow = fk.datasets.nile()
    params = {"level": fk.Parameter.positive(), "noise": fk.Parameter.positive()}
    title = "Variances of the local level model, by maximum likelihood"
    fit = fk.CustomModel(flow, _local_level, params, title=title).fit()
    gaps = flow.index.isin([*range(1891, 1911), *range(1931, 1951)])
    y = flow.mask(gaps)
    model = fit.state_space
    result = model.smooth(y)
    values = y.to_numpy()
    seconds = min(repeat(lambda: model.loglike(values), number=100, repeat=20)) / 100

    print(f"fastkf {fk.__version__}, kernels: {describe_build()}\n")
    print("The Nile at Aswan, 1871-1970 (10^8 m^3), from an exact diffuse start.")
    print(fit.summary())
    print("\nThe fitted model on the same data, with 1891-1910 and 1931-1950 removed.")
    print(f"Log-likelihood {result.loglike:.4f}, evaluated in {seconds * 1e6:.1f} microseconds.\n")

    print(f"year {'flow':>8} {'filtered':>9} {'smoothed':>9} {'95% band':>16}")
    filtered = result.to_frame("filtered_mean")["level"]
    smoothed = result.bands("smoothed")["level"]
    for year in _YEARS_SHOWN:
        mean, _, lower, upper = smoothed.loc[year]
        seen = f"{y[year]:.0f}".replace("nan", "missing")
        print(f"{year} {seen:>8} {filtered[year]:9.1f} {mean:9.1f} {lower:8.1f} {upper:7.1f}")

    print(f"\nyear {'forecast':>28} {'95% interval':>16}")
    for year, mean, _, lower, upper in model.forecast(y, 3).bands().itertuples():
        print(f"{year} {mean:28.1f} {lower:8.1f} {upper:7.1f}")
