"""Indexes, nests and the user cost."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf.models.ces import paasche_index, tornqvist_index, user_cost
from tests.models.ces.dense import INPUTS, Dense

COLUMNS = {"prices": {x: f"p_{x}" for x in "KELBM"}, "quantities": {x: x for x in "KELBM"}}
NESTS = (((("K", "E"), "L"), "B"), "M")
SIGMAS = [0.2, 0.6, 0.4, 0.8]


@pytest.fixture(scope="module")
def economy():
    """Simulated cost minimisation in five inputs, with exact CES prices between the nests."""
    rng, n = np.random.default_rng(0), 120
    prices = np.exp(rng.normal(0, 0.05, (5, n)).cumsum(axis=1))
    inner, shares = prices[0], np.ones((1, n))
    for sigma, price in zip(SIGMAS, prices[1:], strict=True):
        weights = np.array([inner, price]) ** (1 - sigma)
        inner = weights.mean(axis=0) ** (1 / (1 - sigma))
        weights[0] *= np.exp(rng.normal(0, 0.005, n))
        shares = np.vstack([shares * weights[0], weights[1]]) / weights.sum(axis=0)
    names = [*COLUMNS["prices"].values(), *"KELBM"]
    table = pd.DataFrame(np.vstack([prices, shares / prices]).T, columns=names)
    return table.assign(year=range(1901, 1901 + n))


def test_indexes_by_hand():
    data = pd.DataFrame(
        {"year": [1, 2, 3], "r": [1, 2, 2], "w": [1, 1, 3], "K": [1, 3, 1], "L": [3, 2, 2]},
        index=list("abc"),
    )
    paasche = paasche_index(data, **INPUTS)
    assert list(paasche.index) == list("abc")
    assert_allclose(paasche, [[1, 4], [8 / 5, 5], [16 / 5, 2.5]])
    assert_allclose(tornqvist_index(data, **INPUTS)["price"], [1, 2**0.5, 6**0.5])


def test_tornqvist_against_the_index_computed_outside(antras):
    index = tornqvist_index(antras, prices=("R", "W"), quantities=("K", "L"))
    base = antras["P"].iloc[0]
    assert_allclose(index * [base, 1 / base], antras[["P", "F"]], rtol=1e-6)


def test_every_nest_is_recovered(economy):
    fit = fk.NestedCESModel(economy, nests=NESTS, **COLUMNS).fit(smoothing=1000, lags=0)
    names = ["sigma[K,E]", "sigma[K+E,L]", "sigma[K+E+L,B]", "sigma[K+E+L+B,M]"]
    assert list(fit.params.index[:4]) == names
    assert_allclose(fit.params[names], SIGMAS, atol=0.025)
    assert_allclose(fit.std_errors[names], [own.std_errors["sigma"] for own in fit.fits.values()])
    assert max(map(len, fit.summary().splitlines())) <= 80
    assert fit.wald({"sigma[K,E]": 1}, value=1).p_value < 1e-6
    with pytest.raises(fk.InputError, match="cannot span two"):
        fit.test_equal("sigma")
    with pytest.raises(fk.InputError, match="cannot span two"):
        fit.wald({names[0]: 1, names[1]: -1})


def pair(data, members, short=None):
    """A nest's columns, with the Paasche index written out for a member that is a pair."""
    table = pd.DataFrame({"year": data["year"]})
    for (price, quantity), member in zip([("r", "K"), ("w", "L")], members, strict=True):
        q = data[list(member)].to_numpy()
        for name, swap in [(price, {}), (f"{price}_short", short or {})]:
            p = data[[swap.get(x, f"p_{x}") for x in member]].to_numpy()
            table[name] = np.cumprod([1, *(p * q)[1:].sum(1) / (p[:-1] * q[1:]).sum(1)])
        table[quantity] = (data[[f"p_{x}" for x in member]].to_numpy() * q).sum(1) / table[price]
    return table.assign(r_short=table["r_short"] * table["w"] / table["w_short"])


def test_two_branches_and_short_run_prices(economy):
    data = economy.assign(fast=economy["p_K"] * np.exp(0.02 * np.sin(economy["year"] ** 2)))
    options = {key: {x: names[x] for x in "KELB"} for key, names in COLUMNS.items()}
    nests, short = (("K", "E"), ("L", "B")), {"K": "fast"}
    model = fk.NestedCESModel(data, nests=nests, short_run_prices=short, **options)
    fit = model.fit(smoothing=100, lags=1).fits["K+E,L+B"]
    dense = Dense.of(pair(data, nests, short), 100, 1)
    assert_allclose(fit.params, [dense.sigma, dense.alpha, *dense.linear[4:]], rtol=1e-6)
    spent = model.aggregates["price"] * model.aggregates["quantity"]
    assert_allclose(spent["K+E+L+B"], spent[list("KELB")].sum(axis=1))


def test_us_klems(reference_data):
    data = pd.read_csv(reference_data / "us_klems_1947_2010.csv").query("code == 'D'")
    columns = {key: {x: f"{key[0]}_{x}" for x in "kelm"} for key in ("prices", "values")}
    model = fk.NestedCESModel(data, nests=((("k", "e"), "l"), "m"), **columns)
    fit = model.fit(smoothing=100, lags=0, bounds=None)
    data = data.assign(**{x: data[f"v_{x}"] / data[f"p_{x}"] for x in "kelm"})
    assert_allclose(fit.params["sigma[k+e,l]"], Dense.of(pair(data, ["ke", "l"]), 100, 0).sigma)
    cost = model.aggregates["price"] * model.aggregates["quantity"]
    assert_allclose(cost["k+e+l+m"], data["v_y"], rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nests": ("K", "E", "L")}, "must be a pair"),
        ({"nests": (("K", "E"), "K")}, "'K' must appear once"),
        ({"nests": (("K", "E"), "L")}, "prices has 'B', which is in no nest"),
        ({"nests": (NESTS, "X")}, "no column for the input 'X'"),
        ({"prices": ["p_K"]}, "prices must map"),
        ({"short_run_prices": {"k": "p_K"}}, "short_run_prices has 'k'"),
    ],
)
def test_bad_nests(economy, change, message):
    with pytest.raises(fk.InputError, match=message):
        fk.NestedCESModel(economy, **{"nests": NESTS, **COLUMNS, **change})


