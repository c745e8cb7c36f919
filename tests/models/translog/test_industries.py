"""Many industries in one call, and the charts."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk

from .reference import INSTRUMENTS, KLEM

OPTIONS = {**KLEM, "technology": "trend", "instruments": INSTRUMENTS}


@pytest.fixture(scope="module")
def table():
    table = fk.simulate_translog(industries=4, technology="trend", rng=5)
    table.loc[(table["industry"] == 2) & (table["year"] == 1974), "p_e"] = 0
    return table.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fits(table):
    with pytest.warns(fk.FastKFWarning, match="Industry 2 was not fitted.*'p_e'.*1974"):
        return fk.TranslogIndustries(table, **OPTIONS).fit(rng=3, workers=2)


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_a_failure_is_reported_and_the_rest_are_fitted_as_if_alone(table, fits):
    assert list(fits.fits) == [1, 3, 4]
    assert "'p_e' is not positive in 1974" in fits.failures[2]
    assert fits.status["converged"].tolist() == [True, False, True, True]
    assert not fits.converged
    alone = fk.TranslogModel(table[table["industry"] == 3], **OPTIONS).fit(rng=3)
    pd.testing.assert_frame_equal(fits.tidy().loc[3], alone.tidy(), check_exact=True)
    assert_allclose(fits.decompose_price(1970, 1990).loc[3], alone.decompose_price(1970, 1990))
    assert_allclose(fits.decompose_shares(end=1980).loc[3], alone.decompose_shares(end=1980))
    assert_allclose(fits.project(2).loc[3], alone.project(2))
    assert fits.tidy().loc[2].isna().all(axis=None)
    assert "Industry 2 was not fitted" in fits.summary()
    assert max(map(len, fits.summary().splitlines())) <= 80


def test_processes_and_the_progress_bar(table, fits, capsys):
    model = fk.TranslogIndustries(table[table["industry"] == 4], **OPTIONS)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        apart = model.fit(rng=3, executor=pool, progress=True)
    assert_allclose(apart.tidy().loc[4], fits.tidy().loc[4], rtol=1e-4)
    assert "industries" in capsys.readouterr().err


@pytest.mark.parametrize("adjust", ["holm", "bonferroni"])
def test_adjusted_p_values_are_statsmodels(fits, adjust):
    multitest = pytest.importorskip("statsmodels.stats.multitest")
    for tests in (fits.test_overidentification(adjust=adjust), fits.test_relevance(adjust=adjust)):
        assert tests.loc[2, "note"].startswith("Not fitted")
        done = tests.drop(2)
        expected = multitest.multipletests(done["p_value"], method=adjust)[1]
        assert_allclose(done["p_adjusted"], expected)


def test_bars_are_ranked_and_labelled(fits, ax):
    fits.plot("bias", share="E", start=1980, ax=ax)
    expected = fits.decompose_shares(1980).xs("E", level="input")["bias"]
    expected = expected.sort_values(ascending=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, expected.index))
    assert_allclose([bar.get_width() for bar in ax.patches], expected.dropna())
    assert ax.texts[0].get_text().strip() == "not fitted"
    assert ax.get_xlabel() == "Bias of technical change for E, 1980 to 2005"


def test_projected_bars(fits, ax):
    fits.plot("autonomous", end=2030, ax=ax)
    expected = fits.project(25).xs(2030, level="year")["autonomous", "mean"].dropna()
    assert_allclose([bar.get_width() for bar in ax.patches], np.sort(expected)[::-1])


def test_a_fit_draws_its_biases_and_their_projection(fit, ax):
    fit.plot(ax=ax, variables="L", steps=5)
    _, past, future = ax.lines
    assert_allclose(past.get_ydata(), fit.biases["L"])
    ahead = fit.biases.loc[2005, "L"] + fit.project(5)["L", "mean"]
    assert_allclose(future.get_ydata()[1:], ahead, atol=1e-12)


def test_wrong_requests(table, fits):
    for call, message in [
        (lambda: fits.plot("bias"), "Without share="),
        (lambda: fits.plot("bias", share="X"), "share must be one of"),
        (lambda: fits.plot("reduction", end=2030), "can be projected"),
        (lambda: fits.decompose_price(1950), "For industry 1: start must be a year from 1960"),
        (lambda: fits.test_relevance(adjust="none"), "adjust must be one of"),
        (lambda: fk.TranslogIndustries(table.drop(columns="v_e"), **KLEM), "no column 'v_e'"),
        (lambda: fk.TranslogIndustries(table.assign(industry=np.nan), **KLEM), "is missing"),
        (lambda: fk.TranslogIndustries(table.assign(p_k=-1), **KLEM).fit(), "No industry.*'p_k'"),
    ]:
        with pytest.raises(fk.InputError, match=message):
            call()
