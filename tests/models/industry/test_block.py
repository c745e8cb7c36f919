"""The productivity block against a known future, its own equations and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf.industry import Capital, ProductivityBlock, ProductivityModel, Specification
from tests.models.industry.tables import at, refused

NAMES = ["food", "steel", "wood"]
A = pd.DataFrame([[0.1, 0.02, 0], [0.05, 0.2, 0.03], [0, 0.1, 0.1]], NAMES, NAMES)
EQUIPMENT = Capital(decay=fk.decay.buckets(initial=0.989), gamma=0.05, numeraire=1960)
STRUCTURES = Capital(decay=fk.decay.geometric(0.03))
INVESTMENT = ["equipment_investment", "structures_investment"]


def split(data, requirements=A):
    """The history, and from 1992 the paths under which output is what it was."""
    future = data[data["year"] >= 1992].set_index(["industry", "year"]).sort_index()
    output = future["output"].unstack()
    paths = future[INVESTMENT].assign(final_demand=(output - requirements @ output).stack())
    return data[data["year"] < 1992], paths.assign(hours_per_job=2.0), future


def block(history, forms=("3'",) * 3, **options):
    model = ProductivityModel(history, spill=0.02)
    fits = {name: model.fit(name, form) for name, form in zip(NAMES, forms, strict=True)}
    defaults = {"requirements": A.iloc[::-1, [1, 2, 0]], "equations": fits}
    defaults |= {"equipment": EQUIPMENT, "structures": STRUCTURES}
    return ProductivityBlock(history, **defaults | options), fits


@pytest.fixture(scope="module")
def exact():
    data = fk.industry.simulate_industries(years=40, industries=3, noise=0, rng=0)
    history, paths, future = split(data.assign(industry=np.repeat(NAMES, 40)))
    return block(history)[0], paths, future


def test_a_future_without_noise_is_forecast_exactly(exact):
    model, paths, future = exact
    run = model.run(paths[::-1])
    for name in ("output", "equipment", "structures", "hours"):
        assert_allclose(run[name], future[name], rtol=1e-10)
    assert_allclose(run["productivity"], future["output"] / future["hours"])
    assert_allclose(run["employment"], future["hours"] / 2)


@pytest.mark.parametrize("autocorrelation", [True, False])
@pytest.mark.parametrize(
    "forms", [('4"', 5, 12), (Specification(1, materials=False, peaks=True), 12, '4"')]
)
def test_forecasts_satisfy_the_fitted_equations(data, forms, autocorrelation):
    history, paths, _ = split(data)
    model, fits = block(history, forms, autocorrelation=autocorrelation)
    joined = pd.concat([history, model.run(paths).reset_index()], ignore_index=True)
    joined = joined.join(fk.industry.output_peaks(joined, spill=0.02))
    for name, fit in fits.items():
        own = joined[joined["industry"] == name].set_index("year").sort_index()
        p, logs = fit.params, np.log(own[["output", "hours", "equipment", "structures"]])
        stocks = logs.shift(int(fit.specification.lagged))
        terms = {
            "constant": 1,
            "trend": own.index - 1960,
            "second_trend": own.index - 1972,
            "alpha": stocks["equipment"],
            "eta": stocks["structures"],
            "qup": own["qup"],
            "qdown": own["qdown"],
        }
        q = p.get("beta", 1) * logs["hours"] + sum(p.get(k, 0) * x for k, x in terms.items())
        expected = fit.residuals[1991] * fit.rho ** np.arange(1, 9) * autocorrelation
        assert_allclose((logs["output"] - q).loc[1992:], expected, atol=1e-12)


@pytest.mark.parametrize("permanent", [True, False])
def test_a_shock_has_its_closed_form(exact, permanent):
    model, paths, future = exact
    response = model.shock(paths, start=1994, permanent=permanent, industries="wood")
    wood, years = future.loc["wood"], np.arange(1992, 2000)
    hit = years >= 1994 if permanent else years == 1994
    extra = 0.02 * hit * wood["equipment_investment"] * 1.05 ** (years - 1960)
    ratio = (
        1 + np.convolve(extra, fk.decay.buckets(initial=0.989).profile(8))[:8] / wood["equipment"]
    )
    found = response.deviations
    assert_allclose(1 + found.loc["wood", "equipment"], ratio, rtol=1e-12)
    assert_allclose(1 + found.loc["wood", "productivity"], ratio ** (0.18 / 0.65), rtol=1e-11)
    assert not found.drop(index="wood").to_numpy().any()
    hours = future["hours"].groupby("year").sum()
    saved = wood["hours"] * (1 - ratio ** (-0.18 / 0.65))
    assert_allclose(1 + response.total_deviations["productivity"], hours / (hours - saved))


def test_the_bridge_turns_investment_into_demand(data):
    history, paths, _ = split(data)
    bridge = pd.DataFrame(0.0, NAMES, NAMES)
    bridge.loc["steel"] = [0.9, 0.5, 0.7]
    by_year = {year: A * (1 + (year - 1992) / 100) for year in range(1992, 2000)}
    response = block(history, bridge=bridge, requirements=by_year)[0].shock(paths)
    extra = (response.shocked - response.base)["output"].xs(1997, level="year")
    bought = 0.02 * bridge @ paths["equipment_investment"].xs(1997, level="year")
    rounds = sum(np.linalg.matrix_power(1.05 * A, n) for n in range(40))
    assert_allclose(extra, rounds @ bought.to_numpy())


def test_demand_can_follow_last_years_results(data):
    history, paths, _ = split(data)
    model, seen = block(history)[0], {}

    def demand(year, last):
        seen[year] = last.copy()
        last *= 1.03  # which must not reach the results
        return last["final_demand"][::-1]

    run = model.run(paths[INVESTMENT], final_demand=demand)
    opening = history[history["year"] == 1991].set_index("industry").loc[NAMES]
    assert_allclose(run["output"].unstack(), np.outer(opening["output"], 1.03 ** np.arange(1, 9)))
    assert_allclose(seen[1992]["hours"], opening["hours"])
    pd.testing.assert_frame_equal(seen[1996], run.xs(1995, level="year"))
    pd.testing.assert_frame_equal(model.run(run[[*INVESTMENT, "final_demand"]]), run)
    with refused(r"final_demand\(1992, last\) lacks industry 'food'"):
        model.run(paths[INVESTMENT], final_demand=lambda _, last: last["output"][1:])
    with refused("not both"):
        model.run(paths, final_demand=demand)


def test_bad_blocks(data):
    history, _, _ = split(data)
    fits, greedy = block(history)[1], A.assign(steel=[0.1, 1.05, 0.1])
    rebased = Capital(decay=fk.decay.buckets(initial=0.989), gamma=0.05, numeraire=1991)
    for options, pattern in [
        ({"requirements": greedy}, "unproductive.* in industry 'steel'.$"),
        ({"requirements": A.rename(columns={"wood": "oil"})}, "lacks industry 'wood'.* 'oil'"),
        ({"requirements": {1992: A, pd.Period("1992"): A}}, "more than one matrix for 1992"),
        ({"bridge": greedy}, "more than 1 in the column of industry 'steel'"),
        ({"equipment": rebased}, "'food', year 1991, the history gives .* for equipment"),
        ({"equations": fits | {"wood": fits["food"]}}, "gives industry 'wood'.*'food'"),
        ({"equations": ProductivityModel(data).choose()}, "history ends in 1991"),
        ({"equations": ProductivityModel(history).choose(3)}, "does not forecast materials"),
    ]:
        with refused(pattern):
            block(history, **options)
    steep = {"beta": fk.industry.SoftConstraint(-0.2, weight=1e6)}
    with refused("elasticity of hours is -0.2"):
        block(history, equations=ProductivityModel(history).choose("3'", constraints=steep))


def test_a_column_sum_above_one_can_still_be_productive(data):
    uneven = A.assign(steel=[1.5, 0.2, 0.1])
    history, paths, future = split(data, uneven)
    assert_allclose(block(history, requirements=uneven)[0].run(paths)["output"], future["output"])


def test_bad_paths(exact):
    model, paths = exact[0], exact[1].reset_index()
    slump = paths.assign(final_demand=paths["final_demand"].mask(at(paths, "food", 1995), -1e3))
    with refused("industry 'food', year 1995, output comes to -", fk.NumericalError):
        model.run(slump)
    with refused("must begin in 1992"):
        model.run(paths[paths["year"] > 1992])
    with refused("paths lacks industry 'wood'"):
        model.run(paths[paths["industry"] != "wood"])
    with refused("industries has 'oil'"):
        model.shock(paths, industries=["wood", "oil"])


@pytest.mark.parametrize(
    ("column", "factor", "pattern"),
    [
        ("final_demand", 1e3, "output in industry 'food', 'steel', 'wood'"),
        ("equipment_investment", 1e-2, "total equipment_investment"),
    ],
)
def test_paths_in_other_units_warn(exact, column, factor, pattern):
    model, paths, _ = exact
    with pytest.warns(fk.FastKFWarning, match=f"1991 to 1992.* in {pattern}. The paths"):
        model.run(paths.assign(**{column: factor * paths[column]}))


def test_a_first_fall_in_output_warns(data):
    data["output"] = 100 * np.exp(0.05 * (data["year"] - 1960) + 0.01 * np.sin(data["year"]))
    data.loc[at(data, "wood", 1999), "output"] /= 2
    history, paths, _ = split(data)
    with pytest.warns(fk.FastKFWarning, match="qdown is positive in 1999.*'wood'"):
        block(history, (5, 5, 5))[0].run(paths)
