"""Fits, copies, fallbacks and the context manager."""

import copy
import inspect
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import statsmodels
from numpy.testing import assert_allclose
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

import fastkf as fk

from .statsmodels_models import CYCLE, LEVEL, MODELS, QUIET_PEER, Autoregression, N
from .test_statsmodels_values import served

pytestmark = QUIET_PEER


def fit(model, **options):
    return model.fit() if isinstance(model, tsa.ARIMA) else model.fit(disp=False, **options)


@pytest.mark.parametrize("name", MODELS)
def test_a_default_fit_is_no_worse(name):
    theirs, ours = fit(MODELS[name]()), fit(fk.accelerate(MODELS[name]()))
    assert ours.mle_retvals["converged"]
    assert theirs.model.loglike(ours.params) > theirs.llf - 1e-5
    assert_allclose(ours.params, theirs.params, rtol=2e-2, atol=2e-3)
    assert served(ours) >= {"smooth", "gradient"}


@pytest.mark.parametrize(
    "options",
    [{"method": "bfgs"}, {"method": "nm"}, {"approx_grad": True}, {"bounds": [(-1, 1)] * 4}],
    ids=str,
)
def test_a_chosen_search_takes_the_same_path(options):
    build = MODELS["Hamilton"]
    theirs, ours = (fit(m, maxiter=8, **options) for m in (build(), fk.accelerate(build())))
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert "gradient" not in served(ours)


def test_fixed_parameters_and_a_limit_on_iterations_are_kept():
    build, fixed = MODELS["Hamilton"], {"ma.L1": 0.2}
    theirs, ours = (m.fit_constrained(fixed, disp=0) for m in (build(), fk.accelerate(build())))
    assert_allclose(ours.params, theirs.params, atol=1e-4)
    assert fit(fk.accelerate(build()), maxiter=2).mle_retvals["iterations"] == 2


def test_a_penalty_in_the_users_own_likelihood_is_respected():
    class Penalised(tsa.SARIMAX):
        def loglike(self, params, *arguments, **options):
            return super().loglike(params, *arguments, **options) - 100 * params[0] ** 2

    theirs, ours = fit(Penalised(CYCLE)), fit(fk.accelerate(Penalised(CYCLE)))
    assert_allclose(ours.params, theirs.params, rtol=1e-5)
    assert ours.params[0] < 0.5 * fit(tsa.SARIMAX(CYCLE)).params[0]


@pytest.mark.parametrize("root", [1.0, 1.2])
def test_a_stationary_start_that_does_not_exist(root):
    model = fk.accelerate(Autoregression(CYCLE))
    with pytest.warns(fk.FastKFWarning, match=f"the root {root:g}, so the likel") as caught:
        assert model.loglike([root, 1]) == -np.inf
    assert caught[0].filename == __file__
    with pytest.warns(fk.FastKFWarning, match="root 1.2.*cannot be relied on"):
        model.smooth([1.2, 1], cov_type="none")


def test_a_search_rejects_such_points():
    """On a growing series, statsmodels' number is highest where there is no likelihood."""
    y = 1.03 ** np.arange(N) + 0.1 * CYCLE
    results = fit(fk.accelerate(Autoregression(y)))
    assert results.mle_retvals["converged"]
    root, deviation = results.params
    assert 0.99 < root < 1
    errors = np.r_[y[0] * np.sqrt(1 - root**2), y[1:] - root * y[:-1]] / deviation
    exact = 0.5 * (np.log(1 - root**2) - N * np.log(2 * np.pi * deviation**2) - errors @ errors)
    assert results.llf == pytest.approx(exact, rel=1e-9)


def test_observations_that_statsmodels_would_leave_out_are_named():
    with pytest.warns(fk.FastKFWarning, match="Series 0 in period 0 has no variance"):
        assert fk.accelerate(Autoregression(CYCLE)).loglike([0.5, 0]) == -np.inf


