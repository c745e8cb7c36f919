"""statsmodels' state-space models on fastkf's kernels."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

import pandas as pd

from fastkf._arguments import flag
from fastkf._errors import BuildError, FastKFWarning, InputError, warn_caller

try:
    import statsmodels
except ImportError as error:
    raise BuildError('Acceleration needs statsmodels: pip install ".[stats]"') from error

from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from fastkf.compat.statsmodels._model import BORROWED, attach, detach, fast_class, obstacle
from fastkf.compat.statsmodels._model import _blank as _blank
from fastkf.compat.statsmodels._record import OPEN_RECORDS, Record
from fastkf.compat.statsmodels._smoother import FastSmoother
from fastkf.compat.statsmodels._workers import carrying, find_parallel

__all__ = ["accelerate", "accelerated", "acceleration_report"]

_Model = TypeVar("_Model")
_TESTED = (0, 14), (0, 15)
_LOCK = threading.Lock()
_REPLACED: list[tuple[type, str, Any]] = []  # methods to put back when the last block ends


def accelerate(model: _Model, *, exact_diffuse: bool = False) -> _Model:
    """Run a statsmodels state-space model on fastkf's kernels.

    Its results are statsmodels' own objects. Its clones and pickles stay accelerated, and so do
    `append`, `extend` and `apply`. A call that the kernels cannot serve goes to statsmodels.

    Parameters
    ----------
    model : MLEModel
        Of any subclass, such as SARIMAX.
    exact_diffuse : bool
        Replace statsmodels' approximate diffuse start, a variance of 1e6, by the exact one, which
        is right in any units. Without it, there is a warning where the difference matters.

    Returns
    -------
    MLEModel
        That same model.

    Examples
    --------
    >>> from statsmodels.tsa.api import SARIMAX
    >>> from fastkf.datasets import nile
    >>> accelerate(SARIMAX(nile().to_numpy(), order=(0, 1, 1))).fit(disp=False).params.round(2)[0]
    np.float64(-0.73)
    """
    if not isinstance(model, MLEModel):
        hint = " Pass its .model." if isinstance(getattr(model, "model", None), MLEModel) else ""
        raise InputError(
            "accelerate needs a statsmodels state-space model, such as SARIMAX or another "
            f"subclass of MLEModel, but it got {type(model).__name__}.{hint}"
        )
    _check_version(depth=3)
    attach(model, exact_diffuse=flag("exact_diffuse", exact_diffuse))
    return model


@contextmanager
def accelerated(*, exact_diffuse: bool = False) -> Iterator[object]:
    """Accelerate every state-space model built inside the block, in any thread or joblib worker.

    At its end, those models and statsmodels itself are plain again.

    Parameters
    ----------
    exact_diffuse : bool
        As for `accelerate`. Those models then stay accelerated after the block, to keep that start.

    Yields
    ------
    object
        A record of calls, for `acceleration_report`.
    """
    _check_version(depth=4)
    with _block(flag("exact_diffuse", exact_diffuse), in_worker=False) as record:
        yield record
    if record.unheard:
        count = len(record.unheard)
        warn_caller(f"In {count} of this block's results, {record.unheard[0]}")


@contextmanager
def _block(exact_diffuse: bool, in_worker: bool = True) -> Iterator[Record]:
    record, parallel = Record(), find_parallel()
    record.exact_diffuse, record.in_worker = exact_diffuse, in_worker
    with _LOCK:
        if not OPEN_RECORDS:
            _replace(MLEModel, "__init__", _borrowing(MLEModel.__init__))
            if parallel:
                _replace(parallel, "__call__", carrying(parallel.__call__, _block))
        OPEN_RECORDS.append(record)
    try:
        yield record
    finally:
        with _LOCK:
            OPEN_RECORDS[:] = [other for other in OPEN_RECORDS if other is not record]
            while _REPLACED and not OPEN_RECORDS:
                setattr(*_REPLACED.pop())
            while BORROWED and not OPEN_RECORDS:
                detach(BORROWED.pop())


def _replace(owner: type, name: str, method: Any) -> None:
    _REPLACED.append((owner, name, getattr(owner, name)))
    setattr(owner, name, method)


def acceleration_report(subject: Any) -> pd.DataFrame:
    """How many calls went to fastkf and to statsmodels, and why to the latter.

    Parameters
    ----------
    subject
        A model, its results, or the value of an `accelerated` block.

    Returns
    -------
    DataFrame
        The columns are step, path, calls and reason.
    """
    if isinstance(subject, Record):
        return subject.table()
    model = subject if isinstance(subject, MLEModel) else getattr(subject, "model", None)
    if not isinstance(model, MLEModel):
        raise InputError(
            "acceleration_report needs a state-space model, its results or the value of an "
            f"accelerated() block, but it got {type(subject).__name__}."
        )
    if type(model.ssm) is FastSmoother:
        return model.ssm._notes.record.table()
    if model.ssm is None:
        raise InputError("The record of calls went with the data that remove_data() took away.")
    return Record({("all", obstacle(model) or "the model is not accelerated"): 0}).table()


def _borrowing(initialise: Any) -> Any:
    @wraps(initialise)
    def borrow(self: Any, *arguments: Any, **options: Any) -> None:
        initialise(self, *arguments, **options)
        with _LOCK:
            if OPEN_RECORDS:
                exact = any(record.exact_diffuse for record in OPEN_RECORDS)
                attach(self, borrow=True, exact_diffuse=exact)

    return borrow


def _check_version(depth: int) -> None:
    version = tuple(map(int, re.findall(r"\d+", statsmodels.__version__)[:2]))
    if not _TESTED[0] <= version <= _TESTED[1]:
        warnings.warn(
            "Acceleration is tested with statsmodels {}.{} to {}.{}".format(
                *_TESTED[0], *_TESTED[1]
            )
            + f", but this is {statsmodels.__version__}. Compare a fit with and without it.",
            FastKFWarning,
            stacklevel=depth,
        )
