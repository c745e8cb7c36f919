"""Labelled covariances that are made late are those that statsmodels makes at once."""

import copy
import pickle
from types import SimpleNamespace

import pandas as pd
import pytest
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.mlemodel import MLEResults

import fastkf as fk

from .matching import assert_same
from .statsmodels_models import CYCLE, QUIET_PEER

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
    assert isinstance(ours.states, SimpleNamespace)
    assert b"fastkf" not in pickle.dumps(copy.copy(ours.states))
    for name, frame in vars(theirs.states).items():
        if frame is None:
            assert getattr(ours.states, name) is None
        else:
            pd.testing.assert_frame_equal(getattr(ours.states, name), frame, rtol=0, atol=1e-12)
    assert dir(ours.states) == dir(theirs.states)
    assert not hasattr(ours.states, "other")
    for holder in (lambda r: r), (lambda r: r.filter_results):
        assert_same(holder(ours).predicted_state_cov, holder(theirs).predicted_state_cov)


def test_a_results_class_of_the_users_sees_the_covariances():
    class Own(MLEResults):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.spread = self.states.smoothed_cov.to_numpy()

    assert_same(*[m.smooth(PARAMS, cov_type="none", results_class=Own).spread for m in pair()])
