"""Simulated CES economies, and the Monte Carlo study of Kronborg and others (appendix A)."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from fastkf._arguments import as_list, generator, one_of, real_number, whole_number
from fastkf._errors import InputError
from fastkf.estimation import Seed, repeat
from fastkf.models import Floats
from fastkf.models.ces._equation import regression_data
from fastkf.models.ces._fits import Fits
from fastkf.models.ces._search import Rules, check_rules, check_smoothing

_TECHNOLOGIES = ("harrod", "break", "box-cox")
_SHARE_VARIANCE = 0.01  # of Δs
_PRICE_VARIANCE = 0.005
_WAGE_GROWTH = 0.02
_OUTPUT_GROWTH = 0.03
_MOST_YEARS = 200
_BLOCK = 100  # samples that share a generator


@dataclass(frozen=True)
class _Economy:
    years: int
    sigma: float
    technology: str
    noise_ratio: float
    price_variance: float = _PRICE_VARIANCE

    def __post_init__(self) -> None:
        whole_number("years", self.years, 11, _MOST_YEARS)
        one_of("technology", self.technology, _TECHNOLOGIES)
        real_number("noise_ratio", self.noise_ratio, 0)
        real_number("price_variance", self.price_variance, 0, 1)
        if abs(real_number("sigma", self.sigma, 0) - 1) < 0.01:
            raise InputError(
                f"sigma must differ from 1 by at least 0.01; got {self.sigma!r}. Nearer to 1, "
                "technology cannot move the shares as much as this design asks."
            )
        if self._spare_variance <= 0:
            raise InputError(
                f"With sigma={self.sigma!r}, prices alone use up the variance {_SHARE_VARIANCE} "
                "of the change in shares."
            )

    @property
    def _spare_variance(self) -> float:
        """var(Δs) less the part that is due to prices."""
        return _SHARE_VARIANCE - 2 * (1 - self.sigma) ** 2 * self.price_variance

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats, Floats]:
        """Log prices and log technologies, each (2, count, years), and the errors in s."""
        shocks = rng.standard_normal((5, count, self.years))
        trend_variance = self._spare_variance / (2 * (1 + self.noise_ratio))  # (σ-1)² var(Δlog Γ)
        prices = np.sqrt(self.price_variance) * shocks[:2]
        prices[1] += _WAGE_GROWTH
        technology = np.sqrt(trend_variance) / abs(self.sigma - 1) * shocks[2:4]
        technology += self._growth()[:, None]
        errors = np.sqrt(self.noise_ratio * trend_variance) * shocks[4]
        return prices.cumsum(axis=2), technology.cumsum(axis=2), errors

    def _growth(self) -> Floats:
        """The mean growth of capital's and of labour's technology, (2, years)."""
        t = np.arange(1.0, self.years + 1)
        if self.technology == "harrod":
            return np.array([0 * t, 0.02 + 0 * t])
        if self.technology == "break":
            late = t > self.years / 2
            return np.array([0.02 * late, 0.05 * ~late])
        return np.array([0.01 / 0.4 * (t**0.4 - 1), 0.07 / -0.9 * (t**-0.9 - 1)])


def simulate_ces(
    years: int = 50,
    *,
    sigma: float = 0.5,
    technology: str = "harrod",
    noise_ratio: float = 100.0,
    price_variance: float = _PRICE_VARIANCE,
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate a CES economy, as in appendix A of Kronborg and others.

    Log prices and log technologies are random walks, and wages grow by 2% a year. The change in
    the log ratio of expenditures has the variance 0.01.

    Parameters
    ----------
    years : int
    sigma : float
    technology : {"harrod", "break", "box-cox"}
        Labour-augmenting growth of 2%; labour-augmenting growth of 5% that gives way halfway to
        capital-augmenting growth of 2%; or rates that change gradually.
    noise_ratio : float
        The variance of the error in s, over that of each technology's yearly effect on s.
    price_variance : float
        The variance of the yearly change in each log price.
    rng : Generator or int, optional

    Returns
    -------
    DataFrame
        ``year`` from 1, the prices ``r`` and ``w``, the quantities ``K`` and ``L``, output ``Y``
        with its price ``p``, and the true log(ΓK/ΓL) as ``technology``.
    """
    economy = _Economy(years, sigma, technology, noise_ratio, price_variance)
    prices, levels, errors = (x[..., 0, :] for x in economy.draw(generator(rng), 1))
    # Unit cost is c = (½ Σ (price/Γ)^(1-σ))^(1/(1-σ)), and a share is ½ (price/Γ/c)^(1-σ).
    weights = (1 - sigma) * (prices - levels) - np.log(2)
    total = np.logaddexp(*weights)
    cost, output = total / (1 - sigma), _OUTPUT_GROWTH * np.arange(years)
    quantities = weights - total + cost + output - prices + np.outer([0.5, -0.5], errors)
    table = pd.DataFrame(np.exp([*prices, *quantities, output, cost]).T, columns=list("rwKLYp"))
    table.insert(0, "year", np.arange(1, years + 1))
    return table.assign(technology=levels[0] - levels[1])


