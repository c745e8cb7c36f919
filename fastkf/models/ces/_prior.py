"""The proper prior of the authors' R package, in place of the diffuse start."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from fastkf._arguments import as_list, real_number
from fastkf._errors import InputError
from fastkf.models import Floats

_SCAN = np.linspace(0, 1, 65)
_HALVINGS = 42


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Independent normal starting states, as in the R package CESKalman.

    Estimates then depend on these values and on the units of the data.

    Parameters
    ----------
    sigma, alpha : float or sequence of float
        The values on which the prior is centred. Given several, each model takes the pair with
        the highest likelihood.
    variance : float
        The variance of every starting state.
    """

    sigma: float | Sequence[float] = 0.5
    alpha: float | Sequence[float] = -0.3
    variance: float = 5.0

    def __post_init__(self) -> None:
        for name in ("sigma", "alpha"):
            values = tuple(real_number(name, value) for value in as_list(getattr(self, name)))
            if not values:
                raise InputError(f"{name} must hold at least one number.")
            object.__setattr__(self, name, values[0] if len(values) == 1 else values)
        object.__setattr__(self, "variance", real_number("variance", self.variance, 1e-12, 1e12))


def prior_root(prior: Prior, size: int) -> Floats:
    """A square root of the covariance of (level, slope, coefficients) at time 0."""
    root = np.eye(size)
    # The package's three trend states a, b, c make the level a + b + c and the slope b + c.
    root[:2, :2] = [[1, np.sqrt(2)], [0, np.sqrt(2)]]
    return root * float(np.sqrt(prior.variance))


def _means(prior: Prior, first_row: Floats, size: int, free: bool) -> Floats:
    """(samples, pairs, size)"""
    alpha, sigma = np.array(list(product(as_list(prior.alpha), as_list(prior.sigma)))).T
    means = np.zeros((len(first_row), len(alpha), size))
    means[..., 0] = first_row[:, :1] - (1 - sigma) * first_row[:, 1:2]
    means[..., 2] = alpha
    if free:
        means[..., 3] = (sigma - 1) * alpha
    return means


def posterior(
    prior: Prior, triangles: Floats, first_row: Floats, nobs: int, free: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """The coefficients, var(ε) by maximum likelihood, the deviance there, and the prior's mean.

    With the triangle [[R, r], [0, ρ]], R root = U D V' and z = U'(r - R mean), the deviance is

        (n - size) log v + ρ²/v + Σ log(v + D²) + Σ z²/(v + D²).
    """
    count, size = len(triangles), triangles.shape[1] - 1
    upper, right = triangles[:, :size, :size], triangles[:, :size, size]
    root, means = prior_root(prior, size), _means(prior, first_row, size, free)
    left, singular, rotation = np.linalg.svd(upper @ root)
    z = (right[:, None] - means @ upper.transpose(0, 2, 1)) @ left  # (samples, pairs, size)
    ssr, d2, z2 = triangles[:, size, size, None, None] ** 2, singular[:, None, None] ** 2, z**2
    z2 = z2[:, :, None]  # the third axis is for trial values of v

    def deviance(v: Floats) -> Floats:
        total = v[..., None] + d2
        return np.asarray((nobs - size) * np.log(v) + ssr / v + (np.log(total) + z2 / total).sum(3))

    def rising(v: Floats) -> Floats:
        total = v[..., None] + d2
        return np.asarray((nobs - size - ssr / v) / v + ((1 - z2 / total) / total).sum(3) > 0)

    # Every stationary point lies between these ends, and there can be several.
    low, high = ssr / nobs, (ssr + z2.sum(3)) / (nobs - size)
    step = (high / low) ** _SCAN[1]
    best = low * step ** deviance(low * (high / low) ** _SCAN).argmin(axis=2, keepdims=True)
    for _ in range(_HALVINGS):
        step = np.sqrt(step)
        best = np.where(rising(best), best / step, best * step)
    deviances = deviance(best)[..., 0]
    pick = np.arange(count), deviances.argmin(axis=1)
    variance, mean = best[..., 0][pick], np.broadcast_to(means, z.shape)[pick]
    shrunk = z[pick] * singular / (singular**2 + variance[:, None])
    coefficients = mean + (shrunk[:, None] @ rotation)[:, 0] @ root.T
    return coefficients, variance, deviances[pick], mean
