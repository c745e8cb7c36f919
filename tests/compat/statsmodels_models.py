"""statsmodels' models on simulated data, one for each convention that acceleration must keep."""

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

QUIET_PEER = [
    pytest.mark.filterwarnings("ignore:::statsmodels"),
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning"),
]
RNG = np.random.default_rng(0)
N = 80
EXOG = RNG.normal(size=(N, 2))
CYCLE = lfilter([1, 0.4], [1, -0.6, 0.2], RNG.normal(size=N))
LEVEL = np.cumsum(CYCLE) + EXOG @ [1, -0.5] + np.tile([2, -1, 0, -1], N // 4)
GAPPY = np.where(RNG.random(N) < 0.1, np.nan, LEVEL)
PANEL = np.outer(CYCLE, [1, 0.7, -0.5]) + RNG.normal(size=(N, 3))
RAGGED = np.where(RNG.random((N, 3)) < 0.15, np.nan, PANEL)
RAGGED[30] = np.nan


class Autoregression(MLEModel):
    """A user's own model, with nothing to keep its root inside the unit circle."""

    start_params = np.array([0.0, 1.0])
    param_names = ("root", "deviation")

    def __init__(self, endog, **options):
        endog = endog.copy()  # statsmodels 0.14.0 reshapes it in place
        super(self.__class__, self).__init__(endog, 1, initialization="stationary", **options)
        self["design", 0, 0] = self["selection", 0, 0] = 1

    def update(self, params, **options):
        params = super(self.__class__, self).update(params, **options)
        self["transition", 0, 0], self["state_cov", 0, 0] = params[0], params[1] ** 2

    def clone(self, endog, exog=None, **options):
        return self._clone_from_init_kwds(endog, **options)


class Random(MLEModel):
    """Three parameters move every matrix and the start. Any matrix may vary over time."""

    start_params = np.array([0.3, -0.2, 0.5])

    def __init__(self, seed, n=25):
        rng = np.random.default_rng(seed)
        m, p = int(rng.choice([2, 3, 5, 11])), rng.integers(1, 4)
        r = int(rng.integers(1, m + 1))
        y = np.where(rng.random((n, p)) < 0.2 * (seed % 2), np.nan, rng.normal(size=(n, p)))
        super().__init__(y, k_states=m, k_posdef=r, loglikelihood_burn=int(rng.choice([0, 3])))
        self.ssm.filter_concentrated = seed % 5 == 0
        self.diagonal = seed % 3 > 0
        self.parts = {
            name: rng.normal(size=(4, *shape[:-1], n if rng.random() < 0.3 else 1))
            for name, shape in self.ssm.shapes.items()
            if name != "obs"
        }
        self.parts["prior"] = rng.normal(size=(4, m, m, 1))
        self.split = int(rng.integers(m + 1))

    def update(self, params, **options):
        weights = np.r_[1, super().update(params, **options)]
        parts = {name: np.tensordot(weights, part, 1) for name, part in self.parts.items()}
        m, k = self.k_states, self.split
        parts["transition"] *= 0.3 / np.sqrt(m)
        for name in "obs_cov", "state_cov", "prior":
            size = len(parts[name])
            square = np.einsum("ikt,jkt->ijt", parts[name], parts[name]) / size
            identity = np.eye(size)[:, :, None]
            parts[name] = (square + identity) * (identity if self.diagonal else 1)
        prior = parts.pop("prior")[:k, :k, 0]
        for name, part in parts.items():
            self[name] = part
        start = Initialization(m)
        start.set((0, k), "known", constant=prior.sum(axis=0), stationary_cov=prior)
        start.set((k, m), "stationary")
        self.ssm.initialization = start


MODELS = {
    "ARIMAX": lambda: tsa.SARIMAX(GAPPY, EXOG, order=(2, 1, 1), trend="c"),
    "airline": lambda: tsa.SARIMAX(LEVEL, order=(0, 1, 1), seasonal_order=(0, 1, 1, 4)),
    "concentrated": lambda: tsa.SARIMAX(GAPPY, order=(1, 1, 1), concentrate_scale=True),
    "Hamilton": lambda: tsa.SARIMAX(CYCLE, order=(2, 0, 1), hamilton_representation=True),
    "ARIMA": lambda: tsa.ARIMA(CYCLE + 3, order=(1, 0, 1)),
    "structural": lambda: tsa.UnobservedComponents(GAPPY, "lltrend", seasonal=4),
    "VARMAX": lambda: tsa.VARMAX(RAGGED[:, :2], EXOG[:, :1], order=(1, 0)),
    "factor": lambda: tsa.DynamicFactor(RAGGED, k_factors=1, factor_order=2),
    "smoothing": lambda: ExponentialSmoothing(LEVEL, trend=True),
    "own": lambda: Autoregression(CYCLE),
}
