"""The example, the manual and the plots."""

import re
import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import fastkf as fk

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def manual():
    text, names = (ROOT / "docs" / "industry.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    return text, names


@pytest.mark.parametrize("outside", [False, True])
def test_the_example(outside, request, capsys, monkeypatch):
    if outside:
        request.getfixturevalue("reference_data")
    else:
        monkeypatch.delenv("FASTKF_REFERENCE_DATA", raising=False)
    names = runpy.run_path(str(ROOT / "examples" / "industry_productivity.py"))
    printed = capsys.readouterr().out
    assert printed.startswith("19 US" if outside else "Simulated")
    assert max(map(len, printed.splitlines())) <= 80
    table = names["choice"].table
    assert len(table) == (19 if outside else 8)
    assert table[["alpha", "eta"]].stack().between(0, 0.4).all()


def test_the_manual_names_everything(manual):
    assert [name for name in fk.industry.__all__ if name not in manual[0]] == []


def test_plots_draw_the_results(manual):
    figure, names = pytest.importorskip("matplotlib.figure"), manual[1]

    def drawn(name, **options):
        return names[name].plot(ax=figure.Figure().subplots(), **options).lines

    actual, fitted = (line.get_ydata() for line in drawn("fit"))
    assert_allclose(actual - fitted, names["fit"].residuals)
    assert_allclose(drawn("buckets")[1].get_ydata(), names["buckets"].table["fitted"])
    medians = names["table"].table["alpha"].groupby("specification", sort=False).median()
    assert_allclose(drawn("table", param="alpha")[1].get_xdata(), medians.dropna())
    assert_allclose(drawn("choice")[1].get_xdata(), names["choice"].table["alpha"])
    hours = names["response"].deviations.loc[2, "hours"]
    assert_allclose(drawn("response", industry=2)[-1].get_ydata(), 100 * hours)
