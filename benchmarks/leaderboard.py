"""Every scaling method, and no scaling, on held-out banks of two real panels and a simulated one.

The real panels are read from the folder that OPSCALE_SHARED or --shared names. Nothing is random
but the simulated markets, of which --runs are drawn.
"""

import argparse
import os
import warnings
from pathlib import Path

import pandas as pd
from sklearn.model_selection import LeaveOneGroupOut

import opscale as ops
from opscale.estimation.summary import p_value
from opscale.validation import leaderboard


def methods(size, *, threshold=True, selection=None, regimes=False):
    formula = f"log({size})"
    models = {
        "TruncatedRegression": ops.TruncatedRegression(formula),
        "PowerLaw, pooled": ops.PowerLaw(formula),
        "PowerLaw, random effects": ops.PowerLaw(formula, "random"),
        "PowerLaw, Shih's weights": ops.PowerLaw(formula, shih=size),
        "QuantileScaling": ops.scaling.QuantileScaling(formula),
    }
    if threshold:
        models["GAMLSS"] = ops.scaling.GAMLSS(formula, formula)
    if selection:
        models["PowerLaw, Heckman"] = ops.PowerLaw(formula, "random", selection=selection)
    if regimes:
        models["PowerLaw, regimes"] = ops.PowerLaw(formula, "random", regimes=True)
    return models


def real_panels(data):
    folder = data / "us-bank-penalties"
    parts = [ops.read_losses(folder / name, 5000) for name in ("external.csv", "internal.csv")]
    losses, banks = pd.concat(parts, ignore_index=True), ops.read_banks(folder / "banks.csv")
    models = methods("assets", selection="log(assets) + year", regimes=True)
    options = {"splitter": LeaveOneGroupOut()}
    yield "US bank penalties", models, losses, banks, options
    yield "US bank penalties, from 2013", models, losses, banks, options | {"test_from": 2013}

    folder = data / "wisconsin-fund"
    banks = ops.read_banks(folder / "entities.csv", columns={"bank": "PolicyNum"})
    claims = ops.read_losses(
        folder / "claims.csv", columns={"bank": "PolicyNum", "amount": "Claim"}
    )
    claims = ops.join_banks(claims, banks, drop_unmatched=True)
    selection, options = "log(BCcov) + Fire5 + NoClaimCredit", {"size": "BCcov"}
    models = methods("BCcov", threshold=False, selection=selection)
    yield "Wisconsin claims, all", models, claims, banks, options
    large = claims[claims["amount"] >= 5000].assign(threshold=5000.0)
    models = methods("BCcov", selection=selection)
    yield "Wisconsin claims of 5,000 or more", models, large, banks, options


def simulated_panels(runs):
    for seed in range(runs):
        market = ops.simulate_market(seed, n_losses=3700)
        models = methods("assets", selection="salary + capital_ratio")
        yield f"Simulated market {seed}", models, market.external, market.banks, {}


def show(title, board):
    print(f"\n**{title}**: {board.n_losses:,} losses of {len(board.by_bank):,} held-out banks.\n")
    print("| Method | CRPS | Against no scaling (95% interval) | p | Banks better | Extended |")
    print("| --- " * 6 + "|")
    for name, row in board.table.iterrows():
        against = f"{row.difference:+.4f} ({row.lower:+.4f} to {row.upper:+.4f})"
        cells = [against, p_value(row.pvalue), f"{row.banks_better:.0%}"]
        cells = [""] * 3 if name == "no scaling" else cells
        cells = [f"{row.score:.4f}", *cells, f"{row.extended:.0%}"]
        cells = cells if pd.notna(row.score) else ["failed in a fold", *[""] * 4]
        print(f"| {name} | {' | '.join(cells)} |")
    print(f"\n{board.conclusion}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=os.environ.get("OPSCALE_SHARED"))
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--warnings", action="store_true", help="print each board's warnings")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ops.OpscaleWarning)
    if args.shared is None:
        print("The real panels are skipped: set OPSCALE_SHARED or --shared.")
    real = real_panels(args.shared / "data") if args.shared else []
    for title, models, losses, banks, options in [*real, *simulated_panels(args.runs)]:
        board = leaderboard(models, losses, banks, workers=args.workers, **options)
        show(title, board)
        if args.warnings:
            print(*(f"\n- {warning}" for warning in board.warnings), sep="")


if __name__ == "__main__":
    main()
