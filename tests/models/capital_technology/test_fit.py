"""The second step, and inference."""

import pickle
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import chi2, multivariate_normal

import fastkf as fk
from fastkf.models.capital_technology import Equilibrium
from tests.models.capital_technology.conftest import model_of
from tests.models.capital_technology.reference import PAPER, UNEVEN


def second_derivatives(function, point, steps):
    def at(move):
        return function(dict(point + move))

    moves = np.diag(steps)
    rows = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in moves] for b in moves]
    return np.array(rows) / np.outer(steps, steps) / 4


def test_parameters_and_stocks_are_recovered(model, fit, truth):
    assert fit.converged
    assert (len(fit.params), fit.nobs) == (28, 9 * 70 - 2 * 22)
    assert fit.loglike == pytest.approx(model.loglike(fit.params), abs=1e-9)
    assert 0 < 2 * (fit.loglike - model.loglike(PAPER)) < chi2.isf(1e-3, 28)
    ratios = (fit.params - pd.Series(PAPER)) / fit.std_errors
    assert ratios.count() >= 22
    # The true sigma_tau is almost on its bound and trades off against sigma_r, so the likelihood
    # is far from quadratic in them. They take a likelihood-ratio test instead.
    skewed = {name: PAPER[name] for name in ("sigma_tau", "sigma_r")}
    assert ratios.drop(list(skewed)).abs().max() < 3.5
    first_step = fit.params.drop(fit.identification().index).to_dict()
    held = fk.CapitalTechnologyModel(model.data, fixed=skewed | first_step, standardize=False)
    drop = fit.loglike - held.fit(starts=1, start=fit.params).loglike
    assert 0 < 2 * drop < chi2.isf(1e-3, 2)
    smoothed = fit.stocks("smoothed")
    for name in ("capital", "technology"):
        assert smoothed[name, "mean"].loc[1969:].corr(truth[name].loc[1969:]) > 0.98
        band = smoothed[name]
        assert truth[name].between(band["lower"], band["upper"]).mean() > 0.85


def test_estimates_and_two_step_covariance_against_plain_numerics(data):
    """Each kind of search variable is here: logarithm, variance, and partial autocorrelation."""
    second = ["beta", "rho", "phi_d1", "phi_d2", "sigma_q"]
    model = model_of(data, *second, "phi_pi1", "phi_pi2")
    fit = model.fit(starts=1)
    params, errors = fit.params, fit.std_errors.to_numpy()

    def cost(z):
        return -model.loglike(params + np.append(z, [0, 0]) * errors)

    assert_allclose(minimize(cost, np.full(5, 0.1), method="BFGS").x, 0, atol=2e-3)

    h = second_derivatives(model.loglike, params, 1e-3 * errors)
    own, first = np.linalg.inv(-h[:5, :5]), fit.cov.to_numpy()[5:, 5:]
    shift = np.vstack([own @ h[:5, 5:], np.eye(2)])
    expected = shift @ first @ shift.T
    expected[:5, :5] += own
    assert_allclose(
        fit.cov / np.outer(errors, errors), expected / np.outer(errors, errors), atol=1e-3
    )

    # The shift is what a new maximisation gives when the first step's estimate moves.
    moved = UNEVEN | dict(params) | {"phi_pi1": params["phi_pi1"] + 1e-3}
    again = model_of(data, *second, values=moved).fit(starts=1, start=params)
    assert_allclose((again.params - params[second]) / 1e-3, shift[:5, 0], rtol=0.03)

    alone = model_of(data, "beta", "rho", "sigma_q").fit(starts=1)
    h = second_derivatives(model_of(data).loglike, alone.params, 1e-3 * alone.std_errors.to_numpy())
    table = alone.identification()
    assert set(table["status"]) == {"identified"}
    assert_allclose(table["inflation"], np.sqrt(np.diag(np.linalg.inv(h)) * np.diag(h)), rtol=1e-3)


