"""Fits whose numbers could look sound and be wrong: ridges, kinks, far bounds, diffuse scales."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf import Parameter
from tests.estimation.custom_models import VARIANCES, arma, independent, local_level, simulate

NILE = fk.datasets.nile()
NOISE = np.random.default_rng(0).normal(size=60)


def regression(y, x):
    params = {"b": Parameter.free(np.zeros(x.shape[1])), "var": Parameter.positive()}
    return fk.CustomModel(y, lambda b, var: independent((x @ b)[:, None], [[var]]), params)


def normal(mean, var):
    return independent(mean, [[var]])


@pytest.mark.parametrize(("origin", "degree"), [(1950, 2), (1e6, 1)])
def test_a_trend_in_raw_dates_is_least_squares(origin, degree):
    t = np.arange(60.0)
    y = 0.1 * t + NOISE
    fit = regression(y, np.vander(origin + t, degree + 1)).fit()
    # The leading coefficient does not depend on the origin.
    centred = np.vander(t - 30, degree + 1)
    solver = np.linalg.pinv(centred)
    errors = y - centred @ solver @ y
    std_error = errors.std() * np.linalg.norm(solver[0])
    assert fit.params.iloc[0] == pytest.approx(solver[0] @ y, abs=1e-5 * std_error)
    assert fit.std_errors.iloc[0] == pytest.approx(std_error, rel=1e-4)
    white = np.sum((solver[0] * errors) ** 2)
    assert fit.covariance("sandwich").iloc[0, 0] == pytest.approx(white, rel=1e-3)


def test_age_period_and_cohort_stay_unidentified():
    age, year = np.random.default_rng(1).integers([0, 1990], [30, 2020], (60, 2)).T
    with pytest.warns(fk.FastKFWarning, match="Not identified"):
        fit = regression(NOISE, np.column_stack([np.ones(60), age, year, year - age])).fit()
    assert fit.unidentified == ("b[1]", "b[2]", "b[3]")


def test_the_end_of_a_level_ridge_is_not_a_bound():
    params = {"a": Parameter.positive(0), "b": Parameter.positive(), "noise": Parameter.positive()}
    with pytest.warns(fk.FastKFWarning, match="Not identified: a, b"):
        fit = fk.CustomModel(NILE, lambda a, b, noise: local_level(a + b, noise), params).fit()
    assert fit.params["a"] + fit.params["b"] == pytest.approx(1469.1, rel=1e-4)


def test_a_kink_gives_no_standard_error():
    y = np.tile([1.0, -1.0], 30) + NOISE / 3
    params = VARIANCES | {"level": Parameter.free(1)}
    with pytest.warns(fk.FastKFWarning, match="kink or spike in level"):
        fit = fk.CustomModel(y, lambda level, noise: local_level(abs(level), noise), params).fit()
    assert fit.std_errors.isna().all()


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_a_covariance_beyond_float64_is_an_error(unit):
    with pytest.raises(fk.NumericalError, match="Rescale the data"):
        fk.CustomModel(NILE * unit, local_level, VARIANCES).fit()


@pytest.mark.parametrize(
    ("mean", "var"),
    [
        (Parameter.bounded(0, -1e15, 1), Parameter.positive()),
        (Parameter.bounded(0, -1e6, 1e6), Parameter.bounded(1, 0, 1e100)),
        (Parameter.free(), Parameter.bounded(1, upper=1e6)),
    ],
)
def test_a_distant_bound_changes_nothing(mean, var):
    fit = fk.CustomModel(NOISE, normal, {"mean": mean, "var": var}).fit()
    assert_allclose(fit.params, [NOISE.mean(), NOISE.var()], rtol=1e-6)
    assert_allclose(fit.std_errors**2, [NOISE.var() / 60, NOISE.var() ** 2 / 30], rtol=1e-4)


@pytest.mark.parametrize("bound", [1e11, 1e12])
def test_a_bound_that_swamps_the_value_is_reported(bound):
    params = {"mean": Parameter.bounded(0, -bound), "var": Parameter.positive()}
    with pytest.warns(fk.FastKFWarning, match="a bound of mean"):
        assert not fk.CustomModel(NOISE, normal, params).fit().converged


def test_a_parameter_that_scales_the_diffuse_start_is_reported():
    def build(ar, var):
        return {"transition": ar, "design": 1, "state_cov": var, "obs_cov": 0}

    y = simulate(arma, 60, 1, mean=0, ar=[0.6], ma=[0], var=1).ravel()
    params = {"ar": Parameter.stationary(0.3), "var": Parameter.positive()}
    fit = fk.CustomModel(y, build, params).fit()
    assert fit.params["ar"] == pytest.approx(y[1:] @ y[:-1] / (y[:-1] @ y[:-1]))
    # Three empty periods add -3 log |ar|.
    with pytest.warns(fk.FastKFWarning, match="diffuse start on y depends on ar"):
        fk.CustomModel(np.r_[[np.nan] * 3, y], build, params).fit()


def test_loadings_beside_a_fixed_one_do_not_scale_the_diffuse_start():
    def build(loading):
        return local_level(1, np.eye(2)) | {"design": [[1], [loading]]}

    y = simulate(build, 60, 2, loading=2).copy()
    y[:4, 0] = np.nan
    assert not fk.CustomModel(y, build, {"loading": Parameter.free(1)}).fit().notes


def test_a_likelihood_ratio_needs_diffuse_states_in_the_same_units():
    def tenths(noise):
        return local_level(14.69, noise) | {"design": 10}

    full = fk.CustomModel(NILE, local_level, VARIANCES).fit()
    with pytest.raises(fk.InputError, match=f"by {np.log(10):.4g}"):
        full.lr_test(fk.CustomModel(NILE, tenths, {"noise": Parameter.positive()}).fit())


def test_a_parameter_lost_in_an_integer_array_is_explained():
    def build(ar, var):
        transition = np.array([[0]])
        transition[0, 0] = ar
        return local_level(var, 0) | {"transition": transition, "initial": fk.Initial.known(0, 1)}

    params = {"ar": Parameter.stationary(0.5), "var": Parameter.positive()}
    with pytest.warns(fk.FastKFWarning, match="Not identified: ar.*transition as int"):
        fk.CustomModel(NOISE, build, params).fit()


def test_a_factor_is_not_lost_when_the_starts_are_in_other_units():
    def build(loadings, ar, noise, mean):
        factor = {"transition": ar, "design": loadings[:, None], "state_cov": 1}
        return independent(mean, np.diag(noise)) | factor | {"initial": fk.Initial.stationary()}

    levels = pytest.importorskip("statsmodels.datasets.macrodata").load_pandas().data
    y = np.diff(np.log(levels[["realgdp", "realcons", "realinv"]]), axis=0)
    params = {"loadings": Parameter.free(np.ones(3)), "ar": Parameter.stationary()}
    params |= {"noise": Parameter.positive(np.ones(3)), "mean": Parameter.free(np.zeros(3))}
    plain, scaled = (fk.CustomModel(own, build, params).fit() for own in (y, y * [1e5, 1, 1e-5]))
    assert scaled.loglike == pytest.approx(plain.loglike, abs=1e-6)  # the Jacobian is one
