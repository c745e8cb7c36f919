"""A thousand steps of the online filter from Python, beside filterpy and fast-kalman."""

import numpy as np
import pytest

import fastkf as fk

from .test_statespace import dense

STEPS = 1000  # so milliseconds in the table are microseconds a step


def filterpy_loop(model, y):
    peer = pytest.importorskip("filterpy.kalman").KalmanFilter(model.n_states, model.n_series)
    peer.F, peer.H, peer.Q, peer.R = model.transition, model.design, model.state_cov, model.obs_cov

    def loop():
        peer.x, peer.P = np.zeros(model.n_states), np.eye(model.n_states)
        for row in y:
            peer.update(row)
            peer.predict()
        return peer.x

    return loop


def fast_kalman_loop(model, y):
    peer = pytest.importorskip("kalman").LinearKalmanFilter(model.n_states, model.n_series)
    matrices = model.transition, model.design, model.state_cov, model.obs_cov
    peer.F, peer.H, peer.Q, peer.R = (matrix.ravel().tolist() for matrix in matrices)
    rows = np.reshape(y, (STEPS, -1)).tolist()  # lists are its quickest input

    def loop():
        peer.x, peer.P = [0.0] * model.n_states, np.eye(model.n_states).ravel().tolist()
        for row in rows:
            peer.correct(row)
            peer.predict()
        return peer.x

    return loop


@pytest.mark.parametrize("peer", [filterpy_loop, fast_kalman_loop])
@pytest.mark.parametrize(("m", "p"), [(2, 1), (4, 2)])
def test_steps(race, peer, m, p):
    model, y = dense(m, p, STEPS, gaps=0)
    model = model.replace(state_intercept=None, obs_intercept=None)
    rows = y[:, 0].tolist() if p == 1 else list(y)

    def ours():
        online = fk.OnlineFilter(model)
        for row in rows:
            online.update(row)
            online.predict()
        return online.mean

    other = peer(model, rows)
    np.testing.assert_allclose(ours(), other(), rtol=1e-8)
    name = peer.__name__.removesuffix("_loop").replace("_", "-")
    race(f"online, {m} × {p} × {STEPS}", ours, {name: other})
