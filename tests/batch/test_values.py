"""The lanes against the dense joint Gaussian and against the engine."""

from types import SimpleNamespace

import numpy as np
import pytest

import fastkf as fk
from tests.statespace import models
from tests.statespace.dense import assert_matches, condition

from .compare import (
    COUNT,
    FILTERED,
    SMOOTHED,
    assert_as_engine,
    assert_forecast_as_engine,
    member,
    pick,
    trend,
    walks,
)

pytestmark = pytest.mark.kernel

IN_ORACLE = (*FILTERED, "smoothed_mean", "smoothed_cov")


def assert_as_dense(result, i, model, y):
    expected = condition(model, y, *model._start[:3])
    assert_matches(member(result, i, IN_ORACLE), pick(expected, ("loglike", *IN_ORACLE)))


@pytest.mark.parametrize("varying", [(), models.MATRICES], ids=["constant", "varying"])
@pytest.mark.parametrize(("p", "diagonal"), [(1, True), (3, True), (3, False)])
@pytest.mark.parametrize("m", [1, 2, 3, 4, 5])
def test_a_model_and_a_length_each(m, p, diagonal, varying, by_engine):
    rng = np.random.default_rng([m, p])
    lengths = [*rng.integers(2, 20, COUNT - 2), 1, 37]
    options = {"diagonal": diagonal, "varying": varying}
    each = [
        models.random_model(rng, m, p, n, shocks=rng.integers(1, m + 1), **options)[0]
        for n in lengths
    ]
    data = [models.noise(rng, n, p) for n in lengths]
    result = fk.batch.smooth(each, data)
    for i in (0, 4, 9):
        assert_as_dense(result, i, each[i], data[i])
    assert_as_engine(result, each, data)
    np.testing.assert_allclose(fk.batch.loglike(each, data), result.loglike, rtol=1e-13)
    assert len(by_engine) <= 1
    for name in (*SMOOTHED, "innovations"):
        for array, n in zip(getattr(result, name), lengths, strict=True):
            assert np.isnan(array[n:]).all()


@pytest.mark.parametrize("name", models.MATRICES)
def test_one_matrix_varies_in_some_lanes(name, by_engine):
    rng = np.random.default_rng(1)
    each = [models.random_model(rng, 2, 2, 40, varying=[name] * (i % 2))[0] for i in range(5)]
    data = np.array([models.noise(rng, 40, 2) for _ in each])
    assert_as_engine(fk.batch.smooth(each, data), each, data)
    assert not by_engine


DIFFUSE = {
    "level": models.local_level(0.5, 2.0),
    "trend": trend(),
    "smooth trend": trend(level=0),
    "fixed line": trend(level=0, slope=0),
    "quarterly": fk.StateSpace(**models.seasonal(4)),
    "weekly cycle": fk.StateSpace(**models.harmonics((7, 1), noise=0.01)),
    "regression": models.regression(np.random.default_rng(0).normal(size=(14, 3))),
    "late dummy": models.regression(np.column_stack([np.ones(14), np.arange(14) > 8])),
    "two readings of a trend": trend().replace(
        design=[[1, 0], [0.7, 0]], obs_cov=[[1, 0.3], [0.3, 2]], obs_intercept=[1, 2]
    ),
    "level and cycle": fk.StateSpace(
        transition=np.diag([1, 0.6]),
        design=[1, 1],
        state_cov=np.eye(2),
        obs_cov=0.5,
        initial=fk.Initial.blocks(fk.Initial.diffuse(1), fk.Initial.stationary()),
    ),
}


@pytest.mark.parametrize("name", DIFFUSE)
def test_diffuse_starts_run_in_lanes(name, by_engine):
    rng, model = np.random.default_rng(2), DIFFUSE[name]
    data = rng.normal(size=(4, 14, model.n_series))
    data[1, :3] = data[2, 1:3] = data[3, ::3, 0] = np.nan
    result = fk.batch.smooth(model, data)
    assert_as_engine(result, model, data)
    for i in (1, 3):
        assert_as_dense(result, i, model, data[i])
    assert not by_engine


def test_the_nile(by_engine):
    flow = np.array([fk.datasets.nile()] * 2, float)
    flow[1, 20:40] = flow[1, 60:80] = np.nan
    values = fk.batch.loglike(models.local_level(), flow)
    np.testing.assert_allclose(values, [-633.4645636, -381.5060013], atol=1e-7, rtol=0)
    assert not by_engine


