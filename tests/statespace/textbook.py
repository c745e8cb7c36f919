"""The textbook filter and smoother in long decimals, for samples too long for the dense oracle.

Nothing here guards against round-off; there are simply more digits than any case can lose.
"""

from decimal import Decimal, localcontext
from types import SimpleNamespace

import numpy as np

from .dense import path, to_exact

KAPPA = 10**90


def textbook_smooth(model, y, mean, cov, diffuse=()):
    with localcontext(prec=300):
        out = _smooth(model, np.reshape(y, (len(y), -1)), mean, cov, diffuse)
        return SimpleNamespace(**{name: np.array(rows, float) for name, rows in out.items()})


def _smooth(model, y, mean, cov, diffuse):
    n, m = len(y), model.n_states
    names = ("transition", "design", "selection", "state_cov", "obs_cov")
    transition, design, selection, shocks, errors = (
        to_exact(path(getattr(model, name), 2, n)) for name in names
    )
    assert not model.state_intercept.any()
    assert not model.obs_intercept.any()
    assert (model.obs_cov == model.obs_cov * np.eye(model.n_series)).all()
    a, p = to_exact(np.array(mean, float)), to_exact(np.array(cov, float))
    for j in diffuse:
        p[j, j] += KAPPA
    rows, steps = [], []
    loglike = Decimal(0)
    for t in range(n):
        row = {"predicted_mean": a, "predicted_cov": p, "predicted_obs": design[t] @ a}
        row["innovation_cov"] = design[t] @ p @ design[t].T + errors[t]
        steps.append([])
        for i in np.flatnonzero(~np.isnan(y[t])):
            z = design[t, i]
            variance, news = z @ p @ z + errors[t, i, i], Decimal(y[t, i]) - z @ a
            gain = p @ z / variance
            a, p = a + gain * news, p - np.outer(gain, gain) * variance
            loglike -= (Decimal(np.log(2 * np.pi)) + variance.ln() + news**2 / variance) / 2
            steps[t].append((z, gain, news, variance))
        rows.append(row | {"filtered_mean": a, "filtered_cov": p})
        a = transition[t] @ a
        p = transition[t] @ p @ transition[t].T + selection[t] @ shocks[t] @ selection[t].T

    r, information = to_exact(np.zeros(m)), to_exact(np.zeros((m, m)))
    for t in reversed(range(n)):
        row, loadings, p = rows[t], selection[t] @ shocks[t], rows[t]["filtered_cov"]
        row["state_disturbance"] = loadings.T @ r
        row["state_disturbance_cov"] = shocks[t] - loadings.T @ information @ loadings
        moved = transition[t] @ p
        scaled = information @ moved
        row["smoothed_mean"] = row["filtered_mean"] + moved.T @ r
        row["smoothed_cov"] = cov = p - moved.T @ scaled
        row["smoothed_lag_cov"] = transition[t] @ cov - loadings @ (selection[t].T @ scaled)
        row["smoothed_obs_cov"] = design[t] @ cov @ design[t].T
        r, information = transition[t].T @ r, transition[t].T @ information @ transition[t]
        for z, gain, news, variance in reversed(steps[t]):
            r = r + z * (news / variance - gain @ r)
            information = information - np.outer(information @ gain, z)
            information = information + np.outer(z, z / variance - gain @ information)
    out = {name: [row[name] for row in rows] for name in rows[0]}
    return out | {"loglike": loglike + len(diffuse) * Decimal(KAPPA).ln() / 2}


def worst_errors(result, expected, first=0, floor=1e-30):
    """Each output's largest error from period `first` on, in its own standard deviations."""

    def std(name):
        return np.sqrt(np.abs(np.einsum("tii->ti", getattr(expected, name))))

    def pairs(left, right):
        return left[:, :, None] * right[:, None, :]

    units = {
        f"{stage}_mean": std(f"{stage}_cov") for stage in ("predicted", "filtered", "smoothed")
    }
    units["predicted_obs"] = std("innovation_cov")
    units["state_disturbance"] = std("state_disturbance_cov")
    units |= {name: pairs(std(name), std(name)) for name in vars(expected) if "_cov" in name[-4:]
              and "lag" not in name}  # fmt: skip
    smoothed = std("smoothed_cov")
    units["smoothed_lag_cov"] = pairs(np.r_[smoothed[1:], np.inf + smoothed[-1:]], smoothed)
    errors = {"loglike": abs(result.loglike - expected.loglike)}
    for name, unit in units.items():
        rows = slice(0 if name.startswith(("smoothed", "state")) else first, None)
        miss = np.abs(getattr(result, name) - getattr(expected, name))
        errors[name] = (miss / np.where(unit > floor, unit, 1))[rows].max()
    return errors
