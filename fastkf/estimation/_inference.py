"""What the maximum of a user's model says of its own precision."""

from functools import cached_property

import numpy as np

from fastkf._arrays import Array, Mask
from fastkf._errors import NumericalError
from fastkf.estimation._diffuse import scaling_coordinates
from fastkf.estimation._likelihood import Objective, Problem
from fastkf.estimation._precision import Precision
from fastkf.estimation._search import Maximum
from fastkf.statespace import StateSpace

_FLAT_SHARE = 1e-3


class Inference:
    """Each mask runs over the layout's labels. It keeps the data, but not the user's function."""

    def __init__(
        self, objective: Objective[Problem], found: Maximum, at_bound: Mask, model: StateSpace
    ) -> None:
        self._layout, self._sample = objective.problem.layout, objective.problem.trials.sample
        self._model, self._found, self._held = model, found, at_bound
        self._derivatives = objective.derivatives(found.x, found.scales)
        self.scaling = scaling_coordinates(objective, found, model, self._derivatives)
        self.at_bound = self._layout.on_boundary(at_bound)
        self._jacobian = objective.constraints.jacobian(found.x) * (found.scales * ~at_bound)
        if found.information is None:
            self._precision = Precision.unknown(len(found.x))
            self.unidentified = np.zeros(len(found.x), bool)
            return
        self._precision = Precision.from_axes(
            *objective.optimiser.axes(
                found.x, found.scales, found.idle, found.information, ~at_bound
            )
        )
        flat = self._precision.unidentified(self._jacobian, _FLAT_SHARE)
        self.unidentified = (flat | found.idle) & ~self.at_bound

    @cached_property
    def _scaled_scores(self) -> Array:
        if self._derivatives is None:
            return np.full((len(self._sample.values), len(self._held)), np.nan)
        return self._derivatives.scores(self._model, self._sample)

    def scores(self) -> Array:
        x, scales = self._found.x, self._found.scales
        singular = self._held | (x == self._layout.constraints().nearest_bounds(x))
        return self._layout.in_entries(x, self._scaled_scores / scales, singular)

    def covariance(self, kind: str) -> Array:
        """By the delta method; NaN for an estimate without a standard error."""
        precision, lacking = self._precision, self.at_bound | self.unidentified
        if kind != "hessian":
            precision = precision.with_scores(kind, np.where(self._held, 0, self._scaled_scores))
        root = self._jacobian @ precision.root
        root[lacking] = np.nan
        largest = abs(root).max(axis=1, initial=0)
        for label, size in zip(self._layout.labels, largest.tolist(), strict=True):
            if size > 1e150 or 0 < size < 1e-150:
                raise NumericalError(
                    f"The standard error of {label} is about {size:.0e}, so its square is beyond "
                    "float64. Rescale the data."
                )
        cov: Array = root @ root.T
        cov[lacking | lacking[:, None]] = np.nan
        return cov
