"""`filter`, `smooth` and the scores with a diffuse start, a singular F, or little memory."""

import copy
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import OLS
from statsmodels.regression.recursive_ls import RecursiveLS
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace import kalman_filter as flags
from statsmodels.tsa.statespace import kalman_smoother as outputs
from statsmodels.tsa.statespace.mlemodel import MLEModel

import fastkf as fk
from fastkf.compat.statsmodels import _stretch

from ..statespace.dense import condition
from .statsmodels_models import EXOG, GAPPY, LEVEL, MODELS, PANEL, QUIET_PEER, RAGGED, Random
from .test_statsmodels_values import assert_same_results, differences, pair, served

pytestmark = [pytest.mark.kernel, *QUIET_PEER]
MATRICES = "transition", "design", "selection", "state_cov", "obs_cov"
ORACLE_NAMES = {
    "llf_obs": "loglike_obs",
    "smoothed_state": "smoothed_mean",
    "smoothed_state_cov": "smoothed_cov",
    "smoothed_state_disturbance": "state_disturbance",
    "smoothed_state_disturbance_cov": "state_disturbance_cov",
}


class Diffuse(Random):
    def __init__(self, seed, n=25):
        super().__init__(seed, n)
        self.split, self.loglikelihood_burn = max(self.split, 1), 0
        self.ssm.filter_concentrated = False

    def update(self, params, **options):
        super().update(params, **options)
        self.ssm.initialization.unset((0, self.split))
        self.ssm.initialization.set((0, self.split), "diffuse")


def structural(y=GAPPY, **options):
    return tsa.UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True, **options)


def seasonal_arima(y=GAPPY, exog=None, **options):
    options = {"use_exact_diffuse": True, "seasonal_order": (0, 1, 1, 4)} | options
    return tsa.SARIMAX(y, exog, order=(1, 1, 0), **options)


DIFFUSE = {
    "structural": structural,
    "seasonal ARIMA": seasonal_arima,
    "coefficients as states": lambda: seasonal_arima(LEVEL, EXOG, mle_regression=False),
    "three series": lambda: Diffuse(4),
    "three series with gaps": lambda: Diffuse(5),
    "two periods of three series": lambda: Diffuse(10),
}


def oracle(results):
    def stack(name):
        array = np.moveaxis(getattr(results, name), -1, 0)
        return array if len(array) > 1 else array[0]

    names = *MATRICES, "state_intercept", "obs_intercept"
    model = fk.StateSpace(**{name: stack(name) for name in names})
    diffuse = results.initial_diffuse_state_cov
    diffuse = () if diffuse is None else np.flatnonzero(diffuse.diagonal())
    start = results.initial_state, results.initial_state_cov, diffuse
    return condition(model, results.endog.T, *start, digits=170)


def assert_close(ours, exact, tolerance=1e-8, name=""):
    ours, exact = np.asarray(ours), np.asarray(exact)
    assert_allclose(ours, exact, rtol=0, atol=tolerance * np.abs(exact).max() + 1e-30, err_msg=name)


def assert_exact(results):
    exact = oracle(results)
    for name, other in ORACLE_NAMES.items():
        assert_close(getattr(results, name).T, getattr(exact, other), name=name)
    assert_close(results.smoothed_state_autocov.transpose(2, 0, 1), exact.smoothed_lag_cov)
    seen = results.missing.T == 0
    assert_close(results.smoothed_measurement_disturbance.T, exact.obs_disturbance * seen)
    variances = results.smoothed_measurement_disturbance_cov.diagonal()
    assert_close(variances[seen], exact.obs_disturbance_cov.diagonal(0, 1, 2)[seen], 1e-7)


@pytest.mark.parametrize("name", DIFFUSE)
def test_diffuse_results_keep_the_conventions(name):
    plain, fast = pair(DIFFUSE[name])
    params = np.array(plain.start_params)
    for step in "filter", "smooth":
        ours, theirs = (getattr(m, step)(params, return_ssm=True) for m in (fast, plain))
        if step == "smooth":  # statsmodels leaves these zero; the oracle checks ours
            head = ..., slice(theirs.nobs_diffuse)
            theirs.smoothed_state_autocov[head] = ours.smoothed_state_autocov[head]
        assert theirs.nobs_diffuse > 0
        assert_same_results(ours, theirs)
    assert_close(fast.score_obs(params), plain.score_obs(params), 1e-6)
    assert not served(fast, "statsmodels")


