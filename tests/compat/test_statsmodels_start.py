"""The start variance of 1e6, the exact diffuse start, and blocks that reach joblib's workers."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

import fastkf as fk

from ..models.time_series import dense
from .statsmodels_models import EXOG, GAPPY, LEVEL, QUIET_PEER, N
from .test_statsmodels_search import best
from .test_statsmodels_values import served

pytestmark = QUIET_PEER
NILE = fk.datasets.nile().to_numpy(float)
NILE_VARIANCES = [15098.5, 1469.2]  # Durbin and Koopman (2012, section 2.10.3) round them
SHOCKS = np.random.default_rng(3).normal(size=N)
SALES = 500 + lfilter(np.convolve([1, -0.4], [1, 0, 0, 0, -0.6]), [1, -1, 0, 0, -1, 1], 10 * SHOCKS)
MATTERS = "variance of 1e.06, which is not vague.*exact_diffuse=True"


def airline(unit):
    return tsa.SARIMAX(unit * SALES, order=(0, 1, 1), seasonal_order=(0, 1, 1, 4))


def level(unit):
    return tsa.UnobservedComponents(unit * NILE, "llevel")


@pytest.fixture(scope="module")
def lags():
    def loglike(x):
        return dense.loglike(SALES, *dense.arima(N, (0, 1, 1), (0, 1, 1, 4), x), concentrate=True)

    return best(loglike, [-0.3, -0.3])[0]


def test_where_the_start_matters_the_numbers_stay_and_there_is_a_warning(lags):
    theirs = airline(100).fit(disp=False)
    with pytest.warns(fk.FastKFWarning, match=MATTERS) as caught:
        ours = fk.accelerate(airline(100)).fit(disp=False)
    assert [own.filename for own in caught] == [__file__]
    assert_allclose(ours.params[:2], theirs.params[:2], atol=0.02)
    assert abs(ours.params[:2] - lags).max() > 0.2


@pytest.mark.parametrize(
    "call",
    [
        lambda: fk.accelerate(level(10)).fit(disp=False, return_params=True),
        lambda: fk.accelerate(level(10)).fit(disp=False, method="nm", maxiter=1),
        lambda: fk.accelerate(level(10)).smooth(100 * np.array(NILE_VARIANCES)),
        lambda: fk.accelerate(tsa.SARIMAX(1e7 + LEVEL, order=(0, 1, 1))).filter([0.3, 4]),
        lambda: fk.accelerate(
            tsa.SARIMAX(1e4 * LEVEL, order=(0, 0, 1), enforce_stationarity=False)
        ).filter([0.9, 1e9]),
    ],
    ids=["parameters", "chosen search", "given parameters", "a large mean", "not stationary"],
)
def test_every_route_warns(call):
    with pytest.warns(fk.FastKFWarning, match=MATTERS):
        call()


def late_dummy():
    x = np.c_[EXOG, np.arange(N) > 60]
    return tsa.SARIMAX(LEVEL, x, order=(1, 1, 0), mle_regression=False)


@pytest.mark.parametrize(
    "build",
    [
        lambda: airline(1),
        lambda: level(1),
        lambda: tsa.SARIMAX(1e9 * LEVEL, order=(0, 1, 0)),  # its first value is its start
        lambda: tsa.UnobservedComponents(np.r_[np.nan, np.nan, GAPPY], "lltrend", seasonal=4),
        late_dummy,
    ],
)
def test_no_warning_where_it_does_not_matter(build):
    default, exact = (
        fk.accelerate(build(), exact_diffuse=own).fit(disp=False) for own in (False, True)
    )
    assert (abs(default.params - exact.params) < 0.05 * exact.bse).all()


@pytest.mark.parametrize("unit", [1e-6, 1e2, 1e8])
def test_the_exact_start_in_any_units(lags, unit):
    results = fk.accelerate(airline(unit), exact_diffuse=True).fit(disp=False)
    assert_allclose(results.params[:2], lags, atol=1e-5)
    shape = dense.arima(N, (0, 1, 1), (0, 1, 1, 4), lags, results.params[2] / unit**2)
    expected = dense.loglike(SALES, *shape) - (N - 5) * np.log(unit) - 2.5 * np.log(2 * np.pi)
    assert results.llf == pytest.approx(expected, abs=1e-5)
    with fk.accelerated(exact_diffuse=True) as block:
        nile = level(unit).fit(disp=False)
    assert_allclose(nile.params / unit**2, NILE_VARIANCES, rtol=1e-4)
    assert not served(results, "statsmodels") | served(block, "statsmodels")


def test_it_is_statsmodels_own_option():
    theirs = tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True).smooth(NILE_VARIANCES)
    with fk.accelerated(exact_diffuse=True):
        lent = level(1)
    for model in lent, fk.accelerate(level(1), exact_diffuse=True):
        ours = model.smooth(NILE_VARIANCES)
        assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic], rtol=1e-10)
        assert ours.apply(NILE).llf == pytest.approx(theirs.llf, rel=1e-10)


class Level(MLEModel):
    """It sets its start at every update, from an object that all such models share."""

    start = Initialization(1, "approximate_diffuse")
    start_params = np.array([1e5, 1e4])

    def __init__(self):
        super().__init__(1e3 * NILE, 1, loglikelihood_burn=1)
        self["design", 0, 0] = self["transition", 0, 0] = self["selection", 0, 0] = 1

    def update(self, params, **options):
        self["obs_cov", 0, 0], self["state_cov", 0, 0] = super().update(params, **options) ** 2
        self.ssm.initialization = self.start


def test_a_users_own_model():
    results = fk.accelerate(Level(), exact_diffuse=True).fit(disp=False)
    assert_allclose(results.params**2 / 1e6, NILE_VARIANCES, rtol=1e-4)
    assert Level.start.initialization_type == "approximate_diffuse"


def test_the_burn_stays_where_parameters_move_the_diffuse_states():
    """Without it, the likelihood would rise without bound as the last lag vanished."""
    y = 1e6 * LEVEL
    model = tsa.SARIMAX(y, order=(2, 0, 0), enforce_stationarity=False)
    expected = np.linalg.lstsq(np.c_[y[1:-1], y[:-2]], y[2:], rcond=None)[0]
    assert_allclose(
        fk.accelerate(model, exact_diffuse=True).fit(disp=False).params[:2], expected, rtol=1e-6
    )


def test_new_data_and_pickles_keep_the_exact_start():
    model = tsa.UnobservedComponents(1e3 * NILE[:90], "llevel")
    results = fk.accelerate(model, exact_diffuse=True).smooth(1e6 * np.array(NILE_VARIANCES))
    longer = pickle.loads(pickle.dumps(results)).append(1e3 * NILE[90:])
    theirs = tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True).smooth(NILE_VARIANCES)
    assert_allclose(longer.smoothed_state, 1e3 * theirs.smoothed_state, rtol=1e-8)


def test_the_option_must_be_a_flag():
    with pytest.raises(fk.InputError, match="exact_diffuse"):
        fk.accelerate(level(1), exact_diffuse="yes")


def quiet_fit(unit):
    """As pmdarima fits."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return level(unit).fit(disp=False)


def test_a_block_repeats_what_a_library_has_silenced():
    with pytest.warns(fk.FastKFWarning, match=f"In 2 of.*{MATTERS}") as caught, fk.accelerated():
        [quiet_fit(unit) for unit in (1, 10, 100)]
    assert [own.filename for own in caught] == [__file__]


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
def test_a_block_reaches_joblibs_workers(backend):
    joblib = pytest.importorskip("joblib")
    usual, parallel = joblib.Parallel.__call__, joblib.Parallel(2, backend=backend)
    with fk.accelerated(exact_diffuse=True) as block:
        fits = parallel(joblib.delayed(level_variances)(unit) for unit in (10, 100, 1000))
    assert_allclose(fits, [NILE_VARIANCES] * 3, rtol=1e-4)
    assert fk.acceleration_report(block).set_index("step").calls["smooth"] == 3
    with pytest.warns(fk.FastKFWarning, match=MATTERS), fk.accelerated():
        parallel([joblib.delayed(level_variances)(10)] * 2)
    assert joblib.Parallel.__call__ is usual


def level_variances(unit):
    return level(unit).fit(disp=False).params / unit**2
