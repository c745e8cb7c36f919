import re

import pytest

from tests.processes import ROOT


def test_the_manual_runs():
    page, names = (ROOT / "docs/time_series.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert abs(names["fit"].params["price"] + 2) < 3 * names["fit"].std_errors["price"]
    assert names["filled"].notna().all()
    assert names["fits"].params["drift"].mean() == pytest.approx(1, abs=0.02)