@pytest.mark.parametrize(
    "seed", [1, 6, 9, *(pytest.param(k, marks=pytest.mark.slow) for k in range(10, 40))]
)
def test_diffuse_results_against_the_joint_distribution(seed):
    model = fk.accelerate(Diffuse(seed, n=14))
    params = model.start_params
    assert_exact(model.smooth(params, return_ssm=True))
    assert_close(model.score_obs(params), differences(model.loglikeobs, params), 1e-6)
    assert not served(model, "statsmodels")


@pytest.mark.parametrize("noise", [1, 1e-12])
def test_a_coefficient_that_is_identified_late(noise):
    exog = np.c_[1e4 + EXOG[:20, 0], np.arange(20) > 17]
    model = structural(LEVEL[:20], exog=exog, mle_regression=False)
    results = fk.accelerate(model).smooth([noise, 2, 0.1, 0.3], return_ssm=True)
    assert results.nobs_diffuse == 19
    assert_exact(results)


def test_series_that_repeat_each_other():
    model = MLEModel(np.c_[LEVEL, 2 * LEVEL, PANEL[:, 0]][:9], 1, initialization="stationary")
    for name, matrix in zip(
        MATRICES, (0.5, [[1], [2], [1]], 1, 3, np.diag([0, 0, 2])), strict=True
    ):
        model[name] = np.atleast_2d(matrix).astype(float)
    results = fk.accelerate(model).ssm.smooth()
    assert results.univariate_filter.all()
    assert_exact(results)
    assert not served(model, "statsmodels")


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("build", [structural, seasonal_arima])
def test_a_diffuse_start_in_any_units(build, unit):
    plain, fast = build(), fk.accelerate(build(unit * GAPPY))
    params = np.array(plain.start_params)
    units = np.array([unit**2 if "sigma2" in name else 1 for name in plain.param_names])
    ours, theirs = fast.smooth(params * units, cov_type="none"), plain.smooth(params)
    assert ours.nobs_diffuse == theirs.nobs_diffuse
    for name, power in [
        ("standardized_forecasts_error", 0),
        ("predicted_diffuse_state_cov", 0),
        ("smoothed_state", 1),
        ("forecasts_error_cov", 2),
        ("smoothed_state_cov", 2),
    ]:
        assert_close(getattr(ours, name) / unit**power, getattr(theirs, name), name=name)
    assert_close(scores(fast, params * units) * units, plain.score_obs(params), 1e-6)
    assert not served(fast, "statsmodels")


def scores(model, params, step=1e-40):
    moves = np.diag(1j * step * np.abs(params))
    terms = [model.loglikeobs(params + move, complex_step=True).imag for move in moves]
    return np.transpose(terms) / (step * np.abs(params))


@pytest.mark.parametrize("unit", [1e-7, 1e-2, 1, 1e3, 1e7])
@pytest.mark.parametrize("known", [False, True])
def test_scores_with_a_vague_start_in_any_units(unit, known):
    model = fk.accelerate(seasonal_arima(unit * LEVEL, unit * EXOG, use_exact_diffuse=False))
    if known:  # then nothing says that it is vague
        model.ssm.initialize_known(np.zeros(model.k_states), 1e6 * np.eye(model.k_states))
    params = np.array([1, -0.5, 0.3, -0.6, 2 * unit**2])
    exact = differences(lambda shares: model.loglikeobs(params * shares), np.ones(5))
    assert_close(scores(model, params) * params, exact, 1e-6)
    assert not served(model, "statsmodels")


