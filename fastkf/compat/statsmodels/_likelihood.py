"""The likelihood under statsmodels' conventions: a burn, and a concentrated scale."""

import math
from typing import Any, NamedTuple

from fastkf._arrays import Array
from fastkf._kernels.kalman import Pass, Run, Status
from fastkf.compat.statsmodels._reading import Model
from fastkf.compat.statsmodels._record import Imprecise, NoLikelihood, Unsupported

LOG_TWO_PI = math.log(2 * math.pi)


class Task(NamedTuple):
    model: Model
    y: Array
    burn: int
    concentrated: bool
    shocks: list[Any]  # R and Q, as statsmodels has them
    stepping: bool  # its matrices have imaginary parts, which `model` leaves out


def check(run: Pass) -> None:
    if run.status == Status.IMPOSSIBLE:
        period, series, _ = run.failure
        raise NoLikelihood(
            "an observation with no variance differs from its forecast",
            f"Series {series} in period {period} has no variance under the model, yet differs "
            "from its forecast. statsmodels leaves such observations out.",
        )
    if run.status != Status.FINE:
        raise Imprecise("the filter overflows or loses a variance in round-off")
    if run.imprecise_period >= 0:
        raise Imprecise("a variance loses nearly all its digits")


def loglike(task: Task) -> float:
    run = task.model.run(task.y)
    run.likelihood(task.burn)
    check(run)
    if not task.concentrated:
        return run.loglike
    count, diffuse, log_det, _ = run.sums
    return -0.5 * (count * LOG_TWO_PI + (count - diffuse) * (math.log(_scale(run)) + 1) + log_det)


def _scale(run: Run) -> float:
    count, diffuse, _, squares = run.sums
    if not (count > diffuse and squares > 0):
        raise Unsupported("no prediction error is left to estimate the scale")
    return squares / (count - diffuse)


def at_best_scale(task: Task) -> tuple[Model, float]:
    if not task.concentrated:
        return task.model, 1.0
    run = task.model.run(task.y)
    run.likelihood(task.burn)
    check(run)
    return task.model.scaled(_scale(run)), _scale(run)


def loglike_terms(task: Task) -> Any:
    run = at_best_scale(task)[0].run(task.y)
    terms = run.likelihood_terms().copy()
    check(run)
    terms[: task.burn] = 0
    return terms
