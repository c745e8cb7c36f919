"""The model in the paper's parameters as one joint Gaussian, with no filter and no kernel."""

import warnings

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_lyapunov

import fastkf as fk


def columns_of(inputs):
    return {
        "output_price": "p_y",
        "prices": {name: f"p_{name.lower()}" for name in inputs},
        "values": {name: f"v_{name.lower()}" for name in inputs},
    }


KLEM = columns_of("KLEM")
INSTRUMENTS = [f"z{number}" for number in range(1, 12)]


def quiet_fit(data, columns, starts=1, rng=0, **options):
    """Few starts keep the tests short, and always count as fragile."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The maximum is fragile")
        return fk.TranslogModel(data, **columns, **options).fit(starts=starts, rng=rng)


def two_inputs(years, seed, beta=0.08, latent=True, endogeneity=0.0, direct=0.0, error=0.01):
    """Simulated capital and labour, with instruments z1 to z3. `direct` spoils z3."""
    rng = np.random.default_rng(seed)
    z1, z3, surprise, e, price_error = rng.normal(size=(5, years))
    x = 0.15 * z1 + 0.08 * surprise
    x -= x[0]
    states = rng.normal(size=(years + 50, 2)) * [0.008, 0.012] * latent
    for t in range(1, years + 50):
        states[t] += np.array([[0.8, 0.1], [-0.2, 0.6]]) @ states[t - 1]
    f, level = states[50:, 0], np.cumsum(states[50:, 1] - 0.01)
    e = endogeneity * surprise + np.sqrt(1 - endogeneity**2) * e
    share = 0.4 + beta * x + f + error * e + direct * z3
    q = 0.4 * x + beta * x**2 / 2 + x * f + level + 0.01 * price_error
    table = {"year": 1900 + np.arange(years), "p_y": np.exp(q), "p_k": np.exp(x), "p_l": 1.0}
    table |= {"v_k": share, "v_l": 1 - share, "z1": z1, "z2": z1**2, "z3": z3}
    return pd.DataFrame(table), columns_of("KL")


def arrays(data, columns):
    """All shares, the log relative prices, and y."""
    values = data[list(columns["values"].values())].to_numpy()
    shares = values / values.sum(axis=1, keepdims=True)
    logs = np.log(data[[*columns["prices"].values()]].to_numpy())
    x = logs[:, :-1] - logs[:, -1:]
    q = np.log(data["p_y"].to_numpy()) - logs[:, -1]
    return shares, x - x[0], np.column_stack([shares[:, :-1], q - q[0]])


def matrix(params, family, labels):
    def entry(a, b):
        name = f"{family}[{a},{b}]"
        return params[name] if name in params else params[f"{family}[{b},{a}]"]

    return np.array([[entry(a, b) for b in labels] for a in labels])


def free_names(fit):
    last = fit.share_elasticities.index[-1]
    return [name for name in fit.params.index if not name.endswith((f"[{last}]", f",{last}]"))]


class Dense:
    """y = mean + design @ paths + errors + a flat constant in the price equation."""

    def __init__(self, params, inputs, x, products=None, horizon=0):
        params, own = dict(params), list(inputs)[:-1]
        (years, k), n = x.shape, len(inputs)
        total = years + horizon
        beta = matrix(params, "beta", own)
        alpha = np.array([params[f"alpha[{name}]"] for name in own])
        products = x[:, :, None] * x[:, None, :] if products is None else products
        time = np.arange(total)
        self.path_mean = np.zeros((total, n))
        self.path_mean[:, k] = params["drift"] * time + params.get("acceleration", 0) * time**2 / 2
        self.path_mean[:, :k] = np.outer(time, [params.get(f"bias[{name}]", 0) for name in own])

        cov = np.zeros((total, n, total, n))
        if "acceleration" not in params:
            phi = matrix(params, "phi", [*own, "growth"])
            lagged = solve_discrete_lyapunov(phi, matrix(params, "state_cov", [*own, "growth"]))
            for lag in range(total):
                cov[time[lag:], :, time[: total - lag]] = lagged
                cov[time[: total - lag], :, time[lag:]] = lagged.T
                lagged = phi @ lagged
            cov[:, k] = cov[:, k].cumsum(axis=0)
            cov[..., k] = cov[..., k].cumsum(axis=2)
        self.path_cov = cov.reshape(total * n, total * n)

        design = np.zeros((years, n, total, n))
        design[time[:years], :, time[:years]] = np.eye(n)
        design[time[:years], k, time[:years], :k] = x
        self.design = design.reshape(years * n, total * n)
        price = x @ alpha + (products * beta).sum(axis=(1, 2)) / 2
        self.mean = np.column_stack([alpha + x @ beta, price]).ravel()
        self.mean += self.design @ self.path_mean.ravel()
        errors = np.kron(np.eye(years), matrix(params, "obs_cov", [*own, "output"]))
        self.cov = self.design @ self.path_cov @ self.design.T + errors
        self.flat = np.tile(np.eye(n)[k], years)

    def loglike(self, y):
        size = y.size
        error = y.ravel() - self.mean
        a, b = np.linalg.solve(self.cov, np.column_stack([error, self.flat])).T
        squares = error @ a - (self.flat @ a) ** 2 / (self.flat @ b)
        log_det = np.linalg.slogdet(self.cov)[1] + np.log(self.flat @ b)
        return -(size * np.log(2 * np.pi) + log_det + squares) / 2

    def paths(self, y, anchor):
        """The mean and covariance of each year's change since the anchor, given y."""
        inverse = np.linalg.inv(self.cov)
        weights = inverse @ self.flat
        inverse -= np.outer(weights, weights) / (self.flat @ weights)
        cross = self.path_cov @ self.design.T
        total, n = self.path_mean.shape
        mean = self.path_mean + (cross @ inverse @ (y.ravel() - self.mean)).reshape(total, n)
        c = (self.path_cov - cross @ inverse @ cross.T).reshape(total, n, total, n)
        s = anchor
        cov = [c[t, :, t] + c[s, :, s] - c[t, :, s] - c[s, :, t] for t in range(total)]
        return mean - mean[s], np.array(cov)


