"""Fill the gaps in 2,000 simulated sensor records of unequal length, and forecast each.

Every sensor follows a local linear trend. They differ in how noisy they are, so each first gets
the likeliest of a few models.
"""

import numpy as np

import fastkf as fk

SENSORS, LONGEST, STEPS = 2000, 300, 5
rng = np.random.default_rng(0)

noises = [0.25, 1.0, 4.0]
candidates = [
    fk.StateSpace(
        transition=[[1, 1], [0, 1]], design=[1, 0], state_cov=np.diag([0.05, 0.001]), obs_cov=noise
    )
    for noise in noises
]

kinds = rng.integers(len(candidates), size=SENSORS)
lengths = rng.integers(100, LONGEST + 1, size=SENSORS)
truth = [candidates[k].simulate(n + STEPS, rng=rng) for k, n in zip(kinds, lengths, strict=True)]
records = [
    np.where(rng.random(n) < 0.2, np.nan, path.observations[:n, 0])
    for path, n in zip(truth, lengths, strict=True)
]

chosen = np.argmax([fk.batch.loglike(model, records) for model in candidates], axis=0)
print(
    f"The likelihood finds the true noise for {(chosen == kinds).sum():,} of {SENSORS:,} sensors."
)
models = [candidates[k] for k in chosen]

result = fk.batch.smooth(models, records, workers=2)
level, std = result.smoothed_mean[:, :, 0], np.sqrt(result.smoothed_cov[:, :, 0, 0])
inside = [
    (abs(level[i, :n] - truth[i].states[:n, 0]) < 1.96 * std[i, :n])[np.isnan(records[i])]
    for i, n in enumerate(lengths)
]
print(f"In the gaps, {np.concatenate(inside).mean():.1%} of true levels lie in their 95% bands.")

ahead = fk.batch.forecast(models, records, STEPS, workers=2)
later = np.array([path.observations[-STEPS:] for path in truth])
covered = (ahead.lower < later) & (later < ahead.upper)
print(f"Over {STEPS} more periods, {covered.mean():.1%} of readings lie in their 95% intervals.")

print("\nThe level of sensor 0\n", result.series(0).bands()[0].tail(3).round(2), sep="")
