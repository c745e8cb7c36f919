"""The filter one step at a time."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk

from . import models
from .dense import condition

pytestmark = pytest.mark.kernel
stored = pytest.mark.skipif(np.__version__ == "1.26.0", reason="it cannot unpickle NumPy 2 arrays")


def run(online, y):
    for row in y:
        online.update(row)
        online.predict()
    return online


@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 3), (5, 1), (9, 4), (3, 25)])
@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("varying", [(), models.MATRICES], ids=["constant", "varying"])
def test_every_step_against_the_dense_gaussian(m, p, diffuse, varying):
    rng, n = np.random.default_rng([m, p]), 4 if p > 9 else 8
    ss, mean, cov = models.random_model(rng, m, p, n, varying=varying)
    if diffuse:
        ss, mean, cov = ss.replace(initial=fk.Initial.diffuse()), 0 * mean, 0 * cov
    y = models.noise(rng, n, p)
    expected, online = condition(ss, y, mean, cov, range(m * diffuse)), fk.OnlineFilter(ss)

    def check(stage, t):
        mean, cov = (getattr(expected, f"{stage}_{name}")[t] for name in ("mean", "cov"))
        finite = np.abs(cov) < 1e20
        assert_allclose(online.mean, mean, rtol=1e-8, atol=1e-8)
        assert_allclose(online.cov[finite], cov[finite], rtol=1e-8, atol=1e-8)
        assert (np.isfinite(online.std) == finite.diagonal()).all()

    for t in range(n):
        assert online.period == t
        check("predicted", t)
        online.update(y[t])
        check("filtered", t)
        assert online.loglike == pytest.approx(expected.loglike_obs[: t + 1].sum(), abs=1e-8)
        online.predict()
    assert online.nobs == np.isfinite(y).sum()


def hard_models():
    redundant = {"design": [[1, 2], [1, 0]], "obs_cov": np.zeros((2, 2))}
    return {
        "seasonal": models.seasonal(12),
        "long season": models.harmonics((60, 5)),
        "exact": models.arma([0.5, 0.2], [2.0]),
        "redundant": {"transition": np.eye(2, k=-1), "state_cov": np.diag([1, 0]), **redundant},
    }


@pytest.mark.parametrize("name", hard_models())
@pytest.mark.parametrize("save", [copy.copy, lambda x: pickle.loads(pickle.dumps(x))])
def test_saving_at_any_point_gives_the_whole_series_result(name, save):
    ss = fk.StateSpace(**hard_models()[name])
    y = ss.simulate(90, rng=0).observations.copy()
    y[[3, 4, 70]] = np.nan
    whole, online = ss.filter(y), fk.OnlineFilter(ss)
    for t, row in enumerate(y):
        online = save(online) if t % 3 == 0 else online
        if t != 4:  # a skipped update is a gap
            online.update(row)
        online = save(online) if t % 4 == 0 else online
        assert_allclose(online.mean, whole.filtered_mean[t], rtol=1e-9, atol=1e-9)
        assert_allclose(online.cov, whole.filtered_cov[t], rtol=1e-9, atol=1e-9)
        online.predict()
    assert (online.loglike, online.nobs) == (pytest.approx(whole.loglike, rel=1e-11), whole.nobs)


def test_a_saved_filter_does_not_grow_with_the_data():
    online = run(fk.OnlineFilter(models.local_level()), np.zeros(300))
    size = len(pickle.dumps(online))
    assert len(pickle.dumps(run(online, np.zeros(3000)))) == size


@stored
def test_filters_saved_in_format_1_still_load():
    """The file holds the Nile's local level in two periods. It must never be rewritten."""
    flow = fk.datasets.nile().to_numpy()
    saved = pickle.loads((Path(__file__).parent / "online_format_1.pickle").read_bytes())
    assert [online.period for online in saved] == [0, 30]
    for online in saved:
        online.predict()
        assert run(online, flow[online.period :]).loglike == pytest.approx(-633.4645636, abs=1e-7)
    with pytest.raises(fk.InputError, match=r"format 3.*Upgrade"):
        saved[0].__setstate__({"format": 3})


