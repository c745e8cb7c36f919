"""Five ways to estimate y = slope x + trends + constant + error (Antràs, appendices A and B)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastkf._errors import InputError, NumericalError
from fastkf.estimation import LeastSquares, least_squares
from fastkf.models import Floats, Indices
from fastkf.models.ces._data import SampleError, spans

_SPARE = 6  # observations beyond the coefficients
_FLAT = 1e-10
_TOLERANCE = 1e-10  # on ρ
_MOST_ITERATIONS = 2000


@dataclass(frozen=True)
class Problem:
    """One equation's data. Only `ols` allows gaps between the years."""

    years: Indices
    y: Floats
    x: Floats
    fixed: Floats  # (n, columns): the trends, then the constant
    instruments: Floats  # (n, columns)
    source: str  # names the equation and its columns, for an error

    @property
    def design(self) -> Floats:
        return np.column_stack([self.x, self.fixed])


@dataclass(frozen=True)
class Options:
    lags: int
    ar_order: int
    iterate: bool


@dataclass(frozen=True)
class Estimate:
    """The slope comes first, then the trends and the constant, then any other terms."""

    coefficients: Floats
    cov: Floats
    years: Indices
    y: Floats  # y, design and residuals are those of the last regression
    design: Floats
    residuals: Floats
    df_resid: int | None  # None where the theory is asymptotic
    rho: float | None = None
    converged: bool = True
    instruments: Floats | None = None


def ols(problem: Problem, options: Options) -> Estimate:
    return _estimate(problem, problem.y, problem.design, problem.years)


def prais_winsten(problem: Problem, options: Options) -> Estimate:
    """Least squares after removing AR(1) errors; the first year is scaled by sqrt(1 - ρ²)."""
    data = np.column_stack([problem.y, problem.design])

    def given(rho: float) -> Estimate:
        if abs(rho) >= 1:
            raise NumericalError(
                f"The residuals of {problem.source} have an autocorrelation of {rho:.3f}, and "
                'Prais-Winsten needs one inside (-1, 1). Try method="lags".'
            )
        white = np.vstack([np.sqrt(1 - rho**2) * data[0], data[1:] - rho * data[:-1]])
        return _estimate(problem, white[:, 0], white[:, 1:], problem.years)

    return _with_ar1(problem, ols(problem, options), given, options.iterate)


def generalized_iv(problem: Problem, options: Options) -> Estimate:
    """Fair's estimator: two-stage least squares on y[t] - ρ y[t-1].

    The instruments include everything that is lagged, so that the first stage of x[t] - ρ x[t-1]
    is Fair's x̂[t] - ρ x[t-1].
    """
    y, design, years = problem.y, problem.design, problem.years[1:]
    outside = np.column_stack([problem.fixed[1:], problem.instruments[1:]])
    require(problem, len(years), outside.shape[1] + 2)
    if basis(outside).shape[1] < outside.shape[1]:
        raise InputError(
            f"In {problem.source} over {spans(years)}, an instrument is an exact function of the "
            "others, the constant and the trends."
        )
    span = basis(np.column_stack([outside, y[:-1], design[:-1]]))
    require(problem, len(years), span.shape[1])

    def given(rho: float) -> Estimate:
        left, right = y[1:] - rho * y[:-1], design[1:] - rho * design[:-1]
        projected = span @ (span.T @ right)
        _, coefficients, inverse, *_ = regress(problem, left, projected)
        residuals = left - right @ coefficients
        if options.iterate:
            # x is endogenous, so the error in ρ is not independent of the slope's.
            lagged = y[:-1] - design[:-1] @ coefficients
            inverse = regress(problem, left, np.column_stack([projected, lagged])).inverse
            inverse = inverse[:-1, :-1]
        cov = residuals @ residuals / len(y) * inverse
        return Estimate(coefficients, cov, years, left, right, residuals, None, instruments=span)

    return _with_ar1(problem, given(0.0), given, options.iterate)


