"""Two-step estimation, its covariance, and the tests of the instruments."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkf as fk
from fastkf.models.translog._instruments import FirstStep
from fastkf.models.translog._problem import Problem
from fastkf.models.translog._search import maximise
from fastkf.models.translog._start import first_start, scales

from .reference import (
    INSTRUMENTS,
    KLEM,
    Dense,
    arrays,
    free_names,
    jacobian,
    quiet_fit,
    two_inputs,
)

THREE = ["z1", "z2", "z3"]


def terms_of(x):
    i, j = np.tril_indices(x.shape[1])
    return np.column_stack([x, x[:, i] * x[:, j]])


@pytest.fixture(scope="module")
def two_step(data):
    return quiet_fit(data, KLEM, instruments=INSTRUMENTS)


def test_instruments_remove_the_bias():
    data, columns = two_inputs(years=500, seed=0, endogeneity=0.9)
    plain, fit = quiet_fit(data, columns), quiet_fit(data, columns, instruments=THREE)
    assert plain.params["beta[K,K]"] - 0.08 > 5 * plain.std_errors["beta[K,K]"]
    assert abs(fit.params["beta[K,K]"] - 0.08) < 2.5 * fit.std_errors["beta[K,K]"] < 0.015


def test_fitted_terms_replace_the_prices_in_the_design_too(data, two_step):
    _, x, y = arrays(data, KLEM)
    z = np.column_stack([np.ones(46), data[INSTRUMENTS]])
    project = z @ np.linalg.pinv(z)
    products = np.tensordot(project, x[:, :, None] * x[:, None, :], 1)
    dense = Dense(two_step.params, "KLEM", project @ x, products)
    assert two_step.loglike == pytest.approx(dense.loglike(y), abs=1e-6)


def test_the_covariance_is_the_sandwich_of_both_steps_moments():
    """Stack the first step's normal equations on the scores, as one Z-estimator."""
    data, columns = two_inputs(years=60, seed=2, latent=False, endogeneity=0.6)
    fit = quiet_fit(data, columns, technology="trend", instruments=THREE)
    _, x, y = arrays(data, columns)
    time, terms, names = np.arange(60.0), terms_of(x), free_names(fit)
    z = np.column_stack([np.vander(time / 60, 3), data[THREE]])
    errors = fit.std_errors[names].to_numpy()

    def densities(values, fitted):
        """Each year's, given the earlier ones, which estimate the constant by their mean."""
        beta, alpha, drift, acceleration, bias, a, b, c = values
        share = y[:, 0] - alpha - beta * fitted[:, 0] - bias * time
        price = y[:, 1] - (alpha + bias * time) * fitted[:, 0] - beta * fitted[:, 1] / 2
        price -= drift * time + acceleration * time**2 / 2 + b / a * share
        surprise = price[1:] - price.cumsum()[:-1] / time[1:]
        variance = (c - b * b / a) * (1 + 1 / time[1:])
        later = np.append(0, np.log(variance) + surprise**2 / variance)
        return -(np.log(a) + share**2 / a + later) / 2

    def moments(at):
        fitted = z @ at[8:].reshape(6, 2)
        scores = jacobian(lambda values: densities(values, fitted), at[:8], 1e-3 * errors) * errors
        return np.column_stack(
            [scores, (z[:, :, None] * (terms - fitted)[:, None]).reshape(60, -1)]
        )

    point = np.append(fit.params[names], np.linalg.lstsq(z, terms, rcond=None)[0])
    steps = np.append(1e-3 * errors, np.full(12, 1e-5))
    each = moments(point)
    influence = np.linalg.solve(jacobian(lambda at: moments(at).sum(0), point, steps), each.T)[:8]
    scale = np.outer(errors, errors)
    assert_allclose(fit.cov.loc[names, names] / scale, influence @ influence.T / scale, atol=1e-3)
    # The paper prints the outer product of these sums, and they are zero.
    assert abs(each.sum(axis=0)).max() < 1e-3


def test_relevance_is_wilks_test(data):
    manova = pytest.importorskip("statsmodels.multivariate.manova")
    noise = np.random.default_rng(0).normal(size=(46, 11))
    fit = quiet_fit(
        data.assign(**dict(zip(INSTRUMENTS, noise.T, strict=True))), KLEM, instruments=INSTRUMENTS
    )
    model = manova.MANOVA(terms_of(arrays(data, KLEM)[1]), np.column_stack([np.ones(46), noise]))
    wilks = model.mv_test([("all", np.eye(12)[1:])])["all"]["stat"].loc["Wilks' lambda"]
    test, paper = fit.test_relevance(), fit.test_relevance(small_sample=False)
    assert test.df == paper.df == 99
    assert test.statistic == paper.statistic == pytest.approx(-46 * np.log(wilks["Value"]))
    assert test.p_value == pytest.approx(wilks["Pr > F"], rel=1e-8)
    assert paper.p_value == pytest.approx(stats.chi2.sf(paper.statistic, 99))


