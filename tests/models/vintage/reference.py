"""The model written out plainly, with loops and dense dummies, as an oracle for the tests."""

from collections import namedtuple
from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import qr
from scipy.optimize import least_squares

import fastkf as fk

DECAY = fk.decay.geometric(0.08)
Fit = namedtuple("Fit", "params cov residuals jacobian")


@cache
def _panel(nobs, noise, seed):
    data = fk.simulate_plants(
        nobs, params={"noise": noise}, industries=3, years=range(1980, 1990), rng=seed
    )
    return data.sample(frac=1, random_state=seed)


def panel(nobs=1200, noise=0.03, seed=0):
    """A small simulated panel in random order."""
    return _panel(nobs, noise, seed).copy()


def model(data, **options):
    return fk.VintageModel(data, **{"decay": DECAY, "utilization": True, **options})


def ages(data):
    return data["year"] - data.groupby("plant")["year"].transform("min")


def lags(data, column="investment"):
    """(rows, ages): the column's value that many years before, or 0."""
    known = dict(zip(zip(data["plant"], data["year"], strict=True), data[column], strict=True))
    span = data["year"].max() - data["year"].min() + 1
    return np.array([[known.get((p, t - s), 0.0) for s in range(span)] for p, t in known])


def stock(past, years, gamma, *, rate=0.08, current=0.0, numeraire=None):
    """`gamma` is one number or one per row, and may be complex."""
    age = np.arange(past.shape[1])
    lead = np.asarray(years) - (max(years) if numeraire is None else numeraire)
    shares = np.where(age == 0, current, (1 - rate) ** age)
    return (past * shares * (1 + np.reshape(gamma, (-1, 1))) ** (lead[:, None] - age)).sum(axis=1)


def dummies(rows, effects=("year", "industry", "trend")):
    """Dummy columns of full rank."""
    blocks = [np.ones((len(rows), 1))]
    blocks += [pd.get_dummies(rows[e]).to_numpy(float) for e in effects if e != "trend"]
    if "trend" in effects:
        time = (rows["year"] - rows["year"].mean()).to_numpy()[:, None]
        blocks.append(pd.get_dummies(rows["industry"]).to_numpy(float) * time)
    full = np.hstack(blocks)
    order = qr(full, mode="r", pivoting=True)[1]
    return full[:, np.sort(order[: np.linalg.matrix_rank(full)])]


class Plain:
    """The rows of age `min_age` or more, with their logs and their past investment."""

    def __init__(self, data, min_age=3):
        self.used = (ages(data) >= min_age).to_numpy()
        self.rows, self.past = data[self.used], lags(data)[self.used]
        self.numeraire = data["year"].max()

    def log(self, name):
        return np.log(self.rows[name].to_numpy())

    def log_stock(self, gamma, **options):
        options = {"numeraire": self.numeraire, **options}
        return np.log(stock(self.past, self.rows["year"], gamma, **options))

    def by(self, params, name, column):
        """A parameter, or each row's member of its family."""
        if name in params:
            return params[name]
        labels, codes = np.unique(self.rows[column], return_inverse=True)
        return np.array([params[f"{name}[{label}]"] for label in labels])[codes]

    def production(self, params, *, gamma_by=None, z=None, s=None):
        """The paper's equation (2-12), in its own parameters."""
        z = self.log_stock(self.by(params, "gamma", gamma_by)) if z is None else z
        s = self.log("structures") if s is None else s
        alpha, eta = params["alpha"], params.get("eta", 0)
        use = 1 / self.by(params, "tau", "year") if any("tau" in n for n in params) else 0
        capital = (1 - use) * (alpha * z + eta * s) + use * (alpha + eta) * self.log("energy")
        flexible = params.get("beta", 0) * self.log("labor")
        return flexible + params.get("theta", 0) * self.log("materials") + capital

    def fit(self, predict, start, *, effects=None, weights=None, instruments=None):
        """scipy's least_squares on every parameter and dummy, and the clustered sandwich."""
        names, y = list(start), self.log("output")
        effects = dummies(self.rows) if effects is None else effects
        root = np.ones(len(y)) if weights is None else np.sqrt(weights)
        basis = None
        if instruments is not None:
            basis = np.linalg.qr(root[:, None] * np.column_stack([instruments, effects]))[0]

        def residuals(theta):
            own = predict(dict(zip(names, theta, strict=False)))
            return root * (y - own - effects @ theta[len(names) :])

        def jacobian(theta):
            steps = theta + 1e-30j * np.eye(len(theta))[: len(names)]
            slopes = [residuals(step).imag / 1e-30 for step in steps]
            return np.column_stack([*slopes, -root[:, None] * effects])

        def reduce(x):
            return x if basis is None else basis.T @ x

        theta = np.append(
            list(start.values()), np.linalg.lstsq(effects, y - predict(start), rcond=None)[0]
        )
        theta = least_squares(
            lambda t: reduce(residuals(t)),
            theta,
            lambda t: reduce(jacobian(t)),
            x_scale="jac",
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
        ).x
        errors, slopes = residuals(theta), jacobian(theta)
        fitted = slopes if basis is None else basis @ reduce(slopes)
        influence = self.by_plant(np.linalg.pinv(fitted).T * errors[:, None])[:, : len(names)]
        plants, n = len(influence), len(y)
        cov = plants / (plants - 1) * (n - 1) / (n - len(theta)) * influence.T @ influence
        params = pd.Series(theta[: len(names)], names)
        return Fit(params, pd.DataFrame(cov, names, names), errors / root, slopes)

    def by_plant(self, values):
        return pd.DataFrame(values).groupby(self.rows["plant"].to_numpy()).sum().to_numpy()


def neutral_start(names):
    """A start for the oracle that owes nothing to the fit under test."""
    values = {"gamma": 0.05, "tau": 2.0, "beta": 0.3, "theta": 0.5, "alpha": 0.1, "scale": 1.0}
    return {name: values.get(name.partition("[")[0], 0.01) for name in names}


def assert_same_fit(fit, expected):
    """Estimates to a hundred-thousandth of a standard error, and covariances to 1e-5."""
    assert fit.converged
    errors = np.sqrt(np.diag(expected.cov))
    np.testing.assert_allclose((fit.params - expected.params) / errors, 0, atol=1e-5)
    np.testing.assert_allclose((fit.cov - expected.cov) / np.outer(errors, errors), 0, atol=1e-5)
    np.testing.assert_allclose(fit.residuals, expected.residuals, atol=1e-6)
