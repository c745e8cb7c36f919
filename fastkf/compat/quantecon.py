"""quantecon's LQ, Kalman and matrix equations, on fastkf's kernels. Other names are its own."""

import math
import sys
from typing import Any

import numpy as np

from fastkf._arrays import Array, as_count
from fastkf._errors import InputError
from fastkf._kernels import step
from fastkf.compat import _quantecon_equations as equations
from fastkf.compat._peers import borrowed_names, override_test, warn_once
from fastkf.compat._quantecon_equations import solve_discrete_lyapunov, solve_discrete_riccati
from fastkf.compat._shared import legacy_generator
from fastkf.regulator import Problem, recurse

__all__ = ["LQ", "Kalman", "solve_discrete_lyapunov", "solve_discrete_riccati"]
__getattr__ = borrowed_names(__name__, "quantecon")


class LQ:
    """Minimise E Σ beta^t (x'R x + u'Q u + 2 u'N x), where x[t+1] = A x + B u + C w[t+1].

    Parameters
    ----------
    Q, R : array_like, (k, k) and (n, n)
        The costs of the controls and of the states.
    A, B, C : array_like, (n, n), (n, k) and (n, j)
    N : array_like, (k, n), optional
    beta : float, or an array that holds one
    T : int, optional
        The horizon. By default there is none.
    Rf : array_like, (n, n), optional
        The terminal cost, with a horizon. By default zero.

    Examples
    --------
    >>> LQ(Q=1, R=1, A=1, B=1).stationary_values()[1].round(6)
    array([[0.618034]])
    """

    def __init__(
        self,
        Q: Any,
        R: Any,
        A: Any,
        B: Any,
        C: Any = None,
        N: Any = None,
        beta: Any = 1,
        T: int | None = None,
        Rf: Any = None,
    ) -> None:
        self.A, self.B, self.Q, self.R = _matrix(A), _matrix(B), _matrix(Q), _matrix(R)
        self.k, self.n, self.beta = len(self.Q), len(self.R), beta
        self.C = np.zeros((self.n, 1)) if C is None else _matrix(C)
        self.N = np.zeros((self.k, self.n)) if N is None else _matrix(N)
        self.j, self.T = self.C.shape[1], T or None
        self.P: Any = None
        self.d: Any = None
        self.F: Any = None
        if T:
            self.Rf = np.zeros((self.n, self.n)) if Rf is None else _matrix(Rf)
            self.P, self.d = self.Rf, 0
        elif C is not None and beta >= 1 and self.C.any():
            raise InputError("beta must be below 1 when there are shocks and no horizon T.")

    def __repr__(self) -> str:
        return self.__str__()

    def __str__(self) -> str:
        sizes = f"{self.n} states, {self.k} controls, {self.j} shocks"
        return f"<LQ: {sizes}, beta {self.beta}, horizon {self.T or 'infinite'}>"

    def update_values(self) -> None:
        """Take P and d one period back, and set that period's F."""
        _work_back(self, 1)

    def stationary_values(self, method: str = "doubling") -> tuple[Array, Array, Any]:
        """Set and return P, F and d. The control is −F x, and the cost x'P x + d."""
        P, F = equations.solve(self, _problem(self), method)
        beta, C = self.beta, np.asarray(self.C)
        d = 0 if beta == 1 else beta * np.vdot(C, P @ C) / (1 - beta)
        self.P, self.F, self.d = P, F, d
        return P, F, d

    def compute_sequence(
        self,
        x0: Any,
        ts_length: int | None = None,
        method: str = "doubling",
        random_state: Any = None,
    ) -> tuple[Array, Array, Array]:
        """Paths of x (n, T + 1), u (k, T) and w (j, T + 1); quantecon's own for the same seed."""
        A, B = np.ascontiguousarray(self.A, float), np.ascontiguousarray(self.B, float)
        C, horizon = _matrix(self.C), self.T
        periods = as_count(
            min(ts_length or horizon, horizon) if horizon else ts_length or 100, "ts_length"
        )
        if horizon:
            self.P, self.d = self.Rf, 0
        elif self.P is None:
            self.stationary_values(method=method)
        states, start = np.empty((periods + 1, self.n)), np.asarray(x0)
        if start.size != self.n:
            raise InputError(f"x0 has shape {start.shape}, but there are {self.n} states.")
        shocks = legacy_generator(random_state).standard_normal((self.j, periods + 1))
        if not horizon:
            gain = np.ascontiguousarray(self.F, float)[None]
        elif _has_own_step(self):
            gain = np.empty((periods, self.k, self.n))
            for t in reversed(range(periods)):
                self.update_values()
                gain[t] = self.F
        else:
            gain = _work_back(self, periods)
        np.dot(shocks.T, C.T, out=states)
        states[0] = start.ravel()
        controls = step.follow(A, B.reshape(self.n, -1), gain, states)
        return states.T.copy(), controls.T.copy(), shocks


