import numpy as np
import pandas as pd
import pytest

import fastkf as fk
from fastkf.models.vintage import Policy, Stock
from tests.models.vintage import reference as ref
from tests.models.vintage.reference import DECAY, panel

pytestmark = pytest.mark.kernel


def one_plant(investment, years=None, **columns):
    years = years or range(2000, 2000 + len(investment))
    return pd.DataFrame({"plant": "a", "year": years, "investment": investment, **columns})


def test_by_hand():
    stock = fk.vintage_stock(one_plant([100, 10, 0, 5]), decay=fk.decay.geometric(0.5), gamma=1.0)
    # Qualities are 1/8, 1/4, 1/2 and 1.
    np.testing.assert_allclose(stock, [0, 50 / 8, 25 / 8 + 5 / 4, 12.5 / 8 + 2.5 / 4], rtol=1e-14)


@pytest.mark.parametrize("time_to_build", [1, 0.5, 0])
@pytest.mark.parametrize("gamma", [-0.4, 0.0, 0.116, 3.0])
def test_stock_and_derivative(gamma, time_to_build):
    data, stock = panel(), Stock(time_to_build=time_to_build, numeraire=1983)
    expected = ref.stock(
        ref.lags(data), data["year"], gamma + 1e-30j, current=1 - time_to_build, numeraire=1983
    )
    level = fk.vintage_stock(data, decay=DECAY, gamma=gamma, stock=stock)
    slope = fk.vintage_stock(data, decay=DECAY, gamma=gamma, stock=stock, derivative=True)
    assert level.index.equals(data.index)
    np.testing.assert_allclose(level, expected.real, rtol=1e-13)
    assert np.all(np.abs(slope - expected.imag / 1e-30) <= 1e-12 * level)


@pytest.mark.parametrize("plants", [*range(1, 19), 33])
def test_every_remainder_of_a_vector_block(plants):
    rng = np.random.default_rng(plants)
    rows = [(p, t, rng.random()) for p in range(plants) for t in range(rng.integers(19), 19)]
    data = pd.DataFrame(rows, columns=["plant", "year", "investment"])
    expected = ref.stock(ref.lags(data), data["year"], 0.1)
    np.testing.assert_allclose(fk.vintage_stock(data, decay=DECAY, gamma=0.1), expected, rtol=1e-13)


def test_a_long_series_follows_the_perpetual_inventory():
    investment = np.random.default_rng(0).random(1000)
    expected = [0.0]
    for t, amount in enumerate(investment[:-1]):
        expected.append(0.92 * (expected[-1] + amount * 1.01 ** (t - 999)))
    stock = fk.vintage_stock(one_plant(investment), decay=DECAY, gamma=0.01)
    np.testing.assert_allclose(stock, expected, rtol=1e-12)


@pytest.mark.parametrize("by", ["industry", "year"])
def test_gamma_by_group(by):
    data = panel()
    labels = pd.Index(data[by].unique(), name=by)
    gamma = pd.Series(np.linspace(-0.1, 0.3, len(labels)), labels)
    expected = ref.stock(ref.lags(data), data["year"], data[by].map(gamma).to_numpy())
    np.testing.assert_allclose(fk.vintage_stock(data, decay=DECAY, gamma=gamma), expected)


@pytest.mark.parametrize("kind", ["year", "vintage", "table"])
def test_decay_by_industry_and_time(kind):
    data, rng = panel(), np.random.default_rng(0)
    rate = {(i, t): rng.uniform(0, 0.3) for i in (1, 2, 3) for t in range(1980, 1990)}

    def share(i, t, s):
        if kind == "year":
            return np.prod([1 - 0.5 * rate[i, u] for u in range(t - s + 1, t + 1)])
        return (1 - 0.5 * rate[i, t - s]) ** s

    if kind == "table":
        rows = [(s, i, t - s, share(i, t, s)) for i, t in rate for s in range(1, t - 1979)]
        decay = fk.decay.table(pd.DataFrame(rows, columns=["age", "Industry", "vintage", "share"]))
    else:
        decay = fk.decay.geometric(rate, fraction=0.5, applies_to=kind)
    expected = [
        sum(past[s] * share(i, t, s) for s in range(1, t - 1979))
        for past, i, t in zip(ref.lags(data), data["industry"], data["year"], strict=True)
    ]
    np.testing.assert_allclose(fk.vintage_stock(data, decay=decay), expected, rtol=1e-13)


