import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import UnobservedComponents

import fastkf as fk
from fastkf import _kernels
from fastkf.cli import main

NILE = fk.datasets.nile().rename("flow").rename_axis("year")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NILE.to_csv("nile.csv")


def saved(*arguments):
    assert main([*arguments, "--save", "out.json"]) == 0
    document = json.loads(Path("out.json").read_text("utf-8"))
    table = pd.DataFrame(document["table"])
    return table.set_index(table.columns[0]), document


def test_json_keeps_the_fields_of_format_1():
    table, document = saved("smooth", "nile.csv", "--steps", "1")
    assert document["format"] == 1
    fields = {"converged": bool, "statistics": dict, "notes": list, "table": list}
    assert {name: type(document[name]) for name in fields} == fields
    bands = {"estimate", "lower", "upper", "trend", "trend_lower", "trend_upper"}
    assert {"observed", *bands} <= set(table)
    assert document["table"][-1]["observed"] is None


def test_demo(capsys):
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert f"kernels: {_kernels.build}" in output
    assert re.search(r"^Log-likelihood +-633\.4646\nAIC", output, re.MULTILINE)
    assert re.search(r"^level +1469\.\d+ .*\nnoise +1509[89]\.", output, re.MULTILINE)
    assert "Log-likelihood -381.506" in output
    assert re.search(r"^1900 +missing", output, re.MULTILINE)
    assert re.search(r"^1973 ", output, re.MULTILINE)
    assert re.search(r"in [\d,]{6,7} simulated plant-years", output)
    assert max(map(len, output.splitlines())) <= 80


@pytest.mark.parametrize("command", ["", "demo", "smooth", "vintage", "ces", "translog"])
def test_help_has_an_example(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert re.search(rf"examples?:\n  fastkf {command}", capsys.readouterr().out)


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"fastkf {fk.__version__}\n"


def test_smoothing_the_nile_gives_durbin_and_koopmans_values(capsys):
    table, document = saved("smooth", "nile.csv", "--trend", "level", "--steps", "2")
    assert document["statistics"]["Variance of the noise"] == pytest.approx(15099, abs=1)
    assert table.trend[1871] == pytest.approx(1111.67, abs=0.01)
    assert table.estimate[1972] == pytest.approx(798.37, abs=0.01)
    assert max(map(len, capsys.readouterr().out.splitlines())) <= 80


def test_seasons_skipped_rows_and_any_order():
    rng, quarters = np.random.default_rng(0), pd.period_range("2000Q1", periods=60, freq="Q")
    level = rng.normal(size=60).cumsum() + np.tile([3, -1, 0, -2], 15)
    y = pd.Series(level + rng.normal(size=60), quarters, name="Sales").rename_axis("Quarter")
    y.drop(quarters[[7, 30]])[::-1].to_csv("sales.csv", sep=";", decimal=",")
    table, document = saved("smooth", "sales.csv", "--column", "sales", "--plot", "sales.png")
    y.iloc[[7, 30]] = np.nan
    peer = UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True)
    parts = "noise", "level", "slope", "season"
    same = peer.smooth(
        [document["statistics"][f"Variance of the {part}"] for part in parts], cov_type="none"
    )
    assert same.llf > peer.fit(disp=False).llf - 1e-6
    np.testing.assert_allclose(table.trend[:60], same.level.smoothed, atol=1e-8)
    np.testing.assert_allclose(table[["lower", "upper"]][60:], same.get_forecast(5).conf_int())
    assert table.estimate["2001Q4"] == pytest.approx(same.smoother_results.smoothed_forecasts[0, 7])
    assert Path("sales.png").read_bytes().startswith(b"\x89PNG")


def test_logs_and_a_smooth_trend():
    table, document = saved("smooth", "nile.csv", "--log", "--trend", "smooth", "--steps", "2")
    peer = UnobservedComponents(np.log(NILE.to_numpy(float)), "strend", use_exact_diffuse=True)
    variances = [document["statistics"][f"Variance of the {part}"] for part in ("noise", "slope")]
    same = peer.smooth(variances, cov_type="none")
    assert same.llf > peer.fit(disp=False).llf - 1e-6
    np.testing.assert_allclose(np.log(table.trend[:100]), same.level.smoothed)
    ends = np.exp(same.get_forecast(2).conf_int())
    np.testing.assert_allclose(table[["lower", "upper"]][100:], ends)
    assert table.observed[:100].tolist() == table.upper[:100].tolist() == NILE.tolist()
    assert "medians" in document["notes"][0]


