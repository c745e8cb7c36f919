"""Starting points, and the scale of each coordinate."""

import numpy as np

from fastkf.models import Floats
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
    """Local maxima differ in the dynamics, and in which errors vanish. Vary both.

    Many of the highest have cycles with few shocks, which a search finds only from near a cycle.
    """
    parts, n = problem.split(first_start(problem)), problem.n
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    root = turn @ (parts.root * np.exp(0.7 * rng.normal(size=n))) @ turn.T
    if not problem.latent:
        return problem.join(parts._replace(root=root))
    noise = rng.normal(size=(n, n))
    if rng.random() < 1 / 3:
        free = parts.free + rng.uniform(0.1, 0.6) * noise
    else:
        skew = np.exp(rng.uniform(-3.7, -1.3)) * (noise - noise.T)
        rotation = np.linalg.solve(np.eye(n) - skew, np.eye(n) + skew)  # Cayley's transform
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
        root, free = 2 * root, rotation @ (axes * rng.uniform(0.6, 1, n)) @ axes.T
    return refold(problem, problem.join(parts._replace(root=root, free=free)))


def refold(problem: Problem, point: Floats) -> Floats:
    """The same model, with no negative eigenvalue in G and no singular value above 1 in M.

    Elsewhere two eigenvalues can mirror each other, and the search then loses a direction.
    """
    parts = problem.split(point)
    sizes, axes = np.linalg.eigh(parts.root)
    left, values, right = np.linalg.svd(parts.free)
    free = (left * (values / np.maximum(values, 1) ** 2)) @ right
    return problem.join(parts._replace(root=(axes * abs(sizes)) @ axes.T, free=free))
