"""Output against its previous peak, a proxy for utilisation (Wilson, equation 4.5)."""

import numpy as np
import pandas as pd

from fastkf._arguments import real_number
from fastkf._errors import InputError
from fastkf.models import Floats
from fastkf.models.industry._inputs import Columns, Panel

_ROUND_OFF = 1e-12  # in the log of output


def output_peaks(
    data: pd.DataFrame, *, spill: float = 0.0, columns: Columns = None
) -> pd.DataFrame:
    """Capacity, and how far output is above or below last year's capacity.

    qpeak[t] = max(q[t], (1 - spill) qpeak[t-1]) and dq = log q[t] - log qpeak[t-1]. Then
    qup = max(dq, 0) and qdown = max(-dq, 0).

    Parameters
    ----------
    data : DataFrame
        The columns ``industry``, ``year`` and ``output``.
    spill : float
        The share of capacity that is lost each year.
    columns : mapping, optional
        Your name for each column.

    Returns
    -------
    DataFrame
        ``qpeak``, ``qup`` and ``qdown``, with the index of `data`. The last two are NaN in the
        first year.
    """
    panel = Panel(data, columns, ["output"])
    q = np.log(panel.read("output", "positive"))
    peak = log_peaks(q, check_spill(spill))
    found = {"qpeak": np.exp(peak), **gaps(q, lagged(peak))}
    values = {name: panel.like_data(x, name).to_numpy() for name, x in found.items()}
    return pd.DataFrame(values, data.index)


def check_spill(spill: float) -> float:
    if real_number("spill", spill, 0, 1) == 1:
        raise InputError("spill must be below 1, or no capacity is left.")
    return float(spill)


def log_peaks(q: Floats, spill: float) -> Floats:
    """From log output, with years on the last axis."""
    lost = np.log1p(-spill) * np.arange(q.shape[-1])
    return np.asarray(np.maximum.accumulate(q - lost, axis=-1) + lost)


def lagged(values: Floats) -> Floats:
    return np.insert(values[..., :-1], 0, np.nan, axis=-1)


def gaps(q: Floats, last_peak: Floats) -> dict[str, Floats]:
    change = np.where(np.abs(q - last_peak) < _ROUND_OFF, 0, q - last_peak)
    return {"qup": np.maximum(change, 0), "qdown": np.maximum(0 - change, 0)}
