"""The reporting-bias test's size, and the recovery of planted curves, coefficients and terms.

All data is simulated. The test's size gets all the runs, and the slower studies a share of them.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

from opscale.errors import ModelWarning
from opscale.estimation.resampling import replicate
from opscale.scaling import GAMLSS, scenario_points
from opscale.selection import ReportingBias, reporting_stability

THRESHOLD = 1e6
CURVE = {"tail": 0.8, "midpoint": np.log(6e6), "spread": 0.5}
SCALE = {"Intercept": -1.1, "log(assets)": 0.03, "line[T.b]": 0.25, "line[T.c]": -0.3}
SHAPE = {"Intercept": 0.7, "log(assets)": -0.02}
PLANTED = {"scale": {1: 0.15, 5: -0.1, 9: 0.08, 14: 0.12}, "shape": {5: 0.1, 17: -0.12}}
CANDIDATES = " + ".join(f"x{i}" for i in range(20))


def table(z, **columns):
    return pd.DataFrame({"amount": THRESHOLD * np.exp(z), "threshold": THRESHOLD, **columns})


def reported(rng, n):
    z = rng.exponential(CURVE["tail"], 8 * n)
    chance = special.expit((z + np.log(THRESHOLD) - CURVE["midpoint"]) / CURVE["spread"])
    return z[rng.random(len(z)) < chance][:n]


def covers(intervals, truth):
    return (intervals["lower"] <= truth) & (truth <= intervals["upper"])


def no_bias(n, weighted, rng):
    weights = {"weight": rng.lognormal(0, 0.7, n)} if weighted else {}
    return {"Rejects": ReportingBias().fit(table(rng.exponential(0.8, n), **weights)).detected}


def lognormal_tail(rng):
    fit = ReportingBias().fit(table(stats.truncnorm(0.7, np.inf, -1.4, 2).rvs(4000, rng)))
    warned = any(isinstance(warning, ModelWarning) for warning in fit.warnings)
    return {"Rejects": fit.detected, "Rejects without a warning": fit.detected and not warned}


def recovery(fit, truth):
    found = {("Estimate", name): value for name, value in fit.params.items()}
    return found | {("Covered", name): v for name, v in covers(fit.conf_int(), truth).items()}


def curve(rng):
    return recovery(ReportingBias().fit(table(reported(rng, 5000))), list(CURVE.values()))


def stable_threshold(rng):
    z = reported(rng, 5000)
    # Below three times the threshold, a further half as many losses follow another law.
    spoilt = np.r_[z, rng.uniform(0, np.log(3), 2500)]
    clean, other = (reporting_stability(table(v)).suggested or np.inf for v in (z, spoilt))
    return {
        "The model holds: suggests the lowest": clean == THRESHOLD,
        "It holds from 3m: suggests 2.5m to 10m": 2.5e6 <= other <= 1e7,
    }


def coefficients(rng):
    assets, line = np.exp(rng.normal(24.5, 1.5, 5000)), rng.choice(list("abc"), 5000)

    def law(assets, line):
        columns = [np.ones_like(assets), np.log(assets), line == "b", line == "c"]
        scale, shape = (np.dot(list(b.values()), columns[: len(b)]) for b in (SCALE, SHAPE))
        return stats.gamma(np.exp(shape), scale=np.exp(scale))

    losses = table(law(assets, line).rvs(random_state=rng), assets=assets, line=line)
    fit = GAMLSS("log(assets) + line", "log(assets)").fit(losses)
    points = scenario_points(fit, {"assets": 1e10, "line": "b"}, 2, years=[10, 1000], level=0.95)
    truth = THRESHOLD * np.exp(law(np.array(1e10), "b").isf([1 / 20, 1 / 2000]))
    found = recovery(fit, [*SCALE.values(), *SHAPE.values()])
    for (years, row), value in zip(points.table.iterrows(), truth, strict=True):
        name = ("point", f"1 in {years} years, over the truth")
        found |= {("Estimate", name): row["loss"] / value, ("Covered", name): covers(row, value)}
    return found


def two_stages(rng):
    losses = table(reported(rng, 5000))
    fits = {"No weights": GAMLSS("1").fit(losses)}
    fits["reporting=True"] = GAMLSS("1", reporting=True).fit(losses)
    weighted = fits["reporting=True"].reporting.weighted(losses)
    fits["Weights taken as known"] = GAMLSS("1").fit(weighted)
    truth, found = THRESHOLD * 200 ** CURVE["tail"], {}
    for name, fit in fits.items():
        row = scenario_points(fit, None, 2, years=[100], level=0.95).table.iloc[0]
        found |= {("Estimate", name): row["loss"] / truth, ("Covered", name): covers(row, truth)}
    return found


def selection(rng):
    x = rng.standard_normal((10_000, 20))
    scale, shape = (x[:, list(b)] @ list(b.values()) for b in PLANTED.values())
    z = rng.gamma(np.exp(0.4 + shape), np.exp(-0.6 + scale))
    losses, found = table(z, **{f"x{i}": x[:, i] for i in range(20)}), {}
    planted = {(name, f"x{i}") for name, terms in PLANTED.items() for i in terms}
    for label, repeat in (("Repeated", True), ("One round", False)):
        selected = GAMLSS(CANDIDATES, CANDIDATES).stepwise(losses, repeat=repeat).selected
        chosen = {(name, term) for name, terms in selected.items() for term in terms}
        found[f"{label}: finds all six"] = planted <= chosen
        found[f"{label}: and no other"] = planted == chosen
    return found


def bank_effects(rng):
    bank = rng.integers(100, size=10_000)
    traits, effect = rng.standard_normal((100, 10)), rng.normal(0, 0.2, 100)
    z = rng.gamma(1.2, np.exp(-0.6 + effect[bank]))
    losses = table(z, bank=bank, **{f"x{i}": traits[bank, i] for i in range(10)})
    formula = " + ".join(f"x{i}" for i in range(10))
    return {
        f"{label}: selects any": any(GAMLSS(formula, cov=cov).stepwise(losses).selected.values())
        for label, cov in (("Clustered", None), ("Classical", "classical"))
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    seeds = iter(np.random.SeedSequence(args.seed).spawn(20))

    def study(task, share):
        runs = max(2, round(share * args.runs))
        return pd.DataFrame(replicate(task, runs, next(seeds), workers=args.workers))

    print("| Study | Outcome | Runs | Share |\n| --- | --- | --- | --- |")
    rates = [(f"No bias, {n:,} losses", partial(no_bias, n, False), 1) for n in (100, 1000, 5000)]
    rates += [
        ("No bias, 1,000 weighted losses", partial(no_bias, 1000, True), 1),
        ("No bias, 4,000 lognormal losses", lognormal_tail, 0.2),
        ("Stable threshold", stable_threshold, 0.1),
        ("Stepwise, 20 candidates, 10,000 rows", selection, 0.1),
        ("Stepwise, 10 idle traits of 100 banks", bank_effects, 0.2),
    ]
    for title, task, share in rates:
        runs = study(task, share)
        for outcome, rate in runs.mean().items():
            print(f"| {title} | {outcome} | {len(runs)} | {rate:.1%} |", flush=True)
    for title, task, truth in (
        ("Reporting curve", curve, list(CURVE.values())),
        ("GAMLSS", coefficients, [*SCALE.values(), *SHAPE.values(), 1, 1]),
        ("1-in-100-year loss over the truth", two_stages, [1, 1, 1]),
    ):
        runs = study(task, 1)
        print(f"\n| {title}, {len(runs)} runs | Truth | Mean | S.d. | 95% interval covers |")
        print("| --- " * 5 + "|")
        names = [name for kind, name in runs.columns if kind == "Estimate"]
        for name, true in zip(names, truth, strict=True):
            values, rate = runs["Estimate", name], runs["Covered", name].mean()
            label = name if isinstance(name, str) else ": ".join(name)
            print(
                f"| {label} | {true:.3f} | {values.mean():.3f} | {values.std():.3f} | {rate:.1%} |"
            )


if __name__ == "__main__":
    main()
