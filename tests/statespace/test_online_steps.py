"""Matrices given step by step to the online filter."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk

from . import models
from .dense import condition

pytestmark = pytest.mark.kernel
OF_UPDATE = ("design", "obs_cov", "obs_intercept")
SAVES = [lambda x: x, copy.copy, lambda x: pickle.loads(pickle.dumps(x))]


def whole_model(model, steps):
    """With each step's matrices as a row of time-varying ones."""
    stacks = {}
    for name in models.MATRICES:
        own = getattr(model._matrices, name)
        rows = [step.get(name, own[t % len(own)]) for t, step in enumerate(steps)]
        stacks[name] = np.array([np.reshape(row, own.shape[1:]) for row in rows])
    return model.replace(**stacks)


def follow(model, steps, y, rng):
    """The filter after each update. It is saved, and refused a step, at random points."""
    online = fk.OnlineFilter(model)
    for step, row in zip(steps, y, strict=True):
        online = rng.choice(SAVES)(online)
        if rng.random() < 0.3 and online.nobs > 2 * model.n_states:
            wrong = {"design": 0 * model._matrices.design[0], "obs_cov": np.diag(0 * np.isnan(row))}
            with pytest.raises(fk.NumericalError, match="impossible"):
                online.update(np.full(len(row), 1e9), **wrong)
        if not np.isnan(row).all():
            online.update(row, **{k: v for k, v in step.items() if k in OF_UPDATE})
        online = rng.choice(SAVES)(online)
        yield online
        online.predict(**{k: v for k, v in step.items() if k not in OF_UPDATE})


@pytest.mark.parametrize(
    ("m", "p"), [(1, 1), (2, 3), (4, 1), pytest.param(9, 2, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("varying", [(), models.MATRICES], ids=["constant", "varying"])
def test_any_mixture_against_the_dense_gaussian(m, p, diffuse, varying):
    rng, n = np.random.default_rng([m, p, diffuse]), 8
    model, mean, cov = models.random_model(rng, m, p, n, varying=varying, diagonal=diffuse)
    if diffuse:
        model, mean, cov = model.replace(initial=fk.Initial.diffuse()), 0 * mean, 0 * cov
    steps = [
        {k: v for k, v in models.random_matrices(rng, m, p).items() if rng.random() < 0.35}
        for _ in range(n)
    ]
    y = models.noise(rng, n, p)
    expected = condition(whole_model(model, steps), y, mean, cov, range(m * diffuse))
    for t, online in enumerate(follow(model, steps, y, rng)):
        finite = np.abs(expected.filtered_cov[t]) < 1e20
        assert_allclose(online.mean, expected.filtered_mean[t], rtol=1e-8, atol=1e-8)
        assert_allclose(online.cov[finite], expected.filtered_cov[t][finite], rtol=1e-8, atol=1e-8)
        assert online.loglike == pytest.approx(expected.loglike_obs[: t + 1].sum(), abs=1e-8)


def moving(dt):
    """Position and speed, under white noise in the acceleration."""
    return {
        "transition": np.array([[1, dt], [0, 1]]),
        "state_cov": np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]),
    }


@pytest.mark.parametrize("own_noise", [0, 1])
@pytest.mark.parametrize("errors", [(0,), (0, 0.5), (0.5,)])
@pytest.mark.parametrize("initial", [None, fk.Initial.known([0, 0], np.eye(2))])
def test_a_repeated_time_stamp_may_repeat_an_exact_observation(own_noise, errors, initial):
    rng = np.random.default_rng(len(errors))
    model = fk.StateSpace(**moving(own_noise), design=[1, 0], obs_cov=errors[-1], initial=initial)
    steps = [moving(dt) | {"obs_cov": rng.choice(errors)} for dt in rng.choice([0, 0.3, 1.7], 30)]
    whole = whole_model(model, steps)
    y = whole.replace(initial=fk.Initial.known([1, 1], np.eye(2))).simulate(30, rng=0).observations
    expected = whole.filter(y)
    for t, online in enumerate(follow(model, steps, y, rng)):
        assert_allclose(online.mean, expected.filtered_mean[t], rtol=1e-9, atol=1e-9)
    assert (online.loglike, online.nobs) == (pytest.approx(expected.loglike), expected.nobs)


def test_a_state_that_is_known_exactly_stays_so():
    start = fk.Initial.known(0, 0.7)
    online = fk.OnlineFilter(models.local_level().replace(initial=start))
    online.predict(state_cov=0.2)
    online.update(0.9, design=0.3, obs_cov=0)
    for _ in range(3):
        online.predict(state_cov=0)
        online.update(2.1, design=0.7, obs_cov=0)
    variance = 0.9 * 0.3**2
    assert online.loglike == pytest.approx(-0.5 * (np.log(2 * np.pi * variance) + 0.81 / variance))


@pytest.mark.parametrize("placeholder", [0, 1])
def test_regressors_row_by_row_give_least_squares(placeholder):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 3)) * [1e4, 1, 1e-4] + [1e6, 0, 0]
    x[:40, 1] = 0
    y = x @ [1e-4, 1, 1e4] + rng.normal(size=60)
    model = fk.StateSpace(
        transition=np.eye(3), design=np.full(3, placeholder), state_cov=np.zeros((3, 3)), obs_cov=1
    )
    online = fk.OnlineFilter(model)
    for row, value in zip(x, y, strict=True):
        online.update(value, design=row)
        online.predict()
    sizes = abs(x).max(axis=0)
    assert_allclose(online.mean, np.linalg.lstsq(x / sizes, y, rcond=None)[0] / sizes, rtol=1e-9)


