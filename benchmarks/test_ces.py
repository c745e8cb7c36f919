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
    """The equation on statsmodels' Kalman smoother, built once and changed in place.

    With `private`, it calls the compiled filter through statsmodels' internals, which skips the
    results objects.
    """

    def __init__(self, s, p, lags, private):
        self.s, self.p, self.lags, self.private = s, p, lags, private
        self.y, self.x = self.columns(s)
        self.size = size = self.x.shape[1] + 2
        self.model = model = KalmanSmoother(1, size, 1)
        model.bind(self.y.copy())
        model["design"] = np.vstack([np.ones(len(self.y)), np.zeros(len(self.y)), self.x.T])[None]
        model["transition"] = np.eye(size)
        model["transition", 0, 1] = model["selection", 1, 0] = model["obs_cov", 0, 0] = 1
        model.initialize_diffuse()
        model._initialize_representation()
        # Its absolute tolerance for the diffuse phase needs regressors of about unit size.
        self.centre, self.scale = self.x.mean(axis=0), self.x.std(axis=0)
        self.load(self.y, self.x)

    def columns(self, s):
        lags, ds, dp, n = self.lags, np.diff(s), np.diff(self.p), len(s) - 1
        lagged = [z[lags - i : n - i] for i in range(1, lags + 1) for z in (dp, ds)]
        return ds[lags:], np.column_stack([s[lags:-1], self.p[lags:-1], dp[lags:], *lagged])

    def load(self, y, x=None):
        self.model._representations["d"]["obs"][0] = y  # `bind` would rebuild the filter
        if x is not None:
            self.model.design[0, 2:] = ((x - self.centre) / self.scale).T

    def filter(self):
        """The innovations, their variances and the filtered states."""
        if self.private:
            own = self.model._filter()
            arrays = own.forecast_error, own.forecast_error_cov, own.filtered_state
        else:
            own = self.model.filter()
            arrays = own.forecasts_error, own.forecasts_error_cov, own.filtered_state
        return tuple(map(np.asarray, arrays))

    def concentrate(self, errors, variances):
        errors, variances = errors[self.size :], variances[self.size :]
        variance = np.mean(errors**2 / variances)
        return -0.5 * (len(errors) * np.log(variance) + np.log(variances).sum()), variance

    def loglike(self, smoothing):
        self.model["state_cov", 0, 0] = 1 / smoothing
        errors, variances, _ = self.filter()
        return self.concentrate(errors[0], variances[0, 0])

    def fit(self, smoothing):
        if self.private:
            loglike, variance = self.loglike(smoothing)
            states = np.asarray(self.model._smooth(smoother_output=SMOOTHER_STATE).smoothed_state)
        else:
            self.model["state_cov", 0, 0] = 1 / smoothing
            own = self.model.smooth(smoother_output=SMOOTHER_STATE)
            loglike, variance = self.concentrate(
                own.forecasts_error[0], own.forecasts_error_cov[0, 0]
            )
            states = own.smoothed_state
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
            last = self.filter()[2][2:4, -1] / self.scale[:2]  # constant states need no smoother
            sigmas[j] = 1 + last[1] / last[0]
        return sigmas


def peer(data, search, design, picks, private):
    s = np.log(data["r"] * data["K"] / (data["w"] * data["L"])).to_numpy()
    p = np.log(data["r"] / data["w"]).to_numpy()
    models = {}

    def with_enough_lags(smoothing):
        for lags in range(3):
            model = models[lags] = models.get(lags) or Peer(s, p, lags, private)
            fit = model.fit(smoothing or model.most_likely())
            if fit["serial"]:
                break
        return fit

    if search == "grid" or not (fit := with_enough_lags(None))["passes"]:
        passing = [fit for fit in map(with_enough_lags, GRID) if fit["passes"]]
        fit = max(passing, key=lambda fit: (-fit["peer"].lags, fit["loglike"]))
    sigmas = fit["peer"].bootstrap(fit, picks, design == "recursive")
    return fit["smoothing"], sigmas, np.quantile(sigmas, [0.05, 0.95])


def ours(data, search, design):
    model = fk.CESModel(data, prices=("r", "w"), quantities=("K", "L"))
    fit = model.fit(smoothing=GRID if search == "grid" else "auto")
    draws = fit.bootstrap(DRAWS, design=design, rng=0)
    return fit.smoothing, draws, draws.conf_int(level=0.9)


@pytest.mark.parametrize("design", ["fixed", "recursive"])
@pytest.mark.parametrize("search", ["default", "grid"])
@pytest.mark.parametrize("private", [False, True])
def test_search_and_bootstrap(race, private, search, design):
    data = fk.datasets.penn_world_table("USA")
    n = len(data) - 1
    # The peer is handed our random numbers, so the draws must agree.
    blocks = fk.repeat(lambda rng: rng.integers(n, size=(500, n)), 2, rng=0)
    picks = np.vstack(blocks)
    smoothing, sigmas, _ = peer(data, search, design, picks, private)
    own_smoothing, draws, _ = ours(data, search, design)
    assert own_smoothing == pytest.approx(smoothing, rel=1e-4)
    # statsmodels loses digits in the rare draw whose first five years are nearly collinear.
    assert np.isclose(draws.draws["sigma"], sigmas, rtol=1e-4).mean() >= 0.995
    race(
        f"CES, {search} search and {DRAWS:,} {design} draws, {len(data)} years",
        lambda: ours(data, search, design),
        {
            "statsmodels" + "' internals" * private: lambda: peer(
                data, search, design, picks, private
            )
        },
        target=50,
    )
