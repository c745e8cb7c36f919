"""Nested production: one CES equation per nest, joined by Paasche aggregates."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastkf._errors import FastKFWarning, InputError
from fastkf.estimation import Grid, HypothesisTest, Results, number
from fastkf.models.ces._data import Annual, Inputs, column_names
from fastkf.models.ces._indexes import chain, paasche
from fastkf.models.ces._model import CESModel
from fastkf.models.ces._prior import Prior
from fastkf.models.ces._results import CESResults
from fastkf.models.ces._search import check_rules

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NestedCESModel:
    """Estimate σ in every nest of a production function such as (((K, E), L), B), M.

    Each nest is a `CESModel` of its two members. It enters the next with a chained Paasche
    price, and the quantity that leaves no profit. A nest is labelled by its members, such as
    ``"K,E"`` and ``"K+E,L"``.

    Parameters
    ----------
    data : DataFrame
        One row per year, in order. The chained prices cannot bridge a missing year.
    nests : tuple
        Pairs within pairs of the inputs' labels, such as ``((("K", "E"), "L"), "M")``.
    prices : mapping
        The column of each input's price, by label.
    quantities, values : mapping
        The columns of either the quantities or the expenditures.
    short_run_prices : mapping, optional
        Other prices of some inputs, for the terms in Δp.
    year : name
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        nests: Sequence[Any],
        prices: Mapping[str, Hashable],
        quantities: Mapping[str, Hashable] | None = None,
        values: Mapping[str, Hashable] | None = None,
        short_run_prices: Mapping[str, Hashable] | None = None,
        year: Hashable = "year",
    ) -> None:
        pairs: list[tuple[str, str]] = []
        labels: list[str] = []
        _walk(nests, pairs, labels)
        table = Annual(data, year)
        inputs = Inputs(
            table,
            _in_order("prices", prices, labels),
            None if quantities is None else _in_order("quantities", quantities, labels),
            None if values is None else _in_order("values", values, labels),
            count=None,
        )
        short_names = inputs.price_names
        if short_run_prices is not None:
            short_names = _in_order("short_run_prices", short_run_prices, labels, prices)
        short_run = table.logs(short_names)
        span = table.unbroken(inputs.names + short_names, "The Paasche index of a nest")
        self._missing = table.missing()
        # For each input and aggregate: the logs of its price, quantity and short-run price.
        stacked = np.stack([inputs.prices, inputs.quantities, short_run], axis=1)[..., span]
        logs = dict(zip(labels, stacked, strict=True))
        for pair in pairs:
            price, quantity, short_price = np.stack([logs[label] for label in pair], axis=1)
            short_index = paasche(short_price, quantity)
            logs["+".join(pair)] = np.array(
                [*chain(paasche, price, quantity, slice(None)), short_index]
            )
        years = pd.Index(table.calendar[span], name="year")
        self._aggregates = pd.concat(
            {
                kind: pd.DataFrame({label: np.exp(own[j]) for label, own in logs.items()}, years)
                for j, kind in enumerate(["price", "quantity", "short_run_price"])
            },
            axis=1,
        )
        self._models = {",".join(pair): self._nest(pair) for pair in pairs}

    def __repr__(self) -> str:
        return f"<NestedCESModel: {'; '.join(self._models)}>"

    @property
    def models(self) -> dict[str, CESModel]:
        """Each nest's model, from the inside out, to fit with options of its own."""
        return dict(self._models)

    @property
    def aggregates(self) -> pd.DataFrame:
        """The ``price``, ``quantity`` and ``short_run_price`` of every input and nest, by year."""
        return self._aggregates.copy()

    def fit(
        self,
        *,
        smoothing: float | Sequence[float] | str = "auto",
        lags: int | str = "auto",
        max_lags: int = 2,
        bounds: tuple[float, float] | None = (0.0, inf),
        significance: float = 0.1,
        prior: Prior | None = None,
    ) -> NestedCESResults:
        """Fit each nest by itself, with the options of `CESModel.fit`."""
        rules = check_rules(lags, max_lags, bounds, significance, prior)
        fits = {label: model._fit(smoothing, rules) for label, model in self._models.items()}
        flags = [f"[{nest}] {text}" for nest, fit in fits.items() for text in fit.flags.values()]
        if flags:
            warnings.warn(" ".join(flags), FastKFWarning, stacklevel=2)
        return NestedCESResults(fits, self._missing)

    def _nest(self, pair: tuple[str, str]) -> CESModel:
        prefixes = {"price": "price of ", "quantity": "", "short_run_price": "short-run price of "}
        columns = {
            prefix + label: self._aggregates[kind, label]
            for kind, prefix in prefixes.items()
            for label in pair
        }
        names = list(columns)
        return CESModel(
            pd.DataFrame(columns),
            prices=names[:2],
            quantities=names[2:4],
            short_run_prices=names[4:],
        )