def saikkonen(problem: Problem, options: Options) -> Estimate:
    """Add leads and lags of Δx, and use the errors' long-run variance from an autoregression."""
    lags, order, n = options.lags, options.ar_order, len(problem.y)
    require(problem, n - 2 * lags - 1, max(problem.design.shape[1] + 2 * lags + 1, 2 * order))
    rows, change = np.arange(lags + 1, n - lags), np.diff(problem.x, prepend=np.nan)
    added = [change[rows + shift] for shift in range(-lags, lags + 1)]
    design = np.column_stack([problem.design[rows], *added])
    fit = _estimate(problem, problem.y[rows], design, problem.years[rows])
    errors = fit.residuals
    past = np.column_stack([errors[order - i : -i] for i in range(1, order + 1)])
    phi = regress(problem, errors[order:], past).coefficients
    if phi.sum() >= 1:
        raise NumericalError(
            f"The residuals of {problem.source} have autoregressive coefficients that sum to "
            f'{phi.sum():.3f}, so they have no long-run variance. Try method="lags".'
        )
    long_run = np.mean((errors[order:] - past @ phi) ** 2) / (1 - phi.sum()) ** 2
    short_run = errors @ errors / (len(rows) - design.shape[1])
    return replace(fit, cov=fit.cov * long_run / short_run, df_resid=None)


def with_lags(problem: Problem, options: Options) -> Estimate:
    """Add lags of y and x, which cures a spurious regression."""
    lags = options.lags
    require(problem, len(problem.y) - lags, problem.design.shape[1] + 2 * lags)
    added = [z[lags - i : -i] for i in range(1, lags + 1) for z in (problem.y, problem.x)]
    design = np.column_stack([problem.design[lags:], *added])
    return _estimate(problem, problem.y[lags:], design, problem.years[lags:])


METHODS: dict[str, tuple[str, Callable[[Problem, Options], Estimate]]] = {
    "ols": ("OLS", ols),
    "fgls": ("Prais-Winsten", prais_winsten),
    "giv": ("Generalised IV", generalized_iv),
    "saikkonen": ("Saikkonen", saikkonen),
    "lags": ("With lags", with_lags),
}


def require(problem: Problem, nobs: int, coefficients: int) -> None:
    if nobs < coefficients + _SPARE:
        raise SampleError(
            f"The sample is too short: {problem.source} over {spans(problem.years)} has "
            f"{max(nobs, 0)} usable years, and {coefficients + _SPARE} are needed."
        )


def basis(columns: Floats) -> Floats:
    """Orthonormal columns with the same span."""
    lengths = np.linalg.norm(columns, axis=0)
    left, singular, _ = np.linalg.svd(columns / np.where(lengths, lengths, 1), full_matrices=False)
    return np.asarray(left[:, singular > _FLAT])


def regress(problem: Problem, y: Floats, design: Floats) -> LeastSquares:
    def check(left: Floats, lengths: Floats) -> None:
        # Data in logs have no units, so a column that is this small is round-off.
        if (left <= _FLAT * np.maximum(lengths, 1)).any():
            raise InputError(
                f"In {problem.source} over {spans(problem.years)}, one variable is an exact "
                "function of the others, the constant and the trends, so nothing can be estimated."
            )

    return least_squares(y, design, check)


def _estimate(problem: Problem, y: Floats, design: Floats, years: Indices) -> Estimate:
    require(problem, *design.shape)
    fit = regress(problem, y, design)
    cov = fit.variance * fit.inverse
    return Estimate(fit.coefficients, cov, years, y, design, fit.residuals, fit.df)


def _with_ar1(
    problem: Problem, fit: Estimate, given: Callable[[float], Estimate], iterate: bool
) -> Estimate:
    """Take ρ from the regression of the residuals on their lag, and fit again."""
    design, previous = problem.design, np.inf
    for _ in range(_MOST_ITERATIONS):
        errors = problem.y - design @ fit.coefficients
        rho = float(errors[1:] @ errors[:-1] / (errors[:-1] @ errors[:-1]))
        fit = given(rho)
        if not iterate or abs(rho - previous) < _TOLERANCE:
            return replace(fit, rho=rho)
        previous = rho
    return replace(fit, rho=rho, converged=False)
