"""Forecasts from every origin equal those from the data cut off there."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkf as fk

N = 30


@pytest.mark.parametrize(
    "varying", [(), ("transition", "obs_cov"), ("design", "state_cov", "state_intercept")]
)
def test_each_origin(varying):
    rng = np.random.default_rng(0)
    stacks = {
        "transition": 0.5 * rng.normal(size=(N, 3, 3)),
        "design": rng.normal(size=(N, 2, 3)),
        "state_cov": rng.uniform(0.5, 2, (N, 1, 3)) * np.eye(3),
        "obs_cov": rng.uniform(0.5, 2, (N, 1, 2)) * np.eye(2),
        "state_intercept": rng.normal(size=(N, 3)),
    }

    def build(shift, stop=N):
        own = {name: own[:stop] if name in varying else own[0] for name, own in stacks.items()}
        return own | {"obs_intercept": [shift, 1]}

    y = rng.normal(size=(N, 2))
    y[10:12, 0] = np.nan
    fit = fk.CustomModel(y, build, {"shift": fk.Parameter.free()}).fit()
    table = fit.backtest(4, level=0.8)
    assert table.index[[0, -1]].tolist() == [(1, 1), (N - 2, 1)]
    for origin in range(1, N - 1):
        seen, stop = origin + 1, min(origin + 5, N)
        future = {name: stacks[name][seen:stop] for name in varying}
        model = fk.StateSpace(**build(fit.params["shift"], seen))
        expected = model.forecast(y[:seen], stop - seen, level=0.8, future=future).bands()
        assert_allclose(table.loc[origin, expected.columns], expected, rtol=1e-9)
        assert_allclose(table.loc[origin].xs("actual", level=1, axis=1), y[seen:stop])