def test_nests_refuse_a_gap_and_report_a_short_end(economy):
    blank = economy.assign(E=economy["E"].mask(economy["year"] == 1950))
    with pytest.raises(fk.InputError, match=r"'E' is missing in 1950.*cannot bridge"):
        fk.NestedCESModel(blank, nests=NESTS, **COLUMNS)
    fit = fk.NestedCESModel(blank[:50], nests=NESTS, **COLUMNS).fit(smoothing=100, lags=0)
    assert fit.nobs == 48
    assert "Column 'E' is missing in 1950. Those years are left out." in fit.notes


@pytest.fixture
def firm():
    rng, n = np.random.default_rng(0), 12
    investment, wear = rng.uniform(10, 20, n), rng.uniform(0.05, 0.15, n)
    capital = [100.0]
    for t in range(1, n):
        capital.append((1 - wear[t]) * capital[-1] + investment[t])
    ranges = {"investment_price": (1, 2), "output_price": (1, 2), "output_tax_rate": (0, 0.1)}
    ranges |= {"interest_rate": (0.01, 0.08), "tax_rate": (0.2, 0.4)}
    table = pd.DataFrame({name: rng.uniform(*ends, n) for name, ends in ranges.items()})
    return table.assign(year=range(n), capital=capital, investment=investment, wear=wear)


def test_depreciation_is_the_rate_that_built_the_stock(firm):
    """The paper's (K + I) / K[t-1] - 1 is not."""
    assert_allclose(user_cost(firm)["depreciation"][1:], firm["wear"][1:])


def test_without_taxes_the_user_cost_is_interest_plus_depreciation(firm):
    cost = user_cost(firm.assign(tax_rate=0.0))["user_cost"]
    rates = (firm["interest_rate"] + 0.02 + firm["wear"]).shift(-1)
    assert_allclose(cost, firm["investment_price"] * rates)


def test_the_book_value_is_the_present_value_of_allowances(firm):
    later = firm.reindex(range(400)).ffill()
    for t in (0, 5, 11):
        future = later[t + 1 :]
        allowances = future["tax_rate"] * 0.15 * 0.85 ** np.arange(len(future))
        present = (allowances / (1.02 + future["interest_rate"]).cumprod()).sum()
        assert_allclose(user_cost(firm)["book_value"][t], present)


def test_installation_costs(firm):
    table = user_cost(firm, installation_cost=2.5)
    before, now, then = (firm.loc[t] for t in (3, 4, 5))

    def cost(investment, capital):
        return 2.5 / 2 * capital * (investment / capital) ** 2

    step = 1e-20j
    of_investing = cost(now["investment"] + step, before["capital"]).imag / step.imag
    of_capital = cost(then["investment"], now["capital"] + step).imag / step.imag
    q = now["investment_price"] * (1 - table["book_value"][4])
    q += now["output_price"] * (1 - now["tax_rate"]) * of_investing
    rate = then["interest_rate"] + 0.02
    expected = q * (1 + rate) - (1 - then["wear"]) * q
    expected -= then["tax_rate"] * rate * 0.6 * now["investment_price"]
    wedge = (1 - now["tax_rate"]) / (1 + now["output_tax_rate"]) * (1 - then["tax_rate"])
    expected += wedge * then["output_price"] * of_capital
    assert_allclose(table.loc[4, ["user_cost", "tobins_q"]], [expected, q])
    assert table["user_cost"].isna().tolist() == [True, *[False] * 10, True]
    # With the paper's total cost in place of its derivative, this would depend on the units.
    larger = firm.assign(capital=1000 * firm["capital"], investment=1000 * firm["investment"])
    assert_allclose(user_cost(larger, installation_cost=2.5), table)


def test_bad_input_to_the_user_cost(firm):
    with pytest.raises(fk.InputError, match=r"'tax_rate' is not between -1 and 1 in 0 \(22"):
        user_cost(firm.assign(tax_rate=22))
    with pytest.raises(fk.InputError, match=r"'year' skips 4\. The user cost cannot"):
        user_cost(firm.drop(4))
    with pytest.raises(fk.InputError, match="'interest_rate' is too low in 11"):
        user_cost(firm.assign(interest_rate=-0.5))
    with pytest.raises(fk.InputError, match="A key of columns"):
        user_cost(firm, columns={"stock": "capital"})


def test_the_whole_reports_the_cautions_of_its_nests(usa):
    data = usa.assign(q=usa["w"] ** 0.5)
    nested = fk.NestedCESModel(
        data,
        nests=(("K", "L"), "N"),
        prices={"K": "r", "L": "w", "N": "q"},
        quantities={"K": "K", "L": "L", "N": "pop"},
    )
    with pytest.warns(fk.FastKFWarning, match="no well-specified model"):
        fit = nested.fit(significance=0.99, bounds=(0.5, 0.5))
    assert {"specification[K,L]", "specification[K+L,N]"} <= set(fit.flags)
    assert (fit.well_specified, fit.at_bound) == (False, ("sigma[K,L]", "sigma[K+L,N]"))
    assert fit.notes.count("sigma is fixed.") == 1
