"""Standard errors clustered by plant, the tests of the instruments, and what deserves a flag."""

from dataclasses import dataclass

import numpy as np

from fastkf._errors import InputError, NumericalError
from fastkf.estimation import HypothesisTest, quadratic_test
from fastkf.models import Floats, Mask
from fastkf.models.vintage._objective import solve
from fastkf.models.vintage._search import Solution
from fastkf.models.vintage._settings import Specification

_TWO_SIDED = 1.96
_WEAK_F = 10
_FEW_PLANTS = 30
_FEW_EFFECTIVE_PLANTS = 5


@dataclass(frozen=True)
class Inference:
    """`bread` and `cov` are of the linear and then the searched parameters, 0 for idle ones."""

    bread: Floats
    cov: Floats
    residuals: Floats
    df_resid: int
    overidentification: HypothesisTest | None
    first_stage: Floats | None  # Shea's partial R²


def infer(solution: Solution) -> Inference:
    """The sandwich (J'J)⁻¹ S'S (J'J)⁻¹, with J the full Jacobian and S the plants' scores."""
    objective, point = solution.objective, solution.point
    design, moments = objective.design, point.moments
    live = np.concatenate([np.ones(len(point.linear), bool), ~point.idle])
    k = int(live.sum())
    df_resid = design.nobs - design.effects.rank - k
    if df_resid < 1:
        raise InputError(
            f"Too few rows: the model has {design.nobs - df_resid} parameters and effects, but the "
            f"sample has {design.nobs} rows."
        )
    jacobian = point.jacobian[:, :, live]
    columns = [point.residual[:, :, None], objective.project(moments, jacobian)]
    if objective.instruments is not None:
        # The moment conditions that estimation has not used up.
        basis, _ = np.linalg.qr(objective.first_stage(moments, jacobian), mode="complete")
        columns.append(objective.instruments @ basis[:, k:])
    rates = objective.terms.rates_by_cell(point.x)
    residuals, scores = design.scores(moments, rates, np.concatenate(columns, axis=2))
    meat = scores.T @ scores

    bread, cov = np.zeros((2, len(live), len(live)))
    block = np.ix_(live, live)
    if k:
        gram, plain, _ = objective.products(moments, jacobian)
        bread[block] = inverse = solve(gram, np.eye(k))
        # Effects inside a cluster cost its scores nothing, so they count only as the constant.
        free = df_resid + max(design.nested_effects - 1, 0)
        correction = design.n_plants / (design.n_plants - 1) * (design.nobs - 1) / free
        cov[block] = correction * inverse @ meat[:k, :k] @ inverse

    test = first_stage = None
    if objective.instruments is not None:
        first_stage = np.full(len(live), np.nan)
        if k:
            first_stage[live] = solve(plain, np.eye(k)).diagonal() / inverse.diagonal()
        if len(meat) > k:
            name, null = "Hansen's over-identification test", "the instruments are exogenous"
            try:
                test = quadratic_test(name, null, scores[:, k:].sum(axis=0), meat[k:, k:])
            except NumericalError:
                test = None  # too few plants; `flags` says so
    return Inference(bread, (cov + cov.T) / 2, residuals, df_resid, test, first_stage)


def parameters(solution: Solution) -> tuple[list[str], Floats, Floats]:
    """The reported parameters' names and values, and their derivatives for the delta method."""
    point = solution.point
    p, step = len(point.linear), 1e-150
    inner = np.concatenate([point.linear, point.x])
    # A complex step in each direction gives derivatives that are exact to rounding.
    moved = inner[:, None] + 1j * step * np.eye(len(inner))
    with np.errstate(all="ignore"):
        params = solution.objective.terms.parameters(moved[:p], moved[p:])
    table = np.array(list(params.values()))
    values = table[:, 0].real.copy()
    n_rates = solution.objective.terms.n_rates
    values[:n_rates][point.idle[:n_rates]] = np.nan
    return list(params), values, table.imag / step


def effective_plants(solution: Solution, inference: Inference, derivatives: Floats) -> Floats:
    """How many plants each estimate rests on: 1 / Σ L².

    An estimate is Σ c y over the rows, to first order, and L is a plant's share of Σ c².
    """
    objective, point = solution.objective, solution.point
    influence = objective.project(point.moments, point.jacobian) @ inference.bread @ derivatives.T
    loadings = np.concatenate([point.residual[:, :, None], influence], axis=2)
    rates = objective.terms.rates_by_cell(point.x)
    _, squares = objective.design.scores(point.moments, rates, loadings, squares=True)
    with np.errstate(all="ignore"):
        return np.asarray(1 / np.square(squares / squares.sum(axis=0)).sum(axis=0))