_has_own_step = override_test(LQ, "update_values", *"ABCQRNPFd", "beta")


def _matrix(value: Any) -> Array:
    """Not a copy, so that edits to the caller's array count, as in quantecon."""
    matrix = np.asarray(value, float)
    return matrix if matrix.ndim > 1 else matrix.reshape(1, -1)


def _problem(lq: LQ) -> Problem:
    beta = lq.beta if isinstance(lq.beta, float | int) else np.asarray(lq.beta, float)
    if getattr(beta, "size", 1) != 1 or not beta >= 0:
        raise InputError(f"beta must be one number, and not negative; got {beta!r}.")
    root = math.sqrt(beta.item() if isinstance(beta, np.ndarray) else beta)
    A, B = root * _matrix(lq.A), root * _matrix(lq.B)
    return equations.read(lq, ("A", "B", "R", "Q", "N.T"), A, B, lq.R, lq.Q, lq.N)


def _work_back(lq: LQ, periods: int) -> Array:
    P, d, beta, C = lq.P, lq.d, lq.beta, _matrix(lq.C)
    if P is None:
        raise InputError("There is no P to start from. Set it, or give the horizon T.")
    values, gains = recurse(_problem(lq), periods, equations.symmetric(lq, P, "P"))
    for cost in values[:0:-1].reshape(periods, -1).dot(C.dot(C.T).ravel()):
        d = beta * (d + cost)
    lq.F, lq.P, lq.d = gains[0].copy(), values[0].copy(), d
    return gains


