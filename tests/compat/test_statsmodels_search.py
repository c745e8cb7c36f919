"""A fit that reports convergence is at a maximum. The data are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.mlemodel import MLEModel

import fastkf as fk

from ..models.time_series import dense
from .statsmodels_models import CYCLE, LEVEL, MODELS, PANEL, QUIET_PEER, N
from .test_statsmodels_values import served

pytestmark = QUIET_PEER
NOISE = np.random.default_rng(1).normal(size=N)


def fit(model, *start, **options):
    return fk.accelerate(model).fit(*start, disp=False, **options)


def best(loglike, start):
    settings = {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 5000}
    found = optimize.minimize(lambda x: -loglike(x), start, method="Nelder-Mead", options=settings)
    return found.x, -found.fun


class OnTheEngine(tsa.SARIMAX):
    """Its own update might be any model, so the O(r) recursion is not used."""

    def update(self, *arguments, **options):
        return super().update(*arguments, **options)


@pytest.fixture(scope="module")
def arma():
    def loglike(x):
        cov = toeplitz(dense.arma_autocovariances([1, -np.tanh(x[1])], [1, x[2]], N))
        errors = CYCLE + 20 - x[0]
        variance = errors @ np.linalg.solve(cov, errors) / N
        return -0.5 * (N * (np.log(2 * np.pi * variance) + 1) + np.linalg.slogdet(cov)[1])

    x, height = best(loglike, [20, 0.5, 0.3])
    return np.array([x[0], np.tanh(x[1]), x[2]]), height


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("concentrated", [False, True])
@pytest.mark.parametrize("kind", [tsa.SARIMAX, OnTheEngine])
def test_an_arma_fit_in_any_units(arma, unit, concentrated, kind):
    (mean, ar, ma), height = arma
    y = unit * (CYCLE + 20)
    results = fit(kind(y, order=(1, 0, 1), trend="c", concentrate_scale=concentrated))
    assert results.mle_retvals["converged"]
    assert results.llf + N * np.log(unit) == pytest.approx(height, abs=1e-6)
    assert_allclose(results.params[:3], [unit * mean * (1 - ar), ar, ma], rtol=1e-4)


@pytest.mark.parametrize("kind", [tsa.SARIMAX, OnTheEngine])
def test_forty_badly_scaled_regressors(kind):
    rng = np.random.default_rng(0)
    plain, units = rng.normal(size=(150, 40)) + 5, np.logspace(-6, 6, 40)
    y = 1e3 * (plain.sum(axis=1) + rng.normal(size=150))
    slopes = np.linalg.lstsq(plain, y, rcond=None)[0]
    errors = y - plain @ slopes
    variance = np.mean(errors**2)
    results = fit(kind(y, plain * units, order=(0, 0, 0)), np.r_[np.zeros(40), 1.0])
    assert results.mle_retvals["converged"]
    assert_allclose(results.params, np.r_[slopes / units, variance], rtol=1e-5)
    scores = np.c_[plain * errors[:, None], (errors**2 / variance - 1) / 2] / variance
    scores[:, -1] *= variance
    expected = np.sqrt(np.linalg.inv(scores.T @ scores).diagonal()) / np.r_[units, 1 / variance]
    assert_allclose(results.bse, expected, rtol=1e-4)


class Level(MLEModel):
    """A user's local level, with any map onto its two variances."""

    def __init__(self, y, forward, back):
        super().__init__(y, 1, initialization="diffuse")
        self["design", 0, 0] = self["transition", 0, 0] = self["selection", 0, 0] = 1
        self.transform_params, self.untransform_params = forward, back

    @property
    def start_params(self):
        return np.array([0.7, 0.2]) * np.var(self.endog)

    def update(self, params, **options):
        self["obs_cov", 0, 0], self["state_cov", 0, 0] = super().update(params, **options)


