"""Relate industries' γ to an indicator, and impute it where there are no plant data."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from fastkf._arguments import as_list
from fastkf._errors import InputError
from fastkf.estimation import Grid, Results, number
from fastkf.models import Floats
from fastkf.models.industry._inputs import ByIndustry, labelled, listing, vector
from fastkf.models.industry._regression import FLAT, r_squared, regress


def correlations(gamma: ByIndustry, indicators: pd.DataFrame | ByIndustry) -> pd.DataFrame:
    """Pearson's and Spearman's correlation of γ with each indicator, across industries.

    Parameters
    ----------
    gamma : Series or mapping
        By industry.
    indicators : DataFrame, Series or mapping
        For the same industries, with one column per indicator.

    Returns
    -------
    DataFrame
        One row per indicator: ``pearson``, ``pearson_p_value``, ``spearman``,
        ``spearman_p_value`` and ``nobs``. The p-values are two-sided, from t(n - 2).
    """
    rates = labelled(gamma, "gamma")
    if len(rates) < 3:
        raise InputError(f"A correlation needs three industries; gamma has {len(rates)}.")
    _require_variation(rates.to_numpy(), "gamma")
    if isinstance(indicators, pd.DataFrame):
        named = list(indicators.items())
    else:
        named = [(getattr(indicators, "name", None) or "indicator", indicators)]  # type: ignore[list-item]
    if not named:
        raise InputError("indicators has no columns.")
    rows = []
    for name, given in named:
        what = f"Indicator {name!r}"
        numbers = vector(given, rates.index, what, "gamma")
        _require_variation(numbers, what)
        values = pd.Series(numbers)
        rows.append([*_correlate(rates, values), *_correlate(rates.rank(), values.rank())])
    header = ["pearson", "pearson_p_value", "spearman", "spearman_p_value"]
    index = pd.Index([name for name, _ in named], name="indicator", tupleize_cols=False)
    return pd.DataFrame(rows, index, header).assign(nobs=len(rates))


def _require_variation(values: Floats, what: str) -> None:
    if np.ptp(values) <= FLAT * np.abs(values).max():
        raise InputError(f"{what} is the same in every industry, so it has no correlation.")


def _correlate(x: pd.Series, y: pd.Series) -> tuple[float, float]:
    from scipy.special import betainc

    r = float(np.corrcoef(x, y)[0, 1])
    # This is the tail of t = r sqrt(df / (1 - r²)), in a form that holds at |r| = 1.
    return r, float(betainc((len(x) - 2) / 2, 0.5, 1 - r**2))


class GammaImputation(Results):
    """The regression of γ on an indicator, and the γ of every industry. See `impute_gamma`."""

    def __init__(self, rates: pd.Series, indicator: pd.Series, excluded: list[Hashable]) -> None:
        used = rates[~rates.index.isin(excluded)]
        y, x = used.to_numpy(), indicator.loc[used.index].to_numpy()
        source = "the regression of gamma"
        fit = regress(y, {"constant": np.ones(len(y)), "the indicator": x}, source)
        line = fit.coefficients[0] + fit.coefficients[1] * indicator
        imputed = ~indicator.index.isin(rates.index)
        raw = line.where(imputed, rates.reindex(indicator.index))
        self._table = pd.DataFrame(
            {"gamma": raw.clip(lower=0), "unfloored": raw, "imputed": imputed}
        )
        beyond = imputed & ~indicator.between(x.min(), x.max()).to_numpy()
        remarks = {
            "Left out of the regression": excluded,
            "Raised to 0": list(raw.index[raw < 0]),
            "Imputed outside the indicator's range in the regression": list(raw.index[beyond]),
        }
        super().__init__(
            dict(zip(["constant", "slope"], fit.coefficients, strict=True)),
            fit.variance * fit.inverse,
            nobs=len(y),
            title="Regression of gamma on an indicator",
            statistics={
                "R-squared": r_squared(y, fit.residuals, source),
                "Industries imputed": int(imputed.sum()),
            },
            notes=[f"{text}: {listing(labels)}." for text, labels in remarks.items() if labels],
            df_resid=fit.df,
        )

    @property
    def gamma(self) -> pd.Series:
        """γ by industry: its own estimate or else the imputed one, and at least 0."""
        return self._table["gamma"].copy()

    @property
    def table(self) -> pd.DataFrame:
        """By industry: ``gamma``, its ``unfloored`` value, and whether it is ``imputed``."""
        return self._table.copy()

    def _appendix(self) -> list[Grid]:
        imputed = self._table.loc[self._table["imputed"], "gamma"]
        rows = [[str(label), number(float(rate))] for label, rate in imputed.items()]
        return [Grid(rows, ["", "imputed gamma"])]


def impute_gamma(
    gamma: ByIndustry, indicator: ByIndustry, *, exclude: Hashable | Iterable[Hashable] = ()
) -> GammaImputation:
    """Regress γ on an indicator, and predict it for the industries that have only the indicator.

    Parameters
    ----------
    gamma : Series or mapping
        The estimates, for the industries that have one. The regression takes negative ones as
        they are, and the result raises them to 0.
    indicator : Series or mapping
        For all industries. Wilson uses the mean of Φ2 over the years.
    exclude : industry, or a list of them
        Outliers to leave out of the regression. They keep their own estimates.
    """
    if isinstance(gamma, pd.Series) and gamma.hasnans:
        raise InputError(
            f"gamma is missing for industry {listing(gamma.index[gamma.isna()])}. To have it "
            "imputed there, pass gamma.dropna()."
        )
    rates, values = labelled(gamma, "gamma"), labelled(indicator, "indicator")
    if absent := [label for label in rates.index if label not in values.index]:
        raise InputError(f"indicator lacks industry {listing(absent)} of gamma.")
    excluded = as_list(exclude)
    if unknown := [label for label in excluded if label not in rates.index.tolist()]:
        raise InputError(f"exclude has industry {listing(unknown)}, not found in gamma.")
    return GammaImputation(rates, values, excluded)
