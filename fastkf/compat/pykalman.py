"""pykalman's KalmanFilter, on fastkf's engine. Other names are pykalman's own."""

import warnings
from collections.abc import Collection
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkf._arrays import Array, as_count, as_floats, writable
from fastkf._errors import InputError
from fastkf._kernels import kalman, step
from fastkf.compat import _moments
from fastkf.compat import _pykalman_model as model
from fastkf.compat import _pykalman_passes as passes
from fastkf.compat._peers import borrowed_names, override_test, warn_once
from fastkf.compat._pykalman_model import AXES, Parameters
from fastkf.compat._shared import float_copy, legacy_generator, without_partial_rows

__all__ = ["KalmanFilter"]
__getattr__ = borrowed_names(__name__, "pykalman", "pykalman.sqrt")

_USUAL_EM_VARS = [name for name in AXES if name.endswith(("covariance", "mean"))]
_HOOK_ORDER = [list(AXES)[k] for k in (0, 4, 2, 1, 5, 3, 6, 7)]  # of _initialize_parameters


class KalmanFilter:
    """A linear Gaussian model with pykalman's arguments, attributes and methods.

    Attributes are read again at each call. A row with a masked entry or a NaN is left out whole,
    unless `use_partial_rows` is set to True.

    Parameters
    ----------
    transition_matrices, observation_matrices : array_like, (m, m) and (p, m), optional
    transition_covariance, observation_covariance : array_like, (m, m) and (p, p), optional
    transition_offsets, observation_offsets : array_like, (m,) and (p,), optional
        Each of these six may have time as a first axis.
    initial_state_mean, initial_state_covariance : array_like, (m,) and (m, m), optional
    random_state : int or RandomState, optional
    em_vars : list of str or "all", optional
        What `em` estimates: by default the covariances and the start.
    n_dim_state, n_dim_obs : int, optional
        m and p, if no matrix gives them.

    Examples
    --------
    >>> KalmanFilter(initial_state_mean=0, n_dim_obs=1).filter([1.0, 2.0])[0].ravel()
    array([0.5, 1.4])
    """

    use_partial_rows = False
    # Its only private names are pykalman's, which subclasses use. Helpers are functions.
    _em_vars: Any = None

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
        self._em_vars = list(_USUAL_EM_VARS) if em_vars is None else em_vars
        given = {name: getattr(self, name) for name in AXES}
        self.n_dim_state, self.n_dim_obs = model.dimensions(given, n_dim_state, n_dim_obs)

    def filter(self, X: ArrayLike) -> tuple[Array, Array]:
        """The means (n, n_dim_state) and covariances of each state, given the data up to it."""
        arrays = passes.estimate(self, *_problem(self, X)[1:], "filter")
        return writable(arrays["filtered_mean"]), writable(arrays["filtered_cov"])

    def smooth(self, X: ArrayLike) -> tuple[Array, Array]:
        """The means and covariances of each state, given all the data."""
        arrays = passes.estimate(self, *_problem(self, X, smoothing=True)[1:], "smooth")
        return writable(arrays["smoothed_mean"]), writable(arrays["smoothed_cov"])

    def loglikelihood(self, X: ArrayLike) -> np.float64:
        """The log density of the data."""
        return np.float64(passes.loglikelihood(self, *_problem(self, X)[1:]))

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
        passed = [transition_matrix, observation_matrix, transition_covariance]
        passed += [observation_covariance, transition_offset, observation_offset]
        own = _given(self).values()
        values = [
            mine if value is None else value for mine, value in zip(own, passed, strict=False)
        ]
        now, sizes = [], model.sizes_of(self, *values[:2])
        for name, value in zip(AXES, values, strict=False):
            now.append(model.read(self, name, value, sizes)[0])
            if now[-1].ndim > len(AXES[name]):
                raise InputError(f"{name} varies over time, so pass this step's value.")
        transition, design, noise, errors, push, offset = now
        mean, cov = np.asarray(filtered_state_mean), np.asarray(filtered_state_covariance)
        if sizes["m"] == 1 and (mean.ndim == 0 or np.ndim(observation) == 2):
            mean = mean.reshape(-1, 1)  # the shape that pykalman returns
        elif mean.ndim == 2 < mean.size + 1:
            warn_once(
                self,
                "filtered_state_mean is a column and stays one, whereas pykalman broadcasts it "
                "into a matrix. Pass it flat.",
            )
        state = step.predict(mean, cov, transition, noise, push)
        if observation is None or observation is np.ma.masked:
            return state
        y = as_floats(observation, "observation").ravel()
        if y.shape != offset.shape:
            raise InputError(f"observation has {len(y)} entries, but the model has {len(offset)}.")
        seen = y == y
        if not (seen.all() or self.use_partial_rows):
            model.check_gaps(self, np.ma.asarray(observation), y)
            return state
        mean, cov = state
        if seen.any():
            mean, cov, _, _, spread = passes.update(*state, y - offset, seen, design, errors)[:5]
            if len(spread) > 1:
                passes.check_variances(self, spread.diagonal(), errors.diagonal()[seen])
        return mean.view(np.ma.MaskedArray), cov  # as pykalman's is

    def em(
        self, X: ArrayLike, y: Any = None, n_iter: int = 10, em_vars: Collection[str] | None = None
    ) -> Self:
        """Take `n_iter` steps of EM in `em_vars`, or in "all", and set the attributes."""
        given, parameters, regular, data = _problem(self, X, smoothing=True)
        names = _estimated(self, em_vars)
        if not np.array_equal(data, without_partial_rows(data), equal_nan=True):
            raise InputError("em cannot use partly missing rows. fastkf.em can.")
        for name in names:
            if getattr(parameters, name).ndim > len(AXES[name]):
                warnings.warn(f"{name} varies over time, but its estimate will not.", stacklevel=2)
        for _ in range(n_iter):
            arrays = passes.estimate(self, parameters, regular, data, "smooth", True)
            parameters = passes.maximise(parameters, data, arrays, names)
        for name, value in parameters._asdict().items():
            kept = value.ndim > len(AXES[name])  # with any NaN that these data did not need
            setattr(self, name, np.asarray(given[name]) if kept else value)
        return self

    def sample(
        self, n_timesteps: int, initial_state: Any = None, random_state: Any = None
    ) -> tuple[Array, Any]:
        """Simulated states and observations: pykalman's own, for the same `random_state`."""
        n, given = as_count(n_timesteps, "n_timesteps") if n_timesteps != 0 else 0, _given(self)
        sizes = model.sizes_of(self, given["transition_matrices"], given["observation_matrices"])
        m, p = sizes["m"], sizes["p"]
        rng = legacy_generator(self.random_state if random_state is None else random_state)
        if not n:
            rng.standard_normal(m * (initial_state is None))  # pykalman draws the start anyway
            return np.empty((0, m)), np.ma.array(np.empty((0, p)))
        x = model.read_all(self, given, sizes, np.zeros((n, p)))[0].stacks(n)
        used = x.transition_covariance[: n - 1], x.observation_covariance
        if any((stack != stack[:1]).any() for stack in used):
            warn_once(
                self, "Each step is drawn with its own covariances. pykalman keeps the first."
            )
        unused = np.zeros(0 if initial_state is None else m)
        normals = np.r_[unused, rng.standard_normal(n * (m + p) - len(unused))].reshape(n, m + p)
        if initial_state is None:
            start = x.initial_state_mean + _spread(
                x.initial_state_covariance[None], normals[:1, :m]
            )
        else:
            start = np.broadcast_to(float_copy(initial_state, "initial_state"), (1, m)).copy()
        states = start
        if n > 1:
            shocks = _spread(x.transition_covariance, np.roll(normals[:, :m], -1, axis=0))
            states = writable(kalman.simulate_states(kalman.System(*x, []), start, shocks[None]))[0]
        signal = _moments.times(x.observation_matrices, states) + x.observation_offsets
        return states, np.ma.array(signal + _spread(x.observation_covariance, normals[:, m:]))

    def _initialize_parameters(self) -> tuple[Array, ...]:
        """The parameters with their defaults, for a subclass to use or replace."""
        sizes = model.sizes_of(self, self.transition_matrices, self.observation_matrices)
        values = []
        for name in _HOOK_ORDER:
            if (value := getattr(self, name)) is None:
                value = model.read(self, name, None, sizes)[0]
            values.append(np.asarray((np.atleast_1d, np.atleast_2d)[len(AXES[name]) - 1](value)))
        return tuple(values)

    def _parse_observations(self, obs: Any) -> Any:
        """A masked array with a row per time step, for a subclass to use or replace."""
        rows = np.ma.atleast_2d(obs)
        return rows.T if len(rows) == 1 else rows


