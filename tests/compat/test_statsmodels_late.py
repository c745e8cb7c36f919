"""Parts of the results that are made late are those that statsmodels makes at once."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.mlemodel import MLEResults

import fastkf as fk

from .matching import assert_same
from .statsmodels_models import CYCLE, PANEL, QUIET_PEER

pytestmark = QUIET_PEER
Y = pd.Series(CYCLE[:12], pd.period_range("2000-01", periods=12, freq="M"))
PARAMS = [0.5, 0.3, 1]


def pair():
    return fk.accelerate(tsa.SARIMAX(Y[:10], order=(1, 0, 1))), tsa.SARIMAX(Y[:10], order=(1, 0, 1))


@pytest.mark.parametrize("step", ["filter", "smooth"])
@pytest.mark.parametrize(
    "way", [lambda r: r, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_states_of_an_extension(step, way):
    ours, theirs = (way(getattr(m, step)(PARAMS, cov_type="none").extend(Y[10:])) for m in pair())
    assert vars(ours.states).keys() == vars(theirs.states).keys()
    for name, frame in vars(theirs.states).items():
        if frame is None:
            assert getattr(ours.states, name) is None
        else:
            pd.testing.assert_frame_equal(getattr(ours.states, name), frame, rtol=0, atol=1e-12)
    assert isinstance(ours.data, type(theirs.data))
    for name in "smoothing_error", "smoothed_state_disturbance", "smoothed_state_disturbance_cov":
        assert_same(getattr(ours._results, name), getattr(theirs._results, name), name=name)


def test_a_results_class_of_the_users_sees_the_covariances():
    class Own(MLEResults):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.spread = self.states.smoothed_cov.to_numpy()

    assert_same(*[m.smooth(PARAMS, cov_type="none", results_class=Own).spread for m in pair()])


@pytest.mark.parametrize("way", ["read", "pickle", "remove_data"])
def test_a_covariance_from_a_few_periods_waits_until_it_is_read(way):
    def extended():
        y = pd.DataFrame(PANEL[:26, :2], columns=["a", "b"])
        model = tsa.VARMAX(y[:20], trend="n")
        return model.smooth(model.start_params, cov_type="none").extend(y[20:])

    with fk.accelerated() as block:
        ours = extended()
        assert set(fk.acceleration_report(block).step) == {"smooth"}
    theirs = extended()
    if way == "pickle":
        assert b"fastkf" not in pickle.dumps(ours)
        ours = pickle.loads(pickle.dumps(ours))
    elif way == "remove_data":
        ours.remove_data()
    # Six periods cannot identify seven parameters, so compare what any pseudo-inverse gives.
    scores = theirs.model.score_obs(theirs.params)
    projection = scores @ np.linalg.pinv(scores)
    assert_same(scores @ np.asarray(ours.cov_params()) @ scores.T, projection, 1e-6)
    assert ours.cov_kwds == theirs.cov_kwds
    pd.testing.assert_frame_equal(ours.states.smoothed, theirs.states.smoothed)
