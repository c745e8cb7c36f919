"""What errors in measured output do to an equation with qup and qdown (Wilson, table 4.2)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fastkf.models import Floats
from fastkf.models.industry._regression import regress
from fastkf.models.industry._sample import Sample


@dataclass(frozen=True)
class Experiment:
    """One replicate: simulate productivity on an industry's own regressors, and estimate."""

    sample: Sample
    regressors: Mapping[str, Floats]
    truth: Floats
    output_error: float
    noise: float
    as_in_paper: bool

    def __call__(self, rng: np.random.Generator) -> Floats:
        sample = self.sample
        error = self.output_error * rng.standard_normal(len(sample.calendar))
        shocks = self.noise * rng.standard_normal(len(sample.years))
        moved = sample.gaps(sample.logs["output"] + error)
        disturbed = {term: moved.get(term, x) for term, x in self.regressors.items()}
        if self.as_in_paper:
            true, measured = disturbed, self.regressors
        else:
            # Measured productivity has the same error as measured output.
            true, measured, shocks = (
                dict(self.regressors),
                disturbed,
                shocks + error[sample.first :],
            )
        y = np.column_stack(list(true.values())) @ self.truth + shocks
        return regress(y, measured, f"a simulation of {sample.source}").coefficients
