"""A model's likelihood, as the fitting core takes it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastkf._arrays import Array
from fastkf._kernels import fit
from fastkf._kernels.kalman import Workspace
from fastkf.compat.statsmodels._coordinates import Coordinates
from fastkf.compat.statsmodels._gradient import read_numbers
from fastkf.compat.statsmodels._reading import read_data
from fastkf.compat.statsmodels._record import Unsupported
from fastkf.estimation import Polynomial, free_constraints, new_optimiser

BAD_POINT = ValueError, ArithmeticError  # from a model's own code, far from where it was tested


class _FlatForm:
    """Tells the kernel's `Function` that every result is already its vector of numbers."""

    keys, plain, starts = None, (), ()
    flatten = staticmethod(np.asarray)

    @staticmethod
    def reject(error: Exception, values: Mapping[str, Any]) -> None:
        if not isinstance(error, BAD_POINT):
            raise error


class Problem:
    """`update` as a function from parameters to the engine's numbers. See `Objective`."""

    form = _FlatForm

    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, self.layout = coordinates, coordinates.layout
        self._ssm, values = coordinates.transform.model.ssm, self.layout.starts
        coordinates.transform.update(coordinates.params(values))
        self._task, numbers = self._ssm._read({}), read_numbers(self._ssm)
        self._data, self._form, self.states = (
            self._task.y.tobytes(),
            numbers.form,
            len(numbers.starts),
        )
        numbers = numbers.scaled(values["scale"][0]) if "scale" in values else numbers
        self._first = numbers._replace(arrays=[np.array(own, order="C") for own in numbers.arrays])
        workspace = self.new_workspace()
        if not workspace.evaluate(False):
            raise Unsupported("the starting values have no likelihood")
        self.counts = workspace.sums[:2]

    def new_workspace(self) -> Workspace:
        return self._first.workspace(self._task, checks=True)

    def build(self, **values: Any) -> Array:
        self._coordinates.transform.update(self._coordinates.params(values))
        numbers = read_numbers(self._ssm)
        flat: Array = (numbers.scaled(values["scale"][0]) if "scale" in values else numbers).flat()
        if numbers.form != self._form or flat.dtype != np.float64:
            raise Unsupported("a matrix changes its shape or type")
        if read_data(self._ssm).tobytes() != self._data:
            raise Unsupported("the data change with the parameters")
        return flat

    def explain(self, x: Array) -> None:
        raise Unsupported("a covariance is not symmetric, or a stationary block is not closed")


class Staged(Problem):
    """The transform is called, and a `polynomial` of its result stands for `update`."""

    def __init__(self, coordinates: Coordinates, polynomial: Polynomial) -> None:
        super().__init__(coordinates)
        self._polynomial, self._constants = polynomial, self._first.flat()

    def build(self, **values: Any) -> Array:
        own, numbers = self._polynomial, self._constants.copy()
        entries = np.concatenate([self._coordinates.params(values), values.get("scale", ()), [1]])
        terms = own.coefficients * entries[own.monomials].prod(axis=1)[own.owners]
        numbers[own.places] = np.bincount(own.slots, terms, len(own.places))
        return np.asarray(numbers)


def called_optimiser(loglike: Callable[[Array], float], k: int) -> fit.Optimiser:
    """For a function of k free coordinates, which is differenced."""

    def evaluate(x: Array) -> float:
        try:
            return loglike(x)
        except BAD_POINT:
            return -np.inf

    constraints, each = free_constraints(k), np.arange(k)
    identity = Polynomial.from_table(k, each, each[:, None], np.eye(k)).compile()
    likelihood = fit.Likelihood(fit.Called(evaluate, k), constraints, identity, (0, 0), None)
    return new_optimiser(likelihood, constraints)
