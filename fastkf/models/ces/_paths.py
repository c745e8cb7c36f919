"""The fitted equation on the engine, and the paths of technology that its states imply."""

import numpy as np
import pandas as pd

from fastkf.models import Floats
from fastkf.models.ces._prior import prior_root
from fastkf.models.ces._search import Candidate
from fastkf.statespace import Initial, StateSpace

KINDS = ("technology", "mu", "trend")
_RISE, _SLOPE, _FIRST, _ALPHA, _B = range(5)  # the states; trend = first + rise


def state_space(chosen: Candidate, steps: int = 0) -> tuple[StateSpace, Floats]:
    """The model and its observations, with missing ones for `steps` further years."""
    equation, fits, row = chosen.equation, chosen.fits, chosen.row
    data = np.where(equation.observed, equation.data[0], 0).T
    n, states = len(data), equation.size + 1
    design = np.zeros((n + steps, 1, states))
    design[:, 0, [_RISE, _FIRST]] = 1
    design[:n, 0, _ALPHA:] = data[:, :-1]
    y = np.append(np.where(equation.observed, data[:, -1], np.nan), np.full(steps, np.nan))
    transition, selection = np.eye(states), np.zeros((states, 1))
    transition[_RISE, _SLOPE] = selection[_RISE] = selection[_SLOPE] = 1
    shock = fits.variance[row] / chosen.smoothing
    initial = Initial.blocks(Initial.known(0, 0), Initial.diffuse())
    if fits.prior is not None:
        # From (level, slope, coefficients) at time 0 to the states of the first year.
        forward = np.eye(states, equation.size, k=-1)
        forward[_SLOPE, :2], forward[_FIRST, :2] = (0, 1), (1, 1)
        root = forward @ prior_root(fits.prior, equation.size)
        cov = root @ root.T + shock * np.outer(forward[:, 1], forward[:, 1])
        initial = Initial.known(forward @ fits.prior_mean[row], cov)
    long_run = ["alpha", "b"][: 1 + (equation.sigma is None)]
    model = StateSpace(
        transition=transition,
        design=design,
        selection=selection,
        state_cov=shock,
        obs_cov=fits.variance[row],
        initial=initial,
        state_names=["rise", "slope", "first_trend", *long_run, *equation.short_run_names],
    )
    return model, y


def innovations(chosen: Candidate) -> pd.Series:
    model, y = state_space(chosen)
    mean, std = model.filter(y).bands("predicted_obs").to_numpy()[:, :2].T
    standard = (y - mean) / np.where(np.isfinite(std), std, np.nan)
    return pd.Series(standard, pd.Index(chosen.equation.years, name="year"), name="innovation")


def path(chosen: Candidate, kind: str, critical: float, steps: int = 0) -> pd.DataFrame:
    """trend[t] = -α μ[t-1] and μ = (σ-1) log(Γ1/Γ2). The last two are 0 in their first year."""
    model, y = state_space(chosen, steps)
    smoothed = model.smooth(y)
    mean, cov = smoothed.smoothed_mean, smoothed.smoothed_cov
    years = pd.Index(chosen.equation.years[0] + np.arange(len(y)), name="year")
    if kind == "trend":
        trend = mean[:, _RISE] + mean[:, _FIRST]
        error = np.sqrt(cov[:, _RISE, _RISE] + 2 * cov[:, _RISE, _FIRST] + cov[:, _FIRST, _FIRST])
        return _table(years, trend, error, trend - critical * error, trend + critical * error)
    sigma = chosen.equation.sigma
    state, scale = _ALPHA, -1.0
    if kind == "technology":
        state, scale = (_B, -1.0) if sigma is None else (_ALPHA, 1 - sigma)
    columns = _ratio(
        mean[:, _RISE],
        scale * mean[0, state],
        (cov[:, _RISE, _RISE], scale * cov[:, _RISE, state], scale**2 * cov[0, state, state]),
        critical,
    )
    return _table(years - 1, *columns)


def _ratio(
    top: Floats, bottom: float, moments: tuple[Floats, Floats, float], critical: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """top / bottom, its delta-method error, and Fieller's interval.

    That is the values x for which top - x bottom = 0 is not rejected. It is unbounded if
    bottom = 0 is not rejected, where a symmetric band would claim too much.
    """
    top_var, cross, bottom_var = moments
    ratio = top / bottom
    spread = np.maximum(top_var - 2 * ratio * cross + ratio**2 * bottom_var, 0)
    error = np.sqrt(spread) / abs(bottom)
    curvature = bottom**2 - critical**2 * bottom_var
    if curvature <= 0:
        reach = np.where(top_var > 0, np.inf, 0)
        return ratio, error, -reach, reach
    shift = critical**2 * (ratio * bottom_var - cross) / curvature
    reach = np.sqrt(shift**2 + critical**2 * spread / curvature)
    return ratio, error, ratio + shift - reach, ratio + shift + reach


def _table(years: pd.Index, *columns: Floats) -> pd.DataFrame:
    names = ["mean", "std", "lower", "upper"]
    return pd.DataFrame(np.column_stack(columns) + 0.0, years, names)  # + 0.0 clears -0.0