def test_relevance_has_its_size_only_with_the_correction(data):
    sample = fk.TranslogModel(data, **KLEM)._problem.sample

    def rejects(rng):
        step = FirstStep(replace(sample, instruments=rng.normal(size=(46, 11))))
        return [step.relevance(corrected).p_value < 0.05 for corrected in (True, False)]

    corrected, paper = np.mean(fk.repeat(rejects, 1000, rng=0), axis=0)
    assert 0.03 < corrected < 0.07
    assert paper > 0.5


def test_overidentification_has_the_papers_degrees_of_freedom(two_step):
    score, test = (two_step.test_overidentification(method=name) for name in ("score", "lr"))
    assert score.df == test.df == 8
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 8))
    ratio = score.statistic / (46 - score.statistic) * 38 / 8
    assert score.p_value == pytest.approx(stats.f.sf(ratio, 8, 38))
    assert stats.chi2.sf(14.28, test.df) == pytest.approx(0.075, abs=5e-4)  # its Table A.2


@pytest.mark.slow
def test_overidentification_and_intervals_hold_their_levels():
    def replicate(rng):
        data, columns = two_inputs(years=60, seed=rng, endogeneity=0.6)
        fit = quiet_fit(data, columns, instruments=THREE)
        z = (fit.params["beta[K,K]"] - 0.08) / fit.std_errors["beta[K,K]"]
        return fit.test_overidentification().p_value, z

    p_values, z = np.transpose(fk.repeat(replicate, 100, rng=0))
    for level in (0.05, 0.1, 0.25):
        assert stats.binomtest(int((p_values < level).sum()), 100, level).pvalue > 0.01
    assert 0.8 < z.std() < 1.25


def test_the_corrected_scores_are_not_quite_independent_over_time():
    """A first-step residual lingers in the filter, which Murphy and Topel's sum leaves out."""
    data, columns = two_inputs(years=4000, seed=0, endogeneity=0.6)
    fit = quiet_fit(data, columns, instruments=THREE)
    wider, point, added = fit._first_step.extend(fit._problem, fit._maximum.x)
    plain = jacobian(wider.likelihood().terms, point, 1e-5 * scales(wider))
    corrected = fit._first_step.scores(wider, point, scales(wider))

    def z_ratio(scores):
        products = scores[1:, added.stop - 1] * scores[:-1, added.stop - 1]
        return products.sum() / np.linalg.norm(products)

    assert abs(z_ratio(plain)) < 3 < -z_ratio(corrected)


@pytest.mark.parametrize("method", ["score", "lr"])
def test_an_instrument_with_a_direct_effect_is_rejected(method):
    data, columns = two_inputs(years=80, seed=0, direct=0.012)
    fit = quiet_fit(data, columns, instruments=THREE)
    assert fit.test_overidentification(method=method).p_value < 0.001


def test_the_papers_choice_of_spare_instruments_matters_and_ours_does_not(data):
    """The share equations lack the squares, so two added instruments do not span the rest."""
    options = {"technology": "trend", "instruments": INSTRUMENTS}
    problem = fk.TranslogModel(data, **KLEM, **options)._problem
    heights = []
    for pair in (["z4", "z5"], ["z6", "z7"]):
        wider = Problem(problem.sample, problem.terms, data[pair].to_numpy())
        peak = maximise(wider, first_start(wider), 3000)
        assert peak.converged
        heights.append(peak.loglike)
    assert abs(heights[0] - heights[1]) > 0.1

    mixed = data[INSTRUMENTS].to_numpy() @ np.random.default_rng(0).normal(size=(11, 11)) + 5
    other = data.drop(columns=INSTRUMENTS).join(pd.DataFrame(mixed, columns=INSTRUMENTS))
    fits = [quiet_fit(table, KLEM, **options) for table in (data, other)]
    for method in ("score", "lr"):
        a, b = (fit.test_overidentification(method=method).statistic for fit in fits)
        assert a == pytest.approx(b, rel=1e-3)
