"""Parts of the results that are made late are those that statsmodels makes at once."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.mlemodel import MLEResults
from statsmodels.tsa.statespace.tools import compute_smoothed_state_weights

import fastkf as fk

from .matching import assert_same
from .statsmodels_models import CYCLE, EXOG, PANEL, QUIET_PEER, RAGGED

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
            self.spread = self.states.smoothed_cov.to_numpy(copy=True)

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


def test_a_results_class_may_call_its_base_by_name():
    class Own(MLEResults):
        def __init__(self, *arguments, **options):
            MLEResults.__init__(self, *arguments, **options)

    ours, theirs = (m.smooth(PARAMS, results_class=Own) for m in pair())
    pd.testing.assert_series_equal(ours.forecast(2), theirs.forecast(2))
    pd.testing.assert_frame_equal(ours.states.smoothed, theirs.states.smoothed)
    assert_same(ours.smoother_results.smoothing_error, theirs._results.smoothing_error)
    assert_same(ours._results.smoothing_error, theirs._results.smoothing_error)


def noisy_pair():
    models = [tsa.VARMAX(RAGGED[:20, :2], measurement_error=True) for _ in range(2)]
    return fk.accelerate(models[0]), models[1]


LATE = "kalman_gain", "tmp2", "smoothed_state_disturbance", "smoothed_measurement_disturbance_cov"


@pytest.mark.parametrize("step", ["filter", "smooth"])
def test_writing_in_the_results_leaves_the_late_ones_alone(step):
    ours, theirs = (getattr(m, step)(m.start_params, return_ssm=True) for m in noisy_pair())
    names = ["predicted_state", "predicted_state_cov", "forecasts_error_cov", "state_cov"]
    for name in names + ["smoothed_state_cov", "scaled_smoothed_estimator"] * (step == "smooth"):
        getattr(ours, name)[:] = np.nan
    for name in LATE if step == "smooth" else LATE[:1]:
        assert_same(getattr(ours, name), getattr(theirs, name), name=name)


def test_threads_may_read_the_same_results():
    ours, theirs = (m.smooth(m.start_params, return_ssm=True) for m in noisy_pair())
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda name: getattr(ours, name), LATE * 2))
    assert_same(found, [getattr(theirs, name) for name in LATE * 2])


@pytest.mark.parametrize("read", ["decomposition", "weights"])
@pytest.mark.parametrize("way", ["same", "pickle", "deepcopy", "accelerate", "draw"])
@pytest.mark.parametrize("block", [False, True])
def test_weights_outlive_a_block_and_a_pickle(block, way, read):
    def smoothed(change):
        model = change(tsa.SARIMAX(Y, EXOG[:12, 0], order=(1, 0, 1), trend="c"))
        model.smooth([0, 0, 0.1, 0.1, 2], cov_type="none", tolerance=0)  # on statsmodels' objects
        return model.smooth([0.2, 1, *PARAMS], cov_type="none")

    def find(results):
        if read == "weights":
            return compute_smoothed_state_weights(results)
        return [frame.to_numpy(copy=True) for frame in results.get_smoothed_decomposition()]

    if block:
        with fk.accelerated():
            ours = smoothed(lambda model: model)
    else:
        ours = smoothed(fk.accelerate)
    if way == "pickle":
        assert (b"fastkf" in pickle.dumps(ours)) != block
        ours = pickle.loads(pickle.dumps(ours))
    elif way == "deepcopy":
        ours = copy.deepcopy(ours)
    elif way == "accelerate":
        fk.accelerate(ours.model)
    elif way == "draw":
        ours.model.simulation_smoother().simulate()
    theirs = smoothed(lambda model: model)
    if block and way in ("pickle", "deepcopy") and read == "decomposition":
        theirs = copy.deepcopy(theirs)  # a plain copy is statsmodels' own, with the errors of one
    assert_same(find(ours), find(theirs))
