"""The covariance of estimates, within the directions where their likelihood is curved."""

from typing import NamedTuple

import numpy as np

from fastkf._arrays import Array, Mask

COVARIANCES = {"hessian": "Hessian", "opg": "outer product", "sandwich": "sandwich"}
_SINGULAR = 1e-6  # an eigenvalue of the scores' outer product, where the Hessian's are one


class Precision(NamedTuple):
    """In units of the scales, the covariance is root root'. `flat` holds the level directions."""

    root: Array
    flat: Array

    @classmethod
    def from_axes(cls, axes: Array, curvatures: Array, curved: Mask) -> "Precision":
        """From the principal axes of minus the Hessian, as rows."""
        curved = curved & (curvatures > 0)
        return cls(axes[curved].T / np.sqrt(curvatures[curved]), axes[~curved].T)

    @classmethod
    def unknown(cls, size: int) -> "Precision":
        return cls(np.full((size, 1), np.nan), np.zeros((size, 0)))

    def with_scores(self, kind: str, scores: Array, *, full_rank: bool = True) -> "Precision":
        """The outer product's inverse or the sandwich, from a row of scores per period."""
        white = scores @ self.root  # in these coordinates the Hessian is minus the identity
        if np.isfinite(white).all():
            sizes, directions = np.linalg.eigh(white.T @ white)
            # Scores sum to zero, so with too few periods their outer product is singular.
            if sizes.min(initial=1) > _SINGULAR or not full_rank:
                factors = np.maximum(sizes, 0) ** (-0.5 if kind == "opg" else 0.5)
                return self._replace(root=self.root @ (directions * factors))
        return self._replace(root=self.unknown(len(self.root)).root)

    def unidentified(self, jacobian: Array, share: float) -> Mask:
        """The values, with these rows of derivatives, that move along a level direction."""
        if not self.flat.size:
            return np.zeros(jacobian.shape[:-1], bool)
        largest = abs(jacobian).max(axis=-1, keepdims=True)
        relative = jacobian / np.where(largest > 0, largest, 1)
        sizes = np.linalg.norm(relative, axis=-1)
        return np.asarray(np.linalg.norm(relative @ self.flat, axis=-1) > share * sizes)
