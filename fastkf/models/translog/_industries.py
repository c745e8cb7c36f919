"""The same model for each of many industries."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastkf._arguments import calendar_year, flag, generator, one_of
from fastkf._errors import FastKFError, FastKFWarning, InputError
from fastkf.estimation import (
    Grid,
    HypothesisTest,
    Seed,
    Summarised,
    Summary,
    number,
    report,
    run_each,
)
from fastkf.models import Floats, Table, sort_order
from fastkf.models.translog._model import TranslogModel, search_limits
from fastkf.models.translog._results import TranslogResults
from fastkf.models.translog._sample import Specification, specify
from fastkf.plot import draw_ranking

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARE_PARTS = {
    "change": "Change in the share of {}",
    "price_effect": "Price effect on the share of {}",
    "bias": "Bias of technical change for {}",
    "residual": "Unexplained change in the share of {}",
}
_PRICE_PARTS = {
    "reduction": "Reduction in the log relative output price",
    "price_effect": "Price effect on the reduction in the output price",
    "induced": "Induced technical change",
    "autonomous": "Autonomous technical change",
    "residual": "Unexplained reduction in the output price",
}


class TranslogIndustries:
    """A separate `TranslogModel` for each industry in a long table.

    Parameters
    ----------
    data : DataFrame
        One row per industry and year.
    industry : str
        The column of labels.
    output_price, prices, values, shares, output_value, instruments, technology, base_year, year
        As for `TranslogModel`.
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
        industry: Hashable = "industry",
    ) -> None:
        self._spec = specify(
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
        table = Table(data)
        for name in [year, *self._spec.columns]:
            table.column(name)
        codes, labels = table.labels(industry)
        table.refuse(codes < 0, industry, "is missing")
        self._models = {
            labels[j]: _attempt(TranslogModel._from_specification, data[codes == j], self._spec)
            for j in sort_order(labels)
        }

    def __repr__(self) -> str:
        return f"<TranslogIndustries: {len(self._models)} industries>"

    def fit(
        self,
        *,
        starts: int | None = None,
        max_iter: int = 3000,
        rng: Seed = 0,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> IndustryFits:
        """Fit every industry. One that fails is reported, and does not stop the rest.

        The options are those of `TranslogModel.fit`, with the work shared out by industry. With
        an integer `rng`, each fit is the one that the industry would get alone.
        """
        starts, max_iter = search_limits(self._spec, starts, max_iter)
        drawn = int(generator(rng).integers(2**63))
        seed = int(rng) if isinstance(rng, Integral) else drawn
        outcomes = run_each(
            partial(_fit, starts, max_iter, seed),
            list(self._models.values()),
            workers=workers,
            executor=executor,
            progress=progress,
            label="industries",
        )
        fits = IndustryFits(dict(zip(self._models, outcomes, strict=True)), self._spec)
        if not fits.fits:
            label, reason = next(iter(fits.failures.items()))
            raise InputError(f"No industry could be fitted. For {label!r}: {reason}")
        for text in fits._warnings():
            warnings.warn(text, FastKFWarning, stacklevel=2)
        return fits


class IndustryFits(Summarised):
    """The fits of `TranslogIndustries`. Tables have rows of NaN for an industry that failed."""

    def __init__(self, outcomes: Mapping[Any, TranslogResults | str], spec: Specification) -> None:
        self._outcomes, self._spec = dict(outcomes), spec

    @property
    def fits(self) -> dict[Any, TranslogResults]:
        """The fits by industry, ready for `fk.compare`."""
        return {label: fit for label, fit in self._outcomes.items() if not isinstance(fit, str)}

    @property
    def failures(self) -> dict[Any, str]:
        """Why each of the other industries could not be fitted."""
        return {label: fit for label, fit in self._outcomes.items() if isinstance(fit, str)}

    @property
    def converged(self) -> bool:
        """Whether every industry was fitted, and every search converged."""
        return bool(self.status["converged"].all())

    @property
    def status(self) -> pd.DataFrame:
        """One row per industry: how its search went, its bounds, and a ``note`` on any trouble."""
        rows = [
            {"converged": False, "fragile": False, "note": f"Not fitted. {fit}"}
            if isinstance(fit, str)
            else {
                "loglike": fit.loglike,
                "converged": fit.converged,
                "fragile": fit.fragile,
                "binding_years": fit.concavity["binding"].sum(),
                "zero_variances": sum(map(len, fit.zero_variances.values())),
                "note": " ".join(fit.flags.values()),
            }
            for fit in self._outcomes.values()
        ]
        columns = ["loglike", "converged", "fragile", "binding_years", "zero_variances", "note"]
        table = pd.DataFrame(rows, index=self._index, columns=columns)
        return table.astype({"binding_years": "Int64", "zero_variances": "Int64"})

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """The fits' tidy tables in one, indexed by industry and term."""
        return self._stack(lambda fit: fit.tidy(level=level))

    def decompose_shares(self, start: int | None = None, end: int | None = None) -> pd.DataFrame:
        """`TranslogResults.decompose_shares`, indexed by industry and input."""
        return self._stack(lambda fit: fit.decompose_shares(start, end))

    def decompose_price(self, start: int | None = None, end: int | None = None) -> pd.DataFrame:
        """`TranslogResults.decompose_price`, with a row per industry."""
        return self._stack(lambda fit: fit.decompose_price(start, end).to_frame().T).droplevel(1)

    def project(self, steps: int, *, level: float = 0.95) -> pd.DataFrame:
        """`TranslogResults.project`, indexed by industry and year."""
        return self._stack(lambda fit: fit.project(steps, level=level))

    def test_overidentification(
        self, *, method: str = "score", adjust: str = "holm"
    ) -> pd.DataFrame:
        """Each industry's test, with ``p_adjusted`` by ``"holm"`` or ``"bonferroni"``."""
        one_of("method", method, ("score", "lr"))
        return self._tests(lambda fit: fit.test_overidentification(method=method), adjust)

    def test_relevance(self, *, small_sample: bool = True, adjust: str = "holm") -> pd.DataFrame:
        """Each industry's test, with ``p_adjusted`` by ``"holm"`` or ``"bonferroni"``."""
        small_sample = flag("small_sample", small_sample)
        return self._tests(lambda fit: fit.test_relevance(small_sample=small_sample), adjust)

    def summary(self) -> Summary:
        """A report in text and HTML."""
        status, price = self.status, self.decompose_price()
        rows = []
        for (label, own), (_, parts) in zip(status.iterrows(), price.iterrows(), strict=True):
            state = "fragile" if own["fragile"] else "converged"
            if not own["converged"]:
                state = "failed" if label in self.failures else "stopped"
            binding = "n/a" if pd.isna(own["binding_years"]) else str(own["binding_years"])
            values = (number(float(parts[name]), 3) for name in ("induced", "autonomous"))
            rows.append([str(label), number(own["loglike"], 2), state, binding, *values])
        header = ["Industry", "loglike", "search", "binds", "induced", "autonomous"]
        notes = [
            "'binds' counts the years where concavity binds. Technical change is the total over "
            "the sample, in logs.",
            *self._warnings(),
        ]
        return report("Translog price functions by industry", [Grid(rows, header)], notes)

    def plot(
        self,
        part: str = "autonomous",
        *,
        share: str | None = None,
        start: int | None = None,
        end: int | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Rank the industries in a bar chart.

        Parameters
        ----------
        part : str
            A column of `decompose_price`, or with `share`, of `decompose_shares`.
        share : str, optional
            An input.
        start, end : int, optional
            The period. An `end` beyond the sample draws the projection from the last year, of
            ``"bias"``, ``"induced"`` or ``"autonomous"``.
        """
        titles = _PRICE_PARTS if share is None else _SHARE_PARTS
        one_of("part" if share else "Without share=, part", part, titles)
        one_of("share", share, [None, *self._spec.inputs])
        table = self._stack(partial(_bar, part, share, start, end)).droplevel(1)
        spans = table["span"].dropna().unique()
        period = spans[0] if len(spans) == 1 else "over each industry's own years"
        status = self.status
        return draw_ranking(
            table["value"],
            status["fragile"] | ~status["converged"],
            ax=ax,
            label=f"{titles[part].format(share)}, {period}",
        )

    @property
    def _index(self) -> pd.Index[Any]:
        index: pd.Index[Any] = pd.Index(list(self._outcomes), name="industry", tupleize_cols=False)
        return index

    def _stack(self, table: Callable[[TranslogResults], pd.DataFrame]) -> pd.DataFrame:
        tables = {}
        for label, fit in self.fits.items():
            try:
                tables[label] = table(fit)
            except InputError as error:
                raise InputError(f"For industry {label!r}: {error}") from None
        like = next(iter(tables.values()))
        blank = pd.DataFrame(np.nan, index=like.index, columns=like.columns)
        ordered = [tables.get(label, blank) for label in self._outcomes]
        return pd.concat(ordered, keys=self._index, names=["industry", like.index.name])

    def _tests(
        self, test: Callable[[TranslogResults], HypothesisTest], adjust: str
    ) -> pd.DataFrame:
        one_of("adjust", adjust, ("holm", "bonferroni"))
        if not self._spec.instruments:
            raise InputError("These fits have no instruments.")
        rows: list[dict[str, Any]] = []
        for fit in self._outcomes.values():
            try:
                found = f"Not fitted. {fit}" if isinstance(fit, str) else test(fit)
            except FastKFError as error:
                found = str(error)
            if isinstance(found, str):
                rows.append({"note": found})
            else:
                rows.append({**vars(found), "note": ""})
        columns = ["statistic", "df", "p_value", "p_adjusted", "note"]
        table = pd.DataFrame(rows, index=self._index, columns=columns).astype({"df": "Int64"})
        return table.assign(p_adjusted=_adjust(table["p_value"].to_numpy(float), adjust))

    def _warnings(self) -> list[str]:
        texts = [
            f"Industry {label!r} was not fitted. {why}" for label, why in self.failures.items()
        ]
        troubles = {
            "search": "The search did not converge",
            "fragile": "The maximum is fragile, so another seed may find another,",
            "unidentified": "Some parameters are not identified",
        }
        for key, trouble in troubles.items():
            if labels := [repr(label) for label, fit in self.fits.items() if key in fit.flags]:
                texts.append(f"{trouble} for {', '.join(labels)}. See status['note'].")
        return texts


def _attempt(task: Callable[..., Any], *arguments: Any) -> Any:
    """The task's result, or the reason why the data do not allow it."""
    try:
        return task(*arguments)
    except (FastKFError, np.linalg.LinAlgError) as error:
        return str(error)


def _fit(starts: int, max_iter: int, seed: int, model: TranslogModel | str) -> Any:
    return model if isinstance(model, str) else _attempt(model._fit, starts, max_iter, seed)


def _bar(
    part: str, share: str | None, start: int | None, end: int | None, fit: TranslogResults
) -> pd.DataFrame:
    first, last = fit._years[[0, -1]]
    if end is not None and calendar_year("end", end) > last:
        if start not in (None, last) or part not in ("bias", "induced", "autonomous"):
            raise InputError(
                f"Only bias, induced and autonomous can be projected, and from start={last}."
            )
        value = fit.project(int(end - last))[share or part, "mean"].iloc[-1]
        return pd.DataFrame({"value": [value], "span": f"projected, {last} to {end}"})
    if share is None:
        value = fit.decompose_price(start, end)[part]
    else:
        value = fit.decompose_shares(start, end).loc[share, part]
    span = f"{first if start is None else start} to {last if end is None else end}"
    return pd.DataFrame({"value": [value], "span": span})


def _adjust(p_values: Floats, method: str) -> Floats:
    """Multiply by the number of tests; for Holm, by the number not yet rejected."""
    count = int(np.isfinite(p_values).sum())
    order = np.argsort(p_values)[:count]
    factors = count - np.arange(count) * (method == "holm")
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(factors * p_values[order]).clip(max=1)
    return adjusted
