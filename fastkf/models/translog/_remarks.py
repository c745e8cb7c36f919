"""What a reader of a fit should know: its bounds, and doubts about its maximum."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fastkf.estimation import Maximum
from fastkf.models import Mask
from fastkf.models.translog._inference import Bounds
from fastkf.models.translog._problem import Problem
from fastkf.models.translog._search import SAME_HEIGHT, distinct

# If k starts found a maximum, as many again all miss it with a chance of about 2⁻ᵏ.
_ENOUGH_FINDS = 6
_ENOUGH_YEARS_PER_PARAMETER = 2
_YEARS_SHOWN = 12


def reached_best(maxima: Sequence[Maximum]) -> Mask:
    heights = np.array([own.loglike for own in maxima])
    return np.asarray(heights >= heights.max() - SAME_HEIGHT)


def on_bounds(names: NDArray[np.str_], bounds: Bounds, pinned: Mask) -> Mask:
    """A singular covariance or a unit root marks its whole matrix."""
    marked: dict[str, Mask | bool] = {
        "beta[": pinned & bounds.binding.any(),
        "phi[": bounds.unit_root,
        "state_cov[": len(bounds.silent_shocks) > 0,
        "obs_cov[": len(bounds.silent_errors) > 0,
    }
    marks = [np.char.startswith(names, key) & on for key, on in marked.items()]
    return np.asarray(np.any(marks, axis=0))


def flags(
    problem: Problem, maxima: Sequence[Maximum], unidentified: Sequence[str]
) -> dict[str, str]:
    found, (best, *others) = {}, distinct(maxima)
    if not best.converged:
        found["search"] = (
            f"The highest search did not converge in {best.iterations} iterations, so there are no "
            "standard errors. Raise max_iter if that was its limit. With few years, or a series "
            "that the others determine exactly, there may be no maximum."
        )
    finds = int(reached_best(maxima).sum())
    if finds < _ENOUGH_FINDS:
        text = f"The maximum is fragile: {finds} of {len(maxima)} starts reached it"
        for rival in [own for own in others if own.converged][:1]:
            gap = abs(problem.beta(rival.x) - problem.beta(best.x)).max()
            text += (
                f". The next is lower by {best.loglike - rival.loglike:.2g}, with share "
                f"elasticities that differ by up to {gap:.2g}"
            )
        found["fragile"] = f"{text}. Another seed may find another; use more starts."
    if unidentified:
        found["unidentified"] = (
            f"The likelihood is flat in {', '.join(unidentified)}, which have no standard error."
        )
    return found


def notes(problem: Problem, bounds: Bounds) -> list[str]:
    sample = problem.sample
    found = [
        f"Prices are relative to that of {sample.spec.inputs[-1]}, and 1 in {sample.base_year}."
    ]
    if sample.spec.instruments:
        found.append("Standard errors allow for the first step.")
    size = problem.likelihood().size
    if problem.latent and problem.periods < _ENOUGH_YEARS_PER_PARAMETER * size:
        found.append(
            f"With {size} parameters and {problem.periods} years, the VAR overfits. In "
            "simulations of 4 inputs and 46 years, standard errors are about half the true ones."
        )
    if len(years := sample.years[bounds.binding]):
        listed = ", ".join(map(str, years[:_YEARS_SHOWN])) + ", ..." * (len(years) > _YEARS_SHOWN)
        found.append(f"Concavity binds in {listed}. Standard errors take that as known.")
    silent = [("obs_cov", bounds.silent_errors), ("state_cov", bounds.silent_shocks)]
    for name, rows in silent:
        if len(rows):
            found.append(
                f"{name} has zero variance in {len(rows)} of {problem.n} directions, so it has no "
                "standard errors. zero_variances gives the directions."
            )
    if bounds.unit_root:
        found.append("phi has a root on the unit circle: part of the path has no shocks.")
    return found
