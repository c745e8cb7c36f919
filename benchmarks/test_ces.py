"""The CES search over λ and 1,000 bootstrap draws, from DataFrame to interval."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import chdtr, chdtrc
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, KalmanSmoother

import fastkf as fk

GRID = np.geomspace(10, 1000, 61)
DRAWS = 1000


class Peer:
    """The equation on statsmodels' lowest layer: built once, and changed in place."""

    def __init__(self, s, p, lags):
        self.s, self.p, self.lags = s, p, lags
        self.y, self.x = self.columns(s)
        self.size = size = self.x.shape[1] + 2
        self.model = model = KalmanSmoother(1, size, 1)
        model.bind(self.y.copy())
        model["design"] = np.vstack([np.ones(len(self.y)), np.zeros(len(self.y)), self.x.T])[None]
        model["transition"] = np.eye(size)
        model["transition", 0, 1] = model["selection", 1, 0] = model["obs_cov", 0, 0] = 1
        model.initialize_diffuse()
        # Its absolute tolerance for the diffuse phase needs regressors of about unit size.
        self.centre, self.scale = self.x.mean(axis=0), self.x.std(axis=0)
        self.load(self.y, self.x)

    def columns(self, s):
        lags, ds, dp, n = self.lags, np.diff(s), np.diff(self.p), len(s) - 1
        lagged = [z[lags - i : n - i] for i in range(1, lags + 1) for z in (dp, ds)]
        return ds[lags:], np.column_stack([s[lags:-1], self.p[lags:-1], dp[lags:], *lagged])

    def load(self, y, x=None):
        self.model.endog[0] = y
        if x is not None:
            self.model.design[0, 2:] = ((x - self.centre) / self.scale).T

    def concentrate(self, errors, variances):
        errors, variances = errors[self.size :], variances[self.size :]
        variance = np.mean(errors**2 / variances)
        return -0.5 * (len(errors) * np.log(variance) + np.log(variances).sum()), variance

    def loglike(self, smoothing):
        self.model["state_cov", 0, 0] = 1 / smoothing
        result = self.model._filter()
        errors, variances = result.forecast_error, result.forecast_error_cov
        return self.concentrate(np.asarray(errors)[0], np.asarray(variances)[0, 0])

    def fit(self, smoothing):
        loglike, variance = self.loglike(smoothing)
        states = np.asarray(self.model._smooth(smoother_output=SMOOTHER_STATE).smoothed_state)
        errors = self.y - states[0] - states[2:, -1] @ self.model.design[0, 2:]
        n = len(errors)
        design = np.column_stack([np.ones(n), self.x, np.append(0, errors[:-1])])
        fitted = design @ np.linalg.lstsq(design, errors)[0]
        serial = chdtrc(1, n * (fitted @ fitted) / (errors @ errors)) > 0.1
        passes = serial and 0.05 < chdtr(n, errors @ errors / variance) < 0.95
        return {
            "peer": self,
            "smoothing": smoothing,
            "coefficients": states[2:, -1] / self.scale,
            "loglike": loglike,
            "variance": variance,
            "errors": errors,
            "serial": serial,
            "passes": passes,
        }

    def most_likely(self):
        starts = np.linspace(-4, 9, 25)
        heights = np.array([self.loglike(10**x)[0] for x in starts])
        best = starts[heights.argmax()]
        found = minimize_scalar(lambda x: -self.loglike(10**x)[0], bounds=(best - 0.6, best + 0.6))
        return 10**found.x

    def bootstrap(self, fit, picks, recursive):
        errors, b = fit["errors"], fit["coefficients"]
        shifts = errors[picks] * np.sqrt(fit["variance"]) / errors.std() - errors
        if recursive:
            moves = np.zeros((len(picks), len(self.s)))
            for t in range(self.lags + 1, len(self.s)):
                moves[:, t] = (1 + b[0]) * moves[:, t - 1] + shifts[:, t - self.lags - 1]
                for i in range(1, self.lags + 1):
                    moves[:, t] += b[2 + 2 * i] * (moves[:, t - i] - moves[:, t - i - 1])
        self.model["state_cov", 0, 0] = 1 / fit["smoothing"]
        sigmas = np.empty(len(picks))
        for j in range(len(picks)):
            self.load(*(self.columns(self.s + moves[j]) if recursive else [self.y + shifts[j]]))
            # Constant states need no smoother, and no results object.
            last = np.asarray(self.model._filter().filtered_state)[2:4, -1] / self.scale[:2]
            sigmas[j] = 1 + last[1] / last[0]
        return sigmas


def peer(data, search, design, picks):
    s = np.log(data["r"] * data["K"] / (data["w"] * data["L"])).to_numpy()
    p = np.log(data["r"] / data["w"]).to_numpy()
    models = {}

    def with_enough_lags(smoothing):
        for lags in range(3):
            model = models[lags] = models.get(lags) or Peer(s, p, lags)
            fit = model.fit(smoothing or model.most_likely())
            if fit["serial"]:
                break
        return fit

    if search == "grid" or not (fit := with_enough_lags(None))["passes"]:
        passing = [fit for fit in map(with_enough_lags, GRID) if fit["passes"]]
        fit = max(passing, key=lambda fit: (-fit["peer"].lags, fit["loglike"]))
    sigmas = fit["peer"].bootstrap(fit, picks, design == "recursive")
    return fit["smoothing"], *np.quantile(sigmas, [0.05, 0.95])


def ours(data, search, design):
    model = fk.CESModel(data, prices=("r", "w"), quantities=("K", "L"))
    fit = model.fit(smoothing=GRID if search == "grid" else "auto")
    draws = fit.bootstrap(DRAWS, design=design, rng=0)
    return fit.smoothing, *draws.conf_int(level=0.9).loc["sigma"]


@pytest.mark.parametrize("design", ["fixed", "recursive"])
@pytest.mark.parametrize("search", ["default", "grid"])
def test_search_and_bootstrap(race, search, design):
    data = fk.datasets.penn_world_table("USA")
    n = len(data) - 1
    # The peer is handed our random numbers, so that the two intervals must agree.
    picks = np.vstack(fk.repeat(lambda rng: rng.integers(n, size=(250, n)), DRAWS // 250, rng=0))
    expected = peer(data, search, design, picks)
    np.testing.assert_allclose(ours(data, search, design), expected, rtol=1e-4)
    race(
        f"CES, {search} search and {DRAWS:,} {design} draws, {len(data)} years",
        lambda: ours(data, search, design),
        {"statsmodels": lambda: peer(data, search, design, picks)},
        target=50,
    )