def few_plants(names: list[str], plants: Floats) -> tuple[Mask, dict[str, str]]:
    """The estimates that have no standard error, and a flag for each that rests on few plants.

    The fit makes the scores sum to zero, so those of a lone plant say nothing of its variance.
    """
    alone, found = plants < 2, {}
    for j in np.flatnonzero(plants < _FEW_EFFECTIVE_PLANTS):
        found[names[j]] = (
            f"{names[j]} rests mostly on one plant, and has no standard error."
            if alone[j]
            else f"{names[j]} rests on about {plants[j]:.0f} plants, so its standard error may be "
            "far too small."
        )
    return alone, found


def flags(solution: Solution, inference: Inference, spec: Specification) -> dict[str, str]:
    """Each reason not to take the fit at face value, by the parameter or subject it concerns."""
    point, terms, design = solution.point, solution.objective.terms, solution.objective.design
    p, found = len(point.linear), {}
    errors = np.sqrt(np.maximum(inference.cov.diagonal(), 0))
    near_zero = np.abs(point.linear) < _TWO_SIDED * errors[:p]
    faint = [name for name, small in zip(terms.names, near_zero, strict=True) if small]
    if not solution.converged:
        found["search"] = "The search did not converge."
    for j, name in enumerate(terms.gamma_names):
        if point.idle[j]:
            found[name] = f"{name} is not identified: the mix of vintages does not vary enough."
        elif solution.at_bound[j]:
            side = "lower" if point.x[j] <= solution.low[j] else "upper"
            gamma = design.equipment.to_gamma(point.x[j])
            found[name] = f"{name} is at its {side} bound, {gamma:g}, and has no standard error."
        elif "equipment" in faint or "capital" in faint:
            found[name] = f"{name} is barely identified: equipment's coefficient may be zero."
        elif 2 * _TWO_SIDED * errors[p + j] > solution.high[j] - solution.low[j]:
            found[name] = f"{name} is barely identified: its interval is wider than the bounds."
    if terms.has_rho and point.idle[-1]:
        found["alpha"] = "alpha and eta are not identified apart from each other."
    for name in faint:
        if name.partition("[")[0] == "energy":
            tau = name.replace("energy", "tau")
            found[tau] = f"{tau} may be infinite, as energy's coefficient may be zero."
    if design.n_plants < _FEW_PLANTS:
        found["plants"] = f"With {design.n_plants} plants, clustered errors are unreliable."
    found |= _arbitrary_choices(spec, design.unabsorbed_shares)

    if inference.first_stage is not None:
        excluded = len(terms.instruments) - terms.n_included
        spare = excluded - terms.n_inputs - len(point.x)
        endogenous = [*range(terms.n_inputs), *range(p, p + terms.n_rates)]
        names = [*terms.names, *terms.gamma_names]
        r2 = inference.first_stage
        strength = r2 * inference.df_resid < _WEAK_F * (spare + 1) * (1 - r2)
        if weak := [names[j] for j in endogenous if strength[j]]:
            found["instruments"] = (
                f"The instruments are weak for {', '.join(weak)}: the partial F is under {_WEAK_F}."
            )
        if spare and inference.overidentification is None:
            found["overidentification"] = "There are too few plants to test so many instruments."
    return found


def _arbitrary_choices(spec: Specification, unabsorbed_shares: list[str]) -> dict[str, str]:
    """Units and the numeraire add constants to the logs, which matter unless effects take them."""
    equation, found = spec.equation, {}
    causes = [f"the shares in column {name!r} vary" for name in unabsorbed_shares]
    causes += ["tau varies"] * (equation.tau_by not in (None, *equation.effects))
    if causes:
        found["units"] = (
            f"The estimates depend on the units of the inputs, since {' and '.join(causes)} in a "
            "way that the effects do not absorb."
        )
    if equation.gamma_by not in (None, *equation.effects) or (
        equation.gamma_by == "industry" and equation.tau_by
    ):
        found["numeraire"] = (
            "The estimates depend on the numeraire, since gamma varies in a way that the effects "
            "do not absorb."
        )
    return found
