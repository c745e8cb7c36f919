"""Accelerated models beside plain ones, at fixed parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.tools import compute_smoothed_state_weights

import fastkf as fk

from ..finite_differences import directional_derivative
from ..statespace.textbook import textbook_smooth
from .statsmodels_models import CYCLE, EXOG, GAPPY, LEVEL, MODELS, PANEL, QUIET_PEER, RAGGED, Random

pytestmark = [pytest.mark.kernel, *QUIET_PEER]
# statsmodels stops updating a covariance that has settled, and these say when.
SHORTCUT = {"converged", "period_converged"}


def served(model, path="fastkf"):
    report = fk.acceleration_report(model)
    return set(report.step[report.path == path])


def pair(build):
    plain, fast = build(), fk.accelerate(build())
    for model in plain, fast:
        model.ssm.tolerance = 0
        if "approximate_diffuse" in str([b.initialization_type for b in blocks_of(model)]):
            for block in blocks_of(model):  # at 1e6, statsmodels' own round-off would dominate
                block.approximate_diffuse_variance = 100
    return plain, fast


def blocks_of(model):
    start = model.ssm.initialization
    return [start, *start.blocks.values()] if start else []


def assert_same_results(ours, theirs):
    assert vars(ours).keys() == vars(theirs).keys()
    assert type(ours) is type(theirs)
    if not theirs.memory_no_forecast:
        errors = ours.standardized_forecasts_error, theirs.standardized_forecasts_error
        assert_allclose(*errors, atol=1e-8)
    if theirs.filter_concentrated and theirs.smoothed_state is not None:
        # A missing entry's error keeps its prior covariance, which statsmodels scales twice.
        gaps = (theirs.missing[:, None] | theirs.missing) > 0
        np.copyto(theirs.smoothed_measurement_disturbance_cov, theirs.obs_cov, where=gaps)
    for name, value in vars(theirs).items():
        if name.startswith("tmp") and theirs.memory_no_smoothing:  # leftovers of the last period
            assert getattr(ours, name).shape == value.shape
        elif isinstance(value, np.ndarray | float):
            mine = getattr(ours, name)
            assert np.shape(mine) == np.shape(value), name
            size = np.nanmax(np.abs(value), initial=1)
            assert_allclose(mine, value, rtol=0, atol=1e-8 * size, err_msg=name)
            assert np.isscalar(mine) or mine.flags.writeable, name
        elif name not in {"model", "initialization", *SHORTCUT}:
            assert getattr(ours, name) == value, name


def differences(function, params, step=2e-4):
    """statsmodels' own complex step keeps only 7 digits of a stationary start."""
    sizes = np.maximum(abs(params), 0.1)
    rows = [
        directional_derivative(lambda h, move=move: function(params + h * move), step)
        for move in np.diag(sizes)
    ]
    return np.transpose(rows) / sizes


def assert_same_derivatives(fast, plain, params):
    scores = differences(plain.loglikeobs, params)
    assert_allclose(fast.score_obs(params), scores, atol=1e-8 * abs(scores).max())
    assert_allclose(fast.score(params), scores.sum(axis=0), atol=1e-7 * abs(scores).max())


@pytest.mark.parametrize("seed", range(40))
def test_random_models(seed):
    plain, fast = pair(lambda: Random(seed))
    params = plain.start_params
    assert_allclose(fast.loglike(params), plain.loglike(params), rtol=1e-11)
    assert_allclose(fast.loglikeobs(params), plain.loglikeobs(params), rtol=1e-10)
    assert_same_derivatives(fast, plain, params)
    for step in "filter", "smooth":
        assert_same_results(*(getattr(m, step)(params, return_ssm=True) for m in (fast, plain)))
    assert not served(fast, "statsmodels")


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_model(name):
    plain, fast = pair(MODELS[name])
    params = np.array(plain.start_params)
    assert_allclose(fast.loglike(params), plain.loglike(params), rtol=1e-11)
    assert_same_derivatives(fast, plain, params)
    ours, theirs = fast.smooth(params), plain.smooth(params)
    assert type(ours) is type(theirs)
    assert_same_results(ours.smoother_results, theirs.smoother_results)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    future = {"exog": EXOG[:3, : plain.exog.shape[1]]} if name in ("ARIMAX", "VARMAX") else {}
    forecasts = [results.get_forecast(3, **future).conf_int() for results in (ours, theirs)]
    assert_allclose(*forecasts, rtol=1e-8)
    assert not served(fast, "statsmodels")


@pytest.mark.parametrize("cov_type", ["oim", "robust"])
def test_other_standard_errors(cov_type):
    plain, fast = pair(MODELS["Hamilton"])
    errors = [model.smooth([0.5, -0.2, 0.4, 1], cov_type=cov_type).bse for model in (fast, plain)]
    assert_allclose(*errors, rtol=1e-6)


