"""filterpy's single steps: on the kernels, or else in NumPy, whose rules filterpy inherits.

NumPy serves what the kernels do not hold: several columns in x, complex numbers, and a model of
plain numbers. `owner` is the filter that a warning is given once for, or None.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import dot

from fastkf._arrays import as_floats, generalised_inverse
from fastkf._errors import InputError
from fastkf._kernels import step
from fastkf.compat._peers import warn_once
from fastkf.compat._shared import like

_LEAST_RATIO = 1e6 * np.finfo(float).eps  # of eigenvalues, under which scipy sees a zero
_LOG_LEAST_RATIO = math.log(_LEAST_RATIO)


def predicted(
    owner: object, x: Any, P: Any, F: Any, Q: Any, B: Any, u: Any, fading: float
) -> tuple[Any, Any]:
    """The next x and P. Only x moves if P is None."""
    push = shift = None if u is None or B is None else dot(B, u)
    if push is not None and push.shape != getattr(x, "shape", None):
        if np.ndim(u) == 0 and u == 0:
            shift = None
        elif push.size == 1:
            shift = np.full(np.size(x), push.item())
    try:
        mean, cov = step.predict(x, P, F, Q, shift, fading)
    except (InputError, TypeError) as refusal:
        if _has_matrix(x, P, F, Q, push) and np.ndim(x) == 2:
            mean, cov = predicted(owner, *map(_plain, (x, P, F, Q, B, u, fading)))
            return like(mean, x, F, push), None if P is None else like(cov, P, F, Q)
        return _instead(refusal, predict_by_numpy, x, P, F, Q, push, fading)  # type: ignore[no-any-return]
    if push is not None and push.shape != mean.shape and push.size > 1:
        warn_of_broadcast(owner, "B u")
    if cov is not None and getattr(Q, "shape", None) != cov.shape:
        check_noise(owner, "Q", Q, len(cov))
    return mean, cov


def updated(
    owner: object,
    x: Any,
    P: Any,
    z: Any,
    H: Any,
    R: Any,
    inv: Any,
    M: Any = None,
    reshape: bool = True,
) -> Any:
    """x, P, z, y, S, its inverse and K; or None if z is missing."""
    try:
        outcome = step.update(x, P, z, H, R, None if inv is np.linalg.inv else inv, M)
    except (ValueError, TypeError) as refusal:
        if _has_matrix(x, P, z, H, R, M) and np.ndim(x) == 2:
            found = updated(owner, *map(_plain, (x, P, z, H, R, inv, M, reshape)))
            spread = P, H, R, M
            inputs = (x, z, *spread), spread, (z,), (z, H, x), spread, spread, spread
            return found and tuple(like(a, *b) for a, b in zip(found, inputs, strict=True))
        if is_missing(owner, z):
            return None
        if hasattr(z, "mask") and isinstance(z, np.ndarray):
            return updated(owner, x, P, np.asarray(z), H, R, inv, M, reshape)
        return _instead(refusal, update_by_numpy, x, P, z, H, R, inv, M, reshape)
    if math.isnan(outcome[2].item(0)) and is_missing(owner, z):
        return None
    if getattr(R, "shape", None) != outcome[4].shape:
        check_noise(owner, "R", R, len(outcome[4]))
    return outcome


def updated_anyhow(owner: object, update: Callable[[Any], Any]) -> Any:
    """`update` by an inverse, for the calls in which filterpy goes on with a singular S."""
    try:
        return update(np.linalg.inv)
    except np.linalg.LinAlgError:
        warn_once(
            owner,
            "S = H P H' + R is singular, so the part of z that has no variance is ignored, whereas "
            "filterpy divides by the entries of S. Give z some noise in R.",
        )
    return update(lambda S: generalised_inverse(S[None])[0])


def corrected(owner: object, x: Any, z: Any, H: Any, K: Any) -> Any:
    """x, z and y for a given gain; or None if z is missing."""
    try:
        outcome = step.correct(x, z, H, K)
    except (InputError, TypeError) as refusal:
        return None if is_missing(owner, z) else _instead(refusal, correct_by_numpy, x, z, H, K)
    return None if math.isnan(outcome[1].item(0)) and is_missing(owner, z) else outcome


def _has_matrix(*values: Any) -> bool:
    return np.matrix in map(type, values)


def _plain(value: Any) -> Any:
    return np.asarray(value) if type(value) is np.matrix else value


def _instead(refusal: Exception, twin: Callable[..., Any], *arguments: Any) -> Any:
    """If NumPy fails too, the kernel's message is the one that names the matrix."""
    if isinstance(refusal, np.linalg.LinAlgError):
        raise refusal
    try:
        return twin(*arguments)
    except (ValueError, TypeError, AttributeError) as error:
        if isinstance(refusal, InputError) and not isinstance(error, np.linalg.LinAlgError):
            raise refusal from None
        raise error from None


