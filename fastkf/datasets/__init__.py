"""Small real data sets that come with the package."""

from pathlib import Path
from typing import TYPE_CHECKING

from fastkf._arguments import one_of

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["nile", "penn_world_table"]


def nile() -> "pd.Series[float]":
    """The annual flow of the Nile at Aswan, 1871 to 1970, in 10⁸ m³, indexed by year.

    Public domain. First analysed by Cobb (1978), Biometrika 65, 243-251; this copy is from
    statsmodels.
    """
    import pandas as pd

    return pd.read_csv(Path(__file__).with_name("nile.csv"), index_col="year")["flow"].astype(float)


def penn_world_table(country: str | None = None) -> "pd.DataFrame":
    """Output, capital and labour in 22 countries, 1950 to 2019, from Penn World Table 10.0.

    Feenstra, Inklaar and Timmer (2015), "The Next Generation of the Penn World Table", American
    Economic Review 105, 3150-3182; licence CC BY 4.0. This is the sample ``pwt_sample`` of Steven
    V. Miller's R package stevedata, less some columns and rounded to eight digits.

    Parameters
    ----------
    country : str, optional
        An ISO code, such as ``"USA"``. By default, all countries.

    Returns
    -------
    DataFrame
        The table's own ``isocode``, ``year``, ``pop``, ``hc``, ``rgdpna``, ``labsh``, ``avh``,
        ``emp`` and ``rnna``, and five columns derived here: output ``Y`` and capital ``K`` in
        millions of 2017 dollars, labour ``L`` in millions of hours times human capital, and the
        real prices ``r`` and ``w`` that divide output by the labour share.

    Notes
    -----
    Where the labour share was not measured, the table repeats the nearest value. In most
    countries it is therefore constant for decades. Leave those years out of an estimate.
    """
    import pandas as pd

    data = pd.read_csv(Path(__file__).with_name("penn_world_table.csv"))
    if country is not None:
        one_of("country", country, data["isocode"].unique().tolist())
        data = data[data["isocode"] == country].reset_index(drop=True)
    output, capital, labor = data["rgdpna"], data["rnna"], data["emp"] * data["avh"] * data["hc"]
    share = data["labsh"]
    return data.assign(
        Y=output, K=capital, L=labor, r=(1 - share) * output / capital, w=share * output / labor
    )
