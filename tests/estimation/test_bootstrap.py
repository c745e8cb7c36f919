import threading
import time

import numpy as np
import pandas as pd
import pytest

import fastkf as fk
from fastkf.estimation import Bootstrap
from fastkf.estimation._repeat import repeat


def run(task, replicates, rng=0, workers=1, progress=False):
    return repeat(task, replicates, rng=rng, workers=workers, progress=progress, label="draws")


def draw(rng):
    return rng.random()


def test_each_replicate_has_its_own_seed():
    serial = run(draw, 50)
    assert len(set(serial)) == 50
    assert run(draw, 50, workers=4) == serial
    assert run(draw, 10) == serial[:10]
    shared = np.random.default_rng(0)
    assert run(draw, 5, rng=shared) != run(draw, 5, rng=shared)


def test_a_bar_appears_only_on_request(capsys):
    run(draw, 3)
    assert capsys.readouterr().err == ""
    run(draw, 3, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_an_interrupt_stops_the_rest_and_leaves_no_thread():
    started, before = [], threading.active_count()

    def interrupted(rng):
        started.append(1)
        time.sleep(0.02)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(interrupted, 500, workers=2)
    assert len(started) < 500
    assert threading.active_count() == before


def test_percentiles_and_failures():
    params, outcomes = pd.Series({"a": 50.0}), [np.array([x]) for x in range(101)]
    with pytest.warns(fk.FastKFWarning, match="1 of 102 replicates failed. Most often: No luck"):
        bootstrap = Bootstrap(params, ["No luck.", *outcomes])
    np.testing.assert_allclose(
        bootstrap.tidy(level=0.9).loc["a"], [50, (101 * 102 / 12) ** 0.5, 5, 95]
    )
    assert bootstrap.failures == {0: "No luck."}
    assert "No luck" in str(bootstrap)
    with pytest.raises(fk.NumericalError, match="2 of 2 replicates failed"):
        Bootstrap(params, ["No luck."] * 2)


PAIR = pd.Series({"a": 1.0, "b": 2.0})


@pytest.mark.parametrize("unit", [1e-170, 1, 1e170])
def test_labelled_draws_are_matched_by_name_in_any_units(unit):
    draws = [pd.Series({"b": 3 * k * unit, "a": k * unit}) for k in range(3)]
    np.testing.assert_allclose(Bootstrap(PAIR, draws).std_errors, [unit, 3 * unit], rtol=1e-14)


def test_an_infinite_draw_fails_and_a_lone_draw_gives_no_interval():
    with pytest.warns(fk.FastKFWarning, match="1 of 3 replicates failed.*infinite"):
        table = Bootstrap(PAIR, np.array([[0, np.nan], [4, 1], [np.inf, 2]])).tidy(level=0.5)
    np.testing.assert_allclose(table, [[1, 8**0.5, 1, 3], [2, np.nan, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ([np.ones(2)], "at least 2"),
        ([np.ones(2), np.ones(3)], r"outcomes\[1\] has shape"),
        ([PAIR, PAIR.rename({"b": "c"})], "names of params"),
    ],
)
def test_draws_that_do_not_fit_are_refused(outcomes, message):
    with pytest.raises(fk.InputError, match=message):
        Bootstrap(PAIR, outcomes)