def test_a_parameter_without_effect_is_reported(data):
    with pytest.warns(fk.FastKFWarning, match="Not identified: theta_m"):
        fit = model_of(data, "theta_m", "eta").fit(starts=1)
    assert fit.identification()["status"].to_dict() == {
        "eta": "identified",
        "theta_m": "not identified",
    }
    assert fit.std_errors.isna().tolist() == [False, True]
    assert list(fit.flags) == ["unidentified"]
    assert fit.notes[0].startswith("Warning: Not identified: theta_m")
    with pytest.raises(fk.NumericalError, match="does not identify theta_m"):
        fit.test_overidentification()


@pytest.mark.parametrize("name", ["theta_pq", "theta_l", "theta_m"])
def test_three_of_the_papers_estimates_have_no_bearing_on_the_likelihood(model, name):
    assert model.loglike(PAPER | {name: 0}) == pytest.approx(model.loglike(PAPER), abs=1e-4)
    assert abs(model.loglike(PAPER | {"theta_q": 0}) - model.loglike(PAPER)) > 5


def test_bounds(data):
    fit = model_of(data, "rho", "eta").fit(starts=1, bounds={"rho": (60, None)})
    assert fit.params["rho"] == 60
    assert fit.at_bound == ("rho",)
    assert fit.identification().loc["rho", "status"] == "at bound"
    assert fit.std_errors.isna().tolist() == [True, False]
    freed = model_of(data, "rho", "eta").fit(starts=1, start={"rho": 1000})
    assert freed.loglike > fit.loglike + 0.1


def test_explosive_demand_stops_on_the_growth_limit():
    data = Equilibrium(UNEVEN | {"phi_d1": 1.05, "phi_d2": 0}).simulate(120, rng=0)
    patient = UNEVEN | {"discount": 0.99, "phi_d2": 0.0}
    fit = model_of(data, "phi_d1", values=patient).fit(starts=1)
    assert fit.at_bound == ("phi_d1",)
    assert fit.params["phi_d1"] == pytest.approx(0.99**-0.5, rel=2e-6)


def test_an_unobserved_price_joins_the_second_step(data):
    model = model_of(
        data.drop(columns="labor_price"), "phi_pl1", "sigma_pl", unobserved="labor_price"
    )
    fit = model.fit(starts=1)
    assert list(fit.identification().index) == ["phi_pl1", "sigma_pl"]
    assert "labor_price" not in fit.price_processes().index
    assert (abs(fit.params - pd.Series(UNEVEN)) / fit.std_errors).max() < 3


def test_a_search_cut_short_says_so(data):
    with pytest.warns(fk.FastKFWarning, match="has not converged"):
        fit = model_of(data, "eta", "theta_q", "sigma_i", "phi_d1").fit(starts=1, max_iter=1)
    assert not fit.converged
    assert fit.std_errors.isna().all()
    for method in (fit.identification, fit.test_overidentification):
        with pytest.raises(fk.NumericalError, match="not converged"):
            method()


def test_starts_can_run_elsewhere(data):
    class Pickling(Executor):
        def submit(self, *work):
            function, *arguments = pickle.loads(pickle.dumps(work))
            future = Future()
            future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
            return future

    model = pickle.loads(pickle.dumps(model_of(data, "eta")))
    with Pickling() as executor:
        fit = model.fit(starts=2, executor=executor, cov="sandwich")
    assert fit.searches["loglike"].tolist() == pytest.approx([fit.loglike] * 2)
    assert fit.statistics["Standard errors"] == "sandwich"


def test_fit_statistics_against_statsmodels(model, fit):
    sm = pytest.importorskip("statsmodels.api")
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    ours, peer = fit.state_space, KalmanFilter(9, 20, 13, tolerance=0)
    peer.bind(np.ascontiguousarray(model.data))
    for name in ("transition", "design", "selection", "state_cov"):
        peer[name] = getattr(ours, name)
    peer.initialize_known(np.zeros(20), ours.filter(model.data).predicted_cov[0])
    run, table = peer.filter(), fit.fit_statistics()
    assert run.llf == pytest.approx(fit.loglike, abs=1e-6)
    for j, name, first in [(1, "output", 2), (4, "research", 24)]:
        errors = run.forecasts_error[j, first:]
        q = sm.stats.acorr_ljungbox(errors / np.sqrt(run.forecasts_error_cov[j, j, first:]), [10])
        r_squared = 1 - np.mean(errors**2) / model.data[name].iloc[first:].var(ddof=0)
        assert_allclose(table.loc[name], [70 - first, r_squared, *q.iloc[0]], rtol=1e-6)


