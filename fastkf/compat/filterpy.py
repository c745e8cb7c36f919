"""filterpy's linear filter and functions, on fastkf's kernels. Other names are filterpy's own."""

import copy
import math
import sys
from typing import Any

import numpy as np

from fastkf._errors import InputError
from fastkf._kernels import step
from fastkf.compat import _filterpy_batch as batch
from fastkf.compat import _filterpy_steps as steps
from fastkf.compat._filterpy_functions import (
    batch_filter,
    predict,
    predict_steadystate,
    rts_smoother,
    update,
    update_steadystate,
)
from fastkf.compat._peers import borrowed_names, override_test

__all__ = [
    "KalmanFilter",
    "batch_filter",
    "predict",
    "predict_steadystate",
    "rts_smoother",
    "update",
    "update_steadystate",
]
__getattr__ = borrowed_names(
    __name__, "filterpy.kalman", "filterpy.common", "filterpy.stats", "filterpy"
)

_TINY = sys.float_info.min
_LOG_TINY = math.log(_TINY)
_STATE = ["x", "P", "x_prior", "P_prior", "x_post", "P_post", "K", "y", "S", "SI", "z"]
_SHOWN = ["dim_x", "dim_z", "dim_u", *_STATE, *"FQRHMB"]
_SHOWN += ["log_likelihood", "likelihood", "mahalanobis", "alpha"]


