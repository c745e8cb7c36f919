"""Small real data sets that come with the package."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["nile"]


def nile() -> "pd.Series[float]":
    """The annual flow of the Nile at Aswan, 1871 to 1970, in 10⁸ m³, indexed by year.

    Public domain. First analysed by Cobb (1978), Biometrika 65, 243-251; this copy is from
    statsmodels.
    """
    import pandas as pd

    return pd.read_csv(Path(__file__).with_name("nile.csv"), index_col="year")["flow"].astype(float)
