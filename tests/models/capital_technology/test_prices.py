"""The first step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.signal import lfilter

import fastkf as fk
from tests.models.capital_technology.conftest import model_of
from tests.models.capital_technology.reference import UNEVEN

WAGE = "phi_pl1", "phi_pl2", "sigma_pl"
LIMIT = 1 / np.sqrt(UNEVEN["discount"])


def test_against_statsmodels(data):
    sm = pytest.importorskip("statsmodels.api")
    data.loc[:1959, "labor_price"] = np.nan
    model, wage = model_of(data, *WAGE), data["labor_price"].dropna().to_numpy()
    ols = sm.OLS(wage[2:], np.column_stack([wage[1:-1], wage[:-2]])).fit()
    q = sm.stats.acorr_ljungbox(ols.resid, lags=[10], model_df=2).iloc[0]
    root = abs(np.roots([1, *-ols.params])).max()
    expected = [*ols.params, *ols.bse, np.sqrt(ols.scale), root, True, False, 48]
    expected += [1 - ols.ssr / ols.centered_tss, q["lb_stat"], q["lb_pvalue"]]
    assert_allclose(model.price_processes().loc["labor_price"].astype(float), expected, rtol=1e-9)
    fit = model.fit()
    assert_allclose(fit.cov.iloc[:2, :2], ols.cov_params(), rtol=1e-9)
    assert fit.price_processes().equals(model.price_processes())


def test_a_gap_costs_three_years(data):
    data.loc[1980, "labor_price"] = np.nan
    assert model_of(data, *WAGE).price_processes().loc["labor_price", "nobs"] == 60 - 2 - 3


def test_one_coefficient_may_be_fixed(data):
    wage = data["labor_price"].to_numpy()
    row = model_of(data, "phi_pl1").price_processes().loc["labor_price"]
    rest = wage[2:] - UNEVEN["phi_pl2"] * wage[:-2]
    assert row["phi1"] == pytest.approx(rest @ wage[1:-1] / (wage[1:-1] @ wage[1:-1]))
    assert np.isnan(row["std_error2"])


@pytest.mark.parametrize("roots", [(1.09, 0.3), (-1.09, 0.3), (1.08j, -1.08j), (1.07, 1.07)])
def test_constrained_estimate_against_a_general_optimiser(data, roots):
    noise = np.random.default_rng(0).normal(size=60)
    wage = lfilter([1], np.poly(roots).real, noise)
    data["labor_price"] = wage = wage / wage.std()
    model = model_of(data, *WAGE)
    assert not model.price_processes().loc["labor_price", "growth_condition"]
    with pytest.raises(fk.NumericalError, match=r"labor_price breaks.*constrain_prices=True"):
        model.fit()

    def squares(phi):
        return np.mean((wage[2:] - phi[0] * wage[1:-1] - phi[1] * wage[:-2]) ** 2)

    def jury(phi):
        return [LIMIT**2 + phi[1], *(LIMIT**2 + s * LIMIT * phi[0] - phi[1] for s in (1, -1))]

    inside = {"type": "ineq", "fun": jury}
    best = minimize(squares, [0, 0], method="SLSQP", constraints=inside, tol=1e-15).x
    fit = model.fit(constrain_prices=True)
    assert_allclose(fit.params[["phi_pl1", "phi_pl2"]], best, atol=2e-5)
    assert fit.at_bound == ("phi_pl1", "phi_pl2")
    assert fit.std_errors.isna().tolist() == [True, True, False]
    assert "Held on the growth limit, so without standard errors: labor_price." in fit.notes


def test_constrained_with_one_coefficient_fixed(data):
    data["labor_price"] = 1.1 ** np.arange(-59.0, 1) + 1e-3 * data["labor_price"]
    model = model_of(data, "phi_pl1")
    assert model.price_processes(constrain_prices=True).loc["labor_price", "root"] == pytest.approx(
        LIMIT, rel=2e-6
    )


def test_the_constraint_leaves_a_slow_process_alone(data):
    model = model_of(data, *WAGE)
    assert model.price_processes(constrain_prices=True).equals(model.price_processes())


@pytest.mark.parametrize(
    ("wage", "message"),
    [
        (np.arange(60.0) / 60, "labor_price follows its AR.2. process without error"),
        (0.9 ** np.arange(60.0), "lags of labor_price are collinear"),
        (np.where(np.arange(60) % 2, np.nan, np.sin(np.arange(60))), "labor_price has 0 year"),
    ],
)
def test_a_price_without_a_process(data, wage, message):
    with pytest.raises(fk.InputError, match=message):
        model_of(data.assign(labor_price=wage), *WAGE).fit()
