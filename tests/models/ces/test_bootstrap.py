"""The bootstrap, against draws that are rebuilt year by year and fitted densely."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import fastkf as fk
from tests.models.ces.dense import SHORT_RUN, Dense, columns, model, ratios, with_gaps


@pytest.fixture
def fit(usa):
    return model(usa).fit(smoothing=100, lags=1)


@pytest.mark.kernel
@pytest.mark.parametrize("design", ["fixed", "recursive"])
@pytest.mark.parametrize(("lags", "sigma"), [(0, None), (2, None), (1, 0.1)])
def test_draws(usa, design, lags, sigma):
    data = with_gaps(usa)
    bounds = None if sigma is None else (sigma, sigma)
    fit = model(data, **SHORT_RUN).fit(smoothing=50, lags=lags, bounds=bounds)
    draws = fit.bootstrap(7, design=design, rng=3).draws
    dense, (s, p, short) = Dense.of(data, 50, lags, sigma), ratios(data)
    years, b = dense.years, dense.linear[2:]
    trend = dense.y - dense.x @ b - dense.residuals
    pool = dense.residuals * np.sqrt(dense.variance) / dense.residuals.std()
    size = (500, years[-1] - years[0] + 1)
    (picks,) = fk.repeat(lambda rng: rng.integers(len(pool), size=size), 1, rng=3)
    for j in (0, 6):
        shocked = trend + pool[picks[j, years - years[0]]]
        y, x = shocked + dense.x @ b, dense.x
        if design == "recursive":
            new = s.copy()
            for year in years:
                row = dense.x.loc[year].copy()
                row["alpha"] += new[year - 1] - s[year - 1]
                for i in range(1, lags + 1):
                    row[f"omega[{i}]"] = new[year - i] - new[year - i - 1]
                new[year] = new[year - 1] + row @ b + shocked[year]
            y, x = columns(new, p, short, lags, sigma)
        again = Dense(y, x, 50)
        expected = [again.sigma, again.alpha, *again.linear[4:]]
        assert_allclose(draws.loc[j], [sigma, *again.linear[2:]] if sigma else expected, rtol=1e-6)


def test_acceptance(fit):
    everything = fit.bootstrap(rng=0)
    inside = everything.draws[everything.draws["sigma"].between(0.4, 1.0)]
    limited = fit.bootstrap(accept=(0.4, 1.0), rng=0)
    assert everything.acceptance == 1
    assert limited.draws.equals(inside)
    assert limited.acceptance == len(inside) / 1000 < 1
    assert f"Accepted {len(inside)} of 1,000" in limited.summary()
    assert_allclose(limited.conf_int(level=0.9), inside.quantile([0.05, 0.95]).T)
    tested = fit.bootstrap(well_specified=True, rng=0)
    assert 0.5 < tested.acceptance < 1
    assert_allclose(tested.draws, everything.draws.loc[tested.draws.index], rtol=1e-8, atol=1e-10)
    with pytest.warns(fk.FastKFWarning, match="Intervals describe only those"):
        fit.bootstrap(accept=(0.6, 0.65), rng=0)
    with pytest.raises(fk.NumericalError, match="Accepted 0 of 1,000"):
        fit.bootstrap(accept=(5000, 5001), rng=0)


def test_draws_do_not_depend_on_where_they_run(fit):
    options = {"design": "recursive", "rng": 1}
    draws = fit.bootstrap(1200, **options).draws
    assert draws.equals(fit.bootstrap(1200, workers=2, **options).draws)
    assert draws[:600].equals(fit.bootstrap(600, **options).draws)
    assert not draws.duplicated().any()
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        assert draws.equals(fit.bootstrap(1200, executor=pool, **options).draws)


def test_coverage_when_the_trend_is_smooth():
    covered = []
    for seed in range(150):
        fit = model(fk.simulate_ces(rng=seed)).fit(smoothing=100, lags=0)
        intervals = [own.conf_int(level=0.9).loc["sigma"] for own in (fit, fit.bootstrap(rng=seed))]
        covered.append([lower < 0.5 < upper for lower, upper in intervals])
    assert_allclose(np.mean(covered, axis=0), 0.9, atol=3 * np.sqrt(0.09 / 150))


def test_it_has_the_interface_of_the_general_bootstrap(fit):
    own = fit.bootstrap(101, accept=(0, 1), rng=0)
    values = own.draws.to_numpy()
    assert {name for name in dir(fk.estimation.Bootstrap) if name[0] != "_"} <= set(dir(own))
    ends = np.quantile(values, [0.085, 0.915], axis=0)
    expected = np.column_stack([fit.params, values.std(axis=0, ddof=1), *ends])
    assert_allclose(own.tidy(level=0.83), expected)
    changed = own.conf_int(level=0.83)
    changed.index.name = changed.columns.name = "changed"
    pd.testing.assert_frame_equal(
        own.conf_int(level=0.83), pd.DataFrame(ends.T, fit.params.index, ["lower", "upper"])
    )


@pytest.mark.parametrize(("alpha", "low", "high"), [(-0.8, 0.45, 0.55), (-0.1, 0.65, 0.8)])
def test_slow_adjustment_pulls_sigma_toward_the_short_run_and_the_fit_says_so(alpha, low, high):
    """The long-run elasticity is 0.5 and the short-run one 0.8, as in the manual's table."""
    rng, t, estimates = np.random.default_rng(0), np.arange(50), []
    for _ in range(100):
        change = rng.normal(-0.02, 0.06, 50)
        p = change.cumsum()
        pushes = -alpha * (0.5 * (p - change) + 0.01 * t) + 0.2 * change + rng.normal(0, 0.03, 50)
        s = lfilter([1], [1, -1 - alpha], pushes)
        data = pd.DataFrame({"year": t, "r": np.exp(p), "w": 1, "K": np.exp(s - p), "L": 1})
        with warnings.catch_warnings(action="ignore", category=fk.FastKFWarning):
            fit = model(data).fit()
        estimates.append(fit.params["sigma"])
    assert low < np.median(estimates) < high
    assert any("pulled toward the short-run elasticity" in note for note in fit.notes)