MAPS = {
    "square": (np.square, np.sqrt),
    "exp": (np.exp, np.log),
    "ratio": (lambda x: np.exp(np.cumsum(x)), lambda p: np.diff(np.log(p), prepend=0)),
    "fourth power": (lambda x: x**4, lambda p: p**0.25),
}


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("name", MAPS)
def test_a_users_transform_in_any_units(name, unit):
    y = 0.5 * np.cumsum(CYCLE) + 2 * NOISE
    lags = np.minimum.outer(np.arange(N), np.arange(N))
    x, _ = best(
        lambda x: dense.loglike(y, np.ones((N, 1)), x[0] ** 2 * np.eye(N) + x[1] ** 2 * lags),
        [1, 1],
    )
    results = fit(Level(unit * y, *MAPS[name]))
    assert results.mle_retvals["converged"]
    assert_allclose(results.params / unit**2, x**2, rtol=1e-5)
    assert not served(results, "statsmodels")


def test_a_range_that_binds_is_kept():
    """The noise is far larger than the level's shocks, but may not exceed them."""
    y = 0.1 * np.cumsum(CYCLE) + 2 * NOISE
    model = Level(
        y,
        lambda x: x[1] ** 2 * np.array([1 / (1 + np.exp(-x[0])), 1]),
        lambda p: np.array([np.log(p[0] / (p[1] - p[0])), np.sqrt(p[1])]),
    )
    noise, level = fit(model, [1, 2]).params
    differences = np.diff(y)
    cov = 3 * np.eye(N - 1) - np.eye(N - 1, k=1) - np.eye(N - 1, k=-1)
    assert_allclose(
        [noise, level], differences @ np.linalg.solve(cov, differences) / (N - 1), rtol=1e-5
    )


