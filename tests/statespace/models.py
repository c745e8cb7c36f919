"""Models and simulated data for the tests and the benchmarks."""

import numpy as np
from scipy.linalg import block_diag

import fastkf as fk

MATRICES = (
    "transition",
    "design",
    "selection",
    "state_cov",
    "obs_cov",
    "state_intercept",
    "obs_intercept",
)


def covariance(rng, size, rank=None):
    """Well conditioned unless a lower rank is asked for."""
    root = rng.normal(size=(size, size + 3 if rank is None else rank))
    return root @ root.T / max(root.shape[1], 1)


def stable(rng, m, radius=0.9):
    matrix = rng.normal(size=(m, m))
    return matrix * radius / np.abs(np.linalg.eigvals(matrix)).max()


def random_matrices(rng, m, p, n=1, *, shocks=None, obs_rank=None, diagonal=False, varying=()):
    r = m if shocks is None else shocks
    makers = {
        "transition": lambda: stable(rng, m),
        "design": lambda: rng.normal(size=(p, m)),
        "selection": lambda: rng.normal(size=(m, r)) / np.sqrt(r),
        "state_cov": lambda: covariance(rng, r),
        "obs_cov": lambda: covariance(rng, p, obs_rank) * (np.eye(p) if diagonal else 1),
        "state_intercept": lambda: rng.normal(size=m),
        "obs_intercept": lambda: rng.normal(size=p),
    }
    return {
        name: np.array([make() for _ in range(n)]) if name in varying else make()
        for name, make in makers.items()
    }


def random_model(rng, m, p, n=1, **options):
    """A model with a known start, and that start's mean and covariance."""
    mean, cov = rng.normal(size=m), covariance(rng, m)
    matrices = random_matrices(rng, m, p, n, **options)
    return fk.StateSpace(**matrices, initial=fk.Initial.known(mean, cov)), mean, cov


def with_gaps(rng, y, share=0.2):
    return np.where(rng.random(y.shape) < share, np.nan, y)


def noise(rng, n, p, share=0.2):
    return with_gaps(rng, rng.normal(size=(n, p)), share)


def seasonal(period):
    """A local linear trend and a dummy seasonal: period + 1 states, three shocks."""
    cycle = np.eye(period - 1, k=-1)
    cycle[0] = -1
    return {
        "transition": block_diag([[1, 1], [0, 1]], cycle),
        "design": np.eye(period + 1)[[0]] + np.eye(period + 1)[[2]],
        "selection": np.eye(period + 1, 3),
        "state_cov": np.diag([0.5, 0.01, 0.1]),
        "obs_cov": np.eye(1),
    }


def harmonics(*seasons, noise=0.0):
    """A local linear trend and trigonometric seasonals, each given as (period, harmonics)."""
    angles = [2 * np.pi * j / period for period, count in seasons for j in range(1, count + 1)]
    turns = [[[np.cos(x), np.sin(x)], [-np.sin(x), np.cos(x)]] for x in angles]
    return {
        "transition": block_diag([[1, 1], [0, 1]], *turns),
        "design": np.tile([1.0, 0.0], (1, 1 + len(angles))),
        "state_cov": np.diag([0.05, 1e-4] + [noise] * 2 * len(angles)),
        "obs_cov": np.eye(1),
    }


def arma(ar, ma):
    """Harvey's companion form, observed without error."""
    m = max(len(ar), len(ma) + 1)
    transition = np.eye(m, k=1)
    transition[: len(ar), 0] = ar
    return {
        "transition": transition,
        "design": np.eye(1, m),
        "selection": np.r_[1, ma, np.zeros(m - 1 - len(ma))][:, None],
        "state_cov": np.eye(1),
        "obs_cov": np.zeros((1, 1)),
    }


def regression(x, variance=1.0):
    """Constant coefficients held in the state."""
    k = x.shape[1]
    return fk.StateSpace(
        transition=np.eye(k), design=x[:, None], state_cov=np.zeros((k, k)), obs_cov=variance
    )


def local_level(level=1469.1, error=15099.0, **options):
    return fk.StateSpace(transition=1, design=1, state_cov=level, obs_cov=error, **options)
