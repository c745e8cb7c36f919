import numpy as np
import pytest

import fastkf as fk


@pytest.fixture(scope="session")
def _industries():
    data = fk.industry.simulate_industries(years=40, industries=3, rng=0)
    rng = np.random.default_rng(1)
    for name in ("materials", "energy", "rd"):
        data[name] = data["output"] * np.exp(rng.normal(-1, 0.1, len(data)))
    data["industry"] = data["industry"].map({1: "wood", 2: "food", 3: "steel"})
    return data.sample(frac=1, random_state=0)


@pytest.fixture
def data(_industries):
    """Simulated, for 1960 to 1999, with the rows shuffled."""
    return _industries.copy()
