"""The columns of the regression that do not move with γ."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fastkf._errors import InputError
from fastkf._kernels.logarithm import log_into
from fastkf._memory import require_memory
from fastkf.models import Floats
from fastkf.models.vintage._panel import Panel
from fastkf.models.vintage._sample import INPUTS, Selection
from fastkf.models.vintage._settings import Specification, Spikes
from fastkf.models.vintage._stock import VintageSums


@dataclass(frozen=True)
class Column:
    """`name` is a role or a parameter's name; `source` is how an error refers to the column."""

    kind: Literal["base", "control", "instrument"]
    name: str
    source: str


def fixed_columns(
    panel: Panel, spec: Specification, selection: Selection, trends: bool
) -> tuple[list[Column], Floats]:
    """What each column is, and the values as (columns, rows)."""
    equation, rows, values = spec.equation, selection.cells.rows, selection.values
    lags = list(equation.instruments.investment_lags) if equation.instruments else []
    spike_lags = range(equation.spikes.lags + 1) if isinstance(equation.spikes, Spikes) else []
    most = len(values) + len(lags) + len(spike_lags) + equation.age_dummies + 8
    require_memory(2 * most * len(rows), "The regressors", "Use fewer lags or controls.")
    matrix = np.empty((most, len(rows)))
    columns: list[Column] = []

    def add(column: Column) -> Floats:
        columns.append(column)
        return np.asarray(matrix[len(columns) - 1])

    logs = {}
    for role in ("output", *INPUTS):
        if role in spec.names:
            column = Column("base", role, f"the log of column {spec.names[role]!r}")
            logs[role] = log_into(add(column), values[spec.names[role]])
    if selection.structures is not None:
        column = Column("base", "structures", "the log of the structures stock")
        logs["structures"] = log_into(add(column), selection.structures)
    if spec.shares:
        index = add(Column("base", "shares", "the share-weighted inputs"))
        index[:] = 0
        for factor in spec.shares:
            if factor != "equipment":
                index += share_of(factor, spec, values) * logs[factor]
    if trends:
        add(Column("base", "time", "the trend"))[:] = panel.year[rows] - panel.last_year

    if isinstance(equation.spikes, Spikes):
        spikes = _spikes(panel, spec, selection, equation.spikes.threshold)
        for lag, lagged in enumerate(panel.lagged(spikes, rows, list(spike_lags))):
            name = f"spike_lag{lag}" if lag else "spike"
            add(Column("control", name, f"the indicator {name}"))[:] = lagged
    for age in range(1, equation.age_dummies + 1):
        born_then = panel.year[rows] - panel.birth[panel.plant[rows]] == age
        add(Column("control", f"age{age}", f"the indicator age{age}"))[:] = born_then
    for control in equation.controls:
        add(Column("control", str(control), f"column {control!r}"))[:] = values[control]

    if equation.instruments:
        if "equipment" in equation.instruments.exogenous:
            sources = "the log of the unadjusted stock", "the average vintage"
            for source, own in zip(sources, selection.equipment.log_and_vintage(), strict=True):
                add(Column("instrument", source, source))[:] = own
        for given in equation.instruments.columns:
            add(Column("instrument", str(given), f"column {given!r}"))[:] = values[given]
        history = selection.investment
        for lag, lagged in zip(lags, panel.lagged(history.values, rows, lags), strict=True):
            add(Column("instrument", f"lag{lag}", f"lag {lag} of {history.name!r}"))[:] = lagged
    return columns, matrix[: len(columns)]


def share_of(factor: str, spec: Specification, values: dict[Hashable, Floats]) -> Floats:
    share = spec.shares[factor]
    if isinstance(share, str):
        return values[share]
    return np.full(len(values[spec.names["output"]]), float(share))


def _spikes(panel: Panel, spec: Specification, selection: Selection, threshold: float) -> Floats:
    """By slot, 1 where investment exceeds the threshold times the unadjusted stock."""
    rows = selection.cells.rows
    last_used = np.full(panel.n_plants, panel.first_year - 1, np.int32)
    np.maximum.at(last_used, panel.plant[rows], panel.year[rows])
    cells = panel.cells(panel.year <= last_used[panel.plant])
    investment = selection.investment.values
    try:
        stock = VintageSums(panel, investment, cells, spec.decay, spec.stock).compute()[0]
    except InputError as error:
        raise InputError(
            f"Spikes need the stock in each plant's early years too. {error}"
        ) from None
    slots = panel.slot[cells.rows]
    spikes = np.zeros(panel.n_slots)
    spikes[slots] = investment[slots] > threshold * stock
    return spikes
