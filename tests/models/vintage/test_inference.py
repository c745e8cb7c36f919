"""Coverage, flags, the profile, the bootstrap, growth accounting and series of fits."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastkf as fk
from fastkf.models.vintage import CostShares, Equation, Instruments, Sample, Stock
from fastkf.models.vintage._objective import Objective
from fastkf.models.vintage._terms import Terms
from tests.models.vintage import reference as ref
from tests.models.vintage.reference import DECAY, Plain, model, panel
from tests.models.vintage.test_estimates import EXOGENOUS, endogenous_labor

TRUTH = pd.Series(
    {"gamma": 0.116, "beta": 0.319, "theta": 0.529, "alpha": 0.114, "eta": 0.018, "tau": 2.219}
)


def dense_ssr(plain, gammas):
    """The sum of squares at each γ, by least squares on dummies."""
    inputs = [plain.log(name) for name in ("labor", "materials", "structures", "energy")]
    basis = np.linalg.qr(np.column_stack([*inputs, ref.dummies(plain.rows)]))[0]
    columns = np.column_stack([plain.log("output"), *map(plain.log_stock, gammas)])
    y, *stocks = (columns - basis @ (basis.T @ columns)).T
    return np.array([y @ y - (y @ z) ** 2 / (z @ z) for z in stocks])


def test_the_simulator_has_the_papers_size_and_fit():
    data = fk.simulate_plants(rng=0)
    fit = model(data, equation=Equation(controls=["multi"])).fit()
    assert (fit.nobs, data["industry"].nunique(), data["year"].nunique()) == (96_846, 24, 25)
    assert fit.n_plants == pytest.approx(24_404, rel=0.03)
    assert fit.r_squared == pytest.approx(0.927, abs=0.01)
    assert np.all(
        np.abs(fit.params - TRUTH).dropna() < 3.5 * fit.std_errors[TRUTH.index].sort_index()
    )
    assert (data["investment"] == 0).mean() > 0.1
    assert (data.groupby("plant")["year"].max() < 1996).mean() > 0.5
    assert fk.simulate_plants(50, rng=3).equals(fk.simulate_plants(50, rng=3))


@pytest.mark.parametrize(
    "options",
    [
        {"nobs": 0},
        {"params": {"rho": 1}},
        {"years": range(1990, 1992)},
        {"years": (1980, 1990)},
        {"rng": "x"},
        {"nobs": 10**15},
    ],
)
def test_the_simulator_refuses(options):
    with pytest.raises(fk.InputError):
        fk.simulate_plants(**options)


def test_exact_data_give_the_exact_parameters():
    fit = model(panel(noise=0.0), equation=Equation(controls=["multi"])).fit()
    np.testing.assert_allclose(fit.params, [*TRUTH, 0.08], rtol=1e-8)


@pytest.mark.slow
def test_intervals_cover_at_their_level():
    """400 panels: a true rate of 95% gives 92% to 98% with probability above 0.99."""
    estimates, covered, rng = [], [], np.random.default_rng(0)
    for _ in range(400):
        data = fk.simulate_plants(2500, params={"noise": 0.05}, industries=4, rng=rng)
        fit = model(data).fit()
        interval = fit.conf_int()
        estimates.append(fit.params)
        covered.append((interval["lower"] < TRUTH) & (interval["upper"] > TRUTH))
    assert pd.DataFrame(covered).mean().between(0.92, 0.98).all()
    estimates = pd.DataFrame(estimates)
    assert np.all(np.abs(estimates.median() - TRUTH) < 0.2 * estimates.std())


@pytest.mark.kernel
@pytest.mark.parametrize("seed", range(12))
def test_the_lowest_valley_is_found_in_very_noisy_data(seed):
    data = panel(250, 1.5, seed)
    with warnings.catch_warnings(action="ignore", category=fk.FastKFWarning):
        fit = model(data).fit()
    assert fit.converged
    assert fit.ssr <= dense_ssr(Plain(data), np.geomspace(0.5, 3, 200) - 1).min() * (1 + 1e-12)


@pytest.mark.parametrize("instrumented", [False, True])
def test_newtons_derivatives_against_differences(instrumented):
    instruments = Instruments(investment_lags=range(1, 10), exogenous=("labor", *EXOGENOUS))
    equation = Equation(
        gamma_by="industry", tau_by="year", instruments=instruments if instrumented else None
    )
    built = model(panel(noise=0.3), equation=equation)
    objective = Objective(built._design, Terms(built._design, built._spec))
    x, h = np.array([0.3, -0.1, 0.05, 0.6]), 1e-5
    pairs = [(objective.at(x + step), objective.at(x - step)) for step in h * np.eye(4)]
    gradient = [(up.value - down.value) / (4 * h) for up, down in pairs]
    hessian = [(up.gradient - down.gradient) / (2 * h) for up, down in pairs]
    np.testing.assert_allclose(objective.at(x).gradient, gradient, rtol=1e-5)
    np.testing.assert_allclose(objective.at(x).hessian, hessian, rtol=1e-5)


@pytest.mark.parametrize("seed", [15, 47, 56])
def test_groups_leave_the_valley_of_the_pooled_fit(seed):
    """In these panels a local search from the pooled estimate ends in the wrong valley."""
    data = panel(600, 0.3, seed)
    with pytest.warns(fk.FastKFWarning, match="at its lower bound"):
        fit = model(data, equation=Equation(gamma_by="industry")).fit()
    plain = Plain(data)
    grid = np.array(list(product([-0.5, -0.45, -0.2, 0.2, 1, 2], repeat=3)))
    by_row = grid[:, plain.rows["industry"].to_numpy() - 1]
    assert fit.ssr <= dense_ssr(plain, by_row).min()


@pytest.mark.parametrize(("noise", "seed"), [(0.4, 21), (0.4, 47), (1.5, 6), (1.5, 8), (1.5, 20)])
def test_tau_by_year_finds_the_lowest_valley(noise, seed):
    """From the fit with one τ, a local search in α / (α + η) runs away or stops too high."""
    data = panel(300, noise, seed)
    with warnings.catch_warnings(action="ignore", category=fk.FastKFWarning):
        fit = model(data, equation=Equation(tau_by="year")).fit()
    plain, lowest = Plain(data), np.inf
    y, e, s, *flexible = map(plain.log, ("output", "energy", "structures", "labor", "materials"))
    years = pd.get_dummies(plain.rows["year"]).to_numpy(float)
    basis = np.linalg.qr(np.column_stack([*flexible, e, ref.dummies(plain.rows)]))[0]
    for z in map(plain.log_stock, np.geomspace(0.5, 3, 12) - 1):
        for angle in np.linspace(0, np.pi, 30):
            x = np.column_stack(
                [y, years * (np.cos(angle) * (z - e) + np.sin(angle) * (s - e))[:, None]]
            )
            x -= basis @ (basis.T @ x)
            lowest = min(lowest, np.linalg.lstsq(x[:, 1:], x[:, 0], rcond=None)[1][0])
    assert fit.converged
    assert fit.ssr <= lowest * (1 + 1e-12)


def test_industries_far_apart_are_each_recovered():
    gamma = {1: -0.3, 2: 0.1, 3: 0.9}
    data = fk.simulate_plants(3000, params={"gamma": gamma, "noise": 0.01}, industries=3, rng=0)
    fit = model(data, equation=Equation(gamma_by="industry", controls=["multi"])).fit()
    np.testing.assert_allclose(fit.gamma, list(gamma.values()), atol=0.03)
    assert fit.test_equal("gamma").p_value < 1e-12


@pytest.mark.parametrize(
    ("bounds", "side", "value"), [((0.3, 1), "lower", 0.3), ((-0.2, 0), "upper", 0)]
)
def test_gamma_at_a_bound_is_flagged(bounds, side, value):
    with pytest.warns(fk.FastKFWarning, match=f"gamma is at its {side} bound"):
        fit = model(panel()).fit(bounds=bounds)
    assert fit.params["gamma"] == pytest.approx(value, abs=1e-15)
    assert list(fit.std_errors.index[fit.std_errors.isna()]) == list(fit.flags) == ["gamma"]
    assert "Warning: gamma is at" in fit.summary()
    assert np.isinf(getattr(fit.profile(), side))


def same_vintage_mix(data, chosen):
    """The chosen plants are all born in 1980 and invest the same amount every year."""
    first = data["year"] - ref.ages(data)
    steady = data.groupby("plant")["investment"].transform("max")
    return data.assign(investment=data["investment"].mask(chosen, steady))[
        ~chosen | (first == 1980)
    ]


def test_gamma_without_variation_is_flagged_and_blank():
    data = panel(6000)
    with pytest.warns(fk.FastKFWarning, match="gamma is not identified"):
        fit = model(same_vintage_mix(data, data["year"] > 0)).fit()
    assert fit.tidy().loc["gamma"].isna().all()
    assert fit.tidy().drop("gamma").notna().all(axis=None)
    assert np.isnan(fit.growth_accounting()["embodied"])
    with pytest.raises(fk.NumericalError, match="not identified"):
        fit.profile()


def test_one_unidentified_group_spoils_no_other():
    data = panel(6000)
    data = data[data["year"] - ref.ages(data) == 1980]
    data = same_vintage_mix(data, data["year"].gt(0) & data["industry"].eq(2))
    data = data[(data["industry"] != 2) | (data["year"] <= 1984)]  # two years, two effects
    with pytest.warns(fk.FastKFWarning, match=r"gamma\[2\] is not identified"):
        fit = model(data, equation=Equation(gamma_by="industry")).fit()
    assert fit.gamma.isna().tolist() == [False, True, False]
    with pytest.warns(fk.FastKFWarning, match=r"Left out .* gamma\[2\]"):
        assert fit.test_equal("gamma").df == 1


def test_gamma_is_flagged_when_equipment_does_not_matter():
    data = fk.simulate_plants(2000, params={"alpha": 0}, rng=1)
    with pytest.warns(fk.FastKFWarning, match="gamma is (barely identified|at its)"):
        model(data, utilization=False, columns={"structures": None}).fit()


def test_weak_instruments_are_flagged():
    data = endogenous_labor()
    data["noise"] = np.random.default_rng(5).normal(size=len(data))
    with pytest.warns(fk.FastKFWarning, match="instruments are weak for labor"):
        model(data, equation=Equation(instruments=Instruments("noise", exogenous=EXOGENOUS))).fit()


@pytest.mark.kernel
@pytest.mark.parametrize("level", [0.9, 0.99])
def test_profile_against_dense_least_squares(level):
    data = panel(noise=0.1)
    plain, fit = Plain(data), model(data).fit()
    profile = fit.profile(level=level)
    expected = plain.fit(plain.production, ref.neutral_start(TRUTH.index))
    scale = np.sum(np.linalg.pinv(expected.jacobian)[0] ** 2) / expected.cov.iloc[0, 0]
    rises = dense_ssr(plain, [profile.lower, profile.upper, *profile.curve.index]) - fit.ssr
    critical = stats.f.ppf(level, 1, fit.n_plants - 1)
    np.testing.assert_allclose(scale * rises, [critical, critical, *profile.curve], 1e-5, 1e-7)
    assert 0 < fit.gamma - profile.lower < profile.upper - fit.gamma
    assert f"{profile.upper:.4f}" in str(profile)


def test_the_profile_of_one_group_refits_the_others():
    plain, fit = Plain(panel()), model(panel(), equation=Equation(gamma_by="industry")).fit()
    profile, start = fit.profile("gamma[2]"), ref.neutral_start(fit.params.index.drop("gamma[2]"))
    free = plain.fit(
        lambda p: plain.production(p, gamma_by="industry"), ref.neutral_start(fit.params.index)
    )
    scale = np.sum(np.linalg.pinv(free.jacobian)[1] ** 2) / free.cov.iloc[1, 1]
    for end in (profile.lower, profile.upper):
        held = plain.fit(
            lambda p, end=end: plain.production({**p, "gamma[2]": end}, gamma_by="industry"), start
        )
        rise = np.sum(held.residuals**2) - fit.ssr
        assert scale * rise == pytest.approx(stats.f.ppf(0.95, 1, fit.n_plants - 1), rel=1e-5)


@pytest.mark.kernel
def test_a_bootstrap_replicate_is_a_fit_to_the_drawn_plants(monkeypatch):
    data = panel().assign(w=lambda d: d["industry"] + d["multi"])
    equation = Equation(weights="w", spikes=True)
    fit = model(data, equation=equation).fit()
    plants = data["plant"].drop_duplicates().sort_values()
    plants = plants[plants.isin(data.loc[fit.residuals.index, "plant"])].to_numpy()
    monkeypatch.setattr(
        "fastkf.models.vintage._results.repeat",
        lambda task, count, **_: [task(np.random.default_rng(seed)) for seed in range(count)],
    )
    drawn = plants[np.random.default_rng(1).integers(len(plants), size=len(plants))]
    copies = data.merge(pd.DataFrame({"plant": drawn, "copy": range(len(drawn))}))
    expected = model(copies, columns={"plant": "copy"}, equation=equation).fit().params
    np.testing.assert_allclose(fit.bootstrap(2).draws.loc[1], expected, rtol=1e-6)


def test_bootstrap_agrees_with_the_clustered_errors():
    fit = model(panel()).fit()
    bootstrap = fit.bootstrap(300, rng=0)
    np.testing.assert_allclose(bootstrap.std_errors, fit.std_errors, rtol=0.15)
    assert fit.bootstrap(8, rng=0, workers=2).draws.equals(bootstrap.draws[:8])


def test_the_bootstrap_ignores_the_order_of_the_rows():
    one, other = (model(data).fit().bootstrap(3, rng=0).draws for data in (panel(), panel()[::-1]))
    np.testing.assert_allclose(one, other, rtol=1e-6)


def test_failed_replicates_are_counted():
    data = panel()
    data["rare"] = data["plant"] == data.loc[ref.ages(data) == 9, "plant"].iloc[0]
    with pytest.warns(fk.FastKFWarning, match="rare rests mostly on one plant"):
        fit = model(data, equation=Equation(controls=["rare"])).fit()
    with pytest.warns(fk.FastKFWarning, match="of 20 replicates failed.*'rare'"):
        bootstrap = fit.bootstrap(20, rng=0)
    assert len(bootstrap.draws) + len(bootstrap.failures) == 20


def test_growth_accounting():
    plain, fit = Plain(panel()), model(panel(), equation=Equation(controls=["multi"])).fit()
    by_industry = fit.growth_accounting(by="industry")
    for split, rows in [
        (fit.growth_accounting(), slice(None)),
        (by_industry.loc[2], (plain.rows["industry"] == 2).to_numpy()),
    ]:
        productivity = plain.log("output") - plain.production(fit.params.to_dict())
        logs = np.column_stack([plain.log_stock(fit.gamma), plain.log_stock(0.0), productivity])
        adjusted, unadjusted, rest = np.polyfit(plain.rows["year"].to_numpy()[rows], logs[rows], 1)[
            0
        ]
        embodied = fit.params["alpha"] * (adjusted - unadjusted)
        total = embodied + rest
        np.testing.assert_allclose(
            split, [adjusted, unadjusted, embodied, rest, total, embodied / total], rtol=1e-7
        )


@pytest.mark.parametrize("numeraire", [1950, 1989])
def test_growth_with_gamma_by_industry_ignores_the_numeraire(numeraire):
    data = panel()
    data = data[(data["industry"] == 1) | (data["year"] - ref.ages(data) > 1982)]
    options = {"equation": Equation(gamma_by="industry"), "stock": Stock(numeraire=numeraire)}
    plain, fit = Plain(data), model(data, **options).fit()
    time = np.column_stack([plain.rows["year"] - 1985, ref.dummies(plain.rows, ["industry"])])
    log_stock = plain.log_stock(fit.gamma[plain.rows["industry"]].to_numpy())
    slope = np.linalg.lstsq(time, log_stock, rcond=None)[0][0]
    assert fit.growth_accounting()["equipment_growth"] == pytest.approx(slope, rel=1e-8)


def test_growth_accounting_with_a_fixed_equipment_share():
    equation = Equation(cost_shares=CostShares(equipment=0.09))
    split = model(panel(), utilization=False, equation=equation).fit().growth_accounting()
    gap = split["equipment_growth"] - split["unadjusted_growth"]
    assert split["embodied"] == pytest.approx(0.09 * gap)


@pytest.mark.parametrize(
    "options", [{"equation": Equation(gamma_by="year")}, {"sample": Sample(years=1989)}]
)
def test_growth_accounting_refuses_what_has_no_meaning(options):
    with pytest.raises(fk.InputError, match="Growth accounting needs"):
        model(panel(), **options).fit().growth_accounting()


def test_only_the_sum_of_geometric_decay_and_obsolescence_is_identified():
    schedules = {f: fk.decay.geometric(0.12, fraction=f) for f in (0, 0.5, 1)}
    table = model(panel()).decay_sweep(schedules, workers=2).tidy()
    decay = 0.12 * table.index.to_numpy()
    invariant = (1 + model(panel()).fit().gamma) / 0.92
    np.testing.assert_allclose((1 + table["estimate"]) / (1 - decay), invariant, rtol=1e-7)
    np.testing.assert_allclose(table["economic_depreciation"], table["estimate"] + decay)


def test_a_failed_fit_does_not_stop_a_sweep():
    with pytest.warns(fk.FastKFWarning, match="failed or are flagged: table by age"):
        sweep = model(panel()).decay_sweep([DECAY, fk.decay.table([1, 1]), fk.decay.buckets()])
    assert len(sweep.fits) == 2
    assert "does not cover age 2" in sweep.tidy().loc["table by age", "note"]
    assert max(map(len, sweep.summary().splitlines())) <= 80


def test_cross_sections_cover_the_sample():
    built = model(panel(3000))
    table = built.cross_sections().tidy()
    assert list(table.index) == list(range(1983, 1990))
    assert table["nobs"].sum() == 3000
    with pytest.raises(fk.InputError, match="no rows in 1981"):
        built.cross_sections([1981])
