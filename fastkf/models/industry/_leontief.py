"""Output from final demand: q = A q + f (Wilson, equation 4.1)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastkf._errors import InputError
from fastkf.models import Floats
from fastkf.models.industry._inputs import listing, read_year, square

_MARGIN = 1e-9  # closer to 1 than this, round-off would decide the answer


class Requirements:
    """I - A, for all years or for each."""

    def __init__(self, given: Any, industries: pd.Index) -> None:
        self._by_year: dict[int | None, Floats]
        if isinstance(given, Mapping):
            years = [read_year("Each key of requirements", year) for year in given]
            for year in [year for j, year in enumerate(years) if year in years[:j]][:1]:
                raise InputError(f"requirements has more than one matrix for {year}.")
            self._by_year = {
                year: _net(table, industries, f"requirements for {year}")
                for year, table in zip(years, given.values(), strict=True)
            }
        else:
            self._by_year = {None: _net(given, industries, "requirements")}

    def net(self, year: int) -> Floats:
        found = self._by_year.get(year, self._by_year.get(None))
        if found is None:
            raise InputError(f"requirements has no matrix for {year}.")
        return found


def _net(table: Any, industries: pd.Index, what: str) -> Floats:
    a = square(table, industries, what, "the equations")
    radius = np.abs(np.linalg.eigvals(a)).max()
    if radius > 1 - _MARGIN:
        # The largest root is at most the largest column sum, so this names at least one.
        greedy = industries[a.sum(axis=0) > 1 - 2 * _MARGIN]
        raise InputError(
            f"The matrix of {what} is unproductive: its largest eigenvalue is {radius:.6g}, and "
            f"must be below 1. Inputs per unit of output add to 1 or more in industry "
            f"{listing(greedy)}."
        )
    return np.eye(len(a)) - a