@dataclass(frozen=True)
class _Study:
    economies: list[_Economy]
    smoothing: Floats
    rules: Rules

    def __call__(self, rng: np.random.Generator) -> Floats:
        """A block of estimates of σ: (economies, smoothing, samples)."""
        estimates = np.empty((len(self.economies), len(self.smoothing), _BLOCK))
        for own, economy in zip(estimates, self.economies, strict=True):
            prices, levels, errors = economy.draw(rng, _BLOCK)
            p = prices[0] - prices[1]
            s = (1 - economy.sigma) * (p - levels[0] + levels[1]) + errors
            rows = np.arange(_BLOCK)  # the samples that still need lags
            for lags in self.rules.lags:
                data = regression_data(s[rows], p[rows], p[rows], lags, None)
                observed = np.ones(data.shape[2], bool)
                fits = [Fits(data, observed, np.full(len(rows), x)) for x in self.smoothing]
                own[:, rows] = [fit.sigma for fit in fits]
                rows = rows[fits[0].autocorrelation_p_value <= self.rules.significance]
                if not len(rows):
                    break
        return estimates


def monte_carlo(
    replicates: int = 1000,
    *,
    technology: str | Sequence[str] = _TECHNOLOGIES,
    noise_ratio: float | Sequence[float] = (1, 10, 100, 1000),
    sigma: float | Sequence[float] = (0.2, 0.5, 0.9, 1.3),
    smoothing: float | Sequence[float] = (100, np.inf),
    lags: int | str = "auto",
    significance: float = 0.05,
    years: int = 50,
    rng: Seed = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Estimate σ on simulated samples, with no bounds.

    The defaults are Tables 1 to 3 of Kronborg and others.

    Parameters
    ----------
    replicates : int
        Samples for each combination of the next three arguments.
    technology, noise_ratio, sigma, years
        As in `simulate_ces`.
    smoothing : float or sequence of float
        The values of λ at which each sample is fitted. Infinity is a linear trend.
    lags, significance
        As in `CESModel.fit`. Up to two lags are chosen at the first λ, and serve the others too.
    rng, workers, executor, progress
        As in `fastkf.repeat`.

    Returns
    -------
    DataFrame
        One row per replicate. The columns have the levels ``technology``, ``noise_ratio``,
        ``sigma`` and ``smoothing``.
    """
    replicates = whole_number("replicates", replicates, 1, 100_000)
    designs = {"technology": technology, "noise_ratio": noise_ratio, "sigma": sigma}
    levels = [as_list(values) for values in designs.values()]
    economies = [_Economy(years, own, kind, ratio) for kind, ratio, own in product(*levels)]
    if not economies:
        raise InputError("technology, noise_ratio and sigma each need at least one value.")
    rules = check_rules(lags, 2, None, significance, None)
    whole_number(f"years, with {rules.lags[-1]} lags,", years, 11 + 3 * rules.lags[-1])
    study = _Study(economies, check_smoothing(smoothing), rules)
    blocks = repeat(
        study,
        -(-replicates // _BLOCK),
        rng=rng,
        workers=workers,
        executor=executor,
        progress=progress,
        label=f"blocks of {_BLOCK} replicates",
    )
    columns = pd.MultiIndex.from_product(
        [*levels, study.smoothing.tolist()], names=[*designs, "smoothing"]
    )
    estimates = np.concatenate(blocks, axis=2).reshape(len(columns), -1)[:, :replicates]
    return pd.DataFrame(estimates.T, pd.RangeIndex(replicates, name="replicate"), columns)
