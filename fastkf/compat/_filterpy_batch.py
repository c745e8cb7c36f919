"""filterpy's batch_filter: by the engine in one call where it can, and else step by step."""

from typing import Any

import numpy as np

from fastkf._arrays import DOUBLE_TOLERANCE, Array, as_floats, finite_copy, writable
from fastkf._errors import InputError
from fastkf._kernels import kalman

Outputs = tuple[Array, Array, Array, Array]


def run(kf: Any, base: type, zs: Any, given: dict[str, Any], first: bool, saver: Any) -> Outputs:
    """`kf` is of the class `base`. `given` has n values or None for F, Q, H, R, B and u."""
    n = len(zs)
    zs, given = _by_position(zs), {name: _by_position(values) for name, values in given.items()}
    for name, values in given.items():
        if values is not None and len(values) < n:
            raise InputError(f"{name}s has {len(values)} entries, but zs has {n}.")
    steps = "predict", "get_prediction", "update"
    usual = all(getattr(getattr(kf, s), "__func__", None) is getattr(base, s) for s in steps)
    if usual and n > 1 and saver is None and kf.alpha == 1 and kf.inv is np.linalg.inv:
        try:
            return _all_at_once(kf, zs, given, first)
        except (_Irregular, ValueError, TypeError):
            pass  # the steps either cope or say what is wrong
    shapes = 2 * [(n, *np.shape(kf.x)), (n, np.size(kf.x), np.size(kf.x))]
    means, covs, priors, prior_covs = map(np.zeros, shapes)
    for t in range(n):
        if first:
            _update(kf, zs, given, t)
            means[t], covs[t] = kf.x, kf.P
        kf.predict(**_at(given, "uBFQ", t))
        priors[t], prior_covs[t] = kf.x, kf.P
        if not first:
            _update(kf, zs, given, t)
            means[t], covs[t] = kf.x, kf.P
        if saver is not None:
            saver.save()
    return means, covs, priors, prior_covs


class _Irregular(Exception):
    """The engine does not serve these matrices."""


def _by_position(values: Any) -> Any:
    if values is None or isinstance(values, list | tuple | np.ndarray):
        return values
    return values.to_numpy() if hasattr(values, "to_numpy") else list(values)


def _at(given: dict[str, Any], names: str, t: int) -> dict[str, Any]:
    return {name: None if given[name] is None else given[name][t] for name in names}


def _update(kf: Any, zs: Any, given: dict[str, Any], t: int) -> None:
    kf.update(zs[t], **_at(given, "RH", t))


def square_stack(name: str, own: Any, values: Any, n: int, size: int, first: int = 0) -> Array:
    """(1 or n − first, size, size), from the attribute or from a value per step."""
    if values is None:
        stack = finite_copy(own, name, advice="")[None]
    elif len(values) < n:
        raise InputError(f"{name}s has {len(values)} entries, but there are {n} steps.")
    else:
        label = f"{name}s[{first}:]" if first else f"{name}s"
        stack = finite_copy(np.asarray(values[first:n]), label, advice="")
    if stack.size == len(stack):
        return stack.reshape(-1, 1, 1) * np.eye(size)
    if stack.shape[1:] != (size, size):
        raise InputError(f"{name} has shape {stack.shape[1:]}, but it must be {(size, size)}.")
    return stack


def _read_observations(zs: Any, p: int) -> Array:
    if isinstance(zs, np.ndarray) and zs.dtype != object:
        y = as_floats(zs, "zs")
    else:
        gap = next((np.full(np.shape(z), np.nan) for z in zs if z is not None), np.nan)
        if isinstance(gap, np.ndarray) and gap.ndim:
            y = np.concatenate([gap if z is None else z for z in zs])
        else:
            y = np.array(zs, float)
        if hasattr(y, "mask") or y.dtype.kind not in "fiu":
            raise _Irregular
    y = np.asarray(y, float).reshape(len(zs), p)
    if p > 1 and (np.isnan(y) != np.isnan(y[:, :1])).any():
        raise _Irregular
    return y


def _read_shifts(kf: Any, given: dict[str, Any], n: int, m: int) -> Array:
    if given["u"] is None or (given["B"] is None and kf.B is None):
        return np.zeros((1, m))
    inputs = np.asarray(given["u"][:n], float).reshape(n, -1, 1)
    loadings = np.asarray([kf.B] if given["B"] is None else given["B"][:n], float)
    return finite_copy((loadings.reshape(len(loadings), m, inputs.shape[1]) @ inputs)[..., 0], "")


def _all_at_once(kf: Any, zs: Any, given: dict[str, Any], first: bool) -> Outputs:
    n, m = len(zs), np.size(kf.x)
    design = finite_copy(np.asarray([kf.H] if given["H"] is None else given["H"][:n]), "H")
    if design.ndim < 2 or design.shape[-1] != m:
        raise _Irregular
    design = design.reshape(len(design), -1, m)
    p = design.shape[1]
    transition, noise, errors = (
        square_stack(name, getattr(kf, name), given[name], n, size)
        for name, size in (("F", m), ("Q", m), ("R", p))
    )
    shifts, y = _read_shifts(kf, given, n, m), _read_observations(zs, p)
    mean, cov = kf.x, kf.P
    if not first:  # the engine starts at the first observation, and its row t leads to t + 1
        mean, cov = kf.get_prediction(**_at(given, "uBFQ", 0))
        transition, noise, shifts = (
            np.roll(stack, -1, axis=0) if len(stack) > 1 else stack
            for stack in (transition, noise, shifts)
        )
    mean, cov = finite_copy(mean, "x").ravel(), square_stack("P", cov, None, 1, m)
    if any(kalman.covariance_fault(stack, DOUBLE_TOLERANCE, 0.0) for stack in (cov, noise, errors)):
        raise _Irregular
    system = kalman.System(
        transition, design, noise, errors, shifts, np.zeros((1, p)), mean, cov, []
    )
    engine = kalman.Run(system, y)
    arrays = engine.filter()
    seen = np.flatnonzero(y[:, 0] == y[:, 0])
    if not engine.untroubled or engine.sums[0] != p * len(seen):
        raise _Irregular
    means, covs, priors, prior_covs = (
        writable(arrays[f"{stage}_{part}"])
        for stage in ("filtered", "predicted")
        for part in ("mean", "cov")
    )
    means, priors = (stack.reshape(n, *np.shape(kf.x)) for stack in (means, priors))
    for t in sorted({*seen[-1:].tolist(), n - 1}):  # leave K, S and the rest as the steps would
        kf.x, kf.P = priors[t].copy(), prior_covs[t].copy()
        kf.x_prior, kf.P_prior = kf.x.copy(), kf.P.copy()
        _update(kf, zs, given, t)
    kf.x, kf.P = means[-1].copy(), covs[-1].copy()
    kf.x_post, kf.P_post = kf.x.copy(), kf.P.copy()
    if first:
        kf.predict(**_at(given, "uBFQ", n - 1))
        priors, prior_covs = np.r_[priors[1:], [kf.x]], np.r_[prior_covs[1:], [kf.P]]
    return means, covs, priors, prior_covs
