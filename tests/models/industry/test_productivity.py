"""The productivity equations against statsmodels, nonlinear least squares and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf.industry import ProductivityModel, SoftConstraint, Specification
from tests.models.industry.tables import at, refused


def variables(data, spill=0.0):
    """Wood's series in the paper's letters, from 1961. u is unadjusted equipment."""
    own = data[data["industry"] == "wood"].set_index("year").sort_index()
    names = ["output", "hours", "materials", "equipment", "unadjusted_equipment", "structures"]
    v = np.log(own[[*names, "energy", "rd"]]).set_axis(list("qhmjuser"), axis=1)
    peak, dq = own["output"].iloc[0], [np.nan]
    for q in own["output"].iloc[1:]:
        dq.append(np.log(q / peak))
        peak = max(q, (1 - spill) * peak)
    v["up"], v["down"] = np.maximum(dq, 0), np.maximum(np.negative(dq), 0)
    v["t"], v["t2"], v["one"] = v.index - 1960, np.maximum(v.index - 1972, 0), 1.0
    return v.assign(j1=v["j"].shift(), s1=v["s"].shift())[1:]


def design(v, terms):
    columns = [
        v[x[0]] - v[x[1]] if x[1:] else v[x[0]] for x in (t.split("-") for t in terms.split())
    ]
    return np.column_stack([v["one"], *columns])


FORMS = {
    1: "h m j s",
    2: "h m j s e",
    3: "m-h j-h s-h",
    4: "m-h j-h s-h e-h",
    5: "t t2 up down",
    6: "h m u s",
    7: "h m u s e",
    8: "m-h u-h s-h",
    9: "m-h u-h s-h e-h",
    10: "m-h u-h s-h r-h",
    11: "m-h u-h s-h e-h r-h",
    12: "t j1-h s1-h",
    "3'": "t j-h s-h",
    "4''": "t j-h s-h up down",
    Specification(4, materials=False): "j-h s-h e-h",
    Specification(10, materials=False, peaks=True): "u-h s-h r-h up down",
    Specification(1, trend=True, lagged=True): "t h m j1 s1",
}


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_against_statsmodels(data, form):
    linear = pytest.importorskip("statsmodels.regression.linear_model")
    v = variables(data, 0.01)
    expected = linear.OLS(v["q"] - v["h"], design(v, FORMS[form])).fit()
    fit = ProductivityModel(data, start=1961, spill=0.01).fit("wood", form)
    assert_allclose(fit.coefficients, expected.params)
    assert_allclose(fit.residuals, expected.resid, atol=1e-11)
    assert_allclose(fit.adjusted_r_squared, expected.rsquared_adj)
    u = expected.resid.to_numpy()
    assert_allclose(fit.rho, np.correlate(u, u, "full")[len(u)] / (u @ u))
    assert_allclose(fit.conf_int().iloc[0], expected.conf_int().iloc[0])
    if "e" not in FORMS[form]:
        errors = (
            fit.std_errors
            if "h" in FORMS[form].split()
            else fit.std_errors.drop("beta", errors="ignore")
        )
        assert_allclose(errors, expected.bse)
    assert max(map(len, fit.summary().splitlines())) <= 80


@pytest.mark.parametrize("number", [2, 4, 11])
def test_elasticities_against_the_production_function(data, number):
    from scipy.optimize import curve_fit

    v = variables(data)
    truth = {"constant": 1, "theta": 0.4, "alpha": 0.15, "eta": 0.1, "tau": 2.2}
    truth |= {2: {"beta": 0.3}, 4: {}, 11: {"sigma": 0.05}}[number]

    def output(_, *values):
        p = {"sigma": 0} | dict(zip(truth, values, strict=True))
        beta = p.get("beta", 1 - p["theta"] - p["alpha"] - p["eta"] - p["sigma"])
        # A stock K gives the services K (E/K)^(1/τ).
        j, s = (k + (v["e"] - k) / p["tau"] for k in (v["u" if number == 11 else "j"], v["s"]))
        capital = p["alpha"] * j + p["eta"] * s + p["sigma"] * v["r"]
        return p["constant"] + beta * v["h"] + p["theta"] * v["m"] + capital

    q = output(None, *truth.values()) + np.random.default_rng(0).normal(0, 1e-3, len(v))
    values, cov = curve_fit(output, None, q, list(truth.values()), method="trf", jac="3-point")
    wood = data.query("industry == 'wood' and year > 1960").sort_values("year")
    fit = ProductivityModel(wood.assign(output=np.exp(q.to_numpy()))).fit("wood", number)
    assert_allclose(fit.params[list(truth)], values, rtol=1e-6)
    assert_allclose(fit.std_errors[list(truth)], np.sqrt(np.diag(cov)), rtol=1e-5)
    if number != 2:
        assert_allclose(fit.params.filter(["beta", "theta", "alpha", "eta", "sigma"]).sum(), 1)


def test_intervals_cover_the_simulated_truth():
    data = fk.industry.simulate_industries(years=30, industries=200, rng=0)
    table = ProductivityModel(data).compare("3'").tidy(level=0.9)
    for term, truth in {"alpha": 0.18, "eta": 0.17, "beta": 0.65, "trend": 0.01}.items():
        own = table.xs(term, level="term")
        covered = ((own["lower"] < truth) & (truth < own["upper"])).mean()
        assert abs(covered - 0.9) < 3 * np.sqrt(0.9 * 0.1 / 200)


def test_output_peaks():
    data = pd.DataFrame({"industry": "a", "year": range(4), "output": [100, 80, 99, 99]})
    found = fk.industry.output_peaks(data[::-1], spill=0.1).sort_index()
    assert_allclose(found["qpeak"], [100, 90, 99, 99])
    assert_allclose(found["qup"], [np.nan, 0, np.log(1.1), 0])
    assert_allclose(found["qdown"], [np.nan, np.log(1.25), 0, 0])


def test_soft_constraints_against_theils_formula(data):
    rules = {"alpha": SoftConstraint(0.3, weight=0.5), "beta": SoftConstraint(0.6, weight=2)}
    rules["eta"] = SoftConstraint(0.5, bounds=(0, 1), weight=9)  # met already
    fit = ProductivityModel(data, start=1961).fit("wood", "3'", constraints=rules)
    v = variables(data)
    x, y = design(v, FORMS["3'"]), v["q"] - v["h"]
    variance = np.linalg.lstsq(x, y, rcond=None)[1][0] / (len(y) - 4)
    r, rows = np.array([0.3, 0.4]), np.array([[0, 0, 1, 0], [0, 0, 1, 1]])
    precision = np.diag([0.5, 2]) / variance
    cov = np.linalg.inv(x.T @ x / variance + rows.T @ precision @ rows)
    assert_allclose(fit.coefficients, cov @ (x.T @ y / variance + rows.T @ precision @ r))
    names = ["constant", "trend", "alpha", "eta"]
    assert_allclose(fit.cov.loc[names, names], cov)
    assert_allclose(fit.residuals, y - x @ fit.coefficients.to_numpy())
    assert fit.constraints["weight"].to_dict() == {"beta": 2, "alpha": 0.5}


def test_wilsons_constraints_are_as_light_as_they_can_be(data):
    assert ProductivityModel(data).fit("wood", "3'", constraints=True).constraints.empty
    model = ProductivityModel(fk.industry.simulate_industries(industries=1, alpha=-0.1, rng=0))
    fit = model.fit(1, "3'", constraints=True)
    assert fit.constraints.index.tolist() == ["alpha"]
    free, target, weight = fit.constraints.loc["alpha"]
    assert free < 0 <= fit.params["alpha"] < target == 0.18
    half = SoftConstraint(0.18, bounds=(0, 0.4), weight=weight / 2)
    lighter = model.fit(1, "3'", constraints={"alpha": half})
    assert lighter.params["alpha"] < 0
    assert "alpha is still out of bounds" in lighter.flags["alpha"]


def test_bad_constraints(data):
    model = ProductivityModel(data)
    with refused("not linear"):
        model.fit("wood", 4, constraints=True)
    with refused("no parameter 'alfa'"):
        model.choose(constraints={"alfa": SoftConstraint(0.2, weight=1)})
    impossible = dict.fromkeys(["alpha", "eta", "beta"], SoftConstraint(0.9, bounds=(0.8, 1)))
    with refused("no weights bring beta, alpha, eta", fk.NumericalError):
        model.fit("wood", "3'", constraints=impossible)
    with refused("one number below the target"):
        SoftConstraint(-0.5, bounds=(0, -1))


def test_comparison_uses_the_same_years(data):
    found = ProductivityModel(data).compare()
    assert {fit.nobs for fit in found.fits.values()} == {39}
    assert found.means.index.tolist() == [str(n) for n in range(1, 12)]
    model = ProductivityModel(data, start=1961)
    eta = np.array([model.fit(name, 9).params["eta"] for name in ("food", "steel", "wood")])
    assert_allclose(found.means.loc["9", "eta"], eta.mean())
    assert_allclose(found.share_positive.loc["9", "eta"], np.mean(eta > 0))
    assert np.isnan(found.share_positive.loc["5", "eta"])
    assert max(map(len, found.summary().splitlines())) <= 80


def test_the_choice_finds_the_true_equation():
    # A stock and its lag are so alike that it takes little noise to tell them apart for certain.
    data = fk.industry.simulate_industries(years=40, industries=3, noise=0.001, rng=0)
    data["industry"] = np.repeat(["wood", "food", "steel"], 40)
    late = data["industry"] == "steel"
    stocks = ["equipment", "structures"]
    data.loc[late, stocks] = data.loc[late, stocks].shift(-1).ffill()
    model = ProductivityModel(data)
    found = model.choose(["3'", 5, 12], overrides={"food": 5})
    assert found.table["specification"].to_dict() == {"food": "5", "steel": "12", "wood": "3'"}
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()
    assert fk.compare(found.fits).params.loc["alpha", "wood"] == found.table.loc["wood", "alpha"]


def test_shocks_to_productivity_make_peaks_look_useful():
    data = fk.industry.simulate_industries(industries=20, rng=0)  # qup and qdown have no effect
    choice = ProductivityModel(data).choose(["3'", '4"'])
    assert (choice.table["specification"] == '4"').sum() >= 15


def test_a_term_that_is_always_zero_is_reported(data):
    data["output"] = np.exp(0.05 * data["year"] + 0.01 * np.sin(data["year"]))
    fit = ProductivityModel(data).fit("wood")
    assert "qdown" not in fit.params
    assert "Output is never below its peak, so qdown is left out." in fit.notes


def test_materials_imputed_from_output_are_flagged(data):
    fit = ProductivityModel(data.assign(materials=np.float32(0.6 * data["output"]))).fit("wood", 3)
    assert fit.params["theta"] == pytest.approx(1, abs=1e-5)
    assert list(fit.flags) == ["data"]
    assert "Warning: The equation holds exactly" in fit.summary()


def test_only_the_cells_that_are_needed_must_be_there(data):
    data.loc[at(data, "wood", 1964), "equipment"] = 0
    model = ProductivityModel(data, start=1965)
    assert model.fit("wood", "3'").nobs == model.fit("food", 12).nobs == 35
    with refused("'equipment' of data is not positive in industry 'wood', year 1964"):
        model.fit("wood", 12)


def test_bad_models(data):
    rounded = np.float32(1.7 * data["equipment"])
    for call, pattern in [
        (lambda: ProductivityModel(data[~at(data, "food", 1999)]), "industry 'food', year 1999"),
        (lambda: ProductivityModel(data, columns={"energy": "rd"}), "both energy and rd"),
        (lambda: ProductivityModel(data, columns={"rd": "Output"}), "both output and rd"),
        (lambda: ProductivityModel(data.assign(industry=[(1, 2)] * 120)), "not the tuple"),
        (lambda: ProductivityModel(data).fit("oil"), "no industry 'oil'"),
        (lambda: ProductivityModel(data).fit("wood", "4'"), "no specification"),
        (lambda: ProductivityModel(data.drop(columns="energy")).compare(), "no column 'energy'"),
        (lambda: ProductivityModel(data, start=1960).fit("wood"), "cannot start in 1960"),
        (lambda: ProductivityModel(data, start=1980).choose(), "break_year inside 1980-1999"),
        (lambda: ProductivityModel(data, start=1997).fit("wood", 3), "3 observations are too few"),
        (lambda: ProductivityModel(data, columns={"labour": "hours"}), "Each key of columns"),
        (
            lambda: ProductivityModel(data.assign(structures=rounded)).fit("wood"),
            "'wood' over 1961-1999, structures is an exact function",
        ),
    ]:
        with refused(pattern):
            call()
