"""The distribution of estimates over bootstrap replicates."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastkf._arguments import confidence_level
from fastkf._arrays import as_floats
from fastkf._errors import FastKFWarning, InputError, NumericalError
from fastkf.estimation._report import Grid, Summarised, Summary, number, report
from fastkf.estimation._results import cached_index
from fastkf.plot import draw_histogram

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _read_outcome(outcome: Any, names: pd.Index, replicate: int) -> NDArray[np.float64] | str:
    if isinstance(outcome, str):
        return outcome
    if isinstance(outcome, pd.Series) and not outcome.index.equals(names):
        if set(outcome.index) != set(names):
            raise InputError(f"outcomes[{replicate}] does not have the names of params.")
        outcome = outcome.loc[names]
    values = np.atleast_1d(as_floats(outcome, f"outcomes[{replicate}]"))
    if values.shape != names.shape:
        raise InputError(
            f"outcomes[{replicate}] has shape {values.shape}, but there are {len(names)} params."
        )
    return "An estimate is infinite." if np.isinf(values).any() else values


class Bootstrap(Summarised):
    """Bootstrap draws of a fit's parameters.

    Parameters
    ----------
    params : Series
        The estimates from the whole sample.
    outcomes : sequence
        For each replicate, its estimates, or a sentence that says why it failed. An infinite
        estimate is a failure. A NaN leaves the replicate out of that parameter's statistics.
    title : str
    notes : sequence of str
    """

    def __init__(
        self,
        params: pd.Series,
        outcomes: Sequence[NDArray[np.float64] | str],
        *,
        title: str = "Bootstrap",
        notes: Sequence[str] = (),
    ) -> None:
        notes = list(notes)
        outcomes = [_read_outcome(outcome, params.index, j) for j, outcome in enumerate(outcomes)]
        if len(outcomes) < 2:
            raise InputError(f"A bootstrap needs at least 2 replicates; got {len(outcomes)}.")
        self._failures = {j: why for j, why in enumerate(outcomes) if isinstance(why, str)}
        kept = [j for j in range(len(outcomes)) if j not in self._failures]
        if self._failures:
            why = Counter(self._failures.values()).most_common(1)[0][0]
            note = f"{len(self._failures)} of {len(outcomes)} replicates failed. Most often: {why}"
            if len(kept) < 2:
                raise NumericalError(note)
            notes.append(note)
            warnings.warn(note, FastKFWarning, stacklevel=3)
        values = np.array([outcomes[j] for j in kept])
        self._keep(params.index, params.to_numpy(copy=True), values, np.array(kept), title, notes)

    def _keep(
        self,
        names: pd.Index,
        estimates: NDArray[np.float64],
        values: NDArray[np.float64],
        replicates: NDArray[np.intp],
        title: str,
        notes: list[str],
    ) -> None:
        """A subclass whose draws need no checks calls this instead, and sets `_failures`."""
        self._names, self._estimates, self._title, self._notes = names, estimates, title, notes
        self._values, self._replicates = values, replicates

    @property
    def draws(self) -> pd.DataFrame:
        """One row of estimates per replicate that was kept."""
        index = pd.Index(self._replicates, name="replicate", copy=True)
        # A view would leave a weak reference behind in names that many fits share.
        return pd.DataFrame(self._values, index, self._names.copy(deep=True), copy=True)

    @property
    def failures(self) -> dict[int, str]:
        """Why each of the other replicates failed."""
        return dict(self._failures)

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviations of the draws."""
        draws = self.draws
        units = 2.0 ** (np.frexp(draws.abs().max().to_numpy())[1] - 1)  # squares stay finite
        return pd.Series((draws / units).std() * units, name="std_error")

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, in the columns ``lower`` and ``upper``; NaN with under 2 draws."""
        tail = (1 - confidence_level(level)) / 2
        ends = np.full((len(self._names), 2), np.nan)
        for pair, own in zip(ends, np.sort(self._values.T), strict=True):
            if (count := np.searchsorted(own, np.nan)) > 1:  # NaN sorts last
                places = (count - 1) * np.array([tail, 1 - tail])
                pair[:] = np.interp(places, np.arange(count, dtype=float), own[:count])
        return pd.DataFrame(ends, self._names.view(), cached_index("lower", "upper").view())

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per parameter: estimate, std_error, lower and upper."""
        estimates = pd.Series(self._estimates, self._names)
        table = pd.DataFrame({"estimate": estimates, "std_error": self.std_errors})
        return table.join(self.conf_int(level=level)).rename_axis("term")

    def summary(self, *, level: float = 0.95) -> Summary:
        """A report in text and HTML."""
        rows = [[str(name), *map(number, row)] for name, row in self.tidy(level=level).iterrows()]
        header = ["", "estimate", "std. err.", "lower", "upper"]
        note = f"{100 * level:g}% percentile intervals from {len(self._values):,} replicates."
        return report(self._title, [Grid(rows, header)], [note, *self._notes])

    def plot(
        self, *, ax: Axes | None = None, param: str | None = None, level: float = 0.95
    ) -> Axes:
        """Draw the histogram of one parameter, by default the first, with its interval."""
        names = list(self._names)
        param = names[0] if param is None else param
        if param not in names:
            raise InputError(f"No parameter is named {param!r}. param must be one of {names}.")
        lower, upper = self.conf_int(level=level).loc[param].to_numpy()
        shown, estimate = (
            self._shown(self.draws[param], lower, upper),
            self._estimates[names.index(param)],
        )
        return draw_histogram(shown, estimate, (lower, upper), ax=ax, level=level)

    def _shown(self, draws: pd.Series, lower: float, upper: float) -> pd.Series:
        """The draws for a histogram around this interval."""
        return draws