_has_own_parameters = override_test(KalmanFilter, "_initialize_parameters")
_has_own_parser = override_test(KalmanFilter, "_parse_observations")


def _given(kf: KalmanFilter) -> dict[str, Any]:
    if not _has_own_parameters(kf):
        return {name: getattr(kf, name) for name in AXES}
    values = dict(zip(_HOOK_ORDER, kf._initialize_parameters(), strict=True))
    return {name: values[name] for name in AXES}


def _problem(
    kf: KalmanFilter, X: Any, smoothing: bool = False
) -> tuple[dict[str, Any], Parameters, bool, Array]:
    """The parameters as given and as read, whether the engine can take them, and the data."""
    parsed = _has_own_parser(kf)
    X = kf._parse_observations(X) if parsed else X
    given = _given(kf)
    sizes = model.sizes_of(kf, given["transition_matrices"], given["observation_matrices"])
    if parsed and np.shape(X) == (sizes["p"], 1) != (1, 1):
        X = X.T
    y = model.read_observations(kf, X, sizes["p"])
    parameters, regular = model.read_all(kf, given, sizes, y)
    if regular:
        passes.check_units(kf, parameters, y, smoothing)
    return given, parameters, regular, y


def _estimated(kf: KalmanFilter, em_vars: Any) -> list[str]:
    """The parameters that `em` moves."""
    theirs = kf._em_vars if em_vars is None else em_vars
    ours = kf.em_vars if em_vars is None and kf.em_vars is not None else theirs
    ours, theirs = (_USUAL_EM_VARS if names is None else names for names in (ours, theirs))
    same = ours is theirs
    ours, theirs = (AXES if isinstance(x, str) and x == "all" else x for x in (ours, theirs))
    names = [ours] if isinstance(ours, str) else list(ours)
    if unknown := [name for name in names if name not in AXES]:
        warn_once(
            kf, f"em_vars has {unknown[0]!r}, which is ignored. Choose from: {', '.join(AXES)}."
        )
    names = [name for name in names if name in AXES]
    if set(names) != AXES.keys() & (names if same and not isinstance(theirs, str) else theirs):
        warn_once(
            kf,
            "em_vars is used, whereas pykalman ignores it if it is one name or was set as an "
            "attribute. Pass a list to em.",
        )
    return names


def _spread(covariances: Array, normals: Array) -> Array:
    """As RandomState.multivariate_normal makes its draws."""
    _, variances, axes = np.linalg.svd(covariances)
    return _moments.times(_moments.turned(np.sqrt(variances)[..., None] * axes), normals)
