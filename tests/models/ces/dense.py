"""The error-correction equation by dense generalised least squares, with no filter."""

import numpy as np
import pandas as pd

import fastkf as fk

INPUTS = {"prices": ("r", "w"), "quantities": ("K", "L")}


def model(data, **options):
    return fk.CESModel(data, **INPUTS, **options)


def ratios(data):
    data = data.set_index("year").reindex(range(data["year"].min(), data["year"].max() + 1))
    s = np.log(data["r"] * data["K"] / (data["w"] * data["L"]))
    return s, np.log(data["r"] / data["w"]), np.log(data.get("r_short", data["r"]) / data["w"])


def columns(s, p, short, lags, sigma=None):
    """Δs and the regressors in the years that have them all."""
    terms = {"alpha": s.shift(), "b": p.shift()}
    if sigma is not None:
        terms = {"alpha": (s - (1 - sigma) * p).shift()}
    terms["kappa[0]"] = short.diff()
    for i in range(1, lags + 1):
        terms[f"kappa[{i}]"], terms[f"omega[{i}]"] = short.diff().shift(i), s.diff().shift(i)
    table = pd.DataFrame({**terms, "y": s.diff()}).dropna()
    return table.pop("y"), table


def trend_cov(years, first, smoothing):
    """Of a twice-summed noise that starts after the first year, in units of var(ε)."""
    weights = np.maximum(np.subtract.outer(np.asarray(years), np.arange(first, max(years))), 0)
    return weights @ weights.T / smoothing


class Dense:
    def __init__(self, y, x, smoothing):
        self.y, self.x, self.smoothing = y, x, smoothing
        self.years = years = y.index.to_numpy()
        self.design = np.column_stack([np.ones(len(y)), years - years[0], x])
        cov = np.eye(len(y)) + trend_cov(years, years[0], smoothing)
        self.precision = np.linalg.inv(cov)
        information = self.design.T @ self.precision @ self.design
        self.linear = np.linalg.solve(information, self.design.T @ self.precision @ y.to_numpy())
        errors = y.to_numpy() - self.design @ self.linear
        self.residuals = self.precision @ errors
        self.df = len(y) - len(self.linear)
        self.variance = errors @ self.residuals / self.df
        self.cov = self.variance * np.linalg.inv(information)
        volume = np.linalg.slogdet(cov)[1] + np.linalg.slogdet(information)[1]
        deviance = len(y) * np.log(2 * np.pi) + self.df * (np.log(self.variance) + 1) + volume
        self.loglike = -deviance / 2
        self.alpha = self.linear[2]
        self.sigma = 1 + self.linear[3] / self.alpha

    @classmethod
    def of(cls, data, smoothing, lags, sigma=None):
        return cls(*columns(*ratios(data), lags, sigma), smoothing)

    def states(self, steps=0):
        """The mean and covariance of (the trend in every year, the coefficients).

        This is least squares with a penalty on the trend's second difference.
        """
        n = self.years[-1] - self.years[0] + 1 + steps
        design = np.column_stack([np.eye(n)[self.years - self.years[0]], self.x])
        penalty = np.diff(np.eye(n, design.shape[1]), 2, axis=0)
        inverse = np.linalg.inv(design.T @ design + self.smoothing * penalty.T @ penalty)
        return inverse @ design.T @ self.y.to_numpy(), self.variance * inverse, n


def with_gaps(data):
    """A year that is absent, a missing value, a late start, and a second price of capital."""
    data = data[data["year"] != 1980].copy()
    data.loc[data["year"].isin([1950, 1999]), "K"] = np.nan
    return data.assign(r_short=data["r"] * np.exp(0.003 * np.sin(data["year"] ** 2)))


SHORT_RUN = {"short_run_prices": ("r_short", "w")}