def test_the_hessian():
    plain, fast = pair(MODELS["Hamilton"])
    params = np.array([0.5, -0.2, 0.4, 1])
    hessian = differences(lambda point: differences(plain.loglike, point, 6e-3), params, 6e-3)
    assert_allclose(fast.hessian(params) * plain.nobs, hessian, atol=1e-7 * abs(hessian).max())
    assert not served(fast, "statsmodels")


@pytest.mark.parametrize(
    "option",
    ["filter_collapsed", "filter_chandrasekhar", "timing_init_filtered"],
)
def test_other_filters_share_the_likelihood_and_keep_their_results(option):
    def build():
        model = tsa.DynamicFactor(PANEL, k_factors=1, factor_order=1)
        if option == "timing_init_filtered":
            model.ssm.initialize_known([2], [[3]])
        setattr(model.ssm, option, True)
        return model

    plain, fast = pair(build)
    params = [1, 0.7, -0.5, 1, 1.2, 0.8, 0.5]
    assert_allclose(fast.loglike(params), plain.loglike(params), rtol=1e-11)
    assert_same_results(fast.filter(params, return_ssm=True), plain.filter(params, return_ssm=True))
    assert (served(fast), served(fast, "statsmodels")) == ({"loglike"}, {"filter"})


@pytest.mark.parametrize("burn", [0, 2, 9])
def test_an_exact_diffuse_start(burn):
    plain, fast = pair(
        lambda: tsa.UnobservedComponents(GAPPY, "lltrend", seasonal=4, use_exact_diffuse=True)
    )
    plain.loglikelihood_burn = fast.loglikelihood_burn = burn
    params = np.array([1, 2, 0.1, 0.3])
    assert_allclose(fast.loglike(params), plain.loglike(params), rtol=1e-11)
    assert_allclose(fast.loglikeobs(params), plain.loglikeobs(params), rtol=1e-10)
    assert_allclose(fast.score(params), plain.score(params), rtol=1e-8)
    assert not served(fast, "statsmodels")


@pytest.mark.parametrize("burn", [1, 3, 6, 20])
def test_a_burn_that_ends_while_the_start_is_ill_determined(burn):
    """The first days of a yearly cycle are nearly collinear."""
    cycle = [{"period": 365, "harmonics": 2}]
    model = tsa.UnobservedComponents(LEVEL, "llevel", freq_seasonal=cycle, use_exact_diffuse=True)
    params = [1, 2, 0.1]
    terms = fk.accelerate(model).loglikeobs(params)
    model.loglikelihood_burn = burn
    assert_allclose(model.loglike(params), terms[burn:].sum(), rtol=1e-9)


def test_the_usual_vague_start_keeps_digits_that_statsmodels_loses():
    model = fk.accelerate(tsa.UnobservedComponents(1e-3 * LEVEL, "lltrend", seasonal=4))
    ours = model.smooth([1e-6, 2e-6, 1e-7, 3e-7])
    names = "transition", "design", "selection", "state_cov", "obs_cov"
    same = fk.StateSpace(**{name: model[name] for name in names})
    exact = textbook_smooth(same, model.endog, np.zeros(5), 1e6 * np.eye(5))
    assert_allclose(ours.smoothed_state_cov.T, exact.smoothed_cov, rtol=1e-7, atol=1e-15)


def test_the_nile_in_tiny_units():
    flow = 1e-9 * fk.datasets.nile().to_numpy()
    model = fk.accelerate(tsa.UnobservedComponents(flow, "llevel", use_exact_diffuse=True))
    assert model.loglike([15099e-18, 1469.1e-18]) == pytest.approx(1418.1388, abs=1e-4)


def test_code_that_reads_the_compiled_smoother_gets_the_smoothed_model():
    outcomes = []
    for model in pair(lambda: tsa.SARIMAX(CYCLE[:12], order=(1, 0, 1))):
        results = model.smooth([0.5, 0.2, 1])
        weights = compute_smoothed_state_weights(results)[0]
        results = model.smooth([0.3, 0.1, 2])
        model.update([0.9, 0, 1])
        outcomes.append((weights, results.get_smoothed_decomposition()[0]))
    for theirs, ours in zip(*outcomes, strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


def test_the_em_algorithm_of_the_mixed_frequency_model():
    plain, fast = pair(
        lambda: tsa.DynamicFactorMQ(pd.DataFrame(RAGGED), factors=1, factor_orders=2)
    )
    theirs, ours = (model.fit(maxiter=5, disp=False) for model in (plain, fast))
    assert_allclose(ours.mle_retvals.llf, theirs.mle_retvals.llf, rtol=1e-9)
    assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert ["smooth", "fastkf", 6, ""] in fk.acceleration_report(ours).to_numpy().tolist()
