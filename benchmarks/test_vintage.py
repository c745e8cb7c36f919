"""The vintage fit from DataFrame to standard errors, on simulated plants."""

import io
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import fastkf as fk
from benchmarks import vintage_peers

RATE = 0.08
PAPERS_SIZE = 96_846


def as_read_from_a_file(nobs):
    """Unsorted, with text ids for plants and industries."""
    data = fk.simulate_plants(nobs, rng=0).sample(frac=1, random_state=0)
    data["industry"] = "SIC " + data["industry"].astype(str)
    return pd.read_csv(io.StringIO(data.to_csv(index=False)))


@pytest.fixture(scope="module")
def plants():
    return as_read_from_a_file(PAPERS_SIZE)


def ours(data):
    fit = fk.VintageModel(data, decay=fk.decay.geometric(RATE), utilization=True).fit()
    return fit.params, fit.std_errors


@pytest.mark.parametrize(
    ("name", "peer", "target"),
    [
        ("scipy least_squares", vintage_peers.least_squares, 50),
        ("NumPy variable projection", vintage_peers.variable_projection, 8),
    ],
)
def test_fit(race, plants, name, peer, target):
    for own, theirs in zip(ours(plants), peer(plants, RATE), strict=True):
        np.testing.assert_allclose(own[:3], theirs[:3], rtol=2e-3)
    race(
        f"Vintage fit, {PAPERS_SIZE:,} plant-years",
        lambda: ours(plants),
        {name: lambda: peer(plants, RATE)},
        target=target,
    )


def test_growth_to_a_million_rows(benchmark, plants, capsys):
    """Prints the growth in time. Memory, which does not depend on the machine, is asserted."""
    large = as_read_from_a_file(1_000_000)

    def peak_bytes(data):
        tracemalloc.start()
        try:
            ours(data)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    times = {len(plants): [], len(large): []}

    def timed(data):
        start = time.perf_counter()
        ours(data)
        times[len(data)].append(time.perf_counter() - start)

    with threadpool_limits(1):
        benchmark.pedantic(lambda: timed(large), setup=lambda: timed(plants), rounds=7)
    short, long = (min(own) for own in times.values())
    little, much = peak_bytes(plants), peak_bytes(large)
    table = large.memory_usage(deep=True).sum()
    benchmark.extra_info.update(time_growth=long / short, peak_bytes=much)
    with capsys.disabled():
        print(
            f"\nVintage fit, {len(large) / len(plants):.1f}× the rows: {long:.2f} s "
            f"({long / short:.1f}×); {much / 1e6:.0f} MB at the peak ({much / little:.1f}×), "
            f"beside {table / 1e6:.0f} MB for the DataFrame"
        )
    assert much / little < 11
    assert much + table < 1e9
