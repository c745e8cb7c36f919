"""The kernels' output for consecutive periods, and how statsmodels would have filtered each."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fastkf._arrays import Array, writable
from fastkf._kernels.kalman import Run
from fastkf.compat import times, turned
from fastkf.compat.statsmodels._likelihood import check
from fastkf.compat.statsmodels._reading import Model
from fastkf.statespace import has_covariances

_STRETCH_SIZE = 1 << 15  # doubles in the arrays of a stretch, when memory is conserved


def diagonals(stack: Array) -> Array:
    """A view that can be written through."""
    view: Array = np.einsum("tii->ti", stack)
    return view


def after(stack: Array, matrices: Array, out: Array | None = None) -> Array:
    """stack @ matrices, as one large product if the matrices are constant."""
    product: Array
    if len(matrices) > 1:
        product = np.matmul(stack, matrices, out=out)
        return product
    (n, rows, inner), columns = stack.shape, matrices.shape[2]
    flat = None if out is None else out.reshape(n * rows, columns)
    product = np.dot(stack.reshape(n * rows, inner), matrices[0], out=flat)
    return product.reshape(n, rows, columns)


def sandwich(outer: Array, covs: Array, out: Array | None = None) -> Array:
    """A S A', for symmetric matrices S."""
    return after(turned(after(covs, turned(outer))), turned(outer), out)


class Stretch:
    """The result of Run.filter_entries or Run.smooth_steps, with the model and data of its periods.

    statsmodels takes a period's series one at a time if it is diffuse, if F is singular, or if it
    is told to. Its arrays mean something else in those periods, which are called sequential here.
    """

    def __init__(
        self, model: Model, y: Array, run: Run, arrays: dict[str, Array], first: int, told: bool
    ) -> None:
        n = len(arrays["loglike_obs"])
        self.first, self.last = first, first + n == len(y)
        if n < len(y):
            rows = slice(first, first + n)
            model = Model._make([*(s[rows] if len(s) > 1 else s for s in model[:6]), *model[6:]])
            y = y[rows]
        self.model, self.y, self.seen = model, y, y == y
        self.arrays = arrays
        self.diffuse = max(run.diffuse_periods - first, 0)
        self._fragile = max(run.fragile_periods - first, 0)
        entries = arrays["innovations"].transpose(2, 0, 1)
        self.innovations, self.variances, self.diffuse_variances = entries
        ordinary = self.variances > 0
        if self.diffuse:
            ordinary &= self.diffuse_variances == 0
        self.precisions = np.divide(1.0, self.variances, out=np.zeros(y.shape), where=ordinary)
        singular = (ordinary != self.seen).any(axis=1)
        singular[: self.diffuse] = False
        self.univariate = singular | told
        self.sequential = self.univariate.copy()
        self.sequential[: self.diffuse] = True

    @cached_property
    def correlated(self) -> bool:
        return has_covariances(self.model.obs_cov)

    @property
    def diffuse_cov(self) -> Array:
        cov = self.arrays.get("predicted_diffuse_cov")
        return np.zeros(self.arrays["predicted_cov"].shape) if cov is None else cov

    def forecasts(self) -> tuple[Array, Array]:
        """From the past alone, and their errors."""
        model = self.model
        forecasts = model.obs_intercept + times(model.design, self.arrays["predicted_mean"][:-1])
        return forecasts, self.y - forecasts

    @cached_property
    def forecast_cov(self) -> Array:
        cov = self.arrays["predicted_signal_cov"]
        single = self.y.shape[1] == 1
        if not (single and self.seen.all()):
            self.complete_signal(cov, self.arrays["predicted_cov"][:-1])
            cov += self.model.obs_cov
        if single:
            np.copyto(cov[:, 0], self.variances, where=self.seen)
        return cov

    def complete_signal(self, signal_cov: Array, state_cov: Array) -> None:
        """Write Z P Z' after the first periods, for which the kernels found it without P."""
        design, rest = self.model.design, slice(self._fragile, None)
        if self._fragile < len(signal_cov):
            sandwich(design[rest] if len(design) > 1 else design, state_cov[rest], signal_cov[rest])


def filter_stretches(
    model: Model, y: Array, told: bool, conserve: bool, covariances: bool = True
) -> Iterator[Stretch]:
    """The last stretch has covariances in any case."""
    (n, p), m = y.shape, len(model.mean)
    full = max(_STRETCH_SIZE // (2 * m * (m + 1) + p * (p + 8)), 1) if conserve else n
    rows = full if covariances else max(_STRETCH_SIZE // (2 * m + 8 * p), 1)
    run, first = model.run(y), 0
    while first < n:
        last = n - first <= full
        count = n - first if last else min(rows, n - first - 1)
        arrays = run.filter_entries(count, covariances or last)
        check(run)
        for array in arrays.values():
            writable(array)
        yield Stretch(model, y, run, arrays, first, told)
        first += count
