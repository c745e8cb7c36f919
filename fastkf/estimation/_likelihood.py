"""The likelihood of a user's function from parameters to matrices, as the kernels take it."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from fastkf._arrays import Array, Indices
from fastkf._kernels import fit
from fastkf._kernels.kalman import Workspace
from fastkf.estimation._form import Form, describe
from fastkf.estimation._layout import Layout
from fastkf.estimation._polynomial import Polynomial, find_polynomial
from fastkf.estimation._search import Maximum, new_optimiser
from fastkf.estimation._trial import Trials
from fastkf.statespace import Sample, StateSpace, find_scores, new_workspace, read_sample

Build = Callable[..., Mapping[str, Any] | StateSpace]


class NotPolynomialError(Exception):
    """A search has been where the function and its polynomial differ."""


class Problem:
    """A function, its parameters and its data. It never changes, and pickles if they do."""

    def __init__(self, y: Any, build: Build, layout: Layout) -> None:
        self.layout, self.build = layout, build
        values = layout.complete(None)
        try:
            self.form = Form(build(**values))
            first = self.form.model
            self.trials = Trials(first, read_sample(y, first._matrices).detached())
            self.states, self.counts = first.n_states, self.trials.counts
        except Exception as error:
            error.add_note(f"This was at the starting values: {describe(values)}")
            raise

    def holding(self, values: Mapping[str, Any]) -> "Problem":
        """The same, with the fixed parameters at these values."""
        other = copy(self)
        other.layout = copy(self.layout)
        other.layout.fixed = {name: values[name] for name in self.layout.fixed}
        return other

    def new_workspace(self) -> Workspace:
        first = self.form.model
        return new_workspace(first._matrices, first._start, self.trials.sample.values, checks=True)

    def state_space(self, values: Mapping[str, Any]) -> StateSpace:
        return self.form.assemble(self.build(**values))

    def explain(self, x: Array) -> str | None:
        """Why this point is rejected, if Python can tell. Any other error is raised."""
        values: dict[str, Any] = {}
        try:
            values = self.layout.values(x)
            self.trials.loglike(self.state_space(values))
        except Exception as error:
            self.form.reject(error, values)
            return str(error)
        return None


class Derivatives(NamedTuple):
    """Of the numbers in `places`, with a row per coordinate, in units of its scale."""

    places: Indices
    rows: Array

    def scores(self, model: StateSpace, sample: Sample) -> Array:
        with np.errstate(all="ignore"):
            return find_scores(model._matrices, model._start, sample.values, *self)


class Source(Protocol):
    """What an objective needs of a problem."""

    layout: Layout
    states: int
    counts: tuple[int, int]

    @property
    def form(self) -> Any: ...
    @property
    def build(self) -> Callable[..., Any]: ...
    def new_workspace(self) -> Workspace: ...
    def explain(self, x: Array) -> str | None: ...


_Source = TypeVar("_Source", bound=Source)


class Objective(Generic[_Source]):
    """A problem's kernels, for one thread. Without a polynomial, they call its function."""

    def __init__(
        self, problem: _Source, polynomial: Polynomial | None = None, *, exact: bool = False
    ) -> None:
        self.problem, self._polynomial = problem, polynomial
        layout, self._workspace = problem.layout, problem.new_workspace()
        self._constants = self._workspace.numbers.copy()
        self._function = fit.Function(
            problem.build, layout.names, layout.fixed, problem.form, self._constants, problem.states
        )
        self.constraints = layout.constraints()
        self._likelihood = fit.Likelihood(
            self._workspace,
            self.constraints,
            self._function if polynomial is None else polynomial.compile(),
            problem.counts,
            problem.explain,
            exact,
        )
        self.optimiser = new_optimiser(self._likelihood, self.constraints)

    @property
    def is_polynomial(self) -> bool:
        return self._polynomial is not None

    def find_polynomial(self) -> Polynomial | None:
        return find_polynomial(self._function, self.problem.layout, self._constants)

    def confirm(self, found: Maximum) -> None:
        """Check a polynomial around a maximum, and where each entry has been least or greatest."""
        if self._polynomial is None:
            return
        step = found.scales * (1.5 - np.arange(len(found.x)) * 0.618034 % 1)
        around = (self.constraints.entries(found.x + h * step) for h in (0, 1, -1, 1e-2, -1e-2))
        points = np.vstack([self._likelihood.extremes, *(own for own in around if own is not None)])
        if not self._polynomial.matches(self._function, self._constants, points):
            raise NotPolynomialError

    @property
    def rejected(self) -> Array | None:
        """The latest bad point."""
        return self._likelihood.rejected

    def rejection(self) -> str | None:
        """Why the latest bad point was bad."""
        return None if (x := self.rejected) is None else self.problem.explain(x)

    def derivatives(self, x: Array, scales: Array) -> Derivatives | None:
        """None beside a rejected point."""
        found = self._likelihood.jacobian(x, scales)
        return None if found is None else Derivatives(found[0], found[1] * scales[:, None])
