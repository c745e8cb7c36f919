"""Stocks against the paper's recursion and closed forms, and the fit of buckets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf.industry import Capital, fit_buckets
from tests.models.industry.tables import at, long, refused

AXES = {"industry": ["a", "b"], "year": np.arange(1990, 2002)}


def cascade(inflows):
    b1 = b2 = b3 = 0
    for inflow in inflows:
        b1, b2, b3 = 0.86 * b1 + inflow, 0.7 * b2 + 0.129 * b1, 0.7 * b3 + 0.14 * b2
        yield b1 + b2 + b3


def test_one_purchase_leaves_the_published_profile():
    data = pd.DataFrame({"industry": 1, "year": range(1990, 1996), "investment": [1] + [0] * 5})
    stock = Capital(decay=fk.decay.buckets(initial=0.989)).stock(data)
    assert stock.round(3).tolist() == [0.989, 0.978, 0.948, 0.903, 0.847, 0.783]


def test_quality_adjusted_stocks():
    flows = np.random.default_rng(0).uniform(size=(2, 12))
    data = long(AXES, spent=flows)
    rule = Capital(decay=fk.decay.buckets(), gamma={"b": 0.1, "a": -0.02}, numeraire=1995)
    adjusted = flows * np.array([[0.98], [1.1]]) ** (AXES["year"] - 1995)
    stock = rule.stock(data, investment="spent")
    assert stock.index.equals(data.index)
    assert_allclose(stock.sort_index(), np.ravel([list(cascade(row)) for row in adjusted]))


def test_prior_years_put_a_stock_on_its_steady_path():
    data = long(AXES, investment=np.tile(1.03 ** np.arange(12), 2))
    decay = fk.decay.geometric({"a": 0.1, "b": 0.2})
    stock = Capital(decay=decay, prior_years=250, prior_growth=0.03).stock(data)
    kept = data["industry"].map({"a": 0.9, "b": 0.8})
    assert_allclose(stock, data["investment"] / (1 - kept / 1.03))


def test_bad_stocks():
    data, decay = long(AXES, investment=np.ones(24)), fk.decay.none()
    with refused("give numeraire"):
        Capital(decay=decay, gamma=0.1)
    with refused("gamma lacks industry 'b'"):
        Capital(decay=decay, gamma={"a": 0.1}, numeraire=1990).stock(data)
    with refused("above -1.*'b'"):
        Capital(decay=decay, gamma={"a": 0.1, "b": -1}, numeraire=1990)
    with pytest.warns(fk.FastKFWarning, match="500% a year"):
        Capital(decay=decay, gamma={"a": 5}, numeraire=1990)
    with refused("of 1990 backwards, but that is 0 in industry 'b'"):
        Capital(decay=decay, prior_years=9).stock(data.assign(investment=1 - at(data, "b", 1990)))
    with refused("is negative in industry 'b', year 1993"):
        Capital(decay=decay).stock(data.assign(investment=1 - 2 * at(data, "b", 1993)))


def test_buckets_recover_the_papers_profile():
    profile = list(cascade([0.989] + [0] * 39))
    fit = fit_buckets(profile[:25])
    assert fit.converged
    assert_allclose(fit.schedule.profile(39), profile, atol=1e-5)  # beyond the ages fitted, too
    assert_allclose(sorted(fit.outflows), [0.14, 0.3, 0.3], atol=0.01)


def test_one_bucket_is_geometric():
    assert_allclose(fit_buckets({2: 0.81, 0: 1, 1: 0.9}, buckets=1).outflows, [0.1])


def test_two_buckets_beat_a_grid_search():
    profile = fk.decay.hyperbolic(10).profile(20)
    a, c, caught = np.meshgrid(*[np.linspace(0, 1, 51)] * 3)
    b1, b2, squares = 1, 0, 0
    for share in profile[1:]:
        b1, b2 = (1 - a) * b1, (1 - c) * b2 + caught * a * b1
        squares += (b1 + b2 - share) ** 2
    fit = fit_buckets(profile, buckets=2)
    assert 0.9 * squares.min() < fit.sum_of_squares <= squares.min()
    assert "the fit is poor" in fit.summary()


@pytest.mark.parametrize(
    ("profile", "pattern"),
    [
        ([1, 0.9, 0.8], "need 6 ages"),
        ([100, 90, 80, 70, 60, 50], "from 0 to 1"),
        (pd.Series(0.5, range(1, 9)), "age 0"),
        ({("a", 1990, 0): 1, ("a", 1990, 1): 0.5}, "by age alone"),
        (fk.decay.none(), "shares by age"),
    ],
)
def test_bad_profiles(profile, pattern):
    with refused(pattern):
        fit_buckets(profile)
