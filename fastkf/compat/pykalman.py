"""pykalman's KalmanFilter, on fastkf's engine."""

import warnings
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arrays import Array, as_count, as_floats, finite_copy, writable
from fastkf._errors import InputError, NumericalError
from fastkf._kernels import kalman, step
from fastkf.compat import _moments
from fastkf.compat._shared import legacy_generator, read_covariance, without_partial_rows
from fastkf.statespace import Sample, report

__all__ = ["KalmanFilter"]

# The axes of each parameter in one period: m for states, p for observations.
_AXES = {
    "transition_matrices": "mm",
    "observation_matrices": "pm",
    "transition_covariance": "mm",
    "observation_covariance": "pp",
    "transition_offsets": "m",
    "observation_offsets": "p",
    "initial_state_mean": "m",
    "initial_state_covariance": "mm",
}
_USUAL_EM_VARS = [name for name in _AXES if name.endswith(("covariance", "mean"))]


class _Parameters(NamedTuple):
    """In the order of _AXES and of the kernels' System. Time is an optional first axis."""

    transition_matrices: Array
    observation_matrices: Array
    transition_covariance: Array
    observation_covariance: Array
    transition_offsets: Array
    observation_offsets: Array
    initial_state_mean: Array
    initial_state_covariance: Array

    def stacks(self, n: int) -> "_Parameters":
        """With one row or n in each of the first six. A transition's last row is not used."""
        return _Parameters._make([*map(_stack, _AXES, self[:6], [n] * 6), *self[6:]])

    def run(self, y: Array) -> kalman.Run:
        return kalman.Run(kalman.System(*self.stacks(len(y)), []), y)


def _stack(name: str, value: Array, n: int) -> Array:
    if value.ndim == len(_AXES[name]):
        return value[None]
    needed = n - name.startswith("transition")
    if len(value) < max(needed, 1):
        raise InputError(f"{name} has {len(value)} rows, but {n} time steps need {needed}.")
    return value[:n] if len(value) >= n else np.concatenate([value, value[-1:]])


def _read(name: str, value: Any, sizes: dict[str, int], depth: int) -> Array:
    shape = tuple([sizes[axis] for axis in _AXES[name]])
    if value is None:
        return np.eye(shape[0], shape[1]) if len(shape) == 2 else np.zeros(shape)
    array = finite_copy(value, name, advice="")
    if array.ndim < len(shape):
        array = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
    if name.endswith("offsets") and array.shape[-1] == 1:
        array = array.repeat(shape[0], axis=-1)
    elif name == "initial_state_mean" and array.size == 1:
        array = array.ravel()
    varying = array.ndim > len(shape) and not name.startswith("initial")
    if array.shape[varying:] != shape:
        raise InputError(f"{name} has shape {np.shape(value)}, but one time step's is {shape}.")
    return read_covariance(array, name, depth + 1) if name.endswith("covariance") else array


def _without_unused(name: str, value: Any, y: Array) -> Any:
    """Zeros for whatever is not finite in the periods whose value has no effect on these data."""
    if name.startswith("initial") or value is None or np.ndim(value) <= len(_AXES[name]):
        return value
    stack = np.asarray(value)
    if stack.dtype.kind != "f" or np.isfinite(stack).all():
        return value
    used = np.arange(len(stack)) < len(y) - name.startswith("transition")
    if name.startswith("observation"):
        used[: len(y)] &= (y == y).any(axis=1)[: len(used)]
    faulty = ~np.isfinite(stack).reshape(len(stack), -1).all(axis=1)
    stack = stack.copy()
    stack[faulty & ~used] = 0
    return stack


def _length(matrix: Any, axis: int, usual: int) -> int:
    return usual if matrix is None else int((1, 1, *np.shape(matrix))[axis])


