"""Tables as people have them, and the errors for those that cannot be used."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import fastkf as fk
from fastkf._kernels.ids import number_strings, number_utf8
from fastkf.models.vintage import CostShares, Equation, Instruments, Policy, Sample, Spikes, Stock
from tests.models.vintage.reference import ages, model, panel


@pytest.fixture(scope="module")
def expected():
    return model(panel()).fit()


def number(data):
    return data["plant"].str[1:].astype(int)


def dates(data):
    return pd.to_datetime(data["year"].astype(str), format="%Y")


def changed(data, column, value, count=1):
    """The value in the first rows that a fit uses."""
    data = data.astype({column: object})
    for row in data.index[ages(panel()) >= 3][:count]:
        data.at[row, column] = value
    return data


SAME = {
    "sorted": lambda d: d.sort_values(["plant", "year"]),
    "reversed view": lambda d: d[::-1],
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "panel index": lambda d: d.set_index(["plant", "year"]),
    "index and columns": lambda d: d.set_index(["plant", "year"], drop=False),
    "upper case": lambda d: d.rename(columns=str.upper),
    "integer ids": lambda d: d.assign(plant=number(d) - 200),
    "sparse integer ids": lambda d: d.assign(plant=number(d) * 10**15),
    "float ids": lambda d: d.assign(plant=number(d) / 7),
    "short ids": lambda d: d.assign(plant=number(d).astype(str)),
    "leading zeros": lambda d: d.assign(
        plant=["0" * (n % 14) + str(n // 14 + 1) for n in number(d)]
    ),
    "long ids": lambda d: d.assign(plant="Compañía Manufacturera " + d["plant"]),
    "wide characters": lambda d: d.assign(plant="工場" + number(d).astype(str)),
    "mixed ids": lambda d: d.assign(plant=[n if n % 2 else str(n) for n in number(d)]),
    "padded ids": lambda d: d.assign(plant=d["plant"] + "  "),
    "tuple ids": lambda d: d.assign(plant=[divmod(n, 5) for n in number(d)]),
    "mixed industries": lambda d: d.assign(industry=d["industry"].map({1: "a", 2: 2, 3: (3,)})),
    "categories": lambda d: d.astype({"plant": "category", "year": "category"}).assign(
        industry=pd.Categorical(d["industry"], [9, 3, 2, 1])
    ),
    "nullable": lambda d: d.convert_dtypes(),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(output=d["output"].map(Decimal)),
    "big-endian": lambda d: d.astype({"output": ">f8", "year": ">i4", "industry": ">i8"}),
    "float years": lambda d: d.astype({"year": float}),
    "small integers": lambda d: d.astype({"year": "uint16", "industry": "int8"}),
    "text years": lambda d: d.astype({"year": str}),
    "dates": lambda d: d.assign(year=dates(d)),
    "date objects": lambda d: d.assign(year=dates(d).dt.date),
    "categories of dates": lambda d: d.assign(year=dates(d).astype("category")),
    "period objects": lambda d: d.assign(year=dates(d).dt.to_period("Y").astype(object)),
    "periods": lambda d: d.assign(year=dates(d).dt.to_period("Y")),
    "shifted years": lambda d: d.assign(year=d["year"] - 1985),
    "other units": lambda d: d.assign(
        investment=d["investment"] * 1e-150, labor=d["labor"] * 1e200
    ),
}


@pytest.mark.kernel
@pytest.mark.parametrize("change", SAME.values(), ids=SAME)
def test_the_same_data_in_another_form(expected, change):
    fit = model(change(panel())).fit()
    assert (fit.nobs, fit.n_plants) == (expected.nobs, expected.n_plants)
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-8)
    np.testing.assert_allclose(fit.std_errors, expected.std_errors, rtol=1e-7)


def test_arrow_columns(expected):
    pytest.importorskip("pyarrow")
    data = panel().convert_dtypes(dtype_backend="pyarrow")
    sliced, chunked = data.copy(), pd.concat([data[:9], data[9:]])
    sliced["plant"] = (
        panel()["plant"].iloc[[0, *range(len(data))]].astype("string[pyarrow]").array[1:]
    )
    for form in (data, sliced, chunked):
        np.testing.assert_allclose(model(form).fit().params, expected.params, rtol=1e-8)
    with pytest.raises(fk.InputError, match="also as"):
        model(data.assign(plant=data["plant"].mask(data["year"] > 1985, data["plant"] + " ")))


def test_own_column_names(expected):
    names = {"plant": "id", "year": "año", "output": "sales", "labor": 7, "industry": "sic"}
    assert model(panel().rename(columns=names), columns=names).fit().params.equals(expected.params)


@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e30, 0), (1, 1e8)])
def test_units_of_a_control(scale, shift):
    data, equation = panel(), Equation(controls=["multi"])
    expected = model(data, equation=equation).fit().tidy()["statistic"]
    fit = model(data.assign(multi=data["multi"] * scale + shift), equation=equation).fit()
    np.testing.assert_allclose(fit.tidy()["statistic"], expected, rtol=1e-6)


def test_data_and_model_leave_each_other_alone(expected):
    data = panel()
    built = model(data)
    built.fit()
    assert data.equals(panel())
    data.loc[:, ["investment", "year"]] = 1
    assert built.decay_sweep({1: fk.decay.geometric(0.08)}).fits[1].params.equals(expected.params)


@pytest.mark.kernel
def test_workers_change_nothing():
    built = model(panel(20_000), equation=Equation(gamma_by="industry"))
    one, three = built.fit(), built.fit(workers=3)
    assert one.params.equals(three.params)
    assert one.cov.equals(three.cov)


@pytest.mark.kernel
def test_a_fit_survives_pickling(expected):
    copy = pickle.loads(pickle.dumps(model(panel()).fit(workers=2)))
    assert copy.summary() == expected.summary()
    assert copy.profile().upper == expected.profile().upper


FIRST = panel().index[ages(panel()) >= 3][0]
BAD_DATA = {
    "must be a pandas DataFrame": lambda d: d.to_numpy(),
    "has no rows": lambda d: d[:0],
    r"no column 'labor'. Name yours with columns=\{'labor'": lambda d: d.drop(columns="labor"),
    "no column 'energy'": lambda d: d.drop(columns="energy"),
    "More than one column could be 'output'": lambda d: pd.concat([d, d["output"]], axis=1),
    rf"'plant' and 'year' .* duplicate .* 2 rows, at index {FIRST} \('P0": lambda d: pd.concat(
        [d, d.loc[[FIRST]]]
    ),
    rf"'output' holds text.* 7 rows, at index {FIRST} \('n/a'\).*, \.\.\.": lambda d: changed(
        d, "output", "n/a", 7
    ),
    r"'investment' holds text.*'1,234'": lambda d: changed(d, "investment", "1,234"),
    r"'labor' holds text.*\[1\]": lambda d: changed(d, "labor", [1]),
    f"'labor' is infinite in 1 row, at index {FIRST}": lambda d: changed(d, "labor", np.inf),
    "'output' must hold real numbers": lambda d: d.astype({"output": complex}),
    "'plant' is missing in 1 row": lambda d: changed(d, "plant", None),
    "'plant' must hold labels": lambda d: changed(d, "plant", []),
    "'plant' is missing in 2 rows": lambda d: changed(d, "plant", "", 2),
    r"'plant' writes 'P\d+ ?' also as 'P\d+ ?'": lambda d: d.assign(
        plant=d["plant"].mask(d["year"] > 1985, d["plant"] + " ")
    ),
    r"'plant' writes (\d+ also as '\d+'|'\d+' also as \d+)": lambda d: d.assign(
        plant=d["plant"].str[1:].astype(object).mask(d["year"] > 1985, number(d))
    ),
    "'industry' writes": lambda d: changed(d, "industry", "2"),
    "'year' holds text.*to_datetime": lambda d: d.assign(year=dates(d).astype(str)),
    "'year' is missing": lambda d: changed(d, "year", np.nan),
    "'year' is not a whole year": lambda d: changed(d, "year", 1985.5),
    r"'year' makes the data span .*\(19850\)": lambda d: changed(d, "year", 19850),
    "'year' is not a year": lambda d: d.assign(year=d["year"] + 2**62),
    "'birth' is after the plant's first row": lambda d: d.assign(birth=1985),
    "'birth' changes within a plant": lambda d: d.assign(birth=d["year"] - 20),
    "No rows are left.*age under 3": lambda d: d[ages(d) < 3],
    r"No rows are left.*missing \(output: 1,200\)": lambda d: d.assign(output=np.nan),
    "No rows are left.*zero stock": lambda d: d.assign(investment=0),
    "Too few rows": lambda d: d[d["plant"].isin(d.loc[[FIRST], "plant"])],
    "column 'energy' is a linear combination of the log of column 'labor'": lambda d: d.assign(
        energy=3 * d["labor"]
    ),
    "column 'structures' is constant": lambda d: d.assign(structures=5),
    "overflows": lambda d: d.assign(investment=d["investment"] / d["investment"].max() * 1e308),
}


@pytest.mark.kernel
@pytest.mark.parametrize(("message", "change"), BAD_DATA.items(), ids=range(len(BAD_DATA)))
def test_bad_data(message, change):
    with pytest.raises(fk.FastKFError, match=message):
        model(change(panel())).fit()


def equation(**options):
    return {"equation": Equation(**options)}


BAD_OPTIONS = {
    "decay must be a decay schedule": lambda: {"decay": 0.08},
    "utilization must be True or False": lambda: {"utilization": "no"},
    "min_age must be a whole number": lambda: {"min_age": -1},
    "key of columns must be one of": lambda: {"columns": {"labour": "labor"}},
    "no column 'sic'": lambda: {"columns": {"industry": "sic"}},
    "cannot be None": lambda: {"columns": {"output": None}},
    "must name a column": lambda: {"columns": {"output": panel()["output"]}},
    "give Stock": lambda: {"columns": {"structures_investment": "investment"}},
    "must be a fastkf.models.vintage.Equation": lambda: {"equation": {"spikes": True}},
    "cannot keep negative": lambda: {"policy": Policy(negative_investment="keep")},
    "gaps must be one of": lambda: {"policy": Policy(gaps="ignore")},
    "time_to_build must be one of": lambda: {"stock": Stock(time_to_build=2)},
    "numeraire must be a whole number from": lambda: {"stock": Stock(numeraire=10**30)},
    "no rows for the year 1950": lambda: {"sample": Sample(years=[1950])},
    "does not apply to the balanced": lambda: {"sample": Sample(rule="balanced", born_after=1)},
    "tau_by needs utilization": lambda: {"utilization": False, **equation(tau_by="year")},
    "needs an industry column": lambda: {
        "columns": {"industry": None},
        **equation(gamma_by="industry"),
    },
    "trends need industry effects": lambda: equation(effects=["trend"]),
    "controls lists 'multi' twice": lambda: equation(controls=["multi", "multi"]),
    "'region' is categorical.*get_dummies": lambda: equation(controls=["region"]),
    "'plant' holds text.*get_dummies": lambda: equation(controls=["plant"]),
    "cannot be both output and labor": lambda: {"columns": {"labor": "output"}},
    "must list each lag": lambda: equation(instruments=Instruments(investment_lags=5)),
    "no column 'nothing'": lambda: equation(controls=["nothing"]),
    "has a parameter's name": lambda: equation(controls=["gamma"]),
    "'huge' are too extreme": lambda: equation(controls=["huge"]),
    "'noise' is a negative weight": lambda: equation(weights="noise"),
    rf"column 'single' is a linear combination of column 'multi' .* index {FIRST} \(": lambda: (
        equation(controls=["noise", "multi", "single"])
    ),
    "column 'year' is constant, or is explained by": lambda: equation(controls=["year"]),
    "spike_lag10 is constant": lambda: equation(spikes=Spikes(lags=10)),
    "at least one of": lambda: equation(cost_shares=CostShares()),
    "'year' is not a share": lambda: equation(cost_shares=CostShares(labor="year")),
    "need utilization=False": lambda: equation(cost_shares=CostShares(equipment=0.1)),
    "6 parameters to instrument, but only 1": lambda: equation(instruments=Instruments("noise")),
    "instruments are collinear.* lag 10 of 'investment'": lambda: equation(
        instruments=Instruments(investment_lags=range(3, 25))
    ),
}


@pytest.mark.parametrize(("message", "options"), BAD_OPTIONS.items(), ids=range(len(BAD_OPTIONS)))
def test_bad_options(message, options):
    data = panel()
    noise = np.random.default_rng(0).normal(size=len(data))
    data = data.assign(single=1 - data["multi"], noise=noise, gamma=noise, huge=1e200 * noise)
    data["region"] = pd.Categorical(number(data) % 5)
    with pytest.raises(fk.InputError, match=message):
        model(data, **options()).fit()


@pytest.mark.parametrize("bounds", [(-1, 1), (0.2, 0.1), 0.5, (0, np.inf), (0, 1, 2)])
def test_bad_bounds(bounds):
    with pytest.raises(fk.InputError, match="bounds"):
        model(panel()).fit(bounds=bounds)


@pytest.mark.kernel
def test_many_text_ids_are_numbered_as_a_dict_numbers_them():
    rng = np.random.default_rng(0)
    letters = ["a", "b", "\0", "é", "ā", "😀"]
    texts = [
        "".join(letters[j] for j in rng.integers(kind, size=size))
        for kind, size in zip(
            rng.choice([2, 3, 4, 6], 20_000), rng.integers(1, 16, 20_000), strict=True
        )
    ]
    codes, count = number_strings(np.array(texts, dtype=object))
    numbers = {text: j for j, text in enumerate(dict.fromkeys(texts))}
    assert codes.tolist() == [numbers[text] for text in texts]
    assert count == len(numbers)
    encoded = [f"<{text}>".encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    same, _ = number_utf8(np.frombuffer(b"".join(encoded), np.uint8), offsets)
    assert same.tolist() == codes.tolist()


@pytest.mark.kernel
@pytest.mark.parametrize("text", ["", " a", "a\t", "\xa0a", "a long label\u3000"])
def test_blank_or_padded_text_is_left_for_a_closer_look(text):
    assert number_strings(np.array(["a", text], dtype=object)) is None
    letters = np.frombuffer(b"a" + text.encode(), np.uint8)
    assert number_utf8(letters, np.array([0, 1, len(letters)], np.int64)) is None