def test_it_says_when_nothing_was_smoothed(capsys):
    np.square(NILE.cumsum()).to_csv("total.csv")
    table, _ = saved("smooth", "total.csv", "--steps", "0")
    np.testing.assert_allclose(table.trend, table.observed)
    assert "The noise is estimated as zero, so nothing was smoothed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("times", "last"),
    [
        (1900 + 5 * np.arange(20), 2000),
        (pd.date_range("1990-12-31", periods=20, freq="YE"), 2010),
        (pd.date_range("2000-01-01", periods=20, freq="QS"), "2005Q1"),
        (pd.period_range("2000-01", periods=20, freq="M").strftime("%YM%m"), "2001-09"),
        (pd.period_range("2000-01", periods=20, freq="M").strftime("%Y%m"), "2001-09"),
        (pd.date_range("2024-01-01", periods=20, freq="7D").strftime("%Y%m%d"), "2024-05-20"),
        (pd.period_range("2000Q1", periods=20, freq="Q").strftime("%Y%q"), "2005Q1"),
        (pd.bdate_range("2024-01-01", periods=20), "2024-01-29"),
        (pd.date_range("2024-01-01", periods=20, freq="6h"), "2024-01-06 00:00:00"),
    ],
)
def test_calendars(times, last):
    pd.DataFrame({"time": times, "y": NILE.to_numpy()[:20]}).drop(3).to_csv("y.csv", index=False)
    table, _ = saved("smooth", "y.csv", "--steps", "1", "--period", "1", "--trend", "level")
    assert (table.index[-1], np.flatnonzero(table.observed.isna()).tolist()) == (last, [3, 20])


def test_times_under_any_name_set_the_order(capsys):
    flow = NILE.to_numpy()[:20]
    quarters = pd.period_range("2000Q1", periods=20, freq="Q").strftime("%Y-Q%q")
    pd.DataFrame({"TIME_PERIOD": quarters, "y": flow})[::-1].to_csv("y.csv", index=False)
    assert saved("smooth", "y.csv")[0].observed[:20].tolist() == flow.tolist()
    NILE.rename_axis("Jahr")[::-1].to_csv("y.csv")
    assert main(["smooth", "y.csv", "--column", "flow"]) == 2
    assert "with --time, from ['Jahr']" in capsys.readouterr().err
    assert saved("smooth", "y.csv", "--column", "flow", "--time", "")[0].observed[1] == NILE[1970]


def test_a_date_out_of_step_is_pointed_out(capsys):
    days = pd.to_datetime("2024-01-06") + pd.to_timedelta([0, 8, *range(14, 140, 7)], "D")
    pd.DataFrame({"date": days, "y": NILE.to_numpy()[:20]}).to_csv("y.csv", index=False)
    saved("smooth", "y.csv", "--trend", "level")
    assert "134 periods (2024-01-06, 2024-01-07, ...), but only 20" in capsys.readouterr().err


def assert_same_fit(table, fit):
    pd.testing.assert_frame_equal(table.astype(float), fit.tidy(), rtol=1e-5)


def test_vintage():
    plants = fk.simulate_plants(3000, rng=0)
    plants.rename(columns={"plant": "ID", "labor": "LABOR"}).to_stata("p.dta", write_index=False)
    options = "--decay", "0.08", "--plant", "id", "--industry", "", "--min-age", "2"
    table, _ = saved("vintage", "p.dta", *options, "--plot", "fit.svg")
    model = fk.VintageModel(
        plants, decay=fk.decay.geometric(0.08), min_age=2, columns={"industry": None}
    )
    assert_same_fit(table, model.fit())
    assert b"<svg" in Path("fit.svg").read_bytes()


def test_energy_needs_utilization(capsys):
    fk.simulate_plants(300, years=8, rng=0).to_csv("p.csv")
    assert set(pd.read_csv("p.csv")["year"]) == set(range(1972, 1980))
    assert main(["vintage", "p.csv", "--decay", "0.08", "--energy", "fuel"]) != 0
    assert "only with --utilization" in capsys.readouterr().err


def test_ces():
    data = fk.simulate_ces(rng=0)
    data.to_excel("ces.xlsx", index=False)
    options = "--prices", "r", "w", "--quantities", "K", "L", "--smoothing", "100", "--lags", "0"
    table, _ = saved("ces", "ces.xlsx", *options, "--plot", "fit.pdf")
    model = fk.CESModel(data, prices=("r", "w"), quantities=("K", "L"))
    assert_same_fit(table, model.fit(smoothing=100, lags=0))
    assert Path("fit.pdf").read_bytes().startswith(b"%PDF")


TRANSLOG = ["--output-price", "p_y", "--technology", "trend", "--starts", "1"]
TRANSLOG += ["--input", "K", "p_k", "v_k", "--input", "L", "p_l", "v_l"]


@pytest.mark.filterwarnings("ignore::fastkf.FastKFWarning")
def test_translog():
    data = fk.simulate_translog(rng=0)
    data.to_parquet("t.parquet")
    table, _ = saved("translog", "t.parquet", *TRANSLOG, "--plot", "fit.png")
    inputs = {"prices": {"K": "p_k", "L": "p_l"}, "values": {"K": "v_k", "L": "v_l"}}
    model = fk.TranslogModel(data, output_price="p_y", technology="trend", **inputs)
    assert_same_fit(table, model.fit(starts=1))


def test_json_names_an_industry_that_was_not_fitted():
    data = fk.simulate_translog(industries=2, rng=0)
    data[(data.industry == 1) | (data.year < 1963)].to_csv("t.csv", index=False)
    assert main(["translog", "t.csv", *TRANSLOG, "--industry", "industry", "--save", "o.json"]) == 3
    notes = json.loads(Path("o.json").read_text("utf-8"))["notes"]
    assert notes[-1].startswith("Industry 2: Not fitted.")


