"""Capital from internal, unscaled and scaled data against the truth, on simulated markets."""

import argparse
from functools import partial

import numpy as np
from scipy import stats

import opscale as ops
from opscale.estimation.resampling import run_all

FORMULA = "log(assets) + business_line + event_type"
WINDOW, THRESHOLD = (2013, 2024), 1e5
# Each study's market, scaling model, and options of the calculation.
KNOWN_FAMILY = {"family": "lognormal", "reporting": False}
STUDIES = {
    "defaults": ({}, {}, {"replicates": 0}),
    "reporting-bias": ({"reporting": (4e6, 0.8)}, {}, {"replicates": 0}),
    "intervals": ({}, KNOWN_FAMILY, {"replicates": 19, "by": []}),
}


def true_capital(market):
    locations = market.cells["location"].to_numpy()
    shares = market.cells["share"] * stats.norm.sf(np.log(THRESHOLD), locations, market.sigma)
    parts = [
        ops.severity.from_params("lognormal", THRESHOLD, meanlog=location, sdlog=market.sigma)
        for location in locations
    ]
    return ops.capital.compound(
        market.frequency, ops.severity.Mixture(parts, shares)
    ).value_at_risk()


def one_market(kind, model, options, seed):
    market = ops.simulate_market(seed, n_internal=36, internal_threshold=THRESHOLD, **kind)
    fit = ops.TruncatedRegression(FORMULA, **model).fit(market.external)
    table = ops.capital.compare_sources(
        market.internal, market.external, fit, market.target, window=WINDOW, seed=seed, **options
    ).table
    return table[["capital", "lower", "upper"]].to_numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--study", choices=STUDIES, nargs="*", default=list(STUDIES))
    options = parser.parse_args()
    # The target's distribution is the same in every market.
    truth = true_capital(ops.simulate_market(0, n_internal=36))
    print(f"{options.runs} markets each; the true capital is {truth:,.0f}.\n")
    print("| Study | Data | Median absolute error | Median error | Closest | 90% interval covers |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in options.study:
        study = STUDIES[name]
        task = partial(one_market, *study)
        runs = np.array(run_all(task, range(options.runs), workers=options.workers)) / truth
        # A source that gives no figure counts as the farthest off.
        errors = np.nan_to_num(runs[:, :, 0] - 1, nan=np.inf)
        closest = np.abs(errors).argmin(axis=1)
        for at, source in enumerate(("internal", "unscaled", "scaled")):
            covered = np.mean((runs[:, at, 1] <= 1) & (runs[:, at, 2] >= 1))
            print(
                f"| {name if not at else ''} | {source} | {np.median(np.abs(errors[:, at])):.0%} "
                f"| {np.median(errors[:, at]):+.0%} | {np.mean(closest == at):.0%} "
                f"| {f'{covered:.0%}' if study[2]['replicates'] else ''} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
