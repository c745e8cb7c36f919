"""The translog price function of one industry."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Self

import numpy as np
import pandas as pd

from fastkf._arguments import whole_number
from fastkf._errors import FastKFWarning, NumericalError
from fastkf.estimation import Seed
from fastkf.models import Table
from fastkf.models.translog._instruments import FirstStep
from fastkf.models.translog._problem import Problem, price_terms
from fastkf.models.translog._results import TranslogResults
from fastkf.models.translog._sample import Specification, read_sample, specify
from fastkf.models.translog._search import search


class TranslogModel:
    """Substitution and technical change, from an industry's prices and input shares.

    With x the log input prices, v the shares and q the log output price::

        v[t] = α + B x[t] + f[t] + errors
        q[t] = α'x[t] + x[t]'B x[t] / 2 + x[t]'f[t] + technology[t] + error

    The biases f and the growth of technology follow a stationary VAR. B is symmetric, its rows
    add to zero, and it keeps the price function concave in every year of the sample.

    Parameters
    ----------
    data : DataFrame
        One row per year, in any order and without gaps.
    output_price : str
    prices, values : mapping
        The column of each input's price and of its value, in levels. The last input in `prices`
        is the numeraire.
    shares : mapping, optional
        In place of `values`.
    output_value : str, optional
        A column to which the values must add.
    instruments : sequence of str, optional
        Columns for two-step estimation, used as they are. A constant is added.
    technology : {"latent", "trend"}
        ``"trend"`` is Binswanger's model, with constant biases and a quadratic trend.
    base_year : int, optional
        The year in which all prices are set to 1. By default, the first.
    year : str
        The column or index level of whole numbers, dates or periods.

    References
    ----------
    Jin and Jorgenson (2010), Econometric modeling of technical change, Journal of Econometrics.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        output_price: Hashable,
        prices: Mapping[str, Hashable],
        values: Mapping[str, Hashable] | None = None,
        shares: Mapping[str, Hashable] | None = None,
        output_value: Hashable | None = None,
        instruments: Sequence[Hashable] | None = None,
        technology: str = "latent",
        base_year: int | None = None,
        year: Hashable = "year",
    ) -> None:
        spec = specify(
            output_price=output_price,
            prices=prices,
            values=values,
            shares=shares,
            output_value=output_value,
            instruments=instruments,
            technology=technology,
            base_year=base_year,
            year=year,
        )
        self._read(data, spec)

    def __repr__(self) -> str:
        sample = self._problem.sample
        inputs = ", ".join(sample.spec.inputs)
        return f"<TranslogModel: {inputs}, {sample.years[0]} to {sample.years[-1]}>"

    def fit(
        self,
        *,
        starts: int | None = None,
        max_iter: int = 3000,
        rng: Seed = 0,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> TranslogResults:
        """Maximise the likelihood under concavity. Warns if the maximum is in doubt.

        Parameters
        ----------
        starts : int, optional
            The number of searches. By default 64, or 8 for the trend model.
        max_iter : int
            The most iterations of each.
        rng : Generator or int, optional
            The seed of the random starts.
        workers, executor, progress
            As for `fastkf.repeat`, over the starts.
        """
        fit = self._fit(starts, max_iter, rng, workers, executor, progress)
        for flag in fit.flags.values():
            warnings.warn(flag, FastKFWarning, stacklevel=2)
        return fit

    @classmethod
    def _from_specification(cls, data: pd.DataFrame, spec: Specification) -> Self:
        model = cls.__new__(cls)
        model._read(data, spec)
        return model

    def _read(self, data: pd.DataFrame, spec: Specification) -> None:
        sample = read_sample(Table(data), spec)
        self._first_step = FirstStep(sample) if spec.instruments else None
        terms = self._first_step.fitted if self._first_step else price_terms(sample.prices)
        self._problem = Problem(sample, terms)

    def _fit(
        self,
        starts: int | None,
        max_iter: int,
        rng: Seed,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = False,
    ) -> TranslogResults:
        starts, max_iter = search_limits(self._problem.sample.spec, starts, max_iter)
        maxima = search(
            self._problem,
            starts=starts,
            max_iter=max_iter,
            rng=rng,
            workers=workers,
            executor=executor,
            progress=progress,
        )
        if not any(np.isfinite(found.loglike) for found in maxima):
            raise NumericalError(
                "No search ended where the likelihood can be computed. The output price or a share "
                "may be an exact function of the other columns."
            )
        return TranslogResults(self._problem, self._first_step, maxima, max_iter)


def search_limits(spec: Specification, starts: int | None, max_iter: int) -> tuple[int, int]:
    if starts is None:
        starts = 64 if spec.latent else 8
    return whole_number("starts", starts, 1, 100_000), whole_number("max_iter", max_iter, 1)
