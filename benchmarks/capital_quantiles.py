"""The compound quantiles against independent values, and the coverage of Monte Carlo intervals."""

import argparse
from functools import partial

from scipy import stats

from opscale.capital import compound
from opscale.estimation.resampling import replicate

SEVERITIES = {
    "lognormal(0, 2)": partial(stats.lognorm, 2),
    "GPD(1, 1)": partial(stats.genpareto, 1),
}
CASES = [
    ("Poisson(0.1)", 0.1, "lognormal(0, 2)", 105.363),
    ("Poisson(10)", 10, "lognormal(0, 2)", 1779.16),
    ("Poisson(100)", 100, "lognormal(0, 2)", 5853.0597),
    ("Poisson(1000)", 1000, "lognormal(0, 2)", 21149.4),
    ("Poisson(0.1)", 0.1, "GPD(1, 1)", 99.352),
    ("Poisson(10)", 10, "GPD(1, 1)", 10081.0594),
    ("Poisson(100)", 100, "GPD(1, 1)", 101050),
    ("Poisson(1000)", 1000, "GPD(1, 1)", 1.0128e6),
    ("Negative binomial(10, 1/11)", stats.nbinom(10, 1 / 11), "lognormal(0, 2)", 5954.4158),
]
UNITS = (1e-9, 1e-3, 1, 7.3, 1e6, 1e12)
YEARS = 10_000


def covers(frequency, severity, truth, rng):
    lower, upper = compound(frequency, severity, "monte-carlo", years=YEARS, seed=rng).interval()
    return lower <= truth <= upper


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    print("| Frequency | Severity | 99.9% quantile | FFT, worst unit | Single loss | Corrected "
          "| Monte Carlo coverage |")  # fmt: skip
    print("| --- | --- | --- | --- | --- | --- | --- |")
    hits = []
    for seed, (name, frequency, family, truth) in enumerate(CASES):
        severity = SEVERITIES[family]
        worst = max(
            abs(compound(frequency, severity(scale=unit)).value_at_risk() / unit / truth - 1)
            for unit in UNITS
        )
        plain, corrected = (
            compound(frequency, severity(), method).value_at_risk() / truth - 1
            for method in ("single-loss", "single-loss-corrected")
        )
        task = partial(covers, frequency, severity(), truth)
        covered = replicate(task, options.runs, seed, workers=options.workers)
        hits += covered
        print(
            f"| {name} | {family} | {truth:,.7g} | {worst:.4%} | {plain:+.1%} | {corrected:+.1%} "
            f"| {sum(covered) / len(covered):.1%} |"
        )
    low, high = stats.binom.ppf([0.025, 0.975], YEARS, 0.999)
    exact = stats.binom.cdf(high, YEARS, 0.999) - stats.binom.cdf(low - 1, YEARS, 0.999)
    print(
        f"\nAll {len(hits):,} nominal 95% intervals from {YEARS:,} years: "
        f"{sum(hits) / len(hits):.1%} cover. Whole ranks make the exact rate {exact:.1%}."
    )


if __name__ == "__main__":
    main()
