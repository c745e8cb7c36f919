"""filterpy's passes over a series: by the kernels in one call where they can, or step by step."""

from itertools import islice
from typing import Any

import numpy as np

from fastkf._arrays import DOUBLE_TOLERANCE, Array, as_floats, finite_copy, writable
from fastkf._errors import InputError
from fastkf._kernels import kalman, step
from fastkf.compat import _filterpy_steps as steps
from fastkf.compat._peers import warn_once
from fastkf.compat._shared import float_copy

Outputs = tuple[Array, Array, Array, Array]

_FEWEST_AT_ONCE = 12  # fewer steps take less time than setting up the engine


class Constant:
    """The same value at every step."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __getitem__(self, t: Any) -> Any:
        return self.value


def run(
    kf: Any,
    owner: object,
    zs: Any,
    given: dict[str, Any],
    first: bool,
    saver: Any,
    usual: bool,
    plain: bool,
) -> Outputs:
    """`given` has a value per step for F, Q, H, R, B and u.

    The steps are `usual` if they are ours, and `plain` if they also neither fade nor have their
    own inverse.
    """
    n = len(zs)
    zs = _by_position(zs, n)
    given = {name: _by_position(values, n) for name, values in given.items()}
    count = min([n, *(len(values) for values in given.values() if type(values) is not Constant)])
    if count < n:
        warn_once(owner, "A list of matrices is shorter than zs, so the last results are zeros.")
    if usual and type(given["u"]) is Constant:
        given["u"] = Constant(None)
    if plain and saver is None and count == n >= _FEWEST_AT_ONCE:
        try:
            return _all_at_once(kf, owner, zs, given, first)
        except (_Irregular, ValueError, TypeError):
            pass  # the steps either cope or say what is wrong
    shape = np.shape(kf.x)
    m = shape[0] if shape else 1
    shapes = (n, m) if len(shape) == 1 else (n, m, 1), (n, m, m)
    means, covs, priors, prior_covs = map(np.zeros, 2 * shapes)
    F, Q, B, u = (given[name] for name in "FQBu")
    for t in range(count):
        if first:
            _update(kf, zs, given, t, usual)
            means[t], covs[t] = kf.x, kf.P
        kf.predict(u=u[t], B=B[t], F=F[t], Q=Q[t])
        priors[t], prior_covs[t] = kf.x, kf.P
        if not first:
            _update(kf, zs, given, t, usual)
            means[t], covs[t] = kf.x, kf.P
        if saver is not None:
            saver.save()
    return means, covs, priors, prior_covs


def smooth(owner: object, Xs: Any, Ps: Any, Fs: Any, Qs: Any, first: int, inv: Any) -> Outputs:
    """The step from period t to the next has the matrices at t + `first`."""
    if isinstance(Xs, np.ndarray) and (Xs.dtype.kind == "c" or Xs.shape[2:] > (1,)):
        return _smooth_by_numpy(owner, Xs, Ps, Fs, Qs, first, inv)
    x, P = float_copy(Xs, "Xs"), float_copy(Ps, "Ps")
    if (n := len(x)) < 2 and len(P) == n:
        return x, P, np.zeros(P.shape), P.copy()
    m = x[:1].size
    if P.shape != (n, m, m):
        raise InputError(f"Xs has shape {x.shape}, so Ps must be {(n, m, m)}, not {P.shape}.")
    stop = n - 1 + first
    stacks = []
    for name, given in ("F", _by_position(Fs, stop)), ("Q", _by_position(Qs, stop)):
        try:
            stacks.append(_square_stack(name, given, m, first, stop, owner))
        except InputError:
            raise
        except ValueError:  # numbers among matrices
            rows = [_square_stack(name, given, m, t, t + 1, owner) for t in range(first, stop)]
            stacks.append(np.concatenate(rows))
    transitions, noises = stacks
    return x, P, *step.smooth_back(x, P, transitions, noises, None if inv is np.linalg.inv else inv)


def _smooth_by_numpy(
    owner: object, Xs: Any, Ps: Any, Fs: Any, Qs: Any, first: int, inv: Any
) -> Outputs:
    """Complex means, or several columns of them, share the gains of one real column."""
    x, Fs = Xs * np.ones(1), _by_position(Fs, len(Xs) - 1 + first)
    _, P, gains, ahead = smooth(owner, np.zeros(x.shape[:2]), Ps, Fs, Qs, first, inv)
    for t in reversed(range(len(x) - 1)):
        x[t] += gains[t].dot(x[t + 1] - np.dot(Fs[t + first], x[t]))
    return x, P, gains, ahead


class _Irregular(Exception):
    """The engine does not serve these matrices."""


def _by_position(values: Any, n: int) -> Any:
    if isinstance(values, (Constant, list, tuple, np.ndarray)):
        return values
    return values.to_numpy() if hasattr(values, "to_numpy") else list(islice(values, n))


def _update(kf: Any, zs: Any, given: dict[str, Any], t: int, usual: bool) -> None:
    z = zs[t]
    if usual and z is not None and not isinstance(z, float):  # filterpy needs the form of x
        x, values = kf.x, np.asanyarray(z)
        axes = getattr(x, "ndim", 1)
        if values.size > 1 or values.ndim > axes:
            z = steps.shaped(values, values.size, axes)
    kf.update(z, R=given["R"][t], H=given["H"][t])


def _stack(values: Any, first: int, stop: int) -> Any:
    """With time as its first axis, of length one for a constant."""
    stack = np.asarray([values.value] if type(values) is Constant else values[first:stop])
    if stack.dtype.kind not in "fiub":
        raise InputError("Each step's matrix must be an array of real numbers.")
    return np.array(stack, float, order="C")


def _square_stack(
    name: str, values: Any, size: int, first: int, stop: int, owner: object, agreed: bool = False
) -> Array:
    """(1 or stop − first, size, size)"""
    if type(values) is not Constant and len(values) < stop:
        raise InputError(f"{name}s has {len(values)} entries, but it needs {stop}.")
    stack: Array = _stack(values, first, stop)
    if stack.shape[1:] == (size, size):
        return stack
    if stack[0].size != 1 and (name == "F" or stack[0].size != size):
        raise InputError(f"{name} has shape {stack.shape[1:]}, but it must be {(size, size)}.")
    if name != "F" and not agreed:
        steps.check_noise(owner, name, abs(stack).max(axis=0), size)
    return stack.reshape(len(stack), 1, -1) * np.eye(size)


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


def _read_shifts(given: dict[str, Any], n: int, shape: tuple[int, ...]) -> Array:
    if type(given["u"]) is Constant or (type(given["B"]) is Constant and given["B"].value is None):
        return np.zeros((1, shape[0]))
    inputs, loadings = _stack(given["u"], 0, n), _stack(given["B"], 0, n)
    if np.dot(loadings[0], inputs[0]).shape != shape:
        raise _Irregular
    inputs = inputs.reshape(n, -1, 1)
    shifts: Array = loadings.reshape(len(loadings), shape[0], inputs.shape[1]) @ inputs
    return shifts[..., 0]


def _all_at_once(kf: Any, owner: object, zs: Any, given: dict[str, Any], first: bool) -> Outputs:
    mean, cov = kf.x, kf.P
    n, m, shape = len(zs), np.size(mean), np.shape(mean)
    design = _stack(given["H"], 0, n)
    if design.ndim < 2 or design.shape[-1] != m or shape[:1] != (m,):
        raise _Irregular
    if any(isinstance(value, np.matrix) for value in (mean, cov, *(given[k][0] for k in "FQHR"))):
        raise _Irregular
    design = design.reshape(len(design), -1, m)
    p = design.shape[1]
    transition, noise, errors = (
        # The class itself puts a plain number on the diagonal here.
        _square_stack(
            name, given[name], size, 0, n, owner, kf is owner and np.isscalar(given[name][0])
        )
        for name, size in (("F", m), ("Q", m), ("R", p))
    )
    shifts, y = _read_shifts(given, n, shape), _read_observations(zs, p)
    if not first:  # the engine starts at the first observation, and its row t leads to t + 1
        mean, cov = step.predict(mean, cov, transition[0], noise[0], shifts[0])
        transition, noise, shifts = (
            np.roll(stack, -1, axis=0) if len(stack) > 1 else stack
            for stack in (transition, noise, shifts)
        )
    transition, design, noise, errors, shifts, mean, cov = (
        finite_copy(stack, "") for stack in (transition, design, noise, errors, shifts, mean, cov)
    )
    cov = cov.reshape(1, m, m)
    if any(kalman.covariance_fault(stack, DOUBLE_TOLERANCE, 0.0) for stack in (cov, noise, errors)):
        raise _Irregular
    system = kalman.System(
        transition, design, noise, errors, shifts, np.zeros((1, p)), mean.ravel(), cov, []
    )
    engine = kalman.Run(system, y)
    arrays = engine.filter()
    present = y[:, 0] == y[:, 0]
    seen = np.flatnonzero(present)
    if not engine.untroubled or engine.sums[0] != p * len(seen):
        raise _Irregular
    if len(seen) < n and any(zs[t] is not None for t in np.flatnonzero(~present).tolist()):
        steps.warn_of_gap(owner)
    means, covs, priors, prior_covs = (
        writable(arrays[f"{stage}_{part}"])
        for stage in ("filtered", "predicted")
        for part in ("mean", "cov")
    )
    means, priors = (stack.reshape(n, *shape) for stack in (means, priors))
    for t in sorted({*seen[-1:].tolist(), n - 1}):  # leave K, S and the rest as the steps would
        kf.x, kf.P = priors[t].copy(), prior_covs[t].copy()
        kf.x_prior, kf.P_prior = kf.x.copy(), kf.P.copy()
        _update(kf, zs, given, t, True)
    kf.x, kf.P = means[-1].copy(), covs[-1].copy()
    kf.x_post, kf.P_post = kf.x.copy(), kf.P.copy()
    if first:
        kf.predict(**{name: given[name][n - 1] for name in "uBFQ"})
        priors, prior_covs = np.r_[priors[1:], [kf.x]], np.r_[prior_covs[1:], [kf.P]]
    return means, covs, priors, prior_covs
