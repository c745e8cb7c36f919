"""Which variables the observed ones would reveal, if there were no further shocks."""

import numpy as np
from numpy.typing import NDArray

from fastkf._arrays import Array

_ZERO = 1e-9


def reconstructible(transition: Array, design: Array, loadings: Array) -> NDArray[np.bool_]:
    """A variable qualifies if every state that leaves no trace in the data soon leaves it too.

    Subspaces are carried as orthonormal bases, since powers of the transition lose small roots.
    """
    identity, step = np.eye(len(transition)), transition / np.linalg.norm(transition, 2)
    seen = _span((design / np.linalg.norm(design, axis=1, keepdims=True)).T)
    while (wider := _span(np.hstack([seen, step.T @ seen]))).shape != seen.shape:
        seen = wider
    hidden = _span(identity - seen @ seen.T)
    # A state with a zero root vanishes by itself. Projecting keeps round-off from leading outside.
    while (lasting := _span(hidden.T @ step @ hidden)).shape[1] < hidden.shape[1]:
        hidden = hidden @ lasting
    exposure = np.linalg.norm(loadings @ hidden, axis=1) / np.linalg.norm(loadings, axis=1)
    return np.asarray(exposure < 100 * _ZERO)


def _span(columns: Array) -> Array:
    if not columns.size:
        return columns
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, sizes > _ZERO]
