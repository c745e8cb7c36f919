"""The charts behind each `plot()` method. matplotlib loads when one is first drawn."""

from fastkf.plot._ces import draw_bands, draw_equations, draw_innovations, draw_smoothing
from fastkf.plot._charts import (
    draw_histogram,
    draw_intervals,
    draw_line,
    draw_path,
    draw_profile,
    draw_smoothed,
)
from fastkf.plot._factors import draw_factors
from fastkf.plot._industry import draw_deviations, draw_fit, draw_spread
from fastkf.plot._panels import draw_panels, draw_stock_bands
from fastkf.plot._technical_change import draw_projections, draw_ranking
from fastkf.plot._time_series import draw_components, draw_forecast
