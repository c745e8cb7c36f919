"""The paper's parameters at a point, and their state-space form."""

import numpy as np

from fastkf.models import Floats
from fastkf.models.translog._problem import Parts, Problem
from fastkf.statespace import Initial, StateSpace


def series_labels(problem: Problem) -> list[str]:
    return [*problem.sample.spec.inputs[:-1], "output"]


def state_labels(problem: Problem) -> list[str]:
    return [*problem.sample.spec.inputs[:-1], "growth"]


def parameter_names(problem: Problem) -> list[str]:
    inputs, states = problem.sample.spec.inputs, state_labels(problem)
    upper = list(zip(*np.triu_indices(problem.n), strict=True))

    def pairs(family: str, labels: list[str]) -> list[str]:
        return [f"{family}[{labels[i]},{labels[j]}]" for i, j in upper]

    names = [*pairs("beta", list(inputs)), *(f"alpha[{label}]" for label in inputs), "drift"]
    if problem.latent:
        names += [f"phi[{row},{column}]" for row in states for column in states]
        names += pairs("state_cov", states)
    else:
        names += ["acceleration", *(f"bias[{label}]" for label in inputs)]
    return names + pairs("obs_cov", series_labels(problem))


def variance_names(problem: Problem) -> list[str]:
    families = {"state_cov": state_labels(problem), "obs_cov": series_labels(problem)}
    return [f"{family}[{own},{own}]" for family, labels in families.items() for own in labels]


def parameter_values(problem: Problem, point: Floats) -> Floats:
    parts, upper = problem.split(point), np.triu_indices(problem.n)
    slopes, acceleration = problem.trend(point)
    values = [problem.beta(point)[upper], problem.alpha(point), slopes[-1:]]
    if problem.latent:
        phi, state_cov = _var(parts)
        values += [phi.ravel(), state_cov[upper]]
    else:
        values += [np.array([acceleration]), problem.complete(slopes[:-1])]
    return np.concatenate([*values, problem.obs_cov(parts)[upper]])


def state_space(problem: Problem, point: Floats) -> StateSpace:
    """The states are the biases, the growth of technology less its drift, and technology.

    The trend model has only a constant, and its trends are in `obs_intercept`.
    """
    parts, n = problem.split(point), problem.n
    intercept = np.tensordot(parts.coefficients, problem.regressors, 1)
    if not problem.latent:
        return StateSpace(
            transition=1,
            design=np.eye(n)[:, -1:],
            state_cov=0,
            obs_cov=problem.obs_cov(parts),
            obs_intercept=intercept,
            state_names=["constant"],
        )
    phi, state_cov = _var(parts)
    drift = problem.trend(point)[0][-1]
    intercept[:, -1] -= drift * np.arange(problem.periods)
    selection = np.eye(n)[[*range(n), n - 1]]  # a shock to growth moves the level too
    return StateSpace(
        transition=np.column_stack([selection @ phi, np.eye(n + 1)[n]]),
        design=np.insert(problem.signal(), n - 1, 0, axis=2),
        selection=selection,
        state_cov=state_cov,
        obs_cov=problem.obs_cov(parts),
        state_intercept=drift * np.eye(n + 1)[n],
        obs_intercept=intercept,
        # The stationary distribution, spelt out because it outlasts a unit root without shocks.
        initial=Initial.blocks(
            Initial.known(np.zeros(n), parts.loadings @ parts.loadings.T), Initial.diffuse(1)
        ),
        state_names=[*state_labels(problem), "technology"],
    )


def _var(parts: Parts) -> tuple[Floats, Floats]:
    """Φ = S A S⁻¹ and Q = S (I - A A') S'."""
    root = parts.loadings @ parts.shock_root
    return parts.loadings @ parts.dynamics @ np.linalg.pinv(parts.loadings), root @ root.T
