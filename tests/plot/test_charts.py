import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import fastkf as fk
from fastkf.models.vintage import Equation
from tests.models.vintage.reference import model, panel


def drawn(subject, **options):
    ax = Figure().subplots()
    assert subject.plot(ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel()
    return ax


def intervals(ax):
    return np.array(ax.collections[0].get_segments())[:, :, 0]


def band(ax):
    points = ax.collections[0].get_paths()[0].vertices
    return [(min(y := points[points[:, 0] == x, 1]), max(y)) for x in np.unique(points[:, 0])]


def span(ax):
    patch = ax.patches[-1]
    corners = patch.get_patch_transform().transform(patch.get_path().vertices)
    return corners[:, 0].min(), corners[:, 0].max()


def test_a_pooled_fit_draws_its_profile():
    fit = model(panel()).fit()
    profile = fit.profile(level=0.9)
    np.testing.assert_allclose(span(drawn(fit, level=0.9)), [profile.lower, profile.upper])
    np.testing.assert_allclose(intervals(drawn(fit, params=["eta"])), fit.conf_int().loc[["eta"]])


def test_gamma_by_group():
    fit = model(panel(), equation=Equation(gamma_by="year")).fit()
    np.testing.assert_allclose(band(drawn(fit)), fit.conf_int()[:7])
    fit = model(panel(), equation=Equation(gamma_by="industry")).fit()
    ax = drawn(fit)
    names = [f"gamma[{label.get_text()}]" for label in ax.get_yticklabels()]
    np.testing.assert_allclose(intervals(ax), fit.conf_int().loc[names])


def test_sweep_bootstrap_and_schedule():
    sweep = model(panel()).decay_sweep({r: fk.decay.geometric(r) for r in (0.1, 0, 0.05)})
    np.testing.assert_allclose(band(drawn(sweep)), sweep.tidy().sort_index()[["lower", "upper"]])
    bootstrap = sweep.fits[0].bootstrap(10, rng=0)
    np.testing.assert_allclose(span(drawn(bootstrap, param="tau")), bootstrap.conf_int().loc["tau"])
    line = drawn(fk.decay.geometric(0.5), max_age=2).lines[0]
    np.testing.assert_allclose(line.get_ydata(), [1, 0.5, 0.25])


def test_labels_are_not_read_as_mathematics():
    fit = fk.Results({r"$\nonsense$": 1.0, "b": 2.0}, np.diag([1, np.nan]), nobs=5)
    assert drawn(fit).get_legend().get_texts()[0].get_text() == "no standard error"
    ax = drawn(fk.compare({"$x^$": fit, "b": fit}))
    np.testing.assert_allclose(intervals(ax), [[1 - 1.959964, 1 + 1.959964]] * 2, atol=1e-6)


def test_bad_axes_and_a_missing_extra(monkeypatch):
    with pytest.raises(fk.InputError, match="ax must be"):
        fk.decay.none().plot(ax=Figure())
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(fk.BuildError, match="pip install matplotlib"):
        fk.decay.none().plot()


def test_a_fit_and_its_summary_load_no_heavy_module():
    script = """
import sys, fastkf as fk
assert "pandas" not in sys.modules
data = fk.simulate_plants(500, params={"noise": 0.01}, rng=0)
fk.VintageModel(data, decay=fk.decay.none()).fit().summary()
assert not {"matplotlib", "scipy.stats", "scipy.optimize", "statsmodels"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