@pytest.mark.parametrize("burn", [0, 2, 7])
def test_a_concentrated_scale_maximises_the_diffuse_likelihood(burn):
    """With gaps, some of the diffuse periods bear on the scale, which statsmodels overlooks."""
    y = np.where(np.isin(np.arange(80), [1, 5]), np.nan, LEVEL)
    short, full = (fk.accelerate(seasonal_arima(y, concentrate_scale=c)) for c in (True, False))
    short.loglikelihood_burn = full.loglikelihood_burn = burn
    params = np.array([0.3, -0.6])
    results = short.smooth(params)
    best = np.r_[params, results.scale]
    assert_allclose([results.llf, short.loglike(params)], full.loglike(best), rtol=1e-12)
    assert_allclose(full.score(best), [*short.score(params), 0], atol=1e-8)
    assert_close(short.score_obs(params), differences(short.loglikeobs, params), 1e-7)
    assert not served(short, "statsmodels")


def test_a_diffuse_fit_and_its_uses_stay_on_the_kernels():
    with fk.accelerated() as block:
        ours = structural(pd.Series(GAPPY[:70])).fit(disp=False)
        outcomes = [uses(ours)]
    outcomes.append(uses(structural(pd.Series(GAPPY[:70])).smooth(ours.params)))
    for mine, theirs in zip(*outcomes, strict=True):
        assert_close(mine, theirs, 1e-6)
    assert not served(block, "statsmodels")


def uses(results):
    results.summary()
    more = pd.Series(LEVEL[70:], range(70, 80))
    return [
        results.get_forecast(3).conf_int(),
        results.get_prediction(dynamic=60).conf_int(),
        results.test_normality(None),
        results.append(more).smoothed_state,
        results.extend(more).forecast(2),
    ]


@pytest.mark.parametrize("unit", [1e-8, 1])
def test_recursive_least_squares(unit):
    exog = np.c_[np.ones(80), EXOG * [unit, 1], np.arange(80) > 30]
    model, exact = fk.accelerate(RecursiveLS(LEVEL, exog)), OLS(LEVEL, exog).fit(method="qr")
    ours = model.fit()
    assert_allclose(ours.params, exact.params, rtol=1e-9)
    assert_allclose(ours.bse, exact.bse, rtol=1e-9)
    assert not served(model, "statsmodels")


def test_recursive_least_squares_with_a_constraint():
    """The constraint is observed in every period, but brings news only in the first."""
    exog = pd.DataFrame(np.c_[np.ones(12), EXOG[:12]], columns=list("abc"))
    model = fk.accelerate(RecursiveLS(pd.Series(LEVEL[:12]), exog, constraints="b + c = 1"))
    ours = model.fit()
    exact = OLS(LEVEL[:12] - exog.c, np.c_[exog.a, exog.b - exog.c]).fit()
    assert_allclose([*ours.params[:2], *ours.bse[:2]], [*exact.params, *exact.bse], rtol=1e-9)
    assert_exact(ours.smoother_results)
    assert not served(model, "statsmodels")


@pytest.mark.parametrize("seed", [1, 2, 5, 7])
def test_the_univariate_filter(seed):
    plain, fast = pair(lambda: Random(seed))
    for model in plain, fast:
        model.ssm.filter_univariate, model.ssm.filter_concentrated = True, False
    assert_same_results(*(m.smooth(m.start_params, return_ssm=True) for m in (fast, plain)))
    assert served(fast) == {"smooth"}


@pytest.mark.parametrize("memory", [*(1 << k for k in range(10)), flags.MEMORY_CONSERVE])
def test_each_way_to_conserve_memory(memory, monkeypatch):
    monkeypatch.setattr(_stretch, "_STRETCH_SIZE", 300)
    plain, fast = pair(lambda: tsa.DynamicFactor(PANEL, k_factors=1, factor_order=2))
    params = plain.start_params
    ours, theirs = (
        m.filter(params, conserve_memory=memory, return_ssm=True) for m in (fast, plain)
    )
    assert_same_results(ours, theirs)
    assert served(fast) == {"filter"}


