"""`simulate`, of a model and of its `ssm`."""

from collections.abc import Iterator
from functools import partial, wraps
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.compat.pandas import deprecate_kwarg
from statsmodels.tsa.statespace.mlemodel import MLEModel

from fastkf._arrays import Array
from fastkf._kernels import kalman
from fastkf.compat.statsmodels import _draws
from fastkf.compat.statsmodels._dispatch import Dispatcher
from fastkf.compat.statsmodels._draws import SEED, VARIATES, Source, sources
from fastkf.compat.statsmodels._reading import stacks, start_blocks
from fastkf.compat.statsmodels._record import Unsupported

_BLOCK = 2**15  # numbers in the repetitions that are made together, so that they stay in cache
_DEFAULTS = {p.name: p.default for p in [*signature(MLEModel.simulate).parameters.values()][1:-1]}
_SHOCKS = "measurement_shocks", "state_shocks", "initial_state"


class Paths:
    """Repetitions of n periods from period `first`. Given first states have a column for each."""

    def __init__(self, ssm: Any, first: int, n: int, origins: list[Source], count: int) -> None:
        if ssm.prefix != "d":
            raise Unsupported("the matrices are complex or in single precision")
        if not (isinstance(n, int | np.integer) and n > 0 and ssm.k_posdef and ssm.nobs):
            raise Unsupported("there are no periods or no shocks to simulate")
        start_blocks(ssm)
        p, r, m = ssm.k_endog, ssm.k_posdef, ssm.k_states
        self.count, self.widths, self.sizes = count, (p, r), (n * p, n * r, m)
        self.block = max(8, _BLOCK // (n * (p + r + m)))  # eight fill a cache line of the result
        errors, shocks, start = origins
        self.given = [
            None if source.given is None else _draws.read_variates(source.given, size)
            for source, size in ((errors, n * p), (shocks, n * r))
        ]
        self.starts = None if start.given is None else _read_starts(start.given, m, count)
        views = [view if len(view) == 1 else view[first : first + n] for view in stacks(ssm)]
        transition, design, self.selection, state_cov, obs_cov, c, d = (
            np.ascontiguousarray(view, dtype=np.float64) for view in views
        )
        self.factors = [
            None if errors.final else _draws.roots(obs_cov, "the measurement errors"),
            None if shocks.final else _draws.roots(state_cov, "the state shocks"),
        ]
        self.start = None
        if not start.final:
            mean, cov = _draws.own_start(ssm)
            self.start = mean, _draws.start_root(ssm, cov)
        zeros = np.zeros((1, m, m))  # the covariances are already in the factors
        self.system = kalman.System(
            transition, design, zeros, np.eye(p)[None], c, d, zeros[0, 0], zeros[0], []
        )

    def blocks(self, generator: Any) -> Iterator[tuple[slice, Array, Array]]:
        """Some repetitions, their observations (draws, n, p) and their states (draws, n + 1, m)."""
        for first in range(0, self.count, self.block):
            part = slice(first, min(first + self.block, self.count))
            given = [*self.given, None if self.starts is None else self.starts[part]]
            *normals, starts = _draws.draw(generator, given, self.sizes, part.stop - first)
            errors, shocks = map(_draws.coloured, normals, self.factors, self.widths)
            if self.start is not None:
                starts = self.start[0] + starts @ self.start[1].T
            yield (
                part,
                errors,
                _draws.propagate(self.system, self.selection, starts, shocks, errors),
            )


def _read_starts(given: Any, m: int, count: int) -> Array:
    """(count, m), from (m, 1) or from a column for each repetition."""
    if given.ndim != 2 or len(given) != m or (given.shape[1] != 1 and given.shape[1] < count):
        raise Unsupported("the given variates are not real, or are too few or too many")
    starts = _draws.read_variates(given.T, given.size).reshape(-1, m)
    return starts.repeat(count, axis=0) if len(starts) == 1 else starts


class FastPaths(Dispatcher):
    def _simulate(self, nsimulations: int, *arguments: Any, **options: Any) -> Any:
        wants_simulator = options.get("simulator") is not None or options.get("return_simulator")
        if not (arguments or wants_simulator):
            try:
                return self._attempt("simulate", partial(self._fast_path, nsimulations), options)
            except Unsupported:
                pass
        return super()._simulate(nsimulations, *arguments, **options)

    def _fast_path(self, n: int, options: dict[str, Any]) -> tuple[Array, Array]:
        errors, shocks, start = sources(options, VARIATES)
        if start.given is not None:
            start = start._replace(given=np.asarray(start.given)[..., None])
        paths = Paths(self, 0, n, [errors, shocks, start], 1)
        _, observations, states = next(paths.blocks(_draws.generator_of(options.get(SEED))))
        return observations[0], states[0, :n].copy()


class FastSimulate(MLEModel):  # type: ignore[misc]
    @wraps(MLEModel.simulate)
    def simulate(self, *arguments: Any, **options: Any) -> Any:
        if not isinstance(self.ssm, FastPaths):
            return super().simulate(*arguments, **options)
        given = dict(zip(_DEFAULTS, arguments, strict=False)) | options
        call = _DEFAULTS | given
        first = _anchor(self, call["anchor"])
        if (
            len(given) < len(arguments) + len(options)
            or not given.keys() >= {"params", "nsimulations"}
            or not 0 <= first <= self.nobs
            or (first > 0 and call["initial_state"] is None)
        ):
            return super().simulate(*arguments, **options)  # for its error
        draws = _simulate(self, first, call)
        return _labelled(self, draws, first, call["repetitions"] is not None)

    if SEED == "rng":
        simulate = deprecate_kwarg("random_state", SEED)(simulate)


def _anchor(model: Any, anchor: Any) -> Any:
    if anchor is None or anchor in ("start", "end"):
        return model.nobs if anchor == "end" else 0
    place = model._get_index_loc(anchor)[0]
    place = place.start if isinstance(place, slice) else place
    return place + model.nobs if place < 0 else place


def _simulate(model: Any, first: int, call: dict[str, Any]) -> Array:
    """(n, p, repetitions)"""
    params, n = call["params"], call["nsimulations"]
    matrices = {name: value for name, value in call.items() if name not in _DEFAULTS}
    kind = {name: call[name] for name in ("transformed", "includes_fixed")}
    model.update(params, **kind)
    ssm, beyond = model.ssm, max(first + n - model.nobs, 0)
    extend = call["extend_model"]
    if extend is None:
        extend = model.exog is not None or not ssm.time_invariant
    if beyond and extend:
        matrices = model._get_extension_time_varying_matrices(
            params, call["exog"], beyond, call["extend_kwargs"], **kind, **matrices
        )
    errors, shocks, start = sources(call, _SHOCKS)
    if start.given is not None:
        states = np.asarray(start.given)
        start = start._replace(given=states.reshape(-1, 1) if states.ndim < 2 else states)
    # A copy of the representation costs more than most paths do.
    if matrices or not start.final or (beyond and any(len(view) > 1 for view in stacks(ssm))):
        ssm = ssm.extend(np.zeros((beyond, ssm.k_endog)), first, first + n - beyond, **matrices)
        first, ssm._exact_diffuse = 0, model.ssm._exact_diffuse
    count = 1 if call["repetitions"] is None else call["repetitions"]
    draws = np.empty((n, ssm.k_endog, count))
    origins = [errors, shocks, start]
    try:
        paths = model.ssm._attempt("simulate", lambda _: Paths(ssm, first, n, origins, count), {})
    except Unsupported:
        if ssm is model.ssm:
            ssm = ssm.extend(np.zeros((beyond, ssm.k_endog)), first, first + n - beyond)
        _one_by_one(draws, ssm, origins, call[SEED])
    else:
        for part, observations, _ in paths.blocks(_draws.generator_of(call[SEED])):
            draws[:, :, part] = observations.transpose(1, 2, 0)
    return draws


def _one_by_one(draws: Array, ssm: Any, origins: list[Source], seed: Any) -> None:
    """Fill `draws` from statsmodels' own simulator."""
    errors, shocks, starts = (source.given for source in origins)
    flags = [source.final for source in origins]
    simulator = ssm.simulator(len(draws), seed)
    for k in range(draws.shape[2]):
        start = None if starts is None else starts[:, k if starts.shape[1] > 1 else 0]
        ssm._notes.declined = True  # counted once, for all repetitions
        draws[:, :, k] = ssm.simulate(len(draws), errors, shocks, start, *flags, simulator)[0]


def _labelled(model: Any, draws: Array, first: int, repeated: bool) -> Any:
    n, p, count = draws.shape
    if not repeated:
        draws = draws[:, 0, 0] if p == 1 else draws[:, :, 0]
    if not isinstance(model.data, PandasData):
        return draws
    index, names = model._get_prediction_index(first, first + n - 1)[3], model.endog_names
    if draws.ndim == 1:
        return pd.Series(draws, index, name=names, copy=False)
    if repeated:
        series = names if isinstance(names, list) else [names]
        names = pd.MultiIndex.from_product([series, np.arange(count)])
    return pd.DataFrame(draws.reshape(n, p * count), index, names, copy=False)
