"""R&D embodied in an industry's equipment (Wilson, equations 3-2 to 3-6)."""

import numpy as np
import pandas as pd

from fastkf._arguments import flag, real_number
from fastkf._errors import InputError
from fastkf.models import Floats, plain_repr
from fastkf.models.industry._inputs import Columns, Panel, match, span

_EMBODIED = ("industry", "field", "share", "rd")
_TERLECKYJ = ("industry", "supplier", "flow", "rd", "output")


def embodied_rd(
    shares: pd.DataFrame,
    rd: pd.DataFrame,
    *,
    base_year: int,
    depreciation: float = 0.15,
    fill: bool = True,
    columns: Columns = None,
) -> pd.DataFrame:
    """Both indexes of the R&D embodied in equipment.

    Φ1[i,t] = Σp x[p,i,t] q[p,t], where q is the stock of R&D on field p, 1 in the base year.
    Φ2[i,t] = (1-d) Φ2[i,t-1] + Σp x[p,i,t] r[p,t], in the units of r.

    Parameters
    ----------
    shares : DataFrame
        The columns ``industry``, ``field``, ``year`` and ``share``: x, the field's share of the
        industry's equipment investment.
    rd : DataFrame
        The columns ``field``, ``year`` and ``rd``: r, real product-oriented R&D. It must cover
        the years of `shares`; earlier years build up q.
    base_year : int
        The base year of the prices that deflate investment.
    depreciation : float
        The yearly rate d.
    fill : bool
        Make up for spending before the first year, by the unit-bucket adjustment: divide a stock
        in its n-th year by 1 - (1-d)^n. Otherwise stocks start from 0.
    columns : mapping, optional
        Your name for each column, in both tables.

    Returns
    -------
    DataFrame
        The columns ``phi1`` and ``phi2``, by industry and year.
    """
    panel, x, r, q = _read(shares, rd, base_year, depreciation, fill, columns)
    phi2 = _accumulate((x * r).sum(axis=1), depreciation, fill)
    return panel.frame({"phi1": (x * q).sum(axis=1), "phi2": phi2})


def decompose_embodied_rd(
    shares: pd.DataFrame,
    rd: pd.DataFrame,
    *,
    start: int,
    end: int,
    base_year: int,
    depreciation: float = 0.15,
    fill: bool = True,
    columns: Columns = None,
) -> pd.DataFrame:
    """Split the growth of Φ1 from `start` to `end`: ΔΦ1 = Σ x0 Δq + Σ q0 Δx + Σ Δx Δq.

    The other arguments are those of `embodied_rd`.

    Returns
    -------
    DataFrame
        By industry, the three terms ``rd``, ``mix`` and ``interaction``, and their ``total``,
        each as a fraction of Φ1 in `start`.
    """
    panel, x, _, q = _read(shares, rd, base_year, depreciation, fill, columns)
    first, last = panel.position("start", start), panel.position("end", end)
    if first >= last:
        raise InputError(f"start ({start}) must come before end ({end}).")
    x0, q0 = x[..., first], q[:, first]
    dx, dq, level = x[..., last] - x0, q[:, last] - q0, x0 @ q0
    for label in panel.labels[level == 0][:1]:
        raise InputError(f"Industry {plain_repr(label)} has no embodied R&D in {start} to grow.")
    terms = {"rd": x0 @ dq, "mix": dx @ q0, "interaction": dx @ dq}
    terms["total"] = x[..., last] @ q[:, last] - level
    return pd.DataFrame({name: term / level for name, term in terms.items()}, panel.labels)


def terleckyj_rd(
    flows: pd.DataFrame,
    suppliers: pd.DataFrame,
    *,
    depreciation: float = 0.15,
    fill: bool = True,
    columns: Columns = None,
) -> pd.Series:
    """Terleckyj's indirect R&D, Σj B[j,i,t] RD[j,t] / Y[j,t], by industry and year.

    Parameters
    ----------
    flows : DataFrame
        The columns ``industry``, ``supplier``, ``year`` and ``flow``: B, the capital goods that
        the supplier sold to the industry.
    suppliers : DataFrame
        The columns ``supplier``, ``year``, ``output`` and ``rd``, the spending that accumulates
        to the stock RD. If ``rd`` is a stock already, pass ``depreciation=1``.
    depreciation, fill, columns
        As in `embodied_rd`.
    """
    buyers = Panel(flows, columns, _TERLECKYJ, keys=("industry", "supplier"), what="flows")
    sellers = Panel(suppliers, columns, _TERLECKYJ, keys=("supplier",), what="suppliers")
    order, years = match(sellers.labels, buyers.axes[1], "suppliers", "flows"), _in(sellers, buyers)
    stock = _accumulate(sellers.read("rd", "nonnegative"), depreciation, fill)
    intensity = stock[:, years] / sellers.read("output", "positive", np.s_[:, years])
    total = (buyers.read("flow", "nonnegative") * intensity[order]).sum(axis=1)
    return buyers.frame({"terleckyj": total})["terleckyj"]


def _read(
    shares: pd.DataFrame,
    rd: pd.DataFrame,
    base_year: int,
    depreciation: float,
    fill: bool,
    columns: Columns,
) -> tuple[Panel, Floats, Floats, Floats]:
    """x by industry, field and year; r and q by field and year."""
    buyers = Panel(shares, columns, _EMBODIED, keys=("industry", "field"), what="shares")
    fields = Panel(rd, columns, _EMBODIED, keys=("field",), what="rd")
    order, years = match(fields.labels, buyers.axes[1], "rd", "shares"), _in(fields, buyers)
    x, r = buyers.read("share", "nonnegative"), fields.read("rd", "nonnegative")[order]
    buyers.require_unit_sums(x.sum(axis=1), f"The shares in column {buyers.name('share')!r}")
    stock = _accumulate(r, depreciation, fill)
    base = stock[:, fields.position("base_year", base_year)]
    for label in buyers.axes[1][base == 0][:1]:
        raise InputError(f"Field {plain_repr(label)} has no R&D stock in {base_year} to scale by.")
    return buyers, x, r[:, years], stock[:, years] / base[:, None]


def _in(long: Panel, short: Panel) -> slice:
    """The years of one table, as positions in another."""
    if short.years[0] < long.years[0] or short.years[-1] > long.years[-1]:
        raise InputError(
            f"{long.what} covers {span(long.years)}, but {short.what} needs {span(short.years)}."
        )
    first = int(short.years[0] - long.years[0])
    return slice(first, first + len(short.years))


def _accumulate(spending: Floats, depreciation: float, fill: bool) -> Floats:
    """k[t] = (1-d) k[t-1] + spending[t], along the last axis."""
    from scipy.signal import lfilter

    rate = real_number("depreciation", depreciation, 0, 1)
    stock = np.asarray(lfilter([1.0], [1, rate - 1], spending))
    if not flag("fill", fill):
        return stock
    if rate == 0:
        raise InputError("Without depreciation a stock never fills up, so pass fill=False.")
    unit_bucket = lfilter([1.0], [1, rate - 1], np.ones(spending.shape[-1]))
    return np.asarray(stock / (rate * unit_bucket))