def test_the_users_text_stays_text():
    data = fk.simulate_translog(industries=2, rng=0)
    first, second = data.industry.unique()
    names = {first: "=1+cmd|<script>", second: r"[R&D_$\input{x}$"}
    data.assign(industry=data.industry.map(names)).to_csv("t.csv", index=False)
    files = ["--save", "o.csv", "--save", "o.tex", "--save", "o.html", "--plot", "o.png"]
    table, _ = saved("translog", "t.csv", *TRANSLOG, "--industry", "industry", *files)
    assert set(table.index) == set(names.values())
    written = pd.read_csv("o.csv")
    assert set(written.industry) == {f"'{names[first]}", names[second]}
    np.testing.assert_allclose(written.estimate, table.estimate)
    assert r"{[}R\&D\_\$\textbackslash{}input\{x\}\$" in Path("o.tex").read_text("utf-8")
    page = Path("o.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert "<script>" not in page


@pytest.mark.parametrize(
    ("arguments", "content", "message"),
    [
        ("", "", "required: COMMAND"),
        ("smooth absent.csv", "", "absent.csv. No such file"),
        ("smooth nile.csv --steps many", "", "invalid int value"),
        ("smooth nile.csv --steps -1", "", "--steps must"),
        ("smooth nile.csv --column level", "", "no column 'level'"),
        ("smooth nile.csv --save nile.csv", "", "is the input file"),
        ("smooth nile.csv --save ./link.csv", "", "is the input file"),
        ("smooth nile.csv --save no/out.csv", "", "folder no does not exist"),
        ("smooth nile.csv --save out.doc", "", "must end in .csv, .json, .tex or .html"),
        ("smooth x.csv", "year;y\n1;1,120\n", 'Pass --decimal "." or --decimal ","'),
        ("smooth x.csv", "date,y\n1/2/2020,1\n", "Pass --day-first or --no-day-first"),
        ("smooth x.csv", "a,b\n1,2\n", "Choose the series with --column"),
        ("smooth x.csv", "year,month,y\n1,2,3\n", "Choose one with --time"),
        ("smooth x.csv", "year,y\n1,1\n1,2\n", "repeats a period"),
        ("smooth x.csv", "year,y\n1990,1\n1991,2\n19920,3\n", "mistyped date"),
        ("smooth x.csv", "year,y\n1990.25,1\n", "is not whole"),
        ("smooth x.csv", "time,y\nspring,1\n", "is not a period"),
        ("smooth x.csv", "year,y\n1,1\n2,2\n", "has 2 observation"),
        ("smooth x.csv", "y\n" + "1\n" * 9, "'y' is constant"),
        ("smooth x.csv", "year,y\n1,1\n2,\x1b[0mlow\n", "data row 2 ('\\x1b[0mlow'). Write plain"),
        (
            "smooth x.csv",
            "t,y\n"
            + "".join(f"{2000 + k // 2}Q{1 + k % 2},{k}\n" for k in range(12))
            + "2006Q1,\n2006Q2,\n2006Q3,\n",
            "only 2 of 4 seasons",
        ),
        ("smooth x.csv --log", "year,y\n2001,1\n2002,0\n", "is 0 in year 2002"),
        ("smooth ~no-such-user/x.csv", "", "No such file"),
        ("smooth nile.csv --header-row -1", "", "--header-row must"),
        ("vintage nile.csv --decay 8", "", "--decay must"),
        ("vintage nile.csv", "", "--decay --life is required"),
        ("vintage nile.csv --decay 0.1", "", "no column 'plant'. Name yours with --plant."),
        ("ces nile.csv --prices r w --values a b", "", "no column 'r'"),
        ("translog nile.csv --output-price p --input K a b --input K c d", "", "label of its own"),
    ],
)
def test_a_mistake_gives_one_line(capsys, arguments, content, message):
    Path("x.csv").write_text(content)
    os.link("nile.csv", "link.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(arguments.split()) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n"), error[:15]) == ("", 1, "fastkf: error: ")
    assert message in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failed_write_leaves_the_old_file(monkeypatch, capsys):
    def full(_):
        raise OSError(28, "No space left on device")

    Path("out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    assert main(["smooth", "nile.csv", "--save", "out.csv"]) == 2
    assert "Cannot write out.csv: No space left" in capsys.readouterr().err
    assert (Path("out.csv").read_text(), sorted(os.listdir())) == ("old", ["nile.csv", "out.csv"])


def test_a_warning_is_one_line_also_on_an_ascii_terminal():
    NILE.rename("débit à Aswan").to_csv("x.csv", encoding="cp1252")
    root = str(Path(fk.__file__).parents[1])
    run = subprocess.run(
        [sys.executable, "-m", "fastkf", "smooth", "x.csv"],
        env=os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONPATH": root},
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr.count("\n")) == (0, 1)
    assert re.match("fastkf: warning: The file is not UTF-8.*--encoding", run.stderr)
    assert r"forecast of d\xe9bit" in run.stdout