class NestedCESResults(Results):
    """The estimates of a `NestedCESModel`: ``sigma[nest]`` and ``alpha[nest]``.

    The covariance between nests is not estimated, and is NaN.
    """

    def __init__(self, fits: Mapping[str, CESResults], missing: str) -> None:
        self._fits = dict(fits)
        terms, count = ["sigma", "alpha"], len(fits)
        cov = np.full((2 * count, 2 * count), np.nan)
        for j, fit in enumerate(fits.values()):
            cov[j::count, j::count] = fit.cov.loc[terms, terms]
        notes = {nest: fit.notes for nest, fit in fits.items()}
        shared = [x for x in next(iter(notes.values())) if all(x in own for own in notes.values())]
        super().__init__(
            {f"{term}[{nest}]": fit.params[term] for term in terms for nest, fit in fits.items()},
            cov,
            nobs=min(fit.nobs for fit in fits.values()),
            converged=all(fit.converged for fit in fits.values()),
            title="Nested CES production, with smooth trends",
            statistics={"Well specified": self.well_specified},
            notes=[
                *[f"{missing} Those years are left out."] * bool(missing),
                *shared,
                *(f"[{nest}] {x}" for nest, own in notes.items() for x in own if x not in shared),
            ],
            df_resid=min((fit._df_resid for fit in fits.values() if fit._df_resid), default=None),
        )

    @property
    def fits(self) -> dict[str, CESResults]:
        """Each nest's own results, with its paths and bootstrap."""
        return dict(self._fits)

    @property
    def well_specified(self) -> bool:
        """Whether every nest passes the NIS and Breusch-Godfrey tests."""
        return all(fit.well_specified for fit in self._fits.values())

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The names of the parameters that are held at a bound."""
        return tuple(f"sigma[{nest}]" for nest, fit in self._fits.items() if fit.at_bound)

    @property
    def flags(self) -> dict[str, str]:
        """Reasons for caution, by subject and nest, such as ``"specification[K,E]"``."""
        return {
            f"{subject}[{nest}]": text
            for nest, fit in self._fits.items()
            for subject, text in fit.flags.items()
        }

    def wald(
        self,
        weights: Mapping[str, float] | Sequence[Mapping[str, float]],
        *,
        value: float | Sequence[float] = 0.0,
    ) -> HypothesisTest:
        """As `Results.wald`, for the parameters of one nest."""
        sums = weights if isinstance(weights, list | tuple) else [weights]
        named = [name for terms in sums if isinstance(terms, Mapping) for name in terms]
        self._refuse_across_nests([self._position(name) for name in named])
        return super().wald(weights, value=value)

    def test_equal(self, names: str | Sequence[str]) -> HypothesisTest:
        """As `Results.test_equal`, for the parameters of one nest."""
        self._refuse_across_nests(self._select(names))
        return super().test_equal(names)

    def plot(
        self,
        *,
        ax: Axes | None = None,
        params: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> Axes:
        """Draw σ in each nest, or the intervals of `params`."""
        return super().plot(ax=ax, params="sigma" if params is None else params, level=level)

    def _refuse_across_nests(self, positions: list[int]) -> None:
        if len({position % len(self._fits) for position in positions}) > 1:
            raise InputError("Nests are fitted one by one, so a test cannot span two of them.")

    def _appendix(self) -> list[Grid]:
        columns = []
        for fit in self._fits.values():
            tests = fit.diagnostics()
            nis = float(tests["statistic"].iloc[0]) / fit.nobs
            facts = [fit.nobs, fit.smoothing, fit.lags, fit.loglike, nis]
            columns.append([number(x, 2) for x in [*facts, *tests["p_value"].tolist()]])
        labels = ["Observations", "Smoothing", "Lags", "Log-likelihood", "NIS per observation"]
        labels += [f"{name}, p" for name in tests.index]
        return [Grid(list(zip(labels, *columns, strict=True)), ["", *self._fits])]


def _walk(nest: Any, pairs: list[tuple[str, str]], labels: list[str]) -> str:
    """List the pairs from the inside out, and the inputs. Returns this nest's label."""
    if not isinstance(nest, tuple | list) or len(nest) != 2:
        raise InputError(f"Each nest must be a pair of labels or of nests; got {nest!r:.60}.")
    members = []
    for member in nest:
        if not isinstance(member, str):
            member = _walk(member, pairs, labels)
        elif member in labels or {"+", ","} & set(member):
            raise InputError(f"In nests, {member!r} must appear once, and hold no '+' or ','.")
        else:
            labels.append(member)
        members.append(member)
    pairs.append((members[0], members[1]))
    return "+".join(members)


def _in_order(
    argument: str, columns: Any, labels: list[str], defaults: Mapping[str, Hashable] | None = None
) -> list[Hashable]:
    if not isinstance(columns, Mapping):
        raise InputError(f"{argument} must map the inputs' labels to columns; got {columns!r:.60}.")
    columns = {**(defaults or {}), **columns}
    for label in columns:
        if label not in labels:
            raise InputError(f"{argument} has {label!r}, which is in no nest.")
    for label in labels:
        if label not in columns:
            raise InputError(f"{argument} has no column for the input {label!r}.")
    return column_names(argument, [columns[label] for label in labels], None)
