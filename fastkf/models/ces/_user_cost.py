"""The user cost of capital (Kronborg and others, appendix B)."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from fastkf._arguments import one_of, real_number
from fastkf._errors import InputError
from fastkf.models import Floats
from fastkf.models.ces._data import Annual, column_names, spans

_ROLES = (
    "year",
    "capital",
    "investment",
    "investment_price",
    "interest_rate",
    "tax_rate",
    "output_price",
    "output_tax_rate",
)


def user_cost(
    data: pd.DataFrame,
    *,
    installation_cost: float = 0.0,
    risk_premium: float = 0.02,
    book_depreciation: float = 0.15,
    debt_share: float = 0.6,
    columns: Mapping[str, Hashable] | None = None,
) -> pd.DataFrame:
    """The cost of holding a unit of capital from the end of each year through the next.

    With ' for next year, τ the tax rate, and r the interest rate plus the risk premium::

        δ' = (K + I' - K') / K
        z = ((1 - δb) z' + τ' δb) / (1 + r'),    ending at τ δb / (r + δb)
        q = pI (1 - z) + pY (1 - τ) φ I / K[t-1]
        cost = q (r' + δ') - τ' r' D pI - (1 - τ) / (1 + τY) pY' (1 - τ') φ/2 (I' / K)²

    Parameters
    ----------
    data : DataFrame
        Consecutive years of ``year``, ``capital`` at the year's end, ``investment`` in the same
        units, ``investment_price``, and ``interest_rate`` and ``tax_rate`` as fractions. With
        installation costs, also ``output_price`` and, where present, ``output_tax_rate``.
    installation_cost : float
        φ. The paper has 0 for the long run and 2.5 for the short run.
    risk_premium, book_depreciation, debt_share : float
        The premium on the interest rate, δb and D.
    columns : mapping, optional
        Your name for each column, such as ``{"capital": "K"}``.

    Returns
    -------
    DataFrame
        With the index of `data`: ``user_cost``, ``tobins_q``, ``book_value`` (z) and
        ``depreciation``. An entry is NaN if it needs a year beyond the data.
    """
    phi = real_number("installation_cost", installation_cost, 0)
    risk_premium = real_number("risk_premium", risk_premium, -1, 1)
    book_rate = real_number("book_depreciation", book_depreciation, 0, 1)
    debt_share = real_number("debt_share", debt_share, 0, 1)
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must map roles to names of columns; got {columns!r:.60}.")
    names: dict[str, Hashable] = {role: role for role in _ROLES}
    for role, name in (columns or {}).items():
        one_of("A key of columns", role, _ROLES)
        (names[role],) = column_names("columns", [name], 1)
    table = Annual(data, names["year"])
    roles = list(_ROLES[1:6])
    if phi:
        taxed = "output_tax_rate" in (columns or {}) or table.has("output_tax_rate")
        roles += ["output_price", "output_tax_rate"][: 1 + taxed]
    read = {role: _read(table, role, names[role]) for role in roles}
    span = table.unbroken([names[role] for role in roles], "The user cost")
    years, series = table.calendar[span], {role: own[span] for role, own in read.items()}

    capital, investment, price = (series[role] for role in _ROLES[1:4])
    rate, tax = series["interest_rate"] + risk_premium, series["tax_rate"]
    if (wrong := (rate <= -1) | ((years == years[-1]) & (rate + book_rate <= 0))).any():
        raise InputError(
            f"Column {names['interest_rate']!r} is too low in {spans(years[wrong])} for "
            "depreciation allowances to have a present value."
        )
    book = np.full(len(years), tax[-1] * book_rate / (rate[-1] + book_rate))
    for t in reversed(range(len(years) - 1)):
        book[t] = ((1 - book_rate) * book[t + 1] + tax[t + 1] * book_rate) / (1 + rate[t + 1])
    opening = np.append(np.nan, capital[:-1])
    depreciation = (opening + investment - capital) / opening
    q, saving = price * (1 - book), np.zeros(len(years))
    if phi:
        output_price, intensity = series["output_price"], investment / opening
        q += output_price * (1 - tax) * phi * intensity
        # A unit more capital lowers next year's installation cost φ/2 I²/K by φ/2 (I/K)².
        saving = _next(output_price * (1 - tax) * phi / 2 * intensity**2)
        saving *= (1 - tax) / (1 + series.get("output_tax_rate", 0))
    cost = q * _next(rate + depreciation) - _next(tax * rate) * debt_share * price - saving
    result = np.full((len(table.calendar), 4), np.nan)
    result[span] = np.column_stack([cost, q, book, depreciation])
    return pd.DataFrame(
        result[table.rows], table.index, ["user_cost", "tobins_q", "book_value", "depreciation"]
    )


def _read(table: Annual, role: str, name: Hashable) -> Floats:
    if role.endswith("rate"):
        outside = np.abs(table.numbers(name)) >= 1
        table.refuse(outside, name, "is not between -1 and 1", "Write 5% as 0.05.")
    elif role != "investment":
        return table.positive(name)
    return table.series(name)


def _next(values: Floats) -> Floats:
    return np.append(values[1:], np.nan)
