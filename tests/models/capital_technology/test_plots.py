import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_main_chart(fit):
    ax, stocks = fit.plot(level=0.8), fit.stocks(level=0.8)
    for line, band, name in zip(ax.lines, ax.collections, ["capital", "technology"], strict=True):
        assert_allclose(line.get_xydata(), np.column_stack([stocks.index, stocks[name, "mean"]]))
        assert band.get_paths()[0].vertices[:, 1].max() == stocks[name, "upper"].max()
    assert fit.plot(params="eta").get_yticklabels()[0].get_text() == "eta"


def test_a_benchmark_in_other_units_is_put_on_the_stocks_scale(fit):
    own = fit.stocks("smoothed")["technology", "mean"].loc[1960:]
    ax = fit.plot("technology", kind="smoothed", benchmark=(100 + 7 * own).rename("TFP"))
    assert_allclose(ax.lines[1].get_xydata(), np.column_stack([own.index, own]), atol=1e-12)
    with pytest.raises(fk.InputError, match="two or more years in 1947-2016"):
        fit.plot("capital", benchmark=own.set_axis(own.index + 500))
    with pytest.raises(fk.InputError, match="Name the stock"):
        fit.plot(benchmark=own)
    with pytest.raises(fk.InputError, match="not both"):
        fit.plot("capital", params="eta")


def test_impulse_responses(fit):
    paths = fit.equilibrium.impulse_response("technology", horizon=12)
    axes = fit.equilibrium.plot_impulse_response("technology", horizon=12)
    assert len(axes) == 8
    for ax in axes:
        assert_allclose(ax.lines[1].get_ydata(), paths[ax.get_title().replace(" ", "_")])
    assert fit.equilibrium.plot_impulse_response("demand", ax=axes[::-1]) == axes[::-1]
    with pytest.raises(fk.InputError, match="ax must be 8"):
        fit.equilibrium.plot_impulse_response("demand", ax=axes[:3])
