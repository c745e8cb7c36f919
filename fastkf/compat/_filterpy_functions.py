"""The linear functions of filterpy.kalman, which hold no state between calls."""

from typing import Any

import numpy as np

from fastkf.compat import _filterpy_batch as batch
from fastkf.compat import _filterpy_steps as steps

_PLAIN = {int, float, np.float64}


def predict(
    x: Any, P: Any, F: Any = 1, Q: Any = 0, u: Any = 0, B: Any = 1, alpha: float = 1.0
) -> tuple[Any, Any]:
    """Move a state one step on.

    Parameters
    ----------
    x, P : float or ndarray
        The state's mean, (m,) or (m, 1), and its covariance.
    F, Q : float or ndarray, (m, m)
        The transition and the covariance of its noise.
    u, B : float or ndarray
        The control and its loadings.
    alpha : float
        Fading memory.

    Returns
    -------
    x, P : float or ndarray
        F x + B u, and alpha² F P F' + Q.

    Examples
    --------
    >>> predict(np.array([1.0]), np.array([[2.0]]), F=3, Q=1)
    (array([3.]), array([[19.]]))
    """
    if getattr(P, "ndim", 0) == 2 and getattr(x, "ndim", 0):
        return steps.predicted(None, x, P, F, Q, B, None if _is_zero(u, B) else u, alpha * alpha)
    if {type(x), type(P), type(F), type(u), type(B)} <= _PLAIN:
        return np.float64(F * x + B * u), np.float64(alpha * alpha * (F * P * F)) + Q
    return steps.predict_by_numpy(x, P, F, Q, np.dot(B, u), alpha * alpha)


def update(
    x: Any, P: Any, z: Any, R: Any, H: Any = None, return_all: bool = False
) -> tuple[Any, ...]:
    """Condition a state on an observation.

    Parameters
    ----------
    x, P : float or ndarray
        The state's mean, (m,) or (m, 1), and its covariance.
    z : float, array_like or None
        The observation; None if it is missing.
    R, H : float or ndarray
        The covariance of its error, and the design, (p, m), which is 1 by default.
    return_all : bool

    Returns
    -------
    x, P : float or ndarray
    y, K, S, log_likelihood
        With `return_all`: the innovation, the gain, the innovation's covariance, and, as in
        filterpy, the log density of z around the updated H x. None if z is missing.
    """
    if z is None:
        outcome = None
    elif getattr(H, "ndim", 0) == 2 and getattr(x, "ndim", 0):
        outcome = steps.updated_anyhow(None, lambda inv: steps.updated(None, x, P, z, H, R, inv))
    elif _is_missing(z):
        outcome = None
    else:
        H = _design(H)
        outcome = steps.updated_anyhow(
            None, lambda inv: steps.update_by_numpy(x, P, z, H, R, inv, None, True)
        )
    if outcome is None:
        return (x, P, None, None, None, None) if return_all else (x, P)
    x, P, z, y, S, _, K = outcome
    if not return_all:
        return x, P
    return x, P, y, K, S, steps.log_density(None, z - np.dot(H, x), S)


def predict_steadystate(x: Any, F: Any = 1, u: Any = 0, B: Any = 1) -> Any:
    """Move a state's mean one step on.

    Parameters
    ----------
    x, F, u, B : float or ndarray
        As for `predict`.

    Returns
    -------
    float or ndarray
        F x + B u.
    """
    if getattr(x, "ndim", 0):
        return steps.predicted(None, x, None, F, None, B, None if _is_zero(u, B) else u, 1.0)[0]
    if {type(x), type(F), type(u), type(B)} <= _PLAIN:
        return np.float64(F * x + B * u)
    return np.dot(F, x) + np.dot(B, u)


def update_steadystate(x: Any, z: Any, K: Any, H: Any = None) -> Any:
    """Update a state's mean by a given gain.

    Parameters
    ----------
    x, z, H : float or ndarray
        As for `update`.
    K : float or ndarray, (m, p)

    Returns
    -------
    float or ndarray
        x + K (z − H x).
    """
    if z is not None and getattr(H, "ndim", 0) == 2 == getattr(K, "ndim", 0):
        outcome = steps.corrected(None, x, z, H, K)
        return x if outcome is None else outcome[0]
    return x if z is None or _is_missing(z) else steps.correct_by_numpy(x, z, _design(H), K)[0]


def batch_filter(
    x: Any,
    P: Any,
    zs: Any,
    Fs: Any,
    Qs: Any,
    Hs: Any,
    Rs: Any,
    Bs: Any = None,
    us: Any = None,
    update_first: bool = False,
    saver: Any = None,
) -> batch.Outputs:
    """Predict and update through a series.

    Parameters
    ----------
    x, P : ndarray
        The state before the first step.
    zs : sequence
        The observations, with None for one that is missing.
    Fs, Qs, Hs, Rs, Bs, us : sequence
        The arguments of `predict` and `update`, one for each step.
    update_first : bool
        Whether each step updates before it predicts.
    saver : object, optional
        Its `save()` is called after each step.

    Returns
    -------
    means, covariances, predicted_means, predicted_covariances : ndarray
    """
    if us is None:
        Bs, us = batch.Constant(0.0), batch.Constant(0.0)
    given = {"F": Fs, "Q": Qs, "H": Hs, "R": Rs, "B": Bs, "u": us}
    return batch.run(_State(x, P), None, zs, given, update_first, saver, usual=True, plain=True)


def rts_smoother(Xs: Any, Ps: Any, Fs: Any, Qs: Any) -> batch.Outputs:
    """Smooth the output of `batch_filter`.

    Parameters
    ----------
    Xs, Ps : ndarray
        The filtered means and covariances.
    Fs, Qs : sequence
        Entry t leads from period t to t + 1: one earlier than in the method of this name.

    Returns
    -------
    means, covariances, gains, predicted_covariances : ndarray
    """
    return batch.smooth(None, Xs, Ps, Fs, Qs, 0, np.linalg.inv)


class _State:
    """As much of a filter as a batch needs."""

    def __init__(self, x: Any, P: Any) -> None:
        self.x, self.P = x, P

    def predict(self, u: Any, B: Any, F: Any, Q: Any) -> None:
        self.x, self.P = predict(self.x, self.P, F, Q, 0 if u is None else u, B)

    def update(self, z: Any, R: Any, H: Any) -> None:
        self.x, self.P = update(self.x, self.P, z, R, H)


def _is_zero(u: Any, B: Any) -> bool:
    return type(u) in _PLAIN and type(B) in _PLAIN and u == 0


def _is_missing(z: Any) -> bool:
    return (type(z) not in _PLAIN or z != z) and steps.is_missing(None, z)


def _design(H: Any) -> Any:
    return np.array(1 if H is None else H, subok=True, ndmin=1)
