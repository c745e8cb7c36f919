"""One industry's regression: its logs, and the regressors made from them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from fastkf.models import Floats, Indices, plain_repr
from fastkf.models.industry._inputs import span
from fastkf.models.industry._peaks import gaps, lagged, log_peaks
from fastkf.models.industry._specification import STOCKS, Specification


@dataclass(frozen=True)
class Sample:
    industry: Hashable
    specification: Specification
    calendar: Indices  # all years of the data
    first: int  # the position of the first year that is fitted
    logs: Mapping[str, Floats]  # over `calendar`; NaN in early years that are not needed
    spill: float
    break_year: int | None

    @property
    def years(self) -> Indices:
        return self.calendar[self.first :]

    @property
    def source(self) -> str:
        return (
            f"specification {self.specification} for industry {plain_repr(self.industry)} "
            f"over {span(self.years)}"
        )

    @property
    def y(self) -> Floats:
        return (self.logs["output"] - self.logs["hours"])[self.first :]

    def regressors(self) -> dict[str, Floats]:
        form, hours = self.specification, self.logs["hours"]
        found = {**self.trends(self.calendar), "hours": hours}
        for name in form._inputs:
            x = lagged(self.logs[name]) if form.lagged and name in STOCKS else self.logs[name]
            found[name] = x - hours if form._constant_returns else x
        found = {name: x[self.first :] for name, x in found.items()}
        if "qup" in form._terms:
            found |= self.gaps(self.logs["output"])
        return {term: found[term] for term in form._terms if term in found}

    def trends(self, years: Indices) -> dict[str, Floats]:
        found = {"constant": np.ones(len(years)), "trend": (years - self.calendar[0]).astype(float)}
        if self.break_year is not None:
            found["second_trend"] = np.maximum(years - float(self.break_year), 0)
        return found

    def gaps(self, q: Floats) -> dict[str, Floats]:
        """qup and qdown in the fitted years, from log output in all years."""
        found = gaps(q, lagged(log_peaks(q, self.spill)))
        return {name: x[self.first :] for name, x in found.items()}
