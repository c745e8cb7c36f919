"""Turn a kernel's status into an error or a warning."""

import warnings

import numpy as np

from fastkf._errors import FastKFWarning, InputError, NumericalError
from fastkf._kernels.kalman import Pass, Status
from fastkf.statespace._sample import Sample

_ROWS_PER_SCAN = 1 << 16


def report(run: Pass, sample: Sample, *, smoothing: bool = False, depth: int = 3) -> None:
    """Raise if the run failed, and warn the caller `depth` frames up of any doubt about it."""
    if run.status != Status.FINE:
        _raise_for_infinity(sample)
        period, series, mismatch = run.failure
        place = sample.place(period)
        detail = sample.place(period, series).removeprefix(f"{place}, ")
        raise NumericalError(describe_failure(run.status, place, detail, mismatch))
    if unidentified := run.unidentified + smoothing * run.forgotten:
        warnings.warn(
            f"y never identifies {unidentified} direction(s) of the diffuse start, as happens when "
            "a regressor is always zero, regressors are collinear, or the data are too few. The "
            "states concerned have infinite variance: bands() shows which, and the covariance "
            "arrays hold only the finite part. Remove them, or give them a known start.",
            FastKFWarning,
            stacklevel=depth,
        )
    if run.imprecise_period >= 0:
        warn_of_imprecision(sample.place(run.imprecise_period), depth + 1)


def warn_of_imprecision(period: str, depth: int) -> None:
    warnings.warn(
        f"Near {period} the data shrink a variance by so many orders of magnitude that results "
        "there may keep only a few digits. Look for a huge value in state_cov, a very long gap, or "
        "series that nearly determine each other; some noise in obs_cov helps with the last.",
        FastKFWarning,
        stacklevel=depth,
    )


def _raise_for_infinity(sample: Sample) -> None:
    table = sample.table()
    for first in range(0, len(table), _ROWS_PER_SCAN):
        for row, series in np.argwhere(np.isinf(table[first : first + _ROWS_PER_SCAN]))[:1]:
            raise InputError(
                f"y is infinite in {sample.place(first + row, series)}. Correct the value, or "
                "mark it as missing with NaN."
            )


def describe_failure(status: int, period: str, series: str, mismatch: float) -> str:
    if status == Status.IMPOSSIBLE:
        return (
            f"y in {period}, {series} is impossible under the model: it has zero "
            f"variance given the earlier data, yet it is {mismatch:.6g} away from its predicted "
            "value. Give it noise through obs_cov or state_cov, or mark it as missing with NaN."
        )
    if status == Status.NOT_POSITIVE:
        return (
            f"Round-off left no positive variance for y in {period}, {series}: the "
            "state's covariance spans more orders of magnitude than float64 holds. Give the series "
            "some noise in obs_cov, or check transition for an explosive root that the data do "
            "not restrain."
        )
    return (
        f"The filter overflowed by {period}. Check transition for an explosive "
        "root that the data do not restrain, or rescale y and the covariances."
    )
