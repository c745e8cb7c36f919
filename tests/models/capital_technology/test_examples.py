"""The example runs, and says what it should."""

import os
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import fastkf as fk

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(ROOT / "examples" / "capital_technology.py"))


def test_example_on_us_manufacturing(example, reference_data, capsys):
    with pytest.warns(fk.FastKFWarning, match="sigma_k is estimated as 0"):
        fit = example["main"](starts=1)
    assert capsys.readouterr().out.startswith("US manufacturing")
    assert fit.converged
    assert not fit.unidentified
    assert "Missing: research in 1947-1968; research_price in 1947-1968." in fit.notes
    assert list(fit.flags) == ["sigma_k"]

    # No small step that the bounds allow raises the likelihood.
    data, benchmarks = example["manufacturing"](reference_data)
    model, params = fk.CapitalTechnologyModel(data), fit.params
    for name in fit.identification().index:
        steps = np.array([-1e-3, 1e-3]) * np.nan_to_num(fit.std_errors[name], nan=1)
        if name in fit.at_bound:
            steps = [-1.0] if name == "rho" else [1e-3]
        for step in steps:
            assert model.loglike({**params, name: params[name] + step}) < fit.loglike

    # As in the paper, the trends are those of the usual estimates, and the equations fit as well.
    for name, benchmark in benchmarks.items():
        assert fit.stocks()[name, "mean"].loc[1969:].corr(benchmark) > 0.9
    assert (fit.fit_statistics()["r_squared"] > [0.93, 0.93, 0.65, 0.93, 0.93]).all()


@pytest.mark.skipif(bool(os.environ.get("FASTKF_REFERENCE_DATA")), reason="it runs on real data")
def test_example_on_simulated_data(example, capsys):
    assert example["main"](starts=1).converged
    printed = capsys.readouterr().out
    assert printed.startswith("Simulated")
    assert float(re.search(r"capital and the truth have correlation (\S+)\.", printed)[1]) > 0.98
