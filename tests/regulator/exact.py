"""Matrix equations in rational arithmetic, and random problems for them."""

from fractions import Fraction

import numpy as np

rational = np.vectorize(Fraction, otypes=[object])


def solve(matrix, known):
    """Gauss-Jordan elimination, without round-off."""
    n = len(matrix)
    rows = np.hstack([matrix, known])
    for k in range(n):
        best = next(i for i in range(k, n) if rows[i, k])
        rows[[k, best]] = rows[[best, k]]
        rows[k] = rows[k] / rows[k, k]
        for i in range(n):
            if i != k:
                rows[i] = rows[i] - rows[i, k] * rows[k]
    return rows[:, n:]


def sylvester(a, b, c):
    """X = A X B + C, as one linear system."""
    system = rational(np.eye(c.size)) - np.kron(rational(a), rational(b).T)
    return solve(system, rational(c).reshape(-1, 1)).reshape(c.shape).astype(float)


def newton_step(a, b, q, r, s, x):
    """The distance from x to the solution beside it, to first order; the gain; the closed loop."""
    a, b, q, r, s, x = map(rational, (a, b, q, r, s, x))
    pull = b.T @ x @ a + s.T
    gain = solve(r + b.T @ x @ b, pull)
    residual = (a.T @ x @ a - x - pull.T @ gain + q).astype(float)
    closed = (a - b @ gain).astype(float)
    step = np.linalg.solve(np.eye(x.size) - np.kron(closed.T, closed.T), residual.ravel())
    return step.reshape(x.shape), gain.astype(float), closed


def random_problem(rng, n, m, radius=1.2):
    """A, B, Q, R and S, with positive definite costs."""
    a, root = rng.normal(size=(n, n)), rng.normal(size=(n + m, 2 * (n + m)))
    cost = root @ root.T / (n + m)
    a *= radius / abs(np.linalg.eigvals(a)).max()
    return a, rng.normal(size=(n, m)), cost[:n, :n], cost[n:, n:], cost[:n, n:]


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def assert_close(ours, truth, tolerance=1e-11):
    """Relative to the largest entry."""
    np.testing.assert_allclose(ours, truth, rtol=0, atol=tolerance * np.abs(truth).max())
