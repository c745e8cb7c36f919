"""What a user may pass, and what happens when it is wrong."""

import _thread
import copy
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastkf as fk

from . import models
from .dense import condition

MODEL, MEAN, COV = models.random_model(np.random.default_rng(0), 3, 2)
WHOLE = np.random.default_rng(1).integers(0, 9, size=(8, 2)).astype(float)
GAPS = np.where(WHOLE % 4 == 0, np.nan, WHOLE)


def unaligned(y):
    return np.frombuffer(b"\0" + y.tobytes(), offset=1).reshape(y.shape)


@pytest.mark.kernel
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda y: np.repeat(np.repeat(y, 3, axis=0), 2, axis=1)[::3, ::2],
        lambda y: y[::-1, ::-1].copy()[::-1, ::-1],
        lambda y: np.broadcast_to(y, y.shape),
        unaligned,
        lambda y: y.astype("f2"),
        lambda y: y.astype("f4"),
        lambda y: y.astype(">f8"),
        lambda y: y.astype(np.longdouble),
        lambda y: y.tolist(),
        lambda y: np.where(np.isnan(y), None, y).tolist(),
        lambda y: np.where(np.isnan(y), pd.NA, y),
        lambda y: np.ma.array(np.nan_to_num(y, nan=np.inf), mask=np.isnan(y)),
        lambda y: np.ma.array(WHOLE.astype("u1"), mask=np.isnan(y)),
        lambda y: list(np.ma.array(WHOLE, mask=np.isnan(y))),
        pd.DataFrame,
        lambda y: pd.DataFrame(y).astype("Float64"),
        lambda y: pd.DataFrame(y).astype({0: "Int16", 1: "float32"}),
    ],
)
def test_any_dtype_stride_and_missing_marker(convert):
    y, expected = convert(GAPS), condition(MODEL, GAPS, MEAN, COV)
    before = repr(y)
    assert MODEL.loglike(y) == pytest.approx(expected.loglike, rel=1e-12)
    assert_allclose(MODEL.smooth(y).obs_disturbance, expected.obs_disturbance, atol=1e-11)
    assert repr(y) == before


@pytest.mark.parametrize(
    "convert", [np.asfortranarray, unaligned, pd.DataFrame, sparse.csr_array, np.ndarray.tolist]
)
def test_any_form_of_matrix(convert):
    names = ["transition", "design", "selection", "state_cov", "obs_cov"]
    ss = MODEL.replace(**{name: convert(getattr(MODEL, name)) for name in names})
    assert ss.loglike(GAPS) == MODEL.loglike(GAPS)


def test_a_singular_covariance_may_come_in_single_precision():
    cov = models.covariance(np.random.default_rng(0), 3, rank=1)
    single = MODEL.replace(state_cov=cov.astype("f4"))
    assert single.loglike(GAPS) == pytest.approx(
        MODEL.replace(state_cov=cov).loglike(GAPS), rel=1e-6
    )
    assert pickle.loads(pickle.dumps(single)).loglike(GAPS) == single.loglike(GAPS)


def test_models_and_results_share_nothing_with_their_inputs():
    cov, y = np.array([[2, 1 + 1e-13], [1, 2]]), GAPS.copy()
    ss = MODEL.replace(obs_cov=cov)
    result, expected = ss.smooth(y), ss.smooth(y).state_disturbance
    assert cov[0, 1] != cov[1, 0]
    cov[:] = y[:] = 0
    assert_array_equal(result.state_disturbance, expected)
    for array in (ss.obs_cov, result.smoothed_mean, result.filtered_cov, result.innovations):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError, match="replace"):
        ss.obs_cov = cov
    with pytest.raises(AttributeError):
        result.loglike = 0


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_pickling(clone):
    result = MODEL.smooth(GAPS)
    assert clone(MODEL).loglike(GAPS) == MODEL.loglike(GAPS)
    assert_array_equal(clone(result).smoothed_lag_cov, result.smoothed_lag_cov)
    for made, name in [
        (result, "smoothed_mean"),
        (result, "smoothed_lag_cov"),
        (MODEL.forecast(GAPS, 2), "mean"),
        (MODEL.simulate(2), "states"),
        (fk.batch.smooth(MODEL, GAPS[None]), "smoothed_mean"),
        (fk.batch.forecast(MODEL, GAPS[None], 2), "mean"),
    ]:
        assert not getattr(clone(made), name).flags.writeable


def in_period(t, matrix, bad):
    path = np.tile(matrix, (8, 1, 1))
    path[t] = bad
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.ones((3, 2))}, r"transition has shape \(3, 2\).*square"),
        ({"transition": np.ones((0, 0))}, "transition.*no empty axis"),
        ({"transition": None}, "transition is None"),
        ({"transition": np.ones((3, 3, 8))}, r"transition has shape \(3, 3, 8\).*first axis"),
        ({"design": np.ones((3, 2))}, "design has shape.*transition has 3 states"),
        ({"design": [[1, 2, 3], [1]]}, "design is not a rectangular array"),
        ({"design": "abc"}, "design must hold real numbers"),
        ({"design": np.ones((2, 3)) * 1j}, "design must hold real numbers.*complex"),
        ({"obs_cov": [1, 2]}, "obs_cov has shape.*np.diag"),
        ({"obs_cov": 1}, "obs_cov has shape.*design has 2 series"),
        ({"state_cov": 1, "selection": None}, "state_cov.*pass selection"),
        ({"obs_intercept": np.zeros(8)}, "obs_intercept has shape.*first axis"),
        ({"state_intercept": [0, np.nan, 0]}, r"state_intercept\[1\] is nan.*finite"),
        ({"design": in_period(5, MODEL.design, np.inf)}, r"design\[5, 0, 0\] is inf \(period 5\)"),
        ({"obs_cov": np.diag([1e12, -1e-12])}, r"obs_cov is not a covariance.*\[1, 1\].*negative"),
        ({"obs_cov": [[1e-20, 0], [1e-20, 3e-20]]}, "obs_cov.*not symmetric.*Cholesky"),
        ({"obs_cov": [[0, 1e-30], [1e-30, 1]]}, "obs_cov.*correlation above 1"),
        ({"state_cov": 1.6 * np.eye(3) - 0.6}, "state_cov.*not positive semidefinite"),
        (
            {"obs_cov": in_period(6, np.eye(2), -np.eye(2))},
            "obs_cov is not a covariance in period 6",
        ),
        ({"design": np.ones((8, 2, 3)), "obs_intercept": np.ones((7, 2))}, "design has 8 periods"),
        ({"state_names": ["a", "b", "a"]}, "3 different labels"),
        ({"state_names": [["a"], "b", "c"]}, "3 different labels"),
    ],
)
def test_bad_matrices(changes, message):
    with pytest.raises(fk.InputError, match=message):
        MODEL.replace(**changes)