def test_likelihood_ratio_against_explicit_densities(fit):
    data, run = fit.data, fit.state_space.filter(fit.data)
    years = np.arange(1975, 2017)
    x = np.hstack([data.loc[years].iloc[:, 5:], data.loc[years - 1], data.loc[years - 2]])
    y = data.loc[years].iloc[:, :5].to_numpy()
    errors = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    ratio = multivariate_normal(cov=errors.T @ errors / 42).logpdf(errors).sum()
    for v, f in zip(run.innovations[28:], run.innovation_cov[28:], strict=True):
        ratio -= multivariate_normal(cov=f).logpdf(v) - multivariate_normal(cov=f[5:, 5:]).logpdf(
            v[5:]
        )
    test = fit.test_overidentification(years=years, small_sample=False)
    assert (test.statistic, test.df) == (pytest.approx(2 * ratio, 1e-8), 5 * 22 + 15 - 16)
    sims = fit.test_overidentification(years=years)
    assert sims.statistic == pytest.approx(2 * ratio * 20 / 42)
    assert "46 years of 1971-2016" in fit.test_overidentification().null
    with pytest.raises(fk.InputError, match="cannot use 1970: research is missing in 1968"):
        fit.test_overidentification(years=range(1970, 2017))
    with pytest.raises(fk.InputError, match=r"has 20 years.*need 27"):
        fit.test_overidentification(years=range(1990, 2010))


def test_likelihood_ratio_accepts_a_true_model_and_rejects_a_false_one():
    solved = Equilibrium(UNEVEN)

    def test(rng, assumed=UNEVEN):
        fit = model_of(solved.simulate(600, rng=rng), values=assumed).fit()
        return fit.test_overidentification(lags=5)

    # The mean of 8 draws of χ²(260) has a standard deviation of 8.
    tests = fk.repeat(test, 8, rng=0, progress=False)
    assert tests[0].df == 260
    assert np.mean([own.statistic for own in tests]) == pytest.approx(260, abs=25)
    assert test(0, UNEVEN | {"phi_k": 0.6}).p_value < 1e-3


def test_bands_add_the_error_of_the_estimates(data):
    fit = model_of(data, "beta", "phi_k", "sigma_tau", "phi_pi1").fit(starts=1)

    def means(move):
        solved = Equilibrium(UNEVEN | dict(fit.params + move))
        return solved.state_space().smooth(fit.data).smoothed_mean[:, :2]

    slopes = np.array([(means(h) - means(-h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    added = np.einsum("its,ij,jts->ts", slopes, fit.cov, slopes)
    wide, narrow = (
        fit.stocks("smoothed", known_params=known).xs("std", axis=1, level=1)
        for known in (False, True)
    )
    assert added.max() > 1e-3
    assert_allclose(wide**2 - narrow**2, added, rtol=1e-4)


def test_the_shared_interface(fit):
    text = fit.summary()
    assert max(map(len, text.splitlines())) <= 80
    assert "Missing: research in 1947-1968; research_price in 1947-1968." in fit.notes
    assert "Treated as unobserved: materials." in fit.notes
    assert "<table>" in text.to_html()
    assert fit.tidy()[["lower", "upper"]].equals(fit.conf_int().rename_axis("term"))
    paper = fk.Results({"eta": PAPER["eta"]}, [[np.nan]], nobs=57)
    assert fk.compare(fit, paper).params.loc["eta"].tolist() == [fit.params["eta"], 0.932]
    assert pickle.loads(pickle.dumps(fit)).summary() == text
    changed = fit.data
    changed.iloc[:] = 0
    assert fit.summary() == text
