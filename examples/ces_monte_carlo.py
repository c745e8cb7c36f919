"""Repeat Tables 1 to 3 of Kronborg and others: 48,000 simulated samples, and two estimators."""

import time

import numpy as np

from fastkf.models.ces import monte_carlo

TECHNOLOGIES = {"harrod": "Harrod-neutral", "break": "A break halfway", "box-cox": "Box-Cox"}
NOISE_RATIOS = (1, 10, 100, 1000)
ESTIMATORS = {np.inf: "linear", 100: "Kalman"}
SIGMAS = (0.2, 0.5, 0.9, 1.3)
QUANTILES = np.array([0.5, 0.05, 0.95])

# The paper's results from 1,000 samples. Rows run over technology, noise ratio and estimator, and
# columns over sigma and quantile.
PRINTED = """
 0.19 -0.23  0.68   0.49 -0.14  1.19   0.89  0.14  1.69   1.30  0.57  2.03
 0.20 -0.04  0.49   0.50  0.14  0.91   0.90  0.48  1.37   1.30  0.89  1.70
 0.20  0.04  0.37   0.50  0.27  0.75   0.90  0.64  1.18   1.30  1.05  1.58
 0.20  0.07  0.34   0.50  0.31  0.70   0.90  0.67  1.13   1.30  1.09  1.51
 0.20  0.12  0.29   0.50  0.38  0.63   0.90  0.76  1.05   1.30  1.17  1.44
 0.20  0.09  0.31   0.50  0.35  0.65   0.90  0.72  1.08   1.30  1.14  1.46
 0.20  0.13  0.28   0.50  0.40  0.61   0.90  0.78  1.03   1.30  1.19  1.42
 0.20  0.10  0.30   0.50  0.35  0.65   0.90  0.73  1.08   1.30  1.14  1.46
 0.29 -3.03  4.58   0.52 -0.79  1.79   0.89  0.14  1.68   1.29  0.32  2.22
 0.20 -0.15  0.57   0.50  0.12  0.93   0.90  0.48  1.37   1.31  0.87  1.72
 0.26 -2.63  3.05   0.54 -0.22  1.27   0.90  0.61  1.22   1.29  0.83  1.78
 0.21 -0.05  0.49   0.50  0.29  0.73   0.90  0.68  1.13   1.30  1.08  1.51
 0.27 -2.95  3.38   0.53 -0.11  1.17   0.90  0.70  1.10   1.29  0.91  1.70
 0.21 -0.02  0.46   0.50  0.33  0.68   0.90  0.72  1.08   1.30  1.13  1.48
 0.27 -2.49  3.09   0.54 -0.12  1.15   0.91  0.73  1.08   1.29  0.91  1.69
 0.20 -0.02  0.45   0.51  0.33  0.67   0.90  0.73  1.07   1.30  1.13  1.47
 0.21 -0.69  1.03   0.50 -0.31  1.28   0.89  0.12  1.70   1.31  0.51  2.10
 0.20 -0.05  0.49   0.50  0.14  0.91   0.90  0.48  1.37   1.30  0.88  1.71
 0.22 -0.29  0.73   0.50  0.13  0.90   0.90  0.63  1.20   1.31  0.99  1.64
 0.20  0.06  0.34   0.50  0.31  0.70   0.90  0.67  1.13   1.30  1.09  1.51
 0.22 -0.23  0.67   0.51  0.19  0.81   0.90  0.74  1.06   1.30  1.08  1.52
 0.20  0.09  0.32   0.50  0.35  0.66   0.90  0.72  1.08   1.30  1.13  1.46
 0.22 -0.22  0.66   0.51  0.22  0.79   0.90  0.77  1.04   1.30  1.09  1.51
 0.20  0.09  0.31   0.50  0.35  0.65   0.90  0.73  1.07   1.30  1.14  1.46
"""
PAPER = np.array(PRINTED.split(), float).reshape(3, 4, 2, 4, 3)


def arranged(draws):
    """The estimates as (samples, technology, noise ratio, estimator, sigma)."""
    table = draws.reorder_levels(["technology", "noise_ratio", "smoothing", "sigma"], axis=1)
    order = [
        (technology, ratio, smoothing, sigma)
        for technology in TECHNOLOGIES
        for ratio in NOISE_RATIOS
        for smoothing in ESTIMATORS
        for sigma in SIGMAS
    ]
    return table[order].to_numpy().reshape(len(draws), *PAPER.shape[:-1])


def distances(estimates):
    """How far each printed quantile lies from ours, in standard errors of the two studies.

    The share of our estimates below a printed q-quantile is q, up to binomial error and rounding.
    """
    least, most = ((estimates[..., None] < PAPER + d).mean(axis=0) for d in (-0.005, 0.005))
    error = np.sqrt(QUANTILES * (1 - QUANTILES) * (1 / 1000 + 1 / len(estimates)))
    return (np.clip(QUANTILES, least, most) - QUANTILES) / error


def line(label, cells):
    return f"{label:12}" + "".join(f"{m:5.2f} {low:5.2f} {high:4.2f} " for m, low, high in cells)


def main():
    start = time.perf_counter()
    draws = monte_carlo(1000, rng=0)
    seconds = time.perf_counter() - start
    estimates = arranged(draws)
    ours = np.moveaxis(np.quantile(estimates, QUANTILES, axis=0), 0, -1)

    print("Simulated data. Each cell is the median, 5% and 95% of the estimates of sigma.")
    for i, title in enumerate(TECHNOLOGIES.values()):
        print(f"\nTable {i + 1}: {title}")
        print("noise ratio " + "".join(f"{f'sigma = {sigma}':^17}" for sigma in SIGMAS).rstrip())
        for j, ratio in enumerate(NOISE_RATIOS):
            for k, name in enumerate(ESTIMATORS.values()):
                print(line(f"{ratio:4} {name}", ours[i, j, k]).rstrip())
                print(line("      paper", PAPER[i, j, k]).rstrip())
    far = np.abs(distances(estimates))
    print(f"\n{draws.size // 2:,} samples, each fitted by both estimators, in {seconds:.1f} s.")
    print(f"Of the {far.size} printed quantiles, {(far < 2).sum()} are within two standard errors")
    print(f"of ours, and {(far < 3).sum()} within three. The largest distance is {far.max():.1f}.")


if __name__ == "__main__":
    main()