def _dimensions(given: dict[str, Any], states: int | None, series: int | None) -> tuple[int, int]:
    found = {"m": (states, "n_dim_state"), "p": (series, "n_dim_obs")}
    for name, value in given.items():
        shape = () if value is None else (1, 1, *np.shape(value))
        for axis, size in zip(_AXES[name][::-1], shape[::-1], strict=False):
            known, source = found[axis]
            if known is None:
                found[axis] = size, name
            elif known != size:
                raise InputError(
                    f"The shape of all parameters is not consistent: {name} has shape "
                    f"{shape[2:]}, but {source} implies {known} "
                    f"{'states' if axis == 'm' else 'observations'}."
                )
    return found["m"][0] or 1, found["p"][0] or 1


class KalmanFilter:
    """A linear Gaussian model with pykalman's arguments, attributes and methods.

    Attributes are read again at each call. A row with a masked entry or a NaN is left out whole,
    unless `use_partial_rows` is set to True.

    Examples
    --------
    >>> KalmanFilter(initial_state_mean=0, n_dim_obs=1).filter([1.0, 2.0])[0].ravel()
    array([0.5, 1.4])
    """

    use_partial_rows = False

    def __init__(
        self,
        transition_matrices: Any = None,
        observation_matrices: Any = None,
        transition_covariance: Any = None,
        observation_covariance: Any = None,
        transition_offsets: Any = None,
        observation_offsets: Any = None,
        initial_state_mean: Any = None,
        initial_state_covariance: Any = None,
        random_state: Any = None,
        em_vars: Any = None,
        n_dim_state: int | None = None,
        n_dim_obs: int | None = None,
    ) -> None:
        self.transition_matrices = transition_matrices
        self.observation_matrices = observation_matrices
        self.transition_covariance = transition_covariance
        self.observation_covariance = observation_covariance
        self.transition_offsets = transition_offsets
        self.observation_offsets = observation_offsets
        self.initial_state_mean = initial_state_mean
        self.initial_state_covariance = initial_state_covariance
        self.random_state, self.em_vars = random_state, em_vars
        given = {name: getattr(self, name) for name in _AXES}
        self.n_dim_state, self.n_dim_obs = _dimensions(given, n_dim_state, n_dim_obs)

    def filter(self, X: ArrayLike) -> tuple[Array, Array]:
        """The means (n, n_dim_state) and covariances of each state, given the data up to it."""
        arrays = _checked(*self._problem(X), "filter")
        return writable(arrays["filtered_mean"]), writable(arrays["filtered_cov"])

    def smooth(self, X: ArrayLike) -> tuple[Array, Array]:
        """The means and covariances of each state, given all the data."""
        arrays = _checked(*self._problem(X), "smooth")
        return writable(arrays["smoothed_mean"]), writable(arrays["smoothed_cov"])

    def loglikelihood(self, X: ArrayLike) -> np.float64:
        parameters, y = self._problem(X)
        run = parameters.run(y)
        run.likelihood()
        report(run, Sample(y))
        return np.float64(run.loglike)

    def filter_update(
        self,
        filtered_state_mean: Any,
        filtered_state_covariance: Any,
        observation: Any = None,
        transition_matrix: Any = None,
        transition_offset: Any = None,
        transition_covariance: Any = None,
        observation_matrix: Any = None,
        observation_offset: Any = None,
        observation_covariance: Any = None,
    ) -> tuple[Array, Array]:
        """The next state's mean and covariance, given its observation if there is one."""
        given = [transition_matrix, observation_matrix, transition_covariance]
        given += [observation_covariance, transition_offset, observation_offset]
        now, sizes = [], self._sizes(transition_matrix, observation_matrix)
        for name, value in zip(_AXES, given, strict=False):
            now.append(_read(name, getattr(self, name) if value is None else value, sizes, 2))
            if now[-1].ndim > len(_AXES[name]):
                raise InputError(f"{name} varies over time, so pass this step's value.")
        transition, design, noise, errors, push, offset = now
        mean = filtered_state_mean
        if sizes["m"] == 1 and (np.ndim(mean) == 0 or np.ndim(observation) == 2):
            mean = np.reshape(mean, (-1, 1))  # the shape that pykalman returns
        state = step.predict(mean, filtered_state_covariance, transition, noise, push)
        if observation is None or observation is np.ma.masked:
            return state
        y = as_floats(observation, "observation").ravel()
        if y.shape != offset.shape:
            raise InputError(f"observation has {len(y)} entries, but the model has {len(offset)}.")
        seen = y == y
        if seen.all():
            try:
                mean, cov = step.update(*state, y - offset, design, errors)[:2]
                return mean.view(np.ma.MaskedArray), cov  # as pykalman's is
            except NumericalError:
                pass  # the engine copes with an observation that has no variance
        elif not self.use_partial_rows:
            return state
        prior = state[0].ravel(), _moments.as_covariance(state[1])
        arrays = _checked(_Parameters._make([*now, *prior]), y[None], "filter")
        return np.ma.array(arrays["filtered_mean"][0], copy=True), arrays["filtered_cov"][0].copy()

    def em(
        self, X: ArrayLike, y: Any = None, n_iter: int = 10, em_vars: Collection[str] | None = None
    ) -> Self:
        """Take `n_iter` steps of EM in `em_vars`, or in "all", and set the attributes."""
        parameters, data = self._problem(X)
        names = self.em_vars if em_vars is None else em_vars
        names = _USUAL_EM_VARS if names is None else names
        names = (list(_AXES) if names == "all" else [names]) if isinstance(names, str) else names
        if unknown := [name for name in names if name not in _AXES]:
            raise InputError(f"em_vars has {unknown[0]!r}. Choose from: {', '.join(_AXES)}.")
        if not np.array_equal(data, without_partial_rows(data), equal_nan=True):
            raise InputError("em cannot use partly missing rows. fastkf.em can.")
        for name in names:
            if getattr(parameters, name).ndim > len(_AXES[name]):
                warnings.warn(f"{name} varies over time, but its estimate will not.", stacklevel=2)
        for _ in range(n_iter):
            parameters = _maximise(
                parameters, data, _checked(parameters, data, "smooth", True), names
            )
        for name, value in parameters._asdict().items():
            kept = value.ndim > len(_AXES[name])  # with any NaN that these data did not need
            setattr(self, name, np.asarray(getattr(self, name)) if kept else value)
        return self

    def sample(
        self, n_timesteps: int, initial_state: Any = None, random_state: Any = None
    ) -> tuple[Array, Any]:
        """Simulated states and observations: pykalman's own, for the same `random_state`."""
        n, sizes = as_count(n_timesteps, "n_timesteps"), self._sizes()
        m, p = sizes["m"], sizes["p"]
        x = self._parameters(sizes, np.zeros((n, p)), 3).stacks(n)
        rng = legacy_generator(self.random_state if random_state is None else random_state)
        unused = np.zeros(0 if initial_state is None else m)
        normals = np.r_[unused, rng.standard_normal(n * (m + p) - len(unused))].reshape(n, m + p)
        if initial_state is None:
            start = x.initial_state_mean + _spread(
                x.initial_state_covariance[None], normals[:1, :m]
            )
        else:
            start = np.broadcast_to(finite_copy(initial_state, "initial_state", ""), (1, m)).copy()
        shocks = _spread(x.transition_covariance, np.roll(normals[:, :m], -1, axis=0))
        states = writable(kalman.simulate_states(kalman.System(*x, []), start, shocks[None]))[0]
        signal = _moments.times(x.observation_matrices, states) + x.observation_offsets
        return states, np.ma.array(signal + _spread(x.observation_covariance, normals[:, m:]))

    def _sizes(self, transition: Any = None, design: Any = None) -> dict[str, int]:
        """The matrices decide, for they may have been replaced by ones of another size."""
        transition = self.transition_matrices if transition is None else transition
        design = self.observation_matrices if design is None else design
        m = _length(transition, -1, _length(design, -1, self.n_dim_state))
        return {"m": m, "p": _length(design, -2, self.n_dim_obs)}

    def _problem(self, X: Any) -> tuple[_Parameters, Array]:
        sizes = self._sizes()
        y = self._observations(X, sizes["p"])
        return self._parameters(sizes, y, 4), y

    def _parameters(self, sizes: dict[str, int], y: Array, depth: int) -> _Parameters:
        values = []
        for name in _AXES:
            values.append(_read(name, _without_unused(name, getattr(self, name), y), sizes, depth))
        return _Parameters(*values)

    def _observations(self, X: Any, p: int) -> Array:
        y = as_floats(X, "X")
        if y.shape[1:] == (1, 1):
            y = y[:, 0]
        if y.ndim < 2 or (p == 1 and y.shape[0] == 1):
            y = y.reshape((1, p) if y.size == p else (-1, 1))
        if y.ndim != 2 or y.shape[1] != p or not len(y):
            raise InputError(f"X has shape {np.shape(X)}, but it must be (time steps, {p}).")
        return y if self.use_partial_rows else without_partial_rows(y)