def jacobian(function, point, steps):
    columns = [
        (function(point + move) - function(point - move)) / (2 * step)
        for step, move in zip(steps, np.diag(steps), strict=True)
    ]
    return np.stack(columns, axis=-1)


def paper_matrices(params, inputs, x, shift=0.0, constant=0.0):
    """The paper's state (1, f, fp, last fp), with α lowered and the biases raised by `shift`.

    Returns the matrices by statsmodels' names, and the finite part of the start.
    """
    own, (years, k) = list(inputs)[:-1], x.shape
    beta, phi = matrix(params, "beta", own), matrix(params, "phi", [*own, "growth"])
    shocks = matrix(params, "state_cov", [*own, "growth"])
    alpha = np.array([params[f"alpha[{name}]"] for name in own]) - shift
    means = np.append(np.zeros(k) + shift, params["drift"])
    transition = np.zeros((k + 3, k + 3))
    transition[0, 0] = transition[k + 2, k + 1] = 1
    transition[1 : k + 2] = np.column_stack([means - phi @ means, phi, -phi[:, k]])
    transition[k + 1, k + 1] += 1
    design = np.zeros((years, k + 1, k + 3))
    design[:, :, 1 : k + 2] = np.eye(k + 1)
    design[:, k, 1 : k + 1] = x
    selection = np.eye(k + 3)[:, 1 : k + 2]
    price = constant + ((alpha + x @ beta / 2) * x).sum(axis=1)
    matrices = {
        "transition": transition,
        "design": design.transpose(1, 2, 0),
        "selection": selection,
        "state_cov": shocks,
        "obs_cov": matrix(params, "obs_cov", [*own, "output"]),
        "obs_intercept": np.column_stack([alpha + x @ beta, price]).T,
    }
    start_cov = selection @ solve_discrete_lyapunov(phi, shocks) @ selection.T
    return matrices, np.concatenate([[1], means, [0]]), start_cov
