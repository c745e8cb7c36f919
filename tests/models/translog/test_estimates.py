"""The maximum, its standard errors, and what is reported about it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fastkf as fk
from fastkf.models.translog._inference import Estimate, invert

from .reference import (
    KLEM,
    Dense,
    arrays,
    columns_of,
    free_names,
    jacobian,
    matrix,
    quiet_fit,
    two_inputs,
)

BETA = {"K,K": 0.05, "K,L": -0.03, "K,E": -0.005, "L,L": 0.06, "L,E": -0.01, "E,E": 0.02}


def test_parameters_and_paths_are_recovered():
    data = fk.simulate_translog(years=600, rng=0)
    fit = quiet_fit(data, KLEM)
    truth = {f"beta[{pair}]": value for pair, value in BETA.items()}
    truth |= {"beta[M,M]": 0.04, "alpha[K]": 0.22, "alpha[L]": 0.3, "alpha[E]": 0.12}
    truth |= {"drift": -0.01, "phi[K,K]": 0.8, "phi[K,L]": 0.1, "phi[L,K]": 0, "phi[E,E]": 0.7}
    truth |= {"phi[growth,growth]": 0.5, "state_cov[K,K]": 0.006**2, "obs_cov[L,L]": 0.004**2}
    truth = pd.Series(truth)
    assert ((fit.params - truth) / fit.std_errors)[truth.index].abs().max(skipna=False) < 3
    assert fit.std_errors["beta[K,K]"] < 0.003
    assert fit.std_errors["phi[K,K]"] < 0.06
    assert np.corrcoef(fit.biases["K"], data["f_k"])[0, 1] > 0.9
    assert np.corrcoef(fit.technology.diff()[1:], data["f_p"].diff()[1:])[0, 1] > 0.8


def test_constant_trends_are_recovered_and_preferred():
    data = fk.simulate_translog(technology="trend", rng=0)
    fit = fk.TranslogModel(data, **KLEM, technology="trend").fit()
    truth = pd.Series({"bias[K]": 0.03 / 46, "bias[L]": -0.04 / 46, "bias[M]": 0.005 / 46})
    truth = pd.concat([truth, pd.Series({"drift": -0.01, "acceleration": 0, "beta[K,K]": 0.05})])
    assert ((fit.params - truth) / fit.std_errors)[truth.index].abs().max(skipna=False) < 3
    assert fit.std_errors["bias[K]"] < 1e-4
    assert not fit.flags
    assert fit.aic == pytest.approx(-2 * fit.loglike + 2 * (6 + 3 + 3 + 3 + 10))
    assert fit.state_space.loglike(fit.observations) == pytest.approx(fit.loglike, abs=1e-8)
    assert fit.bic < quiet_fit(data, KLEM).bic


def test_the_maximum_and_its_covariance_are_those_of_the_joint_gaussian(small):
    data, columns, fit = small
    (_, x, y), names = arrays(data, columns), free_names(fit)
    point, errors = fit.params[names].to_numpy(), fit.std_errors[names].to_numpy()

    def slope(at):
        def loglike(values):
            return Dense(zip(names, values, strict=True), "KL", x).loglike(y)

        return jacobian(loglike, at, 1e-3 * errors)

    assert abs(slope(point) * errors).max() < 2e-3
    # Along column j of the inverse information, the slope falls in parameter j alone.
    for j in (0, 4, 8, 12):
        column = fit.cov.loc[names, names[j]].to_numpy() / errors[j]
        fall = (slope(point - 1e-3 * column) - slope(point + 1e-3 * column)) / 2e-3
        assert_allclose(fall * errors, np.eye(len(names))[j], atol=5e-3)


@pytest.fixture(scope="module")
def convex():
    """Capital's share rises so fast with its price that demand would slope upward."""
    data = fk.simulate_translog(years=25, technology="trend", rng=3)
    data["v_k"] *= (data["p_k"] / data["p_m"]) ** 1.1
    return data, quiet_fit(data, columns_of("KLM"), technology="trend")


def test_concavity_holds_and_the_binding_years_are_reported(convex):
    data, fit = convex
    shares, beta = arrays(data, columns_of("KLM"))[0], fit.share_elasticities.to_numpy()
    roots = np.array([np.linalg.eigvalsh(beta + np.outer(v, v) - np.diag(v)) for v in shares])
    assert roots.max() < 1e-15
    binding = roots[:, -2] > -1e-7
    assert binding.any()
    assert fit.concavity["binding"].tolist() == binding.tolist()
    assert f"Concavity binds in {data['year'][binding].iloc[0]}" in fit.summary()


def test_the_constrained_maximum_is_that_of_slsqp(convex):
    data, fit = convex
    shares, x, y = arrays(data, columns_of("KLM"))
    names = [name for name in free_names(fit) if not name.startswith("obs_cov")]
    scale = np.array([1e-4 if name[:4] in ("bias", "acce") else 0.01 for name in names])
    limits = np.array([np.diag(v) - np.outer(v, v) for v in shares[:, :2]])

    def params(at):
        return dict(zip(names, at[:-6] * scale, strict=True))

    def cost(at):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = 0.01 * at[-6:]
        labels, cov = ["K", "L", "output"], root @ root.T
        errors = {f"obs_cov[{labels[i]},{labels[j]}]": cov[i, j] for i, j in np.ndindex(3, 3)}
        return -Dense(params(at) | errors, "KLM", x).loglike(y)

    def slack(at):
        return 100 * np.linalg.eigvalsh(limits - matrix(params(at), "beta", "KL"))[:, 0]

    start = np.append(0.9 * fit.params[names] / scale, [2, 0, 2, 0, 0, 2])
    options = {"maxiter": 300, "ftol": 1e-10}
    best = minimize(cost, start, constraints={"type": "ineq", "fun": slack}, options=options)
    assert fit.loglike == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.params[names] / scale, best.x[:-6], atol=2e-3)


