"""The model as the kernel sees it: regressors, constraints, and the layout of a point.

A point is (b, G, S, M), as `pyx/translog/likelihood.pxi` defines them. b holds B by lower rows,
then α and the drift, then the trend model's biases and acceleration, then any added coefficients.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from fastkf._kernels.fit import Optimiser
from fastkf._kernels.translog import Concavity, Likelihood
from fastkf.estimation import free_constraints, new_optimiser
from fastkf.models import Floats
from fastkf.models.translog._sample import Sample

STEP = 1e-5  # of a difference, in units of the scales
_LEAST_UNIT = 1e-6


class Parts(NamedTuple):
    """A point as matrices. The last two have no columns in the trend model."""

    coefficients: Floats
    root: Floats  # G
    loadings: Floats  # S
    free: Floats  # M

    @property
    def dynamics(self) -> Floats:
        """A, the transition of the standardised states."""
        square = np.eye(len(self.free)) + self.free @ self.free.T
        return 2 * np.linalg.solve(square, self.free)

    @property
    def shock_root(self) -> Floats:
        """The symmetric root of I - A A', which keeps its digits where that is singular."""
        identity = np.eye(len(self.free))
        return 2 * np.linalg.inv(identity + self.free @ self.free.T) - identity


def price_terms(prices: Floats) -> Floats:
    """What multiplies B's lower rows and then α in the price equation."""
    i, j = np.tril_indices(prices.shape[1])
    return np.column_stack([prices[:, i] * prices[:, j] * np.where(i == j, 0.5, 1), prices])


def symmetric(entries: Floats, n: int) -> Floats:
    i, j = np.indices((n, n))
    high = np.maximum(i, j)
    return np.asarray(entries[high * (high + 1) // 2 + np.minimum(i, j)])


class Problem:
    """A sample with the price terms to use, actual or fitted, and regressors to add for a test."""

    def __init__(self, sample: Sample, terms: Floats, added: Floats | None = None) -> None:
        self.sample, self.terms, self.latent = sample, terms, sample.spec.latent
        self.periods, self.n = sample.shares.shape
        self.added = np.zeros((self.periods, 0)) if added is None else added
        self.n_beta = self.n * (self.n - 1) // 2
        self.prices = np.ascontiguousarray(terms[:, self.n_beta :])
        shares = sample.shares[:, :-1]
        self.y = np.ascontiguousarray(np.column_stack([shares, sample.output_price]))
        self.regressors = self._regressors()
        self.n_coefficients = len(self.regressors)
        # (years, k, k): B may not exceed any of these.
        self.limits = shares[:, :, None] * (np.eye(self.n - 1) - shares[:, None, :])
        # The Törnqvist index of technical change, in the sign of the price function.
        weighted = (shares[1:] + shares[:-1]) / 2 * np.diff(sample.prices, axis=0)
        self.growth = np.diff(sample.output_price) - weighted.sum(axis=1)
        # Where output is measured by the inputs, that index is constant and gives no unit.
        price_unit = max(self.growth.std(), 0.02 * np.diff(sample.output_price).std())
        units = np.append(np.diff(shares, axis=0).std(axis=0), price_unit)
        self.units = np.maximum(units, _LEAST_UNIT)
        self._lower = np.tri(self.n, dtype=bool)

    def with_terms(self, terms: Floats) -> "Problem":
        other = copy(self)
        other.terms, other.prices = terms, np.ascontiguousarray(terms[:, self.n_beta :])
        other.regressors = other._regressors()
        return other

    def likelihood(self) -> Likelihood:
        return Likelihood(self.y, self.regressors, self.prices, self.units, self.latent)

    def barrier(self) -> Concavity:
        return Concavity(np.ascontiguousarray(self.limits.transpose(1, 2, 0)))

    def optimiser(self) -> Optimiser:
        likelihood = self.likelihood()
        constraints = free_constraints(likelihood.size)
        return new_optimiser(likelihood, constraints, barrier=self.barrier(), hessian_step=STEP)

    def split(self, point: Floats) -> Parts:
        n, first = self.n, self.n_coefficients
        size, m = n * (n + 1) // 2, n * self.latent
        loadings = np.zeros((n, m))
        loadings[self._lower[:, :m]] = point[first + size : first + 2 * size]
        free = point[first + 2 * size :].reshape(m, m)
        return Parts(point[:first], symmetric(point[first:], n), loadings, free)

    def join(self, parts: Parts) -> Floats:
        loadings = parts.loadings[self._lower[:, : len(parts.free)]]
        return np.concatenate(
            [parts.coefficients, parts.root[self._lower], loadings, parts.free.ravel()]
        )

    def beta(self, point: Floats) -> Floats:
        """B for all inputs: homogeneity gives the last row and column."""
        return self.complete(self.complete(symmetric(point, self.n - 1)).T)

    def alpha(self, point: Floats) -> Floats:
        own = point[self.n_beta : self.n_beta + self.n - 1]
        return np.append(own, 1 - own.sum())

    def trend(self, point: Floats) -> tuple[Floats, float]:
        """The constant yearly changes of the biases and of technology, and the acceleration."""
        k, first = self.n - 1, self.n_beta + self.n - 1
        if self.latent:
            return np.append(np.zeros(k), point[first]), 0.0
        return np.append(point[first + 1 : first + 1 + k], point[first]), point[first + 1 + k]

    def obs_cov(self, parts: Parts) -> Floats:
        root = self.units[:, None] * parts.root
        return np.asarray(root @ root.T)

    def signal(self) -> Floats:
        """(years, n, n): the effect of the biases and of technology on y."""
        design = np.tile(np.eye(self.n), (self.periods, 1, 1))
        design[:, -1, :-1] = self.prices
        return design

    @staticmethod
    def complete(values: Floats) -> Floats:
        """Append the column that makes each row add to zero."""
        return np.concatenate([values, 0 - values.sum(axis=-1, keepdims=True)], axis=-1)

    def _regressors(self) -> Floats:
        """(coefficients, years, n): the effect of each coefficient on y."""
        n, k, first = self.n, self.n - 1, self.terms.shape[1]
        own = first + 1 + (0 if self.latent else n)
        regressors = np.zeros((own + n * self.added.shape[1], self.periods, n))
        regressors[:first, :, k] = self.terms.T
        time = np.arange(self.periods, dtype=float)
        regressors[first, :, k] = time
        for i in range(k):
            for j in range(i + 1):
                entry = regressors[i * (i + 1) // 2 + j]
                entry[:, i], entry[:, j] = self.prices[:, j], self.prices[:, i]
            regressors[self.n_beta + i, :, i] = 1
            if not self.latent:
                regressors[first + 1 + i, :, i] = time
                regressors[first + 1 + i, :, k] = time * self.prices[:, i]
        if not self.latent:
            regressors[first + n, :, k] = time**2 / 2
        for i in range(n):
            regressors[own + i :: n, :, i] = self.added.T
        return regressors
