"""One series of a batch through the single-series engine, with its warnings held back."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from fastkf._errors import NumericalError
from fastkf._kernels.kalman import Run, Status
from fastkf.statespace import (
    FilterResult,
    Sample,
    SmoothResult,
    StateSpace,
    deviations,
    diffuse_series,
    observation_cov,
    observation_mean,
    report,
)


class Outcome(NamedTuple):
    arrays: dict[str, Any]
    run: Run
    unidentified: bool


@np.errstate(all="ignore")
def run_engine(model: StateSpace, sample: Sample, names: Collection[str], steps: int) -> Outcome:
    """The arrays with these names; with `steps`, of that many periods after the sample."""
    run = Run(model._system, sample.values)
    smoothing = any(name.startswith("smoothed") for name in names)
    if steps:
        arrays = run.forecast(steps)
    elif names:
        arrays = run.smooth() if smoothing else run.filter()
    else:
        run.likelihood()
        arrays = {}
    if run.status != Status.FINE:
        report(run, sample)
    unidentified = run.unidentified + smoothing * run.forgotten > 0
    if steps:
        arrays = _forecast_arrays(model, len(sample.values), run, arrays)
    elif not all(name in arrays for name in names):
        loglike, nobs, start = run.loglike, run.sums[0], (run.diffuse_periods, run.fragile_periods)
        result = (
            SmoothResult(
                model, sample, loglike, nobs, start, **arrays, _identified=not unidentified
            )
            if smoothing
            else FilterResult(model, sample, loglike, nobs, start, **arrays)
        )
        arrays = {name: getattr(result, name) for name in names}
    for name in names:
        if name != "std" and not np.isfinite(arrays[name]).all():
            raise NumericalError(
                f"{name} overflowed. Rescale y and the covariances, or check transition for an "
                "explosive root that the data do not restrain."
            )
    return Outcome(arrays, run, unidentified)


def _forecast_arrays(model: StateSpace, n: int, run: Run, arrays: dict[str, Any]) -> dict[str, Any]:
    matrices, states = model._matrices, arrays["predicted_cov"]
    head = arrays.get("predicted_signal_cov", states)[: max(run.fragile_periods - n, 0)]
    cov = observation_cov(matrices, states, head, errors=True, first=n)
    diffuse = diffuse_series(matrices, arrays.get("predicted_diffuse", states[:, :0]), n)
    return arrays | {
        "predicted_obs": observation_mean(matrices, arrays["predicted_mean"], n),
        "innovation_cov": cov,
        "std": deviations(cov, diffuse),
    }
