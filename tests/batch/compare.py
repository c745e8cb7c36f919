"""One series of a batch beside the engine's result for it, and shared inputs."""

from types import SimpleNamespace

import numpy as np

import fastkf as fk
from tests.statespace import models
from tests.statespace.dense import assert_matches

FILTERED = (
    *("predicted_mean", "predicted_cov", "filtered_mean", "filtered_cov"),
    *("loglike_obs", "predicted_obs", "innovation_cov"),
)
SMOOTHED = (
    *FILTERED,
    *("smoothed_mean", "smoothed_cov", "smoothed_lag_cov", "smoothed_obs", "smoothed_obs_cov"),
)
FORECAST = ("mean", "std", "lower", "upper", "cov", "state_mean", "state_cov")
COUNT = 11  # more than a vector of any build, and a multiple of none


def trend(level=0.1, slope=0.01, error=1.0, **options):
    return fk.StateSpace(
        transition=[[1, 1], [0, 1]],
        design=[1, 0],
        state_cov=np.diag([level, slope]),
        obs_cov=error,
        **options,
    )


def seen_twice(obs_cov):
    """A trend whose level and slope are both observed."""
    return trend().replace(design=np.eye(2), obs_cov=obs_cov, obs_intercept=None)


def walks(rng, count, n, share=0.2):
    return models.with_gaps(rng, rng.normal(size=(count, n)).cumsum(axis=1), share)


def member(result, i, names):
    arrays = {name: getattr(result, name)[i, : result.lengths[i]] for name in names}
    return SimpleNamespace(loglike=result.loglike[i], **arrays)


def pick(result, names):
    return SimpleNamespace(**{name: getattr(result, name) for name in names})


def assert_as_engine(result, each_model, data):
    smoothing = isinstance(result, fk.batch.BatchSmoothResult)
    names = SMOOTHED if smoothing else FILTERED
    for i, y in enumerate(data):
        model = each_model[i] if isinstance(each_model, list) else each_model
        alone = model.smooth(y) if smoothing else model.filter(y)
        assert_matches(member(result, i, names), pick(alone, ("loglike", *names)))
        assert (result.nobs[i], result.diffuse_periods[i]) == (alone.nobs, alone.diffuse_periods)


def assert_forecast_as_engine(result, i, alone):
    own = SimpleNamespace(**{name: getattr(result, name)[i] for name in FORECAST})
    assert_matches(own, pick(alone, FORECAST))
