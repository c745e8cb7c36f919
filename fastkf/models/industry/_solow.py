"""The Solow residual, and its regressions on an index (Wilson, table 3-8)."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from fastkf._arguments import as_list, flag, one_of
from fastkf._errors import InputError
from fastkf.estimation import Results
from fastkf.models import Floats, Mask
from fastkf.models.industry._inputs import Columns, Panel, listing
from fastkf.models.industry._regression import FLAT, r_squared, regress

_TITLES = {"between": "Between", "within": "Within", "difference": "First-difference"}


def solow_residual(
    data: pd.DataFrame,
    *,
    shares: Mapping[Hashable, Hashable],
    weights: Literal["average", "current"] = "average",
    columns: Columns = None,
) -> pd.Series:
    """The growth of output that inputs leave unexplained: Δlog Y - Σk c[k] Δlog X[k].

    Parameters
    ----------
    data : DataFrame
        The columns ``industry``, ``year``, ``output``, and those that `shares` names.
    shares : mapping
        From each input's quantity column to the column of its cost share. Shares add to 1.
    weights : {"average", "current"}
        c is the mean of this year's and last year's share (Törnqvist), or this year's.
    columns : mapping, optional
        Your name for each column, such as ``{"output": "q_y"}``.

    Returns
    -------
    Series
        With the index of `data`, and NaN in the first year.
    """
    one_of("weights", weights, ("average", "current"))
    if not isinstance(shares, Mapping) or not shares:
        raise InputError("shares must map each input's column to the column of its cost share.")
    panel = Panel(data, columns, ["output"])
    if len(panel.years) < 2:
        raise InputError(f"Growth needs two years, but data has only {panel.years[0]}.")
    found = [panel.name("output"), *map(panel.find, shares)]
    for name in [name for j, name in enumerate(found) if name in found[:j]][:1]:
        raise InputError(f"Column {name!r} appears twice among output and the inputs.")
    inputs = np.log([panel.column(name, "positive") for name in shares])
    c = np.array([panel.column(name, "nonnegative") for name in shares.values()])
    panel.require_unit_sums(c.sum(axis=0), f"The shares in columns {listing(shares.values())}")
    c = (c[..., 1:] + c[..., :-1]) / 2 if weights == "average" else c[..., 1:]
    residual = np.diff(np.log(panel.read("output", "positive")), prepend=np.nan)
    residual[:, 1:] -= (c * np.diff(inputs)).sum(axis=0)
    return panel.like_data(residual, "solow_residual")


def panel_regression(
    data: pd.DataFrame,
    *,
    dependent: Hashable,
    regressors: Hashable | Sequence[Hashable],
    method: Literal["between", "within", "difference"],
    cluster: bool = False,
    missing: Literal["error", "drop"] = "error",
    columns: Columns = None,
) -> Results:
    """Regress one column on others, across industries or within them.

    Parameters
    ----------
    data : DataFrame
        The columns ``industry`` and ``year``, and those named below.
    dependent : column name
    regressors : column name, or a list of them
    method : {"between", "within", "difference"}
        Use each industry's means; deviations from them; or changes from the year before. All but
        ``"within"`` have a constant.
    cluster : bool
        Allow for unequal variances, and for any correlation within an industry.
    missing : {"error", "drop"}
        What to do with rows that have a NaN, as the first year of a growth rate does. The notes
        count the rows dropped, and no change is taken across one.
    columns : mapping, optional
        Your names for ``industry`` and ``year``.
    """
    one_of("method", method, _TITLES)
    one_of("missing", missing, ("error", "drop"))
    panel, names = Panel(data, columns), as_list(regressors)
    terms = list(map(str, names))
    found = [str(panel.find(name)) for name in [dependent, *names]]
    if not names or "constant" in terms or len(set(found)) < len(found):
        raise InputError(
            "regressors must name at least one column, each once, and neither the dependent "
            f"variable nor 'constant'; got {terms}."
        )
    read = panel.column if missing == "error" else panel.with_gaps
    values = np.stack([read(name) for name in [dependent, *names]], axis=-1)
    complete = np.asarray(~np.isnan(values).any(axis=-1))
    rows, used = _transform(values, complete, method)
    present = np.asarray(used.any(axis=1))
    groups = int(present.sum())
    source = f"the {_TITLES[method].lower()} regression of {dependent!r}"
    design = {} if method == "within" else {"constant": np.ones(len(rows))}
    design |= dict(zip(terms, rows[:, 1:].T, strict=True))
    fit = regress(rows[:, 0], design, source, groups if method == "within" else 0)
    cov, df = fit.variance * fit.inverse, fit.df
    notes = []
    if flag("cluster", cluster):
        if groups <= len(design):
            raise InputError(
                f"Clustering {len(design)} coefficients needs more industries than {groups}."
            )
        scores = np.zeros((len(used), len(design)))
        np.add.at(scores, np.nonzero(used)[0], fit.design * fit.residuals[:, None])
        influence, df = scores @ fit.inverse, groups - 1
        cov = influence.T @ influence * groups / df * (len(rows) - 1) / (len(rows) - len(design))
        notes.append("Standard errors are clustered by industry.")
    if not complete.all():
        years = listing(panel.years[~complete.all(axis=0)])
        notes.append(f"Rows dropped for a missing value: {(~complete).sum():,}, in {years}.")
    if not present.all():
        notes.append(f"Nothing is left of industry {listing(panel.labels[~present])}.")
    return Results(
        dict(zip(design, fit.coefficients, strict=True)),
        cov,
        nobs=len(rows),
        title=f"{_TITLES[method]} regression of {dependent}",
        statistics={
            "Industries": groups,
            "R-squared": r_squared(rows[:, 0], fit.residuals, source),
        },
        notes=notes,
        df_resid=df,
    )


def _transform(values: Floats, complete: Mask, method: str) -> tuple[Floats, Mask]:
    """The regression's rows, and which of each industry's places they come from."""
    values = np.where(complete[..., None], values, 0)
    if method == "difference":
        changed, used = np.diff(values, axis=1), complete[:, 1:] & complete[:, :-1]
    else:
        counts = complete.sum(axis=1, keepdims=True)
        means = values.sum(axis=1, keepdims=True) / np.maximum(counts, 1)[..., None]
        changed, used = (means, counts > 0) if method == "between" else (values - means, complete)
    rows = changed[used]
    # Subtraction leaves round-off in a column that is constant, which would pass for variation.
    rows[:, np.abs(rows).max(axis=0, initial=0) <= FLAT * np.abs(values).max(axis=(0, 1))] = 0
    return rows, used
