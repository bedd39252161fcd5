"""The hierarchical model against the truncated regression, on held-out banks of five real panels.

Whole banks are dealt into five folds, and each loss is scored at its own bank's size and year: by
the log density of its log amount, given the threshold. Set OPSCALE_SHARED to the data's folder.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from panels import PANELS, load

import opscale as ops
from opscale.scaling.misspecification import unchecked

MODELS = {
    "truncated": ops.TruncatedRegression("log(assets)"),
    "hierarchical": ops.HierarchicalModel("log(assets)", frequency=False),
}


def scores(fit, losses):
    """Each loss's log score, and the probability of a larger loss, at a bank like its own."""
    found = pd.DataFrame(np.nan, losses.index, ["score", "beyond"])
    for (size, year, threshold), rows in losses.groupby(["assets", "year", "threshold"]):
        target = {"assets": size}
        if isinstance(fit.model, ops.HierarchicalModel):
            target["year"] = year
        distribution, amounts = fit.distribution(target, threshold), rows["amount"].to_numpy()
        density = distribution.logpdf(amounts) + np.log(amounts)
        found.loc[rows.index] = np.c_[density, distribution.sf(amounts)]
    return found


def held_out(model, losses, folds):
    with unchecked():
        parts = [scores(model.fit(losses[folds != k]), losses[folds == k]) for k in range(5)]
    return pd.concat(parts).sort_index()


def one_panel(name, seed):
    losses = load(name)[0]
    banks, names = pd.factorize(losses["bank"], sort=True)
    folds = (np.random.default_rng(seed).permutation(len(names)) % 5)[banks]
    old, new = (held_out(model, losses, folds) for model in MODELS.values())
    gain = new["score"] - old["score"]
    se = np.linalg.norm(np.bincount(banks, gain - gain.mean())) / len(gain)
    cells = [name, f"{len(losses):,}", *(f"{part['score'].mean():.3f}" for part in (old, new))]
    cells += [f"{gain.mean():+.3f} ({se:.3f})"]
    cells += [f"{(part['beyond'] < 0.01).mean():.1%}" for part in (old, new)]
    for model in MODELS.values():
        estimate = model.fit(losses).elasticity()
        cells.append(f"{estimate.value:.2f} ({estimate.lower:.2f} to {estimate.upper:.2f})")
    print(f"| {' | '.join(cells)} |", flush=True)
    return gain.mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="deals the banks into folds")
    parser.add_argument("--panel", action="append", choices=PANELS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ops.OpscaleWarning)
    print(
        "| Panel | Losses | Log score, truncated | Hierarchical | Difference (standard error) "
        "| Above the 99% point, truncated | Hierarchical | Elasticity, truncated | Hierarchical |"
    )
    print("| --- |" + " ---: |" * 8)
    chosen = options.panel or [name for name in PANELS if not name.endswith("from 1m")]
    gains = [one_panel(name, options.seed) for name in chosen]
    print(f"\nMean difference {np.mean(gains):+.3f}; worst {min(gains):+.3f}.")
