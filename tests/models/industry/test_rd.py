"""Embodied R&D and RAS, against explicit sums and identities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf import industry
from tests.models.industry.tables import at, long, refused

NAMES, FIELDS, YEARS = ["a", "b"], ["cars", "chips", "tools"], np.arange(1990, 1998)
RNG = np.random.default_rng(0)
X = RNG.dirichlet(np.ones(3), (2, 6)).transpose(0, 2, 1)  # from 1992
R = RNG.uniform(1, 5, (3, 8))


@pytest.fixture
def shares():
    return long({"industry": NAMES, "field": FIELDS, "year": YEARS[2:]}, share=X)


@pytest.fixture
def rd():
    return long({"field": FIELDS, "year": YEARS}, rd=R)


def cumulated(flows, rate, fill):
    age = np.subtract.outer(*[np.arange(flows.shape[-1])] * 2)
    stock = flows @ np.tril((1 - rate) ** np.abs(age)).T
    return stock / (1 - (1 - rate) ** (age[:, 0] + 1)) if fill else stock


@pytest.mark.parametrize(("rate", "fill"), [(0.15, True), (0.02, True), (0.15, False), (0, False)])
def test_both_indexes(shares, rd, rate, fill):
    found = industry.embodied_rd(shares, rd, base_year=1995, depreciation=rate, fill=fill)
    q = cumulated(R, rate, fill)
    assert_allclose(found["phi1"].unstack(), np.einsum("ipt,pt,p->it", X, q[:, 2:], 1 / q[:, 5]))
    inflow = np.einsum("ipt,pt->it", X, R[:, 2:])
    assert_allclose(found["phi2"].unstack(), cumulated(inflow, rate, fill))
    assert_allclose(found["phi1"].xs(1995, level="year"), 1)


def test_steady_spending_fills_to_its_steady_state(shares, rd):
    found = industry.embodied_rd(shares, rd.assign(rd=3), base_year=1995)
    assert_allclose(found, np.tile([1, 3 / 0.15], (12, 1)))


def test_years_as_periods(shares, rd):
    periods = rd.assign(year=pd.PeriodIndex(rd["year"].astype(str), freq="Y"))
    found = industry.embodied_rd(shares, periods, base_year=periods["year"].max())
    q = cumulated(R, 0.15, True)
    assert_allclose(found["phi1"].unstack(), np.einsum("ipt,pt,p->it", X, q[:, 2:], 1 / q[:, -1]))


def test_the_decomposition(shares, rd):
    options = {"start": 1993, "end": 1997, "base_year": 1995}
    parts = industry.decompose_embodied_rd(shares, rd, **options)

    def growth(x, r):
        phi = industry.embodied_rd(x, r, base_year=1995)["phi1"].unstack()
        return phi[1997] / phi[1993] - 1

    assert_allclose(parts["total"], growth(shares, rd))
    assert_allclose(parts[["rd", "mix", "interaction"]].sum(axis=1), parts["total"])
    frozen = long({"industry": NAMES, "field": FIELDS, "year": YEARS[2:]}, share=X[..., [1] * 6])
    assert_allclose(parts["rd"], growth(frozen, rd))
    q = cumulated(R, 0.15, True)
    q0 = q[:, 3] / q[:, 5]
    assert_allclose(parts["mix"], (X[..., 5] @ q0) / (X[..., 1] @ q0) - 1)
    with refused("must come before"):
        industry.decompose_embodied_rd(shares, rd, start=1997, end=1993, base_year=1995)


def test_terleckyj():
    flows = long({"industry": NAMES, "supplier": FIELDS, "year": YEARS[2:]}, flow=7 * X)
    sellers = long({"supplier": FIELDS, "year": YEARS}, rd=R, output=10 + R[::-1])
    for options, stock in ({}, cumulated(R, 0.15, True)), ({"depreciation": 1}, R):
        expected = np.einsum("ijt,jt->it", 7 * X, (stock / (10 + R[::-1]))[:, 2:])
        assert_allclose(industry.terleckyj_rd(flows, sellers, **options).unstack(), expected)


def test_tables_that_do_not_fit_together(shares, rd):
    cell = at(shares, "b", 1994) & (shares["field"] == "chips")
    x = shares["share"]
    for bad_shares, bad_rd, pattern in [
        (
            shares.assign(share=x + 0.01 * cell),
            rd,
            "add to 1.01, not 1, in industry 'b', year 1994",
        ),
        (shares[~cell], rd, "no row for industry 'b', field 'chips', year 1994"),
        (
            pd.concat([shares, shares[cell]]),
            rd,
            "more than one row for industry 'b', field 'chips'",
        ),
        (shares.assign(share=x.mask(cell)), rd, "'share' of shares is missing.* 'b'.* year 1994"),
        (shares, rd.replace("cars", "autos"), "lacks field 'cars'.* has field 'autos'"),
        (shares, rd[rd["year"] < 1997], "rd covers 1990-1996, but shares needs 1992-1997"),
        (shares, rd[rd["year"] != 1993], "rd has no rows for 1993"),
        (shares, rd.assign(rd=rd["rd"] * (rd["field"] != "cars")), "'cars' has no R&D stock"),
    ]:
        with refused(pattern):
            industry.embodied_rd(bad_shares, bad_rd, base_year=1995)
    with refused("base_year is 2005"):
        industry.embodied_rd(shares, rd, base_year=2005)
    with refused("'year' cannot be both year and rd"):
        industry.embodied_rd(shares, rd, base_year=1995, columns={"rd": "Year"})
    with refused("fill=False"):
        industry.embodied_rd(shares, rd, base_year=1995, depreciation=0)


def test_ras_recovers_a_scaled_table():
    guess = pd.DataFrame([[1, 0, 2, 5], [3, 4, 1, 2], [2, 2, 0, 1]], FIELDS, list("abcd"))
    truth = guess * np.outer([2, 0.1, 30], [1, 5, 0, 0.3])
    totals = {"row_totals": truth.sum(axis=1)[::-1], "column_totals": truth.sum().to_dict()}
    pd.testing.assert_frame_equal(industry.ras(guess, **totals), truth, rtol=1e-8, atol=0)


def test_ras_refuses_totals_that_cannot_be_met():
    table = pd.DataFrame(np.eye(2), ["x", "y"], NAMES)

    def balance(rows, columns, given=table):
        rows, columns = pd.Series(rows, ["x", "y"]), pd.Series(columns, NAMES)
        return industry.ras(given, row_totals=rows, column_totals=columns, max_iter=50)

    with refused("add to 3, but column_totals add to 4.*raise tol"):
        balance([1, 2], [2, 2])
    with refused("row 'x' adds to 2, not 1", fk.NumericalError):
        balance([1, 2], [2, 1])
    with refused("total of row 'y' is positive"):
        balance([1, 2], [3, 0])
    with refused("negative in row 'x', column 'a'"):
        balance([1, 2], [1, 2], -table)