@pytest.mark.parametrize(
    ("params", "options", "reason"),
    [
        ([-0.01, 2], {}, "obs_cov is not a covariance"),
        ([1 + 1j, 2], {}, "complex"),
        ([1, np.nan], {}, "not finite"),
        ([1, 2], {"tolerance": 1e-3}, "the option tolerance"),
    ],
)
def test_the_rest_goes_to_statsmodels_with_a_reason(params, options, reason):
    plain, fast = (tsa.UnobservedComponents(LEVEL, "llevel") for _ in range(2))
    theirs = plain.loglike(params, **options)
    np.testing.assert_equal(fk.accelerate(fast).loglike(params, **options), theirs)
    ((step, path, calls, why),) = fk.acceleration_report(fast).to_numpy()
    assert (step, path, calls) == ("loglike", "statsmodels", 1)
    assert reason in why


def test_a_model_with_its_own_smoother_is_left_alone():
    model = Autoregression(CYCLE)
    model.ssm.__class__ = KalmanSmoother
    assert type(fk.accelerate(model).ssm) is KalmanSmoother
    assert fk.acceleration_report(model).reason[0] == "ssm is of the model's own class"


@pytest.fixture(scope="module")
def fits():
    y = pd.Series(LEVEL, pd.period_range("2000Q1", periods=N, freq="Q"), name="sales")
    ours = fit(fk.accelerate(tsa.SARIMAX(y[:-5], order=(1, 1, 1))))
    return y, ours, tsa.SARIMAX(y[:-5], order=(1, 1, 1)).smooth(ours.params)


def test_the_summary_is_the_same(fits):
    _, ours, theirs = fits
    texts = [str(results.summary()).splitlines() for results in (ours, theirs)]
    assert len({tuple(line for line in text if not line.startswith("Time")) for text in texts}) == 1


@pytest.mark.parametrize("method", ["append", "extend", "apply"])
def test_new_data_stay_accelerated(fits, method):
    y, *both = fits
    ours, theirs = (getattr(results, method)(y[-5:]) for results in both)
    pd.testing.assert_series_equal(ours.forecast(4), theirs.forecast(4), rtol=1e-8)
    assert "smooth" in served(ours)


@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, *(lambda x, k=k: pickle.loads(pickle.dumps(x, k)) for k in (2, 5))],
)
def test_copies_stay_accelerated(fits, duplicate):
    _, ours, _ = fits
    twin = duplicate(ours)
    assert twin.model.loglike(ours.params) == ours.model.loglike(ours.params)
    assert "gradient" in served(fit(twin.model))


def test_a_fits_settings_can_start_another(fits):
    _, ours, _ = fits
    names = {"approx_grad", "epsilon", "pgtol", "m"} & set(ours.mle_settings)
    again = ours.model.fit(disp=False, **{name: ours.mle_settings[name] for name in names})
    assert again.llf == pytest.approx(ours.llf, abs=1e-6)


def test_a_pickle_names_one_function_of_ours(fits):
    """Stored results must load in later releases, so this name can never change."""
    names = {name for code, name, _ in pickletools.genops(pickle.dumps(fits[1], 2)) if name}
    assert {name for name in names if "fastkf" in str(name)} == {"fastkf.compat.statsmodels _blank"}


def test_a_pickle_of_format_1_loads(fits):
    """It holds plain results of an accelerated model, and no flag for the start."""
    y, ours, _ = fits
    plain = object.__new__(ours._results.__class__)
    vars(plain).update(ours._results.__getstate__())
    stored = pickle.dumps(type(ours)(plain))
    assert "_exact_diffuse" not in vars(plain.model.ssm)
    loaded = pickle.loads(stored)
    assert str(loaded.summary().tables[1]) == str(ours.summary().tables[1])
    longer = loaded.append(y[-5:])
    assert longer.llf == pytest.approx(tsa.SARIMAX(y, order=(1, 1, 1)).loglike(ours.params))
    assert "smooth" in served(longer)


