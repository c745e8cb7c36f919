"""The first step, its effect on the second, and the tests of the instruments."""

from dataclasses import replace

import numpy as np
from scipy.special import betainc, fdtrc

from fastkf._errors import InputError, NumericalError
from fastkf.estimation import HypothesisTest, Maximum, chi_square_test, quadratic_test
from fastkf.models import Floats
from fastkf.models.translog._inference import differences, invert
from fastkf.models.translog._problem import Problem, price_terms
from fastkf.models.translog._sample import Sample, first_dependent, polynomial
from fastkf.models.translog._search import maximise
from fastkf.models.translog._start import scales

_STEP = 1e-5  # of a price term's standard deviation
_EXOGENOUS = "the instruments are exogenous"


class FirstStep:
    """Least squares of each price, square and product on the instruments and a constant.

    The trend model's own regressors, time and its square, count among the instruments.
    """

    def __init__(self, sample: Sample) -> None:
        spec = sample.spec
        self.known = polynomial(len(sample.years), 0 if spec.latent else 2)
        centred = sample.instruments - sample.instruments.mean(axis=0)
        self.basis = np.linalg.qr(np.column_stack([self.known, centred]))[0]
        self.actual = price_terms(sample.prices)
        self.fitted = self.basis @ (self.basis.T @ self.actual)
        self.residuals = self.actual - self.fitted
        if first_dependent(self.known, self.fitted, floor=1e-3) is not None:
            raise InputError(
                f"The instruments {list(spec.instruments)} give collinear fitted values of the "
                "relative prices, their squares and their products. Use other instruments."
            )

    def scores(self, problem: Problem, point: Floats, steps: Floats) -> Floats:
        """Each year's score, with its effect through the first step (Murphy and Topel).

        Year t moves the fitted terms by Z (Z'Z)⁻¹ z[t] η[t]', and that moves the total score.
        """
        scores = differences(problem.likelihood().terms, point, steps)
        for j, size in enumerate(_STEP * self.actual.std(axis=0)):
            for direction in self.basis.T:
                move = np.zeros_like(self.fitted)
                move[:, j] = size * direction
                up, down = (
                    problem.with_terms(terms).likelihood().gradient(point)[1]
                    for terms in (self.fitted + move, self.fitted - move)
                )
                scores += np.outer(direction * self.residuals[:, j], (up - down) * steps) / (
                    2 * size
                )
        return scores

    def relevance(self, small_sample: bool) -> HypothesisTest:
        """T (log|Σ̂| - log|Σ̃|), which is -T log of Wilks's Λ."""
        periods, p = self.actual.shape
        q = self.basis.shape[1] - self.known.shape[1]
        own = np.linalg.qr(self.actual - self.known @ (self.known.T @ self.actual))[0]
        unexplained = np.linalg.svd(own - self.basis @ (self.basis.T @ own), compute_uv=False)
        with np.errstate(divide="ignore"):
            log_ratio = float(-2 * np.log(np.minimum(unexplained, 1)).sum())
        name, null = "Test of relevance", "the instruments are uncorrelated with the price terms"
        if not small_sample:
            return chi_square_test(name, null, periods * log_ratio, p * q)
        # Rao's approximation, which is exact for one or two terms.
        power = np.sqrt((p * p * q * q - 4) / (p * p + q * q - 5))
        df = (periods - self.basis.shape[1] - (p - q + 1) / 2) * power - (p * q - 2) / 2
        p_value = float(fdtrc(p * q, df, np.expm1(log_ratio / power) * df / (p * q)))
        label = f"chi2({p * q}), corrected"
        return HypothesisTest(name, null, periods * log_ratio, p_value, p * q, label)

    def extend(self, problem: Problem, point: Floats) -> tuple[Problem, Floats, slice]:
        """Add to each equation the part of the instruments that the fitted terms leave out."""
        used = self.basis.T @ np.column_stack([self.known, self.fitted])
        spare = self.basis @ np.linalg.qr(used, mode="complete")[0][:, used.shape[1] :]
        if not spare.shape[1]:
            raise InputError(
                f"The test needs more instruments than the {self.actual.shape[1]} price terms."
            )
        wider = Problem(problem.sample, problem.terms, spare)
        added = slice(problem.n_coefficients, wider.n_coefficients)
        return wider, np.insert(point, added.start, np.zeros(added.stop - added.start)), added

    def score_test(self, problem: Problem, found: Maximum) -> HypothesisTest:
        """The added coefficients' score, net of the other parameters and of the first step."""
        wider, point, added = self.extend(problem, found.x)
        if problem.periods < 2 * (count := added.stop - added.start):
            raise InputError(
                f"Too few years: the score test of {count} restrictions needs {2 * count}, but "
                f"there are {problem.periods}. Use fewer instruments."
            )
        steps, others = scales(wider), np.delete(np.arange(len(point)), added)
        if (curvature := wider.optimiser().information(point, steps)) is None:
            raise NumericalError("The likelihood cannot be computed beside the estimates.")
        scores, root = (
            self.scores(wider, point, steps),
            invert(curvature[np.ix_(others, others)])[0],
        )
        net = scores[:, added] - scores[:, others] @ root @ (curvature[added, others] @ root).T
        total = (wider.likelihood().gradient(point)[1] * steps)[added]
        # Fitting shrinks the scores, as it does the residuals of a regression.
        cov = net.T @ net * problem.y.size / (problem.y.size - len(found.x) - 1)
        test = quadratic_test("Score test of over-identification", _EXOGENOUS, total, cov)
        # The statistic is T R² of ones on the scores, and R² has a beta distribution (Hotelling).
        unexplained = max(1 - test.statistic / problem.periods, 0)
        p_value = float(betainc((problem.periods - test.df) / 2, test.df / 2, unexplained))
        return replace(test, p_value=p_value, distribution=f"chi2({test.df}), corrected")

    def ratio_test(self, problem: Problem, found: Maximum, max_iter: int) -> HypothesisTest:
        """The wider model starts from the fit, so that both have the same local maximum."""
        wider, point, added = self.extend(problem, found.x)
        point[: problem.n_beta] *= 0.999
        top = maximise(wider, point, max_iter)
        if not top.converged or top.loglike < found.loglike - 1e-6:
            raise NumericalError(
                "The search with the spare instruments added did not converge above the fit. Use "
                "method='score', which needs none."
            )
        name = "Likelihood-ratio test of over-identification"
        gain = max(top.loglike - found.loglike, 0)
        return chi_square_test(name, _EXOGENOUS, 2 * gain, added.stop - added.start)
