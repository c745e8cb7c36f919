"""Split productivity growth into its embodied and disembodied parts."""

import numpy as np
import pandas as pd

from fastkf._errors import InputError
from fastkf.models import Floats
from fastkf.models.vintage._effects import centred_time, group_sums
from fastkf.models.vintage._search import Solution


def growth_accounting(solution: Solution, alpha: float, by: str | None) -> pd.DataFrame:
    """Each growth rate is the slope of a log on time, which needs only the cell means.

    Where equipment's elasticity is a cost share, `alpha` is the factor on that share.
    """
    design, terms, point = solution.objective.design, solution.objective.terms, solution.point
    if terms.gamma_by == "year" or terms.tau_by == "year":
        raise InputError(
            "Growth accounting needs γ and τ that are constant over time: otherwise the "
            "growth rates depend on the numeraire and on the units."
        )
    cells, equipment = design.cells, design.equipment
    weights = np.ones(design.nobs) if design.weights is None else design.weights

    def cell_means(values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values * weights, cells.bounds[:-1]) / design.mass)

    rates = terms.rates_by_cell(point.x)
    trials = np.array([rates, 0 * rates])
    adjusted, unadjusted = np.hstack([equipment.log_stocks(own, trials) for own in cells.pieces])
    # Productivity is output less the inputs' contributions; the controls stay in it.
    loadings = terms.loadings(point.x)[:, :, : 1 + terms.n_inputs]
    productivity = loadings @ np.array([1, *-point.linear[: terms.n_inputs]])
    logs = {
        "equipment_growth": cell_means(adjusted),
        "unadjusted_growth": cell_means(unadjusted),
        "disembodied": point.moments.cell_means(productivity[:, :, None])[:, 0],
    }

    group, labels = cells.groups(by)
    # Stocks at different γ are comparable only at the numeraire, so each keeps its own intercept.
    own, _ = cells.groups(by or terms.gamma_by)
    time = centred_time(cells, own, design.mass)
    spread = group_sums(group, design.mass * time**2)
    if not spread.any():
        raise InputError("Growth accounting needs more than one year.")
    to_slope = design.mass * time / np.where(spread > 0, spread, np.nan)[group]
    slopes = {name: group_sums(group, to_slope * log) for name, log in logs.items()}
    table = pd.DataFrame(slopes, index=pd.Index(labels, name=by))
    embodied = alpha * (table["equipment_growth"] - table["unadjusted_growth"])
    if equipment.share is not None:
        shares = group_sums(group, design.mass * cell_means(equipment.share))
        embodied *= shares / group_sums(group, design.mass)
    table.insert(2, "embodied", embodied)
    table["total"] = table["embodied"] + table["disembodied"]
    table["embodied_share"] = table["embodied"] / table["total"]
    unknown = np.bincount(group, point.idle[terms.gamma_group[design.stratum]]) > 0
    table.loc[unknown, table.columns != "unadjusted_growth"] = np.nan
    return table
