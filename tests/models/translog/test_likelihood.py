"""The kernel, against the joint Gaussian, statsmodels and differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkf as fk
from fastkf._kernels.translog import Concavity, Likelihood
from fastkf.models.translog._parameters import parameter_names, parameter_values
from fastkf.models.translog._start import random_start, scales

from .reference import KLEM, Dense, arrays, columns_of, jacobian, paper_matrices

pytestmark = pytest.mark.kernel


def anywhere(inputs, technology):
    """Arbitrary data and an arbitrary point, which may lie beyond the folds."""
    rng, columns = np.random.default_rng(len(inputs)), columns_of(inputs)
    names = ["p_y", *columns["prices"].values(), *columns["values"].values()]
    data = pd.DataFrame(np.exp(0.2 * rng.normal(size=(31, len(names)))), columns=names)
    data["year"] = range(1970, 2001)
    problem = fk.TranslogModel(data, **columns, technology=technology)._problem
    point = random_start(problem, rng)
    point += 2 * scales(problem) * rng.normal(size=len(point))
    _, x, y = arrays(data, columns)

    def dense(at):
        params = zip(parameter_names(problem), parameter_values(problem, at), strict=True)
        return Dense(params, inputs, x).loglike(y)

    return problem, point, dense


@pytest.mark.parametrize("technology", ["latent", "trend"])
@pytest.mark.parametrize("inputs", ["KL", "KLM", "KLEM", "KLEMS"])
def test_value_and_gradient_are_those_of_the_joint_gaussian(inputs, technology):
    problem, point, dense = anywhere(inputs, technology)
    value, slope = problem.likelihood().gradient(point)
    assert value == pytest.approx(dense(point), rel=1e-10)
    assert problem.likelihood().terms(point).sum() == pytest.approx(value, rel=1e-12)
    steps = scales(problem)
    expected = jacobian(dense, point, 1e-4 * steps) * steps
    assert_allclose(slope * steps, expected, atol=1e-6 * abs(expected).max())


def test_the_likelihood_is_statsmodels_on_the_same_matrices(fit):
    statespace = pytest.importorskip("statsmodels.tsa.statespace.api")
    from statsmodels.tsa.statespace.initialization import Initialization

    ours = fit.state_space
    theirs = statespace.MLEModel(fit.observations.to_numpy(), k_states=5, k_posdef=4).ssm
    for name in ("transition", "selection", "state_cov", "obs_cov", "state_intercept"):
        theirs[name] = getattr(ours, name)
    theirs["design"], theirs["obs_intercept"] = ours.design.transpose(1, 2, 0), ours.obs_intercept.T
    start = Initialization(5)
    start.set((0, 4), "stationary")
    start.set(4, "diffuse")
    theirs.initialize(start)
    theirs.tolerance_diffuse, theirs.filter_univariate = 1e-14, True
    assert fit.loglike == pytest.approx(theirs.loglike(), abs=1e-6)
    assert fit.loglike == pytest.approx(ours.loglike(fit.observations), abs=1e-8)


@pytest.mark.parametrize(("shift", "constant"), [(0, 0), ([0.2, -0.1, 0.05], 0.3)])
def test_the_papers_form_agrees_under_any_normalisation(data, fit, shift, constant):
    """Its printed F' is the transition itself. A wide prior stands in for the free constant."""
    statespace = pytest.importorskip("statsmodels.tsa.statespace.api")
    _, x, y = arrays(data, KLEM)
    matrices, mean, cov = paper_matrices(fit.params, "KLEM", x, np.array(shift), constant)
    theirs, prior = statespace.MLEModel(y, k_states=6, k_posdef=4).ssm, 400.0
    for name, values in matrices.items():
        theirs[name] = values
    cov[4:, 4:] += prior
    theirs.initialize_known(mean, cov)
    result = theirs.smooth()
    pull = (result.smoothed_state[5, 0] ** 2 + result.smoothed_state_cov[5, 5, 0]) / prior
    assert result.llf + (np.log(prior) + pull) / 2 == pytest.approx(fit.loglike, abs=1e-5)
    changes = result.smoothed_state.T - result.smoothed_state[:, 0]
    assert_allclose(changes[:, 1:4], fit.biases[["K", "L", "E"]], atol=1e-6)
    assert_allclose(changes[:, 4], fit.technology, atol=1e-6)


@pytest.mark.parametrize("k", [1, 3, 5])
def test_the_barrier_is_a_sum_of_log_determinants(k):
    rng, lower = np.random.default_rng(k), np.tril_indices(k)
    roots = rng.normal(size=(11, k, k))
    limits = roots @ roots.transpose(0, 2, 1) + np.eye(k)
    barrier = Concavity(limits.transpose(1, 2, 0).copy())

    def direct(entries):
        beta = np.zeros((k, k))
        beta[lower] = beta.T[lower] = entries
        return np.linalg.slogdet(limits - beta)[1].sum()

    entries, steps = 0.1 * rng.normal(size=barrier.size), np.full(barrier.size, 1e-4)
    value, slope, bend = barrier.expand(entries)
    assert value == pytest.approx(direct(entries), rel=1e-12)
    assert_allclose(slope, jacobian(direct, entries, steps), atol=1e-6)
    second = jacobian(lambda at: jacobian(direct, at, steps), entries, steps)
    assert_allclose(-bend, second, atol=1e-5)
    edge = np.linalg.eigvalsh(limits).min() * np.eye(k)[lower]
    assert barrier.expand(edge * (1 - 1e-9))[0] > -np.inf
    assert barrier.expand(edge * (1 + 1e-9))[0] == -np.inf


def test_points_without_a_density_and_wrong_buffers_are_refused():
    problem, point, _ = anywhere("KL", "trend")
    likelihood = problem.likelihood()
    for wrong in (np.nan * point, 0 * point):
        assert likelihood.gradient(wrong)[0] == -np.inf
        assert np.isnan(likelihood.terms(wrong)).all()
    with pytest.raises(ValueError, match="contiguous float64"):
        likelihood.gradient(point[1:])
    with pytest.raises(ValueError, match="contiguous float64"):
        Likelihood(problem.y, problem.regressors, problem.prices[1:], problem.units, True)
    with pytest.raises(ValueError, match="contiguous float64"):
        problem.optimiser().information(point, np.ones(2))
