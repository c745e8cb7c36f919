"""The choice of λ, of the lags, and of a bound on σ."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar

import fastkf as fk
from tests.models.ces.dense import Dense, columns, model, ratios

GRID = np.geomspace(10, 1000, 61)


def quietly(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.FastKFWarning)
        return model(data).fit(**options)


def p_values(dense):
    """Of NIS and Breusch-Godfrey."""
    e, n = dense.residuals, len(dense.residuals)
    design = np.column_stack([np.ones(n), dense.x, np.append(0, e[:-1])])
    fitted = design @ np.linalg.lstsq(design, e, rcond=None)[0]
    below = stats.chi2.cdf(e @ e / dense.variance, n)
    return 2 * min(below, 1 - below), stats.chi2.sf(n * (fitted @ fitted) / (e @ e), 1)


def test_maximum_likelihood_finds_the_highest_of_several_peaks():
    logs, several, linear = np.linspace(-1, 7, 49), 0, 0
    for seed in range(16):
        data = fk.simulate_ces(30, noise_ratio=3, rng=seed)
        y, x = columns(*ratios(data), 0)
        heights = np.array([Dense(y, x, 10**log).loglike for log in logs])
        rises = np.diff(heights) > 0
        several += (rises[:-1] & ~rises[1:]).sum() + rises[-1] + (not rises[0]) > 1
        fit = quietly(data, smoothing="ml", lags=0, bounds=None)
        linear += fit.smoothing == np.inf
        assert fit.loglike >= heights.max() - 1e-8
        assert_allclose(fit.loglike, Dense(y, x, fit.smoothing).loglike, atol=1e-5)
    assert several >= 2
    assert linear >= 1


def test_the_maximum_is_precise(usa):
    y, x = columns(*ratios(usa), 0)
    found = minimize_scalar(lambda log: -Dense(y, x, np.exp(log)).loglike, bracket=(2, 3))
    fit = model(usa).fit(smoothing="ml", lags=0)
    assert_allclose(fit.smoothing, np.exp(found.x), rtol=1e-4)
    assert fit.converged


def test_a_likelihood_that_rises_to_zero_smoothing_is_flagged():
    data = fk.simulate_ces(rng=0)
    data["K"] *= np.exp(1e-6 * (data["year"] - 25) ** 6)  # a curve that dwarfs the errors
    with pytest.warns(fk.FastKFWarning, match="still rises as smoothing falls"):
        fit = model(data).fit(smoothing="ml", lags=0, bounds=None)
    assert not fit.converged


def test_lags_rise_until_breusch_godfrey_passes(usa):
    table = model(usa).fit().smoothing_table()
    assert table["lags"].nunique() > 1
    for smoothing, row in table.iterrows():
        fits = [Dense.of(usa, smoothing, lags) for lags in range(3)]
        lags = next((j for j, own in enumerate(fits) if p_values(own)[1] > 0.1), 2)
        assert row["lags"] == lags
        assert row["well_specified"] == (min(p_values(fits[lags])) > 0.1)
        assert_allclose([row["sigma"], row["loglike"]], [fits[lags].sigma, fits[lags].loglike])


def test_the_default_keeps_a_well_specified_maximum(usa):
    fit = model(usa).fit()
    assert fit.smoothing == model(usa).fit(smoothing="ml").smoothing
    assert min(p_values(Dense.of(usa, fit.smoothing, fit.lags))) > 0.1


def test_otherwise_it_takes_the_best_well_specified_model_on_the_grid():
    data = fk.simulate_ces(noise_ratio=0.5, rng=17)
    assert not quietly(data, smoothing="ml").well_specified
    passing, designs = [], [columns(*ratios(data), lags) for lags in range(3)]
    for smoothing in GRID:
        for lags in range(3):
            dense = Dense(*designs[lags], smoothing)
            nis, serial = p_values(dense)
            if serial > 0.1:
                passing += [(-lags, dense.loglike, smoothing, dense.sigma)] * int(nis > 0.1)
                break
    assert len({row[0] for row in passing}) > 1
    lags, _, smoothing, sigma = max(passing)
    for fit in (model(data).fit(), model(data).fit(smoothing=GRID)):
        assert_allclose([fit.lags, fit.smoothing, fit.params["sigma"]], [-lags, smoothing, sigma])
        assert fit.well_specified
        assert len(fit.candidates) >= len(GRID)


def test_it_says_so_if_no_model_passes(usa):
    with pytest.warns(fk.FastKFWarning, match=r"no well-specified model.*fails NIS \(p = 0\.0"):
        fit = model(usa).fit(smoothing=[0.1, 0.2], lags=0)
    assert not fit.well_specified
    assert "no well-specified model" in fit.summary()
    with pytest.warns(fk.FastKFWarning, match="no well-specified model"):
        assert not model(usa).fit(significance=0.9).well_specified
    assert "The model fails NIS" in model(usa).fit(smoothing=0.1, lags=0).summary()


def test_a_negative_sigma_is_fitted_again_at_zero():
    data = fk.simulate_ces(sigma=0.01, price_variance=0.002, rng=1)
    free, leontief = Dense.of(data, 100, 0), Dense.of(data, 100, 0, sigma=0)
    assert free.sigma < 0
    fit = model(data).fit(smoothing=100, lags=0)
    assert_allclose(fit.params, [0, *leontief.linear[2:]])
    assert_allclose(fit.std_errors, [np.nan, *np.sqrt(leontief.cov.diagonal()[2:])])
    assert fit.at_bound == ("sigma",)
    assert f"left free, it is {free.sigma:.4f}" in fit.summary()
    assert_allclose(fit.bootstrap(rng=0).draws["sigma"].median(), free.sigma, atol=0.05)


def test_an_upper_bound(usa):
    fit = model(usa).fit(smoothing=100, lags=0, bounds=(0, 0.25))
    assert_allclose(fit.params, [0.25, *Dense.of(usa, 100, 0, sigma=0.25).linear[2:]])


def test_shares_that_do_not_correct_are_flagged():
    data = fk.simulate_ces(rng=0)
    data["K"] *= np.exp(1.1 ** data["year"])
    with pytest.warns(fk.FastKFWarning, match="do not return to a long-run relation"):
        model(data).fit(smoothing=np.inf, lags=0, bounds=None)


def test_a_short_sample_limits_the_automatic_lags(usa):
    fit = quietly(usa.iloc[:14], smoothing=100, significance=0.999)
    assert (fit.lags, fit.well_specified) == (1, False)


def test_a_search_of_the_likelihood_alone_also_warns(usa):
    with pytest.warns(fk.FastKFWarning, match="no well-specified model"):
        model(usa).fit(smoothing="ml", lags=0, significance=0.9)


def test_it_says_if_the_bound_does_not_bind_in_the_model_that_it_reports():
    data = fk.simulate_ces(30, sigma=0.1, noise_ratio=3, rng=145)
    fit = model(data).fit()
    free = Dense.of(data, fit.smoothing, fit.lags).sigma
    assert fit.params["sigma"] == 0 < free
    assert any(f"chosen at the bound, it is {free:.4f}" in note for note in fit.notes)


def test_a_grid_holds_each_model_at_the_bound_that_it_crosses(usa):
    table = model(usa).fit(smoothing=100, lags=0, bounds=(0.7, 0.9)).smoothing_table()
    free = np.array([Dense.of(usa, smoothing, 0).sigma for smoothing in table.index])
    assert free.min() < 0.7 < 0.9 < free.max()
    assert_allclose(table["sigma"], free.clip(0.7, 0.9))


@pytest.mark.parametrize("years", [11, 70])
def test_a_weak_alpha_is_noted(usa, years):
    dense, fit = Dense.of(usa[:years], 100, 0), model(usa[:years]).fit(smoothing=100, lags=0)
    weak = dense.alpha**2 < 4 * dense.cov[2, 2]
    assert any("divides by alpha" in note for note in fit.notes) == weak == (years == 11)
