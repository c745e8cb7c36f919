"""Input that the factor model refuses, and fits that it flags."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk

from .test_factor import Gaussian, simulated

Y = simulated(60, 10, [0.6, 0.2])[0]


def flagged(y, *, factors=2, lags=1, **options):
    with pytest.warns(fk.FastKFWarning) as caught:
        fit = fk.FactorModel(y, factors=factors, lags=lags).fit(**options)
    assert [str(warning.message) for warning in caught] == list(fit.flags.values())
    assert {warning.filename for warning in caught} == {__file__}
    assert fit.apply(y).flags == fit.flags
    return fit


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y.assign(s3=2.5), {}, "are constant: 's3'"),
        (Y.assign(s3=np.diff(0.1 * np.arange(61))), {}, "are constant: 's3'"),
        (Y.assign(s3=np.nan, s5=np.nan), {}, "are all missing: 's3', 's5'"),
        (Y.assign(s3=Y["s3"][:3]), {"factors": 2}, "too short.* need 4 observations: 's3'"),
        (Y[:9], {"factors": 2, "lags": 2}, "Y is too short: it has data in 9 period.* least 10"),
        (Y.assign(s3=np.inf), {}, r"infinite in period 0 \(2000-01\), series 3 \('s3'\)"),
        (Y.assign(s3=1e200 * Y["s3"]), {}, "too large or too small to square: 's3'"),
        (Y.assign(s3="text"), {}, "'text', which is not a real number"),
        (Y.rename(columns={"s1": "s0"}), {}, "2 columns named 's0'"),
        (Y[::-1], {}, "not in increasing order"),
        (Y["s0"], {}, "table of periods by series"),
        (Y[:0], {}, "table of periods by series"),
        (Y, {"factors": 10}, "less than the number of series, 10"),
        (Y, {"factors": 0}, "factors must be a whole number"),
        (Y, {"lags": 1.5}, "lags must be a whole number"),
        (np.outer(np.sin(range(30)), [1, 2, 3]), {"factors": 2}, "span 1 dimension"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.FactorModel(y, **options).fit()


@pytest.mark.parametrize("option", ["starts", "rng", "max_iter", "tol"])
def test_bad_options(option):
    with pytest.raises(fk.InputError, match=f"{option} must be"):
        fk.FactorModel(Y).fit(**{option: -1})


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.drop(columns="s4"), "lacks the series 's4'"),
        (Y.assign(more=1.0), "has no series 'more'"),
        (Y.to_numpy().T, "has 60 series in its columns, but the fit has 10"),
        (Y * np.nan, "all missing"),
    ],
)
def test_apply_refuses_other_series(y, message):
    with pytest.raises(fk.InputError, match=message):
        fk.FactorModel(Y).fit().apply(y)


def test_skipped_periods_warn():
    with pytest.warns(fk.FastKFWarning, match="skips from 2000-05 to 2000-07"):
        fk.FactorModel(Y.drop(Y.index[5]))


def test_too_few_iterations():
    fit = flagged(Y, max_iter=1)
    assert not fit.converged
    assert "max_iter=1" in fit.flags["search"]


@pytest.mark.parametrize("root", [1.05, pytest.param(-1.05, marks=pytest.mark.slow)])
def test_a_root_outside_the_unit_circle(root):
    message = flagged(simulated(150, 10, [root, 0.3])[0]).flags["unit_root"]
    assert float(message.split("modulus ")[1][:6]) == pytest.approx(1.05, abs=0.001)


def test_a_trend():
    y = simulated(150, 10, [1, 0.3])[0] + np.outer(range(150), range(10))
    assert "straight line" in flagged(y).flags["unit_root"]


@pytest.mark.parametrize("seed", range(5))
def test_random_walks(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(200, 2)).cumsum(axis=0) @ rng.normal(size=(2, 10))
    y = np.where(rng.random(y.shape) < 0.3, np.nan, y + rng.normal(size=y.shape))
    assert "unit_root" in flagged(y).flags


def test_a_root_near_the_unit_circle_in_a_few_series_gets_a_note():
    y = np.hstack([simulated(150, 4, [0.97])[0], np.random.default_rng(9).normal(size=(150, 8))])
    fit = fk.FactorModel(y, factors=1).fit()
    assert fit.flags == {}
    assert "rule out a unit root" in fit.notes[0]


def test_a_persistent_factor_is_not_flagged():
    assert fk.FactorModel(simulated(400, 10, [0.9])[0]).fit().flags == {}


@pytest.mark.parametrize("step", [2, 3])
def test_data_in_every_few_periods(step):
    """An AR(1) seen at intervals is an AR(1), whose coefficient is a power of the first."""
    y = simulated(240, 8, [0.8])[0].to_numpy(copy=True)
    y[np.arange(240) % step > 0] = np.nan
    sparse, dense = flagged(y, factors=1), fk.FactorModel(y[::step]).fit()
    assert list(sparse.flags) == ["spacing"]
    assert sparse.loglike == pytest.approx(dense.loglike, abs=1e-5)
    name = "ar[1,f1,f1]"
    assert sparse.params[name] ** step == pytest.approx(dense.params[name], abs=1e-3)


def test_series_that_never_meet():
    whole = simulated(120, 8, [0.5])[0]
    y = whole.copy()
    y.iloc[:60, :3] = y.iloc[60:, 3:] = np.nan
    assert ": 's0', 's1', 's2'." in flagged(y, factors=1).flags["overlap"]
    assert fk.FactorModel(y.assign(s7=whole["s7"])).fit().flags == {}


def test_a_duplicate_becomes_the_factor():
    y = Y.assign(copy=3 - 2 * Y["s0"])
    fit = flagged(y, starts=4)
    assert list(fit.flags) == ["heywood", "collinear"]
    assert all("'s0', 'copy'" in message for message in fit.flags.values())
    assert fit.params["variance[s0]"] == pytest.approx(1e-6 * y["s0"].var(ddof=0))
    assert fit.loglike == pytest.approx(Gaussian(fit.params, y, 60, lags=1).loglike(y), abs=1e-6)
    common = fit.params["mean[s0]"] + fit.factors @ fit.loadings.loc["s0"]
    assert_allclose(common.where(y["s0"].notna()), y["s0"], atol=1e-4)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_duplicate_is_flagged_even_if_its_variance_holds(missing):
    y = simulated(50, 150, [0.5, 0.2], missing=missing)[0].copy()
    y = y.assign(copy=y["s7"][10 if missing else 0 :])
    assert list(flags := flagged(y).flags) == ["collinear"]
    assert ": 's7', 'copy'." in flags["collinear"]


@pytest.mark.parametrize("gaps", ["none", "ragged", "scattered"])
def test_a_total_beside_its_parts(gaps):
    y = simulated(100, 30, [0.5, 0.2], missing=0.1 * (gaps == "scattered"))[0]
    y[["s1", "s2"]] = y[["s1", "s2"]].fillna(0)
    y["total"] = y["s1"] + y["s2"]
    if gaps == "ragged":
        y.iloc[-3:, 1] = np.nan
    assert ": 's1', 's2', 'total'." in flagged(y).flags["collinear"]


def test_a_factor_without_a_shock():
    """The second factor is the first one's lag."""
    rng = np.random.default_rng(3)
    f = rng.normal(size=201)
    y = np.column_stack([f[1:], f[:-1]]) @ rng.normal(size=(2, 20))
    fit = flagged(y + 0.3 * rng.normal(size=y.shape))
    assert np.linalg.eigvalsh(fit.state_space.state_cov)[0] < 1e-5
    # So near a singular covariance the gradient is round-off, and may not confirm the maximum.
    assert set(fit.flags) - {"search"} == {"shocks"}


def test_too_few_series_get_a_note():
    fit = fk.FactorModel(simulated(300, 2, [0.8], seed=3)[0]).fit()
    assert "cannot identify 1 factor" in fit.notes[0]
