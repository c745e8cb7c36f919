"""Paths of a statsmodels representation, from the variates that statsmodels would use."""

from collections.abc import Sequence
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf
from statsmodels.tsa.statespace import simulation_smoother

from fastkf._arrays import Array
from fastkf._errors import warn_caller
from fastkf._kernels import kalman
from fastkf.compat import times, turned
from fastkf.compat.statsmodels._record import Unsupported

# The keyword of a seed: statsmodels 0.15 renamed it.
SEED = list(signature(simulation_smoother.SimulationSmoother.simulator).parameters)[-1]
generator_of = simulation_smoother.check_random_state
VARIATES = (
    "measurement_disturbance_variates",
    "state_disturbance_variates",
    "initial_state_variates",
)
_FEW = 16  # columns, up to which a matrix product is as quick as scaling each


class Source(NamedTuple):
    """Where the errors, the shocks or the first state come from."""

    given: Any = None  # or else standard normals are drawn
    final: bool = False  # those given already have their covariance, and the state its mean


_DRAWN = Source()


def sources(options: dict[str, Any], names: Sequence[str]) -> list[Source]:
    return [
        _DRAWN
        if options.get(name) is None
        else Source(options[name], bool(options.get(f"pretransformed_{name}")))
        for name in names
    ]


def read_variates(given: Any, size: int) -> Array:
    """(1, size)"""
    values = np.asarray(given)
    if values.size != size or values.dtype.kind not in "biuf":
        raise Unsupported("the given variates are not real, or are too few or too many")
    return values.astype(np.float64).reshape(1, size)


def draw(generator: Any, given: Sequence[Any], sizes: Sequence[int], count: int) -> list[Array]:
    """(count, size) for each size. A repetition draws all that is not given before the next."""
    wanted = sum([size for values, size in zip(given, sizes, strict=True) if values is None])
    normals = generator.standard_normal((count, wanted))
    parts, first = [], 0
    for values, size in zip(given, sizes, strict=True):
        if values is None:
            parts.append(normals[:, first : first + size])
            first += size
        else:
            parts.append(values if len(values) == count else values.repeat(count, axis=0))
    return parts


def roots(covariances: Array, name: str) -> Array:
    """The Cholesky factors of a stack, as LAPACK leaves them even where it fails."""
    if covariances.shape[1] == 1 and min(covariances.ravel().tolist()) >= 0:
        return np.sqrt(covariances)
    if len(covariances) > 1:
        try:
            return np.asarray(np.linalg.cholesky(covariances), dtype=np.float64)
        except np.linalg.LinAlgError:
            pass
    return np.array([_root(cov, name) for cov in covariances])


def start_root(ssm: Any, cov: Array) -> Array:
    """Only statsmodels' own starts keep its factor, which fails at the first diffuse state."""
    idle = (cov.diagonal() == 0) & ssm._exact_diffuse
    root: Array = roots((cov + np.diag(idle))[None], "the initial state")[0] - np.diag(idle)
    return root


def _root(cov: Array, name: str) -> Array:
    root: Array
    root, failed = dpotrf(cov, lower=True)
    if failed and not abs(root @ root.T - cov).max() <= 1e-6 * abs(cov).max():
        warn_caller(
            f"The covariance of {name} is not positive definite, and statsmodels' factor of it "
            "gives these draws another covariance. Add a tiny number to its diagonal, or pass "
            "draws of your own."
        )
    return root if len(cov) > 1 or not failed else np.full((1, 1), np.nan)


def correlated(stack: Array) -> bool:
    return bool(np.count_nonzero(stack) > np.count_nonzero(stack.diagonal(0, 1, 2)))


def coloured(normals: Array, factors: Array | None, size: int) -> Array:
    """(draws, n, size), from rows of normals and a factor for all periods or for each."""
    normals = normals.reshape(len(normals), -1, size)
    if factors is None:
        return normals.copy()
    if size == 1 or (size > _FEW and not correlated(factors)):
        return np.multiply(normals, factors.diagonal(0, 1, 2), order="C")
    return np.ascontiguousarray(times(factors, normals))


def own_start(ssm: Any) -> tuple[Array, Array]:
    """The first state's mean and covariance, with statsmodels' own round-off.

    The factor of a covariance that is nearly singular depends on its last digits.
    """
    ssm._initialize_representation()
    compiled = ssm._statespaces["d"]
    compiled.initialize(ssm.initialization)
    return np.array(compiled.initial_state), np.array(compiled.initial_state_cov)


def propagate(
    system: kalman.System, selection: Array, starts: Array, shocks: Array, errors: Array
) -> Array:
    """The states, (draws, n + 1, m). `errors` become the observations."""
    loadings = np.ascontiguousarray(turned(selection))
    return kalman.simulate_states(system, np.ascontiguousarray(starts), shocks, loadings, errors)
