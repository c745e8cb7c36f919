"""The Monte Carlo study of errors in output, against the errors-in-variables formula."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fastkf.industry import ProductivityModel
from tests.models.industry.tables import refused

ERROR, SPREAD, SLOPE = 0.005, 0.01, 0.1


@pytest.fixture(scope="module")
def growing():
    """Output always rises, so qup is its growth, and gets the error v[t] - v[t-1]."""
    rng = np.random.default_rng(0)
    growth = 0.1 + SPREAD * np.sqrt(3) * rng.uniform(-1, 1, 1500)
    data = pd.DataFrame({"industry": "a", "year": range(1500), "output": np.exp(growth.cumsum())})
    data["hours"] = data["output"] * rng.uniform(1, 2, 1500)
    return ProductivityModel(data, break_year=None).fit("a", 5), growth[1:].var()


def test_the_bias_matches_its_limit_and_the_papers_design_misses_it(growing):
    fit, variance = growing
    options = {"truth": {"qup": SLOPE}, "output_error": ERROR, "rng": 0}
    shared = fit.measurement_bias(200, **options).loc["qup"]
    limit = (1 - 2 * SLOPE) * ERROR**2 / (variance + 2 * ERROR**2)
    assert limit > SLOPE
    assert abs(shared["bias"] - limit) < 3 * shared["bias_std_error"] < 0.03 * limit
    paper = fit.measurement_bias(200, design="paper", **options).loc["qup"]
    assert abs(paper["bias"]) < 3 * paper["bias_std_error"] < 0.01 * limit


def test_without_errors_the_spread_is_that_of_least_squares(data):
    fit = ProductivityModel(data).fit("wood")
    noise = np.sqrt((fit.residuals**2).sum() / (fit.nobs - 6))
    found = fit.measurement_bias(500, output_error=0, noise=noise, rng=0)
    assert (found["bias"].abs() < 3.5 * found["bias_std_error"]).all()
    assert_allclose(found["std_dev"], fit.std_errors.drop("beta"), rtol=3.5 / np.sqrt(2 * 500))


def test_options(data):
    model = ProductivityModel(data)
    study = model.fit("wood").measurement_bias
    assert study(20, rng=1).equals(study(20, rng=1, workers=2))
    with refused("Each key of truth"):
        study(truth={"up": 0.1})
    with refused("has no qup"):
        model.fit("wood", 3).measurement_bias()
