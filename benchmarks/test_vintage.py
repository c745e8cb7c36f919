"""The vintage fit from DataFrame to standard errors, on simulated plants."""

import io

import numpy as np
import pandas as pd
import pytest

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
    ids=["scipy", "NumPy"],
)
def test_fit(race, plants, name, peer, target):
    for own, theirs in zip(ours(plants), peer(plants, RATE), strict=True):
        np.testing.assert_allclose(own[:3], theirs[:3], rtol=2e-3)
    race(
        f"Vintage fit, {PAPERS_SIZE:,} plant-years, beside {name.split()[0]}",
        lambda: ours(plants),
        {name: lambda: peer(plants, RATE)},
        target=target,
    )
