"""The example, the demo and the code in the docs run, and say what they should."""

import re
import runpy
from pathlib import Path

import pytest

from fastkf.cli import _demo_vintage

ROOT = Path(__file__).parents[3]


def test_demo(capsys):
    _demo_vintage.run()
    printed = capsys.readouterr().out
    assert "100,000 simulated plant-years" in printed
    assert max(map(len, printed.splitlines())) <= 80
    lower, upper = map(float, re.search(r"^gamma .* (\S+) +(\S+)$", printed, re.M).groups())
    assert lower < 0.116 < upper


def test_example(capsys, monkeypatch):
    monkeypatch.delenv("FASTKF_REFERENCE_DATA", raising=False)
    runpy.run_path(str(ROOT / "examples" / "vintage_capital.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.startswith("Simulated")
    assert re.search(r"^gamma( +0\.\d{3}){4}$", printed, re.M)
    assert re.search(r"^Observations( +96,846){4}$", printed, re.M)


@pytest.mark.parametrize("page", ["vintage.md", "results.md"])
def test_docs(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    assert names["fit"].nobs == 96_846
