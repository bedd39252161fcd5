"""Goodness-of-fit p-values: uniform when the family is right, and small when it is not.

Each run simulates losses above a threshold, fits a family and tests it.
"""

import argparse
from functools import partial

import numpy as np
from scipy import special, stats

from opscale import severity
from opscale.estimation.resampling import replicate
from opscale.severity.edf_tests import STATISTICS
from opscale.validation.gof import goodness_of_fit

THRESHOLD, SIZE = 2000.0, 200
TRUTHS = {
    "lognormal": {"meanlog": 8.0, "sdlog": 2.0},
    "weibull": {"shape": 0.4, "scale": 5000.0},
    "gpd": {"scale": 4000.0, "shape": 0.9},
}
# The true family, the fitted one, and the weights.
CASES = {
    "Lognormal": ("lognormal", "lognormal", None),
    "Weibull": ("weibull", "weibull", None),
    "GPD": ("gpd", "gpd", None),
    "Lognormal, random weights": ("lognormal", "lognormal", "random"),
    "Lognormal, reporting weights": ("lognormal", "lognormal", "reporting"),
    "Wrong: GPD fitted to Weibull": ("weibull", "gpd", None),
}


def pvalues(truth, family, weighting, replicates, rng):
    law = severity.from_params(truth, THRESHOLD, **TRUTHS[truth])
    amounts, weights = law.rvs(SIZE, seed=rng), None
    if weighting == "random":
        weights = rng.lognormal(0, 0.6, SIZE)
    if weighting == "reporting":
        amounts = law.rvs(20 * SIZE, seed=rng)
        chances = special.expit(np.log(amounts / 10_000))
        seen = np.flatnonzero(rng.random(len(amounts)) < chances)[:SIZE]
        amounts, weights = amounts[seen], 1 / chances[seen]
    fit = severity.fit(amounts, family, THRESHOLD, weights)
    return goodness_of_fit(fit, replicates, rng, workers=1)["pvalue"].to_numpy()


def uniformity(p):
    """The p-value of the chi-square test on ten equal bins."""
    return stats.chisquare(np.bincount(np.ceil(10 * p - 1e-9).astype(int) - 1, minlength=10)).pvalue


def show(title, results, cell):
    print(f"\n{title}\n\n| Case | {' | '.join(STATISTICS)} |\n|{' --- |' * 8}")
    for case, found in results.items():
        print(f"| {case} | {' | '.join(cell(p) for p in found.T)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--replicates", type=int, default=19, help="1 less than a multiple of 20")
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    results = {}
    for seed, (name, case) in enumerate(CASES.items()):
        task = partial(pvalues, *case, args.replicates)
        results[name] = np.array(
            replicate(task, args.runs, seed, workers=args.workers, progress=name)
        )
    for level in (0.05, 0.25):
        error = np.sqrt(level * (1 - level) / args.runs)
        title = f"Rejections at {level:.0%} in {args.runs} runs (standard error {error:.1%})"
        show(title, results, lambda p, level=level: f"{np.mean(p <= level + 1e-9):.1%}")
    show("Uniformity (chi-square p-value)", results, lambda p: f"{uniformity(p):.2f}")


if __name__ == "__main__":
    main()
