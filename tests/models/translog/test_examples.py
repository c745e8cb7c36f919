"""The examples and the manual run, and US industries can be fitted."""

import re
import runpy
from pathlib import Path

import pytest

import fastkf as fk

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(ROOT / "examples" / "translog.py"))


def test_example(example, capsys):
    example["main"](fk.simulate_translog(industries=2, rng=0), starts=2)
    assert capsys.readouterr().out.count("2 of 2 converged") == 4


def test_simulation_example(capsys):
    main = runpy.run_path(str(ROOT / "examples" / "translog_simulation.py"))["main"]
    main(2, 1, cases=[("trend", 46, True)])
    assert re.search(r"converged 1.000 .* score \S+ +lr", capsys.readouterr().out)


def test_docs(monkeypatch):
    """With fewer starts than the default, which would take many seconds."""
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib import pyplot

    for model in (fk.TranslogModel, fk.TranslogIndustries):
        monkeypatch.setitem(model.fit.__kwdefaults__, "starts", 1)
    text, names = (ROOT / "docs" / "translog.md").read_text(encoding="utf-8"), {}
    with pytest.warns(fk.FastKFWarning, match="fragile"):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    pyplot.close("all")
    assert names["fit"].converged


def test_us_industries_converge_and_are_concave(example, reference_data):
    """Textiles and wood have shocks and errors near zero, where the gradient is hardest."""
    data = example["read_klems"](reference_data)
    data = data[data["code"].isin(["17t19", "20", "AtB"])]
    model = fk.TranslogIndustries(data, **example["COLUMNS"])
    with pytest.warns(fk.FastKFWarning, match="fragile"):
        fits = model.fit(starts=5)
    assert all(fit.searches["converged"].all() for fit in fits.fits.values())
    assert (fits.status["binding_years"] > 0).all()
    assert example["largest_eigenvalue"](data, fits) < 1e-15
