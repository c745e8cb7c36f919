"""Estimates that rest on few plants, or on the units or the numeraire, are flagged."""

import warnings

import numpy as np
import pytest

import fastkf as fk
from fastkf.models.vintage import CostShares, Equation, Stock
from fastkf.models.vintage._inference import effective_plants, parameters
from tests.models.vintage.reference import Plain, ages, model, neutral_start, panel


def quiet_fit(data, **options):
    with warnings.catch_warnings(action="ignore", category=fk.FastKFWarning):
        return model(data, **options).fit()


def oldest_plants(data, count):
    return data["plant"].isin(data.loc[ages(data) == 9, "plant"].iloc[:count])


@pytest.mark.kernel
def test_effective_plants_against_the_dense_jacobian():
    data = panel().assign(w=lambda d: 1 + 30 * oldest_plants(d, 3))
    plain, fit = Plain(data), quiet_fit(data, equation=Equation(weights="w"))
    dense = plain.fit(
        plain.production, neutral_start(fit.params.index), weights=plain.rows["w"].to_numpy()
    )
    leverage = plain.by_plant(
        np.linalg.pinv(dense.jacobian)[:6].T ** 2 * plain.rows[["w"]].to_numpy()
    )
    expected = leverage.sum(axis=0) ** 2 / (leverage**2).sum(axis=0)
    found = effective_plants(fit._solution, fit._inference, parameters(fit._solution)[2])
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_an_industry_of_one_plant_has_no_standard_error():
    data = panel(noise=0.01)
    data["industry"] = data["industry"].mask(oldest_plants(data, 1), 9)
    with pytest.warns(fk.FastKFWarning, match=r"gamma\[9\] rests mostly on one plant"):
        fit = model(data, equation=Equation(gamma_by="industry")).fit()
    assert list(fit.params.index[fit.std_errors.isna()]) == list(fit.flags) == ["gamma[9]"]
    with pytest.raises(fk.NumericalError, match="one plant"):
        fit.profile("gamma[9]")
    with pytest.warns(fk.FastKFWarning, match=r"trend\[9\] rests mostly on one plant"):
        assert np.isnan(model(data).fit().industry_trends().std_errors["trend[9]"])


def test_an_indicator_of_three_plants_is_flagged():
    data = panel().assign(treated=lambda d: oldest_plants(d, 3))
    with pytest.warns(fk.FastKFWarning, match="treated rests on about [34] plants"):
        fit = model(data, equation=Equation(controls=["treated"])).fit()
    assert fit.std_errors.notna().all()


def test_a_plant_with_nearly_all_the_weight_is_flagged():
    data = panel().assign(w=lambda d: 1 + 1e5 * oldest_plants(d, 1))
    with pytest.warns(fk.FastKFWarning, match="gamma rests"):
        model(data, equation=Equation(weights="w")).fit()


EQUATIONS = [
    Equation(cost_shares=CostShares(labor="by_industry")),
    Equation(cost_shares=CostShares(labor="by_industry"), effects=["year"]),
    Equation(cost_shares=CostShares(labor="by_row")),
    Equation(tau_by="year"),
    Equation(tau_by="year", effects=["industry"]),
    Equation(gamma_by="industry"),
    Equation(gamma_by="industry", effects=["year"]),
    Equation(gamma_by="industry", tau_by="year"),
    Equation(gamma_by="year", tau_by="year"),
    Equation(gamma_by="year", effects=["industry"]),
]


@pytest.mark.parametrize("equation", EQUATIONS)
def test_units_and_the_numeraire_are_flagged_where_they_matter(equation):
    data = panel()
    data["by_industry"], data["by_row"] = 0.3 + data["industry"] / 100, 0.3 + data["multi"] / 100
    fit = quiet_fit(data, equation=equation)
    rescaled = data.assign(labor=1000 * data["labor"], energy=1000 * data["energy"])
    others = {"units": quiet_fit(rescaled, equation=equation)}
    if "units" not in fit.flags:
        others["numeraire"] = quiet_fit(data, equation=equation, stock=Stock(numeraire=1980))
    for flag, other in others.items():
        assert (flag in fit.flags) != np.allclose(fit.params, other.params, rtol=1e-5, atol=0)
