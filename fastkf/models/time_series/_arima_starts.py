"""Where the searches of an ARIMA fit begin."""

from functools import lru_cache

from fastkf.models.time_series._form import Starts, stack_groups


@lru_cache(maxsize=256)
def arima_starts(orders, count) -> Starts:
    return stack_groups([[[0.0] * sum(orders) + [1.0]]])
