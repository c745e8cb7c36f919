"""The fitted equations, solved for hours given output and capital (Wilson, chapter 5)."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from fastkf._errors import FastKFWarning, InputError
from fastkf.models import Floats
from fastkf.models.industry._peaks import gaps, log_peaks
from fastkf.models.industry._results import ProductivityResults
from fastkf.models.industry._specification import STOCKS


class LabourDemand:
    """q - l = z - (1-β) l, where z is all that does not involve hours. So l = (q - z) / β."""

    def __init__(self, fits: Sequence[ProductivityResults], autocorrelation: bool) -> None:
        self._fits, self._samples = fits, [fit._sample for fit in fits]
        self._beta = np.array([fit.params.get("beta", 1.0) for fit in fits])
        for sample, beta in zip(self._samples, self._beta, strict=True):
            if others := [x for x in sample.specification._inputs.values() if x not in STOCKS]:
                raise InputError(
                    f"The block does not forecast {' or '.join(others)}, so it cannot use "
                    f"{sample.source}. Use 3', 4\", 5, 12, or 1 or 3 without materials."
                )
            if beta <= 0:
                raise InputError(
                    f"In {sample.source}, the elasticity of hours is {beta:.4g}. It must be "
                    "positive to solve for hours, so fit with constraints."
                )
        self._b = [fit.coefficients.to_dict() for fit in fits]
        self._rho = np.array([fit.rho for fit in fits]) * autocorrelation
        self._residual = np.array([fit.residuals.iloc[-1] for fit in fits])
        self._lagged = np.array([s.specification.lagged for s in self._samples])
        self._kept = np.log1p([-s.spill for s in self._samples])
        self.last_peak = np.array(
            [log_peaks(s.logs["output"], s.spill)[-1] for s in self._samples]
        )  # NaN only where no equation uses it

    def next_peak(self, q: Floats, peak: Floats) -> Floats:
        return np.asarray(np.maximum(q, peak + self._kept))

    def log_hours(
        self,
        year: int,
        q: Floats,
        last_peak: Floats,
        stocks: Mapping[str, tuple[Floats, Floats]],
    ) -> Floats:
        """From logs: output, last year's peak, and each stock last year and now."""
        terms = gaps(q, last_peak)
        terms |= {name: np.where(self._lagged, *pair) for name, pair in stocks.items()}
        # The last residual dies away: u[T+h] = ρ^h u[T].
        z = self._residual * self._rho ** (year - self._samples[0].calendar[-1])
        for i, (fit, b) in enumerate(zip(self._fits, self._b, strict=True)):
            x = {name: values[0] for name, values in fit._sample.trends(np.array([year])).items()}
            x |= {name: values[i] for name, values in terms.items()}
            z[i] += sum(weight * x[str(name)] for name, weight in b.items() if name != "hours")
            for name in fit._idle:
                if x[name] > 0:
                    warnings.warn(
                        f"{name} is positive in {year}, but has no effect: it was always 0 in "
                        f"{fit._sample.source}.",
                        FastKFWarning,
                        stacklevel=4,
                    )
        return np.asarray((q - z) / self._beta)
