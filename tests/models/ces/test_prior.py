"""The authors' prior, against their R package and the dense marginal likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar

from fastkf.models.ces import Prior
from tests.models.ces.dense import SHORT_RUN, columns, model, ratios, with_gaps

PACKAGES_GRID = Prior(sigma=(0, 0.5, 1, 1.5), alpha=(-0.9, -0.6, -0.3))
SHORT_RUN_NAMES = {"kappa0": "kappa[0]", "kappa1": "kappa[1]", "kappa2": "kappa[2]"}
SHORT_RUN_NAMES |= {"gamma1": "omega[1]", "gamma2": "omega[2]", "sigma": "sigma", "alpha": "alpha"}


@pytest.mark.filterwarnings("ignore:The search found no well-specified model")
def test_all_runs_of_the_r_package(reference_data, package_models):
    runs = pd.read_csv(reference_data / "ceskalman_reference.csv")
    paths = pd.read_csv(reference_data / "ceskalman_reference_paths.csv")
    assert len(runs) == 47
    for _, run in runs.iterrows():
        own, free = package_models[run["data"]], np.isnan(run["lambda_arg"])
        if run["mode"] == "single":
            prior = Prior(sigma=run["sigma_init"], alpha=run["alpha_init"])
            bounds = (0, 0) if run["leontief"] else None
            fit = own.fit(smoothing=run["lambda"], lags=run["nlags"], bounds=bounds, prior=prior)
        else:
            fit = own.fit(smoothing="ml" if free else run["lambda"], prior=PACKAGES_GRID)
        assert (fit.lags, fit.nobs) == (run["nlags"], run["nobs"])
        assert_allclose(fit.loglike + fit.nobs / 2 * np.log(2 * np.pi), run["loglik"], atol=1e-8)

        # The package's optimiser stops with var(ε) good to about 1e-6, and λ to about 1e-4.
        rtol, atol = (1e-4, 1e-4) if free else (1e-5, 1e-6)
        expected = run[list(SHORT_RUN_NAMES)].rename(SHORT_RUN_NAMES).dropna().astype(float)
        assert_allclose(fit.params, expected[fit.params.index], atol=atol)
        tests = fit.diagnostics()
        scales = [fit.smoothing, fit.error_variance, tests.loc["NIS", "statistic"]]
        assert_allclose(scales, run[["lambda", "obs_var", "nis"]].tolist(), rtol=rtol)
        assert_allclose(tests["p_value"][1:3], [run["bg_p"], run["bp_p"]], atol=atol)
        passes = run["nis_lo"] < run["nis"] < run["nis_hi"] and run["bg_p"] > 0.1
        assert fit.well_specified == passes
        path = paths[paths["run"] == run["run"]].set_index("year")
        assert_allclose(fit.residuals[path.index], path["residual"], atol=atol)
        assert_allclose(fit.bands("trend")["mean"][path.index], path["trend"], atol=atol)
        change = path["log_gamma"] - path["log_gamma"].iloc[0]
        assert_allclose(fit.bands()["mean"], change, atol=atol)


@pytest.mark.parametrize("variance", [5, 0.01])
def test_against_the_joint_gaussian_of_the_packages_states(usa, variance):
    data, smoothing = with_gaps(usa), 40
    y, x = columns(*ratios(data), 1)
    # Each year's trend as weights on the three states at time 0 and on the later shocks.
    n = y.index[-1] - y.index[0] + 1
    states, trends = np.eye(3, 3 + n), []
    for t in range(n):
        states = np.array([[1, 1, 1], [0, 1, 1], [0, 0, 0]]) @ states
        states[2, 3 + t] = 1
        trends.append(states.sum(axis=0))
    trends = np.array(trends)[y.index - y.index[0]]
    design, shocks = np.column_stack([trends[:, :3], x]), trends[:, 3:]
    mean = np.array([x.iloc[0, 0] - 0.3 * x.iloc[0, 1], 0, 0, -0.4, 0.3 * 0.4, 0, 0, 0])

    def cov(v):
        return variance * design @ design.T + v * (np.eye(len(y)) + shocks @ shocks.T / smoothing)

    def deviance(log):
        lower = np.linalg.cholesky(cov(np.exp(log)))
        white = np.linalg.solve(lower, y - design @ mean)
        return np.log(lower.diagonal()).sum() - stats.norm.logpdf(white).sum()

    prior = Prior(sigma=0.7, alpha=-0.4, variance=variance)
    fit = model(data, **SHORT_RUN).fit(smoothing=smoothing, lags=1, bounds=None, prior=prior)
    assert_allclose(fit.loglike, -minimize_scalar(deviance, bracket=(-9, -7)).fun, atol=1e-5)
    gain = variance * np.linalg.solve(cov(fit.error_variance), design).T
    linear = (mean + gain @ (y - design @ mean))[3:]
    errors = np.sqrt(variance * (1 - (gain @ design).diagonal()))[3:]
    assert_allclose(fit.params, [1 + linear[1] / linear[0], linear[0], *linear[2:]], atol=1e-5)
    assert_allclose(fit.std_errors[1:], np.delete(errors, 1), rtol=1e-4)
    assert_allclose(fit.state_space.loglike(y.reindex(fit.residuals.index)), fit.loglike)
    assert fit.bootstrap(10, rng=0).draws.shape == (10, 5)
