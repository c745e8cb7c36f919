"""Each adapter beside its peer, and small models for both."""

from importlib import import_module
from types import SimpleNamespace

import numpy as np

PEERS = {"filterpy": "filterpy.kalman", "scipy": "scipy.linalg"}
DATA = np.random.default_rng(0).normal(size=(14, 2)).cumsum(axis=0)
Y = DATA[:, 0].copy()
TREND, LEVEL, EYE = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), np.eye(2)
PUSH = np.array([[0.0], [1]])


def sides(name):
    """Our module, and the peer's."""
    return import_module(f"fastkf.compat.{name}"), import_module(PEERS.get(name, name))


def changed(subject, **attributes):
    vars(subject).update(attributes)
    return subject


def tracker(module, **attributes):
    """filterpy's, with both states observed."""
    usual = {"F": TREND.copy(), "H": EYE.copy(), "x": np.array([[1.0], [2]])}
    return changed(module.KalmanFilter(2, 2), **usual | attributes)


def stepped(kf, zs=DATA, **options):
    for z in zs:
        kf.predict()
        kf.update(z, **options)
    return kf.x, kf.P


def system(**changes):
    """As much of quantecon's LinearStateSpace as its filter reads."""
    usual = {"A": 0.9 * TREND, "C": EYE, "G": LEVEL, "H": np.eye(1)}
    return SimpleNamespace(**usual | changes, n=2, k=1, m=2, l=1)
