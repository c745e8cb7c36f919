"""Calls that between them reach every kernel. Each maker builds one model and returns its call."""

import numpy as np
import pytest

import fastkf as fk
from fastkf.compat import filterpy, quantecon
from fastkf.models.capital_technology import PAPER_ESTIMATES, Equilibrium
from tests.estimation import custom_models
from tests.models.translog.reference import two_inputs
from tests.regulator.exact import random_problem
from tests.statespace import models

CALLS = {}


def register(maker):
    CALLS[maker.__name__] = maker
    return maker


def engine(m=3, p=2, **changes):
    rng = np.random.default_rng(m)
    return models.random_model(rng, m, p)[0].replace(**changes), models.noise(rng, 20, p)


@register
def likelihood():
    model, y = engine(11, 3)
    return lambda: model.loglike(y)


@register
def diffuse_smoother():
    model, y = engine(initial=fk.Initial.diffuse())
    return lambda: model.smooth(y).obs_disturbance


@register
def stationary_gradient():
    model, y = engine(initial=fk.Initial.stationary())
    return lambda: model.replace(obs_intercept=None).gradient(y).transition


@register
def custom_fits():
    y, params = fk.datasets.nile().to_numpy(), custom_models.VARIANCES
    builds = custom_models.local_level, lambda level, noise: models.local_level(level, noise**1.1)
    both = [fk.CustomModel(y[:30], build, params) for build in builds]
    return lambda: [model.fit(cov="opg").std_errors.to_numpy() for model in both]


@register
def scalar_fits():
    y = fk.datasets.nile().to_numpy(dtype=float)[:40]
    gappy = np.where(np.arange(40) % 3 == 1, np.nan, y)

    def call():
        fits = fk.fit_each(fk.StructuralModel, [y, gappy], trend="level", period=2)
        fit = fk.ARIMAModel(y, (1, 0, 0), exog=np.sin(y)).fit().apply(gappy, exog=np.sin(y))
        return np.r_[fits.forecast(2).to_numpy().ravel(), fit.loglike]

    return call


@register
def forecast_and_draws():
    model, y = engine()
    return lambda: model.forecast(y, 20).upper + model.simulate_smoothed(y, rng=0).observations


@register
def overflow():
    model, y = models.local_level().replace(transition=1e200), np.r_[1, np.full(5, np.nan), 1]

    def call():
        with pytest.raises(fk.NumericalError) as caught:
            model.smooth(y)
        return str(caught.value)

    return call


@register
def online():
    model, y = engine(initial=fk.Initial.diffuse())

    def call():
        state = fk.OnlineFilter(model)
        for row in y:
            state.update(row)
            state.predict()
        return state.cov

    return call


@register
def online_with_matrices():
    model, y = engine(initial=fk.Initial.diffuse())

    def call():
        state = fk.OnlineFilter(model)
        for t, row in enumerate(y[:8]):
            state.update(row, obs_cov=t % 3 * model.obs_cov)
            state.predict(transition=model.transition.T, state_cov=t % 2 * model.state_cov)
        return state.cov

    return call


@register
def batch():
    model, y = engine()
    return lambda: fk.batch.smooth(model, [y] * 9, workers=2).smoothed_cov


@register
def single_steps():
    def call():
        kf = filterpy.KalmanFilter(3, 2)
        kf.H = np.eye(2, 3)
        kf.predict()
        kf.update([1, 2])
        kf.update_correlated([1, 2])
        kf.predict_steadystate()
        kf.update_steadystate([kf.log_likelihood, 2])
        return kf.rts_smoother(*kf.batch_filter(np.ones((3, 2)))[:2])[0]

    return call


@register
def riccati():
    problem = random_problem(np.random.default_rng(0), 5, 2)[:4]
    return lambda: [fk.solve_dare(*problem, method=how).x for how in ("doubling", "schur")]


@register
def regulator_paths():
    a, b, q, r, _ = random_problem(np.random.default_rng(0), 37, 2, radius=0.5)

    def call():
        cov = quantecon.solve_discrete_lyapunov(a, q)
        lq = quantecon.LQ(r, q, a, b, b, T=3, Rf=cov)
        return lq.compute_sequence(cov[0], random_state=0)[0]

    return call


@register
def capital_and_technology():
    data = Equilibrium(PAPER_ESTIMATES).simulate(30, rng=0)
    model = fk.CapitalTechnologyModel(data, standardize=False)
    return lambda: model.loglike(PAPER_ESTIMATES)


@register
def vintage():
    plants = fk.simulate_plants(6000, industries=2, rng=0)
    plants["plant"] = "no. " + plants["plant"].astype(str)
    model = fk.VintageModel(plants, decay=fk.decay.geometric(0.08), utilization=True)
    return lambda: model.fit().std_errors.to_numpy()


@register
def ces():
    model = fk.CESModel(fk.simulate_ces(rng=0), prices=("r", "w"), quantities=("K", "L"))
    return lambda: model.fit(smoothing=100, lags=0).bootstrap(9, rng=0).draws.to_numpy()


@register
def translog():
    data, columns = two_inputs(years=40, seed=1)
    model = fk.TranslogModel(data, **columns, technology="trend")
    return lambda: model.fit().params.to_numpy()