def test_long_series_that_start_at_different_times(by_engine):
    data = walks(np.random.default_rng(3), COUNT, 3000)
    for i in range(COUNT):
        data[i, : 10 * i] = np.nan
    assert_as_engine(fk.batch.smooth(trend(), data), trend(), data)
    assert not by_engine


def test_an_arma_without_error_is_filtered_in_lanes_and_smoothed_by_the_engine(by_engine):
    model = fk.StateSpace(**models.arma([0.5, 0.2], [0.4]), initial=fk.Initial.stationary())
    data = models.with_gaps(rng := np.random.default_rng(4), rng.normal(size=(COUNT, 50)))
    result = fk.batch.filter(model, data)
    assert_as_engine(result, model, data)
    assert (result.filtered_cov[~np.isnan(data)][:, 0] == 0).all()
    assert not by_engine
    assert_as_dense(fk.batch.smooth(model, data), 0, model, data[0])
    assert len(by_engine) == COUNT


@pytest.mark.parametrize("start", ["diffuse", "known"])
@pytest.mark.parametrize(("states", "series"), [([1e-12, 1e12], 1e9), ([1e60, 1e50], 1e-60)])
def test_units_change_neither_the_results_nor_the_route(states, series, start, by_engine):
    def in_units(s, unit):
        initial = fk.Initial.known(s, np.diag(s**2)) if start == "known" else None
        return fk.StateSpace(
            transition=np.array([[1, 1], [0, 1]]) * s[:, None] / s,
            design=np.array([unit, 0]) / s,
            state_cov=np.diag([0.1, 0.01] * s**2),
            obs_cov=unit**2,
            initial=initial,
        )

    s, data = np.array(states), walks(np.random.default_rng(5), COUNT, 200)
    plain = fk.batch.smooth(in_units(np.ones(2), 1), data)
    scaled = fk.batch.smooth(in_units(s, series), data * series)
    jacobian = plain.nobs * np.log(series) - (start == "diffuse") * np.log(s).sum()
    np.testing.assert_allclose(scaled.loglike + jacobian, plain.loglike, rtol=1e-11)
    np.testing.assert_allclose(scaled.smoothed_mean / s, plain.smoothed_mean, atol=1e-11, rtol=0)
    cov = scaled.smoothed_cov / np.outer(s, s)
    np.testing.assert_allclose(cov, plain.smoothed_cov, atol=1e-12, rtol=0)
    assert not by_engine


def test_innovations_and_the_full_result_of_one_series():
    data = walks(np.random.default_rng(6), 3, 20)
    for given in (data, list(data)):
        result = fk.batch.smooth(trend(), given)
        alone = result.series(-1)
        assert alone.loglike == trend().smooth(data[2]).loglike
        np.testing.assert_allclose(result.innovations[2], alone.innovations, atol=1e-12, rtol=0)


@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 1), (4, 3), (7, 2)])
def test_forecasts_continue_each_series_from_its_own_end(m, p, by_engine):
    rng = np.random.default_rng(7)
    each = [models.random_model(rng, m, p)[0] for _ in range(COUNT)]
    data = [models.noise(rng, n, p) for n in rng.integers(1, 50, COUNT)]
    result = fk.batch.forecast(each, data, 35, level=0.8)
    for i, (model, y) in enumerate(zip(each, data, strict=True)):
        assert_forecast_as_engine(result, i, model.forecast(y, 35, level=0.8))
    dense = condition(each[0], np.vstack([data[0], np.full((35, p), np.nan)]), *each[0]._start[:3])
    assert_matches(
        SimpleNamespace(mean=result.mean[0], cov=result.cov[0]),
        SimpleNamespace(mean=dense.predicted_obs[-35:], cov=dense.innovation_cov[-35:]),
    )
    assert len(by_engine) == (COUNT if m > 5 else 0)


def test_forecasts_with_future_matrices(by_engine):
    rng = np.random.default_rng(8)
    lengths = rng.integers(8, 40, COUNT)
    data = [rng.normal(size=n) for n in lengths]
    each = [models.regression(rng.normal(size=(n, 2))) for n in lengths]
    futures = [{"design": rng.normal(size=(3, 1, 2))} for _ in lengths]
    scenario = {"state_intercept": rng.normal(size=(3, 2)), "obs_cov": 4}
    own = fk.batch.forecast(each, data, 3, future=futures)
    shared = fk.batch.forecast(trend(), data, 3, future=scenario)
    for i, y in enumerate(data):
        assert_forecast_as_engine(own, i, each[i].forecast(y, 3, future=futures[i]))
        assert_forecast_as_engine(shared, i, trend().forecast(y, 3, future=scenario))
    assert not by_engine
