"""Filter, smooth and forecast the Nile, with the gaps of Durbin and Koopman's section 2.7."""

from timeit import repeat

import fastkf as fk
from fastkf._config import describe_build

_YEARS_SHOWN = [1871, 1880, 1890, 1895, 1900, 1910, 1911, 1930, 1940, 1951, 1970]


def run() -> None:
    flow = fk.datasets.nile()
    gaps = flow.index.isin([*range(1891, 1911), *range(1931, 1951)])
    y = flow.mask(gaps)
    model = fk.StateSpace(
        transition=1, design=1, state_cov=1469.1, obs_cov=15099, state_names=["level"]
    )
    result = model.smooth(y)
    values = y.to_numpy()
    seconds = min(repeat(lambda: model.loglike(values), number=100, repeat=20)) / 100

    print(f"fastkf {fk.__version__}, kernels: {describe_build()}\n")
    print("The Nile at Aswan, 1871-1970 (10^8 m^3), with 1891-1910 and 1931-1950 removed.")
    print("Local level model, variances 15099 and 1469.1, exact diffuse start.")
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