def test_the_model_looks_as_it_did():
    model = tsa.SARIMAX(CYCLE)
    before = inspect.signature(model.fit), set(vars(model))
    assert fk.accelerate(fk.accelerate(model)) is model
    assert model.__class__ is tsa.SARIMAX
    assert (inspect.signature(model.fit), set(vars(model))) == before


def test_a_block_accelerates_what_a_library_builds():
    with fk.accelerated() as block:
        ours = tsa.arma_order_select_ic(CYCLE, max_ar=1, max_ma=1).bic
    assert_allclose(ours, tsa.arma_order_select_ic(CYCLE, max_ar=1, max_ma=1).bic, atol=1e-4)
    assert "gradient" in served(block)


def test_results_that_are_copied_after_their_block_still_filter():
    with fk.accelerated():
        results = fit(tsa.SARIMAX(CYCLE))
    stored = pickle.dumps(results)
    assert b"fastkf" not in stored
    assert pickle.loads(stored).model.loglike(results.params) == pytest.approx(results.llf)


def test_a_copy_can_still_fall_back():
    results = pickle.loads(pickle.dumps(fit(fk.accelerate(tsa.SARIMAX(CYCLE)))))
    assert results.model.loglike(results.params, tolerance=0) == pytest.approx(results.llf)


def test_a_block_restores_everything_even_after_an_error():
    before, models = dict(vars(MLEModel)), []

    def work():
        with fk.accelerated():
            with fk.accelerated():
                models.append(Autoregression(CYCLE))
            models.extend([models[0].clone(CYCLE), fk.accelerate(tsa.SARIMAX(CYCLE))])
            assert all("gradient" in served(fit(model)) for model in models)
            models.append(tsa.SARIMAX(CYCLE).ssm)
            raise KeyError

    with pytest.raises(KeyError):
        work()
    assert dict(vars(MLEModel)) == before
    for model in *models[:2], Autoregression(CYCLE):
        assert (type(model), type(model.ssm)) == (Autoregression, SimulationSmoother)
        assert b"fastkf" not in pickle.dumps(model)
    assert served(models[2])
    assert type(models[3]) is SimulationSmoother


@pytest.mark.parametrize("version", ["0.13.5", "0.16.0rc1", "1.0"])
def test_an_untested_version_gets_a_warning(monkeypatch, version):
    monkeypatch.setattr(statsmodels, "__version__", version)
    with pytest.warns(fk.FastKFWarning, match=f"but this is {version}") as caught:
        fk.accelerate(Autoregression(CYCLE))
    with pytest.warns(fk.FastKFWarning, match="0.14 to 0.15") as also, fk.accelerated():
        pass
    assert caught[0].filename == also[0].filename == __file__


def test_other_things_are_refused(fits):
    with pytest.raises(fk.InputError, match=r"got SARIMAXResultsWrapper\. Pass its \.model"):
        fk.accelerate(fits[2])
    with pytest.raises(fk.InputError, match="subclass of MLEModel, but it got AutoReg"):
        fk.accelerate(tsa.AutoReg(CYCLE, 1))
    with pytest.raises(fk.InputError, match="but it got list"):
        fk.acceleration_report([])


@pytest.mark.parametrize("noise", [1e-4, 1e-12, 1e-20])
def test_a_perfect_fit_has_an_unbounded_likelihood(noise):
    """Every forecast error is zero, and the first has the variance `noise` whatever the drift."""
    drift, x = 1e-4, 2.0 * np.arange(100)
    options = {"time_varying_regression": True, "mle_regression": False, "use_exact_diffuse": True}
    model = fk.accelerate(tsa.SARIMAX(x / 2, x, order=(0, 0, 0), **options))
    variances, state = [noise, x[1] ** 2], noise / x[1] ** 2 + drift
    for regressor in x[2:]:
        variances.append(regressor**2 * state + noise)
        state = state * noise / variances[-1] + drift
    expected = -0.5 * np.log(2 * np.pi * np.array(variances)).sum()
    assert_allclose(model.loglike(np.array([drift, noise])), expected, rtol=1e-10)
