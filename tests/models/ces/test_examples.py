"""The simulation, the examples, the manual and the plots."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf.models.ces import monte_carlo
from tests.models.ces.dense import INPUTS, model, ratios

ROOT = Path(__file__).parents[3]


@pytest.fixture
def axes():
    figure = pytest.importorskip("matplotlib.figure")
    return lambda: figure.Figure().subplots()


@pytest.fixture(scope="module")
def study():
    return runpy.run_path(str(ROOT / "examples" / "ces_monte_carlo.py"))


def test_simulated_data_obey_the_papers_design():
    samples = [fk.simulate_ces(200, sigma=0.2, noise_ratio=1, rng=seed) for seed in range(30)]
    changes = np.array([ratios(data)[0].diff()[1:] for data in samples])
    assert_allclose(changes.var(), 0.01, rtol=0.06)
    exact = fk.simulate_ces(sigma=0.2, noise_ratio=0, rng=0)
    s, p, _ = ratios(exact)
    assert_allclose(s, 0.8 * (p - exact["technology"].to_numpy()))
    assert_allclose(exact.eval("r * K + w * L"), exact.eval("p * Y"))


def test_tables_1_to_3_of_the_paper(study):
    far = np.abs(study["distances"](study["arranged"](monte_carlo(rng=0, workers=2))))
    assert far.max() < 3.8  # 5% over 288 comparisons
    assert np.mean(far > 2) < 0.05


def test_without_lags_the_tails_of_table_2_are_too_narrow(study):
    estimates = study["arranged"](monte_carlo(rng=0, lags=0))
    distances = study["distances"](estimates)
    assert np.abs(distances[..., 0]).max() < 3  # the medians agree
    narrow = distances[1, 1:, :, 0, 1:] * [-1, 1]  # σ = 0.2, noise ratios from 10
    assert narrow.min() > 2


def test_the_study_does_not_depend_on_the_workers():
    options = {"technology": "break", "sigma": 0.5, "noise_ratio": 10, "rng": 0}
    assert monte_carlo(150, **options).equals(monte_carlo(250, workers=2, **options)[:150])


def test_the_monte_carlo_example(study, capsys):
    study["main"]()
    printed = capsys.readouterr().out
    assert "48,000 samples" in printed
    assert max(map(len, printed.splitlines())) <= 80


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("name", ["elasticity", "nested"])
def test_the_other_examples(name, outside, request, capsys, monkeypatch):
    if outside:
        request.getfixturevalue("reference_data")
    else:
        monkeypatch.delenv("FASTKF_REFERENCE_DATA", raising=False)
    runpy.run_path(str(ROOT / "examples" / f"ces_{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert outside != printed.startswith(("Simulated", "United States, 1950"))
    assert re.search(r"^sigma\S* +0\.\d{4} ", printed, re.M)
    assert max(map(len, printed.splitlines())) <= 80


def test_the_manual():
    pytest.importorskip("arch")
    text = (ROOT / "docs" / "ces.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    assert names["fit"].nobs == 69


def test_plots_draw_the_results(usa, axes):
    fit = model(usa).fit()
    for kind in ("technology", "mu", "trend"):
        ax = fit.plot(kind, ax=axes(), steps=3, level=0.8)
        assert_allclose(ax.lines[0].get_xydata(), fit.bands(kind)["mean"].reset_index())
        assert_allclose(ax.lines[1].get_ydata()[1:], fit.forecast(3, kind)["mean"])
        band = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert np.isclose(band, fit.forecast(3, kind, level=0.8)["upper"].iloc[-1]).any()
    assert_allclose(fit.plot("innovations", ax=axes()).lines[1].get_ydata(), fit.innovations)
    curve = fit.plot("smoothing", ax=axes()).lines[0].get_xydata()
    assert_allclose(curve[0], [1, fit.smoothing_table([1])["sigma"].item()])
    assert fit.plot(params="alpha", ax=axes()).get_yticklabels()[0].get_text() == "alpha"
    table = fk.CESRegression(usa, **INPUTS, output="Y").table()
    assert_allclose(table.plot(ax=axes()).lines[1].get_ydata(), table.sigma["ols"])


def test_a_plot_says_when_the_band_is_unbounded(axes):
    ax = model(fk.simulate_ces(sigma=0.95, rng=0)).fit(smoothing=100, lags=0).plot(ax=axes())
    assert "exact one is unbounded" in ax.get_legend().get_texts()[-1].get_text()


def test_outliers_do_not_flatten_the_histogram(usa, axes):
    draws = model(usa).fit(smoothing=1000).bootstrap(rng=0)
    ax = draws.plot(ax=axes())
    assert np.ptp(ax.get_xlim()) < np.ptp(draws.draws["sigma"]) / 10
    hidden = int(re.search(r"(\d+) draws", ax.get_xlabel())[1])
    assert sum(bar.get_height() for bar in ax.containers[0]) == 1000 - hidden
