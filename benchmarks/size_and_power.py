"""How often `compare` rejects a perfect scaling, and how often it catches a wrong one.

Each run simulates markets of 200 banks and about 3,700 losses above 1m, with a target a fifth of
the median size that has about 300 losses. The cases marked as further get a quarter of the runs.

With --small it runs hard cases instead: small, weighted or clustered lognormal samples.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import opscale as ops
from opscale.estimation.resampling import run_all
from opscale.validation import thesis_comparison
from opscale.validation.two_sample.statistics import TITLES

ALPHA = 0.05
REPORTING = (4e6, 0.8)
MODEL = ops.TruncatedRegression(
    "log(assets) + business_line + event_type", family="lognormal", reporting=False
)


def simulate(rng, **options):
    options = {"n_losses": 3700, "internal_threshold": 1e6, **options}
    market = ops.simulate_market(rng, **options)
    external, internal = (
        table.drop(columns="date").astype(
            dict.fromkeys(["bank", "business_line", "event_type"], "category")
        )
        for table in (market.external, market.internal)
    )
    perfect = times(external, (market.target["assets"] / external["assets"]) ** market.elasticity)
    return market, external, perfect, internal


def times(losses, factor):
    return losses.assign(amount=losses["amount"] * factor, threshold=losses["threshold"] * factor)


def tilted(market, internal, rng):
    """300 of the internal losses, drawn mostly from the cells with the largest losses."""
    location = internal.merge(market.cells, how="left")["location"].to_numpy()
    return internal.iloc[np.argsort(-8 * location - rng.gumbel(size=len(location)))[:300]]


def one_run(replicates, seed, run):
    rng, further, found = np.random.default_rng([seed, run]), run % 4 == 0, {}

    def test(table, case, scaled, internal, **options):
        try:
            check = ops.compare(scaled, internal, replicates=replicates, seed=rng, **options)
        except ops.InputError:
            # With a handful of internal losses, a large error can leave nothing to compare.
            found[table, case] = np.zeros(len(TITLES))
            return None
        found[table, case] = check.tests["pvalue"].to_numpy() <= ALPHA
        return check

    size, power = partial(test, "size"), partial(test, "power")
    market, external, perfect, internal = simulate(rng)
    check = size("Equal thresholds", perfect, internal)
    power("Fivefold understatement", times(perfect, 1 / 5), internal)
    power("Fivefold overstatement", times(perfect, 5), internal)
    for kind, sign in (("understatement", -1), ("overstatement", 1)):
        factor = found["factor", kind] = getattr(check, f"detectable_{kind}")
        if np.isfinite(factor):
            power(f"The stated detectable {kind}", times(perfect, factor**sign), internal)
    fit = MODEL.fit(external)
    size("Estimated coefficients", fit.scale(external, market.target), internal, fit=fit)
    if further:
        found["thesis", "Equal thresholds"] = thesis_comparison(perfect, internal).pvalue <= ALPHA
        few = internal.iloc[rng.choice(len(internal), 19, replace=False)]
        size("Further: 19 internal losses", perfect, few)
        power("Further: fivefold understatement, 19 losses", times(perfect, 1 / 5), few)
        power("Further: fivefold overstatement, 19 losses", times(perfect, 5), few)
        weighted = (t.assign(weight=rng.lognormal(0, 0.7, len(t))) for t in (perfect, internal))
        size("Further: random weights on both sides", *weighted)

    # The target's losses do not depend on the other banks', so one market serves several cases.
    lower = simulate(rng, n_banks=1, n_losses=1, internal_threshold=1e5)[3]
    size("Internal threshold ten times lower", perfect, lower)
    mixed = tilted(market, simulate(rng, n_banks=1, n_losses=1, n_internal=3000)[3], rng)
    size("A different mix", perfect, mixed)
    if further:
        case = "Internal threshold ten times lower"
        found["thesis", case] = thesis_comparison(perfect, lower).pvalue <= ALPHA
        size("Further: a different mix, with match=False", perfect, mixed, match=False)
        power("Further: fivefold understatement, lower threshold", times(perfect, 1 / 5), lower)
        power("Further: fivefold overstatement, lower threshold", times(perfect, 5), lower)

    _, external, perfect, internal = simulate(rng, reporting=REPORTING)
    reported = special.expit(np.log(external["amount"] / REPORTING[0]) / REPORTING[1])
    size("Reporting weights", perfect.assign(weight=1 / reported), internal)
    return found


def small_run(replicates, seed, run):
    rng = np.random.default_rng([seed, run])

    def losses(n, mu=0.0, **columns):
        return pd.DataFrame({"amount": rng.lognormal(mu, 1, n), **columns})

    def reported(n):
        table = losses(8 * n)
        chance = 0.1 + 0.9 * special.expit(2 * np.log(table["amount"]))
        return table.assign(weight=1 / chance)[rng.random(8 * n) < chance].head(n)

    banks, heavy = rng.integers(25, size=600), losses(300)
    heavy.loc[heavy["amount"] > np.exp(special.ndtri(0.97)), "amount"] *= 20
    cases = {
        ("size", "1,200 against 100 losses"): (losses(1200), losses(100)),
        ("size", "Reporting weights, 400 against 100"): (reported(400), losses(100)),
        ("size", "Reporting weights, 25 against 300"): (reported(25), losses(300)),
        ("size", "25 banks with strong effects, 600 against 300"): (
            losses(600, rng.normal(0, 0.4, 25)[banks], bank=banks),
            losses(300, rng.normal(0, 0.4, 300)),
        ),
        ("power", "The top 3% of 300 are twenty times larger"): (losses(600), heavy),
    }
    return {
        case: ops.compare(*tables, replicates=replicates, seed=rng).tests["pvalue"].to_numpy()
        <= ALPHA
        for case, tables in cases.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--replicates", type=int, default=199)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--small", action="store_true")
    args = parser.parse_args()
    task = partial(small_run if args.small else one_run, args.replicates, args.seed)
    runs = pd.DataFrame(run_all(task, range(args.runs), workers=args.workers, progress="Runs"))

    def column(table, case):
        return np.array(runs[table, case].dropna().tolist(), dtype=float)

    for table, title in (("size", "A perfect scaling"), ("power", "A wrong scaling")):
        print(f"\n| {title} | Runs | {' | '.join(TITLES)} |\n{'| --- ' * (2 + len(TITLES))}|")
        cases = [case for kind, case in runs.columns if kind == table]
        for case in sorted(cases, key=lambda case: case.startswith("Further")):
            rejected = column(table, case)
            rates = " | ".join(f"{rate:.1%}" for rate in rejected.mean(axis=0))
            print(f"| {case} | {len(rejected):,} | {rates} |")
    print()
    for table, case in runs.columns:
        values = column(table, case) if table in ("factor", "thesis") else None
        if table == "factor":
            low, median, high = np.quantile(values, [0.05, 0.5, 0.95], method="nearest")
            print(f"- Stated detectable {case}: median {median:.2f} ({low:.2f} to {high:.2f}).")
        elif table == "thesis":
            print(f"- The thesis's test, {case.lower()}: rejects {values.mean():.1%}.")


if __name__ == "__main__":
    main()
