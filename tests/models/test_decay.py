import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fastkf as fk
from fastkf import decay


def test_none_and_geometric():
    assert decay.none().profile(3).tolist() == [1, 1, 1, 1]
    assert decay.geometric(1).profile(2).tolist() == [1, 0, 0]
    np.testing.assert_allclose(decay.geometric(0.2, fraction=0.5).profile(2), [1, 0.9, 0.81])


RATES = pd.DataFrame({"industry": "a", "year": [2000, 2001, 2002], "rate": [0.1, 0.2, 0.5]})


@pytest.mark.parametrize(
    "rates",
    [
        RATES,
        RATES.set_index("year"),
        RATES.drop(columns="industry"),
        RATES.set_index("year")["rate"],
        RATES.set_index(["year", "industry"])["rate"],
        RATES.set_index(["industry", "year"])["rate"].to_dict(),
    ],
)
def test_rates_by_year(rates):
    which = {"industry": "a", "vintage": 2000}
    np.testing.assert_allclose(decay.geometric(rates).profile(2, **which), [1, 0.8, 0.4])
    by_vintage = decay.geometric(rates, applies_to="vintage")
    np.testing.assert_allclose(by_vintage.profile(2, **which), [1, 0.9, 0.81])


@pytest.mark.parametrize(
    "change", [lambda t: t.astype("category"), lambda t: t.set_index("year", drop=False)]
)
def test_a_table_of_rates_in_another_form(change):
    rates = change(pd.DataFrame({"year": [1, 2], "rate": [0.5, 0.25]}))
    assert decay.geometric(rates).profile(2, vintage=0.0).tolist() == [1, 0.5, 0.375]


def test_buckets_give_wilsons_profile():
    expected = [0.989, 0.978, 0.948, 0.903, 0.847, 0.783]
    np.testing.assert_allclose(decay.buckets(initial=0.989).profile(5), expected, atol=5e-4)
    np.testing.assert_allclose(decay.buckets([0.1], []).profile(2), [1, 0.9, 0.81])


@pytest.mark.parametrize("curvature", [-1, 0, 0.5, 0.99, 1])
@pytest.mark.parametrize("spread", [0.25, 0.5])
def test_hyperbolic_against_adaptive_quadrature(curvature, spread):
    mass, top = stats.norm.cdf(2) - stats.norm.cdf(-2), 12 * (1 + 2 * spread)

    def share(age):
        def integrand(life):
            density = np.exp(-(((life - 12) / (12 * spread)) ** 2) / 2) / np.sqrt(2 * np.pi)
            return (life - age) / (life - curvature * age) * density / (12 * spread * mass)

        return integrate.quad(integrand, np.clip(age, 24 - top, top), top, epsabs=1e-12)[0]

    profile = decay.hyperbolic(12, curvature=curvature, spread=spread).profile(26)
    np.testing.assert_allclose(
        profile, [share(age) if age < top else 0 for age in range(27)], atol=1e-10
    )


def test_hyperbolic_with_a_fixed_life():
    np.testing.assert_allclose(decay.hyperbolic(3, spread=0).profile(4), [1, 0.8, 0.5, 0, 0])
    assert decay.hyperbolic(2, curvature=1, spread=0).profile(3).tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("shares", [[1, 0.5, 0], {2: 0, 0: 1, 1: 0.5}, pd.Series([1, 0.5, 0])])
def test_a_table_that_reaches_zero_stays_there(shares):
    assert decay.table(shares).profile(4).tolist() == [1, 0.5, 0, 0, 0]


def test_a_table_by_industry_vintage_and_age():
    table = decay.table({("a", 1990, 0): 1, ("a", 1990, 1): 0, ("b", 1990, 0): 0.9})
    assert table.profile(2, industry="a", vintage=1990).tolist() == [1, 0, 0]
    with pytest.raises(fk.InputError, match="age 1 of vintage 1990 in industry 'b'"):
        table.profile(1, industry="b", vintage=1990)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: decay.geometric(8), "rate must be a finite number from 0 to 1"),
        (lambda: decay.geometric("0.1"), "rate must be"),
        (lambda: decay.geometric(0.6, fraction=2), "above 1"),
        (lambda: decay.geometric({"a": 0.1, "b": np.nan}), "industry 'b' has nan"),
        (lambda: decay.geometric({"a": "low"}), "'a' has 'low'"),
        (lambda: decay.geometric({}), "empty"),
        (lambda: decay.geometric(pd.concat([RATES, RATES])), "twice"),
        (lambda: decay.geometric(RATES.drop(columns="rate")), "long DataFrame"),
        (lambda: decay.geometric(RATES.assign(year=[1.5, 2, 3])), "year is missing or not whole"),
        (lambda: decay.geometric(RATES).profile(2, industry="a"), "give the vintage"),
        (lambda: decay.geometric(RATES).profile(2, vintage=2000), "no industry is given"),
        (lambda: decay.geometric(RATES).profile(3, industry="a", vintage=2000), "age 3"),
        (lambda: decay.hyperbolic(0), "life must be a finite number from"),
        (lambda: decay.hyperbolic(1e308), "life must be a finite number from"),
        (lambda: decay.geometric(RATES["rate"]), "Cannot tell what the rates vary by"),
        (lambda: decay.geometric(RATES["rate"].rename_axis("plant")), "Cannot tell"),
        (lambda: decay.table(RATES["rate"].rename_axis("year")), "Cannot tell"),
        (lambda: decay.buckets([[1], [1, 2]], [1]), "Each outflow"),
        (lambda: decay.hyperbolic(10, curvature=1.1), "curvature"),
        (lambda: decay.buckets([0.1, 0.2], [0.15]), "transfer from bucket 1"),
        (lambda: decay.buckets([0.1]), "one transfer fewer"),
        (lambda: decay.table([1, 90]), "age 1 has 90"),
        (lambda: decay.table([[1, 0.5]]), "sequence by age"),
        (lambda: decay.table({-1: 1}), "from 0 up"),
        (lambda: decay.table([1, 0.5]).profile(2), "does not cover age 2"),
    ],
)
def test_errors(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()
