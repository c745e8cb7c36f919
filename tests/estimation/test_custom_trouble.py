"""Bounds, flat likelihoods, bad trial points, bugs and bad input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf import Parameter
from tests.estimation.custom_models import (
    VARIANCES,
    arma,
    arma_params,
    independent,
    local_level,
    simulate,
)

NILE = fk.datasets.nile()
ZIGZAG = np.tile([1.0, -1.0], 30) + np.random.default_rng(0).normal(size=60) / 3


@pytest.fixture(scope="module")
def nile():
    return fk.CustomModel(NILE, local_level, VARIANCES).fit()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("cov", ["hessian", "opg", "sandwich"])
def test_a_variance_at_zero_is_flagged(unit, cov):
    y = ZIGZAG * unit
    fit = fk.CustomModel(y, local_level, VARIANCES).fit(cov=cov)
    assert fit.converged
    assert fit.at_bound == ("level",)
    assert "On a bound" in fit.notes[0]
    assert_allclose(fit.params, [0, y.var(ddof=1)], rtol=1e-7)
    held = fk.CustomModel(y, local_level, VARIANCES | {"level": Parameter.fixed(0)}).fit(cov=cov)
    assert_allclose(fit.std_errors, [np.nan, held.std_errors["noise"]], rtol=1e-4)


@pytest.mark.parametrize(
    ("level", "bound"),
    [
        (Parameter.bounded(10, 0, 1000), 1000),
        (Parameter.bounded(10, upper=1000), 1000),
        (Parameter.bounded(5000, 2000, 9000), 2000),
    ],
)
def test_an_estimate_lands_on_its_bound(level, bound):
    fit = fk.CustomModel(NILE, local_level, VARIANCES | {"level": level}).fit()
    assert fit.params["level"] == bound
    assert fit.at_bound == ("level",)


def test_a_unit_moving_average_root_and_a_singular_covariance_are_flagged():
    overdifferenced = np.diff(np.random.default_rng(1).normal(size=100))
    assert fk.CustomModel(overdifferenced, arma, arma_params(0, 1)).fit().at_bound == ("ma[0]",)

    def levels(level, noise):
        return {
            "transition": np.eye(2),
            "design": np.eye(2),
            "state_cov": level,
            "obs_cov": np.diag(noise),
        }

    walk = np.random.default_rng(1).normal(size=60).cumsum()
    params = {"level": Parameter.covariance(np.eye(2)), "noise": Parameter.positive([1, 1])}
    fit = fk.CustomModel(np.column_stack([walk + ZIGZAG, walk - ZIGZAG]), levels, params).fit()
    assert fit.std_errors.isna().tolist() == [True, True, True, False, False]
    assert np.linalg.matrix_rank(fit.values["level"]) == 1


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("build", "b", "flat"),
    [
        (lambda a, b, noise: local_level(a + b, noise), Parameter.positive(2), ("a", "b")),
        (lambda a, b, noise: local_level(a * b, noise), Parameter.positive(2), ("a", "b")),
        (lambda a, b, noise: local_level(a, noise), Parameter.stationary(), ("b",)),
        (
            lambda a, b, noise: local_level(a, noise) | {"obs_intercept": b},
            Parameter.free(),
            ("b",),
        ),
    ],
    ids=["sum", "product", "unused", "absorbed by the diffuse level"],
)
def test_unidentified_parameters_get_no_standard_error(nile, build, b, flat, unit):
    params = {"a": Parameter.positive(), "b": b, "noise": Parameter.positive()}
    with pytest.warns(fk.FastKFWarning, match=f"Not identified: {', '.join(flat)}"):
        fit = fk.CustomModel(NILE * unit, build, params).fit()
    assert fit.unidentified == tuple(fit.std_errors.index[fit.std_errors.isna()]) == flat
    assert fit.std_errors["noise"] / unit**2 == pytest.approx(nile.std_errors["noise"], rel=1e-4)


def test_a_log_variance_that_runs_off_gets_no_standard_error():
    params = {"a": Parameter.free(), "noise": Parameter.positive()}
    model = fk.CustomModel(ZIGZAG, lambda a, noise: local_level(np.exp(a), noise), params)
    with pytest.warns(fk.FastKFWarning, match="Not identified: a"):
        assert model.fit().std_errors.isna().tolist() == [True, False]


def test_a_saddle_at_the_start_is_left():
    params = {"a": Parameter.free(), "b": Parameter.free(), "var": Parameter.positive()}
    model = fk.CustomModel(
        ZIGZAG + 1, lambda a, b, var: independent(a * b, np.eye(1) * var), params
    )
    with pytest.warns(fk.FastKFWarning, match="Not identified: a, b"):
        fit = model.fit()
    assert fit.params["a"] * fit.params["b"] == pytest.approx(ZIGZAG.mean() + 1)


def test_too_few_periods_give_no_outer_product():
    params = {"mean": Parameter.free(), "cov": Parameter.covariance([[1]])}
    with pytest.warns(fk.FastKFWarning, match="scores do not vary"):
        fit = fk.CustomModel([1, 2], independent, params).fit(cov="opg")
    assert fit.std_errors.isna().all()


@pytest.mark.parametrize(
    "trouble",
    [
        lambda: local_level(-1, 1),
        lambda: local_level(np.inf, 1),
        lambda: local_level(np.log(-1), 1),
        lambda: local_level(0, 0),
        lambda: local_level(1, 1) | {"transition": 1e200},
        lambda: np.linalg.cholesky([[-1]]),
        lambda: 10.0**400,
        lambda: fk.Initial.known([0, 0], [[1, 2], [2, 1]]),
    ],
)
def test_bad_trial_points_are_rejected(nile, trouble):
    met = []

    def build(level, noise):
        if level > 1600 or noise > 15_500:
            met.append(level)
            return trouble()
        return local_level(level, noise)

    assert_allclose(fk.CustomModel(NILE, build, VARIANCES).fit().params, nile.params, rtol=1e-6)
    assert met


def test_an_explosive_stationary_start_is_a_rejected_point():
    y = simulate(arma, 200, 2, mean=0, ar=[0.99], ma=[0], var=1)
    params = arma_params(1, 0)
    constrained = fk.CustomModel(y, arma, params).fit()
    free = fk.CustomModel(y, arma, params | {"ar": Parameter.free([0])}).fit()
    assert_allclose(free.params, constrained.params, rtol=1e-6)
    assert_allclose(free.std_errors, constrained.std_errors, rtol=1e-4)


@pytest.mark.parametrize(
    ("bug", "error"),
    [
        (lambda: {}["missing"], KeyError),
        (lambda: np.ones(2) @ np.ones(3), ValueError),
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: None, fk.InputError),
        (lambda: local_level(np.eye(2), 1), fk.InputError),
        (lambda: local_level(1, 1) | {"obs_intercept": 1}, fk.InputError),
    ],
)
def test_a_bug_that_shows_only_later_is_not_swallowed(bug, error):
    def build(level, noise):
        return bug() if noise > 100 else local_level(level, noise)

    with pytest.raises(error) as caught:
        fk.CustomModel(NILE, build, VARIANCES).fit()
    assert "trial values: level=" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("y", "params", "options", "message"),
    [
        (NILE, VARIANCES, {"max_iter": 1}, "max_iter=1"),
        (ZIGZAG, VARIANCES | {"level": Parameter.free(1)}, {}, "cannot be negative"),
        (np.ones(20), VARIANCES, {}, "may have no maximum"),
    ],
    ids=["cut short", "against a wall", "unbounded"],
)
def test_a_fit_that_has_not_converged_says_so(y, params, options, message):
    with pytest.warns(fk.FastKFWarning, match=f"not converged.*{message}"):
        fit = fk.CustomModel(y, local_level, params).fit(**options)
    assert not fit.converged
    assert fit.std_errors.isna().all()
    assert "not converged" in fit.summary()
    assert "not converged" in fit.flags["search"]


def test_the_engines_warning_is_given_once_and_not_per_trial():
    def build(level, noise):
        shocks = np.diag([level, 0])
        return {"transition": np.eye(2), "design": [1, 0], "state_cov": shocks, "obs_cov": noise}

    with pytest.warns(fk.FastKFWarning, match="never identifies") as seen:
        fk.CustomModel(NILE, build, VARIANCES).fit()
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("y", "build", "params", "message"),
    [
        (NILE, local_level, {"level": 1.0, "noise": 1.0}, "made by Parameter"),
        (NILE, local_level, [Parameter.free()], "map names"),
        (NILE, lambda theta: {}, VARIANCES, r"build\(level, noise\)"),
        (NILE, None, VARIANCES, "must be a function"),
        (NILE, lambda **_: {"T": 1}, VARIANCES, "'T', which is not one of"),
        (NILE, lambda **_: {"transition": 1, "design": 1}, VARIANCES, "state_cov and obs_cov"),
        (NILE, local_level, VARIANCES | {"noise": Parameter.free(-1)}, "cannot be negative"),
        ([1, np.inf, 2], local_level, VARIANCES, "infinite in period 1"),
        ([1, None, None], local_level, VARIANCES, "none is left"),
        (np.ones((9, 2)), local_level, VARIANCES, "design has 1 series"),
    ],
)
def test_a_bad_model_is_refused(y, build, params, message):
    with pytest.raises(fk.InputError, match=message):
        fk.CustomModel(y, build, params)


@pytest.mark.parametrize("name", ["cov", "starts", "max_iter", "rng", "workers", "executor"])
def test_a_bad_option_is_named(name):
    with pytest.raises(fk.InputError, match=name):
        fk.CustomModel(NILE, local_level, VARIANCES).fit(**{name: -1})


def test_a_log_variance_is_not_left_on_its_plateau(nile):
    params = {"a": Parameter.free(), "b": Parameter.free()}
    fit = fk.CustomModel(NILE * 1e6, lambda a, b: local_level(np.exp(a), np.exp(b)), params).fit()
    assert_allclose(np.exp(fit.params), nile.params * 1e12, rtol=1e-6)
