"""Which code served each call, and why."""

from collections import Counter
from functools import cached_property

import pandas as pd


class Unsupported(Exception):
    """The call must go to statsmodels' own code. The message is one of a few fixed reasons."""


class NoLikelihood(Unsupported):
    """statsmodels would return a number, though the model gives the data none."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason)
        self.detail = detail


class Imprecise(Unsupported):
    """The kernels lose the likelihood in round-off, and statsmodels' filter is no better."""

    @property
    def detail(self) -> str:
        return f"At these parameters, {self}."


class Record(Counter[tuple[str, str]]):
    """Calls by step and reason. The reason is empty for those that the kernels served."""

    # Of a block:
    exact_diffuse = False
    in_worker = False  # whose own warnings do not reach the user's process

    @cached_property
    def unheard(self) -> list[str]:
        """Warnings to repeat at the block's end."""
        return []

    def table(self) -> pd.DataFrame:
        rows = [
            (step, "statsmodels" if reason else "fastkf", calls, reason)
            for (step, reason), calls in sorted(self.items())
        ]
        return pd.DataFrame(rows, columns=["step", "path", "calls", "reason"])


OPEN_RECORDS: list[Record] = []  # one for each `accelerated` block that is running