class KalmanFilter:
    """A filter with filterpy's attributes and methods.

    x, P, F, Q, H, R and B may be replaced or edited in place at any time. x is (dim_x,) or
    (dim_x, 1). A number for P, Q or R stands for that multiple of the identity. A missing
    observation is None. Values that are not finite pass through, as they do in filterpy.

    Parameters
    ----------
    dim_x, dim_z, dim_u : int
        The numbers of states, of entries in an observation, and of controls.

    Examples
    --------
    >>> kf = KalmanFilter(dim_x=1, dim_z=1)
    >>> kf.H[0, 0] = 1
    >>> kf.predict()
    >>> kf.update(3)
    >>> kf.x
    array([[2.]])
    """

    # Its only private names are filterpy's, which subclasses use. Helpers are functions.

    def __init__(self, dim_x: int, dim_z: int, dim_u: int = 0) -> None:
        if dim_x < 1 or dim_z < 1 or dim_u < 0:
            raise InputError(
                f"dim_x must be 1 or greater, as must dim_z, and dim_u 0 or greater. They are "
                f"{dim_x}, {dim_z} and {dim_u}."
            )
        identity, zeros = step.identity, np.zeros
        self.dim_x, self.dim_z, self.dim_u = dim_x, dim_z, dim_u
        self.x: Any = zeros((dim_x, 1))
        self.P: Any = identity(dim_x)
        self.Q: Any = identity(dim_x)
        self.B: Any = None
        self.F: Any = identity(dim_x)
        self.H: Any = zeros((dim_z, dim_x))
        self.R: Any = identity(dim_z)
        self._alpha_sq = 1.0
        self.M: Any = zeros((dim_x, dim_z))
        self.z: Any = np.empty((dim_z, 1), object)
        self.K: Any = zeros((dim_x, dim_z))
        self.y: Any = zeros((dim_z, 1))
        self.S: Any = zeros((dim_z, dim_z))
        self.SI: Any = zeros((dim_z, dim_z))
        self._I = identity(dim_x)
        self.x_prior, self.P_prior = self.x.copy(), self.P.copy()
        self.x_post, self.P_post = self.x.copy(), self.P.copy()
        self._log_likelihood: float | None = _LOG_TINY
        self._likelihood: float | None = _TINY
        self._mahalanobis: float | None = None
        self.inv: Any = np.linalg.inv

    def predict(self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None) -> None:
        """Move x and P one step on. Arguments stand in for the attributes, for this step."""
        self.x, self.P = _predicted(self, u, B, F, Q)
        self.x_prior, self.P_prior = self.x.copy(), self.P.copy()

    def get_prediction(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None
    ) -> tuple[Any, Any]:
        """The x and P that `predict` would set."""
        return _predicted(self, u, B, F, Q)

    def update(self, z: Any, R: Any = None, H: Any = None) -> None:
        """Condition x and P on the observation z, and set y, S, SI and K."""
        _update(self, z, R, H, False)

    def update_correlated(self, z: Any, R: Any = None, H: Any = None) -> None:
        """`update`, where M is the covariance of the state's error and the observation's."""
        _update(self, z, R, H, True)

    def get_update(self, z: Any = None) -> tuple[Any, Any]:
        """The x and P that `update` would set."""
        if z is None:
            return self.x, self.P
        R, H, P, x = self.R, self.H, self.P, self.x
        outcome = steps.updated(self, x, P, z, H, R, self.inv)
        return (x, P) if outcome is None else outcome[:2]

    def batch_filter(
        self,
        zs: Any,
        Fs: Any = None,
        Qs: Any = None,
        Hs: Any = None,
        Rs: Any = None,
        Bs: Any = None,
        us: Any = None,
        update_first: bool = False,
        saver: Any = None,
    ) -> batch.Outputs:
        """Predict and update through zs. Returns the x and P after each update and prediction."""
        given = {
            name: batch.Constant(getattr(self, name)) if values is None else values
            for name, values in zip("FQHRB", (Fs, Qs, Hs, Rs, Bs), strict=True)
        }
        given["u"] = batch.Constant(0) if us is None else us
        usual = not _has_own_steps(self)
        plain = usual and self._alpha_sq == 1 and self.inv is np.linalg.inv
        return batch.run(self, self, zs, given, update_first, saver, usual, plain)

    def rts_smoother(
        self, Xs: Any, Ps: Any, Fs: Any = None, Qs: Any = None, inv: Any = np.linalg.inv
    ) -> batch.Outputs:
        """Smooth the output of `batch_filter`. Returns x, P, the gains and the predicted P."""
        Fs = batch.Constant(self.F) if Fs is None else Fs
        Qs = batch.Constant(self.Q) if Qs is None else Qs
        return batch.smooth(self, Xs, Ps, Fs, Qs, 1, inv)

    def predict_steadystate(self, u: Any = 0, B: Any = None) -> None:
        """Move x alone."""
        B = self.B if B is None else B
        self.x = steps.predicted(self, self.x, None, self.F, None, B, u, 1.0)[0]
        self.x_prior, self.P_prior = self.x.copy(), _copy(self.P)

    def update_steadystate(self, z: Any) -> None:
        """Update x alone, by the present K."""
        self._log_likelihood = self._likelihood = self._mahalanobis = None
        outcome = None if z is None else steps.corrected(self, self.x, z, self.H, self.K)
        if outcome is None:
            _skip(self)
        else:
            self.x, self.z, self.y = outcome
            self.x_post, self.P_post = self.x.copy(), _copy(self.P)

    def update_sequential(self, start: int, z_i: Any, R_i: Any = None, H_i: Any = None) -> None:
        """`update` by the entries of z from `start` on, whose errors the others do not share."""
        z_i = np.asanyarray(z_i)
        size = z_i.size
        part = slice(start, start + size)
        if R_i is None:
            R_i = self.R
            R_i = R_i[part, part] if getattr(R_i, "size", 1) > 1 else R_i * step.identity(size)
        elif type(R_i) is not np.ndarray:
            R_i = _scaled_identity(R_i, size)
        H_i = np.asanyarray(self.H[part] if H_i is None else H_i).reshape(size, -1)
        x, P = self.x, self.P
        outcome = steps.updated_anyhow(
            self, lambda inv: steps.updated(self, x, P, z_i, H_i, R_i, inv)
        )
        if outcome is not None:
            mean, self.P, z, y, _, _, self.K[:, part] = outcome
            if isinstance(x, np.ndarray) and x.dtype.kind in "fc" and x.flags.writeable:
                x[...], mean = mean, x  # in place, as in filterpy
            self.x = mean
            for whole, values in (self.z, z), (self.y, y):
                whole[part] = values.reshape(whole[part].shape)
        self.x_post, self.P_post = _copy(self.x), _copy(self.P)

    def residual_of(self, z: Any) -> Any:
        """z less what the last prediction expects."""
        z = steps.shaped(z, self.dim_z, getattr(self.x, "ndim", 1))
        return z - np.dot(self.H, self.x_prior)

    def measurement_of_state(self, x: Any) -> Any:
        """H x"""
        H = self.H
        return H.dot(x) if type(H) is np.ndarray else np.dot(H, x)

    def log_likelihood_of(self, z: Any) -> Any:
        """The log density of z, around H x and with the last S; of each entry, if dim_z is 1."""
        if z is None:
            return _LOG_TINY
        errors, S = np.ravel(z) - np.ravel(np.dot(self.H, self.x)), self.S
        if errors.size > 1 and np.size(S) == 1 and (variance := np.asarray(S).item()) > 0:
            return -0.5 * (math.log(2 * math.pi * variance) + errors * errors / variance)
        return steps.log_density(self, errors, S)

    @property
    def log_likelihood(self) -> float:
        """Of the last observation."""
        if self._log_likelihood is None:
            self._log_likelihood = steps.log_density(self, self.y, self.S)
        return self._log_likelihood

    @property
    def likelihood(self) -> float:
        """Of the last observation; never quite zero."""
        if self._likelihood is None:
            self._likelihood = math.exp(self.log_likelihood) or _TINY
        return self._likelihood

    @property
    def mahalanobis(self) -> float:
        """The last residual's size, in standard deviations."""
        if self._mahalanobis is None:
            y = self.y
            self._mahalanobis = math.sqrt(y.T.dot(self.SI).dot(y).item())
        return self._mahalanobis

    @property
    def alpha(self) -> float:
        """Fading memory: each prediction multiplies F P F' by its square."""
        return math.sqrt(self._alpha_sq)

    @alpha.setter
    def alpha(self, value: Any) -> None:
        if (type(value) is not float and np.ndim(value)) or not value >= 1:
            raise InputError(f"alpha must be a number of at least 1, not {value!r}.")
        self._alpha_sq = value**2

    def test_matrix_dimensions(
        self, z: Any = None, H: Any = None, R: Any = None, F: Any = None, Q: Any = None
    ) -> None:
        """Raise AssertionError unless the shapes fit together."""
        H, R = _shape(self.H if H is None else H), _shape(self.R if R is None else R)
        F, Q = _shape(self.F if F is None else F), _shape(self.Q if Q is None else Q)
        x, P, m, p = _shape(self.x), _shape(self.P), self.dim_x, H[0] if H else 1
        if not P == F == Q == (m, m):
            for name, shape in ("P", P), ("F", F), ("Q", Q):
                _require(name, shape, (m, m))
        _require("x", x, (m, 1), (m,))
        _require("H", H, (p, m))
        if (p, p) != R:
            _require("R", R, (p, p), *[(), (1,)] * (p == 1))
        if z is not None:
            _require("z", _shape(z), (p,), (p, 1), () if p == 1 or len(x) == 1 else (p,))

    def __repr__(self) -> str:
        lines = [f"{name} = {np.squeeze(getattr(self, name))}" for name in _SHOWN]
        return "\n".join(["KalmanFilter object", *lines])


