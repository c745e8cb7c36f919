"""Turn a kernel's status into an error or a warning."""

import warnings

import numpy as np

from fastkf._errors import FastKFWarning, InputError, NumericalError
from fastkf._kernels.kalman import Run, Status
from fastkf.statespace._sample import Sample

_ROWS_PER_SCAN = 1 << 16


def report(run: Run, sample: Sample, *, smoothing: bool = False, depth: int = 3) -> None:
    """Raise if the run failed, and warn the caller `depth` frames up of any doubt about it."""
    if run.status != Status.FINE:
        _raise_for_infinity(sample)
        raise NumericalError(_failure(run, sample))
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
        warnings.warn(
            f"The update in {sample.place(run.imprecise_period)} shrinks a variance by about "
            "twelve orders of magnitude or more, so results near it may keep only a few digits. "
            "Use an exact zero in obs_cov in place of a tiny variance, and a diffuse state in "
            "place of a huge one.",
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


def _failure(run: Run, sample: Sample) -> str:
    period, series, mismatch = run.failure
    if run.status == Status.IMPOSSIBLE:
        return (
            f"y in {sample.place(period, series)} is impossible under the model: it has zero "
            f"variance given the earlier data, yet it is {mismatch:.6g} away from its predicted "
            "value. Give it noise through obs_cov or state_cov, or mark it as missing with NaN."
        )
    if run.status == Status.NOT_POSITIVE:
        return (
            f"Round-off left no positive variance for y in {sample.place(period, series)}: the "
            "state's covariance spans more orders of magnitude than float64 holds. Check "
            "transition for an explosive root that the data do not restrain."
        )
    return (
        f"The filter overflowed by {sample.place(period)}. Check transition for an explosive "
        "root that the data do not restrain, or rescale y and the covariances."
    )
