"""Tests of the residuals of the error-correction equation."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from fastkf.estimation import Grid, HypothesisTest, chi_square_test, jarque_bera, number
from fastkf.models import Floats
from fastkf.models.ces._search import Candidate


def specification_tests(chosen: Candidate) -> list[HypothesisTest]:
    fits, row, equation = chosen.fits, chosen.row, chosen.equation
    residuals = fits.residuals[row, equation.observed]
    nis = HypothesisTest(
        "NIS",
        "the squared residuals have the mean var(ε)",
        float(fits.nis[row]),
        float(fits.nis_p_value[row]),
        fits.nobs,
        f"chi2({fits.nobs})",
    )
    serial = chi_square_test("Breusch-Godfrey", "no autocorrelation", fits.autocorrelation[row], 1)
    regressors = equation.data[0, :-1][:, equation.observed].T
    return [nis, serial, _breusch_pagan(residuals, regressors), jarque_bera(residuals)]


def _breusch_pagan(residuals: Floats, regressors: Floats) -> HypothesisTest:
    """Koenker's form: n R² of the squared residuals on a constant and the regressors."""
    basis = np.linalg.qr(regressors - regressors.mean(axis=0))[0]
    centred = residuals - residuals.mean()
    squares = (centred - basis @ (basis.T @ centred)) ** 2
    squares -= squares.mean()
    statistic = len(squares) * np.sum((basis.T @ squares) ** 2) / (squares @ squares)
    return chi_square_test("Breusch-Pagan", "a constant variance", statistic, basis.shape[1])


def as_table(tests: Iterable[HypothesisTest]) -> pd.DataFrame:
    rows = [(test.name, test.statistic, test.distribution, test.p_value) for test in tests]
    columns = ["test", "statistic", "distribution", "p_value"]
    return pd.DataFrame(rows, columns=columns).set_index("test")


def as_grid(tests: Iterable[HypothesisTest]) -> Grid:
    rows = [
        [t.name, number(t.statistic), t.distribution, "n/a" if np.isnan(p) else f"{p:.3f}"]
        for t in tests
        for p in [t.p_value]
    ]
    return Grid(rows, ["", "statistic", "distribution", "p"])
