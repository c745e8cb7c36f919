"""A whole default fit of a factor model, from data to smoothed factors, beside statsmodels."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import DynamicFactorMQ

import fastkf as fk
from tests.statespace import models

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels", "ignore:Log-likelihood decreased")


def peer(y, *, univariate):
    """Holding the start stationary, as we do, stops its EM sooner than its default does."""
    model = DynamicFactorMQ(y, factors=1, factor_multiplicities=4, idiosyncratic_ar1=False)
    model.ssm.filter_univariate, model.ssm.filter_collapsed = univariate, True
    return model.fit(em_initialization=False, disp=False)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_factor_model(race, missing):
    rng = np.random.default_rng(0)
    truth = fk.StateSpace(
        transition=np.diag([0.9, 0.7, 0.5, 0.3]),
        design=rng.normal(size=(120, 4)),
        state_cov=np.eye(4),
        obs_cov=np.eye(120),
        initial=fk.Initial.stationary(),
    )
    y = pd.DataFrame(models.with_gaps(rng, truth.simulate(400, rng=1).observations, missing))
    peers = {
        "statsmodels, collapsed": partial(peer, y, univariate=False),
        "statsmodels, collapsed and univariate": partial(peer, y, univariate=True),
    }
    ours = fk.FactorModel(y, factors=4).fit().loglike
    units = y.count() @ np.log(y.std())  # its likelihood is that of standardised data
    assert all(ours > call().llf - units for call in peers.values())
    gaps = f"{missing:.0%} missing" if missing else "no gaps"
    race(
        f"Fit: 4 factors, 120 series, 400 periods, {gaps}",
        lambda: fk.FactorModel(y, factors=4).fit().factors,
        peers,
        target=50,
    )
