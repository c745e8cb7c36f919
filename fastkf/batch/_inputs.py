"""The user's models and series, checked against each other."""

from collections.abc import Iterator, Mapping, Sequence, Set, ValuesView
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._arrays import Array, as_floats, is_pandas
from fastkf._errors import InputError, warn_caller
from fastkf._memory import require_memory
from fastkf.statespace import (
    Matrices,
    Sample,
    StateSpace,
    check_periods,
    compile_system,
    extend_matrices,
    is_time,
    read_series,
    skipped_periods,
)

Counts = NDArray[np.intp]
Future = Mapping[str, Any]

FEWER_SERIES = "Pass the series in several smaller batches."


class Batch(NamedTuple):
    models: tuple[StateSpace, ...]  # one, or one per series
    values: Array  # (series, n, p); or (1, rows, p), with one series after another
    lengths: Counts
    starts: Counts | None = None  # each series' first row, in the second layout
    labels: tuple[tuple[Any, Any], ...] | None = None  # of each one's periods and columns

    def model(self, i: int) -> StateSpace:
        return self.models[i if len(self.models) > 1 else 0]

    def sample(self, i: int) -> Sample:
        if self.starts is None:
            values = self.values[i]
        else:
            values = self.values[0, self.starts[i] : self.starts[i] + self.lengths[i]]
        return Sample(values, *self.labels[i]) if self.labels else Sample(values)


def read_batch(models: Any, y: Any) -> Batch:
    listed = _read_models(models)
    if (isinstance(y, np.ndarray) or is_pandas(y)) and y.ndim == 1 and y.dtype == object:
        y = list(y)
    batch = _read_list(listed, y) if isinstance(y, list | tuple) else _read_array(listed, y)
    count = len(batch.lengths)
    if not isinstance(models, StateSpace) and len(listed) != count:
        raise InputError(
            f"There are {len(listed)} models for {count} series. Pass one StateSpace for all, or "
            "a list with one for each. The series are the first axis of Y."
        )
    for i, model in enumerate(listed):
        if model._matrices.varying:
            lengths = batch.lengths if len(listed) == 1 else batch.lengths[i : i + 1]
            for j in np.flatnonzero(lengths != model._matrices.periods)[:1]:
                check_periods(int(lengths[j]), f"Y[{i + j}] has", model._matrices)
    return batch


def _read_models(models: Any) -> tuple[StateSpace, ...]:
    if isinstance(models, StateSpace):
        return (models,)
    is_list = np.iterable(models) and not isinstance(models, str | Mapping | Set)
    listed = tuple(models) if is_list else ()
    if not listed:
        raise InputError(
            f"models must be a StateSpace, or a list with one for each series, not {models!r:.60}."
        )
    for i, model in enumerate(listed):
        if not isinstance(model, StateSpace):
            raise InputError(f"models[{i}] must be a StateSpace, not {model!r:.60}.")
        if model._matrices.design.shape[1:] != listed[0]._matrices.design.shape[1:]:
            raise InputError(
                f"models[{i}] has {model.n_states} states and {model.n_series} rows in design, "
                f"but models[0] has {listed[0].n_states} and {listed[0].n_series}. Make a batch "
                "for each size of model."
            )
    return listed


def _read_array(models: tuple[StateSpace, ...], y: Any) -> Batch:
    if isinstance(y, Mapping | Iterator | Set | ValuesView):
        raise InputError(f"Y must be an array or a list of series, not a {type(y).__name__}.")
    values, p = as_floats(y, "Y"), models[0].n_series
    if values.shape[2:] != (p,) and not (p == 1 and values.ndim == 2):
        hint = " For a single series, use the model's own methods." if values.ndim < 3 else ""
        raise InputError(
            f"Y has shape {values.shape}, but design has {p} row(s), so Y must be "
            f"{'(series, periods) or ' if p == 1 else ''}(series, periods, {p}), or a list of "
            f"series.{hint}"
        )
    require_memory(4 * len(values), "Keeping track of these series", FEWER_SERIES)
    lengths = np.full(len(values), values.shape[1], np.intp)
    batch = Batch(models, values if values.ndim == 3 else values[:, :, None], lengths)
    if not is_pandas(y):
        return batch
    if is_time(y.index):
        raise InputError("The rows of Y are dates, but a batch has one series per row. Pass Y.T.")
    if len(y):
        _read_each(models, [y.iloc[0]])  # for the order and spacing of its dates
    return batch._replace(labels=((y.columns, None),) * len(y))