@pytest.mark.parametrize("method", ["loglike", "filter", "smooth", "simulate_smoothed"])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (GAPS.T, r"y has shape \(2, 8\).*y\.T"),
        (GAPS[:, 0], r"must be \(periods, 2\)"),
        (GAPS[None], "y has shape"),
        (3.0, "y has shape"),
        (None, "y has shape"),
        ([[1, 2], [3]], "rectangular"),
        (pd.DataFrame({"a": [1, 2], "b": [3, "4"]}), r"y\[1, 1\] is '4'"),
        (GAPS + 0j, "complex"),
        (np.zeros((2, 2), "M8[D]"), "datetime64"),
        (
            pd.DataFrame(GAPS, index=pd.period_range("2000", periods=8, freq="Y")[::-1]),
            "sort_index",
        ),
    ],
)
def test_bad_data(method, y, message):
    with pytest.raises(fk.InputError, match=message):
        getattr(MODEL, method)(y)


@pytest.mark.kernel
@pytest.mark.parametrize("initial", [MODEL.initial, fk.Initial.diffuse()])
@pytest.mark.parametrize("period", [0, 150, 199])
def test_an_infinite_observation_is_located(initial, period):
    y = pd.DataFrame(np.zeros((200, 2)), index=range(1800, 2000), columns=["gdp", "cpi"])
    y.iloc[period, 1] = -np.inf
    ss = MODEL.replace(initial=initial)
    for method in (ss.loglike, ss.smooth, lambda y: ss.forecast(y, 2)):
        with pytest.raises(
            fk.InputError, match=rf"period {period} \({1800 + period}\).*'cpi'.*NaN"
        ):
            method(y)


@pytest.mark.parametrize("rows", [1, 7, 9])
def test_time_varying_matrices_must_match_the_data(rows):
    ss = MODEL.replace(design=np.ones((rows, 2, 3)))
    with pytest.raises(fk.InputError, match=f"y has 8 periods.*design.*not {rows}"):
        ss.loglike(GAPS)
    with pytest.raises(fk.InputError, match="simulation has 8 periods"):
        ss.simulate(8)


def test_errors_have_the_standard_bases():
    assert issubclass(fk.InputError, fk.FastKFError)
    assert issubclass(fk.InputError, ValueError)
    assert issubclass(fk.NumericalError, np.linalg.LinAlgError)
    assert issubclass(fk.TooLargeError, MemoryError)


WIDE = fk.StateSpace(**models.seasonal(300))


@pytest.mark.parametrize(
    "request_",
    [
        lambda: WIDE.filter(np.zeros(5_000_000)),
        lambda: WIDE.smooth(np.zeros(5_000_000)),
        lambda: WIDE.forecast([1.0], 10**17),
        lambda: WIDE.simulate(10**12),
        lambda: WIDE.simulate_smoothed(np.zeros(400), draws=10**10),
        lambda: WIDE.smooth(np.broadcast_to(0.0, 10**15)),
        lambda: WIDE.loglike_obs(np.broadcast_to(0.0, 10**15)),
        lambda: WIDE.loglike(np.broadcast_to(0, 10**15)),
        lambda: WIDE.replace(transition=np.broadcast_to(WIDE.transition, (10**9, 301, 301))),
    ],
)
def test_a_request_too_large_for_memory_is_refused(request_):
    with pytest.raises(fk.TooLargeError, match="GiB"):
        request_()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_loglike_uses_no_memory_per_period():
    script = """
import resource, numpy as np, fastkf as fk
ss = fk.StateSpace(transition=0.5 * np.eye(2), design=[[1, 0], [1, 1]], state_cov=np.eye(2),
                   obs_cov=[[2, 1], [1, 2]])
y = np.ones((3_000_000, 2), order="F")
y[::7, 0] = np.nan
ss.loglike(y[:100])
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
ss.loglike(y)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
"""
    kibibytes = int(subprocess.check_output([sys.executable, "-c", script]))
    assert kibibytes < 1000


def test_ctrl_c_stops_a_call_that_would_take_days():
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        MODEL.loglike(np.broadcast_to(0.0, (10**14, 2)))


@pytest.mark.kernel
def test_one_model_serves_many_threads():
    ss = fk.StateSpace(**models.seasonal(12))
    samples = np.random.default_rng(0).normal(size=(16, 300))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(ss.smooth, samples))
    for y, result in zip(samples, results, strict=True):
        assert_array_equal(result.smoothed_mean, ss.smooth(y).smoothed_mean)


@pytest.mark.kernel
def test_the_floating_point_mode_is_restored():
    MODEL.smooth(GAPS)
    assert np.float64(1e-300) * np.float64(1e-10) > 0