@stored
def test_filters_saved_in_format_2_still_load():
    """Local levels that saw ones, with steps' own variances. The file must never be rewritten."""
    saved = pickle.loads((Path(__file__).parent / "online_format_2.pickle").read_bytes())
    assert [online.__reduce__()[2]["format"] for online in saved] == [2, 2, 2]
    found = [(online.period, online.mean.item(), online.cov.item()) for online in saved]
    assert_allclose(found, [(2, 1, 2 / 3 + 3), (2, 1, 0), (0, 1, 2)], atol=1e-14)


@pytest.mark.parametrize(
    "y",
    [
        [2, None],
        np.ma.masked_equal([2, 9], 9),
        pd.Series([2, pd.NA], dtype="Int64"),
        np.array([2, 0, np.nan])[::2],
        np.array([2, np.nan], ">f4"),
    ],
    ids=lambda y: type(y).__name__,
)
def test_any_form_of_an_observation(y):
    ss = fk.StateSpace(transition=1, design=[[4], [1]], state_cov=1, obs_cov=np.eye(2))
    online = fk.OnlineFilter(ss)
    online.update(y)
    assert (online.mean, online.std) == (0.5, 0.25)


def test_a_refused_step_changes_nothing():
    ss = fk.StateSpace(transition=1, design=[[1], [2]], state_cov=1, obs_cov=np.zeros((2, 2)))
    online = run(fk.OnlineFilter(ss), [[1, 2], None])
    for y, error, message in [
        (1.0, fk.InputError, "one period of 2 series"),
        ([1, "a"], fk.InputError, "real number"),
        (np.array([1, np.inf]), fk.InputError, "infinite in period 2, series 1"),
        ([3, 7], fk.NumericalError, "period 2, series 1 is impossible"),
    ]:
        with pytest.raises(error, match=message):
            online.update(y)
    online.update([3, 6])
    with pytest.raises(fk.InputError, match=r"has had its update.*predict"):
        online.update([3, 6])
    assert online.loglike == pytest.approx(ss.loglike([[1, 2], [None, None], [3, 6]]))


def test_an_overflowing_observation_changes_nothing():
    online = run(fk.OnlineFilter(models.local_level()), np.ones(9))
    with pytest.raises(fk.NumericalError, match="overflowed"):
        online.update(1e200)
    online.update(2.0)
    whole = online.model.filter([1] * 9 + [2])
    assert_allclose([online.loglike, *online.mean], [whole.loglike, *whole.filtered_mean[-1]])


@pytest.mark.parametrize("y", [[1, 2, 6], [3]])
def test_time_varying_matrices_end(y):
    online = run(fk.OnlineFilter(models.regression(np.ones((len(y), 1)))), y)
    assert online.mean == pytest.approx(3)
    for step in (online.predict, lambda: online.update(1.0)):
        with pytest.raises(fk.InputError, match=f"end before period {len(y)}"):
            step()


def test_overflow_is_an_error():
    ss = fk.StateSpace(transition=1e30, design=1, state_cov=1, obs_cov=1)
    online = run(fk.OnlineFilter(ss), [1.0] + [None] * 20)
    with pytest.raises(fk.NumericalError, match="overflowed"):
        online.cov.sum()
    with pytest.raises(fk.NumericalError, match="overflowed"):
        online.update(1.0)


def test_lost_digits_are_reported_to_the_caller():
    ss = fk.StateSpace(
        transition=np.eye(2),
        design=[1, 2],
        state_cov=[np.eye(2), 1e15 * np.eye(2), np.eye(2)],
        obs_cov=1,
        initial=fk.Initial.known([0, 0], np.eye(2)),
    )
    with pytest.warns(fk.FastKFWarning, match="period 2.*few digits") as caught:
        run(fk.OnlineFilter(ss), [0, 0, 0])
    assert caught[0].filename == __file__


def test_it_needs_a_model():
    with pytest.raises(fk.InputError, match="needs a StateSpace"):
        fk.OnlineFilter({"transition": 1})
    with pytest.raises(RuntimeError, match="never given a model"):
        fk.OnlineFilter.__new__(fk.OnlineFilter).predict()