def test_an_elasticity_that_concavity_fixes_has_no_standard_error():
    data, columns = two_inputs(years=40, seed=0, beta=0.4, latent=False)
    fit = quiet_fit(data, columns, technology="trend")
    limit = (data["v_k"] * data["v_l"]).min()
    assert fit.params["beta[K,K]"] == pytest.approx(limit, abs=1e-8)
    assert fit.at_bound == ("beta[K,K]", "beta[K,L]", "beta[L,L]")
    assert fit.std_errors.isna().sum() == 3


def test_zero_variances_are_reported(fit):
    for family, weights in fit.zero_variances.items():
        cov = matrix(fit.params, family, weights.columns)
        sizes = np.linalg.eigvalsh(cov)
        assert len(weights) == (sizes < 1e-8 * sizes[-1]).sum()
        assert abs(weights.to_numpy() @ cov).max(initial=0) < 1e-8 * sizes[-1]
        assert fit.std_errors.filter(like=family).isna().all() == bool(len(weights))
        assert (f"{family} has zero variance" in fit.summary()) == bool(len(weights))
    assert len(fit.zero_variances["obs_cov"])


def test_numeraire_units_and_order_of_rows_do_not_matter():
    data = fk.simulate_translog(years=120, rng=2)
    fit = quiet_fit(data, KLEM, starts=2)
    other = data.assign(p_e=100 * data["p_e"], p_y=data["p_y"] / 7).sample(frac=1, random_state=0)
    other = quiet_fit(other, columns_of("MELK"), starts=2)
    inputs = list("KLEM")
    assert other.loglike == pytest.approx(fit.loglike, abs=1e-5)
    assert_allclose(other.share_elasticities.loc[inputs, inputs], fit.share_elasticities, atol=1e-5)
    assert_allclose(other.biases[inputs], fit.biases, atol=1e-5)
    assert_allclose(other.technical_change, fit.technical_change, atol=1e-5)
    assert_allclose(other.std_errors["beta[K,K]"], fit.std_errors["beta[K,K]"], rtol=1e-2)


def test_the_base_year_moves_technical_change_between_its_parts(data):
    first, later = (quiet_fit(data, KLEM, technology="trend", base_year=y) for y in (None, 1990))
    x = arrays(data, KLEM)[1]
    moved = x[30] @ first.biases.iloc[-1, :3]
    a, b = first.decompose_price(), later.decompose_price()
    assert b["induced"] - a["induced"] == pytest.approx(moved, abs=1e-6)
    assert b["autonomous"] - a["autonomous"] == pytest.approx(-moved, abs=1e-6)


def test_a_rarely_found_maximum_is_called_fragile():
    data = fk.simulate_translog(years=30, rng=1)
    with pytest.warns(fk.FastKFWarning, match=r"fragile: \d of 8 starts.*next is lower by"):
        fit = fk.TranslogModel(data, **KLEM).fit(starts=8)
    assert fit.fragile
    assert (fit.searches["loglike"] > fit.loglike - 1e-4).sum() < 6
    assert "Warning: The maximum is fragile" in fit.summary()
    assert fit.loglike == pytest.approx(fit.searches["loglike"].max(), abs=1e-4)


def test_only_what_moves_along_a_flat_direction_lacks_a_standard_error():
    """The likelihood depends on a + b and on c, each with unit curvature."""
    precision = invert(np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]]))
    estimate = Estimate(np.zeros(3), np.ones(3), precision)
    errors = estimate.propagate(lambda p: np.array([p[0], p[0] + p[1], 2 * p[2]]))
    assert_allclose(np.linalg.norm(errors, axis=1), [np.nan, 1, 2])


def test_an_unfinished_search_says_so(data):
    with pytest.warns(fk.FastKFWarning, match="did not converge|fragile") as caught:
        fit = fk.TranslogModel(data, **KLEM).fit(starts=1, max_iter=5)
    assert "did not converge" in str(caught[0].message)
    assert not fit.converged
    assert fit.std_errors.isna().all()
    assert fit.bands()["K", "std"].isna().all()


def test_workers_do_not_change_the_result(data):
    model = fk.TranslogModel(data, **KLEM, technology="trend")
    pd.testing.assert_frame_equal(model.fit(rng=4).searches, model.fit(rng=4, workers=2).searches)


def test_reports(data, fit):
    trend = quiet_fit(data, KLEM, technology="trend")
    table = fk.compare({"Latent": fit, "Trend": trend}, params=["beta", "bias"])
    for report in (fit, trend, table):
        assert max(map(len, report.summary().splitlines())) <= 80
    assert table.params.loc["beta[K,L]", "Latent"] == fit.share_elasticities.loc["L", "K"]
    assert fit.nobs == 46
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
