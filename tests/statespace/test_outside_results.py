"""Against the output of KFAS, FKF and Stata that the statsmodels wheel ships.

The models are those of the scripts that lie beside each file.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.datasets import macrodata

import fastkf as fk

pytestmark = pytest.mark.kernel

MACRO = macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]].to_numpy()
GROWTH = 400 * np.diff(np.log(MACRO[:21, :2]), axis=0)


def stored(name, **options):
    return pd.read_csv(files("statsmodels") / "tsa/statespace/tests/results" / name, **options)


def columns(table, pattern, n=None):
    return table.filter(regex=f"^{pattern}_?\\d*$").to_numpy()[:n]


def diagonal(stack):
    return np.einsum("tii->ti", stack)


def model(transition, design, state_cov, obs_cov, **options):
    return fk.StateSpace(
        transition=transition, design=design, state_cov=state_cov, obs_cov=obs_cov, **options
    )


def ones_after(*first):
    return np.array([*first, *np.ones((10 - len(first), *np.shape(first[0])))])


def growth_with_gaps():
    y = GROWTH.copy()
    y[:5, 0] = y[8:12] = np.nan
    return y


VAR = model([[0.5, 0.3], [0.2, 0.4]], np.eye(2), np.diag([2, 3]), np.zeros((2, 2)))
TREND = model([[1, 1], [0, 1]], [1, 0], np.diag([8.253, 2.334]), 1.993)
MIXED = fk.Initial.blocks(fk.Initial.diffuse(), fk.Initial.known(0, 3 / (1 - 0.4**2)))
EXACT_DIFFUSE = {
    "local_level": (model(1, 1, 8.253, 1.993), ones_after(10.2394)),
    "local_linear_trend": (TREND, ones_after(10.2394, 4.2039, 6.123123)),
    "local_linear_trend_missing": (TREND, ones_after(10.2394, np.nan, 6.123123)),
    "common_level": (
        model(np.eye(2), [[1, 0], [0.1111, 1]], 3.2324, np.eye(2), selection=[[1], [0]]),
        ones_after([10.2394, 8.2304]),
    ),
    "common_level_restricted": (
        model(1, [[1], [0.1111]], 3.2324, np.eye(2)),
        ones_after([10.2394, 8.2304]),
    ),
    "var1": (VAR, GROWTH),
    "var1_missing": (VAR, growth_with_gaps()),
    "var1_mixed": (VAR.replace(initial=MIXED), GROWTH),
    "var1_measurement_error": (VAR.replace(obs_cov=np.diag([4, 5])), GROWTH),
    "dfm": (
        model([[0.9, 0.1], [1, 0]], [[0.5, 0], [1, 0]], 1, np.diag([1.5, 2]), selection=[[1], [0]]),
        GROWTH,
    ),
}


@pytest.mark.parametrize("name", EXACT_DIFFUSE)
def test_kfas_exact_diffuse(name):
    """Two things in the files are wrong, and left to the dense Gaussian.

    Their filtered covariances are not P - P Z' F^-1 Z P: the local level's are half of it. And
    three of them garble the state means of the last diffuse period.
    """
    ss, y = EXACT_DIFFUSE[name]
    kfas, result, n = stored(f"results_exact_initial_{name}_R.csv"), ss.smooth(y), len(y)
    garbled = name in ("common_level_restricted", "var1_mixed", "dfm")
    sound = np.arange(n) != (result.diffuse_periods - 1 if garbled else n)
    vectors = {
        "a": (result.predicted_mean, sound),
        "att": (result.filtered_mean, sound),
        "alphahat": (result.smoothed_mean, sound),
        "muhat": (result.smoothed_obs, sound),
        "etahat": (result.state_disturbance, ...),
        "epshat": (result.obs_disturbance, ...),
        "Veps": (diagonal(result.obs_disturbance_cov), ...),
    }
    for label, (ours, rows) in vectors.items():
        theirs = columns(kfas, label, n)
        assert_allclose(ours[rows], theirs[rows], rtol=1e-9, atol=1e-10, err_msg=label)
    matrices = {
        "P": result.predicted_cov,
        "Pinf": result.predicted_diffuse_cov,
        "V": result.smoothed_cov,
        "Veta": result.state_disturbance_cov,
    }
    for label, ours in matrices.items():
        summed = f"sum{label}" in kfas
        theirs = columns(kfas, f"sum{label}" if summed else label, len(ours))
        flat = ours.reshape(len(ours), -1)
        ours = flat.sum(axis=1, keepdims=True) if summed else flat
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, err_msg=label)
    # KFAS leaves out the 2π term of each observation spent on the diffuse start.
    spent = (columns(kfas, "Finf") > 0).sum()
    assert result.loglike == pytest.approx(
        kfas["llf"][0] - spent * np.log(2 * np.pi) / 2, rel=1e-11
    )


def macro_with_gaps(y):
    y = y.copy()
    y[:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, [0, 2]] = np.nan
    return y


WALKS = model(*[np.eye(3)] * 4, initial=fk.Initial.known(np.zeros(3), 1e6 * np.eye(3)))
SHOCKS = np.array(
    [
        [0.0000640649, 0.0000388496, 0.0002148769],
        [0.0000388496, 0.0000572802, 0.000001555],
        [0.0002148769, 0.000001555, 0.0017088585],
    ]
)
LAGS = [
    [-0.1119908792, 0.8441841604, 0.0238725303],
    [0.2629347724, 0.4996718412, -0.0173023305],
    [-3.2192369082, 4.1536028244, 0.4514379215],
]
KNOWN_START = {
    "smoothing": (WALKS, macro_with_gaps(np.diff(MACRO, axis=0))),
    "smoothing2": (
        WALKS.replace(transition=LAGS, state_cov=SHOCKS, obs_cov=SHOCKS * np.eye(3)),
        np.diff(np.log(MACRO), axis=0),
    ),
    "intercepts": (
        WALKS.replace(obs_intercept=[1, 2, 3], state_intercept=[4, 5, 6]),
        macro_with_gaps(MACRO / MACRO.std(axis=0, ddof=1)),
    ),
}


@pytest.mark.parametrize("name", KNOWN_START)
def test_kfas_known_start(name):
    """KFAS updates the prior variance of 1e6 directly, which costs it up to ten digits."""
    ss, y = KNOWN_START[name]
    kfas, result = stored(f"results_{name}_R.csv"), ss.smooth(y)
    outputs = {
        "m": result.predicted_obs,
        "alphahat": result.smoothed_mean,
        "etahat": result.state_disturbance,
        "epshat": result.obs_disturbance,
        "Veps": diagonal(result.obs_disturbance_cov),
        "detVeta": np.linalg.det(result.state_disturbance_cov)[:, None],
        "detP": np.linalg.det(result.predicted_cov[1:])[:, None],
    }
    for label, ours in outputs.items():
        theirs = columns(kfas, label, len(ours))
        size = np.abs(theirs[-20:]).max()
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5 * size, err_msg=label)


def test_fkf_clark_model_with_a_series_that_ends_early():
    data = stored("clark1989.csv", header=None).to_numpy()[4:]
    y = np.column_stack([np.log(data[:, 0]), data[:, 1] / 100])
    y[-51:, 1] = np.nan
    transition = block_diag(1, [[1.43859, -0.517385, 0], [1, 0, 0], [0, 1, 0]], 1, 1)
    transition[0, 4] = 1
    ss = model(
        transition,
        [[1, 1, 0, 0, 0, 0], [0, -0.336789, -0.163511, -0.072012, 0, 1]],
        np.diag([0.004863, 0.00668, 0, 0, 0.000295, 0.001518]) ** 2,
        np.diag([0, 0.000306**2]),
        initial=fk.Initial.known(np.zeros(6), 100 * transition @ transition.T),
    )
    fkf = stored("results_clark1989_R.csv").to_numpy()[:, 1:]  # each next period's prediction
    assert_allclose(ss.filter(y).filtered_mean @ transition.T, fkf, atol=1e-7)


def test_stata_autoregression():
    """Stata's files and printed parameters have seven digits."""
    stata = stored("results_wpi1_ar3_stata.csv")
    transition = np.vstack([[0.5270715, 0.0952613, 0.2580355], np.eye(2, 3)])
    ss = model(
        transition, [1, 0, 0], np.diag([0.5307459, 0, 0]), 0, initial=fk.Initial.stationary()
    )
    result = ss.smooth(np.diff(stata["wpi"].astype("float32")))
    outputs = {
        "dep": result.predicted_obs,
        "sr": result.innovations / np.sqrt(result.innovation_cov[:, 0]),
        "sp": result.predicted_mean,
        "sf": result.filtered_mean,
        "sm": result.smoothed_mean,
    }
    for label, ours in outputs.items():
        assert_allclose(ours, columns(stata[1:], label), atol=2e-6, err_msg=label)