_has_own_steps = override_test(KalmanFilter, "predict", "update", "_alpha_sq", "inv", *_STATE)


def _predicted(kf: KalmanFilter, u: Any, B: Any, F: Any, Q: Any) -> tuple[Any, Any]:
    B, F = kf.B if B is None else B, kf.F if F is None else F
    if Q is None:
        Q = kf.Q
    elif type(Q) is not np.ndarray:
        Q = _scaled_identity(Q, kf.dim_x)
    return steps.predicted(kf, kf.x, kf.P, F, Q, B, u, kf._alpha_sq)


def _update(kf: KalmanFilter, z: Any, R: Any, H: Any, correlated: bool) -> None:
    kf._log_likelihood = kf._likelihood = kf._mahalanobis = None
    if z is None:
        return _skip(kf)
    if R is None:
        R = kf.R
    elif type(R) is not np.ndarray:
        R = _scaled_identity(R, kf.dim_z if H is None else len(np.atleast_2d(H)))
    design, M = kf.H if H is None else H, kf.M if correlated else None
    outcome = steps.updated(kf, kf.x, kf.P, z, design, R, kf.inv, M, H is None)
    if outcome is None:
        return _skip(kf)
    x, P, seen, y, S, SI, K = outcome
    if H is not None:  # filterpy then leaves z as it is
        shape = _shape(z)
        grows = y.size > 1 or (len(shape) > y.ndim and x.size > 1 and not correlated)
        if grows and shape != _shape(seen):
            steps.warn_of_broadcast(kf, "z")
        seen = copy.copy(z)
    kf.y, kf.S, kf.SI, kf.K, kf.x, kf.P, kf.z = y, S, SI, K, x, P, seen
    kf.x_post, kf.P_post = kf.x.copy(), kf.P.copy()


def _scaled_identity(value: Any, size: int) -> Any:
    """What filterpy makes of a plain number as an argument."""
    return np.multiply(value, step.identity(size)) if np.isscalar(value) else value


def _skip(kf: KalmanFilter) -> None:
    kf.z = np.empty((kf.dim_z, 1), object)
    kf.x_post, kf.P_post = _copy(kf.x), _copy(kf.P)
    kf.y = np.zeros((kf.dim_z, 1))


def _copy(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else np.array(value)


def _shape(value: Any) -> tuple[int, ...]:
    shape: tuple[int, ...] = value.shape if type(value) is np.ndarray else np.shape(value)
    return shape


def _require(name: str, shape: tuple[int, ...], *allowed: tuple[int, ...]) -> None:
    if shape not in allowed:
        raise AssertionError(f"{name} has shape {shape}, not {allowed[0]}.")
