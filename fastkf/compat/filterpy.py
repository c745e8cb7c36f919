"""filterpy's linear KalmanFilter, on fastkf's kernels."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastkf._arrays import Array, as_floats, finite_copy
from fastkf._errors import InputError
from fastkf._kernels import step
from fastkf.compat import _filterpy_batch

__all__ = ["KalmanFilter"]

_TINY = sys.float_info.min
_SHOWN = "dim_x dim_z dim_u x P x_prior P_prior x_post P_post F Q R H K y S SI M B z alpha"


class KalmanFilter:
    """A filter with filterpy's attributes and methods.

    x, P, F, Q, H, R and B may be replaced or edited in place at any time. x is (dim_x,) or
    (dim_x, 1). A number for P, Q or R stands for that multiple of the identity. A missing
    observation is None, or all NaN.

    Examples
    --------
    >>> kf = KalmanFilter(dim_x=1, dim_z=1)
    >>> kf.H[0, 0] = 1
    >>> kf.predict()
    >>> kf.update(3)
    >>> kf.x
    array([[2.]])
    """

    z: Any
    y: Any
    _mahalanobis: float | None

    def __init__(self, dim_x: int, dim_z: int, dim_u: int = 0) -> None:
        for name, size, least in ("dim_x", dim_x, 1), ("dim_z", dim_z, 1), ("dim_u", dim_u, 0):
            if size < least:
                raise InputError(f"{name} must be {least} or greater, not {size}.")
        self.dim_x, self.dim_z, self.dim_u = dim_x, dim_z, dim_u
        self.x: Any = np.zeros((dim_x, 1))
        self.P: Any = np.eye(dim_x)
        self.Q: Any = np.eye(dim_x)
        self.B: Any = None
        self.F: Any = np.eye(dim_x)
        self.H: Any = np.zeros((dim_z, dim_x))
        self.R: Any = np.eye(dim_z)
        self.M: Any = np.zeros((dim_x, dim_z))
        self.K: Any = np.zeros((dim_x, dim_z))
        self.S: Any = np.zeros((dim_z, dim_z))
        self.SI: Any = np.zeros((dim_z, dim_z))
        self.inv: Any = np.linalg.inv
        self._alpha_sq = 1.0
        self._I = np.eye(dim_x)  # subclasses written for filterpy use the private names too
        self._keep_prior()
        self._skip()
        self._log_likelihood: float | None = math.log(_TINY)
        self._likelihood: float | None = _TINY

    def predict(self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None) -> None:
        """Move x and P one step on. Arguments stand in for the attributes, for this step."""
        x, P = self.x, self.P = self.get_prediction(u, B, F, Q)
        self.x_prior, self.P_prior = x.copy(), P.copy()

    def get_prediction(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None
    ) -> tuple[Array, Array]:
        """The x and P that `predict` would set."""
        shift = None if u is None else self._control(u, B)
        F, Q = self.F if F is None else F, self.Q if Q is None else Q
        return step.predict(self.x, self.P, F, Q, shift, self._alpha_sq)

    def update(self, z: Any, R: Any = None, H: Any = None) -> None:
        """Condition x and P on the observation z, and set y, S, SI and K."""
        outcome = None if z is None else self._updated(z, R, H)
        if outcome is None:
            self._skip()
            return
        x, P, self.z, self.y, self.S, self.SI, self.K = outcome
        self.x, self.P, self.x_post, self.P_post = x, P, x.copy(), P.copy()
        self._log_likelihood = self._likelihood = self._mahalanobis = None

    def get_update(self, z: Any = None) -> tuple[Array, Array]:
        """The x and P that `update` would set."""
        outcome = None if z is None else self._updated(z, None, None)
        return (self.x, self.P) if outcome is None else outcome[:2]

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
    ) -> tuple[Array, Array, Array, Array]:
        """Predict and update through zs. Returns the x and P after each update and prediction."""
        given = {"F": Fs, "Q": Qs, "H": Hs, "R": Rs, "B": Bs, "u": us}
        return _filterpy_batch.run(self, KalmanFilter, zs, given, update_first, saver)

    def rts_smoother(
        self, Xs: Any, Ps: Any, Fs: Any = None, Qs: Any = None, inv: Any = np.linalg.inv
    ) -> tuple[Array, Array, Array, Array]:
        """Smooth the output of `batch_filter`. Returns x, P, the gains and the predicted P."""
        x, P = finite_copy(Xs, "Xs", advice=""), finite_copy(Ps, "Ps", advice="")
        n, m = len(x), x[:1].size
        if P.shape != (n, m, m):
            raise InputError(f"Xs has shape {x.shape}, so Ps must be {(n, m, m)}, not {P.shape}.")
        if n < 2:
            return x, P, np.zeros_like(P), P.copy()
        later = [
            _filterpy_batch.square_stack(name, getattr(self, name), given, n, m, first=1)
            for name, given in (("F", Fs), ("Q", Qs))
        ]
        inverter = None if inv is np.linalg.inv else inv
        return x, P, *step.smooth_back(x, P, later[0], later[1], inverter)

    def predict_steadystate(self, u: Any = 0, B: Any = None) -> None:
        """Move x alone."""
        self.x = self.get_prediction(u, B)[0]
        self._keep_prior()

    def update_steadystate(self, z: Any) -> None:
        """Update x alone, by the present K."""
        if z is None or np.isnan(z := self._shaped(z)).all():
            self._skip()
            return
        self.z, self.y = z, z - np.dot(self.H, self.x)
        self.x = self.x + np.dot(self.K, self.y)
        self._keep_posterior()

    def update_correlated(self, z: Any, R: Any = None, H: Any = None) -> None:
        """`update`, where M is the covariance of the state's error and the observation's."""
        m, H = np.size(self.x), np.atleast_2d(self.H if H is None else H)
        P = _filterpy_batch.square_stack("P", self.P, None, 1, m)[0]
        R = _filterpy_batch.square_stack("R", self.R if R is None else R, None, 1, len(H))[0]
        joint = KalmanFilter(m + len(H), len(H))  # the error joins the state
        joint.x = np.concatenate([self.x, np.zeros((len(H), *np.shape(self.x)[1:]))])
        joint.P, joint.inv = np.block([[P, self.M], [self.M.T, R]]), self.inv
        joint.update(z, 0, np.c_[H, np.eye(len(H))])
        if joint.z.dtype == object:
            self._skip()
            return
        self.x, self.P, self.K = joint.x[:m], joint.P[:m, :m], joint.K[:m]
        self.z, self.y, self.S, self.SI = joint.z, joint.y, joint.S, joint.SI
        self._keep_posterior()

    def update_sequential(self, start: int, z_i: Any, R_i: Any = None, H_i: Any = None) -> None:
        """`update` by the entries of z from `start` on, whose errors the others do not share."""
        part = slice(start, start + np.size(z_i))
        if R_i is None:
            R_i = self.R if np.size(self.R) == 1 else self.R[part, part]
        H_i = np.reshape(self.H[part] if H_i is None else H_i, (np.size(z_i), -1))
        self.x, self.P, z, y, _, _, self.K[:, part] = step.update(self.x, self.P, z_i, H_i, R_i)
        self.z[part], self.y[part] = z.reshape(self.z[part].shape), y.reshape(self.y[part].shape)
        self.x_post, self.P_post = self.x.copy(), self.P.copy()

    def residual_of(self, z: Any) -> Any:
        return self._shaped(z) - np.dot(self.H, self.x_prior)

    def measurement_of_state(self, x: Any) -> Any:
        return np.dot(self.H, x)

    def log_likelihood_of(self, z: Any) -> Any:
        """The log density of z, around H x and with the last S; of each entry, if dim_z is 1."""
        if z is None:
            return math.log(_TINY)
        if self.dim_z == 1 and np.size(z) > 1:
            return np.array([self.log_likelihood_of(entry) for entry in np.ravel(z)])
        return _log_density(self._shaped(z) - np.dot(self.H, self.x), self.S)

    @property
    def log_likelihood(self) -> float:
        """Of the last observation."""
        if self._log_likelihood is None:
            self._log_likelihood = _log_density(self.y, self.S)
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
            self._mahalanobis = math.sqrt(np.ravel(self.y) @ self.SI @ np.ravel(self.y))
        return self._mahalanobis

    @property
    def alpha(self) -> float:
        """Fading memory: each prediction multiplies F P F' by its square."""
        return math.sqrt(self._alpha_sq)

    @alpha.setter
    def alpha(self, value: Any) -> None:
        if np.ndim(value) or not value >= 1:
            raise InputError(f"alpha must be a number of at least 1, not {value!r}.")
        self._alpha_sq = value**2

    def test_matrix_dimensions(
        self, z: Any = None, H: Any = None, R: Any = None, F: Any = None, Q: Any = None
    ) -> None:
        """Raise AssertionError unless the shapes fit together."""
        given = {"x": None, "P": None, "F": F, "Q": Q, "H": H, "R": R}
        shapes = {k: np.shape(getattr(self, k) if v is None else v) for k, v in given.items()}
        m, p = self.dim_x, (*shapes["H"], 1)[0]
        allowed: dict[str, Sequence[tuple[int, ...]]] = dict.fromkeys("PFQ", ((m, m),))
        allowed |= {"x": [(m,), (m, 1)], "H": [(p, m)], "R": [(p, p), *[(), (1,)] * (p == 1)]}
        if z is not None:
            shapes["z"], allowed["z"] = np.shape(z), [(p,), (p, 1), *[()] * (p == 1)]
        for name, shape in shapes.items():
            if shape not in allowed[name]:
                raise AssertionError(f"{name} has shape {shape}, not {allowed[name][0]}.")

    def __repr__(self) -> str:
        lines = [f"{name} = {getattr(self, name)}" for name in _SHOWN.split()]
        return "\n".join(["KalmanFilter object", *lines])

    def _control(self, u: Any, B: Any) -> Any:
        B = self.B if B is None else B
        if B is None or (np.ndim(u) == 0 and u == 0):
            return None
        shift = np.dot(B, u)
        return np.full(np.size(self.x), shift.item()) if shift.size == 1 else shift

    def _updated(self, z: Any, R: Any, H: Any) -> Any:
        inverter = None if self.inv is np.linalg.inv else self.inv
        R, H = self.R if R is None else R, self.H if H is None else H
        try:
            return step.update(
                self.x, self.P, as_floats(z, "z") if hasattr(z, "mask") else z, H, R, inverter
            )
        except InputError:
            if np.isnan(as_floats(z, "z")).all():
                return None
            raise

    def _shaped(self, z: Any) -> Array:
        values = as_floats(z, "z")
        if values.size != self.dim_z or np.isnan(values).any() != np.isnan(values).all():
            raise InputError(f"z must have {self.dim_z} entries, none or all of them missing.")
        return values.reshape((-1, 1) if np.ndim(self.x) == 2 else -1).copy()

    def _keep_prior(self) -> None:
        self.x_prior, self.P_prior = np.array(self.x), np.array(self.P)

    def _keep_posterior(self) -> None:
        self.x_post, self.P_post = np.array(self.x), np.array(self.P)
        self._log_likelihood = self._likelihood = None
        self._mahalanobis = None

    def _skip(self) -> None:
        self.z = np.empty((self.dim_z, 1), object)
        self.y = np.zeros((self.dim_z, 1))
        self._keep_posterior()


def _log_density(error: Any, cov: Any) -> float:
    """A singular covariance is rare, and left to scipy."""
    error, cov = np.ravel(error), np.atleast_2d(cov)
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        from scipy.stats import multivariate_normal

        return float(multivariate_normal.logpdf(error, cov=cov, allow_singular=True))
    whitened = np.linalg.solve(root, error)
    log_det = 2 * np.log(root.diagonal()).sum()
    return float(-0.5 * (len(error) * math.log(2 * math.pi) + log_det + whitened @ whitened))
