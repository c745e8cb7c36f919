"""A statsmodels representation, in the kernels' layout."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import DOUBLE_TOLERANCE, Array, check_covariance, finite_copy, tidy_covariances
from fastkf._errors import InputError, NumericalError
from fastkf._kernels import kalman, riccati
from fastkf.compat.statsmodels._record import NoLikelihood, Unsupported
from fastkf.statespace import solve_stationary

# Forecasts start from a T P T' whose zeros are the round-off of sums of its largest variance.
_START_SLACK = 1e-13

_NEAREST_ONE = 1 - 1e-14  # a root that is nearer may be one, but for round-off
_LARGEST_ERROR = 1e-7  # of a stationary covariance, relative


class Model(NamedTuple):
    """The arguments of kalman.System. Each matrix is a stack, with time first."""

    transition: Array
    design: Array
    noise: Array
    obs_cov: Array
    state_intercept: Array
    obs_intercept: Array
    mean: Array
    cov: Array
    diffuse_states: list[int]

    def run(self, y: Array) -> kalman.Run:
        return kalman.Run(kalman.System(*self), y)

    def scaled(self, scale: float) -> "Model":
        return self._replace(
            noise=scale * self.noise, obs_cov=scale * self.obs_cov, cov=scale * self.cov
        )


def read_data(ssm: Any, stepping: bool = False) -> Array:
    """(n, p). statsmodels filters a copy that it takes at the first call, so that one counts."""
    if ssm.endog is None or ssm.endog.size == 0 or ssm.endog.dtype.kind == "c":
        raise Unsupported("the data are absent or complex")
    copies = ssm._representations
    if "d" not in copies and ssm.prefix == "d":
        # It replaces a copy of the wrong shape when it needs the matrices.
        copies["d"] = dict.fromkeys(ssm.shapes, np.empty(0)) | {"obs": ssm.obs.astype(np.float64)}
    y: Array = copies["d"]["obs"] if "d" in copies else ssm.endog
    if stepping and "z" in copies and not np.array_equal(copies["z"]["obs"], y, equal_nan=True):
        raise Unsupported("the data change with the parameters")
    if y.shape != ssm.endog.shape:
        raise Unsupported("the data changed shape after the first call")
    return np.asarray(y.T, dtype=np.float64)


def stacks(ssm: Any) -> list[Any]:
    """Views of T, Z, R, Q, H, c and d, with time first."""
    matrices = ssm._transition, ssm._design, ssm._selection, ssm._state_cov, ssm._obs_cov
    intercept = ssm._state_intercept.T
    if len(intercept) > 1:  # the last row leads past the data, and VARMAX leaves it NaN
        intercept = intercept.copy()
        intercept[-1] = 0
    return [*[matrix.transpose(2, 0, 1) for matrix in matrices], intercept, ssm._obs_intercept.T]


def read_model(ssm: Any, views: list[Any], *, real_part: bool = False) -> Model:
    try:
        views = [view.real for view in views] if real_part else views
        copies = [finite_copy(v, "") if (c := kalman.plain_copy(v)) is None else c for v in views]
    except InputError:
        raise Unsupported("a matrix is complex or not finite") from None
    transition, design, selection, state_cov, obs_cov, state_intercept, obs_intercept = copies
    if 0 in selection.shape:
        raise Unsupported("the model has no shocks")
    for name, cov in ("state_cov", state_cov), ("obs_cov", obs_cov):
        if kalman.covariance_fault(cov, DOUBLE_TOLERANCE, 0.0):
            raise Unsupported(f"{name} is not a covariance")
    noise, m = kalman.state_noise(selection, state_cov), ssm.k_states
    start: tuple[Array, Array, list[int]] = np.zeros(m), np.zeros((m, m)), []
    model = Model(transition, design, noise, obs_cov, state_intercept, obs_intercept, *start)
    for states, block in start_blocks(ssm):
        _fill_start(model, states, block, real_part)
    return _predict_first(model) if ssm.filter_timing else model


def start_blocks(ssm: Any) -> list[tuple[slice, Any]]:
    """The innermost parts of the initialization, each with its states."""
    if not hasattr(ssm.initialization, "blocks"):
        raise Unsupported("the initialization is incomplete")
    waiting, leaves, covered = [(0, ssm.initialization)], [], 0
    for first, block in waiting:
        if block.initialization_type is None:
            waiting += [(first + int(index[0]), part) for index, part in block.blocks.items()]
        else:
            leaves.append((slice(first, first + block.k_states), block))
            covered += block.k_states
    if covered != ssm.k_states:
        raise Unsupported("the initialization is incomplete")
    return leaves


def _fill_start(model: Model, states: slice, block: Any, real_part: bool) -> None:
    """statsmodels starts each block on its own, whatever links the transition has."""
    kind, square = block.initialization_type, (states, states)
    if kind == "diffuse":
        model.diffuse_states.extend(range(states.start, states.stop))
    elif kind == "stationary":
        model.mean[states], cov = _stationary_moments(model, states)
        model.cov[square] = tidy_covariances(cov) if min(cov.diagonal().tolist()) < 0 else cov
    else:
        try:
            mean = finite_copy(block.constant.real if real_part else block.constant, "")
            if kind == "known":
                given = block.stationary_cov
                cov = finite_copy(given.real if real_part else given, "")
                check_covariance(cov[None], "", given, _START_SLACK * cov.max())
            elif 0 <= block.approximate_diffuse_variance < np.inf:
                cov = block.approximate_diffuse_variance * np.eye(block.k_states)
            else:
                raise InputError
            model.mean[states], model.cov[square] = mean, cov
        except ValueError:
            raise Unsupported("the known start is not a real mean and covariance") from None


def _stationary_moments(model: Model, states: slice) -> tuple[Array, Array]:
    transition, intercept, noise = (
        np.ascontiguousarray(stack[0, states, states] if stack.ndim == 3 else stack[0, states])
        for stack in (model.transition, model.state_intercept, model.noise)
    )
    try:
        return solve_stationary(transition, intercept, noise)
    except NumericalError:
        roots = np.linalg.eigvals(transition)
        root = roots[abs(roots).argmax()]
        if abs(root) < _NEAREST_ONE:
            # The refined solvers measure their own error.
            cov, error = riccati.solve_sylvester(transition, None, noise)
            mean, other = riccati.solve_sylvester(transition, np.ones((1, 1)), intercept[:, None])
            if error < _LARGEST_ERROR and other < _LARGEST_ERROR:
                return mean[:, 0], cov
        if abs(root) < 1:
            raise NoLikelihood(
                "a root of the stationary start is nearly one",
                f"The start is stationary, but a root of transition is within {1 - abs(root):.1g} "
                "of the unit circle, so round-off hides the likelihood.",
            ) from None
        raise NoLikelihood(
            "the stationary start does not exist",
            f"The start is stationary, but transition has the root "
            f"{root.real if root.imag == 0 else root:.10g}, so the likelihood does not exist.",
        ) from None


def _predict_first(model: Model) -> Model:
    """With filter_timing=1 the start is one step earlier, and row t of T leads into period t."""
    if model.diffuse_states or len(model.state_intercept) > 1:
        raise Unsupported("filter_timing is used with a diffuse start or a varying intercept")
    first = model.transition[0]
    return model._replace(
        mean=model.state_intercept[0] + first @ model.mean,
        cov=tidy_covariances(first @ model.cov @ first.T + model.noise[0]),
        transition=np.roll(model.transition, -1, axis=0),
        noise=np.roll(model.noise, -1, axis=0),
    )
