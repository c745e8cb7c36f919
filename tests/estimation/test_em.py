"""EM, against the textbook M-step on the dense Gaussian and against maximum likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf import Initial, Parameter
from tests.statespace import dense, models

STATE = ["transition", "state_intercept", "state_cov"]
OBS = ["design", "obs_intercept", "obs_cov"]
START = ["initial_mean", "initial_cov"]
NILE = fk.datasets.nile()


def steps(model, y, count, rel=1e-12, **options):
    with pytest.warns(fk.FastKFWarning, match=f"not converged: at max_iter={count}"):
        result = fk.em(model, y, max_iter=count, **options)
    assert not result.converged
    assert result.iterations == count
    assert (np.diff(result.loglikes) > 0).all()
    assert result.loglike == pytest.approx(result.state_space.loglike(y), rel=rel)
    return result.state_space


def regress(u, x, uu, ux, xx):
    """Slope, intercept and residual covariance from means (rows) and summed covariances."""
    x = np.column_stack([x, np.ones(len(x))])
    ux, xx = u.T @ x + np.pad(ux, [(0, 0), (0, 1)]), x.T @ x + np.pad(xx, (0, 1))
    b = np.linalg.solve(xx, ux.T).T
    return b[:, :-1], b[:, -1], (u.T @ u + uu - b @ ux.T) / len(x)


def test_one_step_is_the_textbook_step():
    rng = np.random.default_rng(0)
    model, mean, cov = models.random_model(rng, 3, 2)
    y = rng.normal(size=(25, 2))
    given = dense.condition(model, y, mean, cov)
    a, v, lag = given.smoothed_mean, given.smoothed_cov, given.smoothed_lag_cov
    new = steps(model, y, 1, estimate=STATE + OBS + START)
    noise = new.selection @ new.state_cov @ new.selection.T
    state = regress(a[1:], a[:-1], v[1:].sum(0), lag[:-1].sum(0), v[:-1].sum(0))
    obs = regress(y, a, 0, np.zeros((2, 3)), v.sum(0))
    first = new.filter(y)
    for got, want in zip(
        [new.transition, new.state_intercept, noise, *(getattr(new, name) for name in OBS)],
        [*state, *obs],
        strict=True,
    ):
        assert_allclose(got, want, atol=1e-10)
    assert_allclose(first.predicted_mean[0], a[0], atol=1e-10)
    assert_allclose(first.predicted_cov[0], v[0], atol=1e-10)


def test_with_gaps_each_independent_series_is_its_own_regression():
    rng = np.random.default_rng(1)
    model, mean, cov = models.random_model(rng, 2, 3, diagonal=True)
    y = models.noise(rng, 25, 3, 0.3)
    given = dense.condition(model, y, mean, cov)
    new = steps(model, y, 1, estimate=OBS, diagonal="obs_cov")
    for i, seen in enumerate(~np.isnan(y.T)):
        a, v = given.smoothed_mean[seen], given.smoothed_cov[seen].sum(0)
        want = np.hstack([*map(np.ravel, regress(y[seen, i, None], a, 0, np.zeros((1, 2)), v))])
        assert_allclose([*new.design[i], new.obs_intercept[i], new.obs_cov[i, i]], want, atol=1e-10)


def test_full_covariances_with_gaps_time_variation_and_a_diffuse_start():
    rng = np.random.default_rng(2)
    varying = ["transition", "design", "selection"]
    model = fk.StateSpace(**models.random_matrices(rng, 3, 2, 12, shocks=2, varying=varying))
    y = models.noise(rng, 12, 2, 0.3)
    y[4], y[-1] = np.nan, 1
    given = dense.condition(model, y, np.zeros(3), np.zeros((3, 3)), diffuse=range(3))
    new = steps(model, y, 1)
    for name, used in [("state", slice(-1)), ("obs", ~np.isnan(y).all(axis=1))]:
        e, v = (getattr(given, f"{name}_disturbance{end}")[used] for end in ("", "_cov"))
        assert_allclose(getattr(new, f"{name}_cov"), (e.T @ e + v.sum(0)) / len(e), atol=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_the_likelihood_rises_for_any_subset(seed):
    rng = np.random.default_rng(seed)
    model = models.random_model(rng, 3, 3, shocks=2 + seed % 2, diagonal=seed % 3 == 0)[0]
    names = STATE + OBS + START
    if seed % 4 == 0:
        model, names = model.replace(initial=Initial.stationary()), STATE + OBS
    y = models.noise(rng, 60, 3, 0.3).cumsum(axis=1)
    steps(model, y, 10, estimate=list(rng.choice(names, 4, replace=False)))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_nile_converges_to_the_maximum_in_any_units(unit):
    result = fk.em(models.local_level(1, 1), NILE * unit)
    assert result.converged
    best = models.local_level(1469.1 * unit**2, 15099 * unit**2).loglike(NILE * unit)
    assert result.loglike == pytest.approx(best, abs=2e-6)


def test_a_stationary_start_converges_to_the_exact_maximum():
    def build(ar, drift, var):
        start = Initial.stationary()
        matrices = {
            "state_cov": var,
            "obs_cov": 0.1,
            "state_intercept": [drift, 0],
            "initial": start,
        }
        return models.arma(ar, []) | {"transition": [ar, [1, 0]]} | matrices

    y = fk.StateSpace(**build([1.2, -0.3], 1, 1)).simulate(40, rng=3).observations
    y = models.with_gaps(np.random.default_rng(3), y, 0.1)
    params = {"ar": Parameter.stationary([0, 0]), "drift": Parameter.free()}
    model = fk.CustomModel(y, build, params | {"var": Parameter.positive()})
    result, fit = fk.em(model.state_space(), y, estimate=STATE, tol=1e-10), model.fit()
    assert result.converged
    assert "only along the columns of selection" in result.notes[0]
    assert result.state_space.transition[1].tolist() == [1, 0]
    assert result.loglike == pytest.approx(fit.loglike, abs=1e-8)


def test_a_tiny_starting_variance_is_not_mistaken_for_convergence():
    with pytest.warns(fk.FastKFWarning, match="not converged"):
        result = fk.em(models.local_level(1e-9, 1e4), NILE, max_iter=30)
    assert result.state_space.state_cov.item() > 1e-3


@pytest.mark.parametrize("shocks", [np.eye(4), np.diag([0, 0, 0, 1.0]), np.ones((4, 4))])
def test_covariances_stay_semidefinite_on_a_chain_of_integrators(shocks):
    chain = fk.StateSpace(
        transition=np.triu(np.ones((4, 4))), design=np.eye(1, 4), state_cov=shocks, obs_cov=1
    )
    truth = chain.replace(state_cov=np.diag([0, 0, 0, 0.01]), obs_cov=4)
    y = truth.simulate(1000, rng=4).observations
    assert abs(y).max() > 1e7
    new = steps(chain, y, 25, rel=1e-10)  # each innovation is known to 1e-16 of such a y
    assert (new.state_cov == new.state_cov.T).all()
    assert np.linalg.eigvalsh(new.state_cov)[0] > -1e-15 * new.state_cov.max()
    assert np.linalg.matrix_rank(
        new.state_cov, 1e-12 * new.state_cov.max()
    ) == np.linalg.matrix_rank(shocks)
    assert 3 < new.obs_cov.item() < 5


@pytest.mark.parametrize("loading", [0, 1])
def test_a_saddle_point_is_not_mistaken_for_convergence(loading):
    rng = np.random.default_rng(5)
    y = rng.normal(size=(50, 2)) @ rng.normal(size=(2, 3))
    twins = fk.StateSpace(
        transition=np.eye(2) / 2,
        design=np.full((3, 2), loading),
        state_cov=np.eye(2),
        obs_cov=np.eye(3),
        initial=Initial.stationary(),
    )
    with pytest.warns(fk.FastKFWarning, match="saddle point"):
        assert not fk.em(twins, y, estimate="design", tol=1e-3).converged


def test_many_lags_behind_one_series_are_not_mistaken_for_a_saddle_point():
    start = fk.StateSpace(**models.arma(np.zeros(8), []) | {"transition": np.eye(8, k=-1)})
    start = start.replace(obs_cov=1e-3, initial=Initial.known(np.zeros(8), np.eye(8)))
    y = np.random.default_rng(6).normal(size=200)
    assert fk.em(start, y, estimate="transition").converged


def test_an_unbounded_likelihood_does_not_converge():
    with pytest.warns(fk.FastKFWarning, match="not converged"):
        assert not fk.em(models.local_level(1, 1), np.ones(20)).converged


TREND = {"transition": [[1, 1], [0, 1]], "design": [1, 0], "state_cov": np.eye(2), "obs_cov": 1}
KNOWN = {"initial": Initial.known([0, 0], np.eye(2))}
TWICE = {"design": [[1, 0], [1, 0]], "obs_cov": np.ones((2, 2))}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"estimate": "selection"}, "use CustomModel"),
        ({}, {"estimate": []}, "must list some of"),
        ({}, {"diagonal": "design"}, "estimated covariances"),
        ({}, {"tol": -1}, "tol"),
        ({}, {"estimate": "design"}, "no maximum in design"),
        ({}, {"estimate": "transition"}, "no maximum in transition"),
        ({}, {"estimate": "initial_mean"}, "no initial_mean of its own"),
        ({"transition": np.eye(2)}, {"estimate": "transition"}, "never identifies"),
        ({"obs_cov": 0}, {}, "obs_cov is zero"),
        ({"state_cov": np.ones((2, 2))}, {"diagonal": "state_cov"}, "must start diagonal"),
        ({"obs_cov": np.ones((100, 1, 1))}, {}, "obs_cov, which varies"),
        (KNOWN | TWICE, {"estimate": "design"}, "zero innovation variance"),
    ],
)
def test_what_em_cannot_do_is_refused(changes, options, message):
    model = fk.StateSpace(**TREND | changes)
    with pytest.raises(fk.InputError, match=message):
        fk.em(model, np.column_stack([NILE] * model.n_series), **options)