def predict_by_numpy(x: Any, P: Any, F: Any, Q: Any, push: Any, fading: float) -> tuple[Any, Any]:
    F = np.asanyarray(F)
    x = F.dot(x) if push is None else F.dot(x) + push
    if P is None:
        return x, None
    moved = dot(F.dot(P), F.T)
    return x, (moved if fading == 1 else fading * moved) + Q


def update_by_numpy(
    x: Any, P: Any, z: Any, H: Any, R: Any, inv: Any, M: Any, reshape: bool
) -> tuple[Any, ...]:
    z, y = _innovation(x, z, H, reshape)
    across = dot(P, H.T) if M is None else dot(P, H.T) + M
    S = dot(H, across) + (R if M is None else R + dot(H, M).T)
    inverse = inv(S) if S.ndim == 2 else 1 / S
    K = dot(across, inverse)
    if M is not None:
        return x + dot(K, y), P - dot(K, dot(H, P) + M.T), z, y, S, inverse, K
    used = dot(K, H)
    rest = step.identity(len(used)) - used if used.ndim else np.array([1 - used])
    return x + dot(K, y), dot(dot(rest, P), rest.T) + dot(dot(K, R), K.T), z, y, S, inverse, K


def correct_by_numpy(x: Any, z: Any, H: Any, K: Any) -> tuple[Any, Any, Any]:
    z, y = _innovation(x, z, H, True)
    return x + dot(K, y), z, y


def _innovation(x: Any, z: Any, H: Any, reshape: bool) -> tuple[Any, Any]:
    expected = dot(H, x)
    if not expected.ndim:
        expected = expected.reshape(1)
    if reshape:
        z = shaped(z, len(expected), getattr(x, "ndim", 0)).copy()
    return z, z - expected


def shaped(z: Any, size: int, axes: int) -> Any:
    """As a column if x has two axes, and else flat."""
    values = np.asanyarray(z)
    if values.size != size:
        raise InputError(f"z has shape {values.shape}, but it must have {size} entries.")
    return values.reshape((size, 1) if axes == 2 else size)


def is_missing(owner: object, z: Any) -> bool:
    values = np.asarray(z)
    if np.ma.is_masked(z):
        missing = True
    elif values.dtype.kind == "O":
        missing = bool(np.isnan(as_floats(z, "z")).all())
    else:
        missing = bool((values != values).all())
    if missing:
        warn_of_gap(owner)
    return missing


def warn_of_gap(owner: object) -> None:
    warn_once(
        owner,
        "An observation that is masked or all NaN is taken as missing, whereas filterpy computes "
        "with its values. Pass None for it.",
    )


def warn_of_broadcast(owner: object, name: str) -> None:
    warn_once(
        owner,
        f"{name} is not shaped like x, as a column or flat, so it is reshaped, whereas filterpy "
        "broadcasts x into a matrix. Give them the same form.",
    )


def check_noise(owner: object, name: str, value: Any, size: int) -> None:
    """Warn if a number or a vector stood for a diagonal matrix."""
    if size > 1 and (values := np.asarray(value)).size < size * size and np.count_nonzero(values):
        warn_once(
            owner,
            f"{name} is a number or a vector, so it is put on the diagonal, whereas filterpy adds "
            "it to every row and column. Pass the whole matrix, such as a multiple of np.eye.",
        )


def log_density(owner: object, error: Any, cov: Any) -> Any:
    """Of N(0, cov). A singular covariance is rare, and left to scipy."""
    try:
        value, log_ratio = step.log_density(np.asarray(error), np.asarray(cov))
    except InputError:
        log_ratio = math.nan
    if log_ratio > _LOG_LEAST_RATIO:
        return np.float64(value)
    if not np.isfinite(cov).all():
        return np.float64(np.nan)
    if not math.isnan(log_ratio):
        sizes = np.linalg.eigvalsh(cov)
        if sizes[0] > _LEAST_RATIO * sizes[-1]:
            return np.float64(value)
        deviations = np.sqrt(np.diag(cov))
        if np.linalg.eigvalsh(cov / np.outer(deviations, deviations))[0] > _LEAST_RATIO:
            warn_once(
                owner,
                "The variances in S are so far apart that filterpy takes S for singular. The "
                "log-likelihood here is of all entries. Rescale them to make the two agree.",
            )
            return np.float64(value)
    from scipy.stats import multivariate_normal

    return multivariate_normal.logpdf(np.ravel(error), cov=cov, allow_singular=True)