def _read_each(models: tuple[StateSpace, ...], y: Sequence[Any]) -> list[Sample]:
    samples, doubts = [], []
    for i, series in enumerate(y):
        matrices = models[i if len(models) == len(y) else 0]._matrices
        try:
            samples.append(read_series(series, matrices))
            if doubt := skipped_periods(samples[-1], matrices):
                doubts.append(f"In Y[{i}]: {doubt}")
        except InputError as error:
            raise type(error)(f"In Y[{i}]: {error}") from None
    if doubts:
        warn_caller(doubts[0] + f" {len(doubts):,} series skip periods." * (len(doubts) > 1))
    return samples


def _read_list(models: tuple[StateSpace, ...], y: Sequence[Any]) -> Batch:
    p, labels = models[0].n_series, None
    if y and all(isinstance(x, Real) for x in y):
        raise InputError(
            "Y is a list of numbers, but it must be a list of series. For a single series, pass "
            "[y] or use the model's own methods."
        )
    kinds = {(x.ndim, x.shape[1:], x.dtype) if type(x) is np.ndarray else None for x in y}
    plain = (1, (), np.dtype(float)) if p == 1 else (2, (p,), np.dtype(float))
    if kinds != {plain}:  # reading each costs as much as filtering hundreds of periods
        samples = _read_each(models, y)
        y, labels = [sample.table() for sample in samples], tuple(sample[1:] for sample in samples)
    lengths = np.fromiter(map(len, y), np.intp, len(y))
    require_memory(lengths.sum(dtype=float) * p, "A copy of Y", FEWER_SERIES)
    values = np.concatenate(y) if y else np.empty(0)
    return Batch(models, values.reshape(1, -1, p), lengths, np.cumsum(lengths) - lengths, labels)


def extend_models(batch: Batch, future: Future | Sequence[Future] | None, steps: int) -> Batch:
    """The batch with each model's matrices continued `steps` periods past its series."""
    count = len(batch.lengths)
    if future is None and not any(model._matrices.varying for model in batch.models):
        return batch
    futures: Sequence[Any] = future if isinstance(future, list | tuple) else [future] * count
    if len(futures) != count:
        raise InputError(
            f"future has {len(futures)} entries for {count} series. Pass one dict for all, or a "
            "list with one for each."
        )
    made: dict[tuple[int, int, int], StateSpace] = {}
    models = []
    for i, (n, ahead) in enumerate(zip(batch.lengths.tolist(), futures, strict=True)):
        model = batch.model(i)
        key = id(model), n, id(ahead)
        if key not in made:
            past = model._matrices._replace(periods=n)
            try:
                whole = extend_matrices(past, {} if ahead is None else ahead, steps)
            except InputError as error:
                raise type(error)(f"For Y[{i}]: {error}") from None
            made[key] = _with_matrices(model, whole)
            if len(made) == 1:
                size = 8 * sum(stack.size for stack in whole if isinstance(stack, np.ndarray))
                shared = len(batch.models) == 1 and futures is not future
                copies = len(np.unique(batch.lengths)) if shared else count
                require_memory(copies * size, "Holding the future's matrices", FEWER_SERIES)
        models.append(made[key])
    return batch._replace(models=tuple(models if len(made) > 1 else made.values()) or batch.models)


def _with_matrices(model: StateSpace, matrices: Matrices) -> StateSpace:
    """Unlike `replace`, this keeps the start: with no data, a stationary one would change."""
    extended = object.__new__(StateSpace)
    extended._matrices, extended._start = matrices, model._start
    extended._system = compile_system(matrices, model._start)
    return extended
