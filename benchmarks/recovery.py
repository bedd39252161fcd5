"""How well each scaling method recovers a simulated market's truth.

A market has 200 banks, 12 years and about 4,000 losses from 1m. The small target has a fifth of
the median bank's assets, and the large one ten times them.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

import opscale as ops
from opscale.errors import (
    ConvergenceWarning,
    DominantBankWarning,
    IdentificationWarning,
    ImplausibleScalingWarning,
    TailFitWarning,
    ThresholdWarning,
    collect,
)

CASES = {
    "threshold only": {},
    "reporting bias": {"reporting": (4e6, 0.8)},
    "log-logistic noise": {"noise": "loglogistic"},
    "bank effects": {"bank_effects": 0.5},
    "60 banks": {"bank_effects": 0.5, "n_banks": 60},
    "regimes": {"regime_shift": 1.0},
    "no size effect": {"elasticity": 0.0},
    "log-Laplace noise, which no family matches": {"noise": "loglaplace"},
}
FORMULA = "log(assets) + business_line + event_type"
METHODS = {
    "hierarchical": ops.HierarchicalModel(FORMULA),
    "truncated": ops.TruncatedRegression(FORMULA),
    "truncated lognormal": ops.TruncatedRegression(FORMULA, family="lognormal", reporting=False),
    "truncated, reporting forced": ops.TruncatedRegression(FORMULA, "1", "lognormal", True),
    "power law": ops.PowerLaw(FORMULA),
    "Shih": ops.PowerLaw(FORMULA, shih="assets"),
    "random effects": ops.PowerLaw(FORMULA, "random"),
    "Heckman": ops.PowerLaw(FORMULA, selection="log(assets) + salary"),
    "Heckman, regimes": ops.PowerLaw(FORMULA, "random", "log(assets) + salary", True),
    "quantile": ops.QuantileScaling(FORMULA),
    "GAMLSS": ops.GAMLSS(FORMULA, "log(assets)"),
    "GAMLSS, reporting weights": ops.GAMLSS(FORMULA, "log(assets)", reporting=True),
    "location-scale": ops.LocationScale("lognormal", by=None),
    "no scaling": None,
}
LIKELIHOODS = ("hierarchical", "truncated")
CHECKS = (TailFitWarning, ThresholdWarning, ImplausibleScalingWarning, DominantBankWarning)
# Each target's size, and the floor above which its 99% loss is taken. Scaling up lifts
# thresholds, so the large target needs a higher floor.
TARGETS = {"small": (0.2, 1e6), "large": (10.0, 3e6)}


def loss_99(table, floor):
    kept = table[(table["threshold"] <= floor * (1 + 1e-9)) & (table["amount"] >= floor)]
    if len(kept) < 100:
        return np.nan
    weights = kept["weight"] if "weight" in kept else np.ones(len(kept))
    return np.quantile(kept["amount"], 0.99, weights=weights, method="inverted_cdf")


def one_method(name, markets):
    model, market, row = METHODS[name], markets["small"], {"method": name}
    fit = model and model.fit(market.external, market.banks if name.startswith("Heck") else None)
    pooling = isinstance(model, ops.LocationScale)
    if fit and not pooling:
        estimate = fit.elasticity()
        row["elasticity"], row["error"] = estimate.value, estimate.value - market.elasticity
        row["covered"] = float(estimate.lower <= market.elasticity <= estimate.upper)
    found = list(fit.warnings) if fit else []
    for size, (_, floor) in TARGETS.items():
        here, scaled = markets[size], market.external
        if fit:
            how = {"internal": here.internal} if pooling else {"target": here.target}
            with collect(quiet=True) as caught:
                scaled = fit.scale(market.external, **how)
            found += caught
        truth = here.true_quantile(0.99, floor)
        row[size] = loss_99(scaled, floor) / truth - 1
        if name in LIKELIHOODS:
            fitted = fit.quantiles(here.target, [0.99], threshold=floor).iloc[0]
            row[f"{size} fitted"] = fitted["quantile"] / truth - 1
            row[f"{size} covered"] = float(fitted["lower"] <= truth <= fitted["upper"])
    row |= {kind.__name__: any(isinstance(w, kind) for w in found) for kind in CHECKS}
    if name in LIKELIHOODS:
        alarms = (ConvergenceWarning, IdentificationWarning)
        row["warned"] = any(isinstance(warning, alarms) for warning in fit.warnings)
        row["diverged"] = not fit.converged or abs(row["error"]) > 1
        row["curve"] = fit.reporting is not None
        row["width"] = estimate.upper - estimate.lower
    return row


def one_market(case, seed, methods):
    warnings.simplefilter("ignore", ops.OpscaleWarning)
    options = {"bank_effects": 0.0} | CASES[case]
    markets = {
        size: ops.simulate_market(seed, target_size=multiple, **options)
        for size, (multiple, _) in TARGETS.items()
    }
    rows = []
    for name in methods:
        try:
            rows.append(one_method(name, markets))
        except ops.InputError:
            rows.append({"method": name})
    return [row | {"case": case, "seed": seed} for row in rows]


def figure(value, style):
    return "" if np.isnan(value) else format(value, style)


def errors(values, style):
    spread = np.sqrt((values**2).mean())
    return f"{figure(values.mean(), '+' + style)} | {figure(spread, style)}"


def report(rows):
    for case, part in rows.groupby("case", sort=False):
        print(f"\n### {case[0].upper()}{case[1:]} ({part['seed'].nunique()} markets)\n")
        print("| Method | Elasticity bias | RMSE | Covered |", end=" ")
        print("Small 99% bias | RMSE | Large 99% bias | RMSE |")
        print("| --- |" + " ---: |" * 7)
        for name, runs in part.groupby("method", sort=False):
            gaps = int(runs[list(TARGETS)].isna().any(axis=1).sum())
            cells = [
                name + (f" (no figure in {gaps})" if gaps else ""),
                errors(runs["error"], ".3f"),
                figure(runs["covered"].mean(), ".0%"),
                *(errors(runs[size], ".0%") for size in TARGETS),
            ]
            print(f"| {' | '.join(cells)} |")
    for name, runs in rows[rows["method"].isin(LIKELIHOODS)].groupby("method", sort=False):
        print(f"\n### The {name} model's own distribution and intervals\n")
        distributions(runs)
    print("\n### Markets with each warning\n")
    print(f"| Market | Method | {' | '.join(kind.__name__ for kind in CHECKS)} |")
    print("| --- | --- |" + " ---: |" * len(CHECKS))
    for (case, name), runs in rows.groupby(["case", "method"], sort=False):
        shares = (f"{runs[kind.__name__].astype(float).mean():.0%}" for kind in CHECKS)
        print(f"| {case} | {name} | {' | '.join(shares)} |")


def distributions(rows):
    print(
        "| Market | Small 99% bias | RMSE | Covered | Large 99% bias | RMSE | Covered "
        "| Elasticity, range | Its interval, median width | Reporting curve "
        "| Not identified | Diverged unwarned |"
    )
    print("| --- |" + " ---: |" * 11)
    for case, runs in rows.groupby("case", sort=False):
        sizes = [
            f"{errors(runs[f'{s} fitted'], '.0%')} | {runs[f'{s} covered'].mean():.0%}"
            for s in TARGETS
        ]
        curve, warned, diverged = (runs[c].astype(bool) for c in ("curve", "warned", "diverged"))
        print(
            f"| {case} | {' | '.join(sizes)} "
            f"| {runs['elasticity'].min():.2f} to {runs['elasticity'].max():.2f} "
            f"| {runs['width'].median():.2f} | {curve.sum()} | {warned.sum()} "
            f"| {(diverged & ~warned).sum()} |"
        )
    print(f"\nOver all markets, {rows['covered'].mean():.1%} of the elasticity's intervals cover.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="markets for each case")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--case", action="append", choices=CASES)
    parser.add_argument("--method", action="append", choices=METHODS)
    parser.add_argument("--save", help="a CSV file for every run's figures")
    options = parser.parse_args()
    chosen = options.method or list(METHODS)
    jobs = [(case, seed) for case in options.case or CASES for seed in range(options.runs)]
    done = joblib.Parallel(options.workers)(
        joblib.delayed(one_market)(*job, chosen) for job in jobs
    )
    table = pd.DataFrame([row for rows in done for row in rows])
    if options.save:
        table.to_csv(options.save, index=False)
    report(table)
