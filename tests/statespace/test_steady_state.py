import numpy as np
import pytest

import fastkf as fk
from tests.regulator.exact import assert_close, random_problem


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_local_level_has_its_closed_form(unit):
    ratio = 1469.1 / 15099
    variance = (ratio + np.sqrt(ratio**2 + 4 * ratio)) / 2
    model = fk.StateSpace(transition=1, design=1, state_cov=ratio * unit, obs_cov=unit)
    assert_close(model.steady_state().predicted_cov, variance * unit)
    assert_close(model.steady_state().gain, variance / (1 + variance))


@pytest.mark.parametrize("noise", [0, 1])
def test_it_is_where_the_filter_ends(noise):
    rng = np.random.default_rng(0)
    a, b, q, r, _ = random_problem(rng, 5, 2)
    model = fk.StateSpace(
        transition=a,
        design=b.T,
        selection=rng.normal(size=(5, 3)),
        state_cov=q[:3, :3],
        obs_cov=noise * r,
        obs_intercept=np.zeros((900, 2)),
    )
    y = rng.normal(size=(900, 2))
    run, steady = model.filter(y), model.steady_state()
    for name in ("predicted_cov", "filtered_cov", "innovation_cov"):
        assert_close(getattr(steady, name), getattr(run, name)[899], 1e-9)
    predicted = run.predicted_mean[899]
    assert_close(predicted + steady.gain @ (y[899] - predicted @ b), run.filtered_mean[899], 1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_moving_average_with_a_unit_root_ends_by_revealing_its_shocks(unit):
    given = {"transition": np.eye(2, k=1), "design": [1, 0], "selection": [[1], [-1]]}
    with pytest.warns(fk.FastKFWarning, match="the root 1 remains") as caught:
        steady = fk.StateSpace(**given, state_cov=unit, obs_cov=0).steady_state()
    assert caught[0].filename == __file__
    assert_close(steady.predicted_cov, unit * np.array([[1, -1], [-1, 1]]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": 0}, "the root 1, which no series shows"),
        ({"state_cov": 0}, "a state with no shocks"),
        ({"design": [[1], [2]], "obs_cov": np.zeros((2, 2))}, "zero innovation variance"),
        ({"obs_cov": np.ones((3, 1, 1))}, "obs_cov varies over time"),
    ],
)
def test_there_is_none(change, message):
    model = fk.StateSpace(**({"transition": 1, "design": 1, "state_cov": 1, "obs_cov": 1} | change))
    with pytest.raises(fk.FastKFError, match=message):
        model.steady_state()