def cycle(y=LEVEL, **options):
    options |= {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
    return tsa.UnobservedComponents(y, "rwalk", **options)


@pytest.mark.parametrize(
    "build",
    [
        cycle,
        lambda: ExponentialSmoothing(LEVEL, trend=True, damped_trend=True),
        lambda: tsa.VARMAX(PANEL[:, :2], order=(0, 1), trend="n"),
        MODELS["structural"],
    ],
    ids=["cycle", "smoothing", "moving average", "structural"],
)
def test_statsmodels_finds_nothing_higher_nearby(build):
    results = fit(build(), cov_type="none")
    facts, plain = results.mle_retvals, build()
    assert facts["converged"]
    assert -N * facts["fopt"] == pytest.approx(plain.loglike(results.params), abs=1e-7)
    again = plain.fit(results.mlefit.params, transformed=False, disp=False, cov_type="none")
    assert again.llf < results.llf + 1e-6


def test_an_unfinished_search_reports_its_gradient():
    with pytest.warns(ConvergenceWarning):
        results = fit(MODELS["structural"](), maxiter=2)
    score = MODELS["structural"]().score(results.mlefit.params, transformed=False)
    assert_allclose(results.mle_retvals["gopt"], -score / N, rtol=1e-4)
    assert results.mle_retvals["message"] == "the search reached maxiter"


def test_a_start_on_a_bound():
    """Its unconstrained value is infinite."""
    model = cycle()
    start = np.array([1, 1, model.cycle_frequency_bound[1], 0.5])
    for method in "lbfgs", "nm":
        results = fit(cycle(), start, method=method, cov_type="none")
        assert results.llf > model.loglike(start)
        assert -N * results.mle_retvals["fopt"] == pytest.approx(results.llf)


def test_a_likelihood_with_no_maximum():
    """Under an exact diffuse start, the cycle's damping ρ adds a term -log ρ."""
    with pytest.warns(ConvergenceWarning):
        results = fit(cycle(np.cumsum(NOISE), use_exact_diffuse=True), cov_type="none")
    assert "no maximum" in results.mle_retvals["message"]


@pytest.mark.parametrize("method", ["lbfgs", "powell"])
def test_a_series_of_zeros_has_no_maximum(method):
    with pytest.warns(ConvergenceWarning):
        results = fit(tsa.SARIMAX(np.zeros(40), order=(0, 1, 1)), method=method, cov_type="none")
    assert not results.forecast(3).any()


def test_a_maximum_outside_the_models_range_is_not_returned():
    """Differences of a stationary series have a moving average on the edge of invertibility."""
    y = np.diff(PANEL[:, :2], axis=0)
    results = fit(tsa.VARMAX(y, order=(0, 1), trend="n"), cov_type="none", warn_convergence=False)
    assert abs(np.linalg.eigvals(results.params[:4].reshape(2, 2))).max() < 1
    assert results.llf > tsa.VARMAX(y, order=(0, 1), trend="n").fit(disp=False).llf - 1e-4


def test_the_best_of_a_structural_models_maxima():
    """A smooth trend can follow a cycle, or leave it to the noise."""
    y = 3 * np.sin(0.65 * np.arange(N)) + 0.3 * NOISE
    model = tsa.UnobservedComponents(y, "strend")
    ends = [model.fit(start, disp=False, cov_type="none").llf for start in ([4, 1e-6], [0.1, 1])]
    assert ends[0] < ends[1] - 10
    assert fit(model, cov_type="none").llf > ends[1] - 1e-6


def test_a_start_where_the_likelihood_is_level_but_not_highest():
    """At a quarter turn, it is even in the damping."""
    y = lfilter([1], [1, 0, 0.8], NOISE) + 0.1 * np.cumsum(CYCLE)
    results = fit(cycle(y), [0.1, 1, np.pi / 2, 0], cov_type="none")
    others = [cycle(y).loglike([*results.params[:3], damping]) for damping in (0, 0.01, 0.1, 0.5)]
    assert results.llf > max(others) - 1e-6


def test_a_known_start_of_rank_one():
    """Multiplied out, its covariance is not quite semidefinite near a smoothing level of one."""
    model = ExponentialSmoothing(np.cumsum(CYCLE), initialization_method="heuristic")
    results = fit(model, cov_type="none", maxiter=np.inf)
    assert results.mle_retvals["converged"]
    assert results.params[0] == pytest.approx(0.9999)


def test_a_root_nearer_to_one_than_the_cores_bound():
    """With no mean, the level must be the stationary start's."""
    y = 1e4 + np.cumsum(NOISE)

    def loglike(x):
        gap = np.exp(x[0])
        squares = gap * (2 - gap) * y[0] ** 2 + np.sum((np.diff(y) + gap * y[:-1]) ** 2)
        return 0.5 * (np.log(gap * (2 - gap)) - N * (np.log(2 * np.pi * squares / N) + 1))

    x, height = best(loglike, [-18])
    assert x[0] < np.log(1e-8)
    assert fit(tsa.SARIMAX(y), cov_type="none").llf == pytest.approx(height, abs=1e-3)


class Penalised(tsa.SARIMAX):
    def loglike(self, params, *arguments, **options):
        return super().loglike(params, *arguments, **options) - 1.0


@pytest.mark.parametrize("kind", [tsa.SARIMAX, Penalised])
def test_a_chosen_search_that_stops_short_does_not_claim_convergence(arma, kind):
    def build():
        return kind(1e4 * (CYCLE + 20), order=(1, 0, 1), trend="c")

    theirs = build().fit(disp=False, approx_grad=True)
    assert theirs.mle_retvals["converged"]
    assert theirs.llf + N * np.log(1e4) < arma[1] - 0.02
    with pytest.warns(ConvergenceWarning):
        ours = fit(build(), approx_grad=True)
    assert not ours.mle_retvals["converged"]
    gain = arma[1] - N * np.log(1e4) - ours.llf
    assert f"can rise by {gain:.3g};" in ours.mle_retvals["message"]
    assert fit(build()).llf + N * np.log(1e4) == pytest.approx(arma[1], abs=1e-6)


def test_a_maximum_on_a_users_bound_has_converged():
    results = fit(tsa.SARIMAX(CYCLE), bounds=[(-0.1, 0.1), (None, None)])
    assert results.mle_retvals["converged"]
    assert results.params[0] == pytest.approx(0.1 / np.sqrt(1.01))


def test_a_callback_sees_every_iteration():
    points = []
    results = fit(tsa.SARIMAX(CYCLE), callback=points.append)
    assert len(points) == results.mle_retvals["iterations"] > 0


def test_a_given_start_is_the_only_one():
    """White noise as an ARMA(1, 1) has a maximum near each end of its ridge."""
    ends = [
        fit(tsa.SARIMAX(NOISE, order=(1, 0, 1)), [a, -a, 1], cov_type="none") for a in (0.9, -0.9)
    ]
    assert ends[0].params[0] > 0 > ends[1].params[0]
    default = fit(tsa.SARIMAX(NOISE, order=(1, 0, 1)), cov_type="none")
    assert default.llf > max(end.llf for end in ends) - 1e-6