def test_buckets_fed_by_a_stream():
    investment, levels, expected = np.random.default_rng(0).random(40), (0, 0, 0), []
    for t, amount in enumerate(investment):
        b1, b2, b3 = levels
        levels = 0.86 * b1 + amount * 1.05 ** (t - 39), 0.7 * b2 + 0.129 * b1, 0.7 * b3 + 0.14 * b2
        expected.append(sum(levels))
    options = {"decay": fk.decay.buckets(), "gamma": 0.05, "stock": Stock(time_to_build=0)}
    np.testing.assert_allclose(fk.vintage_stock(one_plant(investment), **options), expected)


def test_gamma_by_year_under_the_users_own_name():
    data = pd.DataFrame({"plant": 1, "t": [1, 2, 3], "investment": 1.0})
    gamma = pd.Series([0, 1, 3], pd.Index([1, 2, 3], name="t"))
    stock = fk.vintage_stock(data, decay=fk.decay.none(), gamma=gamma, columns={"year": "t"})
    np.testing.assert_allclose(stock, [0, 2**-2, 4**-2 + 4**-1])


def test_workers_change_nothing():
    data = panel(20_000)
    one, three = (fk.vintage_stock(data, decay=DECAY, gamma=0.1, workers=n) for n in (1, 3))
    assert one.equals(three)


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (Policy(), [0, 8, 8, np.nan]),
        (Policy(gaps="zero"), [0, 8, 8, 10]),
        (Policy(gaps="zero", negative_investment="keep"), [0, 8, 7, 9]),
        (Policy(negative_investment="gap"), [0, 8, np.nan, np.nan]),
    ],
)
def test_policies(policy, expected):
    data = one_plant([8, -1, 2, 4], years=[1, 2, 3, 5])
    stock = fk.vintage_stock(data, decay=fk.decay.none(), policy=policy)
    np.testing.assert_array_equal(stock, expected)


def test_without_a_policy_it_warns():
    with pytest.warns(fk.FastKFWarning, match="1 negative values .* 2 rows follow a gap"):
        fk.vintage_stock(one_plant([8, -1, np.nan, 4, 1]), decay=DECAY)


def test_years_between_birth_and_the_first_row_are_a_gap():
    stock = fk.vintage_stock(one_plant([1, 1], birth=1999), decay=DECAY, policy=Policy())
    assert stock.isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": -1}, "above -1"),
        ({"gamma": np.nan}, "gamma must be a finite number"),
        ({"gamma": {1: 0.1, 2: 0.1}}, "no value for industry 3"),
        ({"gamma": {1: 0.1}, "columns": {"industry": None}}, "no industry column"),
        ({"gamma": pd.Series([0.1, 0.2], pd.Index([1, 1], name="industry"))}, "twice"),
        ({"gamma": panel()["industry"] / 10}, "not one per row"),
        ({"gamma": 5, "stock": Stock(numeraire=2900)}, "vanishes"),
        ({"gamma": 1e300, "stock": Stock(numeraire=1900)}, "overflows"),
        ({"decay": 0.08}, "must be a decay schedule"),
        ({"decay": fk.decay.table([1, 0.9])}, "does not cover age 2"),
        ({"decay": fk.decay.geometric({1: 0.1})}, "age 1 in industry 2"),
        ({"stock": Stock(average_vintage=True)}, "only to VintageModel"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(fk.FastKFError, match=message):
        fk.vintage_stock(panel(), **{"decay": DECAY, **options})