def test_another_number_of_shocks():
    start = fk.Initial.known([0, 0], np.zeros((2, 2)))
    online = fk.OnlineFilter(fk.StateSpace(**moving(1), design=[1, 0], obs_cov=1, initial=start))
    online.predict(selection=[[1], [2]], state_cov=3)
    assert_allclose(online.cov, [[3, 6], [6, 12]])


def test_old_steps_are_forgotten():
    online, sizes = fk.OnlineFilter(fk.StateSpace(**moving(1), design=[1, 0], obs_cov=0)), []
    for t in range(600):
        online.update(float(t), obs_cov=0)
        online.predict(**moving(0.5))
        assert len(online._steps) < 20
        sizes += [len(pickle.dumps(online))] if t in (300, 599) else []
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"transition": 1}, r"transition has shape \(\), but one step's must be \(2, 2\)"),
        ({"transition": np.ones((1, 2, 2))}, "one step's must be"),
        ({"state_intercept": np.ones((2, 1))}, r"one step's must be \(2,\)"),
        ({"state_cov": np.eye(3)}, "3 shocks in this step, but selection 2"),
        ({"state_cov": -np.eye(2)}, "cannot be negative"),
        ({"state_intercept": pd.Series([1, 2], ["speed", "place"])}, "order"),
        ({"design": [1, np.nan]}, "must be finite"),
        ({"obs_cov": np.eye(2)}, r"one step's must be \(1, 1\)"),
    ],
)
def test_bad_matrices_change_nothing(given, message):
    model = fk.StateSpace(**moving(1), design=[1, 0], obs_cov=1, state_names=["place", "speed"])
    online = fk.OnlineFilter(model)
    with pytest.raises(fk.InputError, match=message):
        online.update(1.0, **given) if set(given) & set(OF_UPDATE) else online.predict(**given)
    for value in 1, 2, 4:
        online.update(value)
        online.predict()
    assert online.loglike == pytest.approx(model.loglike([1, 2, 4]))


@pytest.mark.parametrize("save", SAVES, ids=["kept", "copied", "pickled"])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_state_that_one_step_fixes_has_no_variance_later(save, noise):
    """Two exact sensors leave round-off in P, which a later exact one must not divide by."""
    for design in np.random.default_rng(0).normal(size=(20, 2, 1)):
        model = fk.StateSpace(
            transition=0.7,
            design=design,
            state_cov=0,
            obs_cov=noise * np.eye(2),
            initial=fk.Initial.known([0], [[1.3]]),
        )
        for sensors in np.array([1, 1]), np.array([1, np.nan]):
            online, y = fk.OnlineFilter(model), design[:, 0] * sensors
            exact = {"obs_cov": np.zeros((2, 2))} if noise else {}
            online.predict(state_cov=0.3)
            online = save(online)
            online.update(y, **exact)
            online.predict()
            online.predict()
            online.update(0.49 * y, **exact)
            variance = design[0, 0] ** 2 * (0.49 * 1.3 + 0.3)
            assert online.nobs == 1
            assert online.loglike == pytest.approx(
                -0.5 * (np.log(2 * np.pi * variance) + y[0] ** 2 / variance)
            )


@pytest.mark.parametrize("save", SAVES, ids=["kept", "copied", "pickled"])
def test_a_copy_knows_the_shocks_that_led_into_its_period(save):
    """The model has none, so only the step's own give its exact observation a variance."""
    for z, shock in np.random.default_rng(0).uniform(0.5, 2, (20, 2)):
        online = fk.OnlineFilter(fk.StateSpace(transition=0.7, design=z, state_cov=0, obs_cov=0))
        online.update(z)
        online.predict(state_cov=shock)
        online, before = save(online), online.loglike
        for state in 0.7, 0.49:
            online.update(z * state)
            online.predict()
        assert online.loglike - before == pytest.approx(-0.5 * np.log(2 * np.pi * z * z * shock))