class Kalman:
    """The filter of x[t+1] = A x[t] + C w[t+1] and y[t] = G x[t] + H v[t], one step at a time.

    Parameters
    ----------
    ss : LinearStateSpace
        Or any object with its attributes, which are read again at each call.
    x_hat, Sigma : array_like, (n,) and (n, n), optional
        The state's mean and covariance before its observation. By default zero and the identity.

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> one = np.eye(1)
    >>> kalman = Kalman(SimpleNamespace(A=one, C=one, G=one, H=one, n=1, k=1))
    >>> kalman.update(4)
    >>> kalman.x_hat, kalman.Sigma
    (array([[2.]]), array([[1.5]]))
    """

    def __init__(self, ss: Any, x_hat: Any = None, Sigma: Any = None) -> None:
        self.ss = ss
        self.set_state(x_hat, Sigma)
        self._K_infinity: Any = None  # quantecon's private names, which subclasses use
        self._Sigma_infinity: Any = None

    def __repr__(self) -> str:
        return self.__str__()

    def __str__(self) -> str:
        return f"<Kalman: {self.ss.n} states, {self.ss.k} observations>"

    def set_state(self, x_hat: Any, Sigma: Any) -> None:
        """Set the mean and covariance, or their defaults for None.

        Parameters
        ----------
        x_hat, Sigma : array_like or None, (n,) and (n, n)
        """
        n = self.ss.n
        self.Sigma = step.identity(n) if Sigma is None else _matrix(Sigma)
        self.x_hat = np.zeros((n, 1)) if x_hat is None else np.asarray(x_hat).reshape(n, 1)

    @property
    def Sigma_infinity(self) -> Any:
        """The steady state's predicted covariance."""
        if self._Sigma_infinity is None:
            self.stationary_values()
        return self._Sigma_infinity

    @property
    def K_infinity(self) -> Any:
        """The steady state's gain, from an innovation to the next prediction."""
        if self._K_infinity is None:
            self.stationary_values()
        return self._K_infinity

    def prior_to_filtered(self, y: Any) -> None:
        """Condition x_hat and Sigma on the observation y.

        Parameters
        ----------
        y : array_like, (k,)
        """
        ss, given, y = self.ss, y, np.asarray(y).ravel()
        if len(y) != ss.k:
            raise InputError(f"y has {len(y)} entries, but the model has {ss.k} observations.")
        state, G, R = (
            (np.asarray(self.x_hat), np.asarray(self.Sigma)),
            np.asarray(ss.G),
            _errors(ss),
        )
        if np.ma.is_masked(given):
            warn_once(self, "A masked entry of y is taken as missing, which quantecon cannot do.")
            if not (seen := ~given.mask.ravel()).any():
                return
            y, G, R = y[seen], G[seen], R[np.ix_(seen, seen)]
        self.x_hat, self.Sigma = step.update(*state, y, G, R)[:2]

    def filtered_to_forecast(self) -> None:
        """Move x_hat and Sigma one period on."""
        A, C = np.asarray(self.ss.A), np.asarray(self.ss.C)
        state = np.asarray(self.x_hat), np.asarray(self.Sigma)
        self.x_hat, self.Sigma = step.predict(*state, A, C.dot(C.T))

    def update(self, y: Any) -> None:
        """Condition on y, and then move on.

        Parameters
        ----------
        y : array_like, (k,)
        """
        self.prior_to_filtered(y)
        self.filtered_to_forecast()

    def stationary_values(self, method: str = "doubling") -> tuple[Array, Array]:
        """Set and return Sigma_infinity and K_infinity.

        Parameters
        ----------
        method : {"doubling", "qz"}
            Either gives the same solution.

        Returns
        -------
        Sigma_infinity, K_infinity : ndarray, (n, n) and (n, k)
        """
        ss = self.ss
        dual = ss.A.T.copy(), ss.G.T.copy(), ss.C @ ss.C.T, _errors(ss), None
        problem = equations.read(self, ("A.T", "G.T", "C C'", "H H'", ""), *dual)
        Sigma, gain = equations.solve(self, problem, method)
        self._Sigma_infinity, self._K_infinity = found = Sigma, gain.T.copy()
        return found

    def stationary_coefficients(self, j: int, coeff_type: str = "ma") -> list[Array]:
        """The steady state's representation of y by its innovations or its past.

        Parameters
        ----------
        j : int
        coeff_type : {"ma", "var"}
            A moving average, from lag 0, or an autoregression, from lag 1.

        Returns
        -------
        list of j + 1 ndarray, (k, k)
        """
        A, G, K = self.ss.A, self.ss.G, self.K_infinity
        if coeff_type not in ("ma", "var"):
            raise InputError(f"coeff_type must be 'ma' or 'var', not {coeff_type!r}.")
        coefficients = [step.identity(self.ss.k)] if coeff_type == "ma" else []
        transition = A if coeff_type == "ma" else A - K.dot(G)
        while len(coefficients) <= max(j, 0):
            coefficients.append(G.dot(K))
            K = transition.dot(K)
        return coefficients

    def stationary_innovation_covar(self) -> Any:
        """The steady state's covariance of y given its past."""
        G = self.ss.G
        return G.dot(self.Sigma_infinity).dot(G.T) + _errors(self.ss)

    def whitener_lss(self) -> Any:
        """quantecon's LinearStateSpace of (x, x_hat, v), whose observation is the innovation."""
        K, ss = self.K_infinity, self.ss
        n, (shocks, errors) = ss.n, (ss.C.shape[1], ss.H.shape[1])
        size, learnt = 2 * n + errors, K @ ss.G
        A, C = np.zeros((size, size)), np.zeros((size, shocks + errors))
        A[:n, :n], A[n : 2 * n] = ss.A, np.concatenate([learnt, ss.A - learnt, K @ ss.H], axis=1)
        C[:n, :shocks], C[2 * n :, shocks:] = ss.C, step.identity(errors)
        G = np.concatenate([ss.G, -ss.G, ss.H], axis=1)
        self.whitened_lss = sys.modules[__name__].LinearStateSpace(A, C, G)
        return self.whitened_lss


def _errors(ss: Any) -> Any:
    if (H := ss.H) is None:
        return np.zeros((ss.k, ss.k))
    H = np.asarray(H)
    return H.dot(H.T)
