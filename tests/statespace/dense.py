"""The oracle: write out the joint Gaussian of all states and data, and condition on the data.

It shares no step with a Kalman filter. With `digits` it works in long decimals, where a diffuse
start is a variance so large that it is the limit to every digit of a double.
"""

from decimal import Decimal, localcontext
from types import SimpleNamespace

import numpy as np

KAPPA = 10**50
to_exact = np.frompyfunc(Decimal, 1, 1)


def path(matrix, axes, n):
    return np.broadcast_to(matrix, (n, *matrix.shape[-axes:]))


class Joint:
    """Every variable as mean + loadings @ (first state, all shocks, all errors)."""

    def __init__(self, model, n, mean, cov, convert):
        m, p, r = model.n_states, model.n_series, model.state_cov.shape[-1]
        size = m + n * (r + p)
        basis = convert(np.eye(size))
        self.shocks = basis[m : m + n * r].reshape(n, r, size)
        self.errors = basis[m + n * r :].reshape(n, p, size)
        blocks = [cov, *path(model.state_cov, 2, n), *path(model.obs_cov, 2, n)]
        self.blocks = [convert(np.array(block, float)) for block in blocks]
        means, states = [convert(np.asarray(mean, float))], [basis[:m]]
        transition, selection, design = (
            convert(path(x, 2, n)) for x in (model.transition, model.selection, model.design)
        )
        for t, intercept in enumerate(convert(path(model.state_intercept, 1, n))):
            means.append(intercept + transition[t] @ means[-1])
            states.append(transition[t] @ states[-1] + selection[t] @ self.shocks[t])
        self.state_mean, self.states = np.array(means), np.array(states)
        signal = (design @ self.state_mean[:n, :, None])[..., 0]
        self.obs_mean = convert(path(model.obs_intercept, 1, n)) + signal
        self.obs = design @ self.states[:n] + self.errors

    def times_cov(self, rows):
        parts = np.split(rows, np.cumsum([len(block) for block in self.blocks[:-1]]), axis=1)
        return np.hstack([part @ block for part, block in zip(parts, self.blocks, strict=True)])


def whiten(cov, columns):
    """L^-1 columns and the diagonal of L, for the Cholesky factor L of cov."""
    if cov.dtype != object:
        root = np.linalg.cholesky(cov)
        return np.linalg.solve(root, columns), root.diagonal()
    table = np.hstack([cov, columns])
    for i in range(len(cov)):
        foreseen = table[i, i] < Decimal("1e-60")  # it then brings no news
        table[i] = table[i] * (0 if foreseen else 1 / table[i, i].sqrt())
        table[i + 1 :] -= np.outer(table[i, i + 1 : len(cov)], table[i])
    return table[:, len(cov) :], table.diagonal()


def dense_loglike(model, y, mean, cov):
    """Quicker than `condition`, for long samples."""
    joint, seen = Joint(model, len(y), mean, cov, np.asarray), ~np.isnan(y)
    spread = joint.times_cov(joint.obs[seen]) @ joint.obs[seen].T
    news, root = whiten(spread, y[seen] - joint.obs_mean[seen])
    return -0.5 * np.sum(np.log(2 * np.pi * root**2) + news**2)


def condition(model, y, mean, cov, diffuse=(), *, digits=None):
    """Everything that the smoother reports, under its names."""
    if len(diffuse) or digits:
        with localcontext(prec=digits or 170):
            return _condition(model, y, mean, cov, list(diffuse), to_exact)
    return _condition(model, y, mean, cov, [], np.asarray)


def _condition(model, y, mean, cov, diffuse, convert):
    y = np.reshape(y, (len(y), -1))
    n, seen = len(y), ~np.isnan(y)
    joint = Joint(model, n, mean, cov, convert)
    for j in diffuse:
        joint.blocks[0][j, j] += KAPPA
    cross = joint.times_cov(joint.obs[seen])
    residual = convert(y[seen]) - joint.obs_mean[seen]
    white, root = whiten(cross @ joint.obs[seen].T, np.column_stack([residual, cross]))
    news, cross = white[:, 0], white[:, 1:]
    ends = np.cumsum(seen.sum(axis=1))
    starts = ends - seen.sum(axis=1)

    # A diffuse observation's variance is κ F_inf, and its log κ is left out.
    variances = root.astype(float) ** 2
    variances[variances > KAPPA**0.5] /= float(KAPPA)
    variances[variances == 0] = 1 / (2 * np.pi)
    terms = -0.5 * (np.log(2 * np.pi * variances) + news.astype(float) ** 2)
    out = {"loglike_obs": np.array([sum(terms[a:b]) for a, b in zip(starts, ends, strict=True)])}
    out["loglike"] = out["loglike_obs"].sum()

    def moments(centers, left, right, used):
        means, covs = [], []
        for center, a, b, k in zip(centers, left, right, used, strict=False):
            known_a = a @ cross[:k].T
            known_b = known_a if left is right else b @ cross[:k].T
            means.append(center + known_a @ news[:k])
            covs.append(joint.times_cov(a) @ b.T - known_a @ known_b.T)
        return np.array(means, float), np.array(covs, float)

    everything, zeros, states = [len(news)] * n, [0] * n, joint.states
    for name, used in [("predicted", starts), ("filtered", ends), ("smoothed", everything)]:
        out[f"{name}_mean"], out[f"{name}_cov"] = moments(joint.state_mean, states, states, used)
    _, out["smoothed_lag_cov"] = moments(zeros, states[1:], states, everything)
    for name, rows in [("state_disturbance", joint.shocks), ("obs_disturbance", joint.errors)]:
        out[name], out[f"{name}_cov"] = moments(zeros, rows, rows, everything)
    out["predicted_obs"], out["innovation_cov"] = moments(
        joint.obs_mean, joint.obs, joint.obs, starts
    )
    return SimpleNamespace(**out)


def assert_matches(result, expected, tolerance=1e-10):
    """Every output agrees to `tolerance` of its largest value; infinite variances are skipped."""
    for name, want in vars(expected).items():
        got = np.asarray(getattr(result, name))
        assert got.shape == np.shape(want), name
        infinite = np.abs(want) > KAPPA**0.5
        want = np.where(infinite, 0, want)
        error = np.abs(np.where(infinite, 0, got) - want).max()
        size = np.abs(want).max()
        # An output that is zero throughout is judged at the size of the tests' inputs.
        assert error <= tolerance * (size if size > 1e-14 else 1), (name, error)
        if name.endswith("_cov") and "lag" not in name:
            assert (got == got.swapaxes(1, 2)).all(), name
            assert (np.einsum("tii->ti", got) >= 0).all(), name
