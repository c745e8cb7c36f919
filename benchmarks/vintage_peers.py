"""The default vintage fit with utilisation, as a careful NumPy or SciPy user would write it.

Both go from the DataFrame to clustered standard errors. They take clean data on trust, which
fastkf does not. Each returns the estimates and errors of (γ, β, θ, b_J, b_S, b_e).
"""

import numpy as np
import pandas as pd
from scipy import optimize, sparse


def prepare(data, rate):
    plant, plants = pd.factorize(data["plant"])
    year = data["year"].to_numpy() - data["year"].min()
    n_years = year.max() + 1
    birth = np.full(len(plants), n_years)
    np.minimum.at(birth, plant, year)
    rows = np.flatnonzero(year - birth[plant] >= 3)
    # Each plant's investment, newest first, so that a row's lags are one window.
    wide = np.zeros((len(plants), 2 * n_years))
    wide[plant, n_years - 1 - year] = data["investment"].to_numpy()
    plant, year = plant[rows], year[rows]
    ages = np.arange(1.0, n_years)
    windows = np.lib.stride_tricks.sliding_window_view(wide, len(ages), axis=1)
    lags = windows[plant, n_years - year]
    y, *inputs = (
        np.log(data[name].to_numpy()[rows])
        for name in ("output", "labor", "materials", "structures", "energy")
    )
    industry, industries = pd.factorize(data["industry"].take(rows))

    # The factor (1+γ)^(t-t0) is left out, since the year effects absorb it.
    def log_stock(gamma):
        return np.log(lags @ ((1 - rate) / (1 + gamma)) ** ages)

    def slope(gamma):
        factors = ((1 - rate) / (1 + gamma)) ** ages
        return -(lags @ (ages * factors)) / (lags @ factors) / (1 + gamma)

    n, count = len(rows), len(industries)
    places = np.column_stack([industry, count + industry, 2 * count + year])
    entries = np.column_stack([np.ones(n), year - year.mean(), np.ones(n)])
    dummies = sparse.csr_array((entries.ravel(), places.ravel(), np.arange(0, 3 * n + 1, 3)))
    # Leave out the empty years, and two more for the constant and the common trend.
    years_used = 2 * count + np.flatnonzero(np.bincount(year))
    keep = np.concatenate([np.arange(2 * count), years_used[2:]])
    return y, np.column_stack(inputs), log_stock, slope, dummies[:, keep], plant


def clustered_errors(jacobian, residuals, plant, n_params):
    n, clusters = len(plant), np.count_nonzero(np.bincount(plant))
    scores = sparse.csc_array((residuals, plant, np.arange(n + 1))) @ jacobian
    bread = np.linalg.inv(jacobian.T @ jacobian)
    correction = clusters / (clusters - 1) * (n - 1) / (n - n_params)
    return np.sqrt(correction * np.diag(bread @ (scores.T @ scores) @ bread))


def variable_projection(data, rate):
    """Absorb sparse dummies, project out the inputs, and search γ by Brent's method."""
    y, inputs, log_stock, slope, dummies, plant = prepare(data, rate)
    transposed = dummies.T
    inverse = np.linalg.inv((transposed @ dummies).toarray())

    def absorb(x):
        return x - dummies @ (inverse @ (transposed @ x))

    y, inputs = absorb(y), absorb(inputs)
    bread = np.linalg.inv(inputs.T @ inputs)
    y_left = y - inputs @ (bread @ (y @ inputs))

    def loss(gamma):
        z = log_stock(gamma)
        z -= z.mean()
        on_dummies, on_inputs = transposed @ z, z @ inputs
        left = z @ z - on_dummies @ inverse @ on_dummies - on_inputs @ bread @ on_inputs
        return -((z @ y_left) ** 2) / left

    gamma = optimize.minimize_scalar(loss, bounds=(-0.5, 2), options={"xatol": 1e-6}).x
    x = np.column_stack([inputs[:, :2], absorb(log_stock(gamma)), inputs[:, 2:]])
    b = np.linalg.solve(x.T @ x, y @ x)
    jacobian = np.column_stack([b[2] * absorb(slope(gamma)), x])
    return np.append(gamma, b), clustered_errors(jacobian, y - x @ b, plant, 6 + dummies.shape[1])


def least_squares(data, rate):
    """scipy's solver on the full dummy model, with an analytic Jacobian and a linear start."""
    y, inputs, log_stock, slope, dummies, plant = prepare(data, rate)
    blank = np.zeros(len(y))
    x = np.column_stack([blank, inputs[:, :2], log_stock(0.0), inputs[:, 2:], dummies.toarray()])
    start = np.append(0.0, np.linalg.solve(x[:, 1:].T @ x[:, 1:], y @ x[:, 1:]))

    def residuals(theta):
        x[:, 0], x[:, 3] = 0, log_stock(theta[0])
        return x @ theta - y

    def jacobian(theta):
        x[:, 0], x[:, 3] = theta[3] * slope(theta[0]), log_stock(theta[0])
        return x.copy()

    found = optimize.least_squares(residuals, start, jacobian, x_scale="jac")
    return found.x[:6], clustered_errors(found.jac, found.fun, plant, len(start))[:6]