def _checked(parameters: _Parameters, y: Array, method: str, *options: Any) -> dict[str, Array]:
    run = parameters.run(y)
    arrays: dict[str, Array] = getattr(run, method)(*options)
    if not run.untroubled:
        report(run, Sample(y), depth=4)
    return arrays


def _spread(covariances: Array, normals: Array) -> Array:
    """As RandomState.multivariate_normal makes its draws."""
    _, variances, axes = np.linalg.svd(covariances)
    return _moments.times(_moments.turned(np.sqrt(variances)[..., None] * axes), normals)


def _maximise(
    old: _Parameters, y: Array, arrays: dict[str, Array], names: Collection[str]
) -> _Parameters:
    """One parameter after another, each at its best given the rest, in pykalman's order."""
    mean, cov, lag = arrays["smoothed_mean"], arrays["smoothed_cov"], arrays["lag_cov"][:-1]
    (n, _), new = y.shape, {}
    transition, design, _, _, push, offset, start, _ = old.stacks(n)
    transition, push = transition[: max(n - 1, 1)], push[: max(n - 1, 1)]
    seen, net = y[:, 0] == y[:, 0], y - offset
    if "observation_matrices" in names:
        squares = cov[seen].sum(axis=0) + mean[seen].T @ mean[seen]
        new["observation_matrices"] = _moments.regression(net[seen].T @ mean[seen], squares)
        design = new["observation_matrices"][None]
    if "observation_covariance" in names:
        new["observation_covariance"] = _moments.error_moments(design, net, mean, cov)
    if "transition_matrices" in names:
        cross = lag.sum(axis=0) + (mean[1:] - push).T @ mean[:-1]
        squares = cov[:-1].sum(axis=0) + mean[:-1].T @ mean[:-1]
        new["transition_matrices"] = _moments.regression(cross, squares)
        transition = new["transition_matrices"][None]
    if "transition_covariance" in names:
        new["transition_covariance"] = _moments.shock_moments(transition, push, mean, cov, lag)
    if "initial_state_mean" in names:
        new["initial_state_mean"] = start = mean[0].copy()
    if "initial_state_covariance" in names:
        miss = mean[0] - start
        new["initial_state_covariance"] = _moments.as_covariance(cov[0] + miss[:, None] * miss)
    if "transition_offsets" in names:
        moves = mean[1:] - _moments.times(transition, mean[:-1])
        new["transition_offsets"] = moves.sum(axis=0) / max(n - 1, 1)
    if "observation_offsets" in names:
        errors = (y - _moments.times(design, mean))[seen]
        new["observation_offsets"] = errors.sum(axis=0) / max(len(errors), 1)
    return old._replace(**{name: np.ascontiguousarray(value) for name, value in new.items()})
