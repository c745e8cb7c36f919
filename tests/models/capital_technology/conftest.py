import re
from pathlib import Path

import numpy as np
import pytest

import fastkf as fk
from fastkf.models.capital_technology import Equilibrium
from tests.models.capital_technology.reference import PAPER, UNEVEN
from tests.models.vintage.conftest import one_blas_thread  # noqa: F401


def all_but(*free, values=UNEVEN):
    return {name: None if name in free else value for name, value in values.items()}


def model_of(data, *free, values=UNEVEN, **options):
    """The model of simulated data, with all other parameters at their true values."""
    fixed = all_but(*free, values=values)
    return fk.CapitalTechnologyModel(data, fixed=fixed, standardize=False, **options)


@pytest.fixture(scope="session")
def _simulated():
    return Equilibrium(UNEVEN).simulate(60, first_year=1950, rng=0)


@pytest.fixture
def data(_simulated):
    return _simulated.copy()


@pytest.fixture(scope="session")
def truth():
    return Equilibrium(PAPER).simulate(70, first_year=1947, rng=0)


@pytest.fixture(scope="session")
def model(truth):
    seen = truth.drop(columns=["capital", "technology", "demand", "materials"])
    seen.loc[:1968, ["research", "research_price"]] = np.nan
    return fk.CapitalTechnologyModel(seen, standardize=False)


@pytest.fixture(scope="session")
def fit():
    """The manual's fit of the same data: 28 parameters, from a start that ignores the truth.

    Every code block of the page runs.
    """
    page = Path(__file__).parents[3] / "docs" / "capital_technology.md"
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)), names)
    return names["fit"]
