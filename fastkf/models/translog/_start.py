"""Starting points, and the scale of each coordinate."""

import numpy as np

from fastkf.models._table import Floats
from fastkf.models.translog._problem import Parts, Problem


def scales(problem: Problem) -> Floats:
    """Roughly a standard error of each coordinate."""
    n, root_years = problem.n, np.sqrt(problem.periods)
    spread = np.append(problem.y[:, :-1].std(axis=0), problem.units[-1])
    changes = np.diff(problem.regressors, axis=1) / problem.units
    levels = problem.regressors[:, :, :-1] / spread[:-1]
    information = (changes**2).sum(axis=(1, 2)) + 0.2 * (levels**2).sum(axis=(1, 2))
    m = n * problem.latent
    parts = Parts(
        information**-0.5,
        np.full((n, n), 0.7 / root_years),
        np.outer(spread, np.full(m, 0.7 / root_years)),
        np.full((m, m), 0.35 / root_years),
    )
    return problem.join(parts)


def first_start(problem: Problem) -> Floats:
    """Cobb-Douglas, which is always concave, with the shares' own moments for the biases."""
    n, m = problem.n, problem.n * problem.latent
    series = np.column_stack([problem.y[1:, :-1], problem.growth])
    coefficients = np.zeros(problem.n_coefficients)
    coefficients[problem.n_beta : problem.n_beta + n] = series.mean(axis=0)
    loadings = np.linalg.cholesky(np.cov(series.T) + np.diag(0.01 * problem.units**2))
    free = np.diag(np.append(np.full(n - 1, 0.65), 0.1))  # roots of 0.91 and 0.2
    root = (0.4 if problem.latent else 2.0) * np.eye(n)
    return problem.join(Parts(coefficients, root, loadings[:, :m], free[:m, :m]))


def random_start(problem: Problem, rng: np.random.Generator) -> Floats:
    """Local maxima differ in the dynamics, and in which errors vanish. Vary both."""
    parts, n = problem.split(first_start(problem)), problem.n
    m = len(parts.free)
    root = parts.root * np.exp(0.7 * rng.normal(size=n))
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    free = parts.free + rng.uniform(0.05, 0.4) * rng.normal(size=(m, m))
    if m and rng.random() < 0.5:  # the last state may be slow, or alternate
        free[-1, -1] += rng.uniform(-0.8, 0.7)
    return refold(problem, problem.join(parts._replace(root=turn @ root @ turn.T, free=free)))


def nearby_start(problem: Problem, point: Floats, rng: np.random.Generator) -> Floats:
    """A maximum, shaken and moved off its bounds."""
    parts, n = problem.split(point), problem.n
    m, size = len(parts.free), rng.uniform(0.05, 0.35)
    coefficients = parts.coefficients.copy()
    coefficients[: problem.n_beta] *= rng.uniform(0.3, 0.9)
    noise = size * rng.normal(size=(n, n))
    root = parts.root + noise @ noise.T + 0.05 * np.eye(n)
    free = 0.85 * parts.free + size * rng.normal(size=(m, m))
    return refold(problem, problem.join(Parts(coefficients, root, parts.loadings, free)))


def refold(problem: Problem, point: Floats) -> Floats:
    """The same model, with no negative eigenvalue in G and no singular value above 1 in M.

    Elsewhere two eigenvalues can mirror each other, and the search then loses a direction.
    """
    parts = problem.split(point)
    sizes, axes = np.linalg.eigh(parts.root)
    left, values, right = np.linalg.svd(parts.free)
    free = (left * (values / np.maximum(values, 1) ** 2)) @ right
    return problem.join(parts._replace(root=(axes * abs(sizes)) @ axes.T, free=free))
