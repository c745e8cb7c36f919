import pandas as pd
import pytest

import fastkf as fk


def long(axes, **columns):
    """Arrays with one axis per key, as a long table in shuffled order."""
    index = pd.MultiIndex.from_product(axes.values(), names=list(axes))
    table = pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index)
    return table.reset_index().sample(frac=1, random_state=0)


def at(data, industry, year):
    return (data["industry"] == industry) & (data["year"] == year)


def refused(pattern, error=fk.InputError):
    return pytest.raises(error, match=pattern)