@pytest.mark.parametrize("name", ["structural", "three series with gaps"])
def test_short_stretches_join_into_the_whole(name, monkeypatch):
    monkeypatch.setattr(_stretch, "_STRETCH_SIZE", 1)
    plain, fast = pair(DIFFUSE[name])
    options = {"conserve_memory": flags.MEMORY_NO_FILTERED_COV, "return_ssm": True}
    assert_same_results(*(m.filter(m.start_params, **options) for m in (fast, plain)))


def test_low_memory_does_not_grow_with_periods_times_states_squared():
    y, params = np.tile(LEVEL, 25), [0.3, -0.6, 2]
    plain, fast = pair(lambda: seasonal_arima(y, seasonal_order=(0, 1, 1, 16)))
    fast.ssm.set_conserve_memory(flags.MEMORY_CONSERVE)
    tracemalloc.start()
    ours = fast.filter(params, cov_type="none")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(y) * fast.k_states**2 / 4
    theirs = plain.filter(params, cov_type="none")
    assert_close(ours.fittedvalues, theirs.fittedvalues)
    assert_close(ours.forecast(3), theirs.forecast(3))
    assert served(fast) == {"filter"}


@pytest.mark.parametrize("wanted", [1, 2, 4, 8, 19, 12])
def test_part_of_the_smoothers_output(wanted):
    plain, fast = pair(MODELS["structural"])
    whole = plain.smooth(plain.start_params, return_ssm=True)
    plain.ssm.smoother_output = fast.ssm.smoother_output = wanted
    ours, theirs = (m.smooth(m.start_params, return_ssm=True) for m in (fast, plain))
    for name in outputs.SmootherResults._smoother_attributes[1:]:
        if getattr(theirs, name) is None:
            assert getattr(ours, name) is None, name
        else:
            assert_close(getattr(ours, name), getattr(whole, name), name=name)
    assert served(fast) == {"smooth"}


@pytest.mark.parametrize("series", [1, 3])
def test_a_covariance_that_settles_between_gaps(series):
    def build():
        rng = np.random.default_rng(series)
        y = np.tile(PANEL[:, :series], (2, 1))
        y[[70, 75], 0] = np.nan
        model = MLEModel(y, 10, k_posdef=10, initialization="stationary")
        model["transition"], model["design"] = (
            0.1 * rng.normal(size=(k, 10)) for k in (10, series)
        )
        model["selection"] = model["state_cov"] = np.eye(10)
        model["obs_cov"] = 0.1 + np.eye(series)
        return model

    plain, fast = pair(build)
    assert_same_results(fast.ssm.smooth(), plain.ssm.smooth())


def test_many_series_with_states_of_their_own():
    y = np.tile(RAGGED[:20], 22) + np.random.default_rng(0).normal(size=(20, 66))
    plain, fast = pair(lambda: tsa.DynamicFactorMQ(pd.DataFrame(y)))
    params = np.r_[np.full(66, 0.7), 0.5, 1, np.linspace(-0.5, 0.5, 66), np.full(66, 0.6)]
    assert_same_results(*(m.smooth(params, return_ssm=True) for m in (fast, plain)))


def test_an_e_step_of_many_series():
    y = np.tile(RAGGED[:40], 6) + np.random.default_rng(0).normal(size=(40, 18))
    plain, fast = pair(lambda: tsa.DynamicFactorMQ(pd.DataFrame(y), idiosyncratic_ar1=False))
    ours, theirs = (m._em_expectation_step(plain.start_params) for m in (fast, plain))
    for name in "llf_obs", "smoothed_state", "smoothed_state_cov", "smoothed_state_autocov":
        assert_close(getattr(ours, name), getattr(theirs, name), name=name)


@pytest.mark.parametrize(
    "duplicate", [lambda x: x, copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_workings_are_of_the_model_that_was_smoothed(duplicate):
    plain, fast = pair(MODELS["factor"])
    ours, theirs = (m.smooth(m.start_params, return_ssm=True) for m in (fast, plain))
    fast.smooth(fast.start_params / 2)
    ours = duplicate(ours)
    assert_close(ours.kalman_gain, theirs.kalman_gain)
    assert not hasattr(ours, "M")
    assert_same_results(ours, theirs)
