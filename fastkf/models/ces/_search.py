"""Choose λ, the lags and whether σ is held at a bound."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from fastkf._arguments import as_list, real_number, whole_number
from fastkf._errors import InputError
from fastkf.models import Floats
from fastkf.models.ces._data import SampleError
from fastkf.models.ces._equation import Equation, Ratios
from fastkf.models.ces._fits import Fits
from fastkf.models.ces._prior import Prior

GRID = np.geomspace(10, 1000, 61)
LEAST_SMOOTHING = 1e-4
_MOST_LAGS = 20
_STARTS_PER_DECADE = 4
_ZOOM = np.linspace(-1, 1, 17)
_ZOOMS = 2  # each narrows the bracket 8-fold; a parabola then leaves λ within about 1e-5


@dataclass(frozen=True)
class Rules:
    """The options of a fit, other than λ."""

    lags: range
    bounds: tuple[float, float]
    significance: float
    prior: Prior | None


def check_rules(lags: Any, max_lags: Any, bounds: Any, significance: Any, prior: Any) -> Rules:
    choices = range(whole_number("max_lags", max_lags, 0, _MOST_LAGS) + 1)
    if not (isinstance(lags, str) and lags == "auto"):
        lags = whole_number('lags, unless "auto",', lags, 0, _MOST_LAGS)
        choices = range(lags, lags + 1)
    if not 0 < real_number("significance", significance) < 1:
        raise InputError(f"significance must lie strictly between 0 and 1; got {significance!r}.")
    if not isinstance(prior, Prior | None):
        raise InputError(f"prior must be a fastkf.models.ces.Prior or None; got {prior!r:.60}.")
    return Rules(choices, check_range("bounds", bounds), float(significance), prior)


def check_range(name: str, ends: Any) -> tuple[float, float]:
    """A closed range of σ, where None is the whole line."""
    pair = [-np.inf, np.inf] if ends is None else as_list(ends)
    numbers = len(pair) == 2 and all(isinstance(end, Real) for end in pair)
    if not (numbers and pair[0] <= pair[1] and pair[0] < np.inf and pair[1] > -np.inf):
        raise InputError(f"{name} must be (lowest, highest) for sigma, or None; got {ends!r}.")
    return float(pair[0]), float(pair[1])


def check_smoothing(values: Any, other_forms: str = "") -> Floats:
    listed = as_list(values)
    kinds = set(map(type, listed))
    numbers = all(issubclass(kind, Real) for kind in kinds) and bool not in kinds
    if not (listed and numbers and (grid := np.array(listed, float)).min() >= LEAST_SMOOTHING):
        raise InputError(
            f"smoothing must be {other_forms}one or more numbers from {LEAST_SMOOTHING:g} to "
            f"infinity; got {values!r:.60}."
        )
    return grid


class Candidate(NamedTuple):
    """One row of some fits."""

    equation: Equation
    fits: Fits
    row: int
    free_sigma: float  # before any bound was imposed
    estimated: bool  # whether λ maximises the likelihood

    @property
    def smoothing(self) -> float:
        return float(self.fits.smoothing[self.row])

    def passes(self, significance: float) -> bool:
        return bool(self.fits.least_p_value[self.row] > significance)

    def estimates(self) -> tuple[Floats, Floats]:
        """σ, α and the short-run coefficients, with their covariance by the delta method."""
        linear, cov = self.fits.coefficients[self.row, 2:], self.fits.cov(self.row)[2:, 2:]
        sigma, alpha = self.fits.sigma[self.row], linear[0]
        derivatives = np.eye(len(linear))
        if self.equation.sigma is None:
            derivatives[:2, :2] = [[(1 - sigma) / alpha, 1 / alpha], [1, 0]]
            values = np.array([sigma, alpha, *linear[2:]])
        else:
            derivatives = np.vstack([np.full(len(linear), np.nan), derivatives])
            values = np.array([sigma, *linear])
        return values, derivatives @ cov @ derivatives.T


Model: TypeAlias = tuple[Equation, Fits]
Solver: TypeAlias = Callable[[int, float | None], Model]


class Search:
    """The candidates of one fit, which share their equations."""

    def __init__(self, ratios: Ratios, rules: Rules) -> None:
        self.rules = rules
        self._equation = ratios.equation
        lowest, highest = rules.bounds
        self._fixed = lowest if lowest == highest else None

    def at(self, grid: Floats) -> list[Candidate]:
        """The model that the rules give at each λ."""
        return self._specify(self._solver(lambda _: grid), len(grid), estimated=False)

    def most_likely(self) -> Candidate:
        return self._specify(self._solver(self._maximise), 1, estimated=True)[0]

    def free_sigma(self, lags: int, smoothing: float) -> float:
        return float(self._fit(self._equation(lags, None), np.array([smoothing])).sigma[0])

    def best(self, candidates: list[Candidate]) -> Candidate:
        """The most likely of the well-specified candidates with the fewest lags.

        Likelihoods compare only on the same sample with the same diffuse regressors. So lags are
        compared first, and a model at a bound is ranked by its likelihood with σ free.
        """
        pool = [c for c in candidates if c.passes(self.rules.significance)] or candidates
        lags = min(c.equation.lags for c in pool)
        pool = [c for c in pool if c.equation.lags == lags]
        if all(c.equation.sigma == self._fixed for c in pool):
            return max(pool, key=lambda c: c.fits.loglike[c.row])
        smoothing = np.array([c.smoothing for c in pool])
        return pool[self._fit(self._equation(lags, self._fixed), smoothing).loglike.argmax()]

    def _fit(self, equation: Equation, smoothing: Floats) -> Fits:
        return Fits(equation.data, equation.observed, smoothing, equation.sigma, self.rules.prior)

    def _solver(self, smoothing: Callable[[Equation], Floats]) -> Solver:
        def solve(lags: int, sigma: float | None) -> Model:
            equation = self._equation(lags, sigma)
            return equation, self._fit(equation, smoothing(equation))

        return solve

    def _specify(self, solve: Solver, count: int, estimated: bool) -> list[Candidate]:
        found = self._add_lags(solve, list(range(count)), self._fixed)
        free = [fits.sigma.item(row) for row, (_, fits) in found.items()]
        lowest, highest = self.rules.bounds
        found |= self._add_lags(solve, [row for row in found if free[row] < lowest], lowest)
        found |= self._add_lags(solve, [row for row in found if free[row] > highest], highest)
        return [Candidate(*model, row, free[row], estimated) for row, model in found.items()]

    def _add_lags(self, solve: Solver, rows: list[int], sigma: float | None) -> dict[int, Model]:
        """Add lags to each row until Breusch-Godfrey passes, or the sample allows no more."""
        if not rows:
            return {}
        model = solve(self.rules.lags[0], sigma)
        found = dict.fromkeys(rows, model)
        for lags in self.rules.lags[1:]:
            passes = (model[1].autocorrelation_p_value > self.rules.significance).tolist()
            if not (rows := [row for row in rows if not passes[row]]):
                break
            try:
                self._equation(lags, self._fixed)
            except SampleError:
                break
            model = solve(lags, sigma)
            found |= dict.fromkeys(rows, model)
        return found

    def _maximise(self, equation: Equation) -> Floats:
        """Climb from every local maximum of a scan of log λ, and compare with a linear trend."""
        # The trend's variance grows as n³/λ, so beyond this it cannot be told from a line.
        lowest, highest = np.log10(LEAST_SMOOTHING), np.log10(100.0 * len(equation.years) ** 4)
        starts = np.linspace(lowest, highest, int(_STARTS_PER_DECADE * (highest - lowest)))
        heights = self._fit(equation, np.append(10**starts, np.inf)).loglike
        linear = heights[-1]
        is_peak = (heights[:-1] >= np.append(-np.inf, heights[:-2])) & (heights[:-1] > heights[1:])
        peaks, step = starts[is_peak], starts[1] - starts[0]
        if not len(peaks):
            return np.array([np.inf])
        for _ in range(_ZOOMS):
            trials = np.maximum(peaks[:, None] + step * _ZOOM, lowest)
            heights = self._fit(equation, 10 ** trials.ravel()).loglike.reshape(trials.shape)
            peaks = trials[np.arange(len(peaks)), heights.argmax(axis=1)]
            step *= _ZOOM[1] - _ZOOM[0]
        row, j = divmod(int(heights.argmax()), len(_ZOOM))
        if heights[row, j] <= linear + 1e-9:
            return np.array([np.inf])
        best = trials[row, j]
        if best <= lowest + step:
            return np.array([LEAST_SMOOTHING])
        if 0 < j < len(_ZOOM) - 1:
            left, right = heights[row, j] - heights[row, [j - 1, j + 1]]
            best += step / 2 * (left - right) / (left + right)  # left > 0: j is the first maximum
        return np.array([10**best])


def tabulate(candidates: list[Candidate], significance: float) -> pd.DataFrame:
    rows = []
    for candidate in candidates:
        fits, row = candidate.fits, candidate.row
        values, cov = candidate.estimates()
        rows.append(
            {
                "sigma": values[0],
                "std_error": np.sqrt(cov[0, 0]),
                "alpha": values[1],
                "lags": candidate.equation.lags,
                "loglike": fits.loglike[row],
                "nis": fits.nis[row] / fits.nobs,
                "autocorrelation_p": fits.autocorrelation_p_value[row],
                "well_specified": candidate.passes(significance),
            }
        )
    return pd.DataFrame(rows, index=pd.Index([c.smoothing for c in candidates], name="smoothing"))
