"""The results type that all fitted models share."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from functools import lru_cache
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fastkf._arguments import as_list, confidence_level, real_number, whole_number
from fastkf._errors import FastKFWarning, InputError
from fastkf.estimation._hypothesis import HypothesisTest, quadratic_test
from fastkf.estimation._report import Grid, Summarised, Summary, number, report
from fastkf.plot import draw_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@lru_cache(maxsize=64)
def cached_index(*names: str) -> pd.Index:
    """An index of text takes pandas as long to build as a quick fit takes."""
    return pd.Index(names)


class Results(Summarised):
    """Estimates with their covariance. Immutable: each attribute hands out a copy.

    Parameters
    ----------
    params : Series or mapping
        The estimates by name. Members of a family are named ``"gamma[1990]"``.
    cov : array_like, (k, k)
        Their covariance. NaN in a row and column marks an estimate without a standard error.
    nobs : int
    converged : bool
    title : str
    statistics : mapping, optional
        Further facts for `summary` and `compare`, by label.
    notes : sequence of str, optional
        Sentences to print under the table.
    df_resid : float, optional
        Degrees of freedom for t and F distributions. By default, normal and χ² are used.
    """

    _flags: dict[str, str]  # a model's results set it
    _ranges: dict[str, tuple[float, float]]  # likewise: the values that a parameter can take
    _df_resid: float | None
    _number: Callable[[Any], str] = staticmethod(number)  # how the summary writes an estimate

    def __init__(
        self,
        params: pd.Series | Mapping[str, float],
        cov: ArrayLike,
        *,
        nobs: int,
        converged: bool = True,
        title: str = "Estimates",
        statistics: Mapping[str, Any] | None = None,
        notes: Sequence[str] = (),
        df_resid: float | None = None,
    ) -> None:
        try:
            labels = [name for name, _ in params.items()]
            self._values = np.array([value for _, value in params.items()], dtype=float)
            if isinstance(cov, pd.DataFrame):
                cov = cov.loc[labels, labels]
            self._cov = np.array(cov, dtype=float)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"params must map names to numbers, and cov must be their covariance: {error}"
            ) from error
        self._names = tuple(map(str, labels))
        if len(set(self._names)) < len(labels):
            repeated = next(name for name, count in Counter(self._names).items() if count > 1)
            raise InputError(f"Two parameters are both named {repeated!r}.")
        if self._cov.shape != (len(labels),) * 2 or (self._cov.diagonal() < 0).any():
            raise InputError(
                f"cov must be {len(labels)} by {len(labels)} with no negative variance; "
                f"got shape {self._cov.shape}."
            )
        errors = np.sqrt(np.fmax(self._cov.diagonal(), 0) * 1e-6)
        if (
            np.isinf(self._cov).any()
            or (abs(self._cov - self._cov.T) > errors[:, None] * errors).any()
        ):
            raise InputError("cov must be symmetric, with no infinite entry.")
        if not isinstance(statistics, Mapping | None):
            raise InputError(f"statistics must map labels to values; got {statistics!r}.")
        self._describe(
            whole_number("nobs", nobs, 0), converged, str(title), map(str, as_list(notes))
        )
        self._statistics = {
            str(label): value.item() if isinstance(value, np.generic) else value
            for label, value in (statistics or {}).items()
        }
        self._df_resid = None if df_resid is None else real_number("df_resid", df_resid, 1)

    def _describe(self, nobs: int, converged: bool, title: str, notes: Iterable[str]) -> None:
        """A model whose results need no checks calls only this, and sets the rest itself."""
        self._nobs, self._converged, self._title = nobs, bool(converged), title
        self._notes, self._df_resid = tuple(notes), None

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._values, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; NaN where the usual theory does not apply."""
        return self._series(np.sqrt(self._cov.diagonal()), "std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(self._cov.copy(), index=list(self._names), columns=list(self._names))

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._nobs

    @property
    def converged(self) -> bool:
        """Whether the search met its tolerance."""
        return self._converged

    @property
    def statistics(self) -> dict[str, Any]:
        """The facts at the head of the summary, by label."""
        return {"Observations": self._nobs, **self._statistics, "Converged": self._converged}

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the estimates should know."""
        return self._notes

    @property
    def flags(self) -> dict[str, str]:
        """Reasons for caution, by the parameter or subject concerned, such as ``"search"``."""
        flags = dict(getattr(self, "_flags", {}))
        if not self._converged:
            flags.setdefault("search", "The search did not converge.")
        return flags

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals that stay inside each parameter's range.

        With one bound, as for a variance, the interval is symmetric in the square root of the
        distance from it. Any interval is then cut off at the ends of the range.

        Parameters
        ----------
        level : float

        Returns
        -------
        DataFrame
            With the columns ``lower`` and ``upper``.
        """
        half = self._critical_value(level) * np.sqrt(np.diag(self._cov))
        ranges = getattr(self, "_ranges", {})
        ends = [ranges.get(name, (-np.inf, np.inf)) for name in self._names]
        low, high = np.reshape(ends, (-1, 2)).T
        side = np.isfinite(low) * 1.0 - np.isfinite(high)
        distance = np.where(side > 0, self._values - low, high - self._values)
        # (√d ± h / 2√d)² = d ± h + h² / 4d, until its near end reaches the bound at h = 2d.
        with np.errstate(divide="ignore", invalid="ignore"):
            centre = self._values + side * half * np.fmin(half / (4 * distance), 0.5)
        table = {"lower": np.maximum(centre - half, low), "upper": np.minimum(centre + half, high)}
        return pd.DataFrame(table, index=list(self._names))

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per parameter: estimate, std_error, statistic, p_value, lower and upper."""
        from scipy.special import ndtr, stdtr

        table = pd.DataFrame({"estimate": self.params, "std_error": self.std_errors})
        table["statistic"] = table["estimate"] / table["std_error"]
        tail = -table["statistic"].abs().to_numpy()
        df = self._df_resid
        table["p_value"] = 2 * (ndtr(tail) if df is None else stdtr(df, tail))
        return table.join(self.conf_int(level=level)).rename_axis("term")

    def summary(self, *, level: float = 0.95) -> Summary:
        """A report: text of at most 80 columns that a notebook displays as HTML."""
        show = self._number
        rows = [
            [name, show(b), show(se), number(t, 2), _p_value(p), show(low), show(high)]
            for name, (b, se, t, p, low, high) in zip(
                self._names, self.tidy(level=level).to_numpy().tolist(), strict=True
            )
        ]
        ratio = "z" if self._df_resid is None else "t"
        ends = [f"{50 * (1 - level):.4g}%", f"{50 * (1 + level):.4g}%"]
        facts = Grid([(label, number(value)) for label, value in self.statistics.items()])
        estimates = Grid(rows, ["", "estimate", "std. err.", ratio, "p", *ends])
        return report(self._title, [facts, estimates, *self._appendix()], self._notes)

    def wald(
        self,
        weights: Mapping[str, float] | Sequence[Mapping[str, float]],
        *,
        value: float | Sequence[float] = 0.0,
    ) -> HypothesisTest:
        """Test that weighted sums of the parameters have given values.

        Parameters
        ----------
        weights : mapping, or a sequence of mappings for a joint test
            The weight of each parameter in the sum, such as ``{"alpha": 1, "beta": 1}``.
        value : float or sequence of float
            The value of each sum under the null hypothesis.
        """
        sums = list(weights) if isinstance(weights, list | tuple) else [weights]
        if not sums or not all(isinstance(terms, Mapping) and terms for terms in sums):
            raise InputError("weights must map parameter names to numbers, such as {'gamma': 1}.")
        if isinstance(value, Mapping | Set):
            raise InputError("value must be a number, or one per restriction in their order.")
        targets = [value] * len(sums) if isinstance(value, Real) else as_list(value)
        if len(targets) != len(sums):
            raise InputError(f"There are {len(sums)} restrictions but {len(targets)} values.")
        targets = [real_number("value", target) for target in targets]
        matrix = np.zeros((len(sums), len(self._names)))
        statements = []
        for row, terms, target in zip(matrix, sums, targets, strict=True):
            assert isinstance(terms, Mapping)
            for name, weight in terms.items():
                row[self._position(name)] = real_number(f"The weight of {name!r}", weight)
            parts = (name if w == 1 else f"{w:g}*{name}" for name, w in terms.items())
            statements.append(f"{' + '.join(parts)} = {target:g}")
        used = np.flatnonzero(matrix.any(axis=0))
        for position in used[np.isnan(np.diag(self._cov)[used])]:
            raise InputError(f"{self._names[position]} has no standard error to test it with.")
        matrix = matrix[:, used]
        cov = matrix @ self._cov[np.ix_(used, used)] @ matrix.T
        distance = matrix @ self._values[used] - targets
        return quadratic_test("Wald test", "; ".join(statements), distance, cov, self._df_resid)

    def test_equal(self, names: str | Sequence[str]) -> HypothesisTest:
        """The Wald test that parameters are equal.

        Parameters
        ----------
        names : str or sequence of str
            Parameters, or families: ``"gamma"`` stands for every ``"gamma[...]"``. Those without
            a standard error are left out, with a warning.
        """
        chosen = self._select(names)
        if unusable := [self._names[j] for j in chosen if np.isnan(self._cov[j, j])]:
            warnings.warn(
                f"Left out of the test, for lack of a standard error: {', '.join(unusable)}.",
                FastKFWarning,
                stacklevel=2,
            )
        used = [j for j in chosen if self._names[j] not in unusable]
        if len(used) < 2:
            raise InputError(f"A test of equality needs two parameters; {names!r} has {len(used)}.")
        values, cov = self._comparable(used)
        contrasts = np.diff(np.eye(len(used)), axis=0)
        null = " = ".join(self._names[j] for j in used)
        return quadratic_test(
            "Wald test of equality",
            null,
            contrasts @ values,
            contrasts @ cov @ contrasts.T,
            self._df_resid,
        )

    def plot(
        self,
        *,
        ax: Axes | None = None,
        params: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> Axes:
        """Draw the estimates with their intervals; `params` picks parameters or families."""
        table = self.tidy(level=level)
        if params is not None:
            table = table.iloc[self._select(params)]
        return draw_intervals(table, ax=ax, label="Estimate", level=level, title=self._title)

    def _appendix(self) -> list[Grid]:
        """Tables that a model adds to its summary."""
        return []

    def _comparable(self, used: list[int]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Parameters and their covariance, on the scale where a test of equality works best."""
        return self._values[used], self._cov[np.ix_(used, used)]

    def _critical_value(self, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        upper = (1 + confidence_level(level)) / 2
        return float(ndtri(upper) if self._df_resid is None else stdtrit(self._df_resid, upper))

    def _series(self, values: NDArray[np.float64], name: str) -> pd.Series:
        index = cached_index(*self._names).copy(deep=True)
        return pd.Series(values.copy(), index, name=name, copy=False)

    def _position(self, name: Any) -> int:
        if not isinstance(name, str) or name not in self._names:
            raise InputError(
                f"No parameter is named {name!r}. There are: {', '.join(self._names)}."
            )
        return self._names.index(name)

    def _select(self, names: str | Sequence[str]) -> list[int]:
        positions: list[int] = []
        for name in as_list(names):
            family = [j for j, own in enumerate(self._names) if in_family(own, name)]
            positions += family or [self._position(name)]
        if not positions:
            raise InputError("Name at least one parameter.")
        return list(dict.fromkeys(positions))


def in_family(name: str, family: Any) -> bool:
    return isinstance(family, str) and (name == family or name.startswith(f"{family}["))


def _p_value(p: float) -> str:
    return "n/a" if np.isnan(p) else f"{p:.3f}"
