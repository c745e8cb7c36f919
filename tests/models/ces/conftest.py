import pandas as pd
import pytest

import fastkf as fk
from tests.models.vintage.conftest import one_blas_thread  # noqa: F401


@pytest.fixture
def usa():
    return fk.datasets.penn_world_table("USA")


@pytest.fixture(scope="session")
def antras(reference_data):
    return pd.read_csv(reference_data / "us_antras_rebuild_1948_1998.csv")


@pytest.fixture(scope="session")
def package_models(reference_data):
    """The three inputs of the runs of the authors' R package."""
    models = {}
    for name in ("usa", "dnk", "dk_energy_goods"):
        data = pd.read_csv(reference_data / f"ceskalman_input_{name}.csv")
        models[name] = fk.CESModel(data, prices=data.columns[1:3], quantities=data.columns[3:5])
    return models
