"""Each form of the model against scipy's least_squares on the full dummy model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import fastkf as fk
from fastkf.models.vintage import CostShares, Equation, Instruments, Sample, Spikes, Stock
from tests.models.vintage import reference as ref
from tests.models.vintage.reference import Plain, assert_same_fit, model, neutral_start, panel

pytestmark = pytest.mark.kernel


@pytest.fixture(scope="module")
def plain():
    return Plain(panel())


def check(fit, plain, predict=None, **options):
    expected = plain.fit(predict or plain.production, neutral_start(fit.params.index), **options)
    assert_same_fit(fit, expected)
    return expected


def test_default_model(plain):
    fit = model(panel()).fit()
    assert list(fit.params.index) == ["gamma", "beta", "theta", "alpha", "eta", "tau"]
    assert (fit.nobs, fit.n_plants) == (1200, plain.rows["plant"].nunique())
    assert fit.residuals.index.equals(plain.rows.index)
    expected = check(fit, plain)
    ssr, k = np.sum(expected.residuals**2), expected.jacobian.shape[1]
    assert fit.ssr == pytest.approx(ssr, rel=1e-10)
    unexplained = ssr / (1200 - k) / plain.log("output").var(ddof=1)
    assert 1 - fit.adjusted_r_squared == pytest.approx(unexplained, rel=1e-9)


def test_noisy_data_where_gauss_newton_crawls():
    data = panel(3000, 0.385, 2)
    check(model(data).fit(), Plain(data))


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"utilization": False}, "gamma beta theta alpha eta"),
        ({"columns": {"structures": None}}, "gamma beta theta alpha tau"),
        ({"columns": {"labor": None}, "utilization": False}, "gamma theta alpha eta"),
    ],
)
def test_inputs_left_out(plain, options, names):
    fit = model(panel(), **options).fit()
    assert list(fit.params.index) == names.split()
    check(fit, plain)


@pytest.mark.parametrize(
    "effects", [(), ("year",), ("industry",), ("year", "industry"), ("industry", "trend")]
)
def test_effects(plain, effects):
    fit = model(panel(), equation=Equation(effects=effects)).fit()
    check(fit, plain, effects=ref.dummies(plain.rows, effects))


def test_no_industry_column(plain):
    fit = model(panel().drop(columns="industry")).fit()
    check(fit, plain, effects=ref.dummies(plain.rows, ["year"]))


def test_effects_that_are_disconnected_or_seen_once():
    data = panel()
    era = np.where(data["year"] < 1986, "early", "late")
    data["industry"] = data["industry"].astype(str) + era  # plants change industry, too
    data.loc[data.index[data["year"] == 1989][:9], "industry"] = "one year only"
    data.loc[data.index[ref.ages(data) == 5][0], "industry"] = "one row only"
    check(model(data).fit(), Plain(data))


def test_plant_effects():
    data = panel(250, noise=0.01)
    plain, equation = Plain(data), Equation(effects=("year", "industry"))
    fit = model(data, columns={"industry": "plant"}, equation=equation).fit()
    effects = ref.dummies(plain.rows, ("year", "plant"))
    expected = plain.fit(plain.production, neutral_start(fit.params.index), effects=effects)
    # Plant effects lie inside the clusters, so only their constant counts in n - k.
    free = 250 - 6 - effects.shape[1]
    assert_same_fit(fit, expected._replace(cov=expected.cov * free / (free + fit.n_plants - 1)))
    assert fit.statistics["Effects"] == "years, plants"


def test_cells_longer_than_the_kernel_takes():
    data = fk.simulate_plants(9000, params={"noise": 0.03}, industries=1, years=range(1, 7), rng=1)
    check(model(data).fit(), Plain(data))


def test_weights_and_controls():
    data = panel().assign(w=np.random.default_rng(0).lognormal(size=len(panel())) * 1e6)
    plain = Plain(data)
    fit = model(data, equation=Equation(controls="multi", weights="w")).fit()
    multi, weights = plain.rows[["multi", "w"]].to_numpy().T
    check(fit, plain, lambda p: plain.production(p) + p["multi"] * multi, weights=weights)


@pytest.mark.parametrize(
    ("gamma_by", "tau_by", "columns"),
    [
        ("industry", None, None),
        ("year", None, None),
        (None, "year", None),
        (None, "year", {"structures": None}),
        ("industry", "year", None),
    ],
)
@pytest.mark.filterwarnings("ignore:The estimates depend on the numeraire")
def test_groups(plain, gamma_by, tau_by, columns):
    fit = model(panel(), equation=Equation(gamma_by=gamma_by, tau_by=tau_by), columns=columns).fit()
    expected = check(fit, plain, lambda p: plain.production(p, gamma_by=gamma_by))
    if gamma_by:
        names = [name for name in fit.params.index if "gamma" in name]
        against_first = np.eye(len(names))[1:] - np.eye(len(names))[0]
        gap = against_first @ expected.params[names]
        cov = against_first @ expected.cov.loc[names, names].to_numpy() @ against_first.T
        f = gap @ np.linalg.solve(cov, gap) / len(gap)
        test = fit.test_equal("gamma")
        assert test.statistic == pytest.approx(f, rel=1e-4)
        assert test.p_value == pytest.approx(stats.f.sf(f, len(gap), fit.n_plants - 1), rel=1e-4)
        assert fit.gamma.index.name == gamma_by
    if tau_by:
        # The test is on (α + η) / τ, which stays finite where τ does not.
        taus = [name for name in fit.params.index if "tau" in name]

        def gaps(p):
            return np.diff((p["alpha"] + p.get("eta", 0)) / p[taus].to_numpy())

        steps = np.eye(len(expected.params)) * 1e-30j
        slopes = np.array([gaps(expected.params + step).imag / 1e-30 for step in steps])
        gap, cov = gaps(expected.params), slopes.T @ expected.cov.to_numpy() @ slopes
        f = gap @ np.linalg.solve(cov, gap) / len(gap)
        assert fit.test_equal("tau").statistic == pytest.approx(f, rel=1e-4)


def test_a_trend_in_tau_is_detected():
    data, equation = panel(), Equation(tau_by="year")
    assert model(data, equation=equation).fit().test_equal("tau").p_value > 0.01
    log_stock = np.log(np.maximum(ref.stock(ref.lags(data), data["year"], 0.116), 1))
    intensity = (
        np.log(data["energy"]) - (0.114 * log_stock + 0.018 * np.log(data["structures"])) / 0.132
    )
    data["output"] *= np.exp(0.02 * (data["year"] - 1983) * intensity)
    test = model(data, equation=equation).fit().test_equal("tau")
    assert test.df == 6
    assert test.p_value < 1e-4


def test_half_of_this_years_investment_and_the_numeraire(plain):
    stock, equation = Stock(time_to_build=0.5, numeraire=1980), Equation(effects=())
    check(
        model(panel(), stock=stock, equation=equation).fit(),
        plain,
        lambda p: plain.production(p, z=plain.log_stock(p["gamma"], current=0.5, numeraire=1980)),
        effects=np.ones((1200, 1)),
    )


def test_structures_from_their_investment(plain):
    data = panel().rename(columns={"structures": "structures_investment"})
    fit = model(data, stock=Stock(structures_decay=fk.decay.geometric(0.03))).fit()
    built = ref.stock(ref.lags(data, "structures_investment"), data["year"], 0.0, rate=0.03)
    check(fit, plain, lambda p: plain.production(p, s=np.log(built[plain.used])))


@pytest.mark.parametrize(
    ("spikes", "threshold", "lags"), [(True, 0.2, 7), (Spikes(threshold=0.5, lags=1), 0.5, 1)]
)
def test_spikes_and_young_plants(spikes, threshold, lags):
    data = panel()
    plain = Plain(data, min_age=1)
    data["spike"] = data["investment"] > threshold * ref.stock(ref.lags(data), data["year"], 0.0)
    extra = {
        f"spike_lag{s}" if s else "spike": ref.lags(data, "spike")[plain.used, s]
        for s in range(lags + 1)
    }
    extra |= {f"age{a}": (ref.ages(data) == a).to_numpy()[plain.used] for a in (1, 2, 3)}
    fit = model(data, min_age=1, equation=Equation(spikes=spikes, age_dummies=3)).fit()
    assert list(fit.params.index[6:]) == list(extra)
    check(fit, plain, lambda p: plain.production(p) + sum(p[n] * x for n, x in extra.items()))


def test_average_vintage_against_statsmodels(plain):
    fit = model(panel(), utilization=False, stock=Stock(average_vintage=True)).fit()
    age = np.arange(10)
    unadjusted = np.exp(plain.log_stock(0.0))
    vintage = plain.rows["year"] - plain.past @ (age * 0.92**age) / unadjusted
    inputs = [plain.log(name) for name in ("labor", "materials", "structures")]
    x = np.column_stack([vintage - 1980, np.log(unadjusted), *inputs, ref.dummies(plain.rows)])
    clusters = {"groups": pd.factorize(plain.rows["plant"])[0]}
    ols = sm.OLS(plain.log("output"), x).fit(cov_type="cluster", cov_kwds=clusters)
    b, slope = ols.params, np.array([1, -ols.params[0] / ols.params[1]]) / ols.params[1]
    order = ["gamma", "alpha", "beta", "theta", "eta"]
    np.testing.assert_allclose(fit.params[order], [b[0] / b[1], *b[1:5]], rtol=1e-7)
    errors = [np.sqrt(slope @ ols.cov_params()[:2, :2] @ slope), *ols.bse[1:5]]
    np.testing.assert_allclose(fit.std_errors[order], errors, rtol=1e-7)
    assert fit.adjusted_r_squared == pytest.approx(ols.rsquared_adj, rel=1e-10)


def test_two_cost_shares(plain):
    data = panel()
    data["labor_share"] = 0.31 + 0.004 * data["industry"]
    shares = CostShares(labor="labor_share", materials=0.53)
    given = data["labor_share"].to_numpy()[plain.used] * plain.log("labor")
    given += 0.53 * plain.log("materials")
    fit = model(data, equation=Equation(cost_shares=shares)).fit()
    assert list(fit.params.index) == ["gamma", "alpha", "eta", "tau"]
    check(fit, plain, lambda p: plain.production(p) + given)


@pytest.mark.parametrize("scale", [False, True])
def test_all_cost_shares(plain, scale):
    data = panel()
    data["s"] = 0.09 + 0.002 * data["industry"] + 1e-4 * (data["year"] - 1980)
    shares = CostShares(labor=0.33, materials=0.55, equipment="s", structures=0.01, scale=scale)
    fit = model(data, utilization=False, equation=Equation(cost_shares=shares)).fit()
    assert list(fit.params.index) == ["gamma", "scale"][: 1 + scale]
    rest = (
        0.33 * plain.log("labor") + 0.55 * plain.log("materials") + 0.01 * plain.log("structures")
    )
    s = data["s"].to_numpy()[plain.used]
    check(fit, plain, lambda p: p.get("scale", 1) * (rest + s * plain.log_stock(p["gamma"])))


def endogenous_labor(seed=0, nobs=1200):
    """Labour responds to a shock to output; `shift` and `other` move labour alone."""
    data, rng = panel(nobs, seed=seed), np.random.default_rng(seed + 100)
    shock, data["shift"], data["other"] = rng.normal(size=(3, len(data)))
    more = 0.5 * (shock + data["shift"] + data["other"])
    data["labor"] *= np.exp(more)
    data["output"] *= np.exp(0.319 * more + 0.05 * shock)
    return data.assign(invalid=shock + data["shift"])


EXOGENOUS = ("materials", "energy", "structures", "equipment")


@pytest.mark.parametrize("weighted", [False, True])
def test_instruments(weighted):
    data = endogenous_labor()
    data["w"] = 1.0 + weighted * data["industry"]
    plain = Plain(data)
    instruments = Instruments(["shift", "other"], investment_lags=[3, 4], exogenous=EXOGENOUS)
    fit = model(
        data, equation=Equation(instruments=instruments, controls=["multi"], weights="w")
    ).fit()
    multi, w = plain.rows[["multi", "w"]].to_numpy().T
    z = np.column_stack(
        [
            plain.rows[["shift", "other", "multi"]],
            plain.past[:, 3:5] / 1e3,
            *map(plain.log, EXOGENOUS[:3]),
            plain.log_stock(0.0),
            plain.log_stock(1e-30j).imag / 1e-30,
        ]
    )
    expected = check(
        fit, plain, lambda p: plain.production(p) + p["multi"] * multi, instruments=z, weights=w
    )
    assert abs(fit.params["beta"] - 0.319) < 3 * fit.std_errors["beta"]
    assert model(data).fit().params["beta"] > 0.319 + 5 * fit.std_errors["beta"]

    # Hansen's J is the minimum of the efficient GMM criterion, with the model linearised.
    z = np.sqrt(w)[:, None] * np.column_stack([z, ref.dummies(plain.rows)])
    scores = plain.by_plant(z * (np.sqrt(w) * expected.residuals)[:, None])
    whiten = np.linalg.inv(np.linalg.qr(scores, mode="r")).T
    j = np.linalg.lstsq(whiten @ z.T @ expected.jacobian, whiten @ scores.sum(axis=0), None)[1][0]
    test = fit.test_overidentification()
    assert (test.statistic, test.df) == (pytest.approx(j, rel=1e-5), 3)
    assert test.p_value == pytest.approx(stats.chi2.sf(j, 3), rel=1e-5)

    x, basis = expected.jacobian, np.linalg.qr(z)[0]
    shea = np.sum(np.linalg.pinv(x)[1] ** 2) / np.sum(np.linalg.pinv(basis.T @ x)[1] ** 2)
    assert fit.first_stage()["labor"] == pytest.approx(shea, rel=1e-6)


def test_an_invalid_instrument_is_rejected():
    instruments = Instruments(["other", "invalid"], exogenous=EXOGENOUS)
    fit = model(endogenous_labor(), equation=Equation(instruments=instruments)).fit()
    assert fit.test_overidentification().p_value < 1e-6


def test_exact_identification_has_no_test():
    instruments = Instruments("shift", exogenous=EXOGENOUS)
    fit = model(endogenous_labor(), equation=Equation(instruments=instruments)).fit()
    assert fit.converged
    with pytest.raises(fk.InputError, match="more instruments than parameters"):
        fit.test_overidentification()


def test_a_single_year():
    data = panel(3000)
    plain = Plain(data)
    chosen = (plain.rows["year"] == 1988).to_numpy()
    plain.rows, plain.past = plain.rows[chosen], plain.past[chosen]
    check(model(data, sample=Sample(years=1988)).fit(), plain)
    check(model(data).cross_sections([1988]).fits[1988], plain)


def test_industry_trends(plain):
    trends = model(panel()).fit().industry_trends()
    time, industry = plain.rows["year"].to_numpy() - 1980, plain.rows["industry"].to_numpy()

    def predict(p):
        slopes = np.array([0, p["a"], p["b"], -p["a"] - p["b"]])
        return plain.production(p) + slopes[industry] * time

    start = neutral_start(["a", "b", "gamma", "beta", "theta", "alpha", "eta", "tau"])
    expected = plain.fit(predict, start, effects=ref.dummies(plain.rows, ("year", "industry")))
    np.testing.assert_allclose(trends.params[:2], expected.params[:2], rtol=1e-6)
    np.testing.assert_allclose(trends.cov.iloc[:2, :2], expected.cov.iloc[:2, :2], rtol=1e-5)
    assert trends.test_equal("trend").df == 2


@pytest.mark.parametrize(
    ("born_after", "nobs", "gamma", "b_j"),
    [(1986, 3183, 0.43385, 0.06074), (None, 17768, 0.16981, 0.05533)],
)
def test_chilean_plants(reference_data, born_after, nobs, gamma, b_j):
    """Real plants from Chile's manufacturing survey; the values were computed independently."""
    data = pd.read_csv(reference_data / "chile_enia_plants_1986_1994.csv")
    prices = pd.read_csv(reference_data / "chile_enia_deflators.csv")
    data = data.assign(isic3=data["isic"] // 10).merge(prices, on=["isic3", "year"], how="left")
    for name in ("output", "materials", "energy"):
        data[name] = data[name] / data[f"p_{name}"]
    fit = model(
        data.assign(investment=data["inv_mach"] / data["p_mach"]),
        columns={"labor": "workers", "industry": "isic3"},
        equation=Equation(effects=("year", "industry")),
        sample=Sample(born_after=born_after),
    ).fit()
    assert fit.nobs == nobs
    assert fit.params["gamma"] == pytest.approx(gamma, abs=5e-6)
    assert fit.coefficients.loc["equipment", "estimate"] == pytest.approx(b_j, abs=5e-6)
    assert fit.sample.adjusted.loc["negative_investment", "count"] == 1271
